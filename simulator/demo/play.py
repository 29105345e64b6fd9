"""Plays a case through the real aggregator and agents, each configured by files as a user's would be."""

import contextlib
import ctypes
import json
import math
import os
import shutil
import socket
from collections.abc import Callable, Iterator
from datetime import datetime
from pathlib import Path

from iotcore import Broker

import agent.config
import aggregator.config
from agent.daemon import AgentDaemon
from aggregator.daemon import FleetDaemon
from simulator.case import Case
from simulator.demo.lockstep import Lockstep
from simulator.demo.page import DemoPage
from simulator.devices.car import Car
from simulator.devices.heidelberg import Heidelberg
from simulator.devices.outlet import Outlet
from simulator.devices.server import DeviceServer
from simulator.score import Trace
from valleyfill.model.errors import InputError, quoted
from valleyfill.model.plugins import PlugIn

MAX_AT_ONCE = 120
"""paho and pymodbus wait with select(), which fails past 1,023 open files, and each car here takes seven."""
_WARM_UP_S = 60.0
_LINGER_S = 30.0  # an agent outlives its car's stay, to see it leave and hand back its power
_WATCHDOG_S = 30  # twice the usual, which halves the polls that take most of a run's time
_PROGRESS_S = 900.0
_USUAL_VOLTS = 230.0


@contextlib.contextmanager
def playing(
    case: Case, folder: Path, on_progress: Callable[[float], None], page: DemoPage | None = None
) -> Iterator[list[Trace]]:
    """Gives what each plug-in drew, with the aggregator still there. `on_progress` gets the time now and then."""
    _check(case)
    traces: list[Trace] = [[] for _ in case.plugins]
    world = Lockstep(case.start_s - _WARM_UP_S)
    with contextlib.ExitStack() as stack:
        cores = stack.enter_context(_on_one_core())
        url = stack.enter_context(embedded_broker())
        server = stack.enter_context(contextlib.closing(DeviceServer(lambda: world.clock.now().utc_s)))
        fleet_config = aggregator.config.read_config(_write_fleet(case, folder, url))
        fleet = world.start(lambda host: FleetDaemon(fleet_config, host))
        stack.callback(world.stop, fleet)

        def settle() -> None:
            world.poke(fleet)
            world.run_until(world.clock.now().utc_s)

        if page and isinstance(fleet.daemon, FleetDaemon):
            with _on_cores(cores):  # or the browser would inherit the one core
                page.open(fleet.daemon, settle)

        def visit(index: int) -> Iterator[None]:
            """Resumed at the car's arrival, at its departure, and when its agent ends."""
            plugin, home = case.plugins[index], folder / f"car-{index}"
            outlet = Outlet(_volts(plugin), plugin.arrive_s, lambda *change: traces[index].append(change))
            box = Heidelberg(outlet, math.ceil(_amps(plugin)))
            outlet.plug(Car(plugin.kwh, _amps(plugin)))
            with server.on_tcp(box) as charger_url:
                config = agent.config.read_config(_write_agent(case, plugin, home, url, charger_url))
                seat = world.start(lambda host: AgentDaemon(config, host))
                try:
                    yield
                    with server.lock:
                        box.advance(plugin.depart_s)
                        outlet.plug(None)
                    yield
                finally:
                    world.stop(seat)
            shutil.rmtree(home)

        visits = [stack.enter_context(contextlib.closing(visit(index))) for index in range(len(traces))]  # type: ignore[type-var]
        moments = [(at_s, index) for index, plugin in enumerate(case.plugins) for at_s in _moments_s(plugin)]
        moments += [
            (case.start_s + (n + 0.5) * _PROGRESS_S, -1) for n in range(int((case.end_s - case.start_s) / _PROGRESS_S))
        ]
        for at_s, index in sorted(moments):
            world.run_until(at_s)
            on_progress(at_s) if index < 0 else next(visits[index], None)
            if page:
                page.keep_up((at_s - case.start_s) / (case.end_s - case.start_s))
        yield traces


def _moments_s(plugin: PlugIn) -> tuple[float, ...]:
    return plugin.arrive_s, plugin.depart_s, plugin.depart_s + _LINGER_S


def _volts(plugin: PlugIn) -> float:
    """A case's least power is 6 A on one phase."""
    return plugin.min_kw * 1000 / 6 or _USUAL_VOLTS


def _amps(plugin: PlugIn) -> float:
    return plugin.max_kw * 1000 / _volts(plugin)


def _check(case: Case) -> None:
    place = str(case.folder / "sessions.csv")
    for plugin in case.plugins:
        if not (90 <= _volts(plugin) <= 750 and 6 - 1e-9 <= _amps(plugin) <= 80):
            cause = f"{quoted(plugin.vehicle)} would charge at {_amps(plugin):.0f} A and {_volts(plugin):.0f} V"
            raise InputError(place, cause, "min_kw is 6 A: give 0.54 to 4.5 kW, and a max_kw of 6 to 80 A.")
    present = 0
    changes = [(p.arrive_s, 1) for p in case.plugins] + [(p.depart_s + _LINGER_S, -1) for p in case.plugins]
    for _, change in sorted(changes):
        if (present := present + change) > MAX_AT_ONCE:
            raise InputError(place, f"over {MAX_AT_ONCE} cars are plugged in at once", "Play a part of the fleet.")


@contextlib.contextmanager
def _on_one_core() -> Iterator[set[int]]:
    """In lockstep only one thread works at a time, and waking one on another core takes longer than its work."""
    cores = os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else set()
    with _on_cores(cores and ({ctypes.CDLL(None).sched_getcpu()} & cores or cores)):
        yield cores


@contextlib.contextmanager
def _on_cores(cores: set[int]) -> Iterator[None]:
    """An empty set where the system offers no choice."""
    if not cores:
        yield
        return
    before = os.sched_getaffinity(0)
    os.sched_setaffinity(0, cores)
    try:
        yield
    finally:
        os.sched_setaffinity(0, before)


@contextlib.contextmanager
def embedded_broker() -> Iterator[str]:
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    with Broker(port=port, listen="127.0.0.1", max_payload_size=1_000_000):
        yield f"mqtt://127.0.0.1:{port}"


def _write_fleet(case: Case, folder: Path, broker_url: str) -> Path:
    files = {key: (case.folder / f"{key}.csv").resolve() for key in ("cap", "prices", "history")}
    lines = [f"{key} = {json.dumps(str(path), ensure_ascii=False)}" for key, path in files.items() if path.exists()]
    lines += ['fleet = "demo"', f'timezone = "{case.zone}"', "[broker]", f'url = "{broker_url}"']
    (folder / "fleet.toml").write_text("\n".join(lines), encoding="utf-8")
    return folder / "fleet.toml"


def _write_agent(case: Case, plugin: PlugIn, home: Path, broker_url: str, charger_url: str) -> Path:
    """The agent sees an empty battery just large enough for the energy asked, to be full by the departure."""
    leave = datetime.fromtimestamp(plugin.depart_s, case.zone)
    home.mkdir()
    (home / "schedule.toml").write_text(
        f'[[trip]]\ndate = {leave.date()}\nleave = {leave.time()}\ncharge_to = "100%"\n'
    )
    (home / "agent.toml").write_text(f"""
vehicle = "{home.name}"
fleet = "demo"
timezone = "{case.zone}"
[broker]
url = "{broker_url}"
[battery]
capacity_kwh = {max(plugin.kwh, 0.01)}
consumption = "18 kWh/100km"
efficiency = 1
taper_above = "100%"
[charger]
model = "heidelberg"
url = "{charger_url}"
max_amps = {max(6, math.floor(_amps(plugin) * 10 + 1e-6) / 10)}
phases = 1
volts = {_volts(plugin)}
watchdog_s = {_WATCHDOG_S}
""")
    return home / "agent.toml"
