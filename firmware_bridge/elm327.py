"""Reads a car's state of charge through an ELM327 OBD adapter. Each car model is data: see docs/profiles.md."""

import contextlib
import re
from dataclasses import dataclass, replace
from typing import Any

from firmware_bridge import ports
from firmware_bridge.address import Address
from firmware_bridge.charger import ChargerError, ClosedError
from firmware_bridge.profile_table import ProfileTable

KEYS = ("format", "setup", "request", "byte", "bytes", "scale", "offset")
_BAUDS = (38400, 9600, 230400, 115200, 57600, 19200)
_AWAKE_VOLTS = 13.1  # the car charges its 12 V battery only while it is on
_TIMEOUT_S = 6.0  # a search for the protocol takes this long


@dataclass(frozen=True, slots=True)
class ObdProfile:
    """How to ask one model of car for its state of charge, and how to decode the answer."""

    setup: tuple[str, ...]
    request: bytes
    byte: int  # counted from the first after the echo
    size: int
    scale: float
    offset: float

    def percent(self, reply: str) -> float | None:
        """The state of charge in a reply. None, and never 0%, for anything but the expected echo."""
        echo = bytes([self.request[0] + 0x40]) + self.request[1:]
        for payload in _payloads(reply):
            data = payload[len(echo) + self.byte :][: self.size]
            if payload.startswith(echo) and len(data) == self.size:
                percent = int.from_bytes(data) * self.scale + self.offset
                return min(100.0, max(0.0, percent)) if -10 <= percent <= 106 else None
        return None


def parse_vehicle(values: dict[str, Any]) -> ObdProfile:
    """Raises ProfileError. A profile can only read: the services that write to a car are refused."""
    table = ProfileTable(values, KEYS)
    table.check_format()
    setup = tuple(str(command).upper().replace(" ", "") for command in table.items("setup"))
    if not all(re.fullmatch(r"AT(SP|SH|CP|CRA|ST|FCSH|FCSD|FCSM)[0-9A-F]{1,10}", command) for command in setup):
        raise table.error("setup", "has a command that is not offered", "Use ATSP, ATSH, ATCP, ATCRA, ATST or ATFC.")
    request = table.text("request").replace(" ", "")
    if not re.fullmatch(r"(01|21|22)([0-9A-Fa-f]{2}){1,2}", request):
        raise table.error("request", "is not a read", 'Give service 01, 21 or 22 and its id, like "228334".')
    return ObdProfile(
        setup=setup,
        request=bytes.fromhex(request),
        byte=table.whole("byte", 0, 500, 0),
        size=table.whole("bytes", 1, 4, 1),
        scale=table.number("scale", 1e-9, 100),
        offset=table.number("offset", -100, 100, 0),
    )


def read_percent(address: Address, vehicle: ObdProfile, only_if_awake: bool) -> float | None:
    """Ask the car for its state of charge, which takes seconds.

    None if the car is off or gives none. Raises ChargerError if the adapter is silent.
    """
    with contextlib.closing(ports.Lines(_find(address), _TIMEOUT_S)) as lines:
        for command in ("ATZ", "ATE0", "ATL0", "ATS0", "ATH1"):
            _ask(lines, command)
        if only_if_awake:
            # The adapter measures this itself, with no word to the car.
            volts = re.search(r"\d+\.\d+", _ask(lines, "ATRV"))
            if not volts or float(volts[0]) < _AWAKE_VOLTS:
                return None
        for command in vehicle.setup:
            _ask(lines, command)
        return vehicle.percent(_ask(lines, vehicle.request.hex().upper()))


def _find(address: Address) -> Address:
    """The address with the baud rate at which the adapter answers.

    It is asked for its name, since a bare return would repeat the last request to the car.
    """
    line = address.line
    bauds = dict.fromkeys((line.baud, *_BAUDS)) if line else ()
    for tried in [replace(address, line=replace(line, baud=baud)) for baud in bauds] if line else ():
        with contextlib.closing(ports.Lines(tried)) as lines:
            try:
                _ask(lines, "ATI")
            except ClosedError:
                raise
            except ChargerError:
                continue
            return tried
    if line:
        raise ChargerError(f"{address} does not answer at any baud rate: is the adapter in the car?")
    return address


def _ask(lines: ports.Lines, command: str) -> str:
    lines.send(f"{command}\r".encode())
    return lines.receive(b">").decode("ascii", "replace")


def _payloads(reply: str) -> list[bytes]:
    """Each control unit's whole answer, without CAN ids and ISO-TP framing."""
    parts: dict[str, tuple[int, int, bytes]] = {}
    for line in reply.replace(" ", "").split():
        if not re.fullmatch(r"[0-9A-Fa-f]{7,24}", line):
            continue
        cut = 3 if len(line) % 2 else 8  # an 11-bit id, or a 29-bit one
        sender = line[:cut]
        frame = bytes.fromhex(line[cut:])
        if len(frame) < 2:
            continue
        if frame[0] < 0x10:
            parts[sender] = (frame[0], 0, frame[1:])
        elif frame[0] < 0x20:
            parts[sender] = (int.from_bytes(frame[:2]) & 0xFFF, 1, frame[2:])
        elif sender in parts:
            size, number, data = parts.pop(sender)
            if frame[0] == 0x20 + number % 16:  # else a frame was lost, and every later byte would be misplaced
                parts[sender] = (size, number + 1, data + frame[1:])
    return [data[:size] for size, _, data in parts.values() if len(data) >= size]
