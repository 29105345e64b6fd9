"""Policies that do not plan: what chargers and sites do today."""

import functools
import itertools
import math
from collections import deque

from simulator.study.line_room import LineRoom
from simulator.study.parked_car import ParkedCar
from simulator.study.scenario import Charging, Progress, Routine, Scenario, Vehicle
from valleyfill.model.needs import shortfalls_kwh
from valleyfill.model.slots import HOUR_S


def standard(scenario: Scenario, _progress: Progress) -> list[Charging]:
    """The paper's Algorithm 2: full power whenever plugged in, whatever the cap."""
    return [_until_full(vehicle.routine, scenario.slot_s) for vehicle in scenario.vehicles]


@functools.lru_cache(maxsize=20_000)
def _until_full(routine: Routine, slot_s: int) -> Charging:
    car = ParkedCar(Vehicle("", 0, routine), slot_s)
    for slot in range(int(routine.needs.at_s // slot_s), math.ceil(car.gone_s / slot_s)):
        car.charge(slot, routine.limits.max_w, until_full=True)
    return car.charging


def least_laxity(scenario: Scenario, progress: Progress) -> list[Charging]:
    """In each slot the cap goes to the cars with least time to spare, whatever the price. Hybrids come last."""
    cars = [ParkedCar(vehicle, scenario.slot_s) for vehicle in scenario.vehicles]
    lines = LineRoom(scenario)
    coming = deque(cars)
    present = list[ParkedCar]()
    for slot, room_w in zip(scenario.slots, scenario.cap_w, strict=True):
        start_s = slot * scenario.slot_s
        while coming and coming[0].vehicle.report_s < start_s + scenario.slot_s:
            present.append(coming.popleft())
        present = [car for car in present if car.gone_s > start_s]
        asking = [(car, hours) for car in present if (hours := car.hours_in(slot)) and car.wanted_kwh() > 1e-9]
        for car, hours in sorted(asking, key=lambda pair: _laxity(pair[0], start_s)):
            most_w = car.limits.round_down_w(min(room_w, lines.free_w(car.vehicle.session, slot)))
            watts = min(car.limits.round_up_w(car.wanted_kwh() * 1000 / hours), most_w)
            if car.charge(slot, watts):
                room_w -= watts
                lines.take(car.vehicle.session, slot, watts)
        progress((slot - scenario.first) / len(scenario.slots))
    return [car.charging for car in cars]


def _laxity(car: ParkedCar, utc_s: float) -> tuple[bool, float]:
    routine = car.vehicle.routine
    got_kwh = sum(car.charging.values())
    hours = 0.0
    laxity = math.inf
    for stay, due_kwh in zip(routine.stated.stays, _due_kwh(routine), strict=True):
        if stay.end_s > utc_s or stay is routine.stated.stays[-1]:
            hours += (stay.end_s - max(stay.start_s, utc_s)) / HOUR_S
            if due_kwh > got_kwh:
                laxity = min(laxity, hours - (due_kwh - got_kwh) * 1000 / car.limits.max_w)
    return routine.stated.fuel_price is not None, laxity


@functools.lru_cache(maxsize=20_000)
def _due_kwh(routine: Routine) -> list[float]:
    return list(itertools.accumulate(shortfalls_kwh(routine.stated, [0.0] * len(routine.stated.stays))))
