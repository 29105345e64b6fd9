"""Chargers, cars and battery readers through the real daemons: failsafes, and the field cases of cars and chargers."""

import tomllib

import pytest

from agent.driver.notices import notifier
from simulator.devices.car import Car
from tests.files import at, due, price_table
from valleyfill.protocol.link_events import Disconnected, Received

SLOW = {"watchdog_s": 60}
FOUR_KW = {"max_amps": 16}
OVMS = {"source": "ovms", "car": "me/van"}


def report_soc(car, text, retained=False):
    car.seat.daemon.handle(Received("ovms/me/van/metric/v/b/soc", text.encode(), retained))
    car.site.world.poke(car.seat)
    car.site.run_for(5)


def hang_up(*_):
    raise ConnectionResetError


def planned_kwh(car):
    return sum(slot["kwh"] for slot in car.ask("plan")["slots"])


def warnings(car):
    return " ".join(car.ask("status")["warnings"])


def test_a_safe_current_stays_booked_until_the_unplug_is_confirmed(site):
    site.open(at("22:01"), cap_kw=5)
    alfen = site.add_car("alfen", due(at("07:00", 1), 40), 50, model="alfen", charger=FOUR_KW)
    site.run_for(20)
    other = site.add_car("other", due(at("23:30"), 100), 0)
    site.run_for(30)
    assert (alfen.kw, other.kw) == (0, 3.5)
    alfen.stop()
    site.run_for(1800)
    assert (alfen.kw, other.kw) == (1.5, 3.5)
    alfen.start()
    alfen.plug(False)
    site.run_for(30)
    assert (other.kw, site.peak_kw()) == (5, 5)


def test_bookings_give_way_to_a_failsafe_reserve_and_one_that_cannot_be_booked_gets_no_current(site):
    site.open(at("22:01"), cap_kw=6)
    other = site.add_car("other", due(at("23:30"), 100), 0)
    site.run_for(30)
    din = site.add_car("din", due(at("23:30"), 100), 0, model="evse-din", charger=FOUR_KW)
    site.run_for(60)
    assert (din.kw, other.kw) == (0, 6)
    assert "register 2000" in din.ask("status")["reason"]
    din.box.stored[2000] = 10
    din.stop()
    din.start()
    site.run_for(60)
    assert din.kw >= 2.5
    assert din.kw + other.kw == site.peak_kw() == 6
    assert din.ask("status")["power_estimated"]


def test_chargers_with_no_watchdog_take_turns_and_a_dead_one_keeps_its_power(site):
    site.open(at("22:01"), cap_kw=4)
    first = site.add_car("first", due(at("23:00"), 44), 40, model="relay", charger=FOUR_KW)
    site.run_for(20)
    second = site.add_car("second", due(at("23:45"), 48), 40, model="phoenix-ev-cc", charger=FOUR_KW)
    site.run_until(at("22:20"))
    assert (first.kw, second.kw) == (4, 0)
    site.run_until(at("22:50"))
    assert (first.kwh(), first.kw, second.kw) == (pytest.approx(2, abs=0.05), 0, 4)
    second.crash()
    third = site.add_car("third", due(at("07:00", 1), 80), 40, charger=SLOW)
    site.run_until(at("01:00", 1))
    assert (second.kw, third.kwh(), site.peak_kw()) == (4, 0, 4)


def test_a_mennekes_rests_five_minutes_and_the_plan_knows(site):
    site.open(at("22:01"), cap_kw=4)
    car = site.add_car("car", due(at("23:30"), 100), 0, model="mennekes-compact", charger=FOUR_KW)
    site.run_for(20)
    assert car.kw == 4
    site.push("cap", '{"kw": 0}')
    site.run_for(10)
    site.push("cap", '{"kw": 4}')
    site.run_for(200)
    assert car.kw == 0
    assert car.ask("plan")["slots"][0]["start"] > "2027-01-11T22:06"
    site.run_for(120)
    assert (car.kw, car.box.too_fast) == (4, 0)


@pytest.mark.parametrize(
    ("car", "phases", "drawn_kw", "handed_kw"),
    [(Car(50, max_amps=8, phases=3), 3, 6, 5.25), (Car(50, phases=1), 3, 4, 8)],
    ids=["less current", "fewer phases"],
)
def test_a_modest_car_hands_back_what_it_cannot_use(site, car, phases, drawn_kw, handed_kw):
    site.open(at("22:01"), cap_kw=12)
    modest = site.add_car("modest", due(at("23:30"), 100), 0, car=car, charger={"max_amps": 16, "phases": phases})
    site.run_for(20)
    other = site.add_car("other", due(at("23:30"), 100), 0)
    site.run_for(200)
    assert (modest.kw, other.kw) == (drawn_kw, handed_kw)


def test_a_counter_that_resets_jumps_or_reads_all_ones_never_becomes_energy(site):
    site.open(at("22:01"), cap_kw=10)
    car = site.add_car("car", due(at("23:30"), 100), 20)
    for counter_wh in (50_000, 20_000, 2**32 - 100, 0):
        site.run_for(90)
        car.box.outlet.energy_wh = counter_wh
    site.run_for(90)
    assert car.ask("status")["level_percent"] == pytest.approx(20 + 2 * car.kwh(), abs=0.15)


def test_f10_a_sleeping_car_gets_fresh_offers_and_a_warning(site):
    site.open(at("01:55"), cap_kw=10)
    car = site.add_car("car", due(at("07:00"), 80), 40, car=Car(0), charger=SLOW)
    offers = []
    offer = car.box.outlet.offer

    def note_fresh_offers(amps):
        if amps > car.box.outlet.pilot_amps == 0:
            offers.append(amps)
        offer(amps)

    car.box.outlet.offer = note_fresh_offers
    site.run_for(300)
    assert "at risk" in warnings(car)
    site.run_until(at("06:50"))
    status = car.ask("status")
    assert (status["state"], status["level_percent"], status["ready"]) == ("plugged", 40, False)
    assert status["shortfall_kwh"] > 18
    # Three to wake it, hourly while there is time, and then every quarter of an hour.
    assert offers[:4] == [40] * 4
    assert 10 <= len(offers) <= 13


def test_f11_the_car_ends_a_charge_to_full_and_not_the_estimate(site):
    site.open(at("05:00"), cap_kw=10)
    real = Car(10.5, max_amps=40)  # it has a little more room than the agent thinks
    car = site.add_car("car", due(at("07:30"), 100), 80, car=real, battery={"taper_above": "95%"}, charger=SLOW)
    site.run_until(at("05:45"))
    real.max_amps = 12
    car.plug(True)
    site.run_until(at("07:30"))
    assert (real.space_kwh, car.ask("status")["level_source"]) == (0, "car")


def test_f12_a_fresh_soc_replaces_a_stale_one_while_nothing_charges(site):
    site.open(at("18:00"), price_table({(at("02:00", 1), at("05:00", 1)): 0.1}), cap_kw=10)
    car = site.add_car("car", due(at("07:00", 1), 80), level=OVMS, charger=SLOW)
    report_soc(car, "99", retained=True)
    assert (planned_kwh(car), car.ask("status")["level_age_s"]) == (0, None)
    for rubbish in ("nan", "-1", "140", "{}"):
        report_soc(car, rubbish)
    report_soc(car, "40.0")
    assert (planned_kwh(car), car.ask("status")["level_age_s"]) == (pytest.approx(20, abs=0.1), 5)


def test_f13_a_car_with_a_limit_of_its_own_is_reported_and_left_alone(site):
    site.open(at("22:00"), cap_kw=10)
    car = site.add_car("car", due(at("03:00", 1), 80), 60, car=Car(5, max_amps=40), charger=SLOW)
    site.run_until(at("00:30", 1))
    assert "stopped by itself, 5.0 kWh short" in warnings(car)
    assert (planned_kwh(car), site.fleet_status()["booked_kw"], car.box.outlet.pilot_amps) == (0, 0, 0)


def test_f15_a_restart_with_a_frozen_reading_keeps_what_was_delivered(site):
    site.open(at("22:00"), cap_kw=10)
    car = site.add_car("car", due(at("07:00", 1), 80), level=OVMS, charger=SLOW)
    report_soc(car, "40")
    site.run_until(at("23:30"))
    car.crash()
    car.start()
    report_soc(car, "40", retained=True)
    assert car.ask("status")["level_percent"] == pytest.approx(70, abs=0.5)
    site.run_until(at("00:30", 1))
    assert car.kwh() == pytest.approx(20, abs=0.2)


def test_a_day_on_the_vehicle(site):
    commute = '[[trip]]\ndays = "daily"\nleave = "07:30"\nback = "08:30"\ndistance = "10 km"\ncharge_to = "50%"\n'
    site.open(at("07:01"), cap_kw=10)
    car = site.add_car("car", commute, 48, mounted="vehicle", model="alfen", charger=FOUR_KW)
    site.run_until(at("07:31"))
    # Driving off cuts the line before any unplug is seen.
    car.plug(False)
    car.box.serve = hang_up
    site.run_for(90)
    assert (car.ask("status")["state"], site.fleet_status()["booked_kw"]) == ("no-charger", 1.5)
    site.stop_fleet()
    car.seat.daemon.handle(Disconnected("out of reach"))
    site.run_until(at("08:29"))
    del car.box.serve
    car.plug(True)
    site.run_for(30)
    assert car.ask("status")["level_percent"] == pytest.approx(48 + 2 * car.kwh() - 4, abs=0.1)
    site.run_until(at("09:30"))
    assert car.ask("status")["level_percent"] >= 50, "on what it booked before"


def test_power_booked_for_one_phase_is_booked_anew_after_an_unplug(site):
    site.open(at("22:01"), cap_kw=12)
    car = site.add_car("car", due(at("23:30"), 50), 40, car=Car(50, phases=1), charger={"max_amps": 16, "phases": 3})
    site.run_for(200)
    for plugged in (False, True):
        car.plug(plugged)
        site.run_for(20)
    assert car.kw > 0


def test_what_another_controller_lets_flow_is_booked_and_others_give_way(site):
    site.open(at("22:01"), cap_kw=8)
    other = site.add_car("other", due(at("23:30"), 100), 0)
    taken = site.add_car("taken", due(at("07:00", 1), 40), 50, charger=FOUR_KW)
    site.run_for(30)
    assert (taken.kw, other.kw) == (0, 8)
    for _ in range(20):
        with site.server.lock:
            taken.box.advance(site.now_s)
            taken.box.write(261, 160)
        site.run_for(20)
        if not taken.seat.daemon._snapshot().contested:
            unknown_until_s = site.now_s + 30
    assert (other.kw, site.peak_kw(unknown_until_s)) == (4, 8)
    assert unknown_until_s < at("22:04")
    assert len(taken.runs()) <= 4
    site.run_for(1500)
    assert (taken.kw, other.kw) == (0, 8)


def test_two_agents_with_one_chargers_address_both_know_and_keep_the_cap(site):
    site.open(at("22:01"), cap_kw=14)
    first = site.add_car("first", due(at("23:30"), 100), 0)
    site.run_for(30)
    url = site.enter_context(site.server.on_tcp(first.box))
    second = site.add_car("second", due(at("07:00", 1), 40), 95, charger={"url": url})
    site.run_for(1200)
    assert [car.seat.daemon._snapshot().contested for car in (first, second)] == [True, True]
    assert len(first.runs()) <= 6
    assert site.peak_kw() <= 14


def test_two_agents_on_one_charger_tell_everyone_and_do_not_cycle_it(site, monkeypatch):
    sent = []
    monkeypatch.setattr(notifier, "send", lambda _, __, texts: (sent.extend(texts) or len(texts), ""))
    site.open(at("22:01"), price_table({}), cap_kw=40)
    first = site.add_car("first", due(at("23:30"), 60), 40, notify={"url": "json://127.0.0.1:1"})
    site.run_for(60)
    url = tomllib.loads(first.path.read_text())["charger"]["url"]
    copy = site.add_car("copy", due(at("07:00", 1), 40), 95, charger={"url": url})
    site.run_for(480)
    assert len(first.runs()) <= 4
    status = first.ask("status")
    fleet = site.fleet_status()
    assert "will be ready" not in status["outlook"]
    assert status["reason"] == "Something else controls the charger."
    assert sum("omething else" in text for text, _ in sent) >= 1
    assert not fleet["ok"]
    assert any("first" in warning and "something else controls" in warning for warning in fleet["warnings"])
    billed_kwh = copy.ask("status")["metered_kwh"]
    site.run_for(1800)
    assert copy.ask("status")["metered_kwh"] - billed_kwh < 0.1
    copy.stop()
    site.run_for(1800)
    assert first.kw == 10
    assert "omething else" not in str([site.fleet_status()["warnings"], first.ask("status")["warnings"]])
