"""What the paper works out once, from history: each cluster's adjusted prices, and its own plan."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from simulator.study import driving, full_program
from simulator.study.full_program import Leg, ProgramVehicle
from simulator.study.knowledge import Knowledge
from simulator.study.paper_clusters import cluster_days
from simulator.study.scenario import Routine, Scenario, Vehicle
from valleyfill.model.slots import DAY_S, MAX_SLOTS
from valleyfill.protocol import cluster_matching


@dataclass(frozen=True, slots=True, eq=False)
class PaperPrices:
    """One cluster's adjusted prices and its own plan, by slot from `first`."""

    first: int
    adjusted: list[float]
    primal: Sequence[float]  # the cluster's plan, in any unit: only its proportions count


@functools.lru_cache(maxsize=1)
def guides(scenario: Scenario) -> Callable[[Vehicle], PaperPrices]:
    """A look-up of the prices and the plan of each vehicle's cluster."""
    return _from_driving(scenario) if scenario.is_driving else _from_sessions(scenario)


def tariffs(scenario: Scenario) -> Callable[[Vehicle], PaperPrices]:
    """Like `guides`, but with the tariff alone, as far as it is published when a vehicle reports."""
    knowledge = Knowledge(scenario)
    day_slots = DAY_S // scenario.slot_s
    longest_s = max(vehicle.routine.stated.stays[-1].end_s - vehicle.report_s for vehicle in scenario.vehicles)
    # A day with a change of clocks may have 25 hours.
    most_slots = 2 * day_slots + int(longest_s // scenario.slot_s)

    @functools.lru_cache(maxsize=1)
    def known_in(first: int) -> PaperPrices:
        return PaperPrices(first, knowledge.prices(first, min(most_slots, scenario.slots.stop - first)), [])

    return lambda vehicle: known_in(_guided_from(scenario, knowledge, vehicle))


def _guided_from(scenario: Scenario, knowledge: Knowledge, vehicle: Vehicle) -> int:
    """The slot in which a vehicle's prices were made. They are made each day, and when a new tariff comes."""
    slot = int(vehicle.report_s // scenario.slot_s)
    day_first = slot - (slot - scenario.first) % (DAY_S // scenario.slot_s)
    return max(day_first, knowledge.prices_published_slot(slot))


def _from_driving(scenario: Scenario) -> Callable[[Vehicle], PaperPrices]:
    """Solve the program over clusters, (CLP). The adjusted price is d = p + theta - lambda, from its dual."""
    scenario = replace(scenario, prices=Knowledge(scenario).prices(scenario.first, len(scenario.slots)))
    past = scenario.past_days
    clusters = cluster_days(past, scenario.clusters, np.random.default_rng(scenario.seed))
    labels = clusters.labels(past)
    used = np.unique(labels).tolist()
    members = [[day for day, own in zip(past, labels, strict=True) if own == label] for label in used]
    optimum = full_program.solve(scenario, [_cluster_unit(scenario, some, len(some) / len(past)) for some in members])
    by_label = {
        label: PaperPrices(
            scenario.first,
            (np.array(scenario.prices) + optimum.theta - worth).round(6).tolist(),
            [charging.get(slot, 0.0) for slot in scenario.slots],
        )
        for label, charging, worth in zip(used, optimum.charging, optimum.worth, strict=True)
    }
    routines = list(dict.fromkeys(vehicle.routine for vehicle in scenario.vehicles))
    by_routine = dict(zip(routines, clusters.labels(routines).tolist(), strict=True))
    return lambda vehicle: by_label.get(by_routine[vehicle.routine], by_label[used[0]])


def _cluster_unit(scenario: Scenario, members: list[Routine], share: float) -> ProgramVehicle:
    """A cluster as one unit. Its centroid drives a little in nearly every hour, so it charges by the share parked."""
    miles = np.array([member.miles for member in members])
    needs = members[0].needs
    first_hour = int(cluster_matching.local_hour(scenario.start_s, scenario.zone))
    use_kwh = miles.mean(axis=0) * driving.KWH_PER_MILE
    rate_kwh = (miles == 0).mean(axis=0) * members[0].limits.max_w / 1000
    hours = [(first_hour + index) % 24 for index in range(len(scenario.slots))]
    legs = [
        Leg({slot: rate_kwh[hour]} if rate_kwh[hour] else {}, use_kwh[hour], use_kwh[hour])
        for slot, hour in zip(scenario.slots, hours, strict=True)
    ]
    return ProgramVehicle(share * len(scenario.vehicles), needs.soc_kwh, needs.capacity_kwh, needs.fuel_price, legs)


def _from_sessions(scenario: Scenario) -> Callable[[Vehicle], PaperPrices]:
    """Make the prices as a live aggregator with the policy `adjusted` does."""
    knowledge = Knowledge(scenario)
    day_slots = DAY_S // scenario.slot_s

    @functools.lru_cache(maxsize=1)
    def made_in(first: int) -> list[PaperPrices]:
        pricing = knowledge.pricing(first, min(MAX_SLOTS, 5 * day_slots), reported=(), policy="adjusted")
        slots = scenario.slots.stop - first
        rows = zip((pricing.common + pricing.own)[:, :slots].round(6), pricing.charge_w[:, :slots], strict=True)
        return [PaperPrices(first, adjusted.tolist(), charge_w.tolist()) for adjusted, charge_w in rows]

    def guide(vehicle: Vehicle) -> PaperPrices:
        cluster = cluster_matching.nearest(
            knowledge.forecast.clusters, cluster_matching.day_of(vehicle.routine.stated, scenario.zone)
        )
        return made_in(_guided_from(scenario, knowledge, vehicle))[cluster]

    return guide
