"""Modbus TCP and RTU. The only module that touches pymodbus, whose API changes between minor releases."""

import logging
import os
import time
from collections.abc import Callable

from pymodbus.client import ModbusSerialClient, ModbusTcpClient
from pymodbus.exceptions import ModbusException
from pymodbus.pdu import ModbusPDU

from firmware_bridge.address import Address
from firmware_bridge.charger import ChargerError

_TIMEOUT_S = 1.0

# It logs every failed attempt; callers log an outage once.
logging.getLogger("pymodbus").setLevel(logging.CRITICAL)


class RefusedError(ChargerError):
    """The device answered with a Modbus exception."""


class Bus:
    """Reopens by itself after a failure. On a serial line it leaves `gap_s` between requests."""

    def __init__(self, address: Address, gap_s: float) -> None:
        self._address = address
        self._gap_s = gap_s if address.line else 0.0
        self._quiet_until_s = 0.0
        self._client: ModbusSerialClient | ModbusTcpClient
        if line := address.line:
            self._client = ModbusSerialClient(
                address.target,
                baudrate=line.baud,
                parity=line.parity,
                stopbits=line.stopbits,
                timeout=_TIMEOUT_S,
                retries=0,
            )
        else:
            self._client = ModbusTcpClient(address.target, port=address.port, timeout=_TIMEOUT_S, retries=0)

    def read(self, table: str, first: int, count: int) -> list[int]:
        read = self._client.read_input_registers if table == "input" else self._client.read_holding_registers
        words = self._exchange(lambda: read(first, count=count, device_id=self._address.unit), first).registers
        if len(words) != count:
            self.close()
            raise ChargerError(f"{self._address} sent {len(words)} registers in place of {count}")
        return list(words)

    def write(self, first: int, words: list[int]) -> None:
        unit = self._address.unit
        if len(words) == 1:
            self._exchange(lambda: self._client.write_register(first, words[0], device_id=unit), first)
        else:
            self._exchange(lambda: self._client.write_registers(first, words, device_id=unit), first)

    def close(self) -> None:
        self._client.close()  # type: ignore[no-untyped-call]

    def _exchange(self, request: Callable[[], ModbusPDU], register: int) -> ModbusPDU:
        if self._gap_s:
            time.sleep(max(0.0, self._quiet_until_s - time.monotonic()))
        try:
            if not self._client.connect():
                raise ChargerError(f"{self._address} cannot be opened: {self._why_closed()}")
            reply = request()
        except (ModbusException, OSError):
            # A late reply must not be taken for the answer to the next request.
            self.close()
            raise ChargerError(f"{self._address} does not answer: check its power, wiring and unit id") from None
        finally:
            self._quiet_until_s = time.monotonic() + self._gap_s
        if reply.isError():
            raise RefusedError(f"{self._address} refuses register {register}: check the model")
        return reply

    def _why_closed(self) -> str:
        if not self._address.line:
            return "check the host and port, and that Modbus is switched on"
        if not os.access(self._address.target, os.F_OK):
            return "there is no such port; is the adapter plugged in?"
        if not os.access(self._address.target, os.R_OK | os.W_OK):
            return "add this user to the group dialout"
        return "another program has it, or it refuses these line settings"
