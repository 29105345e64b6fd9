"""Modbus ASCII as ABL speaks it: replies start with ">", which no stock framer takes."""

import contextlib
import struct
from collections.abc import Callable
from typing import TypeVar

from firmware_bridge import ports
from firmware_bridge.address import Address
from firmware_bridge.charger import ChargerError, ClosedError, RefusedError
from firmware_bridge.modbus.bus import Bus, UnservedError, exception_error

_T = TypeVar("_T")


class AsciiBus:
    """A `Bus` that speaks ABL's Modbus ASCII."""

    def __init__(self, address: Address, timeout_s: float) -> None:
        self._lines = ports.Lines(address, timeout_s / 2)

    def read(self, unit: int, table: str, first: int, count: int) -> list[int]:
        # The first byte of data echoes the address, which tells a late reply from this one.
        start = bytes([unit, 3, 2 * count, first & 0xFF])
        reply = self._exchange(struct.pack(">BBHH", unit, 3, first, count), start, 3 + 2 * count)
        return list(struct.unpack(f">{count}H", reply[3:]))

    def write(self, unit: int, function: int, first: int, words: list[int]) -> None:
        request = struct.pack(f">BBHHB{len(words)}H", unit, 16, first, len(words), 2 * len(words), *words)
        self._exchange(request, request[:6], 6)

    def close(self) -> None:
        self._lines.close()

    def _exchange(self, request: bytes, start: bytes, size: int) -> bytes:
        """Send a request. The charger may miss the first after a rest, so silence gets a second try at once."""
        frame = b":%s\r\n" % (request + bytes([-sum(request) & 0xFF])).hex().upper().encode()
        for _ in range(2):
            try:
                self._lines.send(frame)
                while len(reply := self._reply()) != size or not reply.startswith(start):
                    if len(reply) == 3 and reply[:2] == bytes([request[0], request[1] | 0x80]):
                        raise exception_error(self._lines.address, reply[2], int.from_bytes(request[2:4]))
                return reply
            except (RefusedError, UnservedError, ClosedError):
                raise
            except ChargerError:
                continue
        self.close()
        raise ports.silent(self._lines.address)

    def _reply(self) -> bytes:
        """The next reply. Empty for a line that is damaged, or is the adapter's echo of the request."""
        _, mark, digits = self._lines.receive(b"\n").rpartition(b">")
        with contextlib.suppress(ValueError):
            data = bytes.fromhex(digits.decode())
            if mark and sum(data) & 0xFF == 0:
                return data[:-1]
        return b""


class EitherBus:
    """Tries two buses, and keeps the one that answers: a gateway may pass ASCII through, or translate Modbus TCP."""

    def __init__(self, *buses: Bus) -> None:
        self._buses = list(buses)
        self._known = False

    def read(self, unit: int, table: str, first: int, count: int) -> list[int]:
        return self._ask(lambda bus: bus.read(unit, table, first, count))

    def write(self, unit: int, function: int, first: int, words: list[int]) -> None:
        self._ask(lambda bus: bus.write(unit, function, first, words))

    def close(self) -> None:
        self._buses[0].close()

    def _ask(self, call: Callable[[Bus], _T]) -> _T:
        try:
            result = call(self._buses[0])
        except ChargerError as error:
            if self._known or isinstance(error, RefusedError | UnservedError | ClosedError):
                raise
            self._buses.reverse()
            result = call(self._buses[0])
        self._known = True
        return result
