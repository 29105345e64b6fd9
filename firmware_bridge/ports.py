"""Opening a serial port or a socket without hanging, and text or bytes over either."""

import contextlib
import math
import os
import select
import socket
import termios
import threading
import time

import serial

from firmware_bridge.address import Address
from firmware_bridge.charger import ChargerError, ClosedError

TIMEOUT_S = 1.0
PORT_ERRORS = (OSError, termios.error, ValueError)
_MAX_LINE = 4096
_lookups: dict[str, threading.Thread] = {}
_found: dict[str, list[str]] = {}


def connect(address: Address, timeout_s: float) -> socket.socket:
    """Open a TCP connection.

    The name is looked up on a thread, since a resolver has no timeout. Its last answer serves meanwhile.
    """
    host = address.target

    def look_up() -> None:
        with contextlib.suppress(OSError):
            _found[host] = [str(row[4][0]) for row in socket.getaddrinfo(host, None, type=socket.SOCK_STREAM)]

    if host not in _lookups or not _lookups[host].is_alive():
        lookup = threading.Thread(target=look_up, daemon=True)
        lookup.start()  # before another thread can find it, and wait for it
        _lookups[host] = lookup
    _lookups[host].join(timeout_s)
    for number in _found.get(host, [])[:2]:
        with contextlib.suppress(OSError):
            connection = socket.create_connection((number, address.port), timeout_s)
            connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            return connection
    raise ClosedError(f"{address} cannot be opened: check the host and port, and that the box has its interface on")


def open_port(address: Address, timeout_s: float) -> serial.Serial:
    assert address.line
    port = address.target
    line = address.line
    # A pseudo-terminal, as socat makes for a serial server, has no parity and refuses to be given one.
    parity = "N" if os.path.realpath(port).startswith("/dev/pts/") else line.parity
    try:
        return serial.Serial(
            port,
            baudrate=line.baud,
            bytesize=8,
            parity=parity,
            stopbits=line.stopbits,
            timeout=timeout_s,
            write_timeout=timeout_s,
            exclusive=True,
        )
    except PORT_ERRORS:
        why = "another program has it, or it refuses these line settings"
        if not os.access(port, os.F_OK):
            why = "there is no such port; is the adapter plugged in?"
        elif not os.access(port, os.R_OK | os.W_OK):
            why = "add this user to the group dialout"
        raise ClosedError(f"{address} cannot be opened: {why}") from None


def silent(address: Address) -> ChargerError:
    return ChargerError(f"{address} does not answer: check its power, wiring and unit id")


class Lines:
    """Requests and replies over a serial port or a socket. It reopens by itself after a failure."""

    def __init__(self, address: Address, timeout_s: float = TIMEOUT_S) -> None:
        self.address = address
        self.timeout_s = timeout_s
        self._port: serial.Serial | socket.socket | None = None
        self._buffer = b""
        self._until_s = 0.0

    def send(self, data: bytes) -> bytes:
        """Send a request. Returns what had come unasked before it, so that this is not taken for the reply."""
        if self._port is None:
            self._port = (open_port if self.address.line else connect)(self.address, self.timeout_s)
        self._fill(0.0)
        unasked = self._buffer
        self._buffer = b""
        try:
            os.write(self._port.fileno(), data)
        except PORT_ERRORS:
            self.close()
            raise silent(self.address) from None
        self._until_s = time.monotonic() + self.timeout_s
        return unasked

    def receive(self, end: bytes) -> bytes:
        """The next line. All lines after one `send` share one timeout, so chatter cannot hold the caller."""
        while end not in self._buffer:
            if (left_s := self._until_s - time.monotonic()) <= 0:
                raise silent(self.address)
            self._fill(left_s)
        line, _, self._buffer = self._buffer.partition(end)
        return line

    def take(self, within_s: float = math.inf) -> bytes:
        """Whatever comes next. Empty once `within_s` or the timeout of the last `send` has passed."""
        if not self._buffer and (left_s := min(within_s, self._until_s - time.monotonic())) > 0:
            self._fill(left_s)
        data = self._buffer
        self._buffer = b""
        return data

    def close(self) -> None:
        port = self._port
        self._port = None
        self._buffer = b""
        if port is not None:
            with contextlib.suppress(*PORT_ERRORS):
                port.close()

    def _fill(self, wait_s: float) -> None:
        assert self._port
        with contextlib.suppress(*PORT_ERRORS):
            if not select.select([self._port], [], [], wait_s)[0]:
                return
            if data := os.read(self._port.fileno(), _MAX_LINE):
                self._buffer = self._buffer[-_MAX_LINE:] + data
                return
        self.close()
        raise silent(self.address)
