"""Reads the telegrams of a DSMR smart meter."""

import contextlib
import re
from dataclasses import dataclass
from datetime import UTC, datetime

from firmware_bridge.site_meters import p1
from firmware_bridge.site_meters.measurement import Measurement, MeterError

_MAX_BYTES = 16_000
_WITHOUT_PARITY = bytes(byte & 0x7F for byte in range(256))
_START = re.compile(rb"/[A-Za-z]{3}")
_END = re.compile(rb"\n!([^\n]{0,8})\n")
_LINE = re.compile(r"(\d{1,3}-\d{1,3}:\d{1,3}\.\d{1,3}\.\d{1,3})\((.*)\)")
_QUANTITY = re.compile(r"(-?\d{1,10}(?:\.\d{1,6})?)\*(\w{1,3})")
_OLD_POWER = re.compile(r"\d{3,4}\.\d\d\*kW")
_POWER_UNITS = {"kw": 1000.0, "w": 1.0}
_STAMP = "0-0:1.0.0"
_VERSIONS = ("1-3:0.2.8", "0-0:96.1.4")  # Dutch and Belgian
_GARBLED = "a telegram came garbled: if that lasts, check the cable and the baud rate"


@dataclass(frozen=True, slots=True)
class Telegram:
    """One whole telegram that has passed its checks."""

    values: dict[str, str]  # by OBIS code
    has_crc: bool

    @property
    def version(self) -> int | None:
        digits = next((self.values[code][:2] for code in _VERSIONS if code in self.values), "")
        return int(digits) if digits.isdecimal() else None

    @property
    def stamp_s(self) -> float | None:
        """By the meter's own clock, in standard time."""
        text = self.values.get(_STAMP, "")
        with contextlib.suppress(ValueError):
            local = datetime.strptime(text[:12], "%y%m%d%H%M%S").replace(tzinfo=UTC)
            return local.timestamp() - (3600 if text.endswith("S") else 0)
        return None

    def measurement(self, lines: int) -> Measurement:
        total_w = self._net_w(0)
        if not self.has_crc:
            # Only the fixed form of both powers can show that a digit was lost.
            imported, exported = (self.values.get(f"1-0:{group}.7.0", "") for group in (1, 2))
            if not (_OLD_POWER.fullmatch(imported) and _OLD_POWER.fullmatch(exported)) or len(imported) != len(
                exported
            ):
                raise MeterError(_GARBLED)
            return p1.of_total(total_w, lines)
        groups = (20, 40, 60)[:lines]
        return p1.of_lines(
            amps=[self._quantity(group + 11, {"a": 1.0}) for group in groups],
            watts=[self._net_w(group) for group in groups],
            volts=[self._quantity(group + 12, {"v": 1.0}) for group in groups],
            total_w=total_w,
            version=self.version,
        )

    def _net_w(self, group: int) -> float | None:
        imported = self._quantity(group + 1, _POWER_UNITS)
        exported = self._quantity(group + 2, _POWER_UNITS)
        return None if imported is None or exported is None else imported - exported

    def _quantity(self, group: int, units: dict[str, float]) -> float | None:
        found = _QUANTITY.fullmatch(self.values.get(f"1-0:{group}.7.0", ""))
        return float(found[1]) * units[found[2].lower()] if found and found[2].lower() in units else None


def take_frames(buffer: bytearray) -> list[bytes]:
    """Take each telegram that has its start and its end off `buffer`. What lacks its start is dropped."""
    text = buffer.translate(_WITHOUT_PARITY)
    frames = []
    used = 0
    for end in _END.finditer(text):
        if starts := [start.start() for start in _START.finditer(text, used, end.start())]:
            # A text message in a telegram may hold a slash too, but not in the last line before an empty one.
            headed = [at for at in starts if re.match(rb"[^\n/]*\n\r?\n", text[at + 1 : at + 130])]
            frames.append(bytes(buffer[(headed or starts)[-1] : end.end()]))
        used = end.end()
    del buffer[: max(used, len(buffer) - _MAX_BYTES)]
    return frames


def parse(frame: bytes) -> Telegram:
    """Raises MeterError for one that is damaged."""
    plain = frame.translate(_WITHOUT_PARITY)
    length = plain.rindex(b"\n!") + 2
    crc = plain[length:].strip().decode()
    # A line of seven bits and even parity is read as eight bits, so the parity is checked here.
    if plain != frame and all(byte.bit_count() % 2 == 0 for byte in frame):
        frame = plain
    if crc and not (re.fullmatch("[0-9A-Fa-f]{1,4}", crc) and int(crc, 16) == _crc(frame[:length])):
        raise MeterError(_GARBLED)
    rows = (_LINE.fullmatch(row.strip()) for row in plain[:length].decode().split("\n"))
    values = {row[1]: row[2] for row in rows if row}
    if not crc and (frame != plain or any(code in values for code in (_STAMP, *_VERSIONS))):
        raise MeterError(_GARBLED)
    return Telegram(values, has_crc=bool(crc))


def _crc(data: bytes) -> int:
    crc = 0
    for byte in data:
        crc = (crc >> 8) ^ _CRC_TABLE[(crc ^ byte) & 0xFF]
    return crc


def _crc_of_byte(crc: int) -> int:
    for _ in range(8):
        crc = (crc >> 1) ^ 0xA001 if crc & 1 else crc >> 1
    return crc


_CRC_TABLE = [_crc_of_byte(byte) for byte in range(256)]
