"""RAPI, the line protocol of an OpenEVSE controller."""

import functools
import operator
import re

from firmware_bridge import ports
from firmware_bridge.address import Address
from firmware_bridge.charger import RefusedError

_REPLY = re.compile(rb"(\$(OK|NK)((?: [^ :^]+)*)(?: :([0-9A-Fa-f]{2}))?)\^([0-9A-Fa-f]{2})")
_NUMBER = re.compile(r"-?\d{1,10}")
_SELF_TEST_TIMEOUTS = 3  # it is deaf during the ground-fault test before each charge


class Rapi:
    """Sends commands to one controller, and matches its replies by checksum and sequence number."""

    def __init__(self, address: Address, timeout_s: float) -> None:
        self.address = address
        self._timeout_s = timeout_s
        self._lines = ports.Lines(address, timeout_s)
        self._sequence = 0
        self._is_silent = False
        self.has_booted = False  # it has said so, since this was last cleared

    def exchange(self, command: str) -> tuple[bool, list[str]]:
        """Whether the command was taken, and the values of the reply."""
        self._sequence = self._sequence % 255 + 1
        frame = f"${command} :{self._sequence:02X}".encode()
        # A charger that is already silent must not hold the agent up for long.
        self._lines.timeout_s = self._timeout_s * (1 if self._is_silent else _SELF_TEST_TIMEOUTS)
        self._is_silent = True
        self.has_booted |= b"$AB" in self._lines.send(b"%s^%02X\r" % (frame, _checksum(frame)))
        while True:
            line = self._lines.receive(b"\r")
            self.has_booted |= b"$AB" in line
            reply = _REPLY.search(line)
            if reply and int(reply[5], 16) == _checksum(reply[1]) and int(reply[4] or b"0", 16) == self._sequence:
                self._is_silent = False
                return reply[2] == b"OK", reply[3].decode("ascii", "replace").split()

    def ask(self, command: str) -> list[str]:
        taken, values = self.exchange(command)
        if not taken:
            raise self._refused(command)
        return values

    def numbers(self, command: str, least: int, optional: bool = False) -> list[int]:
        """A command's reply as at least `least` numbers.

        Empty if an `optional` command is one that this firmware lacks.
        """
        taken, values = self.exchange(command)
        if optional and not (taken and values):
            return []
        if not taken or len(values) < least or not all(map(_NUMBER.fullmatch, values[:least])):
            raise self._refused(command)
        return [int(value) for value in values if _NUMBER.fullmatch(value)]

    def close(self) -> None:
        self._lines.close()

    def _refused(self, command: str) -> RefusedError:
        return RefusedError(f"{self.address} refuses ${command[:2]}: check its firmware")


def _checksum(data: bytes) -> int:
    return functools.reduce(operator.xor, data)
