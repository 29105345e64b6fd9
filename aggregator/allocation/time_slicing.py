"""Work that visits the whole fleet. In a large one it is done a slice at a time, so that bookings go on between."""

import math
from collections.abc import Callable, Iterator

from aggregator.ledger.ledger import Ledger

Work = Iterator[float]
"""Yields wherever it can be interrupted, with the rough cost in ms of what it has just done."""

GLANCE_MS, LOOK_MS, CHANGE_MS, PLAN_MS = 0.0002, 0.02, 0.2, 1.5  # for one account
SMALL_FLEET = 500  # up to here all work is done at once
_SLICE_MS = 10.0
_REST = 4  # times as long as it worked
_LONGEST_REST_S = 15.0


class SlicedTask:
    """Costs are counted, not timed, so that a run can be replayed."""

    def __init__(self, ledger: Ledger, start: Callable[[], Work]) -> None:
        self._ledger, self._start = ledger, start
        self._work: Work | None = None
        self._wanted, self._spent_ms, self._rested_s = False, 0.0, -math.inf
        self._caps_w = ledger.caps_w

    def want(self) -> None:
        self._wanted = True

    def drop(self) -> None:
        """Start afresh next time, without a rest."""
        self._wanted |= self._work is not None
        self._work, self._rested_s = None, -math.inf

    def due_s(self) -> float:
        return self._ledger.now.mono_s if self._work else self._rested_s if self._wanted else math.inf

    def do_some(self, or_start: bool = False) -> bool:
        """True if some of it is left. Unlike `want`, `or_start` is forgotten if it is busy or resting."""
        ledger = self._ledger
        if self._caps_w is not ledger.caps_w:
            self._caps_w = ledger.caps_w
            self.drop()
        if self._work is None:
            if not (self._wanted or or_start) or ledger.now.mono_s < self._rested_s:
                return False
            self._work, self._wanted, self._spent_ms = self._start(), False, 0.0
        large, until_ms = len(ledger.accounts) > SMALL_FLEET, self._spent_ms + _SLICE_MS
        for cost_ms in self._work:
            self._spent_ms += cost_ms
            if large and self._spent_ms >= until_ms:
                return True
        self._work = None
        self._rested_s = ledger.now.mono_s + large * min(_REST * self._spent_ms / 1000, _LONGEST_REST_S)
        return False


def at_once(work: Work) -> None:
    for _ in work:
        pass
