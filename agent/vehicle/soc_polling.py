"""When to ask the car for its state of charge. Asking keeps it awake, so a parked car is left alone."""

_EVERY_S = 300.0
_LONGEST_S = 3600.0


class SocPolling:
    """The timer for questions to an OBD adapter."""

    def __init__(self) -> None:
        self._plugged = False
        self._charging = False
        self._arrived = False
        self._busy = False
        self._due_s = 0.0
        self._wait_s = _EVERY_S
        self._percent: float | None = None

    def now(self, plugged: bool, charging: bool, mono_s: float) -> str:
        """Says "ask" once on arrival, "if awake" while it charges or may be driving, and otherwise nothing."""
        self._arrived = plugged and (self._arrived or not self._plugged)
        if charging and not self._charging:
            self._due_s = 0.0
            self._wait_s = _EVERY_S
        self._plugged = plugged
        self._charging = charging
        if self._busy or not (self._arrived or ((charging or not plugged) and mono_s >= self._due_s)):
            return ""
        how = "ask" if self._arrived else "if awake"
        self._arrived = False
        self._busy = True
        return how

    def answered(self, percent: float | None, mono_s: float) -> None:
        """Take the answer. Silence or an unchanged figure doubles the wait, so that asking lets the car fall asleep."""
        moved = percent is not None and percent != self._percent
        self._wait_s = _EVERY_S if moved else min(2 * self._wait_s, _LONGEST_S)
        self._busy = False
        self._due_s = mono_s + self._wait_s
        self._percent = self._percent if percent is None else percent
