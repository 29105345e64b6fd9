"""Cars that differ from their config, through the real daemons. The car's true level is known only to the test."""

import pytest

from simulator.devices.car import Car
from tests.files import at, due, price_table

SLOW = {"watchdog_s": 60}
THREE_PHASES = {"phases": 3, "max_amps": 16} | SLOW


class FussyCar(Car):
    """It takes nothing below a least current, or while `waits` says so."""

    least_amps = 0.0
    waits = staticmethod(lambda: False)

    def draws_amps(self, pilot_amps):
        return 0.0 if pilot_amps < self.least_amps or self.waits() else Car.draws_amps(self, pilot_amps)


def shuttle(*hours, km):
    """One trip of an hour at each of these hours, which stand in for days."""
    return "".join(
        f'[[trip]]\ndays = "daily"\nleave = "{h:02}:00"\nback = "{h + 1:02}:00"\ndistance = "{km} km"\n' for h in hours
    )


def drive(site, car, hour, kwh, full_kwh=50):
    """The true percentage on leaving, and the status then."""
    site.run_until(at(f"{hour}:00") - 60)
    status = car.ask("status")
    site.run_until(at(f"{hour}:00") + 5)
    car.plug(False)
    percent = 2 * (full_kwh - car.car.space_kwh)
    site.run_until(at(f"{hour + 1}:00") - 5)
    car.car.space_kwh += kwh
    car.plug(True)
    return percent, status


def test_a_relay_charges_after_every_trip_and_never_claims_to_be_sure(site):
    site.open(at("00:30"), price_table({}), cap_kw=50)
    car = site.add_car("car", shuttle(2, 6, 10, km=75), 45, model="relay")
    left = [drive(site, car, hour, 15) for hour in (2, 6, 10)]
    assert min(percent for percent, _ in left) >= 49.9
    assert [status["ready"] for _, status in left] == [None] * 3
    assert "if it was plugged in" in left[-1][1]["outlook"]
    assert car.ask("status")["metered_kwh"] == pytest.approx(car.kwh(), abs=0.2)


def test_a_relays_driver_who_stays_home_can_still_charge(site):
    site.open(at("02:10"), price_table({}), cap_kw=50)
    car = site.add_car("car", shuttle(2, km=10), 90, model="relay")
    assert "cannot see it" in car.ask("status")["reason"]
    car.ask("charge-now")
    site.run_for(600)
    assert car.kw == 10


@pytest.mark.parametrize("more", [1.0, 1.25])
def test_trips_that_nothing_checks_leave_no_car_short(site, more):
    site.open(at("00:30"), price_table({}), cap_kw=50)
    car = site.add_car("car", shuttle(2, 5, 8, 11, km=68), 45, charger=SLOW)
    left = [drive(site, car, hour, 13.6 * more) for hour in (2, 5, 8, 11)]
    assert [status["ready"] for _, status in left] == [True] * 4
    assert all(percent >= status["level_low_percent"] - 0.1 >= 47 for percent, status in left)


def test_a_doubtful_level_is_checked_by_charging_until_the_car_stops(site):
    site.open(at("00:30"), price_table({}), cap_kw=50)
    hours = (2, 5, 8, 11, 17)
    car = site.add_car("car", shuttle(*hours, km=68), 50, charger=SLOW, battery={"stops_at": "100%"})
    *_, (percent, status) = [drive(site, car, hour, 13.6 * 1.2) for hour in hours]
    assert (percent, status["level_low_percent"], status["level_source"]) == (100, 100, "car")
    site.run_until(at("18:05"))
    assert car.ask("status")["level_percent"] < 100 - 2 * 13.6 * 1.05, "the higher use is learnt"


@pytest.mark.parametrize("read_on_arrival", [True, False])
def test_a_higher_use_is_learnt_from_a_reader_that_reports_on_the_road(site, read_on_arrival):
    site.open(at("01:50"), price_table({}), cap_kw=50)
    car = site.add_car("car", shuttle(2, 5, km=68), 90, charger=SLOW)
    agent = car.seat.daemon._agent
    site.run_until(at("02:00"))
    car.plug(False)
    for clock, share in (("02:30", 0.7), ("02:59", 0.49))[: 1 + read_on_arrival]:
        site.run_until(at(clock))
        agent.on_soc_reading(share, site.world.clock.now())
    site.run_until(at("03:00"))
    car.plug(True)
    site.run_for(120)
    agent.on_soc_reading(0.49, site.world.clock.now())
    assert agent.snapshot(site.world.clock.now()).car.battery.kwh_per_km == pytest.approx(0.2 * 1.25, rel=0.02)


def test_a_stop_at_an_unknown_level_is_not_taken_for_full(site):
    site.open(at("00:05"), price_table({}), cap_kw=50)
    # At 60%, and set to stop at 70%.
    car = site.add_car("car", shuttle(5, 8, 11, km=75), None, car=Car(5, max_amps=40), charger=SLOW)
    left = [drive(site, car, hour, 15, full_kwh=35) for hour in (5, 8, 11)]
    assert all(percent >= status["level_low_percent"] - 0.1 >= 49.8 for percent, status in left)
    assert any("stops_at" in warning for warning in left[0][1]["warnings"])


def test_a_car_that_may_have_stopped_below_its_target_is_not_called_ready(site):
    site.open(at("00:05"), price_table({}), cap_kw=50)
    car = site.add_car("car", due(at("07:00"), 80), None, car=Car(5, max_amps=40), charger=SLOW)
    for clock in ("00:45", "01:05", "02:00", "06:55"):
        site.run_until(at(clock))
        assert car.ask("status")["ready"] is None
    car.ask("soc", percent=70)
    status = car.ask("status")
    assert (status["ready"], status["shortfall_kwh"]) == (False, pytest.approx(5, abs=0.1))


@pytest.mark.parametrize("told_by", ["config", "an earlier stop"])
def test_a_trip_beyond_the_cars_own_limit_is_told_before_the_charge(site, told_by):
    site.open(at("20:00"), price_table({(at("03:00", 1), at("07:00", 1)): 0.1}), cap_kw=50)
    battery = {"stops_at": "70%"} if told_by == "config" else {}
    car = site.add_car("car", due(at("07:00", 1), 90), 68, car=Car(1, max_amps=40), charger=SLOW, battery=battery)
    if not battery:
        car.ask("charge-now")
        site.run_until(at("23:00"))
        car.ask("charge-now", on=False)
    site.run_for(120)
    status = car.ask("status")
    assert (status["ready"], status["shortfall_kwh"]) == (False, pytest.approx(10, abs=0.2))
    assert any("by itself" in warning for warning in status["warnings"])
    car.car.space_kwh += 15  # the driver raises it
    site.run_until(at("06:58", 1))
    assert (car.kwh(), car.ask("status")["ready"]) == (pytest.approx(11, abs=0.1), True)


@pytest.mark.parametrize("battery", [{}, {"min_amps": 8}], ids=["found out", "configured"])
def test_a_car_that_needs_more_than_six_amps(site, battery):
    site.open(at("22:00"), price_table({(at("22:00"), at("04:00", 1)): 0.1}), cap_kw=17.3)
    big = {"capacity_kwh": 100}
    site.add_car("first", due(at("07:00", 1), 70), 10, car=Car(90, 16, 3), charger=THREE_PHASES, battery=big)
    site.run_for(30)
    fussy = FussyCar(30, 16, 3)
    fussy.least_amps = 8
    second = site.add_car("second", due(at("07:00", 1), 80), 40, car=fussy, charger=THREE_PHASES, battery=battery)
    site.run_until(at("07:00", 1))
    assert second.kwh() == pytest.approx(20, abs=0.1)
    assert site.peak_kw() <= 17.3


@pytest.mark.parametrize("timer", ["00:30", "04:40"])
def test_offers_go_on_until_the_cars_own_timer_lets_it_charge(site, timer):
    site.open(at("21:50"), price_table({(at("22:00"), at("06:00", 1)): 0.1}), cap_kw=50)
    timed = FussyCar(30, 40)
    timed.waits = lambda: site.now_s < at(timer, 1)
    car = site.add_car("car", due(at("07:00", 1), 80), 40, car=timed, charger=SLOW)
    site.run_until(at("07:00", 1))
    assert car.kwh() == pytest.approx(20, abs=0.1)


def test_a_nearly_full_car_that_sleeps_through_one_offer_is_not_taken_for_full(site):
    site.open(at("22:00"), price_table({}), cap_kw=50)
    sleepy = FussyCar(2, 40)
    sleepy.waits = lambda: site.now_s < at("22:06")
    car = site.add_car("car", due(at("23:30"), 100), 96, car=sleepy, charger=SLOW)
    site.run_until(at("22:06"))
    assert car.ask("status")["ready"] is not True
    site.run_until(at("23:30"))
    assert car.kwh() == pytest.approx(2, abs=0.1)


def test_a_timer_that_would_leave_the_car_short_is_told_beforehand_the_next_night(site):
    site.open(at("02:00"), price_table({}), cap_kw=50)
    timed = FussyCar(30, 40)
    timed.waits = lambda: at("00:00") < site.now_s < at("03:30")
    car = site.add_car("car", due(at("05:00"), 50), 40, car=timed, charger=SLOW)
    site.run_until(at("04:59"))
    assert car.kwh() == pytest.approx(5, abs=0.1)
    car.path.with_name("schedule.toml").write_text(due(at("05:00", 1), 100))
    site.look_at_files(car.seat)
    site.run_for(60)
    status = car.ask("status")
    assert (status["ready"], "own timer" in status["outlook"]) == (None, True)


def test_a_full_battery_after_a_drive_is_believed_only_once_the_car_refuses(site):
    site.open(at("18:00"), price_table({(at("21:00"), at("07:00", 1)): 0.1}), cap_kw=50)
    car = site.add_car("car", due(at("07:00", 1), 80), 80, car=Car(0), charger=SLOW)
    site.run_for(60)
    car.plug(False)
    site.run_until(at("20:30"))
    car.plug(True)
    site.run_for(60)
    car.seat.daemon._agent.on_soc_reading(1.0, site.world.clock.now())
    site.run_for(60)
    assert car.ask("status")["level_source"] == "unknown"
    site.run_until(at("21:15"))
    assert (car.ask("status")["level_percent"], car.ask("status")["ready"]) == (100, True)


def test_a_bad_contact_does_not_make_a_false_reading_possible(site):
    site.open(at("20:00"), price_table({(at("01:00", 1), at("07:00", 1)): 0.1}), cap_kw=50)
    car = site.add_car("car", due(at("07:00", 1), 40), None)
    for reading in (0.24, 0.41):
        car.seat.daemon._agent.on_soc_reading(reading, site.world.clock.now())
        site.run_for(1800)
        car.plug(False)
        site.run_for(20)
        car.plug(True)
        site.run_for(20)
    assert car.ask("status")["level_percent"] == 24


def test_a_cars_phases_are_remembered_and_the_cap_holds_if_the_next_has_more(site):
    cheap = {(at("04:00", day), at("07:00", day)): 0.1 for day in (1, 2)}
    site.open(at("03:00", 1), price_table(cheap), cap_kw=12)
    schedule = '[[trip]]\ndays = "daily"\nleave = "07:00"\nback = "23:00"\ncharge_to = "80%"\n'
    car = site.add_car("car", schedule, 75, car=Car(12.5, 16, 1), charger=THREE_PHASES)
    site.run_until(at("07:00", 1))
    car.plug(False)
    site.run_for(60)
    car.stop()
    site.run_until(at("23:00", 1))
    car.start()
    car.car.space_kwh = 30
    car.plug(True)
    site.run_for(60)
    car.ask("soc", percent=40)
    site.run_until(at("07:00", 2))
    assert car.kwh(at("23:00", 1)) == pytest.approx(20, abs=0.1)
    assert car.runs()[1][0] <= at("02:00", 2)
    car.plug(False)
    site.run_for(600)
    car.car = Car(30, 16, 3)
    car.plug(True)
    site.run_for(60)
    car.ask("charge-now")
    site.run_for(300)
    assert car.kw == pytest.approx(site.peak_kw()) == pytest.approx(12)


@pytest.mark.parametrize(
    ("readings", "percent"),
    [
        pytest.param([0], 40, id="a sleeping car's 0"),
        pytest.param([100], 40, id="a sleeping car's 100"),
        pytest.param([85, 85], 40, id="a jump, repeated"),
        pytest.param([85, 86], 86, id="a jump that the next reading bears out"),
        pytest.param([12], 12, id="a fall, which errs towards charging"),
        pytest.param([12, 41], 41, id="a fall that the next reading takes back"),
        pytest.param([44], 44, id="a small step"),
    ],
)
def test_a_reading_that_cannot_be_true_is_passed_over(site, readings, percent):
    site.open(at("20:00"), price_table({(at("01:00", 1), at("07:00", 1)): 0.1}), cap_kw=50)
    car = site.add_car("car", due(at("07:00", 1), 80), None, charger=SLOW)
    for reading in (40, *readings):
        car.seat.daemon._agent.on_soc_reading(reading / 100, site.world.clock.now(), relayed=True)
        site.run_for(60)
    status = car.ask("status")
    assert status["level_percent"] == percent
    assert any("cannot be true" in warning for warning in status["warnings"]) == (percent == 40)


def test_a_false_reading_that_is_repeated_does_not_come_true_as_the_charge_nears_it(site):
    site.open(at("20:00"), price_table({(at("20:00"), at("23:00")): 0.1}), cap_kw=50)
    car = site.add_car("car", due(at("07:00", 1), 80), None, car=Car(30), charger=SLOW)
    for reading in (0.4, 0.55):
        car.seat.daemon._agent.on_soc_reading(reading, site.world.clock.now(), relayed=True)
        site.run_for(60)
    site.run_for(1800)
    estimate = car.ask("status")["level_percent"]
    assert 47.5 < estimate < 52
    car.seat.daemon._agent.on_soc_reading(0.55, site.world.clock.now(), relayed=True)
    assert car.ask("status")["level_percent"] == estimate


def test_the_plan_counts_on_what_a_slow_car_takes_and_not_on_what_it_is_offered(site):
    cheap = {(at("20:00"), at("21:00")): 0.05, (at("03:00", 1), at("07:00", 1)): 0.1}
    site.open(at("20:00"), price_table(cheap), cap_kw=50)
    car = site.add_car("car", due(at("07:00", 1), 50), 20, car=Car(40, max_amps=9.2), charger=SLOW)
    site.run_until(at("07:00", 1))
    assert car.kwh(at("20:00")) == pytest.approx(15, abs=0.1)


@pytest.mark.parametrize("told_by", ["a reader", "the config", "nobody"])
def test_a_one_phase_car_at_a_charger_that_measures_one_of_its_three_phases(site, told_by):
    cheap = {(at("20:00"), at("21:00")): 0.05, (at("03:00", 1), at("05:00", 1)): 0.1}
    site.open(at("20:00"), price_table(cheap), cap_kw=50)
    options = {"model": "openevse", "charger": {"phases": 3, "max_amps": 16}}
    battery = {"car_phases": 1} if told_by == "the config" else {}
    car = site.add_car("car", due(at("05:00", 1), 60), 20, car=Car(40, 16, 1), battery=battery, **options)
    site.run_until(at("21:00"))
    if told_by == "a reader":
        car.seat.daemon._agent.on_soc_reading(1 - car.car.space_kwh / 50, site.world.clock.now())
    site.run_until(at("21:05"))
    status = car.ask("status")
    if told_by == "nobody":
        assert status["ready"] is None
        assert any("car_phases" in warning for warning in status["warnings"])
    else:
        assert (status["ready"], status["warnings"]) == (True, [])
        assert sum(slot["kwh"] for slot in status["slots"]) == pytest.approx(20 - car.kwh(), abs=0.1)
        assert sum(slot["kwh"] / slot["kw"] for slot in status["slots"]) > 4  # hours


@pytest.mark.parametrize(
    ("readings", "battery"),
    [
        pytest.param([70, 100, 70], {}, id="that the reader took back"),
        pytest.param([70, 100], {"stops_at": "80%"}, id="of a car with a known limit"),
    ],
)
def test_a_stop_does_not_bear_out_a_false_100(site, readings, battery):
    site.open(at("22:00"), price_table({}), cap_kw=50)
    car = site.add_car("car", due(at("23:00"), 100), car=Car(5, max_amps=40), charger=SLOW, battery=battery)
    for reading in readings:
        car.seat.daemon._agent.on_soc_reading(reading / 100, site.world.clock.now(), relayed=True)
        site.run_for(5)
    site.run_until(at("22:58"))
    status = car.ask("status")
    assert (status["ready"], status["level_percent"]) == (False, pytest.approx(80, abs=1))
