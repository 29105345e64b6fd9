"""The linear program whose duals give the adjusted prices.

For each group and period k: charge c, energy u that is unmet or comes from fuel, and the running total
x = x[k-1] + c + u, between the group's least and most. The charges of a period share its cap, and each line of
a circuit that can bind. Unmet energy has a high
price, so the program is never infeasible.

There is one copy of this for each scenario of arrivals. Known groups charge the same in the first period of every
scenario, since that is decided before anyone knows which comes true.

A peak charge adds a level for each month and scenario. The lowest of them is the one to go by now, since it holds the
first period's charging, and a peak can be raised later but never lowered.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from aggregator.pricing.groups import Group
from aggregator.pricing.peak_terms import PeakRows
from aggregator.pricing.solver import Program
from aggregator.pricing.vector import Vector

_TIME_LIMIT_S = 60.0
_SHORTEST_H = 1 / 12  # a kW of peak that gives a car energy for only this long is still bought


@dataclass(frozen=True, slots=True)
class Duals:
    """What the program's solution says that things are worth."""

    theta: Vector  # by period: the expected price of one more kWh of cap
    groups: list[Group]  # of all scenarios
    value: Vector  # by group and period: what one more kWh in its batteries is worth
    charge_kwh: Vector  # by group and period, times its scenario's likelihood
    lines: Vector  # by circuit's limit and period: the expected price of the whole limit for an hour
    peak_theta: Vector | None = None  # by period: like `theta`, for the room under a peak
    levels_kw: Vector | None = None  # by month


def solve(
    known: Sequence[Group],
    scenarios: Sequence[Sequence[Group]],
    prices: Vector,
    cap_kwh: Vector,
    unmet_price: float,
    hours: Vector | None = None,
    left: Vector | None = None,
    peak: PeakRows | None = None,
) -> Duals:
    """The `hours` of each period are needed only where groups have shares of circuits, or for a peak.

    `left` is the share of each circuit's limit that the building leaves in each period.
    """
    periods = len(prices)
    copies = len(scenarios)
    groups = [*known] * copies + [group for scenario in scenarios for group in scenario]
    copy_of = np.repeat(np.tile(np.arange(copies), 2), [len(known)] * copies + [len(s) for s in scenarios])
    value, charge_kwh = np.zeros((2, len(groups), periods))
    limits = np.array([(g.rate_kwh, g.least_kwh, g.most_kwh) for g in groups]).reshape(-1, 3, periods)
    # A period in which a group cannot charge needs no variables.
    group_of, period_of = np.nonzero(limits[:, 0] > 1e-9)
    shares = np.array([group.shares for group in groups]) if groups else np.zeros((0, 0))
    lines = np.zeros((shares.shape[1], periods))
    if not len(group_of):
        return Duals(np.zeros(periods), groups, value, charge_kwh, lines)
    rate_kwh, least_kwh, most_kwh = limits[group_of, :, period_of].T
    lack_price = unmet_price + peak.prices.max() / _SHORTEST_H if peak and peak.insists else unmet_price
    instead = np.array([lack_price if g.fuel_price is None else min(g.fuel_price, unmet_price) for g in groups])

    program = Program()
    charge = program.columns(prices[period_of] / unmet_price, 0, rate_kwh)
    total = program.columns(0, np.minimum(least_kwh, most_kwh), most_kwh)
    unmet = program.columns(instead[group_of] / unmet_price, 0, np.inf)
    balance = program.rows(np.zeros(len(charge)), 0)
    follows = np.flatnonzero(group_of[1:] == group_of[:-1])
    program.put(balance, charge, 1)
    program.put(balance, unmet, 1)
    program.put(balance, total, -1)
    program.put(balance[follows + 1], total[follows], 1)
    caps = program.rows(-np.inf, np.tile(cap_kwh, copies)).reshape(copies, periods)
    program.put(caps[copy_of[group_of], period_of], charge, 1)
    line_rows = []
    for line in range(len(lines) if hours is not None else 0):
        assert hours is not None
        # In kWh of a usual vehicle on it, and only for the periods in which its vehicles could fill it.
        usual = shares[:, line].max() or 1.0
        takes = shares[group_of, line] / usual
        place = copy_of[group_of] * periods + period_of
        most_kwh = np.tile(hours * (1.0 if left is None else left[line]) / usual, copies)
        binds = np.bincount(place, takes * rate_kwh, copies * periods) > most_kwh
        rows = program.rows(-np.inf, most_kwh[binds])
        on_it = binds[place] & (takes > 0)
        program.put(rows[binds.cumsum()[place[on_it]] - 1], charge[on_it], takes[on_it])
        line_rows.append((rows, np.flatnonzero(binds) % periods, usual))
    if peak:
        assert hours is not None
        levels = program.columns(np.tile(peak.prices / unmet_price, copies), np.tile(peak.least_kw, copies), np.inf)
        levels = levels.reshape(copies, -1)
        under = program.rows(-np.inf, np.tile(-peak.building_kw * hours, copies)).reshape(copies, periods)
        program.put(under[copy_of[group_of], period_of], charge, 1)
        program.put(under.ravel(), levels[:, peak.month_of].ravel(), -np.tile(hours, copies))
    now = charge[(period_of == 0) & (group_of < len(known) * copies)].reshape(copies, -1)
    same = program.rows(np.zeros(now[1:].size), 0)
    program.put(same, now[1:].ravel(), 1)
    program.put(same, now[:-1].ravel(), -1)

    solution = program.solve(_TIME_LIMIT_S)
    value[group_of, period_of] = solution.duals[balance] * unmet_price
    charge_kwh[group_of, period_of] = solution.values[charge] / copies
    theta = -solution.duals[caps].mean(axis=0) * unmet_price
    for line, (rows, its_periods, usual) in enumerate(line_rows):
        worth = np.bincount(its_periods, -solution.duals[rows], periods) / copies * unmet_price
        lines[line] = np.clip(worth, 0, unmet_price - prices) / usual
    # Where the cap is zero, its price has no bound.
    duals = Duals(np.clip(theta, 0, unmet_price - prices), groups, value, charge_kwh, lines)
    if peak:
        # Where nobody can charge, the building may set the level, which says nothing of a vehicle's kWh.
        is_used = np.bincount(period_of, minlength=periods) > 0
        peak_theta = np.maximum(0, -solution.duals[under].mean(axis=0) * unmet_price) * is_used
        return replace(duals, peak_theta=peak_theta, levels_kw=solution.values[levels].min(axis=0))
    return duals
