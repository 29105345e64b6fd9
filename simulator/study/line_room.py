"""Holds the policies that have no ledger to the same limits on each line as the ledger keeps."""

import math
from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from aggregator.pricing.solver import Indices, Program
from aggregator.pricing.vector import Vector
from aggregator.wiring.loading import Loadings
from simulator.study.scenario import Scenario
from valleyfill.model.sessions import ChargingSession


class LineRoom:
    """What is left on each line in each slot. In a case with no circuits, that is endless."""

    def __init__(self, scenario: Scenario) -> None:
        self._site = scenario.site
        self._slot_h = scenario.slot_h
        self._loadings = Loadings(self._site.wiring) if self._site else None
        self._shares: dict[ChargingSession, list[tuple[int, float]]] = {}
        self._used: dict[tuple[int, int], float] = defaultdict(float)  # by limit and slot, where 1 is all of it
        self._first = scenario.first
        if self._site and self._loadings and scenario.building and scenario.building.circuit:
            for index, slot in enumerate(scenario.slots):
                left = scenario.building.left_of(self._site, index).circuits
                for at, limit in enumerate(self._loadings.limits):
                    if (amps := self._site.circuits[limit.circuit].amps) != (left_amps := left[limit.circuit].amps):
                        self._used[at, slot] = 1 - (left_amps or 0.0) / (amps or math.inf)

    def free_w(self, session: ChargingSession | None, slot: int) -> float:
        rooms_w = (max(0.0, 1 - self._used[limit, slot]) / share for limit, share in self._shares_of(session))
        return min(rooms_w, default=math.inf)

    def take(self, session: ChargingSession | None, slot: int, watts: float) -> None:
        for limit, share in self._shares_of(session):
            self._used[limit, slot] += share * watts

    def add_rows(
        self, program: Program, sessions: Sequence[ChargingSession | None], slots: Indices, charge_kwh: Indices
    ) -> None:
        """Bound a program's columns of energy, each of which belongs to one plug-in and one slot of the study."""
        entries = [
            (limit, slot, column, share)
            for session, slot, column in zip(sessions, slots.tolist(), charge_kwh.tolist(), strict=True)
            for limit, share in self._shares_of(session)
        ]
        if entries:
            table: Vector = np.array(entries)
            places, row_of = np.unique(table[:, :2], axis=0, return_inverse=True)
            # In percent, so that the solver's rounding is far below a milliamp.
            rows = program.rows(
                -np.inf, [100 * (1 - self._used[int(at), int(slot) + self._first]) for at, slot in places]
            )
            program.put(rows[row_of.ravel()], table[:, 2].astype(int), 100 * table[:, 3] * 1000 / self._slot_h)

    def _shares_of(self, session: ChargingSession | None) -> list[tuple[int, float]]:
        """The limits on a plug-in's way to the supply, and the part of each that a watt takes."""
        if not (self._site and self._loadings and session):
            return []
        if session not in self._shares:
            loading = self._loadings.of(session.station, self._site.phase_use(session))
            path = zip(loading.limits, loading.per_w, strict=True)
            self._shares[session] = [(at, per_w / self._loadings.limits[at].most) for at, per_w in path if per_w]
        return self._shares[session]
