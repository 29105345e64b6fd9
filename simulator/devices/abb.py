"""An ABB Terra AC, as its vendor's document has it."""

from simulator.devices.base_charger import BaseCharger, check, coded
from simulator.devices.modbus_frames import ILLEGAL_ADDRESS, RefusalError


class Abb(BaseCharger):
    functions = (3, 6, 16)
    revision = (1, 11)  # of the document that its firmware follows

    def install(self) -> None:
        self.timeout = 60
        self.fallback = 0xFF
        self._booted = False

    def boot(self) -> None:
        self.milliamps = 0
        self.ended = False
        self._start_wh = self.outlet.energy_wh
        self.fallback = 256 if self._booted and self.revision >= (1, 9) else self.fallback
        self._booted = True

    def timeout_s(self) -> float:
        return self.timeout

    def offers_amps(self) -> float:
        if self.ended:
            return 0.0
        return (self.fallback if self.fallback < 0xFF else 0) if self.starved else self.milliamps / 1000

    def read_holding(self) -> dict[int, int]:
        outlet = self.outlet
        lost = self.starved and self.fallback >= 0xFF
        self._start_wh = self._start_wh if outlet.car else outlet.energy_wh
        state = {"A": 0, "B": 2 if outlet.pilot_amps else 1, "C": 4, "F": 5}[self.letter]
        error = 0x4000 if lost else 0x0002 if self.broken else 0
        self.feed()
        return (
            coded(0x4006, "I", self.rating_amps * 1000)
            | coded(0x4008, "I", error, 0x0111 if outlet.car else 0, (5 if lost or self.ended else state) << 8)
            | coded(0x400E, "I", outlet.pilot_amps * 1000, *(amps * 1000 for amps in self.currents_amps))
            | coded(0x401C, "I", outlet.power_w, outlet.energy_wh - self._start_wh)
            | {0x4020: self.timeout}
            | (coded(0x4022, "I", self.milliamps) if self.revision >= (1, 8) else {})
            | ({0x4024: self.fallback} if self.revision >= (1, 9) else {})
        )

    def write_all(self, first: int, values: tuple[int, ...]) -> None:
        if (first, len(values)) == (0x4100, 2):
            self.milliamps = values[0] << 16 | values[1]
        else:
            super().write_all(first, values)

    def write(self, address: int, value: int) -> None:
        if address == 0x4105:
            self.ended |= value == 1  # users report that a session ended this way does not start again
        elif address == 0x4106:
            check(value >= 10)
            self.timeout = value
        elif address == 0x4109 and self.revision >= (1, 9):
            self.fallback = value
        else:
            raise RefusalError(ILLEGAL_ADDRESS)
