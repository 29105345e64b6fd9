"""Asks a device for JSON over HTTP. An answer has limits of size and time, and a redirect is not followed."""

import contextlib
import http.client
import io
import json
import socket
import ssl
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

from firmware_bridge import ports
from firmware_bridge.address import Address
from firmware_bridge.charger import SetupError
from firmware_bridge.site_meters.measurement import MeterError

Secret = Callable[[], str]
"""Reads a password or a token. It is called again after a refusal, so that a new one needs no restart."""
TIMEOUT_S = 2.0
_HANDSHAKE_S = 5.0  # a small chip takes seconds over it
_MAX_BYTES = 64_000
_PORTS = {"http": 80, "https": 443}


@dataclass(frozen=True, slots=True)
class WebAddress:
    """Where a device's web server is."""

    host: str
    port: int
    tls: bool = False
    ca_file: Path | None = None

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"


@dataclass(frozen=True, slots=True)
class Answer:
    status: int
    challenge: str  # the header WWW-Authenticate
    fields: dict[str, Any] | None  # None unless the body is a JSON object


def parse_web_address(url: str) -> WebAddress:
    try:
        parts = urlsplit(url)
        host = (parts.hostname or "").encode("idna").decode()
        port = parts.port
    except ValueError:
        raise SetupError("which is not a URL") from None
    if parts.scheme not in _PORTS or not host or not host.isprintable() or " " in host or port == 0:
        raise SetupError("which does not name a web server")
    if parts.path.strip("/") or parts.query:
        raise SetupError("which has a path after the host")
    return WebAddress(host, port or _PORTS[parts.scheme], parts.scheme == "https")


def tls_context(ca_file: Path | None) -> ssl.SSLContext:
    """Raises OSError for a file that holds no certificate."""
    context = ssl.create_default_context(cafile=ca_file)
    if ca_file:
        # A maker's certificate names the device's serial number, and never its address on this network.
        context.check_hostname = False
        context.verify_flags = ssl.VERIFY_X509_PARTIAL_CHAIN
    return context


class WebClient:
    """One connection, kept open between requests."""

    def __init__(self, address: WebAddress) -> None:
        self._address = address
        self._socket: socket.socket | None = None

    def get(self, path: str, headers: Mapping[str, str]) -> Answer:
        lines = [f"GET {path} HTTP/1.1", f"Host: {self._address}", *(f"{k}: {v}" for k, v in headers.items()), "", ""]
        request = "\r\n".join(lines).encode()
        try:
            if self._socket is not None:
                # The device may have closed it since the last request.
                with contextlib.suppress(ConnectionError, ssl.SSLEOFError):
                    return self._exchange(self._socket, request)
            self._socket = self._connect()
            return self._exchange(self._socket, request)
        except ssl.SSLCertVerificationError:
            cause = "has a certificate that is not trusted: name its maker's certificate in ca_file"
        except ssl.SSLError:
            cause = "fails at TLS: check whether the url should begin with http://"
        except OSError:
            cause = "does not answer: check its power and its network"
        except (http.client.HTTPException, ValueError):
            cause = "does not answer in HTTP: check the url and the model"
        raise MeterError(f"{self._address} {cause}")

    def fields(self, answer: Answer) -> dict[str, Any]:
        """The object in an answer that should be good."""
        if answer.status == http.HTTPStatus.OK and answer.fields is not None:
            return answer.fields
        if answer.status == http.HTTPStatus.OK:
            raise MeterError(f"{self._address} answers with no JSON object: check the url and the model")
        if 300 <= answer.status < 400:
            raise MeterError(f"{self._address} redirects, which is not followed: give the device's own address")
        if answer.status in (http.HTTPStatus.TOO_MANY_REQUESTS, http.HTTPStatus.SERVICE_UNAVAILABLE):
            raise MeterError(f"{self._address} is busy: if that lasts, look for another program that uses it")
        raise MeterError(f"{self._address} answers with the HTTP status {answer.status}: check the url and the model")

    def close(self) -> None:
        if self._socket is not None:
            self._socket.close()
        self._socket = None

    def _connect(self) -> socket.socket:
        address = self._address
        context = tls_context(address.ca_file) if address.tls else None
        plain = ports.connect(Address(address.host, address.port, 0, None), TIMEOUT_S)
        if context is None:
            return plain
        with plain:
            plain.settimeout(_HANDSHAKE_S)
            return context.wrap_socket(plain, server_hostname=address.host)

    def _exchange(self, connection: socket.socket, request: bytes) -> Answer:
        reusable = False
        try:
            connection.settimeout(TIMEOUT_S)
            connection.sendall(request)
            with http.client.HTTPResponse(_Limited(connection, self._address)) as response:  # type: ignore[arg-type]
                response.begin()
                body = response.read(_MAX_BYTES)
                reusable = not response.will_close
                return Answer(response.status, response.getheader("WWW-Authenticate") or "", _object(body))
        finally:
            if not reusable:
                self.close()


class _Limited(io.RawIOBase):
    """A socket for one answer. The limits are for the whole of it, so that a trickle cannot hold the caller."""

    def __init__(self, connection: socket.socket, address: WebAddress) -> None:
        self._connection = connection
        self._address = address
        self._until_s = time.monotonic() + TIMEOUT_S
        self._bytes = 0

    def makefile(self, _mode: str) -> io.BufferedReader:
        return io.BufferedReader(self)

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        if (left_s := self._until_s - time.monotonic()) <= 0:
            raise TimeoutError
        self._connection.settimeout(left_s)
        count = self._connection.recv_into(buffer)
        self._bytes += count
        if self._bytes > _MAX_BYTES:
            cause = f"answers with over {_MAX_BYTES // 1000} kB"
            raise MeterError(f"{self._address} {cause}: check the url and the model")
        return count


def _object(body: bytes) -> dict[str, Any] | None:
    try:
        value = json.loads(body)
    except (ValueError, RecursionError):
        return None
    return value if isinstance(value, dict) else None
