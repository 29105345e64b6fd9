"""A broken edit, and then a power cut."""

import json
import shutil
import time
from pathlib import Path

import pytest

import agent.config_files
import aggregator.config_files
import firmware_bridge
from aggregator.protocol.vehicle_limits import Enrolled
from aggregator.storage.roster import roster_path, write_roster
from simulator.devices.car import Car
from tests.files import at, due, iso, price_table, write_agent, write_fleet
from tests.processes import report, run, wait_for
from valleyfill.model.errors import InputError
from valleyfill.runtime.last_good import config_in_use

ERROR_PAGE = "<html><body><h1>502 Bad Gateway</h1></body></html>"
HISTORY = "arrive,depart,kwh\n" + "".join(f"{iso(at('18:00', -d))},{iso(at('23:00', -d))},9\n" for d in range(1, 30))


def cap_table(kw, day=0):
    return f"time,end,kw\n{iso(at('22:00', day))},{iso(at('23:00', day))},{kw}\n"


def restart_fleet(site):
    site.stop_fleet()
    site.start_fleet()
    site.run_for(30)


@pytest.mark.parametrize(
    "damage", ['[[trip]]\ndays = "Mnday"', "", "\0" * 100, None], ids=["typo", "empty", "zeros", "gone"]
)
def test_an_agent_starts_from_its_last_good_schedule(site, damage):
    site.open(at("22:00"), price_table({}), cap_kw=20)
    car = site.add_car("car", due(at("23:50"), 50), 40)
    path = car.path.with_name("schedule.toml")
    path.write_text(due(at("23:00"), 90))
    site.look_at_files(car.seat)
    car.crash()
    path.unlink() if damage is None else path.write_text(damage)
    car.start()
    site.run_for(30)
    status = car.ask("status")
    assert (status["next_departure"], car.kw) == (iso(at("23:00")), 10)
    assert "schedule.toml" in status["warnings"][0]
    assert "last good schedule" in status["warnings"][0]
    path.write_text(due(at("23:30"), 50))
    site.look_at_files(car.seat)
    assert (car.ask("status")["next_departure"], car.ask("status")["warnings"]) == (iso(at("23:30")), [])


def test_with_no_good_schedule_ever_the_car_gets_the_default(site):
    site.open(at("22:00"), price_table({}), cap_kw=20)
    car = site.add_car("car", "[[trip", 40)
    site.run_for(30)
    status = car.ask("status")
    assert (status["next_departure"], car.kw) == (iso(at("07:00", 1)), 10)
    assert "80% by 07:00" in status["warnings"][0]


def test_a_row_taken_out_of_the_cap_file_no_longer_counts(site):
    (site.folder / "cap.csv").write_text(cap_table(40))
    site.open(at("21:59"), cap_kw=10, cap="../cap.csv")
    (site.folder / "cap.csv").write_text(cap_table(40, day=1))
    site.look_at_files(site.fleet_seat)
    restart_fleet(site)
    for name in "ab":
        site.add_car(name, due(at("23:00"), 90), 40)
    site.run_until(at("22:02"))
    assert site.peak_kw() == 10


@pytest.mark.parametrize("name", ["cap.csv", "fleet/prices.csv", "history.csv", "fleet/fleet.vehicles.json"])
def test_the_aggregator_starts_with_one_file_broken_and_still_follows_the_others(site, name):
    (site.folder / "cap.csv").write_text(cap_table(6))
    (site.folder / "history.csv").write_text(HISTORY)
    site.open(at("22:00"), price_table({}), cap_kw=40, cap="../cap.csv", history="../history.csv")
    write_roster(site.fleet_path, {"gone": Enrolled(retired=True)})
    site.look_at_files(site.fleet_seat)
    clusters = site.world.retained["clusters"]
    good = (site.folder / name).read_text()
    (site.folder / name).write_text(ERROR_PAGE)
    restart_fleet(site)
    car, gone = (site.add_car(each, due(at("23:00"), 90), 40) for each in ("car", "gone"))
    site.run_for(30)
    status = site.fleet_status()
    assert (car.kw, gone.kw, site.world.retained["clusters"]) == (6, 0, clusters)
    assert status["prices_until"]
    assert Path(name).name in status["headline"]

    site.fleet_path.write_text("hard_limit_kw = 4\n" + site.fleet_path.read_text())
    site.look_at_files(site.fleet_seat)
    assert car.kw == 4
    (site.folder / name).write_text(good)
    site.look_at_files(site.fleet_seat)
    assert Path(name).name not in str(site.fleet_status()["warnings"])


def test_prices_and_history_are_never_needed_to_start_but_a_cap_and_a_roster_are(site):
    (site.folder / "page").write_text(ERROR_PAGE)
    site.open(at("22:00"), ERROR_PAGE, cap_kw=40, history="../page")
    assert len([warning for warning in site.fleet_status()["warnings"] if "last good" in warning]) == 2
    site.stop_fleet()
    shutil.rmtree(site.fleet_path.with_name("state"))
    write_fleet(site.fleet_path.parent, site.broker, cap_kw=40, cap="../page")
    with pytest.raises(InputError, match="page"):
        site.start_fleet()
    write_fleet(site.fleet_path.parent, site.broker, cap_kw=40)
    roster_path(site.fleet_path).write_text("{")
    with pytest.raises(InputError, match="vehicles"):
        site.start_fleet()


def test_both_daemons_start_from_their_last_good_config(processes):
    processes.mosquitto()
    charger = processes.charger()
    fleet = write_fleet(
        processes.folder / "fleet", processes.broker_url, cap_kw=9, state_dir="my state", dashboard={"listen": "off"}
    )
    van = write_agent(
        processes.folder / "van",
        due(time.time() + 7200, 90),
        processes.broker_url,
        charger.url,
        charger={"model": "own.toml", "max_amps": 16, "phases": 3, "volts": 230},
    )
    profile = van.with_name("own.toml")
    shutil.copy(Path(firmware_bridge.__file__).with_name("profiles") / "heidelberg.toml", profile)

    def start():
        commands = ("valleyfill-fleet", "serve", "--config", fleet), ("valleyfill", "run", "--config", van)
        return [processes.start(*command) for command in commands]

    daemons = start()
    wait_for(lambda: charger.kw > 8, 60, "it charges")
    fleet.write_text(fleet.read_text().replace("cap_kw = 9", "cap_kw = 6.9"))
    wait_for(lambda: charger.kw == 6.9, 30, "the edit is followed")
    for daemon in daemons:
        daemon.terminate()
        daemon.wait(20)
    fleet.write_text(fleet.read_text().replace("cap_kw = 6.9", "cap_kw = 40 kW"))
    van.write_text("")
    profile.unlink()
    start()
    wait_for(lambda: charger.kw == 6.9, 60, "it charges again")
    said = wait_for(lambda: report("valleyfill-fleet", "status", "--config", fleet), 30, "the aggregator answers")
    assert (said["cap_kw"], "fleet.toml, line" in said["headline"]) == (6.9, True)
    assert "last good config" in report("valleyfill", "status", "--config", van)["warnings"][0]

    assert report("valleyfill-fleet", "cap", "set", 0, "--config", fleet)["ok"]
    wait_for(lambda: charger.kw == 0, 30, "the push is obeyed")

    other = van.with_name("other.toml")
    other.write_text("vehicle =")
    done = run("valleyfill", "run", "--config", other)
    assert (done.returncode, "other.toml" in done.stderr) == (2, True)


def test_a_slip_in_an_enrolment_slows_the_charge_or_is_named_to_the_driver(site):
    site.open(at("22:00"), price_table({}), cap_kw=100)
    write_roster(site.fleet_path, dict.fromkeys(("box", "relay"), Enrolled(3.7, 150)))
    site.look_at_files(site.fleet_seat)
    wired = {"phases": 3, "max_amps": 16}
    schedule = due(at("23:00"), 50)
    box = site.add_car("box", schedule, 40, car=Car(30, phases=3), charger=wired)
    relay = site.add_car("relay", schedule, 40, car=Car(30, phases=3), charger=wired, model="relay")
    site.run_for(120)
    assert (box.kw, relay.kw) == (4.5, 0)
    for car in (box, relay):
        warnings = " ".join(car.ask("status")["warnings"])
        assert ("3.7 kW" in warnings, "network" in warnings) == (True, False)
    assert "its least power, 12 kW, is over the 3.7 kW" in relay.ask("status")["reason"]
    write_roster(site.fleet_path, dict.fromkeys(("box", "relay"), Enrolled(12, 150)))
    site.look_at_files(site.fleet_seat)
    site.run_until(at("22:20"))
    assert min(box.kwh(), relay.kwh()) > 2
    assert [car.ask("status")["warnings"] for car in (box, relay)] == [[], []]


def test_a_configured_file_with_no_unit_is_asked_about_and_rows_left_out_are_logged(site, caplog):
    answer = {"today": [{"startsAt": iso(at(f"{hour}:00")), "total": 25.0} for hour in range(24)]}
    (site.folder / "history.csv").write_text(HISTORY + f"{iso(at('18:00'))},,9\n")
    site.open(at("22:00"), json.dumps(answer), cap_kw=40, history="../history.csv")
    assert "price_unit" in site.fleet_status()["headline"]
    site.fleet_path.write_text('price_unit = "ct/kWh"\n' + site.fleet_path.read_text())
    site.look_at_files(site.fleet_seat)
    assert site.fleet_seat.daemon.snapshot().tariff.mean(at("22:00"), at("23:00")) == 0.25
    assert caplog.text.count("left out") == 1


def test_an_edit_that_ends_a_push_or_makes_the_prices_absurd_is_shown(site):
    site.open(at("22:00"), price_table({}), cap_kw=40)
    site.push("cap", '{"kw": 5}')
    site.fleet_path.write_text(site.fleet_path.read_text().replace("cap_kw = 40", "cap_kw = 39"))
    site.fleet_path.with_name("prices.csv").write_text(price_table({}, usual=300))
    site.look_at_files(site.fleet_seat)
    status = site.fleet_status()
    assert "per MWh" in status["headline"]
    assert any("has replaced all or part of a push" in push["message"] for push in status["pushes"])
    site.fleet_path.with_name("prices.csv").write_text(price_table({}))
    site.look_at_files(site.fleet_seat)
    assert site.fleet_status()["ok"]


LOGIN = '[broker]\nusername = "me"\npassword_file = "mistyped"\n'


@pytest.mark.parametrize(
    ("daemon", "old", "new"),
    [
        pytest.param("agent", "[broker]\n", LOGIN, id="the agent's password"),
        pytest.param("agent", 'state_dir = "state"', 'state_dir = "schedule.toml/state"', id="the agent's folder"),
        pytest.param("fleet", "[broker]\n", LOGIN, id="the aggregator's password"),
        pytest.param("fleet", "cap_kw", "slot_minutes = 30\ncap_kw", id="other slots than the ledger's"),
    ],
)
def test_an_edit_that_parses_but_could_not_start_is_never_the_last_good_one(site, daemon, old, new):
    site.open(at("22:00"), price_table({}), cap_kw=20)
    car = site.add_car("car", due(at("23:00"), 90), 40)
    path, seat = (car.path, car.seat) if daemon == "agent" else (site.fleet_path, site.fleet_seat)
    read = (agent.config_files if daemon == "agent" else aggregator.config_files).read_config_to_run
    good = read(path)
    command = seat.daemon.command
    path.write_text(path.read_text().replace(old, new))
    site.look_at_files(seat)
    assert "last good" in seat.daemon.answer({"command": "status"})["warnings"][0]
    site.world.stop(seat)
    assert config_in_use(path, read, command) == good
