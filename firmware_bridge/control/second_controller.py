"""What the control loop does about something else that controls the charger: a timer, an app, a second agent."""

import math

from firmware_bridge.charger import Reading, State
from firmware_bridge.control.undone_writes import Sign, Undone

_UNDONE_TIMES = 3
_WINDOW_S = 3600.0
_SAME_EVENT_S = 15.0
_RESTS_S = (300.0, 600.0, 900.0)  # between tries to take the charger back
_PROOF_S = 600.0  # how long a try must hold before the other controller counts as gone
_IDLE_S = 60.0
_METER_NOISE_AMPS = 0.25
_OTHERS = "Look for a timer in the charger, or for a second agent, evcc or an app that uses it."


class SecondController:
    """Counts the writes that something else has undone, and decides when to stop fighting it.

    The third undone write in an hour starts a rest, after which the control loop tries again. In a rest, the contactor
    is not cycled: what the other party lowers or stops stays so, and what it keeps starting is only turned down. What
    it raises is lowered each time. Whatever it lets flow is declared, to be booked.
    """

    def __init__(self) -> None:
        self._undone_s: list[float] = []
        self._started_s: list[float] = []  # the undone writes by which a paused charge was started
        self._corrected = True
        self._rests = 0
        self._sign = Sign.CURRENT
        self._imposed_s: dict[int, float] = {}  # by whole amps, when last seen
        self._drawn_s = -math.inf
        self.rest_until_s = -math.inf
        self.ceiling_amps = math.inf
        self.lets_run = False  # the charge is left running, since a stop would only be undone again

    def is_on(self, mono_s: float) -> bool:
        """Whether a second controller is thought to be at work."""
        return mono_s < self.rest_until_s + _PROOF_S

    def on_write(self) -> None:
        self._corrected = True

    def on_undone(self, undone: Undone, offered_amps: float, mono_s: float) -> None:
        if not self._corrected and mono_s - self._undone_s[-1] < _SAME_EVENT_S:
            return
        self._corrected = False
        self._undone_s = _recent(self._undone_s, mono_s)
        if undone.amps and not offered_amps:
            self._started_s = _recent(self._started_s, mono_s)
        if len(self._undone_s) < _UNDONE_TIMES:
            self._rests = 0
            return
        if mono_s >= self.rest_until_s:
            self.rest_until_s = mono_s + _RESTS_S[min(self._rests, len(_RESTS_S) - 1)]
            self._rests += 1
        self._sign = undone.sign
        if undone.amps <= offered_amps:
            self.ceiling_amps = min(self.ceiling_amps, undone.amps)
            return
        self._note_imposed(undone.amps, mono_s)
        self.lets_run = not offered_amps and len(self._started_s) == _UNDONE_TIMES
        self._drawn_s = mono_s

    def on_reading(self, reading: Reading, unmetered_amps: float, mono_s: float) -> None:
        if reading.state is State.UNPLUGGED:
            self.rest_until_s = min(self.rest_until_s, mono_s)
            self._imposed_s.clear()
        elif self.lets_run and reading.is_drawing:
            self._note_imposed(unmetered_amps if reading.estimated else reading.amps, mono_s)
            self._drawn_s = mono_s
        if mono_s >= self.rest_until_s:
            self.ceiling_amps = math.inf
        if mono_s >= self.rest_until_s or mono_s - self._drawn_s > _IDLE_S:
            self.lets_run = False

    def imposed_amps(self, mono_s: float) -> float:
        """The most that the second controller has lately let flow."""
        return max((amps for amps, seen_s in self._imposed_s.items() if mono_s - seen_s < _PROOF_S), default=0.0)

    def text(self, mono_s: float) -> str:
        if not self.is_on(mono_s):
            return ""
        if self.imposed_amps(mono_s):
            return f"Something else controls the charger, and lets the car draw more than it was granted. {_OTHERS}"
        if self._sign is Sign.BREAK:
            return f"The charge keeps breaking off, so the car may not be ready. The car may be the cause. {_OTHERS}"
        if self._sign is Sign.WATCHDOG:
            return f"Something else keeps changing the charger's watchdog, so the car may not be ready. {_OTHERS}"
        return f"Something else controls the charger, so the car may not be ready. {_OTHERS}"

    def _note_imposed(self, amps: float, mono_s: float) -> None:
        self._imposed_s[math.ceil(amps - _METER_NOISE_AMPS)] = mono_s


def _recent(times_s: list[float], mono_s: float) -> list[float]:
    return [time_s for time_s in (*times_s, mono_s) if mono_s - time_s < _WINDOW_S][-_UNDONE_TIMES:]
