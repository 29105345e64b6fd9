"""Drivers who differ from their schedule, through the real daemons."""

import json

import pytest

from agent.driver.notices.causes import causes
from simulator.devices.car import Car
from tests.closed_fleet import operate
from tests.files import at, due, iso, price_table
from tests.system.test_real_cars import SLOW

COMMUTE = '[[trip]]\ndays = "daily"\nleave = "07:00"\nback = "18:00"\ndistance = "100 km"\ncharge_to = "80%"\n'


def swap(site, car, other, seconds=180):
    car.plug(False)
    site.run_for(seconds)
    car.car = other
    car.plug(True)
    site.run_for(60)


def lend(site, announce):
    """A guest takes 26 kWh between two changes of the plug."""
    site.open(at("18:00"), price_table({(at("01:00", 1), at("06:00", 1)): 0.1}), cap_kw=50)
    car = site.add_car("car", due(at("07:00", 1), 80), 30, charger=SLOW)
    own = car.car
    site.run_until(at("18:05"))
    swap(site, car, Car(26, 40))
    assert "in doubt" in " ".join(car.ask("status")["warnings"])
    car.ask("charge-now")
    site.run_for(600)
    if announce:
        assert car.ask("guest")["level_percent"] == 30
    site.run_until(at("21:00"))
    assert car.car.space_kwh == 0
    swap(site, car, own)
    return car


@pytest.mark.parametrize("announce", [True, False])
def test_a_guests_energy_does_not_count_for_the_drivers_car(site, announce):
    car = lend(site, announce)
    status = car.ask("status")
    assert (status["level_percent"], status["ready"]) == (pytest.approx(30, abs=0.2), True if announce else None)
    site.run_until(at("07:00", 1))
    assert car.kwh(at("21:01")) == pytest.approx(25, abs=0.1)


def test_a_guest_is_billed_apart_from_its_plug_in(site):
    lend(site, announce=True)
    site.run_until(at("07:00", 1))
    bills = json.loads(operate(site.fleet_path, "export", "--by", "vehicle", "--json"))
    assert {bill["vehicle"]: bill["kwh"] for bill in bills} == pytest.approx({"car": 25, "car (guest)": 26}, abs=0.1)


@pytest.mark.parametrize(
    ("order", "kwh", "from_clock"),
    [
        ({"kwh": 7}, 7, "18:00"),
        ({"kwh": 7, "until": "23:00"}, 7, "21:00"),
        ({"until": "2027-01-11 19:00"}, 10, "18:00"),
    ],
)
def test_a_guest_gets_what_was_said_also_across_a_restart(site, order, kwh, from_clock):
    site.open(at("18:00"), price_table({(at("21:00"), at("23:00")): 0.1}), cap_kw=50)
    car = site.add_car("car", due(at("07:00", 2), 20), 90, car=Car(40, 40), charger=SLOW)
    site.run_for(10)
    car.ask("guest", **order)
    site.run_until(at("18:20"))
    car.stop()
    car.start()
    site.run_until(at("23:30"))
    assert car.kwh(at(from_clock)) == car.kwh() == pytest.approx(kwh, abs=0.35 if "kwh" not in order else 0.1)
    status = car.ask("status")
    assert (status["guest"], status["level_percent"], status["ready"]) == (True, 90, None)


@pytest.mark.parametrize("seconds", [20, 900])
def test_an_absence_too_short_for_the_trip_is_not_the_trip(site, seconds):
    site.open(at("06:50"), price_table({(at("01:00", 1), at("05:00", 1)): 0.1}), cap_kw=50)
    car = site.add_car("car", COMMUTE, 36, charger={"watchdog_s": 15})
    site.run_until(at("07:10"))
    swap(site, car, car.car, seconds)
    status = car.ask("status")
    assert (car.kw, status["ready"], status["next_departure"][:16]) == (10, False, "2027-01-11T07:00")


def test_a_car_that_is_back_early_with_a_fresh_level_is_not_late_for_that_trip(site):
    site.open(at("06:50"), price_table({(at("01:00", 1), at("05:00", 1)): 0.1}), cap_kw=50)
    car = site.add_car("car", COMMUTE, 80, charger=SLOW)
    site.run_until(at("07:00"))
    car.plug(False)
    site.run_until(at("09:00"))
    car.ask("soc", percent=40)
    car.plug(True)
    site.run_for(120)
    status = car.ask("status")
    assert (car.kw, status["ready"], status["next_departure"][:16]) == (0, True, "2027-01-12T07:00")


def test_a_bad_contact_does_not_end_charge_now(site):
    site.open(at("18:00"), price_table({(at("01:00", 1), at("05:00", 1)): 0.1}), cap_kw=50)
    car = site.add_car("car", COMMUTE, 40, charger={"watchdog_s": 15})
    car.ask("charge-now")
    site.run_for(60)
    swap(site, car, car.car, 20)
    assert (car.kw, car.ask("status")["ready"]) == (10, True)


def test_a_car_that_stays_home_uses_the_hours_of_its_trip(site):
    site.open(at("06:50"), price_table({(at("11:00"), at("15:00")): -0.05}), cap_kw=50)
    monday = '[[trip]]\ndays = "Mon"\nleave = "07:00"\nback = "18:00"\ndistance = "50 km"\n'
    car = site.add_car("car", monday + due(at("07:00", 1), 100), 50, charger=SLOW)
    site.run_until(at("12:00"))
    assert "Tue" in car.ask("status")["outlook"]
    site.run_until(at("15:00"))
    assert car.kwh(at("11:00")) == pytest.approx(25, abs=0.1)


def test_an_errand_costs_only_what_could_be_driven_in_it(site):
    site.open(at("18:00"), price_table({(at("01:00", 1), at("05:00", 1)): 0.1}), cap_kw=50)
    car = site.add_car("car", due(at("07:00", 1), 80), 80, charger=SLOW)
    site.run_for(60)
    swap(site, car, car.car, 40 * 60)
    assert 40 < car.ask("status")["level_low_percent"] < 55


def test_with_an_unknown_level_the_cheapest_hour_comes_first(site):
    hours = {10: 0.0495, 11: 0.037, 12: 0.0115, 13: 0.027, 14: 0.04, 15: 0.055, 16: 0.06, 17: 0.07}
    site.open(
        at("10:30"), price_table({(at(f"{h}:00"), at(f"{h + 1}:00")): p for h, p in hours.items()}, 0.1), cap_kw=50
    )
    car = site.add_car("car", due(at("07:00", 1), 80), None, car=Car(10, 40), charger=SLOW)
    site.run_until(at("13:10"))
    assert car.kwh(at("12:00")) == pytest.approx(10)


def test_a_limit_is_kept_night_after_night(site):
    nights = {(at("01:00", day), at("05:00", day)): 0.10 if day == 1 else 0.12 for day in range(1, 7)}
    site.open(at("00:30", 1), price_table(nights), cap_kw=50)
    trip = '[[trip]]\ndays = "Mon-Fri"\nleave = "07:30"\nback = "23:30"\ndistance = "50 km"\ncharge_to = "80%"\n'
    car = site.add_car("car", f'limit = "80%"\n{trip}', 60, charger=SLOW)
    for day, ready in ((1, True), (2, None)):
        site.run_until(at("07:28", day))
        status = car.ask("status")
        assert (car.car.space_kwh, status["ready"]) == (pytest.approx(10, abs=0.1), ready)
        assert status["shortfall_kwh"] == 0
        found = causes(car.seat.daemon._agent.snapshot(site.world.clock.now()), {})
        assert ("unsure" in found) == (ready is None), "a level that is not sure is worth a notice"
        if day == 1:
            site.run_until(at("07:30", day))
            car.plug(False)
            site.run_until(at("23:30", day))
            car.car.space_kwh += 10
            car.plug(True)


def test_a_limit_is_passed_for_trips_whose_own_stays_have_a_cap_of_zero(site):
    site.open(at("20:00"), price_table({}), cap_kw=50)
    trip = '[[trip]]\ndays = "daily"\nleave = "07:30"\nback = "17:00"\ndistance = "60 km"\n'
    car = site.add_car("car", f'limit = "50%"\n{trip}', 50, charger=SLOW)
    site.push("cap", json.dumps({"kw": 0, "start": iso(at("12:00", 1)), "end": iso(at("12:00", 3))}))
    site.run_for(120)
    assert car.ask("status")["shortfall_kwh"] < 0.1


def test_power_is_booked_and_offered_to_warm_the_car(site):
    site.open(at("04:00"), price_table({(at("04:00"), at("05:00")): 0.1}), cap_kw=50)
    car = site.add_car("car", f'preheat = "30 min"\n{due(at("07:00"), 80)}', 70, car=Car(5, 40), charger=SLOW)
    offers = {}
    for clock in ("06:25", "06:31", "06:45", "06:57", "07:02"):
        site.run_until(at(clock))
        offers[clock] = (car.box.outlet.pilot_amps, site.fleet_status()["booked_kw"])
    assert offers == {"06:25": (0, 0), "06:31": (6, 1.5), "06:45": (6, 1.5), "06:57": (6, 1.5), "07:02": (0, 0)}
    assert car.kwh(0, at("05:00")) == pytest.approx(5)
    assert not car.ask("status")["warnings"][1:]


def test_a_pause_holds_across_a_restart_hands_its_power_back_and_says_what_it_risks(site):
    site.open(at("22:00"), price_table({}), cap_kw=10)
    car = site.add_car("car", due(at("07:00", 1), 80), 40, charger=SLOW)
    site.run_for(60)
    car.ask("pause")
    car.stop()
    car.start()
    site.run_for(120)
    status = car.ask("status")
    assert (car.kw, status["paused"], status["ready"], site.fleet_status()["booked_kw"]) == (0, True, False, 0)
    assert "pause --cancel" in status["warnings"][0]
    car.ask("pause", on=False)
    site.run_for(60)
    assert (car.kw, car.ask("status")["ready"]) == (10, True)


def test_charge_now_says_when_it_cannot(site):
    site.open(at("22:00"), price_table({}), cap_kw=10)
    site.push("cap", json.dumps({"kw": 0, "start": "2027-01-11T22:00", "end": "2027-01-11T23:00"}))
    car = site.add_car("car", due(at("07:00", 1), 80), 40, charger=SLOW)
    site.run_for(30)
    answer = car.ask("charge-now")
    assert "cannot charge now" in answer["message"]
    assert "23:00" in answer["message"]


@pytest.mark.parametrize("learn", ["false", "true"])
def test_the_battery_is_ready_before_the_heater_takes_its_share(site, learn):
    site.open(at("05:00"), price_table({(at("06:00"), at("07:00")): 0.1}), cap_kw=50)
    schedule = f'learn = {learn}\nlimit = "80%"\npreheat = "30 min"\n{due(at("07:00"), 80)}'
    car = site.add_car("car", schedule, 64, charger={"watchdog_s": 60})
    site.run_until(at("06:30"))
    assert car.kwh() == pytest.approx(8, abs=0.1)


def test_a_charge_that_runs_into_preheat_counts_for_less_in_the_low_end(site):
    site.open(at("06:30"), price_table({}), cap_kw=50)
    car = site.add_car("car", f'preheat = "30 min"\n{due(at("07:00"), 80)}', 20, charger={"watchdog_s": 60})
    site.run_until(at("06:50"))
    status = car.ask("status")
    assert status["level_percent"] - status["level_low_percent"] == pytest.approx(2, abs=0.2)
