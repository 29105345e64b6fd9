"""Modbus TCP and RTU. The only module that touches pymodbus, whose API changes between minor releases.

pymodbus makes and reads the frames. Its clients are not used, since they wait by the wall clock.
"""

import contextlib
import logging
import struct
import time
from collections.abc import Callable
from dataclasses import replace

from pymodbus.exceptions import ModbusException
from pymodbus.framer import FramerRTU, FramerSocket
from pymodbus.pdu import DecodePDU, ModbusPDU, bit_message, register_message

from firmware_bridge import ports
from firmware_bridge.address import Address
from firmware_bridge.charger import ChargerError
from firmware_bridge.modbus.bus import exception_error

# It logs every failed attempt; callers log an outage once.
logging.getLogger("pymodbus").setLevel(logging.CRITICAL)

_READS: dict[str, Callable[..., ModbusPDU]] = {
    "coil": bit_message.ReadCoilsRequest,
    "discrete": bit_message.ReadDiscreteInputsRequest,
    "holding": register_message.ReadHoldingRegistersRequest,
    "input": register_message.ReadInputRegistersRequest,
}
_REPEATED = {5: "coil", 6: "holding"}  # the functions whose reply is a copy of the request
_FRAME_GAP_BITS = 3.5 * 11
_LONGEST_FRAME = 260


class ModbusBus:
    """A `Bus` over Modbus TCP or RTU.

    On a serial line, also behind a transparent gateway, it leaves `gap_s` between requests.
    """

    def __init__(self, address: Address, gap_s: float, timeout_s: float = ports.TIMEOUT_S) -> None:
        self._address = address
        self._timeout_s = timeout_s
        self._lines = ports.Lines(address, timeout_s)
        self._is_rtu = address.line is not None or address.transparent
        self._framer = (FramerRTU if self._is_rtu else FramerSocket)(DecodePDU(is_server=False))
        self._gap_s = max(gap_s if self._is_rtu else 0.0, _FRAME_GAP_BITS / address.line.baud if address.line else 0.0)
        self._quiet_until_s = 0.0
        self._transaction = 0
        self._echoes: bool | None = None  # whether the adapter sends each request back; None until that is known

    def read(self, unit: int, table: str, first: int, count: int) -> list[int]:
        reply = self._exchange(_READS[table](address=first, count=count, dev_id=unit))
        words = [int(bit) for bit in reply.bits[:count]] if table in ("coil", "discrete") else list(reply.registers)
        if len(words) != count:
            self.close()
            raise ChargerError(f"{self._at(unit)} sent {len(words)} registers in place of {count}")
        return words

    def write(self, unit: int, function: int, first: int, words: list[int]) -> None:
        request: ModbusPDU
        if function == 5:
            request = bit_message.WriteSingleCoilRequest(address=first, bits=[bool(words[0])], dev_id=unit)
        elif function == 6:
            request = register_message.WriteSingleRegisterRequest(address=first, registers=words[:1], dev_id=unit)
        else:
            request = register_message.WriteMultipleRegistersRequest(address=first, registers=words, dev_id=unit)
        if self._exchange(request).address != first:
            self.close()
            raise ChargerError(f"{self._at(unit)} acknowledged another register than {first}")
        if self._is_rtu and self._echoes is None:
            # One copy came back. Only a request of another kind can tell whether it was the reply or an echo.
            with contextlib.suppress(ChargerError):
                self.read(unit, _REPEATED[function], first, 1)
            self._echoes = bool(self._echoes)
            if self._echoes:
                self.write(unit, function, first, words)

    def close(self) -> None:
        self._lines.close()

    def _at(self, unit: int) -> Address:
        return replace(self._address, unit=unit)

    def _exchange(self, request: ModbusPDU) -> ModbusPDU:
        if self._gap_s:
            time.sleep(max(0.0, self._quiet_until_s - time.monotonic()))
        unit = request.dev_id
        self._transaction = self._framer.next_transaction_id(self._transaction)
        request.transaction_id = self._transaction
        frame = self._framer.buildFrame(request)
        if unit != self._lines.address.unit:
            self._lines.address = self._at(unit)  # for its messages, since a meter may share the line
        self._lines.send(frame)
        reply = None
        try:
            with contextlib.suppress(ModbusException, struct.error, IndexError, ValueError):
                reply = self._reply(request, self._after_echo(frame) if self._is_rtu else b"")
        finally:
            self._quiet_until_s = time.monotonic() + self._gap_s
        asked = unit, request.transaction_id, request.function_code
        if reply is None or (reply.dev_id, reply.transaction_id, reply.function_code & 0x7F) != asked:
            # A late reply must not be taken for the answer to the next request.
            self.close()
            if request.function_code in _REPEATED:
                self._echoes = None  # the adapter may have been changed
            raise ports.silent(self._at(unit))
        if reply.isError():
            raise exception_error(self._at(unit), reply.exception_code, request.address)
        return reply

    def _reply(self, request: ModbusPDU, data: bytes) -> ModbusPDU | None:
        while True:
            used, reply = self._framer.handleFrame(data, request.dev_id, request.transaction_id)
            if reply is not None or not (more := self._lines.take()):
                return reply
            data = data[used:][-_LONGEST_FRAME:] + more

    def _after_echo(self, frame: bytes) -> bytes:
        """The first bytes that came, less the adapter's echo of `frame`."""
        data = b""
        while len(data) < len(frame) and frame.startswith(data) and (more := self._lines.take()):
            # A transmitter that switches on can leave a zero on the line.
            data = (data + more).lstrip(b"\0" if frame[0] else b"")
        if not data.startswith(frame):
            if data and frame[1] not in _REPEATED:
                self._echoes = False
            return data
        rest = data[len(frame) :]
        if frame[1] in _REPEATED and self._echoes is None:
            rest = rest or self._lines.take(self._timeout_s / 4)
        if frame[1] not in _REPEATED or (self._echoes is None and rest.strip(b"\0")):
            self._echoes = True
        return rest if self._echoes else data
