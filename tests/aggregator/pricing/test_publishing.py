from dataclasses import replace

import pytest

from aggregator.pricing.publishing import PriceThrottle
from valleyfill.model.slots import DAY_S, Grid
from valleyfill.protocol.messages import Prices


def prices(time_s, busy_slots=480):
    """Each of the busy slots has a price and a load of its own."""
    slots = range(time_s // 900, time_s // 900 + 480)
    tariff = tuple(0.1 + slot % 96 / 701 if slot - slots[0] < busy_slots else 0.3 for slot in slots)
    booked_w = tuple(price * 1e7 // 1 for price in tariff)
    zeros = (0.0,) * 480
    return Prices(
        clusters_version=1,
        time_s=time_s,
        grid=Grid(),
        adjusted=tariff,
        tariff=tariff,
        estimated=zeros,
        cap_w=(3e6,) * 480,
        booked_w=booked_w,
        expected_w=zeros,
        spread_s=2.0,
    )


def test_a_large_fleet_that_is_repriced_all_day_keeps_to_the_ration():
    publisher = PriceThrottle()
    sent = {at_s: publisher.to_send([prices(at_s)], at_s) for at_s in range(0, DAY_S, 120)}
    assert 600_000 < sum(len(message.payload) for messages in sent.values() for message in messages) < 750_000
    assert all(any(sent[at_s] for at_s in range(hour_s, hour_s + 3600, 120)) for hour_s in range(0, DAY_S, 3600))


def test_small_messages_all_go_out():
    publisher = PriceThrottle()
    small = prices(0, busy_slots=20)
    for at_s in range(0, 6 * 3600, 120):
        assert [message.topic for message in publisher.to_send([small, small], at_s)] == ["prices/0", "prices/1"]


@pytest.mark.parametrize(
    ("change", "goes"),
    [
        pytest.param({}, False, id="the horizon rolls"),
        pytest.param({"adjusted": (0.5,) * 480, "booked_w": (9.0,) * 480}, False, id="steering and room"),
        pytest.param({"tariff": (0.5,) * 480}, True, id="tariff"),
        pytest.param({"cap_w": (1e6,) * 480}, True, id="cap"),
        pytest.param({"clusters_version": 2}, True, id="clusters"),
        pytest.param({"time_s": -900}, True, id="a clock set back"),
    ],
)
def test_news_goes_out_even_when_the_ration_is_spent(change, goes):
    publisher = PriceThrottle()
    while publisher.to_send([prices(899)], 899):
        pass
    assert bool(publisher.to_send([replace(prices(900), **change)], 900)) == goes
