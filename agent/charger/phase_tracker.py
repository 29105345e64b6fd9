"""Finds the phases that the car uses, so that the others can be left to other vehicles."""

from firmware_bridge.charger import DRAWING_AMPS, Reading, State
from valleyfill.model.phases import ALL_THREE

_STEADY_S = 120.0  # before fewer phases are believed, since some cars start on one


class PhaseTracker:
    """A stay starts on all phases. One that the car has ever used stays booked, since it may go back at any moment."""

    def __init__(self, wired_phases: float) -> None:
        self._wired_phases = wired_phases
        self.shown: tuple[int, ...] = ()  # the charger's phases that the car keeps to; none while that is open
        self.may_show_fewer = False
        self._used: set[int] = set()  # in this stay
        self._since_s: float | None = None  # from when it has drawn on just those

    @property
    def phases(self) -> float:
        """How many to book."""
        return min(self._wired_phases, len(self.shown) or self._wired_phases)

    def observe(self, reading: Reading, mono_s: float, least_phases: int) -> bool:
        """True if anything has changed. No fewer than `least_phases` are believed."""
        before = self.shown, self.may_show_fewer
        now_on = set(reading.on_phases or ALL_THREE[: reading.phases])
        if reading.state is State.UNPLUGGED:
            self._used = set()
        unbalanced = self.shown == ALL_THREE and 0 < len(now_on) < len(ALL_THREE)
        if reading.state is State.UNPLUGGED or unbalanced or not now_on <= self._used or len(self._used) < least_phases:
            self.shown = ()
            self._since_s = None
        self._used |= now_on
        if now_on != self._used or reading.amps < DRAWING_AMPS:
            self._since_s = None
        elif self._since_s is None:
            self._since_s = mono_s
        elif mono_s - self._since_s >= _STEADY_S:
            self.shown = tuple(sorted(self._used))
        is_open = not self.shown and max(least_phases, len(self._used)) < len(ALL_THREE)
        self.may_show_fewer = is_open and (reading.on_phases is not None or reading.phases > 0)
        return before != (self.shown, self.may_show_fewer)
