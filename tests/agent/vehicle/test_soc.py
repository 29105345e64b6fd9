"""The state of charge across absences, and what is learnt from the meter."""

from dataclasses import replace

import pytest

from agent.driver.schedule.file import ScheduleText
from agent.settings import Settings
from agent.state import CarState, DriverState, Learnt
from agent.vehicle import own_limit
from agent.vehicle.needs import needs_now
from agent.vehicle.soc import SocEstimator
from agent.vehicle.soc_range import SocRange
from firmware_bridge.charger import Reading, State, Traits
from tests.files import BERLIN, at, due
from valleyfill.model.battery import Battery
from valleyfill.model.slots import Grid, Now

SETTINGS = Settings("car", BERLIN, Battery(50, 0.2, 1, 1), max_amps=40, w_per_amp=250, traits=Traits(0.1, 60))
COMMUTE = ScheduleText.of('[[trip]]\ndays = "Mon-Fri"\nleave = 7:30\nback = 17:45\ndistance = 50 km', "").schedule()


def plugged_car(percent, at_s):
    car = SocEstimator(SETTINGS, CarState())
    car.set_soc(percent / 100, at_s)
    car.set_plugged(True, COMMUTE, at_s)
    return car


@pytest.mark.parametrize(
    ("gone_s", "back_s", "soc_kwh"),
    [
        pytest.param(at("07:31"), at("19:30"), 40, id="home late"),
        pytest.param(at("07:31"), at("18:00", 1), 30, id="a night not plugged in"),
        pytest.param(at("07:31"), at("23:00"), 0, id="an evening out"),
        pytest.param(at("07:31", 4), at("20:00", 6), 0, id="a weekend away"),
        pytest.param(at("07:31", 4), at("18:00", 7), 0, id="a weekend between two trips"),
        pytest.param(at("10:00", 6), at("18:00", 7), 0, id="gone since the day before"),
    ],
)
def test_a_trip_explains_only_its_own_time(gone_s, back_s, soc_kwh):
    car = plugged_car(100, gone_s - 1)
    car.set_plugged(False, COMMUTE, gone_s)
    car.set_plugged(True, COMMUTE, back_s)
    assert (car.soc.best_kwh, car.source) == (soc_kwh, "estimate" if soc_kwh else "unknown")
    assert car.soc.low_kwh <= max(0, 50 - 1.3 * (50 - soc_kwh))


def charge(car, from_s, minutes, amps_at, offered_amps=40):
    for step in range(minutes * 2):
        amps = amps_at(car.soc_kwh / 50)
        time_s = from_s + 30 * step
        car.observe(Reading(State.CHARGING, amps, amps * 250, None), offered_amps, COMMUTE, Now(time_s, time_s))


def test_f11_a_taper_is_learnt_and_gets_its_time_in_the_next_stay():
    car = plugged_car(80, at("20:00"))
    charge(car, at("20:00"), 85, lambda soc: 40 if soc < 0.95 else 12)
    again = SocEstimator(SETTINGS, CarState(40, "driver", at("20:00"), plugged=True), car.driver)
    schedule = ScheduleText.of(due(at("07:00", 1), 100), "").schedule()
    (stay,) = needs_now(SETTINGS, schedule, again.snapshot(), SETTINGS.limits(40), Grid(), at("20:00")).stays
    assert 95 <= 60 / stay.rate_share <= 110, "minutes for 10 kWh"


@pytest.mark.parametrize(("sees_car", "low_kwh"), [(True, 45), (False, 10)], ids=["a wallbox", "a relay with a meter"])
def test_a_stop_raises_the_low_end_only_if_the_car_cannot_have_driven_off(sees_car, low_kwh):
    settings = replace(SETTINGS, stops_at=0.9, traits=Traits(0.1, 60, sees_car=sees_car))
    car = SocEstimator(settings, CarState(plugged=True))
    charge(car, at("18:00"), 60, lambda _: 40)
    for hour in range(4):
        charge(car, at(f"{19 + hour}:00"), 60, lambda _: 0)
    assert car.soc.low_kwh == pytest.approx(low_kwh, abs=0.2)
    assert sees_car or car.refusals.resting_until_s <= at("23:00") + 3600, "so that a car that is back gets an offer"


def test_a_reader_overrules_a_typed_level_upwards_only_with_a_second_reading():
    car = plugged_car(58, at("12:00"))
    charge(car, at("12:00"), 30, lambda _: 0, offered_amps=0)
    assert not car.hear_soc(0.90, at("12:30"), dated=True, relayed=False)
    charge(car, at("12:30"), 6, lambda _: 40)
    assert car.hear_soc(0.92, at("12:36"), dated=True, relayed=False)


def test_a_readers_sudden_fall_is_not_learnt_as_the_cars_own_limit():
    car = plugged_car(70, at("12:00"))
    charge(car, at("12:00"), 30, lambda _: 40)
    charge(car, at("12:30"), 5, lambda _: 0)
    assert car.hear_soc(0.5, at("12:35"), dated=True, relayed=False)
    assert car.snapshot().stops_at != 0.5


@pytest.mark.parametrize("amps", [6, 16, 40])
def test_the_low_end_allows_for_what_the_car_takes_for_itself(amps):
    settings = replace(SETTINGS, battery=Battery(50, 0.2, 0.9, 1), overhead_w=300)
    car = SocEstimator(settings, CarState(plugged=True))
    car.set_soc(0.2, at("20:00"))
    charge(car, at("20:00"), 120, lambda _: amps)
    true_kwh = 10 + 2 * (0.9 * amps / 4 - 0.28)
    assert true_kwh - 0.25 < car.soc.low_kwh < true_kwh < car.soc.best_kwh


def test_a_fresh_offer_that_is_refused_says_nothing_of_the_level():
    car = SocEstimator(replace(SETTINGS, stops_at=0.9), CarState(plugged=True))
    charge(car, at("08:00"), 60, lambda _: 40)
    charge(car, at("09:00"), 2, lambda _: 40, offered_amps=0)
    charge(car, at("09:02"), 5, lambda _: 0, offered_amps=0)
    charge(car, at("09:07"), 240, lambda _: 0)
    assert (car.soc.low_kwh < 11, car.snapshot().has_stopped) == (True, False)


@pytest.mark.parametrize(("start", "low_kwh"), [("00:30", 45), ("07:00", 10)], ids=["soon after it began", "later"])
def test_a_car_with_a_timer_may_have_been_stopped_by_that(start, low_kwh):
    driver = DriverState(learnt=Learnt(waits=(18 * 3600, 1800)))
    car = SocEstimator(replace(SETTINGS, stops_at=0.9), CarState(plugged=True), driver)
    charge(car, at(start), 60, lambda _: 40)
    charge(car, at(start) + 3600, 15, lambda _: 0)
    assert car.soc.low_kwh == pytest.approx(low_kwh, abs=0.2)


def test_what_was_charged_after_a_change_of_cable_is_in_doubt_once_that_car_leaves():
    car = plugged_car(40, at("19:00"))
    car.set_plugged(False, COMMUTE, at("20:00"))
    car.set_plugged(True, COMMUTE, at("20:03"))
    charge(car, at("20:03"), 90, lambda _: 40)
    car.set_plugged(False, COMMUTE, at("21:33"))
    assert car.soc.low_kwh <= 20


def test_with_no_meter_a_reader_that_repeats_itself_shows_that_nothing_flowed():
    car = SocEstimator(replace(SETTINGS, traits=Traits(0.1, 60, sees_car=False)), CarState(plugged=True))
    car.hear_soc(0.2, at("20:00"), dated=True, relayed=True)
    for time_s in range(int(at("20:00")), int(at("21:00")), 30):
        car.observe(Reading(State.CHARGING, 40, 10_000, None, estimated=True), 40, COMMUTE, Now(time_s, time_s))
    assert car.soc.low_kwh > 19
    car.hear_soc(0.2, at("21:00"), dated=True, relayed=True)
    assert car.soc.best_kwh == pytest.approx(10)


def test_a_modest_rate_is_learnt_and_forgotten():
    car = plugged_car(20, at("20:00"))
    charge(car, at("20:00"), 15, lambda _: 28)
    assert (car.driver.learnt.most_amps, car.driver.learnt.taper_rate) == (28, 0)
    charge(car, at("20:15"), 1, lambda _: 40)
    assert car.driver.learnt.most_amps == 0


@pytest.mark.parametrize("percent", [20, 70])
def test_a_low_offer_teaches_nothing(percent):
    car = plugged_car(percent, at("20:00"))
    charge(car, at("20:00"), 2 if percent > 50 else 0, lambda _: 40)
    charge(car, at("20:02"), 30, lambda _: 9, offered_amps=10)
    assert car.driver.learnt == Learnt()


@pytest.mark.parametrize(("percent", "efficiency"), [(52, 0.8), (25, 1)], ids=["losses", "a slip of the finger"])
def test_losses_are_learnt_from_two_states_of_charge(percent, efficiency):
    car = plugged_car(20, at("20:00"))
    charge(car, at("20:00"), 120, lambda _: 40)
    car.set_soc(percent / 100, at("22:00"))
    assert car.battery.efficiency == pytest.approx(efficiency, abs=0.01)


@pytest.mark.parametrize(
    ("configured", "seen_stops", "sure"),
    [
        pytest.param(0, [], 0.6, id="nothing known"),
        pytest.param(1.0, [], 1.0, id="no limit, says the config"),
        pytest.param(0.8, [1.0], 0.8, id="raised once for a trip"),
        pytest.param(0, [1.0], 0.8, id="seen full once"),
        pytest.param(0, [0.7, 1.0], 0.7, id="seen at its limit, and then full"),
        pytest.param(1.0, [0.7], 0.7, id="lower than the config says"),
    ],
)
def test_what_a_stop_is_sure_to_mean(configured, seen_stops, sure):
    learnt = Learnt()
    for share in seen_stops:
        learnt = own_limit.learnt_from_stop(learnt, share, exact=True)
    assert own_limit.soc_at_stop(SocRange(60, 90, 100), True, 100, configured, learnt).low_kwh == pytest.approx(
        100 * sure
    )


@pytest.mark.parametrize(("taken_amps", "least_amps"), [(10, 8), (7, 0)])
def test_a_least_current_that_had_no_room_is_forgotten_only_if_the_car_takes_less(taken_amps, least_amps):
    car = SocEstimator(SETTINGS, CarState(plugged=True), DriverState(learnt=Learnt(least_amps=8)))
    assert car.refusals.on_no_room(at("20:00"))
    charge(car, at("20:00"), 5, lambda _: taken_amps, offered_amps=taken_amps)
    assert (car.refusals.least_amps, car.driver.learnt.least_amps) == (least_amps, least_amps)
