"""`Bus`, what a Modbus driver needs of its connection, and what Modbus exception codes mean."""

from typing import Protocol

from firmware_bridge.address import Address
from firmware_bridge.charger import ChargerError, RefusedError

DEVICE_FAILURE = 4
_WRONG_REQUEST = (1, 2, 3)
_GATEWAY = (0x0A, 0x0B)
_LATER = (5, 6)


class UnservedError(ChargerError):
    """A Modbus exception that says nothing about the request, so that nothing may be concluded from it."""

    def __init__(self, message: str, code: int) -> None:
        super().__init__(message)
        self.code = code


class Bus(Protocol):
    """Reads and writes registers, and reopens by itself after a failure. A table is "input", "holding" or "coil"."""

    def read(self, unit: int, table: str, first: int, count: int) -> list[int]: ...

    def write(self, unit: int, function: int, first: int, words: list[int]) -> None: ...

    def close(self) -> None: ...


def exception_error(address: Address, code: int, register: int) -> ChargerError:
    """The error for an exception code, by section 7 of the Modbus application protocol."""
    if code in _WRONG_REQUEST:
        return RefusedError(f"{address} refuses register {register}: check the model")
    if code in _GATEWAY:
        fix = "check its power, wiring and unit id, and the gateway's line settings"
        return UnservedError(f"at {address} the gateway answers, and the device behind it does not: {fix}", code)
    if code in _LATER:
        return UnservedError(f"{address} is busy: if that lasts, look for another program that uses it", code)
    return UnservedError(f"{address} reports a failure of its own (Modbus exception {code}, register {register})", code)
