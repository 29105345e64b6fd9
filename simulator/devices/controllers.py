"""Bare charge controllers with no watchdog, and a relay, as public descriptions have them."""

import math

from simulator.devices.modbus_frames import ILLEGAL_ADDRESS, RefusalError
from simulator.devices.wallbox import Wallbox, check, coded


class EvseDin(Wallbox):
    functions = (3, 16)

    def install(self) -> None:
        self.stored = {2000: 32, 2001: 1, 2005: 0}
        self._asked_s = -math.inf

    def boot(self) -> None:
        self.setpoint = self.stored[2000] * self._counts_per_amp()

    def offers_amps(self) -> float:
        return self.setpoint / self._counts_per_amp()

    def read_holding(self) -> dict[int, int]:
        self._asked_s = self.pace(self._asked_s, 0.1)
        pilot_amps, state = self.outlet.pilot_amps, {"A": 1, "B": 2, "C": 3, "F": 5}[self.letter]
        live = {1000: self.setpoint, 1001: int(pilot_amps), 1002: state, 1005: 18, 1006: 2 if pilot_amps else 1}
        return live | self.stored

    def write(self, address: int, value: int) -> None:
        if address == 1000:
            self.setpoint = value
        elif address in self.stored:
            self.stored[address], self.stored_writes = value, self.stored_writes + 1
        else:
            raise RefusalError(ILLEGAL_ADDRESS)

    def _counts_per_amp(self) -> int:
        return 100 if self.stored[2005] & 0x80 else 1


class PhoenixEvCc(Wallbox):
    functions = (1, 3, 4, 5, 6)

    def install(self) -> None:
        self.enable_source = 1

    def boot(self) -> None:
        self.coils, self.amps = {20000: 0}, self.rating_amps

    def offers_amps(self) -> float:
        return self.amps * (self.enable_source == 0 or (self.enable_source == 3 and self.coils[20000]))

    def read_holding(self) -> dict[int, int]:
        digit = 0 if self.broken else ord("2" if self.outlet.pilot_amps else "1")
        status = {24000: ord(self.letter) << 8 | digit, 24003: int(self.outlet.pilot_amps), 24025: int(self.broken)}
        return status | {22000: self.amps, 4000: self.enable_source}

    read_input = read_holding

    def write(self, address: int, value: int) -> None:
        if address == 22000:
            check(6 <= value <= 63)
            self.amps = value
        elif address == 4000:
            self.enable_source, self.stored_writes = value, self.stored_writes + 1
        else:
            raise RefusalError(ILLEGAL_ADDRESS)


class PhoenixEmCp(Wallbox):
    unit, functions = 180, (1, 3, 4, 5, 6)

    def install(self) -> None:
        self.no_meter_word: int | None = None  # what each meter register holds if none is fitted

    def boot(self) -> None:
        self.coils, self.amps = {400: 0}, self.rating_amps

    def offers_amps(self) -> float:
        return self.amps * self.coils[400]

    def read_holding(self) -> dict[int, int]:
        return {300: self.amps}

    def read_input(self) -> dict[int, int]:
        outlet = self.outlet
        values = (*[outlet.volts * 100] * 3, *(amps * 1000 for amps in self.currents_amps), outlet.power_w / 10)
        meter = coded(108, "I", *values, low_first=True) | coded(128, "I", outlet.energy_wh // 10, low_first=True)
        return {100: ord(self.letter)} | (
            meter if self.no_meter_word is None else dict.fromkeys(meter, self.no_meter_word)
        )

    def write(self, address: int, value: int) -> None:
        if address != 300:
            raise RefusalError(ILLEGAL_ADDRESS)
        check(6 <= value <= 80)
        self.amps = value


class Relay(Wallbox):
    """A contactor in front of a cable that offers `rating_amps`."""

    functions = (1, 5)

    def boot(self) -> None:
        self.coils = {0: 0}

    def offers_amps(self) -> float:
        return self.rating_amps * self.coils[0]
