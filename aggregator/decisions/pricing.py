"""Adjusted prices from a snapshot of the fleet. This is the slow part, and it touches nothing that bookings use."""

from dataclasses import dataclass
from datetime import tzinfo

import numpy as np

from aggregator.decisions import program
from aggregator.decisions.forecast import Forecast
from aggregator.decisions.groups import Member, expected_group, reported_groups
from valleyfill.model.days import Vector
from valleyfill.model.needs import advanced
from valleyfill.model.slots import HOUR_S, Grid, Profile
from valleyfill.model.tables import Table
from valleyfill.model.tariff import Tariff, price_scale, tariff_of

_FINE_S = 4 * HOUR_S  # the program has every slot this far ahead, and hours after that
_UNMET_SCALES = 10.0  # unmet energy costs this many usual prices more than the dearest slot
_OWN_WEIGHT = 0.001  # a cluster's own term only breaks ties


@dataclass(frozen=True, slots=True)
class Snapshot:
    utc_s: float
    grid: Grid
    zone: tzinfo
    prices: Table
    caps_w: list[int]
    forecast: Forecast
    members: list[tuple[Member, Profile]]  # each with its firm grant


@dataclass(frozen=True, slots=True)
class Pricing:
    """By slot, from that of `utc_s`."""

    utc_s: float
    clusters_version: int
    tariff: Tariff
    common: Vector  # p + theta
    own: Vector  # by cluster: what it adds to that
    expected_w: Vector
    problem: str = ""


def reprice(snapshot: Snapshot) -> Pricing:
    grid, utc_s, clusters = snapshot.grid, snapshot.utc_s, snapshot.forecast.clusters
    first = grid.slot_at(utc_s)
    tariff = tariff_of(snapshot.prices, snapshot.zone, first, grid.slots, grid.slot_s)
    prices, scale = np.array(tariff.leaning()), price_scale(tariff.prices)

    starts_s = (first + np.arange(grid.slots)) * grid.slot_s
    opens = (starts_s < utc_s + _FINE_S) | (starts_s % HOUR_S == 0)
    period_of, edges_s = opens.cumsum() - 1, np.append(np.maximum(starts_s[opens], utc_s), grid.end_s(utc_s))
    hours = np.diff(edges_s) / HOUR_S

    def by_period(values: Vector) -> Vector:
        return np.bincount(period_of, values) / np.bincount(period_of)

    members = [
        Member(member.cluster, advanced(member.needs, member.limits, firm, grid.slot_s, utc_s), member.limits)
        for member, firm in snapshot.members
    ]
    announced_s = np.array([s.start_s for m in members for s in m.needs.stays if s.end_s > s.start_s > utc_s])
    groups = reported_groups(members, edges_s)
    groups += [expected_group(a, edges_s) for a in snapshot.forecast.arrivals(utc_s, edges_s[-1], announced_s)]

    own = np.zeros((len(clusters.centroids), grid.slots))
    cap_kwh = by_period(np.array(snapshot.caps_w) / 1000) * hours
    try:
        duals = program.solve(groups, by_period(prices), cap_kwh, prices.max() + _UNMET_SCALES * scale)
    except program.SolverError as error:
        problem = f"Re-pricing failed ({error}), so vehicles plan by the tariff alone."
        return Pricing(utc_s, clusters.version, tariff, prices, own, np.zeros(grid.slots), problem)

    labels = np.array([group.cluster for group in groups])
    for label in range(len(own)):
        if (labels == label).any():
            # Energy is worth as much before a group arrives as when it does, and nothing once it has left.
            worth = np.clip(duals.value[labels == label], 0, scale)
            own[label] = -_OWN_WEIGHT * np.maximum.accumulate(worth[:, ::-1], axis=1)[:, ::-1].mean(axis=0)[period_of]
    expected_w = duals.charge_kwh[np.array([group.expected for group in groups], dtype=bool)].sum(axis=0) / hours * 1000
    return Pricing(utc_s, clusters.version, tariff, prices + duals.theta[period_of], own, expected_w[period_of])
