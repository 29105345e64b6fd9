"""A meter that follows the SunSpec models 201 to 204, or 211 to 214."""

import contextlib
import math
import struct
from collections import deque

from firmware_bridge.charger import RefusedError
from firmware_bridge.modbus.bus import DEVICE_FAILURE, UnservedError
from firmware_bridge.site_meters.buses import SharedBus
from firmware_bridge.site_meters.measurement import Measurement, MeterError, of_lines

_BASES = (40000, 50000, 0)
_MARK = [0x5375, 0x6E53]  # "SunS"
_END = 0xFFFF
_MOST_MODELS = 60
_WHOLE_MODELS = range(201, 205)
_FLOAT_MODELS = range(211, 215)
_ONE_PHASE_MODELS = (201, 211)
_ABSENT = -0x8000
_MOST_EXPONENT = 10
# Offsets from the model's id, of amps, watts and volts. Each is that of the total, which the three lines follow.
_WHOLE_OFFSETS = ((2, 6), (18, 22), (7, 15))  # each with that of its scale factor
_FLOAT_OFFSETS = (2, 28, 10)
_WHOLE_WORDS = 23
_FLOAT_WORDS = 36
_UNIT_FIX = "add the meter's unit id to the url, like ?unit=200, and switch SunSpec on in the inverter"

_Values = list[float | None]


class SunSpecMeter:
    """The first meter in a device's chain of models."""

    poll_s = 0.5

    def __init__(self, bus: SharedBus, unit: int, lines: int, invert: bool) -> None:
        self._bus = bus
        self._unit = unit
        self._lines = lines
        self._sign = -1 if invert else 1
        self._bases = deque(_BASES)
        self._found: tuple[int, int] | None = None  # the model's id and its address

    def poll(self) -> Measurement:
        if (found := self._read_known()) is None:
            self._found = self._find()
            found = self._read_known()
        if found is None:
            raise MeterError("it lists a SunSpec meter, but does not serve it: check the inverter's link to its meter")
        amps, watts, volts = found
        return of_lines(amps, [value and value * self._sign for value in watts], volts)

    def close(self) -> None:
        self._bus.close()

    def _read_known(self) -> list[_Values] | None:
        """None if the model is not where it was, as after the device was switched between integers and floats."""
        if self._found is None:
            return None
        model, address = self._found
        # One request, since a scale factor may change from one to the next.
        words = self._read(address, _WHOLE_WORDS if model in _WHOLE_MODELS else _FLOAT_WORDS)
        if not words or words[0] != model:
            self._found = None
            return None
        if model in _WHOLE_MODELS:
            groups = [_scaled(words, first, factor) for first, factor in _WHOLE_OFFSETS]
        else:
            groups = [_floats(words, first) for first in _FLOAT_OFFSETS]
        if model in _ONE_PHASE_MODELS:
            # It need not repeat its totals for its only line.
            groups = [[total, total if first is None else first, None, None] for total, first, *_ in groups]
        return [group[1 : 1 + self._lines] for group in groups]

    def _find(self) -> tuple[int, int]:
        address = self._find_base() + len(_MARK)
        for _ in range(_MOST_MODELS):
            if address >= _END or not (header := self._read(address, 2)) or header[0] in (0, _END):
                break
            if header[0] in _WHOLE_MODELS or header[0] in _FLOAT_MODELS:
                if address + _FLOAT_WORDS > _END:
                    break
                return header[0], address
            address += 2 + header[1]
        raise MeterError(f"it speaks SunSpec, but has no meter among its models: {_UNIT_FIX}")

    def _find_base(self) -> int:
        for _ in _BASES:
            base = self._bases[0]
            # Some devices are silent at an address that they lack, so the next poll begins with the next.
            self._bases.rotate(-1)
            if self._read(base, len(_MARK)) == _MARK:
                self._bases.rotate(1)
                return base
        raise MeterError(f"it has no SunSpec registers: check the model, {_UNIT_FIX}")

    def _read(self, first: int, count: int) -> list[int]:
        """Empty if the device lacks these registers."""
        try:
            with contextlib.suppress(RefusedError):
                return self._bus.read(self._unit, "holding", first, count)
        except UnservedError as error:
            if error.code != DEVICE_FAILURE:
                raise
        return []


def _scaled(words: list[int], first: int, factor: int) -> _Values:
    counts = struct.unpack(f">{len(words)}h", struct.pack(f">{len(words)}H", *words))
    if abs(counts[factor]) > _MOST_EXPONENT:
        return [None] * 4
    return [None if count == _ABSENT else count * 10.0 ** counts[factor] for count in counts[first : first + 4]]


def _floats(words: list[int], first: int) -> _Values:
    values = struct.unpack(">4f", struct.pack(">8H", *words[first : first + 8]))
    return [None if math.isnan(value) else value for value in values]
