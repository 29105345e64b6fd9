"""Notices a charger's meter whose numbers cannot be true, as when its scales are not the profile's."""

from collections.abc import Sequence

from firmware_bridge.charger import DRAWING_AMPS

_MAINS_VOLTS = (50.0, 800.0)
_MOST_VOLTS_SHARE = 1.5  # of the configured voltage
_IDLE_W = 500.0
_TIMES = 3  # power and current are read a moment apart, so one poll proves nothing

Measured = tuple[Sequence[float | None], float | None, float | None]
"""The currents, the power and the energy."""


class MeterScales:
    """Checks a meter's volts, amps and watts against each other."""

    def __init__(self, supply_volts: float) -> None:
        self._most_w_per_amp = 3 * supply_volts * _MOST_VOLTS_SHARE
        self._impossible = 0  # polls in a row that showed more power than their current can carry
        self._proven = False
        self._has_shown_current = False
        self.advice = ""

    def believed(self, volts: float | None, measured: Measured) -> Measured:
        """The measurements, less those that cannot be true."""
        currents, power_w, _ = measured
        amps = max((abs(amps) for amps in currents if amps is not None), default=None)
        self._has_shown_current |= (amps or 0) >= DRAWING_AMPS
        if amps is not None and power_w is not None:
            if power_w > amps * self._most_w_per_amp + _IDLE_W:
                self._impossible += 1
            elif power_w > _IDLE_W or self._impossible < _TIMES:
                self._impossible = 0
                self._proven |= power_w > _IDLE_W
        odd_volts = bool(volts) and not _MAINS_VOLTS[0] <= (volts or 0) <= _MAINS_VOLTS[1]
        if self._impossible >= _TIMES:
            shown = "more power than its current can carry"
        elif odd_volts and not self._proven:
            shown = "a voltage that no mains has"
        else:
            self.advice = ""
            return measured
        self.advice = f"The charger's meter shows {shown}, so power is estimated. Correct its scales in a profile."
        # Currents that once showed a charge are believed, so that a car that draws too much is still seen.
        return currents if self._has_shown_current else (), None, None
