"""Detects writes that something else has undone, as distinct from a charger's rounding or a car's own choice."""

import math
from enum import Enum, auto
from typing import NamedTuple

from firmware_bridge.charger import CAR_REACTION_S, ReadBack, Reading, State

_ROUNDING_AMPS = 1.0
_CAR_TOLERANCE_AMPS = 1.0
_RAISED_AMPS = 2.0  # where only the meter can tell, a smaller excess is put down to the car
_SLOW_CAR_S = 15.0
_BURST_KWH = 0.0015  # more than a waiting car takes between polls
_SHORT_RUN_S = 120.0  # a car does not stop by itself this often


class Sign(Enum):
    """The evidence that a write was undone."""

    CURRENT = auto()  # another current than was written
    WATCHDOG = auto()  # a weaker watchdog than was armed
    BREAK = auto()  # the charge broke off soon after the last time, and the charger does not show why


class Undone(NamedTuple):
    """One write that something else has undone."""

    sign: Sign
    amps: float = 0.0  # found in place of the offer


class UndoneWrites:
    """Compares the current that was offered with what read-backs and the meter then show."""

    def __init__(self) -> None:
        self._offered_amps = 0.0
        self._steady_s = math.inf  # from then on, the car has had time to follow the offer
        self._confirmed = False  # the offer was read back as it was written
        self._followed = False  # the meter has shown the car following the offer
        self._drew = False
        self._counter_kwh = math.inf
        self._was_armed = True
        self._shows_setpoint = True
        self._has_shown_current = False  # a register that is only for writing may always read 0
        self._broke_off_s = -math.inf

    def on_offer(self, amps: float, mono_s: float) -> None:
        """Note a new current, or the first after a silence."""
        self._offered_amps = amps
        self._steady_s = mono_s + CAR_REACTION_S
        self._confirmed = False
        self._followed = False
        self._drew = False
        self._counter_kwh = math.inf

    def differs(self, read_back: ReadBack) -> bool:
        return read_back.amps is not None and abs(read_back.amps - self._offered_amps) >= _ROUNDING_AMPS

    def in_read_back(self, read_back: ReadBack, last: Reading | None, mono_s: float) -> Undone | None:
        """The undone write that a read-back shows, if any."""
        was_armed = self._was_armed
        was_confirmed = self._confirmed
        self._note(read_back)
        if read_back.restarted or last is None or not last.has_car:
            return None
        if (
            read_back.amps is not None
            and self.differs(read_back)
            and (was_confirmed or self._bears_out(last, read_back.amps, mono_s))
        ):
            return Undone(Sign.CURRENT, read_back.amps)
        return Undone(Sign.WATCHDOG) if read_back.disarmed and was_armed else None

    def in_correction(self, before: ReadBack, after: ReadBack, last: Reading | None) -> Undone | None:
        """The undone write that a correction proves, if any.

        If the charger takes the offer when it is written again, the other current was no limit of its own.
        """
        self._note(after)
        if before.restarted or last is None or not last.has_car or before.amps is None:
            return None
        return Undone(Sign.CURRENT, before.amps) if self._confirmed and self.differs(before) else None

    def in_reading(self, reading: Reading, contested: bool, mono_s: float) -> Undone | None:
        """The undone write that the meter shows, if any.

        This is for what no read-back shows: a setpoint that is only written, or a lock that reads as a fault.
        """
        offered_amps = self._offered_amps
        counted_kwh = (reading.energy_kwh or 0.0) - self._counter_kwh
        drew = self._drew or counted_kwh > _BURST_KWH  # it may have started and stopped between two polls
        self._drew = reading.is_drawing and reading.has_car
        broke_off = offered_amps > 0 and drew and not self._drew and reading.state is not State.UNPLUGGED
        self._counter_kwh = math.inf if reading.energy_kwh is None else reading.energy_kwh
        if broke_off and (reading.state is State.FAULT or not self._shows_setpoint):
            again = contested or mono_s - self._broke_off_s < _SHORT_RUN_S
            self._broke_off_s = mono_s
            return Undone(Sign.BREAK) if again else None
        if reading.amps <= offered_amps + _CAR_TOLERANCE_AMPS:
            self._followed = mono_s >= self._steady_s
            return None
        # A pause may be undone so soon that the meter never shows it.
        overdue = not offered_amps and mono_s >= self._steady_s + (0 if contested else _SLOW_CAR_S)
        if self._shows_setpoint or reading.amps <= offered_amps + _RAISED_AMPS or not (self._followed or overdue):
            return None
        self._followed = False
        return Undone(Sign.CURRENT, reading.amps)

    def _note(self, read_back: ReadBack) -> None:
        self._was_armed = not read_back.disarmed
        self._shows_setpoint = read_back.amps is not None
        self._confirmed = self._shows_setpoint and not self.differs(read_back)
        self._has_shown_current |= self._confirmed and self._offered_amps > 0

    def _bears_out(self, last: Reading, shown_amps: float, mono_s: float) -> bool:
        """Whether the car does what the charger shows, and not what was written."""
        if mono_s < self._steady_s:
            return False
        if shown_amps < self._offered_amps:
            return self._has_shown_current and not shown_amps and not last.is_drawing
        return not last.estimated and last.amps > self._offered_amps + _CAR_TOLERANCE_AMPS
