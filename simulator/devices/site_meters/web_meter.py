"""The device's side of HTTP, for meters that serve their last measurement as JSON."""

import json
import math
from http import HTTPStatus

from simulator.devices.site_meters.base_meter import BaseMeter, Measured

Reply = tuple[HTTPStatus, object, dict[str, str]]
"""A status, the body's JSON, and further headers."""


class WebMeter(BaseMeter):
    period_s = 1.0
    measured_s = -math.inf
    _kept: list[Measured]

    def get(self, path: str, headers: dict[str, str]) -> Reply:
        raise NotImplementedError

    def latest(self) -> list[Measured]:
        """It measures once in each period, however often it is asked."""
        if (begun_s := self.now_s // self.period_s * self.period_s) != self.measured_s:
            self.measured_s = begun_s
            self._kept = self.measure()
        return self._kept

    def reply(self, buffer: bytearray, tcp: bool) -> bytes:
        head, end, rest = bytes(buffer).partition(b"\r\n\r\n")
        if not end:
            return b""
        buffer[:] = rest
        first, *lines = head.decode("latin-1").split("\r\n")
        headers = {name.lower(): value.strip() for name, _, value in (line.partition(":") for line in lines)}
        words = first.split()
        is_good = len(words) == 3 and words[0] == "GET" and "host" in headers
        status, fields, extra = self.get(words[1], headers) if is_good else (HTTPStatus.BAD_REQUEST, {}, {})
        body = json.dumps(fields)
        extra = extra | {"Content-Type": "application/json", "Content-Length": str(len(body))}
        listed = "".join(f"{name}: {value}\r\n" for name, value in extra.items())
        return f"HTTP/1.1 {status.value} {status.phrase}\r\n{listed}\r\n{body}".encode()
