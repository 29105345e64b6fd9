"""The real daemons on a virtual clock, with one part broken at a time."""

import logging
import shutil
from types import SimpleNamespace

import pytest

import agent.config
import agent.daemon
import agent.store
from aggregator.storage.sqlite import SqliteStore
from firmware_bridge.charger import ChargerError
from simulator.demo.broker import embedded_broker
from simulator.devices.car import Car
from tests.files import at, due, price_table, unwritable_ledger
from valleyfill.model.slots import Now
from valleyfill.protocol import codec
from valleyfill.protocol.messages import Hello, Holdings

SLOW_POLLS = {"watchdog_s": 60}


def warnings(site):
    return " ".join(site.fleet_status()["warnings"])


def step_the_fleets_clock(site, seconds):
    real = site.world.clock
    stepped = SimpleNamespace(now=lambda: Now(real.now().utc_s + seconds, real.now().mono_s), synchronised=lambda: True)
    host = site.fleet_seat.daemon._host
    site.fleet_seat.daemon._host = SimpleNamespace(clock=stepped, in_background=host.in_background)
    site.world.poke(site.fleet_seat)


def cut_off(car):
    """It goes on with the broker out of its reach."""
    car.stop()
    config = agent.config.read_config(car.path)
    dead_link = SimpleNamespace(publish=lambda _: None, close=lambda: None)

    def start(host):
        return agent.daemon.AgentDaemon(config, SimpleNamespace(clock=host.clock, connect=lambda _: dead_link))

    car.seat = car.site.world.start(start)


def release(site, name):
    return site.fleet_seat.daemon.answer({"command": "release", "vehicle": name})


@pytest.mark.parametrize("in_reach", [True, False])
def test_a_step_of_the_aggregators_clock_gives_no_power_out_twice(site, in_reach):
    site.open(at("20:00"), price_table({}), cap_kw=10)
    a = site.add_car("a", due(at("21:05"), 20), 0, charger=SLOW_POLLS)
    site.run_for(60)
    if not in_reach:
        cut_off(a)
    step_the_fleets_clock(site, 3900)
    site.run_for(10)
    b = site.add_car("b", due(at("23:00"), 40), 0, charger=SLOW_POLLS)
    site.run_for(900)
    assert site.peak_kw() == 10
    assert a.kwh() + b.kwh() > 2


def test_a_pushed_cap_stays_in_force_when_the_clock_goes_back(site):
    site.open(at("20:00"), cap_kw=10)
    site.push("cap", '{"kw": 4}')
    step_the_fleets_clock(site, -3900)
    assert site.fleet_status()["cap_kw"] == 4


def test_a_copied_state_folder_is_a_new_holder(site):
    site.open(at("20:00"), cap_kw=10)
    a = site.add_car("a", due(at("23:00"), 60), 0)
    site.run_for(30)
    shutil.copytree(a.path.parent / "state", site.folder / "b/state")
    cut_off(a)
    site.add_car("b", due(at("23:00"), 60), None, vehicle="a")
    site.run_for(60)
    assert a.kw == site.peak_kw() == 10
    assert "replaced" in [row["state"] for row in site.fleet_status()["vehicles"]]


def test_a_twin_that_nothing_tells_apart_gives_way_once_it_hears_of_the_other(site, monkeypatch):
    monkeypatch.setattr(agent.store, "is_copy", lambda *_: False)
    site.open(at("20:00"), cap_kw=10)
    a = site.add_car("a", due(at("23:00"), 60), 0)
    site.run_for(30)
    shutil.copytree(a.path.parent / "state", site.folder / "b/state")
    daemon = a.seat.daemon
    a.seat.daemon = None  # a broker lets only one of them connect at a time
    a.stop()
    a.seat.close()
    b = site.add_car("b", due(at("23:00"), 60), None, vehicle="a")
    site.run_for(5)
    b.crash()

    def reconnect(host):
        heard = ["vehicle/a/grant"]
        daemon._link = host.connect(agent.daemon.Login(daemon._config.broker, "depot", "vehicle:a", heard))
        return daemon

    a.seat = site.world.start(reconnect)
    site.run_for(10)
    assert a.kw == 0
    assert "runs a copy of this card" in " ".join(a.ask("status")["warnings"])
    assert [row["booked_kw"] for row in site.fleet_status()["vehicles"] if row["state"] == "replaced"] == [10]


def test_a_vehicle_can_be_reinstalled_without_end(site):
    site.open(at("20:00"), cap_kw=400)
    car = site.add_car("a", due(at("22:00"), 30), 0)
    for _ in range(17):
        site.run_for(6)
        car.stop()
        shutil.rmtree(car.path.parent / "state")
        site.run_for(1)
        assert release(site, "a")["ok"]
        car.start()
    site.run_until(at("20:16"))
    assert car.kwh(at("20:03")) > 1
    site.stop_fleet()
    store = SqliteStore(site.folder / "fleet/state", 900)
    store.close()
    assert len(store.stored.entries) == 1
    site.start_fleet()


def test_a_dead_vehicle_can_be_released_after_the_broker_and_the_aggregator_forgot_it(site):
    site.open(at("20:00"), cap_kw=10)
    car = site.add_car("a", due(at("22:00"), 30), 0)
    site.run_for(10)
    assert site.fleet_status()["booked_kw"] == 10
    site.stop_fleet()
    car.crash()
    site.run_for(1)
    site.fleet_path.write_text(site.fleet_path.read_text().replace(site.broker, site.enter_context(embedded_broker())))
    site.world.retained.clear()
    site.start_fleet()
    site.run_for(2)
    assert release(site, "a")["ok"]
    assert site.fleet_status()["booked_kw"] == 0


def test_a_restored_backup_first_hears_what_was_granted_since(site):
    site.open(at("20:00"), price_table({}), cap_kw=10)
    state = site.folder / "fleet/state"
    backup = site.folder / "backup"
    site.stop_fleet()
    shutil.copytree(state, backup)
    site.start_fleet()
    a = site.add_car("a", due(at("21:00"), 20), 0)
    site.run_for(30)
    stamp = a.seat.daemon._snapshot().protocol.stamp
    cut_off(a)
    site.stop_fleet()
    shutil.rmtree(state)
    backup.rename(state)
    site.add_car("b", due(at("21:00"), 20), 0)
    site.start_fleet()
    site.run_for(120)
    assert a.kw == site.peak_kw() == 10
    assert site.fleet_seat.daemon.snapshot().epoch > stamp.epoch


def test_with_a_full_disk_a_lower_cap_is_obeyed_and_nothing_is_granted(site):
    site.open(at("20:00"), price_table({}), cap_kw=20)
    a = site.add_car("a", due(at("23:00"), 60), 0)
    site.run_for(30)

    with unwritable_ledger(site.fleet_seat.daemon):
        b = site.add_car("b", due(at("23:00"), 60), 0)
        site.run_for(30)
        assert not site.push("cap", '{"kw": 4}')["ok"]
        site.run_for(10)
        assert (a.kw, b.kwh(), site.fleet_status()["metered_kw"]) == (4, 0, 4)
        assert "Cannot write the ledger" in warnings(site)
    site.run_for(10)
    assert site.push("cap", '{"kw": 20}')["ok"]
    site.run_for(60)
    assert a.kw + b.kw == 20


def test_a_three_phase_car_on_a_one_phase_config_is_turned_down_and_shown(site):
    site.open(at("20:00"), cap_kw=6)
    car = site.add_car("a", due(at("23:00"), 100), 0, car=Car(50, 40, 3))
    site.run_for(120)
    assert 4.5 <= site.peak_kw(at("20:00:30")) <= 6
    assert "more phases than its agent.toml" in warnings(site)
    assert "Set phases = 3" in " ".join(car.ask("status")["warnings"])


def test_meters_over_the_cap_are_shown(site):
    site.open(at("20:00"), cap_kw=2)
    site.add_car("a", due(at("23:00"), 100), 0, car=Car(50, 40, excess_amps=8))
    seen = ""
    for _ in range(30):
        site.run_for(2)
        seen += warnings(site)
    assert "The meters show 4 kW, which is over the cap of 2 kW" in seen
    assert "draws more than it is offered" in seen


def test_f22_cut_off_it_draws_what_it_holds_and_then_its_fallback(site):
    site.open(at("01:00"), price_table({}), cap_kw=10, fallback_kw={"a": 2})
    a = site.add_car("a", "reserve = 0\n" + due(at("01:30"), 8), 0, charger=SLOW_POLLS)
    site.run_for(30)
    b = site.add_car("b", due(at("03:00"), 40), 0, charger=SLOW_POLLS)
    site.run_until(at("01:10"))
    cut_off(a)
    a.path.with_name("schedule.toml").write_text(due(at("03:00"), 50))
    site.look_at_files(a.seat)
    site.run_until(at("01:40"))
    assert (a.kw, b.kw, site.peak_kw()) == (2, 8, 10)
    assert a.kwh() > 4
    assert "standing fallback is in use" in " ".join(a.ask("status")["warnings"])


def test_f19_a_lasting_fault_is_logged_once_and_idle_hours_write_nothing(site, monkeypatch, caplog):
    site.open(at("20:00"), price_table({}), cap_kw=10)
    car = site.add_car("a", "reserve = 0\n" + due(at("20:30"), 4), 0, charger=SLOW_POLLS)
    saves = []
    save = agent.daemon.save_state
    monkeypatch.setattr(agent.daemon, "save_state", lambda *given: saves.append(site.now_s) or save(*given))
    site.run_until(at("20:30"))
    assert car.kwh() == pytest.approx(2, abs=0.1)
    assert 1 <= len(saves) <= 15
    car.plug(False)
    site.run_for(120)
    saves.clear()
    caplog.clear()

    def refuse(*_):
        raise ChargerError("no answer")

    monkeypatch.setattr(car.seat.daemon._charger, "stop", refuse)
    monkeypatch.setattr(car.seat.daemon._charger, "read", refuse)
    with caplog.at_level(logging.INFO):
        site.run_for(3 * 3600)
    assert [record.message for record in caplog.records if record.name == "agent.daemon"] == ["Charger: no answer"]
    assert len(saves) <= 1


def test_two_devices_that_take_turns_under_one_name_are_shown(site):
    site.open(at("20:00"), cap_kw=10)
    for installation in ("one", "two", "one", "two"):
        assert "Two devices" not in warnings(site)
        site.publish("vehicle/a/request", codec.pack(Hello(installation, 1, Holdings())))
    assert "Two devices use the name a" in warnings(site)
