"""Studies of many runs: over seeded fleets, and in search of the smallest cap."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from simulator.study import driving
from simulator.study.policies import IGNORE_THE_CAP, play
from simulator.study.scenario import Progress, Scenario
from simulator.study.scoring import score

_CAP_WITHIN = 1.02
_USUAL_STEPS = 8


def resampled(scenario: Scenario, number: int) -> Scenario:
    """Another fleet of the same size, drawn with replacement. Its history is drawn apart from it."""
    random = np.random.default_rng([scenario.seed, number])

    def drawn(size: int) -> list[int]:
        return [int(index) for index in random.integers(max(size, 1), size=size)]

    vehicles = scenario.vehicles
    past = scenario.past_sessions
    if not scenario.is_driving:
        fleet = [vehicles[index] for index in sorted(drawn(len(vehicles)))]
        return replace(scenario, vehicles=fleet, past_sessions=[past[index] for index in drawn(len(past))])
    routines = [vehicles[index].routine for index in drawn(len(vehicles))]
    fleet = driving.reporting_in_order([vehicle.name for vehicle in vehicles], routines, scenario.start_s)
    return replace(scenario, vehicles=fleet, past_days=[scenario.past_days[i] for i in drawn(len(scenario.past_days))])


def over_fleets(
    scenario: Scenario, policies: Sequence[str], fleets: int, progress: Progress
) -> dict[str, list[dict[str, float]]]:
    figures: dict[str, list[dict[str, float]]] = {policy: [] for policy in policies}
    for number in range(fleets):
        fleet = resampled(scenario, number)
        for policy in policies:
            figures[policy].append(score(fleet, play(fleet, policy)).figures)
        progress((number + 1) / fleets)
    return figures


def smallest_cap_kw(scenario: Scenario, policy: str, progress: Progress) -> float:
    """The least constant cap, within 2%, that leaves no more cars short than no cap does.

    A policy that ignores the cap needs a connection as large as its peak.
    """

    def run(cap_w: float) -> dict[str, float]:
        capped = replace(scenario, cap_w=[math.ceil(cap_w)] * len(scenario.slots))
        return score(capped, play(capped, policy)).figures

    free = run(scenario.uncapped_w)
    if policy in IGNORE_THE_CAP or not free["energy_kwh"]:
        return round(free["peak_kw"], 2)
    low_w = free["energy_kwh"] * 1000 / (len(scenario.slots) * scenario.slot_h) / 4
    high_w = float(scenario.uncapped_w)
    steps = 0
    while high_w > low_w * _CAP_WITHIN:
        middle_w = math.sqrt(low_w * high_w)
        steps += 1
        if run(middle_w)["short"] <= free["short"]:
            high_w = middle_w
        else:
            low_w = middle_w
        progress(min(1.0, steps / _USUAL_STEPS))
    return math.ceil(high_w / 10) / 100
