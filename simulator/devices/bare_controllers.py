"""Bare charge controllers with no watchdog, and a relay, as public descriptions have them."""

import math

from simulator.devices.base_charger import BaseCharger, check, coded
from simulator.devices.modbus_frames import ILLEGAL_ADDRESS, RefusalError

_DISABLE_AFTER_CHARGE = 0x2000
_DISABLED = 0x4000


class EvseDin(BaseCharger):
    functions = (3, 16)

    def install(self) -> None:
        self.stored = {2000: 32, 2001: 1, 2005: 0}
        self._asked_s = -math.inf
        self._has_charged = False

    def boot(self) -> None:
        self.setpoint = self.stored[2000] * self._counts_per_amp()

    def offers_amps(self) -> float:
        return 0.0 if self.stored[2005] & _DISABLED else self.setpoint / self._counts_per_amp()

    def advance(self, to_s: float) -> None:
        if self._has_charged and not self.outlet.car and self.stored[2005] & _DISABLE_AFTER_CHARGE:
            self.stored[2005] |= _DISABLED
        super().advance(to_s)
        self._has_charged = self.outlet.amps > 0

    def read_holding(self) -> dict[int, int]:
        self._asked_s = self.pace(self._asked_s, 0.1)
        pilot_amps = self.outlet.pilot_amps
        state = {"A": 1, "B": 2, "C": 3, "F": 5}[self.letter]
        live = {1000: self.setpoint, 1001: int(pilot_amps), 1002: state, 1005: 18, 1006: 2 if pilot_amps else 1}
        return live | self.stored

    def write(self, address: int, value: int) -> None:
        if address == 1000:
            self.setpoint = value
        elif address in self.stored:
            self.stored[address] = value
            self.stored_writes += 1
        else:
            raise RefusalError(ILLEGAL_ADDRESS)

    def _counts_per_amp(self) -> int:
        return 100 if self.stored[2005] & 0x80 else 1


class PhoenixEvCc(BaseCharger):
    functions = (1, 3, 4, 5, 6)

    def install(self) -> None:
        self.enable_source = 1
        self.state_function: int | None = None  # the only one that reads the state; sources differ on it

    def boot(self) -> None:
        self.coils = {20000: 0}
        self.amps = self.rating_amps

    def offers_amps(self) -> float:
        enabled = self.enable_source == 0 or (self.enable_source == 3 and self.coils[20000])
        return self.amps if enabled else 0

    def read_holding(self) -> dict[int, int]:
        digit = 0 if self.broken else ord("2" if self.outlet.pilot_amps else "1")
        status = {24000: ord(self.letter) << 8 | digit, 24003: int(self.outlet.pilot_amps), 24025: int(self.broken)}
        return status | {22000: self.amps, 4000: self.enable_source, 24027: self.rating_amps}

    read_input = read_holding

    def read(self, function: int, first: int, count: int) -> list[int]:
        if first >= 24000 and self.state_function not in (None, function):
            raise RefusalError(ILLEGAL_ADDRESS)
        return super().read(function, first, count)

    def write(self, address: int, value: int) -> None:
        if address == 22000:
            check(6 <= value <= 63)
            self.amps = value
        elif address == 4000:
            self.enable_source = value
            self.stored_writes += 1
        else:
            raise RefusalError(ILLEGAL_ADDRESS)


class PhoenixEmCp(BaseCharger):
    unit = 180
    functions = (1, 3, 4, 5, 6)

    def install(self) -> None:
        self.no_meter_word: int | None = None  # what each meter register holds if none is fitted
        self.meter_counts = (100.0, 1000.0, 0.1)  # for a volt, an amp and a watt, by the meter's set-up

    def boot(self) -> None:
        self.coils = {400: 0}
        self.amps = self.rating_amps

    def offers_amps(self) -> float:
        return self.amps if self.coils[400] else 0

    def read_holding(self) -> dict[int, int]:
        return {300: self.amps}

    def read_input(self) -> dict[int, int]:
        outlet = self.outlet
        volt, amp, watt = self.meter_counts
        values = (*[outlet.volts * volt] * 3, *(amps * amp for amps in self.currents_amps), outlet.power_w * watt)
        meter = coded(108, "I", *values, low_first=True) | coded(128, "I", outlet.energy_wh // 10, low_first=True)
        return {100: ord(self.letter)} | (
            meter if self.no_meter_word is None else dict.fromkeys(meter, self.no_meter_word)
        )

    def write(self, address: int, value: int) -> None:
        if address != 300:
            raise RefusalError(ILLEGAL_ADDRESS)
        check(6 <= value <= 80)
        self.amps = value


class Relay(BaseCharger):
    """A contactor in front of a cable that offers `rating_amps`."""

    functions = (1, 5)

    def boot(self) -> None:
        self.coils = {0: 0}

    def offers_amps(self) -> float:
        return self.rating_amps if self.coils[0] else 0
