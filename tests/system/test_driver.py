"""What a driver sees over hours and days."""

import pytest

from simulator.devices.car import Car
from tests.files import at, due, iso, price_table

COMMUTE = 'reserve = "20%"\n[[trip]]\ndays = "Mon-Fri"\nleave = "07:30"\nback = "17:45"\ndistance = "50 km"\n'
NIGHTS = price_table({(at("02:00", day), at("05:00", day)): 0.1 for day in range(7)})
SLOW_POLLS = {"watchdog_s": 60}


def test_a_commute_booked_ahead_is_charged_with_the_aggregator_gone(site):
    site.open(at("01:00"), NIGHTS, cap_kw=20)
    car = site.add_car("car", COMMUTE, 20, charger=SLOW_POLLS)
    site.run_until(at("07:35"))
    assert car.kwh() == car.kwh(at("02:00"), at("05:00")) == pytest.approx(10, abs=0.5)
    car.plug(False)
    site.run_until(at("08:00"))
    site.stop_fleet()
    site.run_until(at("18:00"))
    car.plug(True)
    site.run_for(60)
    assert car.ask("status")["level_percent"] == pytest.approx(20, abs=1)
    site.run_until(at("07:30", 1))
    assert car.ask("status")["level_percent"] == pytest.approx(40.5, abs=0.55)
    assert car.kwh(at("05:00"), at("02:00", 1)) == 0


def test_a_car_that_does_not_turn_up_hands_back_its_night(site):
    site.open(at("12:00"), NIGHTS, cap_kw=1.5)
    absent = site.add_car("absent", COMMUTE, 0, plugged=False, charger=SLOW_POLLS)
    site.run_until(at("18:00"))
    waiting = site.add_car("waiting", due(at("07:00", 1), 30), 0, charger=SLOW_POLLS)
    site.run_for(60)
    assert waiting.ask("status")["shortfall_kwh"] > 10
    site.run_until(at("19:05"))
    assert waiting.ask("status")["shortfall_kwh"] == 0
    assert "Plug the car in." in absent.ask("status")["warnings"][0]


def test_unplugging_hands_the_rest_of_the_stay_to_a_car_that_waits(site):
    site.open(at("22:00"), NIGHTS, cap_kw=10)
    first = site.add_car("first", due(at("23:59"), 100))
    site.run_for(30)
    second = site.add_car("second", due(at("23:59"), 100))
    site.run_for(30)
    assert (first.kw, second.kw) == (10, 0)
    assert "waiting list" in second.ask("status")["reason"]
    first.plug(False)
    site.run_for(15)
    assert second.kw == 10


def test_an_unknown_level_counts_as_empty_until_the_car_ends_its_charge(site):
    site.open(at("22:00"), cap_kw=10)
    car = site.add_car("car", due(at("07:00", 1), 80), car=Car(5, max_amps=40))
    site.run_for(10)
    assert sum(slot["kwh"] for slot in car.ask("plan")["slots"]) == pytest.approx(40, abs=0.1)
    site.run_until(at("22:40"))
    status = car.ask("status")
    assert (status["level_percent"], status["level_source"]) == (100, "car")
    assert site.fleet_status()["booked_kw"] == 0


def test_a_top_up_is_cheap_and_gives_way_to_a_trip(site):
    site.open(at("01:00"), price_table({(at("02:00", d), at("09:00", d)): 0.1 for d in range(7)}), cap_kw=10)
    topping = site.add_car("topping", 'top_up = "80%"\n' + due(at("07:00"), 30), 40)
    site.run_until(at("02:10"))
    assert (topping.kwh(0, at("02:00")), topping.kw) == (0, 10)
    hurried = site.add_car("hurried", due(at("03:00"), 100), 50)
    site.run_for(15)
    assert (topping.kw, hurried.kw) == (0, 10)
    site.run_until(at("07:00"))
    assert topping.kwh() == pytest.approx(20, abs=0.3)
    assert site.peak_kw() <= 10


def test_an_edit_moves_the_plan_and_a_broken_one_changes_nothing(site):
    site.open(at("22:00"), NIGHTS, cap_kw=10)
    car = site.add_car("car", due(at("07:00", 1), 60), 40)
    site.run_for(10)
    assert car.ask("plan")["slots"][0]["start"] == iso(at("02:00", 1))
    car.path.with_name("schedule.toml").write_text(due(at("23:30"), 60))
    site.look_at_files(car.seat)
    assert car.kw == 10
    car.path.with_name("schedule.toml").write_text(due(at("23:30"), 60).replace("leave", "leaf"))
    site.look_at_files(car.seat)
    site.run_for(120)
    assert car.kw == 10
    assert 'line 3: trip.leaf is not a known key. Did you mean "leave"?' in car.ask("status")["warnings"][0]


def test_a_restart_keeps_the_level_and_the_bookings(site):
    site.open(at("01:55"), NIGHTS, cap_kw=10)
    car = site.add_car("car", due(at("07:00"), 80), 40)
    site.run_until(at("02:33"))
    site.stop_fleet()
    car.crash()
    site.run_for(5)
    car.start()
    site.run_until(at("07:00"))
    assert car.kwh() == pytest.approx(20, abs=0.05)


def test_a_damaged_state_file_is_kept_aside(site):
    site.open(at("22:00"), cap_kw=20)
    car = site.add_car("car", due(at("07:00", 1), 80), 40)
    site.run_for(10)
    car.stop()
    state = car.path.parent / "state" / "agent.msgpack"
    state.write_bytes(damaged := state.read_bytes()[:40])
    car.start()
    site.run_for(15)
    assert state.with_name("agent.msgpack.damaged-1").read_bytes() == damaged
    assert (car.kw, site.fleet_status()["booked_kw"]) == (10, 20), "the old installation's power stays counted"
