"""What a driver sees over hours and days."""

import pytest

from simulator.devices.car import Car
from tests.files import at, due, iso, price_table
from valleyfill.protocol import codec
from valleyfill.protocol.messages import Status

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
    assert car.ask("status")["level_low_percent"] == pytest.approx(40.5, abs=0.55)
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


def test_an_unknown_soc_counts_as_empty_until_the_car_ends_its_charge(site):
    site.open(at("22:00"), cap_kw=10)
    car = site.add_car("car", due(at("07:00", 1), 80), car=Car(5, max_amps=40))
    site.run_for(10)
    assert sum(slot["kwh"] for slot in car.ask("plan")["slots"]) == pytest.approx(40, abs=0.1)
    site.run_until(at("22:40"))
    status = car.ask("status")
    assert (status["level_percent"], status["level_source"]) == (80, "car")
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


def test_a_restart_keeps_the_soc_and_the_bookings(site):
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


FAR = COMMUTE.replace("50 km", "100 km")


def drive_off(site, car, at_s):
    """The agent is off until the car is back, which spares the test hours of polling."""
    site.run_until(at_s)
    car.plug(False)
    site.run_for(60)
    car.stop()


def come_back(site, car, at_s):
    site.run_until(at_s)
    car.plug(True)
    car.start()
    site.run_for(30)
    return car.ask("status")


@pytest.mark.parametrize(("restart", "percent"), [("17:30", 20), ("07:40", 60)], ids=["back early", "too soon"])
def test_a_trip_that_nobody_saw_counts_if_there_was_time_for_it(site, restart, percent):
    site.open(at("07:20"), NIGHTS, cap_kw=20)
    car = site.add_car("car", FAR, 60, charger=SLOW_POLLS)
    site.run_until(at("07:25"))
    car.crash()
    status = come_back(site, car, at(restart))
    assert status["level_percent"] == percent
    assert sum(slot["kwh"] for slot in status["slots"] if slot["start"] < iso(at("07:30", 1))) >= 20


def test_a_trip_does_not_explain_an_evening_out_that_touches_its_end(site):
    site.open(at("07:29"), cap_kw=20)
    car = site.add_car("car", FAR, 100, charger=SLOW_POLLS)
    drive_off(site, car, at("07:31"))
    assert come_back(site, car, at("17:00"))["level_percent"] == 60
    drive_off(site, car, at("17:02"))
    assert come_back(site, car, at("19:00"))["level_source"] == "unknown"


def test_the_warning_stays_while_a_car_that_is_due_is_short(site):
    site.open(at("07:20"), cap_kw=20)
    car = site.add_car("car", FAR, 0, charger=SLOW_POLLS)
    for clock in ("07:29:30", "07:35"):
        site.run_until(at(clock))
        status = car.ask("status")
        told = codec.unpack(site.world.retained["vehicle/car/status"], Status)
        assert status["shortfall_kwh"] == pytest.approx(30 - car.kwh(), abs=0.3)
        assert told.shortfall_kwh == pytest.approx(30 - car.kwh(), abs=0.6)
        assert status["next_departure"] == iso(at("07:30"))
        assert "minutes more: leave later" in status["warnings"][0]
        assert car.kw == 10


def test_a_car_that_only_paused_is_offered_power_again(site):
    site.open(at("20:00"), cap_kw=20)
    car = site.add_car("car", due(at("07:00", 1), 80), car=Car(1, 40), charger=SLOW_POLLS)
    site.run_for(900)
    assert car.ask("status")["level_source"] == "car"
    car.car.space_kwh = 49
    site.run_until(at("20:50"))
    assert (car.kw, car.ask("status")["level_source"]) == (10, "unknown")


@pytest.mark.parametrize(("day", "kwh"), [(-3, 38.5), (30, 8.5)], ids=["past: the default", "far off: the reserve"])
def test_a_car_with_no_trip_in_sight_still_charges(site, day, kwh):
    site.open(at("20:00"), cap_kw=20)
    car = site.add_car("car", due(at("07:00", day), 80), 3)
    site.run_for(15)
    status = car.ask("status")
    assert (car.kw, sum(slot["kwh"] for slot in status["slots"])) == (10, pytest.approx(kwh, abs=0.2))
    assert any("no trips to come" in text for text in status["warnings"]) == (day < 0)


def test_the_advice_names_the_real_cause(site):
    site.open(at("20:00"), cap_kw=20)
    lone = site.add_car("lone", due(at("20:08"), 80), 20)
    asleep = site.add_car("asleep", due(at("21:00"), 80), 20, car=Car(0, 40))
    site.run_for(5)
    capped = site.add_car("capped", due(at("20:15"), 25), 20)
    site.run_for(10)
    assert "ask the fleet's operator" in capped.ask("plan")["warnings"][0]
    site.run_for(240)
    assert "minutes more: leave later" in lone.ask("plan")["warnings"][0]
    assert "The car takes no power" in asleep.ask("plan")["warnings"][0]


def test_a_minimum_is_charged_at_once_and_the_rest_when_it_is_cheap(site):
    site.open(at("20:00"), NIGHTS, cap_kw=20)
    car = site.add_car("car", 'minimum = "30%"\n' + due(at("07:00", 1), 80), 20, charger=SLOW_POLLS)
    site.run_for(60)
    assert (car.kw, car.ask("status")["reason"]) == (10, "Charging to the minimum level.")
    site.run_until(at("21:00"))
    assert car.kwh() == pytest.approx(5, abs=0.3)
    status = car.ask("status")
    assert status["reason"] == "Waiting for a cheaper hour, from Tue 12 Jan 02:00."
    assert status["outlook"] == "The car will be ready for Tue 12 Jan 07:00."
    assert (status["cost"], status["saving"]) == pytest.approx((2.5, 5), abs=0.1)


def test_the_operator_still_sees_a_shortfall_once_the_departure_is_overdue(site):
    site.open(at("07:50"), cap_kw=10)
    site.add_car("car", due(at("08:00"), 80), 10)
    site.run_until(at("08:05"))
    (row,) = site.fleet_status()["vehicles"]
    assert (row["next_departure"], row["shortfall_kwh"]) == (iso(at("08:00")), pytest.approx(33, abs=1))


def test_energy_from_before_a_typed_soc_is_not_added_to_it(site):
    site.open(at("22:00"), cap_kw=10)
    car = site.add_car("car", due(at("07:00", 1), 30), 40)
    site.run_for(20)
    car.stop()
    car.box.outlet.energy_wh += 2000
    site.run_for(900)
    answers = car.box.answers
    car.box.answers = lambda: False
    car.start()
    car.ask("soc", percent=50)
    car.box.answers = answers
    site.run_for(1200)
    assert car.ask("status")["level_percent"] == 50
