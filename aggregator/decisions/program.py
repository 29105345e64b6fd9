"""The clustered linear program, in HiGHS.

For each group g and period k: charge c, unmet energy u, and the running total x = x[k-1] + c + u between the group's
least and most. The charges of a period share its cap. Unmet energy has a high price, so it is never infeasible.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import highspy
import numpy as np

from aggregator.decisions.groups import Group
from valleyfill.model.days import Vector

_TIME_LIMIT_S = 60.0


class SolverError(Exception):
    pass


@dataclass(frozen=True, slots=True)
class Duals:
    theta: Vector  # by period: the price of one more kWh of cap
    value: Vector  # by group and period: what one more kWh in its batteries is worth
    charge_kwh: Vector  # by group and period


def solve(groups: Sequence[Group], prices: Vector, cap_kwh: Vector, unmet_price: float) -> Duals:
    periods = len(prices)
    value, charge_kwh = np.zeros((2, len(groups), periods))
    # A period in which a group cannot charge needs no variables.
    rate_kwh = np.array([group.rate_kwh for group in groups]).reshape(-1, periods)
    group_of, period_of = np.nonzero(rate_kwh > 1e-9)
    count = len(group_of)
    if not count:
        return Duals(np.zeros(periods), value, charge_kwh)
    least_kwh = np.array([group.least_kwh for group in groups])[group_of, period_of]
    most_kwh = np.array([group.most_kwh for group in groups])[group_of, period_of]
    rows, ones, zeros = np.arange(count), np.ones(count), np.zeros(count)
    follows = np.append(group_of[1:] == group_of[:-1], False)

    # Columns are all c, all x, all u. Rows are each balance, then each cap.
    columns = np.concatenate([rows, rows, count + rows, count + rows[follows], 2 * count + rows])
    in_rows = np.concatenate([rows, count + period_of, rows, rows[follows] + 1, rows])
    entries = np.concatenate([ones, ones, -ones, ones[follows], ones])
    order = np.argsort(columns, kind="stable")

    program = highspy.HighsLp()
    program.num_col_, program.num_row_ = 3 * count, count + periods
    program.col_cost_ = np.concatenate([prices[period_of], zeros, unmet_price * ones]) / unmet_price
    program.col_lower_ = np.concatenate([zeros, np.minimum(least_kwh, most_kwh), zeros])
    program.col_upper_ = np.concatenate([rate_kwh[group_of, period_of], most_kwh, np.inf * ones])
    program.row_lower_ = np.concatenate([zeros, np.full(periods, -np.inf)])
    program.row_upper_ = np.concatenate([zeros, cap_kwh])
    program.a_matrix_.start_ = np.searchsorted(columns[order], np.arange(3 * count + 1))
    program.a_matrix_.index_ = in_rows[order]
    program.a_matrix_.value_ = entries[order]

    solution = _run(program)
    duals = np.array(solution.row_dual) * unmet_price
    value[group_of, period_of] = duals[:count]
    charge_kwh[group_of, period_of] = solution.col_value[:count]
    # Where the cap is zero, its price has no bound.
    return Duals(np.clip(-duals[count:], 0, unmet_price - prices), value, charge_kwh)


def _run(program: highspy.HighsLp) -> highspy.HighsSolution:
    solver = highspy.Highs()  # type: ignore[no-untyped-call]
    # Simplex duals sit at a corner and tie; those of an interior point do not. Presolve would bring corners back.
    options: dict[str, bool | str] = {"output_flag": False, "solver": "ipm", "run_crossover": "off", "presolve": "off"}
    for name, setting in options.items():
        solver.setOptionValue(name, setting)
    solver.setOptionValue("time_limit", _TIME_LIMIT_S)
    solver.passModel(program)
    solver.run()
    solution = solver.getSolution()
    if not solution.dual_valid or not np.isfinite(solution.row_dual).all():
        raise SolverError(solver.modelStatusToString(solver.getModelStatus()))
    return solution
