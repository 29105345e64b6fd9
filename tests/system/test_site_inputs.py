"""What the daemon tells its core of the site's meters and the dimming signal."""

import contextlib
import json
import logging
import queue
import time

import pytest
from click.testing import CliRunner

import aggregator.cli
from aggregator.config import read_config
from aggregator.core import Fleet
from aggregator.daemon import FleetDaemon
from aggregator.site_meter.readings import DimmingRead, MeterRead
from firmware_bridge.site_meters import web
from firmware_bridge.site_meters.eastron import EastronMeter
from simulator.demo.broker import embedded_broker
from simulator.devices.server import DeviceServer
from simulator.devices.site_meters.contact import DimmingContact
from simulator.devices.site_meters.eastron import Sdm630
from simulator.devices.site_meters.mqtt import MqttMeter
from simulator.devices.site_meters.shelly import ShellyPro3Em
from tests.broker_proxy import BrokerProxy
from tests.files import at, write_fleet
from tests.processes import wait_for
from valleyfill.model.errors import InputError
from valleyfill.protocol.link_events import Publish
from valleyfill.runtime import command_socket
from valleyfill.runtime.loop import RealHost
from valleyfill.runtime.mqtt_link import Login, MqttLink

TOPICS = {f"l{line}_{unit}": f"site/l{line}/{unit}" for line in (1, 2, 3) for unit in ("amps", "watts")}


def metered(name="main", model="sdm630", **meter):
    return {"name": name, "amps": 25, "meter": {"model": model, **meter}}


@pytest.fixture
def told(monkeypatch):
    events = []
    handle = Fleet.handle

    def listen(fleet, event, now):
        if isinstance(event, MeterRead | DimmingRead):
            events.append(event)
        return handle(fleet, event, now)

    monkeypatch.setattr(Fleet, "handle", listen)
    return events


@pytest.fixture
def edit(site):
    site.open(at("18:00"), cap_kw=10)

    def edit(**config):
        write_fleet(site.folder / "fleet", site.broker, cap_kw=10, **config)
        site.look_at_files(site.fleet_seat)

    return edit


@pytest.fixture
def server():
    with contextlib.closing(DeviceServer(time.time)) as started:
        yield started


def publish(site, topic, payload, retain=False):
    site.operator.link.publish_outside(Publish(topic, payload, retain))
    site.run_for(0)


def test_a_meter_is_read_twice_a_second_and_its_loss_is_logged_once(site, edit, told, caplog):
    meter = Sdm630(lambda: (10, -4, 0))
    edit(circuit=[metered(url=site.enter_context(site.server.on_tcp(meter)))])
    told.clear()
    site.run_for(5)
    assert [(read.circuit, read.reading.amps, read.reading.good_for_s) for read in told] == [
        ("main", (10, -4, 0), 3)
    ] * 10
    meter.hangs_up = True
    site.run_for(5)
    assert told[-1].reading is None
    assert told[-1].problem.startswith('The meter of the circuit "main" cannot be read: 127.0.0.1:')
    assert caplog.text.count("cannot be read") == 1


def test_an_edit_is_followed_and_a_wrong_one_leaves_the_last_good_meter_also_after_a_restart(site, edit, told, caplog):
    caplog.set_level(logging.DEBUG)
    shelly = ShellyPro3Em(lambda: (2, 2, 2))
    shelly.password = "hunter2"
    web_url = site.enter_context(site.server.on_tcp(shelly)).replace("tcp:", "http:")
    locked = [metered(model="shelly-pro-3em", url=web_url, password_file="shelly.password")]

    def heard():
        told.clear()
        site.run_for(2)
        return {read.reading and read.reading.amps[0] for read in told}

    edit(circuit=[metered(url=site.enter_context(site.server.on_tcp(Sdm630(lambda: (1, 1, 1)))))])
    assert heard() == {1}
    edit(circuit=locked)
    assert heard() == {1}
    assert "password_file names cannot be read" in " ".join(site.fleet_status()["warnings"])
    (site.folder / "fleet/shelly.password").write_text("hunter2\n")
    edit(circuit=locked)
    assert heard() == {2}
    assert "Restart" not in " ".join(site.fleet_status()["warnings"])
    edit(circuit=[metered(model="shelly", url=web_url)])
    site.stop_fleet()
    site.start_fleet()
    assert heard() == {2}
    edit()
    assert heard() == set()
    assert "hunter2" not in caplog.text


def test_a_driver_that_fails_is_reported_and_tried_again(site, edit, told, monkeypatch):
    edit(circuit=[metered(url=site.enter_context(site.server.on_tcp(Sdm630(lambda: (1, 1, 1)))))])
    with monkeypatch.context() as broken:
        broken.setattr(EastronMeter, "poll", lambda _: 1 / 0)
        site.run_for(1)
    assert "its driver failed" in told[-1].problem
    site.run_for(1)
    assert told[-1].reading


def test_a_meter_on_the_fleets_broker(site, edit, told, caplog):
    meter = MqttMeter(lambda: (10, -4, 0))
    for message in meter.messages():
        publish(site, *message, retain=True)
    edit(circuit=[metered(model="mqtt", **TOPICS)])
    site.run_for(3)
    assert ["only a retained message" in read.problem for read in told] == [True]

    def speak():
        for message in meter.messages():
            publish(site, *message)
        site.run_for(1)

    speak()
    assert told[-1].reading.amps == (10, -4, 0)
    meter.lacking = {2}
    speak()
    assert "site/l2/amps has no number" in told[-1].problem
    meter.lacking = set()
    speak()
    site.run_for(3.9)
    assert told[-1].reading
    site.run_for(0.2)
    assert "nothing has come on site/l1/amps for 5 s" in told[-1].problem
    assert "Ignored a message" not in caplog.text


def test_a_dimming_contact(site, edit, told):
    contact = DimmingContact()
    edit(dimming={"url": site.enter_context(site.server.on_tcp(contact)), "discrete_input": 0})
    assert told[-1] == DimmingRead(False)
    contact.closed = True
    site.run_for(0.5)
    assert told[-1] == DimmingRead(True)
    contact.hangs_up = True
    site.run_for(0.5)
    assert (told[-1].active, told[-1].problem[:35]) == (None, "The dimming signal cannot be read: ")


def test_a_retained_dimming_message_is_the_state_also_after_an_edit(site, edit, told):
    edit(dimming={"topic": "site/dim"})
    site.run_for(3)
    assert [(read.active, "as retained" in read.problem) for read in told] == [(None, True)]
    publish(site, "site/dim", b'{"active": true, "limit_w": 4200}')
    assert told[-1] == DimmingRead(True, 4.2)
    publish(site, "site/dim", b"0", retain=True)
    site.run_for(600)
    assert told[-1] == DimmingRead(False)
    edit(dimming={"topic": "site/dim", "dim_when": 0})
    assert told[-1] == DimmingRead(True)


@contextlib.contextmanager
def in_real_time(path):
    """The daemon on the real host. Yields a function that runs it until a condition holds."""
    host = RealHost()
    with contextlib.closing(FleetDaemon(read_config(path), host)) as daemon:

        def run_until(condition):
            until_s = time.monotonic() + 30
            while not condition():
                assert time.monotonic() < until_s
                daemon.step()
                with contextlib.suppress(queue.Empty):
                    event = host.inbox.get(timeout=0.05)
                    event() if callable(event) else daemon.handle(event)

        yield daemon, run_until


def test_a_silent_meter_delays_no_other(tmp_path, server, told, monkeypatch):
    monkeypatch.setattr(web, "TIMEOUT_S", 60)
    silent = ShellyPro3Em(lambda: (0, 0, 0))
    silent.silent = True
    with server.on_tcp(silent) as silent_url, server.on_tcp(Sdm630(lambda: (1, 1, 1))) as url:
        circuits = [metered("a", "shelly-pro-3em", url=silent_url.replace("tcp:", "http:")), metered("b", url=url)]
        with in_real_time(write_fleet(tmp_path, "mqtt://127.0.0.1:1", circuit=circuits)) as (_, run_until):
            run_until(lambda: len(told) == 3)
    assert [read.circuit for read in told if read.reading] == ["b"] * 3


def test_a_reading_that_waited_for_the_daemon_stands_for_less_and_a_frozen_meters_are_equal(tmp_path, server, told):
    meter = Sdm630(lambda: (1, 1, 1))
    meter.frozen = True
    with server.on_tcp(meter) as url:
        path = write_fleet(tmp_path, "mqtt://127.0.0.1:1", circuit=[metered(url=url)])
        with in_real_time(path) as (_, run_until):
            run_until(lambda: sum(bool(read.reading) for read in told) == 2)
    first, second = (read.reading for read in told if read.reading)
    assert first == second
    assert 0 < first.good_for_s < 3


def test_a_refused_topic_blocks_no_booking_and_another_broker_serves_the_signal(tmp_path, told):
    with contextlib.ExitStack() as stack:
        ports = [int(stack.enter_context(embedded_broker()).rpartition(":")[2]) for _ in range(2)]
        fleets, other = (stack.enter_context(BrokerProxy(port)) for port in ports)
        fleets.refused = {"site/l2/amps"}
        dimming = {"topic": "site/dim", "url": other.url}
        path = write_fleet(tmp_path, fleets.url, circuit=[metered(model="mqtt", **TOPICS)], dimming=dimming)
        events = []
        sender = MqttLink(Login(read_config(path).site_sources.dimming.broker, "any", "sender", ()), events.append)
        with contextlib.closing(sender):
            wait_for(lambda: events, 10, "the sender logs in")
            sender.publish_outside(Publish("site/dim", b"on", retain=True))
        daemon, run_until = stack.enter_context(in_real_time(path))
        run_until(lambda: any("refuses the subscription to site/l2/amps" in read.problem for read in told))
        run_until(lambda: daemon.snapshot().booking and DimmingRead(True) in told)
        told.clear()
        other.hang_up()
        run_until(lambda: DimmingRead(True) in told)
        lost = next(read for read in told if isinstance(read, DimmingRead))
        assert (lost.active, f"no connection to the broker at 127.0.0.1:{other.port}" in lost.problem) == (None, True)


def meter_command(path, *arguments):
    return CliRunner().invoke(aggregator.cli.cli, ["meter", "--config", str(path), *arguments])


def test_the_command_reads_the_meters_itself_where_no_aggregator_runs(tmp_path, server):
    with server.on_tcp(Sdm630(lambda: (10, -4, 0))) as url:
        circuits = [metered(url=url), metered("shed", url="tcp://127.0.0.1:1"), {"name": "bare", "amps": 5}]
        path = write_fleet(tmp_path, "mqtt://127.0.0.1:1", circuit=circuits)
        good = meter_command(path, "main")
        both = meter_command(path, "--json")
    assert (good.exit_code, good.stdout[:44]) == (0, "main: L1 +10.0 A, L2 -4.0 A, L3 +0.0 A, +1.3")
    main, shed = json.loads(both.stdout)["meters"]
    assert (both.exit_code, main["amps"], shed["amps"]) == (1, [10, -4, 0], None)
    assert "check the host and port" in shed["problem"]
    assert isinstance(meter_command(path, "bare").exception, InputError)


@pytest.mark.parametrize("ok", [True, False])
def test_the_command_asks_a_running_aggregator_and_opens_no_port(tmp_path, ok):
    path = write_fleet(tmp_path, "mqtt://127.0.0.1:1", circuit=[metered(url="tcp://127.0.0.1:1")])
    checks = [{"vehicle": "van", "ok": ok, "text": "It draws on L2."}]
    meter = {"amps": [7.0, 0.0, 0.0], "power_kw": 1.61, "problem": "", "safe_amps": 0.0, "checks": checks}
    (tmp_path / "state").mkdir()
    status = {"circuits": [{"circuit": "main", "meter": meter}]}
    with command_socket.listening(tmp_path / "state", FleetDaemon.command, lambda call: call.replies.put(status)):
        done = meter_command(path)
    assert done.exit_code == (0 if ok else 1)
    assert all(words in done.stdout for words in ("L1 +7.0 A", "van: It draws on L2.", "one car at a time"))


def test_the_simulators_command_serves_what_it_prints_and_takes_a_typed_load(processes, tmp_path):
    process = processes.start("valleyfill-sim", "meter", "mqtt", "--port", 0, "--lines", 2)
    printed = wait_for(lambda: process.log.read_text().partition("[circuit.meter]")[2], 60, "the meter starts")
    process.stdin.write(b"12 -3.5\nreverse L1\n")
    process.stdin.flush()
    path = write_fleet(tmp_path, "mqtt://127.0.0.1:1", circuit=[{"name": "main", "amps": 25, "lines": 2}])
    path.write_text(f"{path.read_text()}[circuit.meter]{printed}")
    wait_for(lambda: "L1 -12.0 A, L2 -3.5 A" in meter_command(path).stdout, 30, "the load shows")


def test_a_simulated_meter_sees_the_simulated_chargers_on_its_supply(processes, tmp_path):
    supply = tmp_path / "supply"
    supply.mkdir()
    meter = processes.start("valleyfill-sim", "meter", "sdm630", "--port", 0, "--amps", 3, "--supply", supply)
    # This model gives current with no agent.
    on_l2 = "--phases", 1, "--wiring", "L2L3L1"
    processes.start("valleyfill-sim", "charger", "openevse", "--port", 0, *on_l2, "--supply", supply)
    printed = wait_for(lambda: meter.log.read_text().partition("[circuit.meter]")[2], 60, "the meter starts")
    path = write_fleet(tmp_path, "mqtt://127.0.0.1:1", circuit=[{"name": "main", "amps": 25}])
    path.write_text(f"{path.read_text()}[circuit.meter]{printed}")
    wait_for(lambda: "L1 +3.0 A, L2 +19.0 A, L3 +3.0 A" in meter_command(path).stdout, 60, "the charger shows")
