"""What the operator is told when an agent falls silent, or a car is not there, through the real daemons."""

import queue
import socket
from dataclasses import replace

import pytest

from agent.protocol.status import StatusReporter
from aggregator.dashboard.metrics import metrics_of
from aggregator.dashboard.view import View
from aggregator.setup.config_templates import SCHEDULE
from simulator.demo.broker import embedded_broker
from tests.closed_fleet import operate
from tests.files import at, due, price_table
from valleyfill.protocol import codec
from valleyfill.protocol.link_events import Received
from valleyfill.protocol.messages import Presence
from valleyfill.runtime.mqtt_link import Login, MqttLink

SLOW = {"watchdog_s": 60}
CHEAP_AT_TEN = price_table({(at("22:00", day), at("0:00", day + 1)): 0.1 for day in range(7)})
COMMUTE = '[[trip]]\ndays = "daily"\nleave = "07:00"\nback = "17:00"\ndistance = "50 km"\ncharge_to = "60%"\n'


def row(site, name="car"):
    return next(row for row in site.fleet_status()["vehicles"] if row["vehicle"] == name)


def restart_fleet(site):
    site.stop_fleet()
    site.start_fleet()


def empty_the_broker(site):
    site.stop_fleet()
    old = site.broker
    site.broker = site.enter_context(embedded_broker())
    site.fleet_path.write_text(site.fleet_path.read_text().replace(old, site.broker))
    site.world.retained.clear()
    site.start_fleet()


def stays_in_trouble(site, seconds, step_s=5):
    for _ in range(seconds // step_s):
        assert not site.fleet_status()["ok"]
        site.run_for(step_s)


@pytest.fixture
def as_released(monkeypatch):
    """Agents say no more of themselves than those of release 0.1 do."""
    real = StatusReporter.status
    monkeypatch.setattr(StatusReporter, "take_pulse", lambda *_: False)
    monkeypatch.setattr(StatusReporter, "pulse_due_s", lambda _: float("inf"))
    monkeypatch.setattr(
        StatusReporter, "status", lambda *given: replace(real(*given), mounted="", to_charge=None, pulse_s=0.0)
    )


@pytest.mark.parametrize("mounted", ["charger", "vehicle"])
@pytest.mark.parametrize("how", ["stop", "crash"])
def test_an_agent_that_is_lost_with_its_car_still_to_charge_is_missed_until_it_is_back(site, how, mounted):
    site.open(at("20:00"), CHEAP_AT_TEN, cap_kw=50)
    car = site.add_car("car", due(at("7:00", 1), 60), 40, charger=SLOW, mounted=mounted)
    for _ in range(40):
        site.run_for(7)
        assert site.fleet_status()["ok"]
    getattr(car, how)()  # a crash sends no last will at all
    site.run_for(59)
    assert "car (silent since Mon 11 Jan 20:04, with its car still to charge)" in site.fleet_status()["headline"]
    for clock, day in (("21:00", 0), ("22:30", 0), ("6:30", 1), ("12:00", 1)):
        site.run_until(at(clock, day))
        assert (row(site)["silent"], row(site)["online"]) == (True, False)
        restart_fleet(site)
        stays_in_trouble(site, 70)
    empty_the_broker(site)
    stays_in_trouble(site, 70)
    assert "still to charge" in row(site)["trouble"]


def test_an_agent_that_dies_while_the_aggregator_is_down_is_missed(site):
    site.open(at("20:00"), CHEAP_AT_TEN, cap_kw=50)
    car = site.add_car("car", due(at("7:00", 1), 60), 40, charger=SLOW, mounted="vehicle")
    site.run_for(60)
    site.stop_fleet()
    car.crash()
    site.run_until(at("3:00", 1))
    site.start_fleet()
    site.run_for(59)
    stays_in_trouble(site, 120)


def test_an_agent_that_came_back_while_the_aggregator_was_down_is_not(site):
    site.open(at("20:00"), CHEAP_AT_TEN, cap_kw=50)
    car = site.add_car("car", due(at("7:00", 1), 60), 70, charger=SLOW)
    site.run_for(60)
    car.stop()
    site.run_for(5)
    assert row(site)["trouble"] == "silent since Mon 11 Jan 20:01"
    site.stop_fleet()
    car.start()
    site.run_for(60)
    site.start_fleet()
    site.run_for(30)
    assert site.fleet_status()["ok"]


def test_a_released_agent_is_missed_by_what_was_last_heard(site, as_released):
    site.open(at("20:00"), CHEAP_AT_TEN, cap_kw=50)
    dead = site.add_car("dead", due(at("7:00", 1), 60), 40, charger=SLOW)
    done = site.add_car("done", due(at("7:00", 1), 42), 40, charger=SLOW)
    site.run_for(300)
    assert site.fleet_status()["ok"]
    dead.stop()
    site.run_until(at("0:10", 1))
    done.stop()
    site.run_until(at("9:00", 1))
    restart_fleet(site)
    site.run_for(60)
    assert ("still to charge" in row(site, "dead")["trouble"], row(site, "done")["trouble"]) == (True, "")


def test_an_idle_agent_sends_no_pulse_and_is_missed_when_it_does_not_check_in(site, monkeypatch):
    site.open(at("20:00"), CHEAP_AT_TEN, cap_kw=50)
    car = site.add_car("car", due(at("7:00", 1), 60), 70, charger=SLOW)
    site.run_for(60)
    sent = []
    real = car.seat.publish
    monkeypatch.setattr(car.seat, "publish", lambda message: sent.append(message.topic) or real(message))
    for _ in range(12):
        site.run_for(600)
        assert site.fleet_status()["ok"]
    assert sent == ["vehicle/car/request"] * 4, "a hello and a request in each hour"
    car.crash()
    site.run_for(4500)
    assert row(site)["silent"]


@pytest.mark.parametrize("seen_leaving", [True, False])
def test_a_van_that_drives_off_with_its_agent_is_missed_only_once_its_booking_goes_unmetered(site, seen_leaving):
    site.open(at("6:50"), CHEAP_AT_TEN, cap_kw=50)
    van = site.add_car("car", COMMUTE, 60, charger=SLOW, mounted="vehicle")
    site.run_until(at("6:59"))
    if seen_leaving:
        van.plug(False)
        site.run_for(60)
    van.stop()
    for clock in ("7:10", "12:00", "21:50"):
        site.run_until(at(clock))
        assert site.fleet_status()["ok"]
    for clock, day in (("22:30", 0), ("6:30", 1), ("12:00", 1)):
        site.run_until(at(clock, day))
        assert "unmetered" in row(site)["trouble"]


@pytest.mark.parametrize("takes_its_agent", [False, True])
def test_an_unplugged_van_raises_the_alarm_only_as_time_runs_out(site, takes_its_agent):
    site.open(at("22:00"), price_table({}), cap_kw=50)
    van = site.add_car("car", SCHEDULE, 40, charger=SLOW, mounted="vehicle" if takes_its_agent else "charger")
    site.run_for(30)
    van.plug(False)
    site.run_for(60)
    if takes_its_agent:
        van.stop()
    for clock, day in (("22:05", 0), ("3:00", 1)):
        site.run_until(at(clock, day))
        assert site.fleet_status()["headline"].startswith("All is well")
    site.run_until(at("3:45", 1))  # it needs two hours
    assert row(site)["shortfall_kwh"] == pytest.approx(20, abs=0.3)


def test_a_van_that_never_comes_back_is_missed_before_its_next_departure(site):
    site.open(at("6:50"), price_table({}), cap_kw=50)
    van = site.add_car("car", SCHEDULE, 80, charger=SLOW)
    site.run_until(at("7:01"))
    van.plug(False)
    site.run_until(at("20:00"))
    assert site.fleet_status()["ok"]
    site.run_until(at("3:00", 1))
    assert "short" in row(site)["trouble"]


def test_a_cap_that_leaves_an_unplugged_van_no_time_counts(site):
    site.open(at("22:00"), price_table({}), cap_kw=50)
    site.add_car("car", SCHEDULE, 40, charger=SLOW, plugged=False)
    site.run_for(60)
    assert site.fleet_status()["ok"]
    site.push("cap", '{"kw": 2}')
    assert row(site)["shortfall_kwh"] == pytest.approx(20, abs=0.3)


def test_an_agents_own_word_on_a_shortfall_is_believed(site):
    site.open(at("20:00"), CHEAP_AT_TEN, cap_kw=50)
    car = site.add_car("car", due(at("7:00", 1), 60), 40, charger=SLOW)
    site.run_for(60)
    assert site.fleet_status()["ok"]
    said = replace(car.seat.daemon._agent._parts.status_reporter.last, shortfall_kwh=7.0)
    site.publish("vehicle/car/status", codec.pack(said), retain=True)
    assert (site.fleet_status()["ok"], row(site)["shortfall_kwh"]) == (False, 7)


def test_an_enrolled_vehicle_that_never_spoke_is_listed_and_counted_until_it_is_retired(site):
    site.open(at("20:00"), CHEAP_AT_TEN, cap_kw=50)
    site.add_car("car", due(at("7:00", 1), 60), 40, charger=SLOW)
    operate(site.fleet_path, "enrol", "new")
    site.look_at_files(site.fleet_seat)
    assert site.fleet_status()["headline"] == "Needs attention. Look at new (never heard from)."
    view = View(site.fleet_seat.daemon.snapshot())
    assert (view.page("", 0)["total"], view.page("ne", 0)["found"]) == (2, 1)
    assert b"valleyfill_silent_vehicles 1.0" in metrics_of(view)
    operate(site.fleet_path, "retire", "new")
    site.look_at_files(site.fleet_seat)
    assert site.fleet_status()["ok"]


def test_after_parting_from_a_twin_the_last_will_names_the_new_installation(processes, site):
    processes.mosquitto()
    site.open(at("20:00"), broker=processes.broker_url, cap_kw=10)
    a = site.add_car("a", due(at("23:00"), 60), 0)
    site.run_for(30)
    old = a.seat.daemon._snapshot().protocol.installation
    # The aggregator has heard a later process under the same installation.
    clones = site.fleet_seat.daemon._fleet._handler.clones
    (key, run), *_ = clones._runs.items()
    clones._runs[key] = replace(run, since_s=run.since_s + 10)
    site.push("cap", '{"kw": 8}')
    site.run_for(30)
    new = a.seat.daemon._snapshot().protocol.installation
    assert new != old
    heard = queue.SimpleQueue()
    listener = MqttLink(Login(a.seat.daemon._config.broker, "depot", "test", ["vehicle/a/online"]), heard.put)
    site.callback(listener.close)
    while not isinstance(heard.get(timeout=20), Received):
        pass
    a.seat._link._closed = True
    a.seat._link._client.socket().shutdown(socket.SHUT_RDWR)
    while not isinstance(will := heard.get(timeout=20), Received):
        pass
    assert codec.unpack(will.payload, Presence) == Presence(new, online=False)
    a.crash()
