"""The pricing program's groups on a site with circuits: only vehicles that load the lines alike are summed."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from aggregator.pricing.circuit_prices import share_of
from aggregator.pricing.forecast import Arrivals
from aggregator.pricing.groups import Group, Member, expected_group, reported_groups
from aggregator.pricing.vector import Vector
from aggregator.wiring.loading import Limit, Loading, Loadings
from valleyfill.model.slots import HOUR_S

# So that the program does not grow with the site. The ledger holds the limits that are left out, at no price.
_MOST_LIMITS = 48
_MOST_KINDS = 48  # of known vehicles, by the lines that they load
_MOST_EXPECTED_KINDS = 8
_GROUPS_ALIKE = 2  # at least, for the vehicles of one kind


def groups_on_lines(
    loadings: Loadings,
    members: Sequence[Member],
    scenarios: Sequence[Sequence[Arrivals]],
    past_chargers: Sequence[str],
    edges_s: Vector,
    most: int,
    least_left: Mapping[Limit, float] | None = None,
) -> tuple[list[Group], list[list[Group]], list[Limit]]:
    """The groups of reported needs, those of each scenario of arrivals, and the limits that their shares are of.

    `least_left` is the share of a limit that the building leaves at its busiest.
    """
    wired = loadings.wiring.chargers
    on_lines = [loadings.of(member.vehicle, member.phases) for member in members]
    # Arrivals come to the chargers that they came to in the history. Where that one is not known, they come to any.
    past = [loadings.usual(name) if name in wired else None for name in past_chargers]
    anywhere = _summed(loadings, [(loadings.usual(name), 1 / len(wired)) for name in wired])
    crowding = _summed(
        loadings, [(each, m.weight * m.limits.max_w / 1000) for m, each in zip(members, on_lines, strict=True)]
    )
    past_kw = _expected_kw(scenarios, len(past), edges_s)
    crowding += _summed(loadings, [(each, kw) for each, kw in zip(past, past_kw, strict=True) if each and kw])
    crowding += anywhere * sum(kw for each, kw in zip(past, past_kw, strict=True) if each is None)
    if least_left:
        crowding /= [max(least_left.get(limit, 1.0), 0.01) for limit in loadings.limits]
    places = [int(place) for place in np.argsort(-crowding, kind="stable")[:_MOST_LIMITS] if crowding[place] > 1]
    limits = [loadings.limits[place] for place in places]
    by_loading = {each: _summed(loadings, [(each, 1.0)])[places] for each in {*on_lines, *past} if each}

    known = []
    shares = np.array([by_loading[each] for each in on_lines]).reshape(len(members), len(places))
    weights = np.array([member.weight for member in members])
    kinds = _kinds(shares, limits, _MOST_KINDS)
    for kind in np.unique(kinds):
        rows = np.flatnonzero(kinds == kind).tolist()
        mean = tuple(np.average(shares[rows], 0, weights[rows]).tolist())
        count = max(_GROUPS_ALIKE, most * len(rows) // len(members))
        known += [replace(group, shares=mean) for group in reported_groups([members[r] for r in rows], edges_s, count)]

    shares = np.array([by_loading[each] if each else anywhere[places] for each in past]).reshape(len(past), len(places))
    kinds = _kinds(shares, limits, _MOST_EXPECTED_KINDS)
    usual = {
        kind: tuple(np.average(shares[kinds == kind], 0, past_kw[kinds == kind] + 1e-9).tolist())
        for kind in np.unique(kinds)
    }
    expected: list[list[Group]] = [[] for _ in scenarios]
    for groups, scenario in zip(expected, scenarios, strict=True):
        for arrivals in scenario:
            of_rows = kinds[arrivals.charger.astype(int)]
            groups += [
                replace(expected_group(arrivals.only(of_rows == kind), edges_s), shares=usual[kind])
                for kind in np.unique(of_rows)
            ]
    return known, expected, limits


def _expected_kw(scenarios: Sequence[Sequence[Arrivals]], chargers: int, edges_s: Vector) -> Vector:
    """By charger: the power of the arrivals that are there in the fullest hour of the fullest scenario."""
    fullest_kw = np.zeros(chargers)
    hours_s = np.arange(edges_s[0], edges_s[-1], HOUR_S)
    for scenario in filter(None, scenarios):
        arrive_s, depart_s, kw, charger = np.hstack(
            [(each.arrive_s, each.depart_s, each.weight * each.max_kw, each.charger) for each in scenario]
        )
        there_kw = np.array([kw[(arrive_s < hour_s + HOUR_S) & (depart_s > hour_s)].sum() for hour_s in hours_s])
        if there_kw.max() > fullest_kw.sum():
            hour_s = hours_s[there_kw.argmax()]
            there = (arrive_s < hour_s + HOUR_S) & (depart_s > hour_s)
            fullest_kw = np.bincount(charger.astype(int), kw * there, chargers).astype(float)
    return fullest_kw


def _summed(loadings: Loadings, demands_kw: Sequence[tuple[Loading, float]]) -> Vector:
    """The share of each of a site's limits that some vehicles would take."""
    by_loading: dict[Loading, float] = defaultdict(float)
    for loading, kw in demands_kw:
        by_loading[loading] += kw
    shares = np.zeros(len(loadings.limits))
    for loading, kw in by_loading.items():
        for place, per_w in zip(loading.limits, loading.per_w, strict=True):
            shares[place] += share_of(loadings.limits[place], per_w) * kw
    return shares


def _kinds(shares: Vector, limits: Sequence[Limit], most: int) -> Vector:
    """Number the rows of shares by their lines, or if that makes too many kinds, by their most crowded circuits."""
    if not shares.size:
        return np.zeros(len(shares))
    circuits = np.array([limit.circuit for limit in limits])
    on_circuits = np.transpose([shares[:, circuits == name].any(axis=1) for name in dict.fromkeys(circuits)])
    for keys in (shares, shares > 0, *(on_circuits[:, :count] for count in range(on_circuits.shape[1], 0, -1))):
        distinct, kinds = np.unique(keys, axis=0, return_inverse=True)
        if len(distinct) <= most:
            break
    return kinds.ravel().astype(float)
