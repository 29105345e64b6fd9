"""Notices a meter that repeats a dead value. A load may really be steady, so a car's current serves as the proof."""

import math
from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass, field

from aggregator.site_meter.gauge import SKEW_S
from aggregator.site_meter.readings import MeterReading

PROBE_AMPS = 2.0
"""A car is turned down by this much, to see whether the meter follows."""

_SHOWN_AMPS = 1.5  # even a meter that gives whole amps shows such a change
_SHOWN_WITHIN_S = 10.0
_LIVELY_CHANGES = 20
_LIVELY_WITHIN_S = 12.0
_LEAST_PATIENCE_S = 10.0
_PATIENCES_S = (120.0, 480.0, 900.0)  # with a meter that is often steady, after each probe that it has passed


@dataclass(slots=True)
class _Line:
    amps: float = math.nan
    changed_s: float = 0.0
    drawn_amps: float = 0.0  # by the chargers, when it last changed
    unshown_s: float = math.inf  # since when they have drawn something else
    steady_s: deque[float] = field(default_factory=lambda: deque(maxlen=_LIVELY_CHANGES))
    idle_s: float = 0.0  # when it last had cause to stand still, with no car on it or no readings
    has_stopped: bool = False


class FreezeWatch:
    """Watches the readings of one meter."""

    def __init__(self, lines: int) -> None:
        self._lines = [_Line() for _ in range(lines)]
        self._last: MeterReading | None = None
        self._changed_s = 0.0
        self._steady_s: deque[float] = deque(maxlen=_LIVELY_CHANGES)  # before each of the last changes
        self._passed = 0
        self._has_stopped = False
        self._stuck: list[int] = []
        self._read_s = -math.inf
        self._probes_all = False
        self.suspect_line: int | None = None  # it used to move, and now stands still under a car while others go on

    @property
    def wants_probe(self) -> bool:
        return self._probes_all or self.suspect_line is not None

    @property
    def is_frozen(self) -> bool:
        return self._has_stopped or bool(self._stuck) or any(line.has_stopped for line in self._lines)

    def on_reading(self, reading: MeterReading, drawn_amps: Sequence[float], can_probe: bool, mono_s: float) -> None:
        """`drawn_amps` are by line, of the chargers that measure. `can_probe` says that one could be turned down."""
        if reading != self._last:
            if self._last:
                self._steady_s.append(mono_s - self._changed_s)
            self._passed += self._probes_all
            self._last = reading
            self._changed_s = mono_s
            self._has_stopped = False
        for line, amps, drawn in zip(self._lines, reading.amps, drawn_amps, strict=False):
            if amps != line.amps:
                line.steady_s.append(mono_s - line.changed_s)
                line.has_stopped = False
                line.amps = amps
                line.changed_s = mono_s
                line.unshown_s = math.inf
            if drawn < _SHOWN_AMPS or mono_s - self._read_s > _LIVELY_WITHIN_S:
                line.idle_s = mono_s
            if mono_s - line.changed_s <= SKEW_S or math.isnan(line.drawn_amps):
                line.drawn_amps = drawn
            if abs(drawn - line.drawn_amps) >= _SHOWN_AMPS:
                line.unshown_s = min(line.unshown_s, mono_s)
            elif mono_s - line.unshown_s < _SHOWN_WITHIN_S:
                line.unshown_s = math.inf
        self._stuck = [at for at, line in enumerate(self._lines) if mono_s - line.unshown_s >= _SHOWN_WITHIN_S]
        self._read_s = mono_s
        self._watch_each_line(mono_s)
        patience_s = _patience_s(self._steady_s)
        is_lively = patience_s < math.inf
        if not is_lively:
            patience_s = _PATIENCES_S[min(self._passed, len(_PATIENCES_S) - 1)]
        is_suspect = mono_s - self._changed_s >= patience_s
        self._probes_all = is_suspect and not self.is_frozen and (can_probe or self._probes_all)
        # A probe that has shown nothing for long, as with a car that has left, is no proof of life.
        is_unproven = not self._probes_all or mono_s - self._changed_s > patience_s + 3 * _SHOWN_WITHIN_S
        self._has_stopped |= is_suspect and is_lively and is_unproven

    def forget_draws(self) -> None:
        """The chargers have turned out to be on other lines. The next reading takes their draws as they then are."""
        self._stuck = []
        for line in self._lines:
            line.unshown_s = math.inf
            line.drawn_amps = math.nan

    def _watch_each_line(self, mono_s: float) -> None:
        self.suspect_line = None
        for at, line in enumerate(self._lines):
            if (still_s := mono_s - max(line.changed_s, line.idle_s)) >= _LEAST_PATIENCE_S:
                overdue_s = still_s - _patience_s(line.steady_s)
                line.has_stopped |= overdue_s > 3 * _SHOWN_WITHIN_S
                if overdue_s >= 0 and not self.is_frozen:
                    self.suspect_line = at


def _patience_s(steady_s: deque[float]) -> float:
    """For how long a value may stand still. It is endless for one that has not been lively."""
    longest_s = max(steady_s, default=0.0)
    is_lively = len(steady_s) == _LIVELY_CHANGES and longest_s <= _LIVELY_WITHIN_S
    return max(_LEAST_PATIENCE_S, 3 * longest_s) if is_lively else math.inf
