"""`valleyfill probe` against simulated chargers, in real time."""

import contextlib
import json
import time
from types import SimpleNamespace

import pytest
from click.testing import CliRunner

import agent.checks.charger_probe
from agent.cli import cli
from simulator.devices.car import Car
from simulator.devices.lines import ConvertingGateway, TransparentGateway
from simulator.devices.models import MODELS
from simulator.devices.outlet import Outlet
from simulator.devices.server import DeviceServer
from tests.files import at, write_agent
from tests.processes import Charger, run, tool, wait_for


@pytest.fixture
def serve():
    with contextlib.closing(DeviceServer(time.monotonic)) as server, contextlib.ExitStack() as stack:

        def start(model, transport="on_tcp"):
            wallbox = MODELS[model](Outlet(230, time.monotonic(), lambda *_: None))
            wallbox.outlet.plug(Car(50, reaction_s=0.1))
            wallbox.writes = []
            write_all = wallbox.write_all
            wallbox.write_all = lambda *write: (wallbox.writes.append(write), write_all(*write))
            return wallbox, stack.enter_context(getattr(server, transport)(wallbox))

        yield start


def probe(*arguments, **options):
    result = CliRunner().invoke(cli, ["probe", "--json", *map(str, arguments)], catch_exceptions=False, **options)
    return result.exit_code, json.loads(result.stdout)


def test_it_only_reads_and_says_what_takes_room(serve, tmp_path):
    wallbox, url = serve("alfen")
    code, found = probe("--config", write_agent(tmp_path / "car", "", url=url, charger={"model": "alfen"}))
    assert (code, found["answers"], found["floor_kw"], wallbox.writes) == (0, True, 1.5, [])
    assert "safe current" in found["fixes"][0]


def test_a_watchdog_that_has_run_out_is_not_called_missing(serve, tmp_path):
    _, url = serve("alfen")
    found = probe("--config", write_agent(tmp_path / "car", "", url=url, charger={"model": "alfen"}))[1]
    fixes = " ".join(found["fixes"])
    assert (found["watchdog_s"], "has run out" in fixes, "last setpoint" in fixes) == (None, True, False)


def test_a_failsafe_is_called_fixed_only_once_the_charger_has_refused_a_lower_one(serve, tmp_path, site):
    charger = {"model": "vestel-evc04", "max_amps": 16}
    found = probe("--config", write_agent(tmp_path / "new", "", url=serve("vestel-evc04")[1], charger=charger))[1]
    assert ["will ask for 0 A" in fix for fix in found["fixes"]] == [True]
    site.open(at("22:00"), cap_kw=10)
    car = site.add_car(
        "car",
        "",
        0,
        model="vestel-evc04",
        charger=charger,
        prepare=lambda wallbox: setattr(wallbox, "least_failsafe_amps", 6),
    )
    site.run_for(5)
    assert ["takes no failsafe current below" in fix for fix in car.ask("probe")["fixes"]] == [True]


def test_it_finds_the_unit_id(serve, tmp_path):
    wallbox, url = serve("heidelberg", "on_pty")
    wallbox.unit = 3
    code, found = probe("--config", write_agent(tmp_path / "car", "", url=url))
    assert (code, "unit=3" in found["fixes"][1], wallbox.writes) == (1, True, [])


def test_it_finds_the_model_on_a_port_and_says_when_there_is_no_port(serve, tmp_path):
    wallbox, url = serve("mennekes-compact", "on_pty")
    code, found = probe(url.removeprefix("rtu://").partition("?")[0])
    assert (code, found["model"], wallbox.writes) == (0, "mennekes-compact", [])
    code, found = probe(tmp_path / "ttyUSB0")
    assert (code, "no such port" in found["fixes"][0]) == (1, True)


def test_the_running_agent_answers_from_what_it_last_read(site):
    site.open(at("22:00"), cap_kw=10)
    car = site.add_car("car", "", 0)
    site.run_for(20)
    assert {"state": "charging", "amps": 40, "watchdog_s": 15}.items() <= car.ask("probe").items()


def test_the_watchdog_test_asks_first_and_then_confirms(serve, tmp_path):
    wallbox, url = serve("heidelberg")
    path = write_agent(tmp_path / "car", "", url=url, charger={"watchdog_s": 6})
    assert (probe("--config", path, "--test", input="\n")[0], wallbox.writes) == (1, [])
    assert probe("--config", path, "--test", input="y\n") == (
        0,
        {"ok": True, "message": "The watchdog stopped the charge."},
    )
    assert [words for address, words in wallbox.writes if address == 261] == [(0,), (60,), (0,)]


@pytest.fixture
def hurried(monkeypatch):
    """The probe and the chargers share a clock on which sleeping takes no time."""
    clock = SimpleNamespace(now_s=0.0, monotonic=lambda: clock.now_s)
    clock.sleep = lambda seconds: setattr(clock, "now_s", clock.now_s + seconds)
    monkeypatch.setattr(agent.checks.charger_probe, "time", clock)
    with contextlib.closing(DeviceServer(clock.monotonic)) as server, contextlib.ExitStack() as stack:

        def start(folder, model, car_amps=32, **charger):
            wallbox = MODELS[model](Outlet(230, 0, lambda *_: None))
            wallbox.outlet.plug(Car(50, car_amps))
            url = stack.enter_context(server.on_tcp(wallbox))
            return wallbox, write_agent(folder / "car", "", url=url, charger={"model": model, "max_amps": 16} | charger)

        yield start


@pytest.mark.parametrize("model", ["openevse", "alfen", "webasto-next"])
@pytest.mark.parametrize("works", [True, False])
def test_a_watchdog_that_falls_back_to_a_current_is_tested_above_it(hurried, tmp_path, model, works):
    wallbox, path = hurried(tmp_path, model)
    if not works:
        wallbox.advance = wallbox.outlet.advance
    code, found = probe("--config", path, "--test", input="y\n")
    assert (code, found["ok"], wallbox.outlet.pilot_amps) == (int(not works), works, 0)
    assert ("falls back to 6 A" if works else "NOT") in found["message"]


@pytest.mark.parametrize(("model", "message"), [("openevse", "works"), ("webasto-next", "cannot tell")])
def test_a_car_that_takes_no_more_than_the_fallback_leaves_it_to_the_chargers_word(hurried, tmp_path, model, message):
    _, path = hurried(tmp_path, model, car_amps=6)
    assert message in probe("--config", path, "--test", input="y\n")[1]["message"]


def test_an_openevse_shows_its_heartbeat_its_timer_and_a_maximum_above_the_circuits(hurried, tmp_path):
    wallbox, path = hurried(tmp_path, "openevse", max_amps=10)
    assert probe("--config", path)[1]["watchdog_s"] == 0
    wallbox.heartbeat = (15, 6)
    wallbox.timer = (23, 0, 7, 0)
    wallbox.fed_s = -1
    found = probe("--config", path)[1]
    fixes = " ".join(found["fixes"])
    assert (found["watchdog_s"], wallbox.fed_s, wallbox.stored_writes) == (15, -1, 0)
    assert ("23:00 to 07:00" in fixes, "16 A, which is more than max_amps" in fixes) == (True, True)


def test_a_validity_time_that_is_too_long_is_shown_and_named(hurried, tmp_path):
    wallbox, path = hurried(tmp_path, "alfen")
    wallbox.validity_s = 300
    wallbox.feed()
    found = probe("--config", path)[1]
    assert (found["watchdog_s"], "validity time" in found["fixes"][0]) == (300, True)


def test_a_watchdog_that_the_firmware_lacks_is_not_reported(hurried, tmp_path):
    wallbox, path = hurried(tmp_path, "heidelberg")
    wallbox.lacks = {257}
    assert "last setpoint" in probe("--config", path)[1]["fixes"][0]


@pytest.mark.parametrize(
    ("gateway", "typed", "unit", "options"),
    [
        (TransparentGateway, "", 1, "framing=rtu"),
        (TransparentGateway, "", 2, "unit=2&framing=rtu"),
        (ConvertingGateway, "?framing=rtu", 1, ""),
        (ConvertingGateway, "", 3, "unit=3"),
    ],
)
def test_it_finds_how_a_gateway_frames(tmp_path, gateway, typed, unit, options):
    wallbox = MODELS["heidelberg"](Outlet(230, 0, lambda *_: None))
    wallbox.unit = unit
    with contextlib.closing(DeviceServer(lambda: 0)) as server, server.on_tcp(gateway(wallbox)) as url:
        found = probe("--config", write_agent(tmp_path / "car", "", url=url + typed))[1]
    assert found["fixes"][1].endswith(f'url = "{url}{"?" if options else ""}{options}"')


def test_a_transparent_gateway_whose_closed_connections_linger_is_found(processes):
    wallbox = processes.start("valleyfill-sim", "charger", "heidelberg", "--pty", "--json")
    line = Charger(wallbox).url.partition("://")[2].partition("?")[0]
    ends = f"TCP-LISTEN:{processes.port},bind=127.0.0.1,reuseaddr,fork", f"FILE:{line},raw,echo=0"
    gateway = processes.start(tool("socat", "socat"), "-d", "-d", *ends)
    wait_for(lambda: "listening" in gateway.log.read_text(), 10, "socat starts")
    path = write_agent(processes.folder / "van", "", url=f"tcp://127.0.0.1:{processes.port}")
    assert "It answers with other settings" in run("valleyfill", "probe", "--config", path).stdout


def test_a_simulated_fault_says_how_it_is_cleared(processes):
    wallbox = processes.start("valleyfill-sim", "charger", "heidelberg", "--port", 0)
    wallbox.stdin.write(b"fault\nfault\n")
    wallbox.stdin.flush()
    wait_for(lambda: "The fault is cleared" in wallbox.log.read_text(), 30, "the fault is cleared")
    assert "Type fault again to clear it" in wallbox.log.read_text()
