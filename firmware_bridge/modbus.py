"""Modbus TCP and RTU. The only module that touches pymodbus, whose API changes between minor releases."""

import contextlib
import logging
import struct
import time
from collections.abc import Callable
from dataclasses import replace

from pymodbus.client import ModbusSerialClient, ModbusTcpClient
from pymodbus.exceptions import ModbusException
from pymodbus.pdu import ModbusPDU

from firmware_bridge import wire
from firmware_bridge.address import Address
from firmware_bridge.charger import ChargerError, RefusedError

# It logs every failed attempt; callers log an outage once.
logging.getLogger("pymodbus").setLevel(logging.CRITICAL)


class ModbusBus:
    """On a serial line it leaves `gap_s` between requests."""

    def __init__(self, address: Address, gap_s: float, timeout_s: float = wire.TIMEOUT_S) -> None:
        self._address, self._timeout_s = address, timeout_s
        self._gap_s = gap_s if address.line else 0.0
        self._quiet_until_s = 0.0
        self._client: ModbusSerialClient | ModbusTcpClient
        if line := address.line:
            self._client = ModbusSerialClient(address.target, baudrate=line.baud, timeout=timeout_s, retries=0)
        else:
            self._client = ModbusTcpClient(address.target, port=address.port, timeout=timeout_s, retries=0)

    def read(self, unit: int, table: str, first: int, count: int) -> list[int]:
        client = self._client
        if table == "coil":
            bits = self._exchange(lambda: client.read_coils(first, count=count, device_id=unit), unit, 1, first).bits
            words = [int(bit) for bit in bits[:count]]
        else:
            read, code = (client.read_input_registers, 4) if table == "input" else (client.read_holding_registers, 3)
            words = list(self._exchange(lambda: read(first, count=count, device_id=unit), unit, code, first).registers)
        if len(words) != count:
            self.close()
            raise ChargerError(f"{self._at(unit)} sent {len(words)} registers in place of {count}")
        return words

    def write(self, unit: int, function: int, first: int, words: list[int]) -> None:
        requests = {
            5: lambda: self._client.write_coil(first, bool(words[0]), device_id=unit),
            6: lambda: self._client.write_register(first, words[0], device_id=unit),
            16: lambda: self._client.write_registers(first, words, device_id=unit),
        }
        if self._exchange(requests[function], unit, function, first).address != first:
            self.close()
            raise ChargerError(f"{self._at(unit)} acknowledged another register than {first}")

    def close(self) -> None:
        with contextlib.suppress(*wire.PORT_ERRORS):
            self._client.close()  # type: ignore[no-untyped-call]
        self._client.socket = None

    def _at(self, unit: int) -> Address:
        return replace(self._address, unit=unit)

    def _exchange(self, request: Callable[[], ModbusPDU], unit: int, function: int, register: int) -> ModbusPDU:
        if self._gap_s:
            time.sleep(max(0.0, self._quiet_until_s - time.monotonic()))
        client = self._client
        if client.socket is None:
            # Opened here, since pymodbus puts no limit on a name's look-up or on a serial write.
            if isinstance(client, ModbusSerialClient):
                client.socket = wire.open_port(self._address, self._timeout_s)
            else:
                client.socket = wire.connect(self._address, self._timeout_s)
        try:
            reply = request()
            if reply.function_code & 0x7F != function:
                raise ValueError
        except (ModbusException, struct.error, IndexError, *wire.PORT_ERRORS):
            # A late reply must not be taken for the answer to the next request.
            self.close()
            raise wire.silent(self._at(unit)) from None
        finally:
            self._quiet_until_s = time.monotonic() + self._gap_s
        if reply.isError():
            raise RefusedError(f"{self._at(unit)} refuses register {register}: check the model")
        return reply
