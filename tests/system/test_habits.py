"""An agent that learns its driver, through the real daemons."""

from dataclasses import replace

import pytest

from agent.state import HabitState
from agent.store import load_state, save_state
from simulator.devices.car import Car
from tests.agent.planning.test_by_chance import nights
from tests.files import at, due, price_table
from tests.system.test_real_cars import SLOW

LEARN = "learn = true\n"
CHEAP_NIGHTS = price_table({(at("01:00", day), at("06:00", day)): 0.2 for day in range(7)})


def state_of(car):
    return load_state(car.path.parent / "state", "depot", car.path.parent.name, "demo")


def regular(site, schedule=LEARN, **options):
    """A car whose agent has seen it come at 18:00 and leave at 07:00 for four weeks."""
    car = site.add_car("car", schedule, charger=SLOW, **options)
    car.stop()
    save_state(car.path.parent / "state", replace(state_of(car), habits=HabitState(nights())))
    car.start()
    site.run_for(10)
    return car


def test_a_regular_driver_is_expected_charged_at_night_and_remembered(site):
    site.open(at("17:30"), CHEAP_NIGHTS, cap_kw=50)
    car = regular(site, car=Car(20, 40), plugged=False)
    assert "back around Mon 11 Jan 18:00, having used about 10 kWh" in car.ask("status")["expects"]
    assert site.fleet_status()["vehicles"][0]["next_departure"].startswith("2027-01-12T07:00")
    site.run_until(at("18:00"))
    car.plug(True)
    site.run_for(60)
    car.ask("soc", percent=60)
    site.run_for(60)
    status = car.ask("status")
    assert (status["ready"], status["warnings"]) == (None, [])
    assert status["expects"].startswith("From 28 past stays, it expects the car to leave around Tue 12 Jan 06:")
    assert status["expects"].endswith("costs nothing.")
    site.run_until(at("07:00", 1))
    car.plug(False)
    site.run_for(1800)
    assert car.kwh(at("01:00", 1), at("06:00", 1)) == pytest.approx(car.kwh(), abs=0.3)
    last = state_of(car).habits.record[-1]
    assert (last.arrive_s, last.leave_s) == pytest.approx((at("18:00"), at("07:00", 1)), abs=60)
    assert (last.used_kwh, last.lacking_kwh) == pytest.approx((20, 20 - car.kwh()), abs=0.3)
    assert car.kwh() > 10


def test_a_driver_with_no_written_trip_is_warned_when_the_cap_starves_the_car(site):
    site.open(at("18:00"), CHEAP_NIGHTS, cap_kw=50)
    car = regular(site, car=Car(47, 40), percent=6)
    site.run_for(60)
    assert not any("usual trip" in warning for warning in car.ask("status")["warnings"])
    site.push("cap", '{"kw": 0}')
    site.run_for(120)
    assert any("usual trip" in warning and "cap" in warning for warning in car.ask("status")["warnings"])
    assert not site.fleet_status()["ok"]
    site.push("cap", '{"kw": 50}')
    site.run_for(120)
    assert site.fleet_status()["ok"]
    car.ask("pause")
    site.run_for(120)
    assert any("usual trip" in warning and "paused" in warning for warning in car.ask("status")["warnings"])
    assert not site.fleet_status()["ok"]


def test_a_replug_a_guest_and_a_stay_that_nobody_watched_teach_nothing(site):
    site.open(at("18:00"), CHEAP_NIGHTS, cap_kw=50)
    car = site.add_car("car", LEARN, 90, charger=SLOW)

    def plug(plugged, minutes):
        car.plug(plugged)
        site.run_for(60 * minutes)

    for plugged, minutes in ((True, 20), (False, 3), (True, 20), (False, 20), (True, 3), (False, 20), (True, 12)):
        plug(plugged, minutes)
    car.ask("guest")
    for plugged, minutes in ((True, 15), (False, 20), (True, 15)):
        plug(plugged, minutes)
    car.stop()
    plug(False, 180)
    car.start()
    site.run_for(1800)
    assert [round((past.leave_s - past.arrive_s) / 60) for past in state_of(car).habits.record] == [43]


def test_a_written_trip_comes_on_top_and_is_the_only_thing_called_ready(site):
    site.open(at("18:00"), CHEAP_NIGHTS, cap_kw=50)
    car = regular(site, LEARN + 'limit = "60%"\n' + due(at("20:00"), 70), percent=50)
    assert car.ask("status")["ready"] is True
    site.run_until(at("20:00"))
    assert car.kwh() == pytest.approx(10, abs=0.1)


def test_a_charger_that_cannot_see_the_car_keeps_the_default_departure(site):
    site.open(at("18:00"), CHEAP_NIGHTS, cap_kw=50)
    car = site.add_car("car", LEARN, 50, model="relay", charger={"max_amps": 16})
    site.run_for(60)
    status = car.ask("status")
    assert (status["expects"], status["next_departure"][:16]) == (None, "2027-01-12T07:00")


def test_a_level_given_on_the_way_home_is_not_taken_for_the_cars_own_limit(site):
    site.open(at("01:00"), CHEAP_NIGHTS, cap_kw=50)
    car = site.add_car("car", LEARN, car=Car(1, 40), charger=SLOW, battery={"stops_at": "100%"})
    site.run_for(3600)
    assert "is full" in car.ask("status")["reason"]
    car.plug(False)
    site.run_for(900)
    car.ask("soc", percent=60)
    site.run_for(5)
    assert state_of(car).driver.learnt.stops_at == 1


def test_in_an_outage_a_car_with_no_written_trip_uses_its_fallback(site):
    site.open(at("18:00"), CHEAP_NIGHTS, cap_kw=50, fallback_kw={"car": 4})
    car = site.add_car("car", LEARN, car=Car(45, 40), plugged=False, charger=SLOW)
    site.run_for(60)
    site.stop_fleet()
    car.plug(True)
    site.run_for(3600)
    assert car.kw == pytest.approx(4, abs=0.1)


def test_the_operator_is_shown_no_departure_or_shortfall_that_is_only_likely(site):
    site.open(at("18:00"), CHEAP_NIGHTS, cap_kw=2)
    site.add_car("car", LEARN, 5, charger=SLOW)
    site.run_for(60)
    (shown,) = site.fleet_status()["vehicles"]
    assert (shown["booked_kw"], shown["next_departure"], shown["trouble"]) == (2, None, "")
