"""Finds how much of an offer the car really takes, so that the rest can be left to other vehicles."""

import math

from firmware_bridge.charger import DRAWING_AMPS, MIN_AMPS, Reading, State

_STEADY_S = 120.0  # before a low draw is believed, since cars ramp up slowly
_UNUSED_AMPS = 2.0
_HEADROOM_AMPS = 1.0  # offered above the car's draw; if it takes this too, the limit is lifted


class DrawTracker:
    """The most amps that the car has been seen to use in this stay."""

    def __init__(self) -> None:
        self.most_amps = math.inf
        self._usual_amps = 0.0
        self._has_drawn = False
        self._since_s: float | None = None
        self._peak_amps = 0.0

    def observe(self, reading: Reading, offered_amps: float, mono_s: float, usual_amps: float = 0.0) -> bool:
        """True if that has changed. Until the car draws, it goes by `usual_amps`, from earlier stays."""
        before = self.most_amps
        if reading.state is State.UNPLUGGED or reading.amps > self.most_amps - _HEADROOM_AMPS / 2:
            self.most_amps = math.inf
        self._has_drawn = reading.state is not State.UNPLUGGED and (self._has_drawn or reading.amps >= DRAWING_AMPS)
        if self._usual_amps and not usual_amps:
            self.most_amps = math.inf
        self._usual_amps = usual_amps
        if usual_amps and not self._has_drawn:
            self.most_amps = max(MIN_AMPS, math.ceil(usual_amps)) + _HEADROOM_AMPS
        if not DRAWING_AMPS <= reading.amps < offered_amps - _UNUSED_AMPS:
            self._since_s = None
            self._peak_amps = 0.0
            return before != self.most_amps
        self._since_s = mono_s if self._since_s is None else self._since_s
        self._peak_amps = max(self._peak_amps, reading.amps)
        if mono_s - self._since_s >= _STEADY_S:
            if self._peak_amps < offered_amps - _UNUSED_AMPS:
                self.most_amps = max(MIN_AMPS, math.ceil(self._peak_amps)) + _HEADROOM_AMPS
            self._since_s = None
            self._peak_amps = 0.0
        return before != self.most_amps
