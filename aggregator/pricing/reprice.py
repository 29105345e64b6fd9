"""Adjusted prices from a snapshot of the fleet. This is the slow part, and it touches nothing that bookings use."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from datetime import tzinfo

import numpy as np

from aggregator.pricing import program
from aggregator.pricing.circuit_groups import groups_on_lines
from aggregator.pricing.circuit_prices import CircuitPrices
from aggregator.pricing.forecast import Forecast
from aggregator.pricing.groups import Group, Member, expected_group, reported_groups
from aggregator.pricing.peak_terms import PeakRows, PeakTerms, steering
from aggregator.pricing.solver import SolverError
from aggregator.pricing.vector import Vector
from aggregator.wiring.circuits import Wiring
from aggregator.wiring.loading import Limit, Loadings
from valleyfill.model.needs import OPEN_END_S, Needs, advanced
from valleyfill.model.slots import DAY_S, HOUR_S, Grid, PowerSchedule
from valleyfill.model.tables import Table
from valleyfill.model.tariff import Tariff, price_scale, tariff_of

_FINE_S = 1 * HOUR_S  # the program has every slot this far ahead; after that, hours and changes of price or cap
_OPEN_STAY_S = 36 * HOUR_S  # for which a stay with no known end is planned
_GROUPS = 40  # of reported needs
_GROUPS_EACH = 12  # of them where there are several scenarios
_FILL_FIRST = 0.04  # taken off theta, so that a slot that the program fills wins its tie with a dearer, empty one
_UNMET_SCALES = 2.0  # unmet energy costs this many usual prices more than the dearest slot
_LEAST_UNMET_SCALES = 0.1
_UNTRUSTED_SCALES = 0.25  # the most that arrivals add to theta, in usual prices, with next to no history
_OWN_WEIGHT = 0.001  # a cluster's own term only breaks ties
_RECURRING_S = 2.5 * DAY_S  # needs that are reported this far ahead are taken to go on
_LEAST_CAR_W = 1400  # 6 A, for a car that names no least power


@dataclass(frozen=True, slots=True)
class PricingInput:
    """All that one re-pricing needs. It shares nothing that changes with the ledger."""

    utc_s: float
    grid: Grid
    zone: tzinfo
    prices: Table
    caps_w: list[int]
    forecast: Forecast
    members: list[tuple[Member, PowerSchedule]] | None  # from `sampling`; None if still to be read from the disk
    policy: str = "rolling"
    missing_price: float = 0.0  # of a kWh that a car leaves without; 0 if the operator has set none
    wiring: Wiring = field(default_factory=Wiring)
    left_by_building: Mapping[Limit, Vector] = field(default_factory=dict)  # as a share of the limit, in each slot
    peak: PeakTerms | None = None


@dataclass(frozen=True, slots=True)
class Pricing:
    """The result of a re-pricing. Each series is by slot, from that of `utc_s`."""

    utc_s: float
    clusters_version: int
    tariff: Tariff
    common: Vector  # the tariff plus theta, the price of the cap
    own: Vector  # by cluster: what it adds to that
    expected_w: Vector
    charge_w: Vector  # by cluster: the program's own plan
    problem: str = ""
    missing_price: float = 0.0
    circuits: CircuitPrices | None = None
    peak_levels_w: Mapping[str, int] = field(default_factory=dict)  # by month, if a peak is charged for


def reprice(snapshot: PricingInput) -> Pricing:
    grid = snapshot.grid
    utc_s = snapshot.utc_s
    clusters = snapshot.forecast.clusters
    first = grid.slot_at(utc_s)
    tariff = tariff_of(snapshot.prices, snapshot.zone, first, grid.slots, grid.slot_s)
    prices = np.array(tariff.planning_prices())
    scale = price_scale(tariff.prices)

    starts_s = (first + np.arange(grid.slots)) * grid.slot_s
    caps_w = np.array(snapshot.caps_w)
    opens = (starts_s < utc_s + _FINE_S) | (starts_s % HOUR_S == 0)
    opens[1:] |= (starts_s[1:] < utc_s + DAY_S) & ((np.diff(prices) != 0) | (np.diff(caps_w) != 0))
    if snapshot.peak:
        opens[1:] |= np.diff(snapshot.peak.month_of_slot) != 0
    period_of = opens.cumsum() - 1
    edges_s = np.append(np.maximum(starts_s[opens], utc_s), grid.end_s(utc_s))
    kwh_per_w = np.diff(edges_s) / HOUR_S / 1000

    def by_period(values: Vector) -> Vector:
        return np.bincount(period_of, values) / np.bincount(period_of)

    rolling = snapshot.policy == "rolling"
    own, charge_w = np.zeros((2, len(clusters.centroids), grid.slots))
    try:
        unmet_price = prices.max() + _UNMET_SCALES * scale
        if snapshot.missing_price:
            # Never below a slot's price, since agents book what a trip needs at any price.
            unmet_price = max(snapshot.missing_price, prices.max() + _LEAST_UNMET_SCALES * scale)
        known, scenarios, limits = _groups(snapshot, edges_s)
        left = np.array([by_period(snapshot.left_by_building.get(limit, np.ones(grid.slots))) for limit in limits])
        market = (by_period(prices), by_period(caps_w) * kwh_per_w, unmet_price, 1000 * kwh_per_w, left)
        peak = None
        if terms := snapshot.peak:
            peak = PeakRows(
                month_of=terms.month_of_slot[opens],
                building_kw=by_period(np.array(terms.building_w)) / 1000,
                least_kw=terms.least_w(_least_car_w(snapshot)) / 1000,
                prices=_peak_prices(snapshot, terms, [*known, *scenarios[0]], edges_s),
                insists=not snapshot.missing_price,
            )
        duals = program.solve(known, scenarios, *market, peak)
        sure = duals
        theta = duals.theta
        lines = duals.lines
        if rolling and snapshot.forecast.trust < 1 and any(scenarios):
            # Scenarios drawn from a few sessions hold crowds that never come, so they may add only a little.
            most_added = _UNTRUSTED_SCALES * scale / (1 - snapshot.forecast.trust)
            sure = program.solve(known, [[]], *market, peak)
            theta = np.minimum(theta, sure.theta + most_added)
            lines = snapshot.forecast.trust * lines + (1 - snapshot.forecast.trust) * (sure.lines if known else 0)
    except SolverError as error:
        return Pricing(
            utc_s=utc_s,
            clusters_version=clusters.version,
            tariff=tariff,
            common=prices,
            own=own,
            expected_w=np.zeros(grid.slots),
            charge_w=charge_w,
            problem=f"Re-pricing failed ({error}), so vehicles plan by the tariff alone.",
            missing_price=snapshot.missing_price,
        )

    peak_levels_w = {}
    if terms and peak:
        trust = snapshot.forecast.trust
        hoped_kw, sure_kw = (peak.least_kw if each.levels_kw is None else each.levels_kw for each in (duals, sure))
        # The solver stops a hair above a bound, which must not pass for a rise.
        levels_w = np.maximum(peak.least_kw, trust * hoped_kw + (1 - trust) * sure_kw) * 1000 - 0.5
        peak_levels_w = {month.name: math.ceil(w) for month, w in zip(terms.months, levels_w, strict=True)}
        if duals.peak_theta is not None:
            theta = np.maximum(theta, steering(theta + duals.peak_theta, by_period(prices), scale))
    labels = np.array([group.cluster for group in duals.groups])
    for label in np.intersect1d(labels, np.arange(len(own))).astype(int):
        # Energy is worth as much before a group arrives as when it does, and nothing once it has left.
        worth = np.clip(duals.value[labels == label], 0, scale if rolling else unmet_price)
        worth = np.maximum.accumulate(worth[:, ::-1], axis=1)[:, ::-1].mean(axis=0)
        own[label] = -(_OWN_WEIGHT if rolling else 1.0) * worth[period_of]
        charge_w[label] = (duals.charge_kwh[labels == label].sum(axis=0) / kwh_per_w)[period_of]
    expected_w = duals.charge_kwh[np.array([g.expected for g in duals.groups], dtype=bool)].sum(axis=0) / kwh_per_w
    discount = _FILL_FIRST * scale if rolling else 0.0
    line_prices = {limit: line[period_of] for limit, line in zip(limits, lines, strict=False)}
    circuits = CircuitPrices(first, scale, line_prices, np.maximum(discount - theta, 0)[period_of])
    return Pricing(
        utc_s=utc_s,
        clusters_version=clusters.version,
        tariff=tariff,
        common=prices + np.maximum(theta - discount, 0)[period_of],
        own=own,
        expected_w=expected_w[period_of],
        charge_w=charge_w,
        missing_price=snapshot.missing_price,
        circuits=circuits if snapshot.wiring else None,
        peak_levels_w=peak_levels_w,
    )


def _least_car_w(snapshot: PricingInput) -> int:
    """The least power at which each of the vehicles could charge, if one did at a time."""
    limits = (member.limits for member, _ in snapshot.members or ())
    return max((each.min_w or min(each.max_w, _LEAST_CAR_W) for each in limits), default=0)


def _peak_prices(snapshot: PricingInput, terms: PeakTerms, groups: list[Group], edges_s: Vector) -> Vector:
    """By month. A peak can be raised tomorrow but never lowered, so with no sign of more such days it costs all."""
    periods = np.flatnonzero(sum((group.rate_kwh for group in groups), np.zeros(len(edges_s) - 1)))
    until_s = float(edges_s[periods[-1] + 1]) if len(periods) else snapshot.utc_s
    # Against a price on missing energy, the whole of it on one night would keep a new site from ever charging.
    if snapshot.forecast.trust or snapshot.missing_price or until_s > snapshot.utc_s + _RECURRING_S:
        return terms.spread_prices(snapshot.utc_s, until_s)
    return np.full(len(terms.months), terms.price)


def _planned_until_s(needs: Needs, utc_s: float) -> float:
    ends_s = [stay.end_s for stay in needs.stays[-2:]]
    return max((end_s if end_s < OPEN_END_S else utc_s + _OPEN_STAY_S for end_s in ends_s), default=0.0)


def _groups(snapshot: PricingInput, edges_s: Vector) -> tuple[list[Group], list[list[Group]], list[Limit]]:
    """The program's groups of reported needs, those of each scenario of arrivals, and the circuits' limits."""
    utc_s = snapshot.utc_s
    forecast = snapshot.forecast
    if snapshot.policy == "adjusted":
        return [], [[expected_group(arrivals, edges_s) for arrivals in forecast.by_cluster(utc_s, edges_s[-1])]], []
    members = [
        replace(member, needs=advanced(member.needs, member.limits, firm, snapshot.grid.slot_s, utc_s))
        for member, firm in snapshot.members or ()
    ]
    coming = [(s.start_s, m.weight) for m in members for s in m.needs.stays if s.end_s > s.start_s > utc_s]
    announced = np.array(coming).reshape(-1, 2)
    # Arrivals matter as far ahead as some vehicle plans, or one that comes soon might.
    last_s = max((_planned_until_s(member.needs, utc_s) for member in members), default=0.0)
    scenarios = forecast.scenarios(utc_s, min(edges_s[-1], max(last_s, utc_s + DAY_S)), announced)
    most = _GROUPS_EACH if scenarios[1:] else _GROUPS
    if snapshot.wiring:
        least_left = {limit: float(left.min()) for limit, left in snapshot.left_by_building.items()}
        loadings = Loadings(snapshot.wiring)
        return groups_on_lines(loadings, members, scenarios, forecast.chargers, edges_s, most, least_left)
    expected = [[expected_group(arrivals, edges_s) for arrivals in scenario] for scenario in scenarios]
    return reported_groups(members, edges_s, most), expected, []
