"""The paper's linear program, with battery, charging, tank, fuel and generation: (LP) and, over clusters, (CLP).

A unit stands for `weight` identical vehicles. Its time is cut into legs, each some slots of charging and then
some driving. A vehicle's leg is a stay and its trip, since its state of charge only rises in between; a cluster's leg
is an hour.

The aggregator's own program is a smaller one, with no battery or tank: see aggregator/pricing/program.py.
"""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from aggregator.pricing.solver import Indices, Program, Solution, SolverError
from aggregator.pricing.vector import Vector
from simulator.study import bill
from simulator.study.driving import GALLONS_PER_KWH, TANK_GALLONS
from simulator.study.line_room import LineRoom
from simulator.study.parked_car import ParkedCar
from simulator.study.scenario import Charging, Progress, Routine, Scenario
from valleyfill.model.errors import UnavailableError
from valleyfill.model.sessions import ChargingSession
from valleyfill.model.slots import HOUR_S
from valleyfill.model.tariff import price_scale

_Mask = NDArray[np.bool_]
_UNMET_SCALES = 100.0  # unmet energy costs this many usual prices more than the dearest slot


@dataclass(frozen=True, slots=True)
class Leg:
    """Some slots of charging, and then some driving."""

    charge_kwh: Charging  # the most in each slot
    need_kwh: float
    use_kwh: float


@dataclass(frozen=True, slots=True)
class ProgramVehicle:
    """A unit of the program: `weight` identical vehicles."""

    weight: float
    soc_kwh: float
    capacity_kwh: float
    fuel_price: float | None
    legs: Sequence[Leg]
    session: ChargingSession | None = None  # which says where it is wired


@dataclass(frozen=True, slots=True)
class Optimum:
    """The program's solution, and its duals."""

    charging: list[Charging]  # by unit, for one of its vehicles
    theta: Vector  # by slot: the price of one more kWh of cap
    worth: list[Vector]  # by unit and leg: lambda, the worth of one more kWh in a battery


def foresight(scenario: Scenario, _progress: Progress) -> list[Charging]:
    """(LP): knows every vehicle from the start, and is spared the chargers' least power. No policy can beat it."""
    counts = Counter(vehicle.routine for vehicle in scenario.vehicles)
    sessions = {vehicle.routine: vehicle.session for vehicle in scenario.vehicles}
    units = [_unit(routine, sessions[routine], count, scenario) for routine, count in counts.items()]
    optimum = solve(scenario, units, corner=True, whole_bill=True)
    plans = dict(zip(counts, optimum.charging, strict=True))
    cars = [ParkedCar(vehicle, scenario.slot_s) for vehicle in scenario.vehicles]
    done: dict[Routine, Charging] = {}
    for car in cars:
        if car.vehicle.routine not in done:
            # Through the car, so that the solver's rounding cannot overfill it.
            for slot, kwh in plans[car.vehicle.routine].items():
                car.charge(slot, kwh * 1000 / car.hours_in(slot), until_full=True)
            done[car.vehicle.routine] = car.charging
    return [done[vehicle.routine] for vehicle in scenario.vehicles]


def _unit(routine: Routine, session: ChargingSession | None, count: int, scenario: Scenario) -> ProgramVehicle:
    needs = routine.needs
    max_kw = routine.limits.max_w / 1000
    slot_s = scenario.slot_s
    legs = [
        Leg(
            {slot: max_kw * needs.hours(stay, slot, slot_s) for slot in needs.slots(stay, slot_s, scenario.slots.stop)},
            stay.need_kwh,
            stay.use_kwh,
        )
        for stay in needs.stays
    ]
    return ProgramVehicle(count, needs.soc_kwh, needs.capacity_kwh, needs.fuel_price, legs, session)


def solve(
    scenario: Scenario, units: Sequence[ProgramVehicle], corner: bool = False, whole_bill: bool = False
) -> Optimum:
    """Solve the program.

    With `corner`, the solution is a vertex, which leaves few cars short by much. Otherwise it is an interior point,
    which leaves many short by a little. The paper's own program knows only the tariff, and not the `whole_bill`.
    """
    prices = np.array(scenario.prices)
    cap_kwh = np.array(scenario.cap_w) / 1000 * scenario.slot_h
    scale = price_scale(scenario.prices)
    unmet_price = scenario.missing_price or prices.max() + _UNMET_SCALES * scale
    if whole_bill and not scenario.missing_price:
        unmet_price += scenario.peak_price * HOUR_S / min(scenario.slot_s, scenario.peak_window_s)
    legs = [(unit, leg) for unit in units for leg in unit.legs]
    weight, start_kwh, capacity_kwh, fuel_price, need_kwh, use_kwh = np.array(
        [(u.weight, u.soc_kwh, u.capacity_kwh, u.fuel_price or np.nan, leg.need_kwh, leg.use_kwh) for u, leg in legs]
    ).T
    ends = np.cumsum([len(unit.legs) for unit in units])
    first = np.isin(np.arange(len(legs)), np.append(0, ends))
    last = np.isin(np.arange(len(legs)), ends - 1)
    hybrid = ~np.isnan(fuel_price)
    offers = np.array([(i, *offer) for i, (_, leg) in enumerate(legs) for offer in leg.charge_kwh.items()]).reshape(
        -1, 3
    )
    offers = offers[cap_kwh[offers[:, 1].astype(int) - scenario.first] > 0]
    leg_of = offers[:, 0].astype(int)
    slot_of = offers[:, 1].astype(int) - scenario.first

    # Variables are sums over a unit's vehicles, which keeps the program well scaled.
    program = Program()
    charge = program.columns(prices[slot_of] / scale, 0, offers[:, 2] * weight[leg_of])
    # Stored energy that is used up is paid for at the lowest price. A hair less, so that none is bought for nothing.
    kept = (last & scenario.is_driving) * (1e-4 - prices.min() / scale)
    least_kwh = need_kwh - use_kwh
    soc = program.columns(kept, least_kwh * weight, np.maximum(capacity_kwh - use_kwh, least_kwh) * weight)
    battery = program.rows(*[(use_kwh - first * start_kwh) * weight] * 2)
    program.put(battery[leg_of], charge, 1)
    _carry(program, battery, soc, first)
    wants = ~hybrid & (need_kwh > 0)
    program.put(battery[wants], program.columns(np.full(wants.sum(), unmet_price / scale), 0, np.inf), 1)
    _add_fuel(
        program,
        battery[hybrid],
        weight[hybrid],
        use_kwh[hybrid],
        fuel_price[hybrid] / scale,
        first[hybrid],
        last[hybrid],
    )
    # A hybrid's charge after a leg does not bound its charge before the driving, since it may have generated.
    full = hybrid & (use_kwh > 0) & np.isin(np.arange(len(legs)), leg_of)
    fits = np.full(len(legs), -1)
    fits[full] = program.rows(-np.inf, ((capacity_kwh - first * start_kwh) * weight)[full])
    program.put(fits[leg_of][full[leg_of]], charge[full[leg_of]], 1)
    program.put(fits[full & ~first], soc[np.flatnonzero(full & ~first) - 1], 1)
    caps = program.rows(-np.inf, cap_kwh)
    program.put(caps[slot_of], charge, 1)
    if scenario.site:
        LineRoom(scenario).add_rows(program, [legs[leg][0].session for leg in leg_of], slot_of, charge)
    if whole_bill:
        bill.add_to(program, scenario, slot_of, charge, scale)

    solution = solved(program, corner)
    kwh = np.clip(solution.values[charge], 0, offers[:, 2] * weight[leg_of])
    # The solver may pass the cap by a rounding error.
    kwh *= np.minimum(1, cap_kwh / np.maximum(np.bincount(slot_of, kwh, len(cap_kwh)), 1e-12))[slot_of]
    charging: list[Charging] = [{} for _ in units]
    for index in np.flatnonzero(kwh / weight[leg_of] > 1e-7):
        unit = np.searchsorted(ends, leg_of[index], "right")
        charging[unit][int(slot_of[index]) + scenario.first] = float(kwh[index] / weight[leg_of[index]])
    theta = np.where(cap_kwh > 0, np.clip(-solution.duals[caps] * scale, 0, unmet_price), unmet_price)
    return Optimum(charging, theta, np.split(solution.duals[battery] * scale, ends[:-1]))


def solved(program: Program, corner: bool) -> Solution:
    try:
        return program.solve(corner=corner)
    except SolverError as error:
        raise UnavailableError(
            f"The solver found no optimum for this case ({error}). "
            "Look for extreme prices, caps or energies in it, or choose another policy with --policy."
        ) from error


def _carry(program: Program, balance: Indices, store: Indices, first: _Mask) -> None:
    """Link the legs: what one leaves in a battery or tank is what the next one starts with."""
    later = np.flatnonzero(~first)
    program.put(balance, store, -1)
    program.put(balance[later], store[later - 1], 1)


def _add_fuel(
    program: Program, battery: Indices, weight: Vector, use_kwh: Vector, fuel_price: Vector, first: _Mask, last: _Mask
) -> None:
    """A hybrid generates and refuels only while it drives. It starts on a full tank, and pays for what it has used."""
    gallon_price = fuel_price / GALLONS_PER_KWH
    full_gallons = TANK_GALLONS * weight
    drives = use_kwh > 0
    generated = program.columns(0, 0, (use_kwh * weight)[drives])
    bought = program.columns(gallon_price[drives], 0, (full_gallons + use_kwh * weight * GALLONS_PER_KWH)[drives])
    tank = program.rows(*[-(first * full_gallons)] * 2)
    _carry(program, tank, program.columns(-(last * gallon_price), 0, full_gallons), first)
    program.put(battery[drives], generated, 1)
    program.put(tank[drives], generated, -GALLONS_PER_KWH)
    program.put(tank[drives], bought, 1)
