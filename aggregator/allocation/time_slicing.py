"""Work that visits the whole fleet. In a large one it is done a slice at a time, so that bookings go on between."""

import math
from collections.abc import Callable, Iterator

from aggregator.ledger.ledger import Ledger

Work = Iterator[float]
"""Yields wherever it can be interrupted, with the rough cost in ms of what it has just done."""

# What it costs to glance at one account, to look into it, to change it and to plan for it.
GLANCE_MS = 0.0002
LOOK_MS = 0.02
CHANGE_MS = 0.2
PLAN_MS = 1.5
SMALL_FLEET = 500  # up to here all work is done at once
_SLICE_MS = 10.0
_REST = 4  # times as long as it worked
_LONGEST_REST_S = 15.0


class SlicedTask:
    """One kind of such work, which starts afresh when the caps change and rests between passes.

    Its costs are counted, not timed, so that a run can be replayed.
    """

    def __init__(self, ledger: Ledger, start: Callable[[], Work]) -> None:
        self._ledger = ledger
        self._start = start
        self._work: Work | None = None
        self._wanted = False
        self._spent_ms = 0.0
        self._rested_s = -math.inf
        self._caps_version = ledger.caps_version

    def want(self) -> None:
        """Ask for one more pass, as soon as the present one and its rest are over."""
        self._wanted = True

    def drop(self) -> None:
        """Start afresh next time, without a rest."""
        self._wanted |= self._work is not None
        self._work = None
        self._rested_s = -math.inf

    def due_s(self) -> float:
        if self._work:
            return self._ledger.now.mono_s
        return self._rested_s if self._wanted else math.inf

    def do_some(self, or_start: bool = False) -> bool:
        """Do one slice, and return True if more is left. `or_start` begins a pass, unless it is busy or resting."""
        ledger = self._ledger
        if self._caps_version != ledger.caps_version:
            self._caps_version = ledger.caps_version
            self.drop()
        if self._work is None:
            if not (self._wanted or or_start) or ledger.now.mono_s < self._rested_s:
                return False
            self._work = self._start()
            self._wanted = False
            self._spent_ms = 0.0
        large = len(ledger.accounts) > SMALL_FLEET
        until_ms = self._spent_ms + _SLICE_MS
        for cost_ms in self._work:
            self._spent_ms += cost_ms
            if large and self._spent_ms >= until_ms:
                return True
        self._work = None
        self._rested_s = ledger.now.mono_s
        if large:
            self._rested_s += min(_REST * self._spent_ms / 1000, _LONGEST_REST_S)
        return False


def at_once(work: Work) -> None:
    for _ in work:
        pass
