"""Things that went wrong for users of other charging software, through the real daemons."""

import pytest

from simulator.devices.car import Car
from tests.agent.planning.test_plans import alternating_quarters
from tests.files import at, due, price_table


def test_f2_a_missed_target_is_told_and_carried_on_with(site):
    site.open(at("07:45"), price_table({(at("01:00", 1), at("05:00", 1)): 0.01}), cap_kw=50)
    car = site.add_car("car", '[[trip]]\ndays = "daily"\nleave = "08:00"\ncharge_to = "80%"\n', 55)
    site.run_for(10)
    status = car.ask("status")
    assert (car.kw, status["shortfall_kwh"]) == (10, pytest.approx(10, abs=0.1))
    assert "08:00 the car will have 60%" in status["warnings"][0]
    site.run_until(at("10:00"))
    assert car.kwh() == pytest.approx(12.5, abs=0.03)
    assert car.runs() == [pytest.approx((at("07:45"), at("09:00")), abs=150)]


def test_f3_replanning_does_not_stop_and_start_a_slow_car(site):
    site.open(at("02:00"), price_table({(at("03:00"), at("06:00")): 0.1}), cap_kw=50)
    car = site.add_car("car", due(at("07:00"), 95), 80, car=Car(10, max_amps=24))
    site.run_until(at("07:00"))
    assert car.kwh() == pytest.approx(7.5, abs=0.03)
    assert car.runs() == [pytest.approx((at("03:00"), at("04:15")), abs=120)]


def test_f20_the_plans_themselves_fit_the_cap(site):
    bands = {(at("01:00"), at("03:00")): 0.10, (at("03:00"), at("05:00")): 0.15}
    site.open(at("00:00"), price_table(bands), cap_kw=10)
    cars = [site.add_car(name, due(at("07:00"), 80), 40) for name in ("one", "two")]
    site.run_until(at("00:00:20"))
    plans = [car.ask("plan") for car in cars]
    assert [plan["shortfall_kwh"] for plan in plans] == [0, 0]
    site.run_until(at("07:00"))
    assert site.peak_kw() <= 10
    assert [car.kwh() for car in cars] == pytest.approx([20, 20], abs=0.03)
    cheap_kwh = [sum(car.kwh(*band) for car in cars) for band in bands]
    paid = 0.10 * cheap_kwh[0] + 0.15 * cheap_kwh[1] + 0.30 * (40 - sum(cheap_kwh))
    # Each start and stop loses half a minute of the cheap hours.
    assert [paid, sum(plan["cost"] for plan in plans)] == pytest.approx([5, 5], abs=0.1)


def test_f21_no_overshoot_at_switch_on_or_when_power_moves(site):
    site.open(at("22:00"), price_table({}), cap_kw=5)
    other = site.add_car("other", due(at("07:00", 1), 50), 40, charger={"max_amps": 7})
    site.run_for(60)

    def left_on_16_amps(wallbox):
        wallbox.holding[261] = 160
        wallbox._starved = True

    late = site.add_car("late", due(at("23:00"), 100), 50, prepare=left_on_16_amps)
    site.run_for(60)
    assert (other.kw, late.kw) == (0, 5)
    site.run_until(at("23:00"))
    late.plug(False)
    site.run_until(at("03:00", 1))
    assert other.kwh() == pytest.approx(5, abs=0.03)
    assert site.peak_kw() <= 5


def test_f23_too_little_for_two_is_taken_in_long_turns(site):
    site.open(at("22:00"), price_table({}), cap_kw=2.5)
    relaxed = site.add_car("relaxed", due(at("05:00", 1), 56), 40)
    pressed = site.add_car("pressed", due(at("02:00", 1), 56), 40)
    site.run_until(at("05:00", 1))
    assert [pressed.kwh(0, at("02:00", 1)), relaxed.kwh()] == pytest.approx([8, 8], abs=0.03)
    assert site.peak_kw() <= 2.5
    assert all(watts == 0 or watts >= 1500 for car in site.cars for _, watts in car.trace)
    assert len(relaxed.runs()) + len(pressed.runs()) <= 4


def test_f1_a_flat_price_keeps_time_in_hand_for_a_cold_battery(site):
    site.open(at("22:00"), price_table({}), cap_kw=50)
    car = site.add_car("car", due(at("07:00", 1), 80), 40, car=Car(30, max_amps=28), charger={"watchdog_s": 60})
    site.run_until(at("04:08", 1))
    assert car.kwh() == pytest.approx(20, abs=0.1)
    assert len(car.runs()) == 1


@pytest.mark.parametrize(("dearer", "starts", "cost"), [(0.201, 1, 2.005), (0.30, 4, 2.0)])
def test_f4_scattered_quarters_are_used_only_if_that_is_worth_it(site, dearer, starts, cost):
    site.open(at("00:55"), alternating_quarters(dearer), cap_kw=50)
    car = site.add_car("car", due(at("07:00"), 80), 60)
    site.run_for(20)
    assert car.ask("plan")["cost"] == pytest.approx(cost, abs=0.05)
    site.run_until(at("03:20"))
    assert (len(car.runs()), car.kwh()) == (starts, pytest.approx(10, abs=0.05))
