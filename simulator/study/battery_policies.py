"""What `rolling` is compared with where cars have batteries: a load balancer, no control at all, and foresight."""

import math
from collections import defaultdict, deque
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from aggregator.pricing.solver import Program
from simulator.batteries import SimulatedBattery
from simulator.study import bill
from simulator.study.full_program import solved
from simulator.study.line_room import LineRoom
from simulator.study.scenario import Charging, Progress, Scenario
from valleyfill.model.tariff import price_scale


def load_balancer(scenario: Scenario, _progress: Progress) -> list[Charging]:
    """At once until full, the emptiest first."""
    return _at_once(scenario, scenario.cap_w)


def standard(scenario: Scenario, _progress: Progress) -> list[Charging]:
    """At once until full, whatever the cap and the circuits."""
    return _at_once(replace(scenario, site=None), [math.inf] * len(scenario.slots))


def _at_once(scenario: Scenario, caps_w: Sequence[float]) -> list[Charging]:
    assert scenario.batteries
    cars = {name: SimulatedBattery(kwh) for name, kwh in scenario.batteries.capacities_kwh.items()}
    sessions = scenario.sessions
    charging: list[Charging] = [{} for _ in sessions]
    coming = deque(range(len(sessions)))
    present: dict[str, int] = {}
    lines = LineRoom(scenario)
    for slot, room_w in zip(scenario.slots, caps_w, strict=True):
        while coming and sessions[coming[0]].arrive_s < (slot + 1) * scenario.slot_s:
            session = sessions[coming[0]]
            cars[session.vehicle].drive(session.kwh)
            present[session.vehicle] = coming.popleft()
        present = {name: n for name, n in present.items() if sessions[n].depart_s > slot * scenario.slot_s}
        for name in sorted(present, key=lambda name: cars[name].soc_kwh / cars[name].capacity_kwh):
            car = cars[name]
            limits = scenario.vehicles[present[name]].routine.limits
            session = sessions[present[name]]
            hours = session.hours_in(slot, scenario.slot_s)
            most_w = limits.round_down_w(min(room_w, lines.free_w(session, slot)))
            watts = min(limits.round_up_w(car.space_kwh * 1000 / hours), most_w)
            if car.space_kwh > 1e-9 and watts:
                charging[present[name]][slot] = car.charge(watts / 1000 * hours)
                room_w -= watts
                lines.take(session, slot, watts)
    return charging


def foresight(scenario: Scenario, _progress: Progress) -> list[Charging]:
    """The least cost for someone who knows every trip and price, and is spared the chargers' least power."""
    assert scenario.batteries
    scale = price_scale(scenario.prices)
    prices = np.array(scenario.prices) / scale
    cap_kwh = np.array(scenario.cap_w) / 1000 * scenario.slot_h
    sessions = scenario.sessions
    by_car = defaultdict(list)
    for number, session in enumerate(sessions):
        by_car[session.vehicle].append(number)

    end_price = scenario.batteries.end_price / scale
    program = Program()
    caps = program.rows(-np.inf, cap_kwh)
    offers = {}
    for name, numbers in by_car.items():
        capacity_kwh = scenario.batteries.capacities_kwh[name]
        left = program.columns([0.0], capacity_kwh, capacity_kwh)
        for number in numbers:
            session = sessions[number]
            slots = np.arange(int(session.arrive_s // scenario.slot_s), math.ceil(session.depart_s / scenario.slot_s))
            most_kwh = [session.max_kw * session.hours_in(slot, scenario.slot_s) for slot in slots.tolist()]
            charge = program.columns(prices[slots - scenario.first], 0, most_kwh)
            program.put(caps[slots - scenario.first], charge, 1)
            offers[number] = slots, charge
            arrived = program.columns([0.0], 0, capacity_kwh)
            trip = program.rows([session.kwh], session.kwh)
            program.put(trip, left, 1)
            program.put(trip, program.columns([scenario.road_price / scale], 0, session.kwh), 1)
            program.put(trip, arrived, -1)
            left = program.columns([-end_price if number == numbers[-1] else 0.0], 0, capacity_kwh)
            stay = program.rows([0.0], 0)
            program.put(stay, arrived, 1)
            program.put(stay, charge, 1)
            program.put(stay, left, -1)
    owners = [sessions[number] for number, (slots, _) in offers.items() for _ in slots]
    slot_of, columns = np.hstack(list(offers.values()))
    LineRoom(scenario).add_rows(program, owners, slot_of - scenario.first, columns)
    bill.add_to(program, scenario, slot_of - scenario.first, columns, scale)
    kwh = solved(program, corner=True).values
    return [
        {int(slot): float(each) for slot, each in zip(slots, kwh[charge], strict=True) if each > 1e-7}
        for _, (slots, charge) in sorted(offers.items())
    ]
