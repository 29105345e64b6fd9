"""What all simulated site meters share: the truth that they measure, and the ways in which they fail."""

import random
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from simulator.devices.modbus_frames import ModbusDevice

TrueAmps = Callable[[], Sequence[float]]
"""The current on L1 and each further line. Export is negative. It is called with the server's lock held."""
_NOISE_VOLTS = 0.3


@dataclass(frozen=True, slots=True)
class Measured:
    """One line, as the meter sees it."""

    volts: float
    amps: float | None  # with no sign; None if the meter lacks it
    watts: float  # export is negative


class BaseMeter(ModbusDevice):
    """A meter of up to three lines. Lines are counted from 1."""

    def __init__(self, true_amps: TrueAmps, volts: float = 230.0, seed: int = 0) -> None:
        self._true_amps = true_amps
        self._random = random.Random(seed)
        self._last: list[Measured] = []
        self.now_s = 0.0
        self.volts = volts
        self.power_factor = 1.0
        self.frozen = False  # it repeats its last values
        self.silent = False  # it takes requests and never answers, so each poll waits in real time
        self.hangs_up = False  # over TCP, it ends each connection at once
        self.reversed_clamps: set[int] = set()
        self.lacking: set[int] = set()  # lines whose current it gives as "no value", in its model's way

    def advance(self, to_s: float) -> None:
        self.now_s = to_s

    def serve(self, buffer: bytearray, tcp: bool) -> bytes:
        if self.hangs_up:
            raise ConnectionResetError
        if self.silent:
            buffer.clear()
        return self.reply(buffer, tcp)

    def answers(self) -> bool:
        return not self.silent

    def reply(self, buffer: bytearray, tcp: bool) -> bytes:
        return super().serve(buffer, tcp)

    def measure(self) -> list[Measured]:
        """One entry for each line that the site has."""
        if not (self.frozen and self._last):
            self._last = [self._measure(line, amps) for line, amps in enumerate(self._true_amps(), 1)]
        return self._last

    def _measure(self, line: int, amps: float) -> Measured:
        volts = self.volts + self._random.gauss(0, _NOISE_VOLTS)
        seen = -amps if line in self.reversed_clamps else amps
        return Measured(volts, None if line in self.lacking else abs(amps), seen * volts * self.power_factor)
