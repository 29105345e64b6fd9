"""Modbus connections for devices that are each polled on a thread of their own."""

import os
import threading
import weakref

from firmware_bridge.address import Address
from firmware_bridge.modbus.tcp_and_rtu import ModbusBus

_GAP_S = 0.02
_TIMEOUT_S = 1.0
_LINE_TIMEOUT_S = 0.5  # shorter, since a silent device holds up the others on its line for this long
_SLOW_BAUD = 9600


class SharedBus:
    """A connection that takes one request at a time."""

    def __init__(self, address: Address) -> None:
        is_fast_line = address.line is not None and address.line.baud >= _SLOW_BAUD
        self._bus = ModbusBus(address, _GAP_S, _LINE_TIMEOUT_S if is_fast_line else _TIMEOUT_S)
        self._lock = threading.Lock()

    def read(self, unit: int, table: str, first: int, count: int) -> list[int]:
        with self._lock:
            return self._bus.read(unit, table, first, count)

    def close(self) -> None:
        """Whoever else uses it opens it again."""
        with self._lock:
            self._bus.close()


class Buses:
    """Gives the devices on one serial line one connection, and each device that speaks Modbus TCP its own."""

    def __init__(self) -> None:
        self._lines = weakref.WeakValueDictionary[object, SharedBus]()

    def to(self, address: Address) -> SharedBus:
        if not (address.line or address.transparent):
            return SharedBus(address)
        target = os.path.realpath(address.target) if address.line else address.target
        return self._lines.setdefault((target, address.port, address.line), SharedBus(address))
