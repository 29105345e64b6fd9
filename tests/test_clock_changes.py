"""A day has 23 or 25 hours when the clocks change."""

from datetime import datetime
from types import SimpleNamespace

import pytest

from agent.driver.controls.trip_changes import next_time_s
from agent.planning.prices import tariff_from_now
from aggregator.operator.prepare_push import period
from tests.files import BERLIN
from valleyfill.model.slots import Grid
from valleyfill.protocol.messages import Prices


def instant_s(text):
    return datetime.fromisoformat(text).timestamp()


@pytest.mark.parametrize("heard", ["2027-03-25T12:00+01:00", "2027-10-28T12:00+02:00"])
def test_prices_that_an_agent_repeats_stay_at_their_time_of_day(heard):
    grid = Grid(3600, 48)

    def by_the_clock(first):
        return tuple(float(datetime.fromtimestamp(3600 * n, BERLIN).hour) for n in range(first, first + grid.slots))

    heard_s = instant_s(heard)
    tariff = by_the_clock(grid.slot_at(heard_s))
    series = dict.fromkeys(("adjusted", "tariff", "estimated", "cap_w", "booked_w", "expected_w"), tariff)
    prices = Prices(clusters_version=1, time_s=heard_s, grid=grid, spread_s=2, **series)
    for later_s in range(0, 6 * 86_400, 30_000):
        utc_s = heard_s + later_s
        assert tariff_from_now(prices, grid, utc_s, BERLIN).prices == by_the_clock(grid.slot_at(utc_s))


@pytest.mark.parametrize(
    ("now", "start", "end"),
    [
        ("2027-10-31T11:30+01:00", "2027-10-30T12:00:00+02:00", "2027-10-31T11:45:00+01:00"),
        ("2027-03-28T12:30+02:00", "2027-03-28T12:00:00+02:00", "2027-03-29T11:45:00+02:00"),
    ],
)
def test_a_cap_between_two_times_of_day_is_the_one_under_way(now, start, end):
    assert period("12:00", "11:45", instant_s(now), BERLIN) == (start, end)


@pytest.mark.parametrize(
    ("now", "typed", "expected"),
    [
        ("2027-10-30T08:00+02:00", "07:30", "2027-10-31T07:30+01:00"),
        ("2027-03-27T08:00+01:00", "07:30", "2027-03-28T07:30+02:00"),
        ("2027-10-31T02:15+01:00", "02:30", "2027-10-31T02:30+01:00"),
    ],
)
def test_a_typed_time_is_the_next_that_the_clock_shows(now, typed, expected):
    snapshot = SimpleNamespace(utc_s=instant_s(now), settings=SimpleNamespace(zone=BERLIN))
    assert next_time_s(typed, "Leave at", snapshot) == instant_s(expected)
