"""A Mennekes Amtron Compact 2.0s with early firmware, as public descriptions have it."""

import math

from simulator.devices.base_charger import BaseCharger, as_float, check, coded
from simulator.devices.modbus_frames import ILLEGAL_ADDRESS, RefusalError

_HEARTBEAT = 0x0D00
_ENABLE = 0x0D05
_SETPOINT = 0x0302


class Mennekes(BaseCharger):
    unit = 50
    functions = (3, 6, 16)
    layout = 0x0102  # the first with a fallback and an energy counter

    def install(self) -> None:
        self.fallback = 1

    def boot(self) -> None:
        self.amps = 0.0
        self.enabled = 0
        self._awaited = {_HEARTBEAT, _ENABLE, _SETPOINT}  # until all are written, it is in its error state
        self._changed_s = -math.inf
        self._paused_s = -math.inf

    def timeout_s(self) -> float:
        return 10.0

    def on_starved(self) -> None:
        self._awaited = {_HEARTBEAT, _ENABLE, _SETPOINT}

    def offers_amps(self) -> float:
        if not self.enabled:
            return 0.0
        if self._awaited and self.fallback:
            return self.fallback
        if self.amps == 0:
            return math.inf
        return self.amps if self.amps > 6.005 else 0.0

    def read_holding(self) -> dict[int, int]:
        error = bool(self._awaited and self.fallback == 1)
        state = 6 if error else {"A": 1, "B": 4 if self.enabled else 2, "C": 5, "F": 6}[self.letter]
        newer = {0x030E: self.fallback} | coded(0x1000, "f", self.outlet.energy_wh / 1000)
        return (
            {0x0000: self.layout, 0x0100: state, _ENABLE: self.enabled, 0x0E00: 200 if error else 0}
            | coded(_SETPOINT, "f", self.amps)
            | coded(0x0500, "f", *self.currents_amps)
            | coded(0x0512, "f", self.outlet.power_w)
            | coded(0x0306, "f", self.rating_amps)
            | (newer if self.layout >= 0x0102 else {})
        )

    def write_all(self, first: int, values: tuple[int, ...]) -> None:
        if (first, len(values)) == (_SETPOINT, 2):
            if as_float(values) != self.amps:
                self._changed_s = self.pace(self._changed_s, 5)
            self.amps = as_float(values)
        elif (first, len(values)) == (_HEARTBEAT, 1):
            check(values[0] == 0x55AA)
            self.feed()
        elif (first, len(values)) == (_ENABLE, 1):
            if values[0] and not self.enabled and self.outlet.car:
                self.pace(self._paused_s, 300)
            if self.outlet.amps and not values[0]:
                self._paused_s = self.outlet.now_s
            self.enabled = values[0]
        else:
            raise RefusalError(ILLEGAL_ADDRESS)
        self._awaited.discard(first)

    def advance(self, to_s: float) -> None:
        self._paused_s = self._paused_s if self.outlet.car else -math.inf
        super().advance(to_s)
