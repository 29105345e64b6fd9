"""The Webasto Next and the Vestel EVC04: the same addresses, with other types, states and scales."""

from simulator.devices.base_charger import BaseCharger, check, coded
from simulator.devices.modbus_frames import ILLEGAL_ADDRESS, RefusalError


class WebastoNext(BaseCharger):
    unit = 255
    functions = (3, 6, 16)
    one_client = True

    def install(self) -> None:
        self.settings = {2000: 6, 2002: 20}
        self.least_failsafe_amps = 6

    def boot(self) -> None:
        self.amps = self.settings[2000]

    def timeout_s(self) -> float:
        return self.settings[2002]

    def on_starved(self) -> None:
        self.amps = self.settings[2000]  # and it stays so until the setpoint is sent again

    def offers_amps(self) -> float:
        return self.amps

    def read_holding(self) -> dict[int, int]:
        state = {"A": 0, "B": 4 if self.amps else 1, "C": 3, "F": 7}[self.letter]
        return self._status(state, self.outlet.energy_wh) | self.settings | {6000: 0}

    def write(self, address: int, value: int) -> None:
        if address == 5004:
            self.amps = value
        elif address == 6000:
            check(value == 1)
            self.feed()
        elif address in self.settings:
            check(self.least_failsafe_amps <= value <= 32 if address == 2000 else 6 <= value <= 120)
            self.settings[address] = value
        else:
            raise RefusalError(ILLEGAL_ADDRESS)

    def _status(self, state: int, energy: float) -> dict[int, int]:
        currents = {1008 + 2 * phase: round(amps * 1000) for phase, amps in enumerate(self.currents_amps)}
        status = {1000: state, 1001: int(self.letter == "C"), 1004: 3 if self.outlet.car else 0, 1104: self.rating_amps}
        return status | currents | coded(1020, "I", self.outlet.power_w) | coded(1036, "I", int(energy))


class Vestel(WebastoNext):
    functions = (3, 4, 6)

    def install(self) -> None:
        self.settings = {2000: 6, 2002: 20}
        self.least_failsafe_amps = 0

    def busy_after_drop_s(self) -> float:
        return self.settings[2002]

    def read_holding(self) -> dict[int, int]:
        return self.settings | {5004: max(6, self.amps), 6000: 0}

    def read_input(self) -> dict[int, int]:
        state = {"A": 0, "B": 4 if self.amps else 3, "C": 2, "F": 8}[self.letter]
        return self._status(state, self.outlet.energy_wh / 100)
