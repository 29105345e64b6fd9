"""Where a charger is: tcp://host:502, or rtu:///dev/ttyUSB0 with its line settings."""

import os
from dataclasses import dataclass
from urllib.parse import parse_qsl, unquote, urlsplit

from firmware_bridge.charger import SetupError

_OPTIONS = ("unit", "baud", "parity", "stopbits", "framing")


@dataclass(frozen=True, slots=True)
class Line:
    """The settings of a serial line."""

    baud: int
    parity: str
    stopbits: int


@dataclass(frozen=True, slots=True)
class Address:
    """Where a device is. `line` is None for TCP, where `target` is a host; otherwise `target` is a serial port."""

    target: str
    port: int
    unit: int
    line: Line | None
    transparent: bool = False  # a gateway that passes the serial frames over TCP as they are

    def __str__(self) -> str:
        return f"{self.target}{'' if self.line else f':{self.port}'} (unit {self.unit})".removesuffix(" (unit 0)")

    def shares_line(self, other: "Address") -> bool:
        if self.line and other.line:
            return os.path.realpath(self.target) == os.path.realpath(other.target)
        return (self.target, self.port) == (other.target, other.port)


def parse_address(url: str, unit: int, line: Line) -> Address:
    """Parse a URL. The model's usual `unit` and `line` apply unless it says otherwise: ?unit=2&baud=9600&parity=N."""
    try:
        parts = urlsplit(url)
        port = parts.port
        options = dict(parse_qsl(parts.query, keep_blank_values=True))
        (parts.hostname or "").encode("idna")
    except ValueError:
        raise SetupError("which is not a URL") from None
    if unknown := [key for key in options if key not in _OPTIONS]:
        raise SetupError(f"which has the option {unknown[0]!r}; the options are {', '.join(_OPTIONS)}")
    unit = _whole(options, "unit", unit, range(256))
    framing = options.get("framing", "").lower()
    if framing not in ("", "rtu", "tcp" if parts.scheme == "tcp" else "rtu"):
        raise SetupError("which has a framing other than rtu, or tcp on a network")
    if parts.scheme == "tcp" and parts.hostname and port != 0:
        return Address(parts.hostname, port or 502, unit, None, transparent=framing == "rtu")
    if parts.scheme not in ("rtu", "serial") or parts.netloc or len(parts.path) < 2 or "\0" in unquote(url):
        raise SetupError("which names neither a host nor a serial port")
    parity = options.get("parity", line.parity).upper()
    if parity not in ("N", "E", "O"):
        raise SetupError("which has a parity other than N, E or O")
    baud = _whole(options, "baud", line.baud, range(300, 1_000_001))
    stopbits = _whole(options, "stopbits", line.stopbits, range(1, 3))
    return Address(unquote(parts.path), 0, unit, Line(baud, parity, stopbits))


def _whole(options: dict[str, str], key: str, default: int, allowed: range) -> int:
    typed = options.get(key, str(default))
    if not (typed.isdecimal() and len(typed) < 10 and int(typed) in allowed):
        raise SetupError(f"which has a {key} outside {allowed.start} to {allowed.stop - 1}")
    return int(typed)
