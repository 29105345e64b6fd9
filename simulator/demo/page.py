"""The aggregator's own dashboard, on the demo's fast clock."""

import contextlib
import os
import queue
import sys
import threading
import time
import webbrowser
from collections.abc import Callable

from rich.console import Console

from aggregator.config import DashboardConfig
from aggregator.daemon import FleetDaemon
from aggregator.dashboard.daemon_proxy import DaemonProxy
from aggregator.dashboard.server import serve_in_background

_WATCHED_S = 30.0  # the least that a play lasts while someone looks on
_LINGER_S = 600.0


class DemoPage:
    def __init__(self, console: Console) -> None:
        self._console = console
        self._calls: queue.SimpleQueue[Callable[[], None]] = queue.SimpleQueue()
        self._settle: Callable[[], None] = lambda: None
        self._url: str | None = None
        self._watched = False
        self._began_s = 0.0

    def open(self, daemon: FleetDaemon, settle: Callable[[], None]) -> None:
        """`settle` lets the daemons act on what the page has pushed."""
        self._settle = settle
        self._began_s = time.monotonic()
        self._url = serve_in_background(DashboardConfig(port=0), DaemonProxy(daemon, self._calls.put))
        if self._url:
            self._console.print(f"The dashboard is at {self._url}")
            if self._watched_by_someone():
                self._watched = True
                # Some browsers do not return until they are closed.
                threading.Thread(target=webbrowser.open, args=(self._url,), daemon=True).start()

    def keep_up(self, share_played: float) -> None:
        self._serve_until(self._began_s + share_played * _WATCHED_S * self._watched)

    def linger(self) -> None:
        """The clock stands still, and the page stays up for whoever has it open."""
        if not self._watched:
            return
        self._console.print(f"\nThe page stays at {self._url} for {_LINGER_S / 60:g} minutes. Enter ends it.")
        done = threading.Event()
        until_s = time.monotonic() + _LINGER_S

        def wait_for_enter() -> None:
            os.read(sys.stdin.fileno(), 100)
            done.set()

        threading.Thread(target=wait_for_enter, daemon=True).start()
        with contextlib.suppress(KeyboardInterrupt):
            while not done.is_set() and time.monotonic() < until_s:
                self._serve_until(time.monotonic() + 0.2)

    def _serve_until(self, until_s: float) -> None:
        with contextlib.suppress(queue.Empty):
            while True:
                self._calls.get(timeout=max(0.0, until_s - time.monotonic()))()
                self._settle()

    @staticmethod
    def _watched_by_someone() -> bool:
        # With no screen, the browser found would be one that takes over the terminal.
        screen = sys.platform == "darwin" or any(map(os.environ.get, ("DISPLAY", "WAYLAND_DISPLAY", "BROWSER")))
        try:
            return screen and sys.stdin.isatty() and sys.stdout.isatty() and bool(webbrowser.get())
        except webbrowser.Error:
            return False
