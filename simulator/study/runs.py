"""Studies of many runs: over seeded fleets, and in search of the smallest cap."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from simulator import line_currents
from simulator.study import driving
from simulator.study.policies import IGNORE_THE_CAP, play
from simulator.study.scenario import Progress, Scenario
from simulator.study.scoring import Score, power_steps, score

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

    def run(cap_w: float) -> Score:
        capped = replace(scenario, cap_w=[math.ceil(cap_w)] * len(scenario.slots))
        return score(capped, play(capped, policy))

    free_score = run(scenario.uncapped_w)
    free = free_score.figures
    if policy in IGNORE_THE_CAP or not free["energy_kwh"]:
        return round(float((free_score.load_kw + np.array(scenario.building_under_cap_w) / 1000).max()), 2)
    low_w = free["energy_kwh"] * 1000 / (len(scenario.slots) * scenario.slot_h) / 4
    least_w = _least(lambda cap_w: run(cap_w).figures["short"] <= free["short"], low_w, scenario.uncapped_w, progress)
    return math.ceil(least_w / 10) / 100


def smallest_fuse_amps(scenario: Scenario, policy: str, progress: Progress) -> float:
    """Likewise for the amps on each line of a fuse that feeds all the circuits, with no cap in kW."""
    site = scenario.site
    assert site
    uncapped = replace(scenario, cap_w=[scenario.uncapped_w] * len(scenario.slots))
    charging = play(uncapped, policy)
    free = score(uncapped, charging).figures
    peak_amps = max(line_currents.peak_amps(site.behind_fuse(math.inf), power_steps(uncapped, charging)).values())
    building = scenario.building
    building_amps = max(map(building.amps, range(len(scenario.slots)))) if building else 0.0
    if policy in IGNORE_THE_CAP or not free["energy_kwh"]:
        return math.ceil(round((peak_amps + building_amps) * 10, 6)) / 10

    def serves(amps: float) -> bool:
        fused = replace(uncapped, site=site.behind_fuse(amps))
        return score(fused, play(fused, policy)).figures["short"] <= free["short"]

    volts = max(station.volts for station in site.stations.values())
    low_amps = free["energy_kwh"] * 1000 / (len(scenario.slots) * scenario.slot_h) / (3 * volts) / 4
    # Bookings exceed what flows, so a fuse of the peak itself may be too small.
    high_amps = scenario.uncapped_w / min(station.volts for station in site.stations.values()) + building_amps
    return math.ceil(_least(serves, low_amps, high_amps, progress) * 10) / 10


def _least(serves: Callable[[float], bool], low: float, high: float, progress: Progress) -> float:
    steps = 0
    while high > low * _CAP_WITHIN:
        middle = math.sqrt(low * high)
        steps += 1
        if serves(middle):
            high = middle
        else:
            low = middle
        progress(min(1.0, steps / _USUAL_STEPS))
    return high
