import pytest

from aggregator.pricing.early_departures import EarlyDepartures
from tests.files import at
from valleyfill.model.needs import OPEN_END_S, Needs, Stay

STATED = Stay(at("18:00"), at("07:00", 1), 30.0)


def share_after(vehicles, *stays, back_s=None):
    departures = EarlyDepartures()
    needs = Needs(at("18:00"), 0.0, 50.0, stays)
    for vehicle in vehicles:
        departures.note_request(str(vehicle), needs, False, at("20:00"))
        if back_s:
            departures.note_request(str(vehicle), Needs(at("20:00"), 0.0, 50.0), True, back_s)
    return departures.early_share


@pytest.mark.parametrize(
    ("vehicles", "stay", "back_s"),
    [
        pytest.param(range(2), STATED, None, id="two drivers"),
        pytest.param([1] * 20, STATED, None, id="one driver, often"),
        pytest.param(range(20), STATED, at("20:10"), id="brief unplugs"),
        pytest.param(range(20), Stay(at("18:00"), at("07:00", 1), 40.0), None, id="the default departure"),
        pytest.param(range(20), Stay(at("18:00"), OPEN_END_S, 0.0), None, id="no departure"),
    ],
)
def test_what_ends_cheap_charging_for_nobody(vehicles, stay, back_s):
    assert share_after(vehicles, stay, back_s=back_s) == 0


def test_many_drivers_who_leave_early_count_even_if_their_stays_are_in_parts():
    parts = Stay(at("18:00"), at("22:00"), 10.0), Stay(at("22:00"), at("07:00", 1), 30.0, by_chance=True)
    assert share_after(range(20), *parts) == share_after(range(20), STATED, back_s=at("23:00")) > 0.5
