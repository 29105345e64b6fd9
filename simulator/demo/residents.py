"""The cars of a case with batteries: each has one charger and one agent for the whole run."""

import math
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import agent.config
from agent.daemon import AgentDaemon
from agent.state import HabitState
from agent.store import load_state, save_state
from simulator.batteries import SimulatedBattery, lived_through
from simulator.demo.case import Case
from simulator.demo.configs import amps_of, level_topic, phases_of, vehicle_name, volts_of, write_learning_agent
from simulator.demo.lockstep import Lockstep, LockstepHost
from simulator.demo.score import Trace
from simulator.devices.car import Car
from simulator.devices.heidelberg import Heidelberg
from simulator.devices.outlet import Outlet
from simulator.devices.server import DeviceServer
from valleyfill.protocol.link_events import Publish


class Stage(NamedTuple):
    """What all the cars of a run share."""

    case: Case
    folder: Path
    world: Lockstep
    server: DeviceServer
    broker_url: str
    fleet: LockstepHost
    traces: list[Trace]  # by session


def stays_by_car(case: Case) -> list[list[int]]:
    """The numbers of each car's sessions, in order of time."""
    numbers: dict[str, list[int]] = {}
    for number, session in sorted(enumerate(case.sessions), key=lambda pair: pair[1].arrive_s):
        numbers.setdefault(session.vehicle, []).append(number)
    return list(numbers.values())


def resident(stage: Stage, numbers: list[int]) -> Iterator[None]:
    """Starts the agent. It is then resumed at each of the car's arrivals and departures, and closed at the end."""
    case, folder, world, server, broker_url, fleet, traces = stage
    assert case.batteries
    sessions = [case.sessions[number] for number in numbers]
    fastest = max(sessions, key=lambda session: session.max_kw)
    battery = SimulatedBattery(case.batteries.capacities_kwh[fastest.vehicle])
    home = folder / vehicle_name(numbers[0])
    trace: Trace = []
    outlet = Outlet(volts_of(case, fastest), world.clock.now().utc_s, lambda *change: trace.append(change))
    device = Heidelberg(outlet, math.ceil(amps_of(case, fastest)))
    with server.on_tcp(device) as charger_url:
        config = agent.config.read_config(write_learning_agent(case, fastest, home, broker_url, charger_url))
        past = [each for each in case.history if each.vehicle == fastest.vehicle and each.depart_s <= case.start_s]
        config.state_dir.mkdir(exist_ok=True)
        state = load_state(config.state_dir, config.fleet, home.name, world.clock.boot_id())
        record = lived_through(past, case.zone, battery.capacity_kwh)
        save_state(config.state_dir, replace(state, habits=HabitState(record)))
        seat = world.start(lambda host: AgentDaemon(config, host))
        try:
            yield
            for number, session in zip(numbers, sessions, strict=True):
                battery.drive(session.kwh)
                phases = phases_of(case, session)
                car = Car(battery.space_kwh, session.max_kw * 1000 / outlet.volts / phases, phases)
                with server.lock:
                    device.advance(session.arrive_s)
                    outlet.plug(car)
                if case.batteries.has_reader:
                    percent = 100 * battery.soc_kwh / battery.capacity_kwh
                    fleet.publish_outside(Publish(level_topic(home.name), f"{percent:.3f}".encode()))
                yield
                with server.lock:
                    device.advance(session.depart_s)
                    outlet.plug(None)
                battery.charge(battery.space_kwh - car.space_kwh)
                traces[number] += trace
                trace.clear()
                yield
        finally:
            world.stop(seat)
