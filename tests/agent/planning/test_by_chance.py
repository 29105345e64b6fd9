"""Planning on a driver's record."""

import itertools
import random
from dataclasses import replace

import pytest

from agent.planning.by_chance import ChancePlanner, Driver
from agent.planning.prices import FleetPrices
from agent.planning.worth import Chance, Worth, best_kwh, gain_of
from tests.files import BERLIN, at
from valleyfill.model.comings_and_goings import DepartureRates, coming_stay
from valleyfill.model.habits import MOST_STAYS, Habits, PastStay, StayUnderWay
from valleyfill.model.limits import Limits
from valleyfill.model.needs import OPEN_END_S, Needs, Stay, missing_kwh
from valleyfill.model.slots import Booking, Grid
from valleyfill.protocol.messages import Prices

GRID = Grid()
LIMITS = Limits(1500, 10_000)
EVENING_S = at("18:00")
NIGHT = range(int(at("01:00", 1) // 900), int(at("06:00", 1) // 900))
SPRING_MONDAY = 77  # the day after the clocks go forward


def nights(days=range(-28, 0), kwh=10.0, **more):
    return tuple(PastStay(int(at("18:00", day)), int(at("07:00", day + 1)), kwh, **more) for day in days)


def evenings(days):
    return tuple(PastStay(int(at("18:00", day)), int(at("20:30", day)), 10.0) for day in days)


def habits(record):
    return Habits(tuple(sorted(record, key=lambda past: past.arrive_s)), BERLIN, 50.0, 10.0)


def planned(record, soc_kwh, caution="balanced", known=True, stay=None, **published):
    """At 18:00, with cheap hours from 01:00 to 06:00."""
    first = GRID.slot_at(EVENING_S)
    tariff = tuple(0.2 if (slot - NIGHT.start) % 96 < len(NIGHT) else 0.3 for slot in range(first, first + GRID.slots))
    nothing = (0.0,) * GRID.slots
    prices = Prices(1, EVENING_S, GRID, tariff, tariff, nothing, (50_000.0,) * GRID.slots, nothing, nothing, 2.0)
    fleet_prices = FleetPrices(0.5, BERLIN)
    fleet_prices.hear_prices(replace(prices, **published), Booking())
    written = Needs(EVENING_S, soc_kwh, 50.0, (replace(stay or Stay(EVENING_S, OPEN_END_S, 0.0), by_chance=True),))
    driver = Driver(habits(record), StayUnderWay(EVENING_S, 0.0, soc_kwh, known), caution)
    planner = ChancePlanner()
    plan = planner.next_plan(written, driver, Booking(), LIMITS, GRID, fleet_prices, False, True)
    again = planner.next_plan(written, driver, plan.booking, LIMITS, GRID, fleet_prices, False, False)
    assert (again.needs, again.booking is plan.booking) == (plan.needs, True), "a plan holds still"
    assert missing_kwh(plan.needs, LIMITS, plan.booking.firm, 900) < 0.02, "or the aggregator would make offers"
    return plan


def dear_kwh(plan):
    return sum(watts / 4000 for slot, watts in plan.booking.total().items() if slot < NIGHT.start)


def all_kwh(plan):
    return sum(plan.booking.total().values()) / 4000


def test_a_regular_drivers_car_waits_for_the_night_and_most_of_that_is_optional():
    plan = planned(nights(), 25)
    assert dear_kwh(plan) == 0
    assert 15 <= all_kwh(plan) <= 25.1
    assert sum(plan.booking.firm.values()) < sum(plan.booking.optional.values())


def test_an_empty_car_that_may_go_out_again_takes_enough_for_that_at_once():
    record = nights(range(-28, 0, 2)) + evenings(range(-27, 0, 2))
    plan = planned(record, 2)
    assert 10 < dear_kwh(plan) < 30
    assert plan.needs.stays[0].end_s < at("20:30")
    assert dear_kwh(planned(record, 40)) == 0


def test_the_dial_and_the_operators_price_buy_more_early():
    record = nights(range(-28, 0, 2)) + evenings(range(-27, 0, 2))
    cheap, balanced, safe = (dear_kwh(planned(record, 10, caution)) for caution in ("cheap", "balanced", "safe"))
    assert cheap < balanced < safe
    assert dear_kwh(planned(record, 10, missing_price=6.0)) > balanced


def test_with_no_record_an_empty_car_is_not_left_empty_all_evening():
    plan = planned((), 0)
    assert dear_kwh(plan) > 10
    assert all_kwh(plan) == pytest.approx(50, abs=0.5)


def test_an_unknown_level_is_taken_to_be_the_usual_one_and_the_car_is_filled():
    plan = planned(nights(), 0, known=False)
    assert dear_kwh(plan) == 0
    assert all_kwh(plan) > 25


def test_a_written_trip_is_firm_and_a_limit_holds():
    plan = planned(nights(on_time=True), 10, stay=Stay(EVENING_S, at("07:00", 1), 30.0, limit_kwh=40.0))
    assert sum(plan.booking.firm.values()) / 4000 == pytest.approx(20, abs=0.4)
    assert (dear_kwh(plan), all_kwh(plan) <= 30.4) == (0, True)


def test_a_written_time_is_believed_until_this_driver_has_often_left_before_theirs():
    stay = Stay(EVENING_S, at("07:00", 1), 40.0)
    kept = nights(range(-28, 0, 2), on_time=True)
    assert dear_kwh(planned((), 10, stay=stay)) == 0
    assert dear_kwh(planned(nights(on_time=True), 10, stay=stay, early_share=0.1)) == 0
    assert dear_kwh(planned(kept + evenings(range(-27, 0, 2)), 10, stay=stay)) >= 25


@pytest.mark.parametrize("seed", range(20))
def test_no_choice_of_slots_gains_more_than_the_plan(seed):
    draw = random.Random(seed)
    taken = sorted((draw.random() for _ in range(5)), reverse=True)
    worth = Worth(2.0, taken, [share * draw.uniform(0.1, 0.6) for share in taken], [0.0] * 5)
    there = sorted((draw.random() for _ in range(8)), reverse=True)
    chances = [Chance(chance, draw.uniform(0.1, 0.4), 2.0) for chance in there]

    def gain(offered_kwh):
        return gain_of(worth, [each._replace(kwh=kwh) for each, kwh in zip(chances, offered_kwh, strict=True)])

    assert gain(best_kwh(worth, chances)) == pytest.approx(max(map(gain, itertools.product((0.0, 2.0), repeat=8))))


def test_habits_keep_their_time_on_the_clock_when_the_clocks_change():
    record = habits(nights(range(SPRING_MONDAY - 30, SPRING_MONDAY - 2)))
    since_s = at("18:00", SPRING_MONDAY)
    there = DepartureRates(record, since_s, None).still_there(since_s, 3600)
    assert next(hour for hour, chance in enumerate(there, 19) if chance < 0.5) == 24 + 7
    assert coming_stay(record, at("12:00", SPRING_MONDAY)) == (since_s, at("07:00", SPRING_MONDAY + 1))


def test_only_a_regular_driver_announces_an_arrival_and_not_for_ever():
    assert coming_stay(habits(nights(range(-28, 0, 2))), at("12:00")) is None
    assert coming_stay(habits(nights(range(-2, 0))), at("12:00")) is None
    weekdays = habits(nights([day for day in range(-28, 5) if day % 7 < 5]))
    assert coming_stay(weekdays, at("12:00", 5)) is None
    assert coming_stay(habits(nights()), at("19:30"))[0] == at("18:00", 1)


def test_the_record_is_bounded_and_tells_use_from_what_was_left_uncharged():
    stay = StayUnderWay(EVENING_S, 25.0, 45.0, True)
    record = habits(nights(range(-100, 0), lacking_kwh=20.0)).record_after(stay, at("06:45", 1), at("07:00", 1))
    assert len(record) == MOST_STAYS
    assert record[-1] == PastStay(int(EVENING_S), int(at("06:45", 1)), 10.0, 5.0, on_time=True)
