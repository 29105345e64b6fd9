"""What the driver and the operator are told is true, and agrees: of guests, pauses, preheat, faults and caps."""

import json

import pytest
from click.testing import CliRunner

from agent.cli import cli
from agent.driver import client
from agent.driver.reports.terminal import print_plan, print_status
from simulator.devices.car import Car
from tests.closed_fleet import operate
from tests.files import at, due, iso, price_table
from tests.system.test_real_cars import SLOW
from tests.system.test_real_drivers import COMMUTE, swap


def row(site):
    return site.fleet_status()["vehicles"][0]


def with_guest(site, clock="22:00", cap_kw=50, **order):
    """The driver's own car lacks 20 kWh for 07:00, which takes two hours."""
    site.open(at(clock), price_table({}), cap_kw=cap_kw)
    car = site.add_car("car", COMMUTE, 40, car=Car(200, 40), charger=SLOW)
    site.run_for(2)
    said = car.ask("guest", **order)["message"]
    site.run_for(60)
    return car, said


@pytest.mark.parametrize(
    ("order", "short_kwh"),
    [
        pytest.param({"until": "06:00"}, 10, id="it leaves an hour before the trip"),
        pytest.param({"kwh": 85}, 15, id="its amount takes until half an hour before"),
        pytest.param({"until": "04:00", "cap_kw": 5}, 5, id="the cap leaves too little after it"),
    ],
)
def test_both_are_told_what_a_guest_costs_the_drivers_own_car(site, order, short_kwh):
    car, said = with_guest(site, **order)
    status = car.ask("status")
    assert "Your own car will be short for Tue 12 Jan 07:00" in said
    assert (status["ready"], status["shortfall_kwh"]) == (False, pytest.approx(short_kwh, abs=0.4))
    assert "A guest's car has the charger" in status["warnings"][0]
    assert (site.fleet_status()["ok"], row(site)["guest"]) == (False, True)
    assert row(site)["shortfall_kwh"] == pytest.approx(status["shortfall_kwh"], abs=0.15)
    assert row(site)["trouble"].endswith("first for Tue 12 Jan 07:00")


def test_a_guest_with_no_end_is_trouble_only_once_time_runs_out(site, capsys, monkeypatch):
    car, said = with_guest(site, "04:30")
    status = car.ask("status")
    assert "short" not in said
    assert (site.fleet_status()["ok"], status["ready"], status["warnings"]) == (True, None, [])
    assert status["slots"][0]["kw"] == pytest.approx(10, abs=0.5)
    print_status(status)
    print_plan(car.ask("plan"))
    shown = capsys.readouterr().out
    assert "none is planned" not in shown
    assert "The guest's charging" in shown
    monkeypatch.setattr("valleyfill.runtime.command_socket.ask", lambda *_: site.fleet_status())
    assert "charging (guest)" in operate(site.fleet_path, "status")
    site.run_until(at("05:30"))
    assert row(site)["shortfall_kwh"] == pytest.approx(5, abs=0.5)
    car.ask("guest", on=False)
    site.run_for(5)
    assert not row(site)["guest"]


def test_a_guest_is_not_promised_more_than_the_charger_can_give(site):
    car, said = with_guest(site, kwh=50, until="22:48")
    assert "can get only 8.0 kWh of its 50.0 kWh by Mon 11 Jan 22:48" in said
    (warning,) = car.ask("plan")["warnings"]
    assert "of the guest's 50 kWh is planned by Mon 11 Jan 22:48. The charger cannot give more" in warning


def test_a_short_unplug_does_not_end_a_guests_stay_and_status_says_what_does(site):
    site.open(at("22:00"), price_table({}), cap_kw=50)
    car = site.add_car("car", COMMUTE, 40, charger={"watchdog_s": 15})
    site.run_for(10)
    assert "out for 45 seconds" in car.ask("guest")["message"]
    for seconds, still in ((20, True), (60, False)):
        swap(site, car, car.car, seconds)
        status = car.ask("status")
        assert (status["guest"], "guest --cancel" in " ".join(status["warnings"])) == (still, still)


def test_a_control_with_nothing_to_do_says_so_and_a_fraction_is_doubted(site):
    site.open(at("22:00"), price_table({}), cap_kw=50)
    car = site.add_car("car", COMMUTE, 80, charger=SLOW)
    site.run_for(10)
    for command, start in (("guest", "guest"), ("pause", "pause"), ("charge-now", "charge-now"), ("undo", "skip")):
        assert "nothing has changed" in car.ask(command, on=False)["message"]
        car.ask(start)
        assert "nothing has changed" not in car.ask(command, on=False)["message"]
    answer = car.ask("soc", percent=0.45)
    assert (answer["level_percent"] < 1, answer["message"][-26:]) == (True, "if you meant 45%, give 45.")
    assert car.ask("soc", percent=45)["message"] == "The level is now 45%."


def test_a_pause_shows_while_unplugged_and_the_plan_says_what_status_says(site, capsys):
    site.open(at("22:00"), price_table({}), cap_kw=50)
    car = site.add_car("car", due(at("07:00", 1), 80), 90, plugged=False, charger=SLOW)
    site.run_for(10)
    assert "pause --cancel" in " ".join(car.ask("pause")["warnings"])
    car.ask("soc", percent=40)
    print_plan(car.ask("plan"))
    assert capsys.readouterr().out.startswith("The car will be 20.0 kWh short for Tue 12 Jan 07:00.")


def test_the_plan_shows_preheat_for_a_car_at_its_limit(site, capsys):
    site.open(at("04:00"), price_table({}), cap_kw=50)
    car = site.add_car("car", f'limit = "80%"\npreheat = "30 min"\n{due(at("07:00"), 80)}', 80, charger=SLOW)
    site.run_for(30)
    print_plan(car.ask("plan"))
    assert "Preheat    power is on offer Mon 11 Jan 06:30 to 07:00" in capsys.readouterr().out


def test_a_fault_fails_the_check_and_shows_beside_a_shortfall(site, monkeypatch):
    site.open(at("22:00"), price_table({}), cap_kw=50)
    too_far = '[[trip]]\ndays = "Thu"\nleave = "09:00"\nback = "18:00"\ndistance = "250 km"\n'
    car = site.add_car("car", too_far + COMMUTE.replace("daily", "Tue"), 80, charger=SLOW)
    monkeypatch.setattr(client, "ask", lambda _, command: car.ask(command))
    for broken in (False, True):
        car.box.broken = broken
        site.run_for(60)
        checked = CliRunner().invoke(cli, ["check", "--config", str(car.path)])
        assert (checked.exit_code, "Charger: FAILED" in checked.output) == (broken, broken)
    assert row(site)["next_departure"] == iso(at("07:00", 1))
    assert row(site)["trouble"] == "10.0 kWh short, first for Thu 14 Jan 09:00; charger fault"
    assert any(text.startswith("Look at car") for text in site.fleet_status()["warnings"])


def test_a_cap_for_later_says_that_nothing_stopped_now(site):
    site.open(at("22:00"), price_table({(at("02:00", 1), at("04:00", 1)): 0.1}), cap_kw=50)
    site.add_car("car", due(at("07:00", 1), 80), 60, charger=SLOW)
    site.run_for(30)
    site.push("cap", json.dumps({"kw": 0, "start": "2027-01-12T02:00", "end": "2027-01-12T04:00"}))
    site.run_for(15)
    said = site.fleet_status()["pushes"][0]["message"]
    assert "Nothing had to stop now. Up to 10 kW that was booked from Tue 12 Jan 02:00 was recalled." in said


@pytest.mark.parametrize(("price", "warns"), [(15, False), (600, True)])
def test_a_missing_price_per_mwh_is_pointed_out(site, price, warns):
    site.open(at("22:00"), price_table({}), cap_kw=50, missing_price_per_kwh=price)
    site.run_for(30)
    assert ("If that is per MWh, write 0.6" in site.fleet_status()["headline"]) == warns
    assert site.fleet_status()["ok"] != warns
