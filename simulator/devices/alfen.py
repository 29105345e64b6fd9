"""A socket of an Alfen Eve, as public descriptions have it."""

import math

from simulator.devices.base_charger import BaseCharger, as_float, coded
from simulator.devices.modbus_frames import ILLEGAL_ADDRESS, RefusalError


class Alfen(BaseCharger):
    functions = (3, 6, 16)

    def install(self) -> None:
        self.validity_s = 60
        self.safe_amps = 6.0

    def boot(self) -> None:
        self.amps = 0.0
        self.starved = True

    def timeout_s(self) -> float:
        return self.validity_s

    def offers_amps(self) -> float:
        return self.safe_amps if self.starved else self.amps

    def read_holding(self) -> dict[int, int]:
        outlet = self.outlet
        state = {"A": "E", "F": "F"}.get(self.letter) or f"{self.letter}{2 if outlet.pilot_amps else 1}"
        text = state.encode().ljust(10, b"\0")
        left_s = 0 if self.starved else math.floor(self.fed_s + self.validity_s - outlet.now_s)
        return (
            {1201 + n: int.from_bytes(text[2 * n : 2 * n + 2]) for n in range(5)}
            | coded(1206, "f", outlet.pilot_amps)
            | coded(1208, "I", left_s)
            | coded(1210, "f", self.amps, self.safe_amps)
            | {1214: int(not self.starved), 1215: 3}
            | coded(320, "f", *(self.currents_amps if outlet.car else [math.nan] * 3))
            | coded(344, "f", outlet.power_w)
            | coded(374, "d", outlet.energy_wh)
        )

    def write_all(self, first: int, values: tuple[int, ...]) -> None:
        if (first, len(values)) != (1210, 2):
            raise RefusalError(ILLEGAL_ADDRESS)
        self.amps = as_float(values)
        self.feed()
