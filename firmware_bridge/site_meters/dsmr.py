"""A DSMR smart meter, on a serial port or behind a bridge that passes its telegrams over TCP."""

import contextlib
import math
import os
import select
import socket

import serial

from firmware_bridge import ports
from firmware_bridge.address import Address
from firmware_bridge.charger import MonoClock
from firmware_bridge.site_meters import p1, telegram
from firmware_bridge.site_meters.measurement import Measurement, MeterError, good_for_s

_READ_BYTES = 16_000
_MOST_READS = 16
_LONGEST_GAP_S = 1.5  # between two polls; what came in a longer one has no known age
_MOST_AT_ONCE = 2  # telegrams in one poll; more were held up on the way
_MOST_LAG_S = 3.0
_CLOCK_DRIFT = 0.001
_CLOCK_WAS_SET_S = 15.0  # a lag that outlasts a new connection by this long is the meter's clock, not a queue
_BACKLOG = "its telegrams come late, out of a backlog: check the network to its bridge"


class DsmrMeter:
    """The meter speaks unasked, so a poll only takes what has come, and never waits."""

    poll_s = 0.25

    def __init__(self, address: Address, lines: int, clock: MonoClock) -> None:
        self._address = address
        self._lines = lines
        self._clock = clock
        self._port: serial.Serial | socket.socket | None = None
        self._buffer = bytearray()
        self._polled_s = -math.inf
        self._heard_s = 0.0
        self._patience_s = good_for_s(p1.SLOW_PERIOD_S)
        self._last: telegram.Telegram | None = None
        self._lag = _Lag()

    def poll(self) -> Measurement | None:
        if self._port is None:
            self._open()
            return None
        now_s = self._clock()
        self._buffer += self._arrived(self._port)
        if now_s - self._polled_s > _LONGEST_GAP_S:
            self._buffer.clear()
        self._polled_s = now_s
        frames = telegram.take_frames(self._buffer)
        if len(frames) > _MOST_AT_ONCE:
            self.close()
            raise MeterError(_BACKLOG)
        if frames and (newest := self._if_new(telegram.parse(frames[-1]), now_s)):
            return newest.measurement(self._lines)
        if now_s > self._heard_s + self._patience_s:
            self.close()  # a bridge that has restarted does not end its old connections
            fix = "check the cable, and that the P1 port is switched on. DSMR 2.2 needs ?baud=9600 in a serial url"
            raise MeterError(f"no new telegram comes from {self._address}: {fix}")
        return None

    def close(self) -> None:
        if self._port is not None:
            with contextlib.suppress(*ports.PORT_ERRORS):
                self._port.close()
        self._port = None

    def _open(self) -> None:
        self._port = (ports.open_port if self._address.line else ports.connect)(self._address, ports.TIMEOUT_S)
        self._polled_s = -math.inf  # so the next poll drops what a bridge has kept for its next client
        self._heard_s = self._clock()
        self._patience_s = good_for_s(p1.SLOW_PERIOD_S)

    def _arrived(self, port: serial.Serial | socket.socket) -> bytes:
        data = b""
        with contextlib.suppress(*ports.PORT_ERRORS):
            for _ in range(_MOST_READS):
                if not select.select([port], [], [], 0)[0]:
                    return data
                if not (more := os.read(port.fileno(), _READ_BYTES)):
                    break
                data += more
        self.close()
        raise MeterError(f"the link to {self._address} broke: check its cable, and that no other program reads it")

    def _if_new(self, new: telegram.Telegram, now_s: float) -> telegram.Telegram | None:
        last = self._last
        self._last = new
        stamp_s = new.stamp_s
        if stamp_s is not None and new == last:
            return None  # a bridge repeats it
        self._heard_s = now_s
        self._patience_s = good_for_s(p1.period_s(new.version))
        if stamp_s is not None and not (last and last.stamp_s == stamp_s):
            was_late = self._lag.is_late
            self._lag.note(stamp_s, now_s)
            if self._lag.is_late and not was_late:
                self.close()  # which empties the queue
        if self._lag.is_late:
            raise MeterError(_BACKLOG)
        return new


class _Lag:
    """Whether telegrams take longer to come than the quickest did. The meter's clock need not be right."""

    def __init__(self) -> None:
        self._least_s = math.inf
        self._noted_s = 0.0
        self._late_since_s = math.inf

    @property
    def is_late(self) -> bool:
        return self._late_since_s < math.inf

    def note(self, stamp_s: float, now_s: float) -> None:
        lag_s = now_s - stamp_s
        self._least_s = min(lag_s, self._least_s + _CLOCK_DRIFT * (now_s - self._noted_s))
        self._noted_s = now_s
        if now_s > self._late_since_s + _CLOCK_WAS_SET_S:
            self._least_s = lag_s
        self._late_since_s = min(self._late_since_s, now_s) if lag_s > self._least_s + _MOST_LAG_S else math.inf
