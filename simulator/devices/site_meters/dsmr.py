"""A smart meter's P1 port, from the DSMR P1 companion standards 2.2, 4.2 and 5.0."""

import math
import time

from simulator.devices.site_meters.base_meter import BaseMeter, TrueAmps

_CODES = (("31", "32", "21", "22"), ("51", "52", "41", "42"), ("71", "72", "61", "62"))
"""For each line: current, voltage, power delivered and power returned."""


class Dsmr(BaseMeter):
    """`version` is 22, 42 or 50."""

    speaks_unasked = True

    def __init__(self, true_amps: TrueAmps, volts: float = 230.0, seed: int = 0, version: int = 50) -> None:
        super().__init__(true_amps, volts, seed)
        self.version = version
        self.period_s = 1 if version >= 50 else 10
        self.clock_ahead_s = 0.0
        self.parity_shows = False  # its seven bits with even parity are received as eight
        self.extra = b""  # is sent once, even while it is silent
        self._spoken = -math.inf

    def reply(self, buffer: bytearray, tcp: bool) -> bytes:
        buffer.clear()
        return b""

    def unasked(self) -> bytes:
        data = self.extra
        self.extra = b""
        if (period := self.now_s // self.period_s) > self._spoken:
            self._spoken = period
            if not (self.silent or self.hangs_up):
                data += self.telegram()
        return data

    def telegram(self) -> bytes:
        rows = self._rows() if self.version >= 40 else self._old_rows()
        data = "\r\n".join(["/SIM5\\2VF100-0001", "", *rows, "!"]).encode()
        data += (b"%04X" % crc16(data) if self.version >= 40 else b"") + b"\r\n"
        return bytes(byte | byte.bit_count() % 2 << 7 for byte in data) if self.parity_shows else data

    def _old_rows(self) -> list[str]:
        kw = sum(line.watts for line in self.measure()) / 1000
        power = [] if self.lacking else [f"1-0:1.7.0({max(0.0, kw):07.2f}*kW)", f"1-0:2.7.0({max(0.0, -kw):07.2f}*kW)"]
        gas = ["0-1:24.3.0(270111170000)(00)(60)(1)(0-1:24.2.1)(m3)", "(00417.250)"]
        return ["0-0:96.1.1(53494D31)", "1-0:1.8.1(01234.000*kWh)", *power, "0-0:96.13.0()", *gas]

    def _rows(self) -> list[str]:
        lines = self.measure()
        kw = sum(line.watts for line in lines) / 1000
        rows = [
            f"1-3:0.2.8({self.version})",
            f"0-0:1.0.0({time.strftime('%y%m%d%H%M%S', time.gmtime(self.now_s + self.clock_ahead_s))}W)",
            "0-0:96.1.1(53494D31)",
            "1-0:1.8.1(001234.567*kWh)",
            f"1-0:1.7.0({max(0.0, kw):06.3f}*kW)",
            f"1-0:2.7.0({max(0.0, -kw):06.3f}*kW)",
            "1-0:99.97.0(1)(0-0:96.7.19)(260301081500W)(0000000240*s)",
        ]
        for (current, voltage, delivered, returned), line in zip(_CODES, lines, strict=False):
            if self.version >= 50:
                rows.append(f"1-0:{voltage}.7.0({line.volts:05.1f}*V)")
            if line.amps is not None:
                rows.append(f"1-0:{current}.7.0({int(line.amps):03d}*A)")
            rows.append(f"1-0:{delivered}.7.0({max(0.0, line.watts / 1000):06.3f}*kW)")
            rows.append(f"1-0:{returned}.7.0({max(0.0, -line.watts / 1000):06.3f}*kW)")
        return rows


def crc16(data: bytes) -> int:
    """The remainder by x^16 + x^15 + x^2 + 1, with the least significant bit first."""
    remainder = int.from_bytes(data, "little")
    for _ in range(8 * len(data)):
        remainder = (remainder ^ 0x14003 if remainder & 1 else remainder) >> 1
    return remainder
