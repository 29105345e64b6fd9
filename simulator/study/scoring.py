"""Scores a policy's charging: its cost, its peak, and the cars left short."""

from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from aggregator.pricing.vector import Vector
from simulator import batteries, line_currents
from simulator.study import bill, driving
from simulator.study.scenario import Charging, Routine, Scenario
from valleyfill.model.needs import shortfalls_kwh
from valleyfill.model.sessions import SERVED_WITHIN_KWH

_STRANDED_KWH = 1e-3


@dataclass(frozen=True, slots=True)
class Score:
    figures: dict[str, float]
    load_kw: Vector


def score(scenario: Scenario, charging: Sequence[Charging]) -> Score:
    scenario = scenario.less_building()
    vehicles = scenario.vehicles
    prices = np.array(scenario.prices)
    keys = [(vehicle.routine, id(plan)) for vehicle, plan in zip(vehicles, charging, strict=True)]
    plans = dict(zip(keys, charging, strict=True))
    kwh = [0.0] * len(prices)
    within_kwh = _STRANDED_KWH if scenario.is_driving else SERVED_WITHIN_KWH
    totals: Counter[str] = Counter()
    for key, count in Counter(keys).items():
        routine = key[0]
        plan = plans[key]
        for slot, slot_kwh in plan.items():
            kwh[slot - scenario.first] += count * slot_kwh
        figures = _of_vehicle(routine, plan, scenario.slot_s)
        totals.update({name: count * value for name, value in figures.items()})
        totals["short"] += count if figures["unmet_kwh"] > within_kwh else 0
    load_kw = np.array(kwh) / scenario.slot_h
    energy_kwh = sum(kwh)
    energy_cost = bill.energy_cost(scenario, load_kw)
    electricity_cost = energy_cost + totals["stored_kwh"] * float(prices.min())
    figures = {
        "cost": electricity_cost + totals["fuel_cost"],
        "energy_kwh": energy_kwh,
        "mean_price": energy_cost / max(energy_kwh, 1e-9),
        "short": totals["short"],
        "unmet_kwh": totals["unmet_kwh"],
        "unmet_percent": 100 * totals["unmet_kwh"] / max(totals["asked_kwh"], 1e-9),
        "peak_kw": float(load_kw.max()),
        "over_cap_kw": max(0.0, float((load_kw - np.array(scenario.cap_w) / 1000).max())),
        "starts_per_vehicle": totals["starts"] / len(vehicles),
    }
    if scenario.site:
        figures["over_line_amps"] = _over_line_amps(scenario, charging)
    if scenario.batteries:
        taken = zip(scenario.sessions, (sum(plan.values()) for plan in charging), strict=True)
        figures |= batteries.figures(scenario.batteries, taken, electricity_cost, scenario.road_price)
        figures["short"] = figures["ran_out"]
        figures["unmet_kwh"] = figures["road_kwh"]
        figures["unmet_percent"] = 100 * figures["road_kwh"] / max(totals["asked_kwh"], 1e-9)
    elif scenario.missing_price is not None:
        figures["electricity_cost"] = electricity_cost
        figures["cost"] += totals["unmet_kwh"] * scenario.missing_price
    figures |= bill.figures(scenario, load_kw)
    if scenario.peak_price:
        figures["electricity_cost"] = electricity_cost
        figures["cost"] += figures["peak_cost"]
    if scenario.other_load_kw is not None:
        peak_kw = float(scenario.other_load_kw.max())
        rise_kw = max(0.0, float((scenario.other_load_kw + load_kw).max()) - peak_kw)
        figures |= {"peak_increase_kw": rise_kw, "peak_increase_percent": 100 * rise_kw / max(peak_kw, 1e-9)}
    if scenario.is_driving:
        driven_miles = (totals["asked_kwh"] - totals["unmet_kwh"]) / driving.KWH_PER_MILE
        figures |= {
            "electricity_cost": electricity_cost,
            "fuel_cost": totals["fuel_cost"],
            "fuel_gallons": totals["fuel_cost"] / driving.GALLON_PRICE,
            "cost_per_mile": figures["cost"] / max(driven_miles, 1e-9),
        }
    return Score(figures, load_kw)


def power_steps(scenario: Scenario, charging: Sequence[Charging]) -> Iterator[line_currents.Step]:
    """The changes of each plug-in's power, which is a mean over each slot."""
    for session, plan in zip(scenario.sessions, charging, strict=True):
        for slot, kwh in plan.items():
            watts = kwh * 1000 / scenario.slot_h
            yield slot, session, watts
            yield slot + 1, session, -watts


def _over_line_amps(scenario: Scenario, charging: Sequence[Charging]) -> float:
    site = scenario.site
    building = scenario.building
    assert site
    if not (building and building.circuit):
        return line_currents.over_line_amps(site, power_steps(scenario, charging))
    by_slot = defaultdict(list)
    for slot, session, watts in power_steps(scenario, charging):
        if watts > 0:
            by_slot[int(slot) - scenario.first].append((slot, session, watts))
    return max([0.0, *(line_currents.over_line_amps(building.left_of(site, n), steps) for n, steps in by_slot.items())])


def _of_vehicle(routine: Routine, plan: Charging, slot_s: int) -> dict[str, float]:
    needs = routine.needs
    gains = [0.0] * len(needs.stays)
    index = 0
    for slot, kwh in sorted(plan.items()):
        while needs.stays[index].end_s <= slot * slot_s:
            index += 1
        gains[index] += kwh
    lacking_kwh = sum(shortfalls_kwh(needs, gains))
    used_kwh = sum(stay.use_kwh for stay in needs.stays)
    return {
        "asked_kwh": used_kwh if routine.miles else needs.stays[0].need_kwh,
        "unmet_kwh": lacking_kwh if needs.fuel_price is None else 0.0,
        "fuel_cost": lacking_kwh * (needs.fuel_price or 0.0),
        "stored_kwh": used_kwh - sum(gains) - lacking_kwh if routine.miles else 0.0,
        "starts": sum(slot - 1 not in plan for slot in plan),
    }
