"""Plays a case through the real aggregator and agents."""

import contextlib
import math
import shutil
from collections.abc import Callable, Iterator
from pathlib import Path

import agent.config
import aggregator.config
from agent.daemon import AgentDaemon
from aggregator.daemon import FleetDaemon
from simulator.demo.broker import embedded_broker
from simulator.demo.case import Case
from simulator.demo.configs import amps_of, phases_of, vehicle_name, volts_of, write_agent, write_fleet
from simulator.demo.cpu_affinity import on_cores, on_one_core
from simulator.demo.lockstep import Lockstep
from simulator.demo.page import DemoPage
from simulator.demo.residents import Stage, resident, stays_by_car
from simulator.demo.score import Trace
from simulator.devices.car import Car
from simulator.devices.heidelberg import Heidelberg
from simulator.devices.outlet import Outlet
from simulator.devices.server import DeviceServer
from valleyfill.model.errors import InputError, quoted

MAX_AT_ONCE = 120
"""paho and pymodbus wait with select(), which fails past 1,023 open files, and each car here takes seven."""
_WARM_UP_S = 60.0
_LINGER_S = 30.0  # an agent outlives its car's stay, to see it leave and hand back its power
_PROGRESS_S = 900.0


@contextlib.contextmanager
def playing(
    case: Case, folder: Path, on_progress: Callable[[float], None], page: DemoPage | None = None
) -> Iterator[list[Trace]]:
    """Gives what each session drew, with the aggregator still there. `on_progress` gets the time now and then."""
    _check(case)
    traces: list[Trace] = [[] for _ in case.sessions]
    world = Lockstep(case.start_s - _WARM_UP_S)
    with contextlib.ExitStack() as stack:
        cores = stack.enter_context(on_one_core())
        url = stack.enter_context(embedded_broker())
        server = stack.enter_context(contextlib.closing(DeviceServer(lambda: world.clock.now().utc_s)))
        fleet_config = aggregator.config.read_config(write_fleet(case, folder, url))
        fleet = world.start(lambda host: FleetDaemon(fleet_config, host))
        stack.callback(world.stop, fleet)

        def settle() -> None:
            world.poke(fleet)
            world.run_until(world.clock.now().utc_s)

        if page and isinstance(fleet.daemon, FleetDaemon):
            with on_cores(cores):  # or the browser would inherit the one core
                page.open(fleet.daemon, settle)

        def visit(index: int) -> Iterator[None]:
            """Resumed at the car's arrival, at its departure, and when its agent ends."""
            session = case.sessions[index]
            home = folder / vehicle_name(index)
            outlet = Outlet(volts_of(case, session), session.arrive_s, lambda *change: traces[index].append(change))
            device = Heidelberg(outlet, math.ceil(amps_of(case, session)))
            outlet.plug(Car(session.kwh, amps_of(case, session), phases_of(case, session)))
            with server.on_tcp(device) as charger_url:
                config = agent.config.read_config(write_agent(case, session, home, url, charger_url))
                seat = world.start(lambda host: AgentDaemon(config, host))
                try:
                    yield
                    with server.lock:
                        device.advance(session.depart_s)
                        outlet.plug(None)
                    yield
                finally:
                    world.stop(seat)
            shutil.rmtree(home)

        if case.batteries:
            stage = Stage(case, folder, world, server, url, fleet, traces)
            cars = [resident(stage, numbers) for numbers in stays_by_car(case)]
            moments_s = [[case.start_s - _WARM_UP_S / 2, *_plugs_s(case, numbers)] for numbers in stays_by_car(case)]
        else:
            cars = [visit(index) for index in range(len(traces))]
            moments_s = [[each.arrive_s, each.depart_s, each.depart_s + _LINGER_S] for each in case.sessions]
        visits = [stack.enter_context(contextlib.closing(car)) for car in cars]  # type: ignore[type-var]
        moments = [(at_s, index) for index, its_s in enumerate(moments_s) for at_s in its_s]
        moments += [
            (case.start_s + (n + 0.5) * _PROGRESS_S, -1) for n in range(int((case.end_s - case.start_s) / _PROGRESS_S))
        ]
        for at_s, index in sorted(moments):
            world.run_until(at_s)
            on_progress(at_s) if index < 0 else next(visits[index], None)
            if page:
                page.keep_up(max(0.0, at_s - case.start_s) / (case.end_s - case.start_s))
        yield traces


def _plugs_s(case: Case, numbers: list[int]) -> list[float]:
    return [at_s for number in numbers for at_s in (case.sessions[number].arrive_s, case.sessions[number].depart_s)]


def _check(case: Case) -> None:
    place = str(case.folder / "sessions.csv")
    for session in case.sessions:
        volts = volts_of(case, session)
        amps = amps_of(case, session)
        if not (90 <= volts <= 750 and 6 - 1e-9 <= amps <= 80):
            cause = f"{quoted(session.vehicle)} would charge at {amps:.0f} A and {volts:.0f} V"
            fix = "min_kw is 6 A: give 0.54 to 4.5 kW, and a max_kw of 6 to 80 A."
            raise InputError(place, cause, "Give a max_kw of 6 to 80 A at its station's volts." if case.site else fix)
    for numbers in stays_by_car(case) if case.batteries else ():
        if len({case.sessions[number].station for number in numbers}) > 1:
            cause = f"{quoted(case.sessions[numbers[0]].vehicle)} plugs in at several stations"
            raise InputError(place, cause, "With --batteries each car has one charger: give its rows one station.")
    if case.batteries and len(case.batteries.capacities_kwh) > MAX_AT_ONCE:
        raise InputError(place, f"it has over {MAX_AT_ONCE} cars", "Play a part of the fleet.")
    present = 0
    changes = [(p.arrive_s, 1) for p in case.sessions] + [(p.depart_s + _LINGER_S, -1) for p in case.sessions]
    for _, change in sorted(changes):
        if (present := present + change) > MAX_AT_ONCE:
            raise InputError(place, f"over {MAX_AT_ONCE} cars are plugged in at once", "Play a part of the fleet.")
