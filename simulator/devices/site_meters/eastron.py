"""An Eastron SDM630 or SDM72 at a site's supply, from the maker's Modbus protocol."""

import math

from simulator.devices.base_charger import coded
from simulator.devices.modbus_frames import ILLEGAL_ADDRESS, ILLEGAL_VALUE, RefusalError
from simulator.devices.site_meters.base_meter import BaseMeter, Measured

_MOST_WORDS = 60
_UNWIRED = Measured(0.0, 0.0, 0.0)


class Sdm630(BaseMeter):
    functions = (4,)

    def read(self, function: int, first: int, count: int) -> list[int]:
        if first % 2 or count % 2:
            raise RefusalError(ILLEGAL_ADDRESS)  # it never splits a float
        if count > _MOST_WORDS:
            raise RefusalError(ILLEGAL_VALUE)
        return super().read(function, first, count)

    def read_input(self) -> dict[int, int]:
        lines = [*self.measure(), _UNWIRED, _UNWIRED][:3]
        return (
            coded(0x00, "f", *(line.volts for line in lines))
            | coded(0x06, "f", *(math.nan if line.amps is None else line.amps for line in lines))
            | coded(0x0C, "f", *(line.watts for line in lines))
            | coded(0x34, "f", sum(line.watts for line in lines))
            | coded(0x46, "f", 50, 1234.5, 67.8)
        )


class FirstSdm72(Sdm630):
    """The SDM72D-M before its second version, which has only totals."""

    def read_input(self) -> dict[int, int]:
        return {address: word for address, word in super().read_input().items() if address in (52, 53, *range(72, 76))}
