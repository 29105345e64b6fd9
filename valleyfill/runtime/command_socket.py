"""The local socket through which a command reaches a running daemon: one line of JSON each way."""

import contextlib
import json
import logging
import os
import queue
import socket
import threading
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from valleyfill.model.errors import UnavailableError
from valleyfill.runtime.files import own_file

Json = dict[str, Any]
VERSION = 1
_MAX_CALL_BYTES = 4096
_TIMEOUT_S = 15.0
_log = logging.getLogger(__name__)


@dataclass(frozen=True, slots=True)
class Call:
    """One command's question, and the queue on which the daemon's thread puts the reply."""

    body: Json
    replies: "queue.SimpleQueue[Json]" = field(default_factory=queue.SimpleQueue)


class NotRunningError(UnavailableError):
    pass


@contextlib.contextmanager
def _address(path: Path) -> Iterator[str]:
    """An address for the socket. One holds only 107 bytes, so a long path goes through the folder's descriptor."""
    if len(os.fsencode(path)) < 100:
        yield str(path)
        return
    descriptor = os.open(path.parent, os.O_RDONLY)
    try:
        yield f"/proc/self/fd/{descriptor}/{path.name}"
    finally:
        os.close(descriptor)


@contextlib.contextmanager
def listening(folder: Path, daemon: str, deliver: Callable[[Call], None]) -> Iterator[None]:
    """Serve calls from the folder's owner and group. The caller holds the folder's lock."""
    path = own_file(folder, daemon, ".sock")
    with socket.socket(socket.AF_UNIX) as server:
        try:
            path.unlink(missing_ok=True)
            with _address(path) as address:
                server.bind(address)
            path.chmod(0o660)
        except OSError as error:
            _log.error("Cannot make %s (%s), so no command will reach this daemon", path, error.strerror)
        else:
            server.listen()
            threading.Thread(target=_serve, args=(server, deliver), daemon=True).start()
        try:
            yield
        finally:
            with contextlib.suppress(OSError):
                path.unlink()


def _serve(server: socket.socket, deliver: Callable[[Call], None]) -> None:
    while server.fileno() >= 0:
        with contextlib.suppress(OSError, ValueError, RecursionError, queue.Empty), server.accept()[0] as connection:
            connection.settimeout(2.0)
            with connection.makefile("rb") as lines:
                body = json.loads(lines.readline(_MAX_CALL_BYTES))
            if isinstance(body, dict) and body.get("v") == VERSION:
                deliver(call := Call(body))
                reply = call.replies.get(timeout=_TIMEOUT_S)
            else:
                reply = {"error": "The daemon is of another release than this command. Restart it."}
            connection.sendall(json.dumps(reply).encode() + b"\n")


def ask(folder: Path, daemon: str, body: Json) -> Json:
    """Send a call to the running daemon, and return its reply. Raises UnavailableError if there is none."""
    folder = folder.absolute()
    path = own_file(folder, daemon, ".sock")
    try:
        with socket.socket(socket.AF_UNIX) as connection, _address(path) as address:
            connection.settimeout(_TIMEOUT_S)
            connection.connect(address)
            connection.sendall(json.dumps({"v": VERSION, **body}).encode() + b"\n")
            with connection.makefile("rb") as lines:
                reply: Json = json.loads(lines.readline())
    except (FileNotFoundError, ConnectionRefusedError):
        raise NotRunningError(f'Nothing is running with its state in {folder}. Start it with "{daemon}".') from None
    except PermissionError:
        raise UnavailableError(f"No right to {path}. Join the group of the daemon's user.") from None
    except (OSError, ValueError):
        raise UnavailableError(f'"{daemon}" did not answer. Look at its log.') from None
    if "error" in reply:
        raise UnavailableError(reply["error"])
    return reply
