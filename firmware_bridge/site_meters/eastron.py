"""Eastron SDM630 and SDM72, which have the same registers for each line."""

from firmware_bridge.charger import RefusedError
from firmware_bridge.modbus.registers import Register
from firmware_bridge.site_meters.buses import SharedBus
from firmware_bridge.site_meters.measurement import Measurement, MeterError, of_lines

_FLOAT = Register("input", 0, "f32")
_WORDS = 18  # volts, amps and watts of three lines, in one request so that they are of one moment


class EastronMeter:
    poll_s = 0.5

    def __init__(self, bus: SharedBus, unit: int, lines: int) -> None:
        self._bus = bus
        self._unit = unit
        self._lines = lines

    def poll(self) -> Measurement:
        try:
            words = self._bus.read(self._unit, "input", 0, _WORDS)
        except RefusedError as error:
            raise MeterError(f"{error}. The first SDM72D-M has no currents, so it cannot guard a fuse") from None
        values = [_FLOAT.decode(words[at : at + 2]) for at in range(0, _WORDS, 2)]
        volts, amps, watts = (values[first : first + self._lines] for first in (0, 3, 6))
        return of_lines(amps, watts, volts)

    def close(self) -> None:
        self._bus.close()
