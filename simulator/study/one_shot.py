"""Policies that plan once for each vehicle, as it reports, with the agent's planner."""

import math
from collections.abc import Callable

from agent.planning.hybrid import beating_fuel
from simulator.study.line_room import LineRoom
from simulator.study.paper_prices import PaperPrices, guides, tariffs
from simulator.study.parked_car import ParkedCar
from simulator.study.scenario import Charging, Progress, Scenario, Vehicle
from valleyfill.model.needs import Needs, shortfalls_kwh
from valleyfill.model.planner import Outlook, Room, cover
from valleyfill.model.slots import PowerSchedule


def adjusted(scenario: Scenario, progress: Progress) -> list[Charging]:
    """The paper's Algorithm 1: the lowest adjusted prices that the cap still allows."""
    return _in_turn(scenario, progress, guides(scenario), capped=True)


def lowest_cost(scenario: Scenario, progress: Progress) -> list[Charging]:
    """The paper's Algorithm 3: the lowest prices, whatever the cap."""
    return _in_turn(scenario, progress, tariffs(scenario), capped=False)


def first_come(scenario: Scenario, progress: Progress) -> list[Charging]:
    """The lowest prices that the cap still allows."""
    return _in_turn(scenario, progress, tariffs(scenario), capped=True)


def relative_primal(scenario: Scenario, progress: Progress) -> list[Charging]:
    """The paper's Algorithm 4: in the proportions of its cluster's plan, and what that misses at the lowest prices."""
    return _in_turn(scenario, progress, guides(scenario), capped=False, by_primal=True)


def _in_turn(
    scenario: Scenario,
    progress: Progress,
    guide_of: Callable[[Vehicle], PaperPrices],
    capped: bool,
    by_primal: bool = False,
) -> list[Charging]:
    free_w = dict(zip(scenario.slots, scenario.cap_w, strict=True))
    lines = LineRoom(scenario)

    def room_of(vehicle: Vehicle) -> Room:
        if not capped:
            return lambda _: math.inf
        if scenario.site is None:
            return free_w.__getitem__
        return lambda slot: min(free_w[slot], lines.free_w(vehicle.session, slot))

    known: dict[object, tuple[PowerSchedule, Charging]] = {}
    tariff_of = tariffs(scenario)
    result = []
    for number, vehicle in enumerate(scenario.vehicles):
        # Vehicles with one routine share a plan, if they report together or before their first trip.
        # Room only shrinks, so a shared plan that still fits is still the cheapest.
        key = vehicle.routine, max(vehicle.report_s, vehicle.routine.needs.stays[0].end_s)
        room = room_of(vehicle)
        if key not in known or (capped and any(watts > room(slot) for slot, watts in known[key][0].items())):
            known[key] = _plan(scenario, vehicle, guide_of(vehicle), tariff_of(vehicle), room, by_primal)
        power, charging = known[key]
        if capped:
            for slot, watts in power.items():
                free_w[slot] -= watts
                lines.take(vehicle.session, slot, watts)
        result.append(charging)
        if number % 100 == 0:
            progress(number / len(scenario.vehicles))
    return result


def _plan(
    scenario: Scenario, vehicle: Vehicle, guide: PaperPrices, tariff: PaperPrices, room: Room, by_primal: bool
) -> tuple[PowerSchedule, Charging]:
    car = ParkedCar(vehicle, scenario.slot_s)
    needs = car.stated_needs(int(vehicle.report_s // scenario.slot_s))
    outlook = Outlook(scenario.slot_s, guide.first, guide.adjusted)
    base = {}
    if by_primal:
        base = _in_proportion(car, needs, guide, outlook)
        outlook = Outlook(scenario.slot_s, tariff.first, tariff.adjusted)
    power = cover(needs, car.limits, outlook, beating_fuel(room, needs, tariff.adjusted, tariff.first), base)
    for slot in sorted(power):
        car.charge(slot, power[slot])
    return power, car.charging


def _in_proportion(car: ParkedCar, needs: Needs, guide: PaperPrices, outlook: Outlook) -> PowerSchedule:
    shares = {slot: guide.primal[slot - guide.first] for stay in needs.stays for slot in outlook.slots(needs, stay)}
    needed_kwh = sum(shortfalls_kwh(needs, [0.0] * len(needs.stays)))
    total = sum(shares.values())
    w_per_share = needed_kwh * 3.6e6 / outlook.slot_s / total if total > 1e-6 else 0.0
    power = {slot: car.limits.round_down_w(share * w_per_share) for slot, share in shares.items() if share > 1e-6}
    return {slot: watts for slot, watts in power.items() if watts}
