"""Running as a systemd unit: readiness and watchdog messages, and the files that the unit hides."""

import contextlib
import os
import re
import socket
from pathlib import Path

_MOUNTS = Path("/proc/self/mountinfo")
# A part of the name of what systemd mounts over a path, and the settings that make it do so.
_COVERS = {b"/inaccessible/": "ProtectHome or InaccessiblePaths", b"/systemd-private-": "PrivateTmp"}


def notify(message: str) -> None:
    """Send systemd a message, such as "READY=1". Does nothing outside systemd."""
    if address := os.environ.get("NOTIFY_SOCKET"):
        with contextlib.suppress(OSError), socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as channel:
            channel.setblocking(False)
            channel.sendto(message.encode(), "\0" + address[1:] if address.startswith("@") else address)


def hidden_by_unit(path: Path) -> str:
    """A sentence that says so, if this process's unit hides the path. Otherwise empty."""
    try:
        real = Path(os.path.realpath(path))
        mounts = [line.split(b" ")[3:5] for line in _MOUNTS.read_bytes().splitlines()]
    except (OSError, ValueError):
        return ""
    for source, escaped in mounts:
        # The kernel writes a space as \040.
        covered = os.fsdecode(re.sub(rb"\\([0-3][0-7]{2})", lambda code: bytes([int(code[1], 8)]), escaped))
        for mark, setting in _COVERS.items():
            if mark in source and real.is_relative_to(covered):
                return f"The systemd unit hides {covered} from this daemon ({setting})."
    return ""
