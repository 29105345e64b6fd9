"""A KEBA KeContact P30, as public descriptions have it. It refuses what comes too fast, except a stop."""

import math

from simulator.devices.base_charger import BaseCharger, check, coded
from simulator.devices.modbus_frames import ILLEGAL_ADDRESS, RefusalError


class Keba(BaseCharger):
    unit = 255
    functions = (3, 6)
    product = 304111  # a P30 has six digits, a P40 seven; the fifth is 0 with no meter

    def install(self) -> None:
        self.kept = (0, 0)

    def boot(self) -> None:
        self.milliamps = 63000
        self.enabled = 1
        self.failsafe_milliamps, self.failsafe_s = self.kept
        self._read_s = -math.inf
        self._written_s = -math.inf

    def timeout_s(self) -> float:
        return self.failsafe_s

    def on_starved(self) -> None:
        self.milliamps = self.failsafe_milliamps
        self.enabled = int(self.enabled and self.failsafe_milliamps > 0)

    def offers_amps(self) -> float:
        return self.milliamps / 1000 if self.enabled or self._is_p40() else 0.0

    def _is_p40(self) -> bool:
        """Whether it is a P40, which ignores the enable and pauses only by a current of 0."""
        return self.product >= 4_000_000

    def read(self, function: int, first: int, count: int) -> list[int]:
        self._read_s = self.pace(self._read_s, 0.5)
        if count != 2 or first % 2:
            raise RefusalError(ILLEGAL_ADDRESS)
        return super().read(function, first, count)

    def read_holding(self) -> dict[int, int]:
        state = {"A": 1, "B": 2 if self.enabled else 5, "C": 3, "F": 4}[self.letter]
        meter = (
            coded(1008, "I", *(amps * 1000 for amps in self.currents_amps))
            | coded(1020, "I", self.outlet.power_w * 1000)
            | coded(1036, "I", self.outlet.energy_wh * 10)
        )
        return (
            coded(1000, "I", state)
            | coded(1004, "I", 7 if self.outlet.car else 3)
            | (dict.fromkeys(meter, 0) if str(self.product)[4] == "0" else meter)
            | coded(1016, "I", self.product)
            | coded(1110, "I", self.rating_amps * 1000)
            | coded(1600, "I", self.failsafe_milliamps, self.failsafe_s)
        )

    def write(self, address: int, value: int) -> None:
        self._written_s = self.pace(self._written_s, 0 if (address, value) in ((5014, 0), (5004, 0)) else 5)
        if address == 5004:
            check(6000 <= value <= 63000 or (value == 0 and self._is_p40()))
            self.milliamps = value
        elif address == 5014:
            self.enabled = value
        elif address == 5016:
            check(value == 0 or 6000 <= value <= 63000)
            self.failsafe_milliamps = value
        elif address == 5018:
            check(value == 0 or 10 <= value <= 600)
            self.failsafe_s = value
        elif address == 5020:
            self.kept = (self.failsafe_milliamps, self.failsafe_s)
            self.stored_writes += 1
        else:
            raise RefusalError(ILLEGAL_ADDRESS)
        self.feed()
