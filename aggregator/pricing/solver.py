"""A linear program, built from arrays and solved by HiGHS."""

from typing import NamedTuple

import highspy
import numpy as np
from numpy.typing import ArrayLike, NDArray

from aggregator.pricing.vector import Vector

Indices = NDArray[np.intp]

_PRECISION = 1e-3  # in kWh, in shares of a usual price, and as a share of the whole cost


class SolverError(Exception):
    """No optimum was found. The message says how the solver ended."""


class Solution(NamedTuple):
    values: Vector  # by column
    duals: Vector  # by row: what raising its bound adds to the cost


class Program:
    """Minimises a linear cost. Add columns (variables) and rows (constraints), and `put` the factors between them."""

    def __init__(self) -> None:
        self._columns: list[Vector] = []
        self._rows: list[Vector] = []
        self._entries: list[Vector] = []

    def columns(self, cost: ArrayLike, lower: ArrayLike, upper: ArrayLike) -> Indices:
        return _append(self._columns, cost, lower, upper)

    def rows(self, lower: ArrayLike, upper: ArrayLike) -> Indices:
        return _append(self._rows, lower, upper)

    def put(self, rows: Indices, columns: Indices, values: ArrayLike) -> None:
        _append(self._entries, rows, columns, values)

    def solve(self, time_limit_s: float = np.inf, corner: bool = False) -> Solution:
        """Where there are several optima, gives one from their middle, unless a `corner` is asked for."""
        program = highspy.HighsLp()
        solver = highspy.Highs()  # type: ignore[no-untyped-call]
        columns, bounds, entries = (np.hstack(parts) for parts in (self._columns, self._rows, self._entries))
        program.num_col_ = columns.shape[1]
        program.num_row_ = bounds.shape[1]
        program.col_cost_, program.col_lower_, program.col_upper_ = columns
        program.row_lower_, program.row_upper_ = bounds
        in_rows, in_columns, values = entries[:, np.argsort(entries[1], kind="stable")]
        program.a_matrix_.start_ = np.searchsorted(in_columns, np.arange(program.num_col_ + 1)).tolist()
        program.a_matrix_.index_ = in_rows.astype(int).tolist()
        program.a_matrix_.value_ = values.tolist()
        # Simplex duals sit at a corner and tie; those of an interior point do not. Presolve would bring corners back.
        options: dict[str, bool | float | str] = {"output_flag": False, "time_limit": time_limit_s}
        for name, setting in (
            options | {"solver": "ipm", "run_crossover": "on" if corner else "off", "presolve": "off"}
        ).items():
            solver.setOptionValue(name, setting)
        if solver.passModel(program) == highspy.HighsStatus.kError:
            raise SolverError("the solver refused the program")
        solver.run()
        # The interior-point solver calls its duals valid even after a time-out, or on an infeasible program.
        status = solver.getModelStatus()
        if status == highspy.HighsModelStatus.kUnknown:
            _check_precision(solver.getInfo())
        elif status != highspy.HighsModelStatus.kOptimal:
            raise SolverError(solver.modelStatusToString(status).lower())
        solution = solver.getSolution()
        if not solution.dual_valid or not np.isfinite(solution.row_dual).all():
            raise SolverError("the solver gave no usable duals")
        return Solution(np.array(solution.col_value), np.array(solution.row_dual))


def _check_precision(info: highspy.HighsInfo) -> None:
    """With no crossover, a large fleet's solve may finish just outside the solver's own tolerance of 1e-7."""
    cost_error: float = info.primal_dual_objective_error  # type: ignore[attr-defined]  # missing from the stubs
    errors = (info.max_primal_infeasibility, info.max_dual_infeasibility, cost_error)
    if not all(0 <= error <= _PRECISION for error in errors):
        raise SolverError("the solution is not precise enough")


def _append(parts: list[Vector], *arrays: ArrayLike) -> Indices:
    first = sum(part.shape[1] for part in parts)
    parts.append(np.array(np.broadcast_arrays(*arrays), dtype=float).reshape(len(arrays), -1))
    return np.arange(first, first + parts[-1].shape[1])
