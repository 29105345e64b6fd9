"""Eastron meters, for a charger that has none."""

import math
from dataclasses import replace

from firmware_bridge.charger import Charger, ChargerError, ChargerInfo, Job, MonoClock, ReadBack, Reading, Supply
from firmware_bridge.modbus.bus import Bus
from firmware_bridge.modbus.registers import Register, blocks

_ADDRESSES = {"sdm120": (0x000C, 0x0048, 0x0006), "sdm630": (0x0034, 0x0048, 0x0006, 0x0008, 0x000A)}
"""Total power, imported energy, and the current of each phase."""
_GAP_S = 0.1
_RETRY_S = 30.0  # each try at a silent meter holds up the charger's poll


class MeteredCharger:
    """A charger whose readings come from a separate meter. While that is silent, the charger's own are used."""

    def __init__(self, charger: Charger, bus: Bus, unit: int, model: str, supply: Supply, clock: MonoClock) -> None:
        self._charger = charger
        self._bus = bus
        self._unit = unit
        self._supply = supply
        self._clock = clock
        self._registers = [Register("input", address, "f32") for address in _ADDRESSES[model]]
        self._retry_s = -math.inf
        self.problem = ""

    def read(self) -> Job[Reading]:
        own = yield from self._charger.read()
        values: list[float | None] = [None] * len(self._registers)
        if self._clock() >= self._retry_s:
            try:
                for table, first, count, members in blocks(self._registers, 0):
                    yield self._clock() + _GAP_S
                    words = self._bus.read(self._unit, table, first, count)
                    for index, register in members:
                        values[index] = register.decode(words[register.address - first :][:2])
                self.problem = ""
                yield self._clock() + _GAP_S
            except ChargerError as error:
                self.problem = str(error)
                self._retry_s = self._clock() + _RETRY_S
        power_w, kwh, *currents = values
        reading = self._supply.reading(own.state, currents, power_w, kwh, 0.0)
        if self.problem or reading.estimated:
            # Leave out the charger's energy counter, which does not match the meter's.
            return replace(own, energy_kwh=None)
        return reading

    def stop(self) -> None:
        self._charger.stop()

    def set_amps(self, amps: float, afresh: bool) -> Job[None]:
        return self._charger.set_amps(amps, afresh)

    def arm(self) -> Job[ChargerInfo]:
        return self._charger.arm()

    def survey(self) -> Job[ChargerInfo]:
        return self._charger.survey()

    def feed(self) -> Job[None]:
        return self._charger.feed()

    def holds(self) -> Job[ReadBack]:
        return self._charger.holds()

    def advice(self) -> str:
        return self._charger.advice()

    def close(self) -> None:
        self._charger.close()
        self._bus.close()
