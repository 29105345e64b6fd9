"""The machine's clocks, and whether to believe them."""

import ctypes
import errno
import logging
import os
import time
from pathlib import Path
from typing import Protocol

from valleyfill.model.slots import Now

# CLOCK_BOOTTIME goes on through a suspend, as a charger's watchdog does.
_MONOTONIC = getattr(time, "CLOCK_BOOTTIME", time.CLOCK_MONOTONIC)
_TIME_ERROR = 5
_adjtimex = getattr(ctypes.CDLL(None, use_errno=True), "adjtimex", None)
_BLOCKED = (
    "The kernel cannot be asked whether the clock is synchronised (adjtimex: %s), so it counts as unsynchronised. "
    "Under systemd, install this release's unit: ProtectClock and SystemCallFilter can block that call."
)
_log = logging.getLogger(__name__)


class Clock(Protocol):
    """Where a daemon gets the time: the machine's clocks, or the demo's virtual one."""

    def now(self) -> Now: ...

    def synchronised(self) -> bool: ...

    def boot_id(self) -> str:
        """Names this run of the monotonic clock. Empty if unknown."""


class SystemClock:
    """The real clocks of this machine."""

    def __init__(self) -> None:
        self._warned = False

    def now(self) -> Now:
        return Now(time.time(), time.clock_gettime(_MONOTONIC))

    def synchronised(self) -> bool:
        # A zeroed struct timex only reads.
        state: int = _adjtimex(ctypes.create_string_buffer(512)) if _adjtimex else -1
        if state < 0 and not self._warned:
            self._warned = True
            _log.warning(_BLOCKED, os.strerror(ctypes.get_errno() if _adjtimex else errno.ENOSYS))
        return 0 <= state < _TIME_ERROR

    def boot_id(self) -> str:
        try:
            return Path("/proc/sys/kernel/random/boot_id").read_text().strip()
        except OSError:
            return ""
