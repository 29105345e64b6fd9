"""The main loop of both daemons. All decisions are taken on its one thread."""

import contextlib
import functools
import logging
import queue
import signal
import threading
from collections.abc import Callable
from pathlib import Path
from typing import Protocol

from valleyfill.protocol.link_events import LinkEvent
from valleyfill.runtime import command_socket, systemd
from valleyfill.runtime.clock import Clock, SystemClock
from valleyfill.runtime.mqtt_link import Link, Login, MqttLink

_LOOK_S = 1.0
_BATCH = 1000  # events between two steps, which share one commit
_LINGER_S = 0.001


class Host(Protocol):
    """What a daemon gets from whoever runs it: this loop, or the demo."""

    @property
    def clock(self) -> Clock: ...

    def connect(self, login: Login) -> Link: ...

    def in_background(self, work: Callable[[], Callable[[], None]]) -> None:
        """Do slow work elsewhere, then call what it returns on the daemon's thread."""


class Daemon(Protocol):
    """What the loop calls: events from the broker, commands' calls, a look at the files, and timed steps."""

    def handle(self, event: LinkEvent) -> None: ...

    def answer(self, call: command_socket.Json) -> command_socket.Json: ...

    def look_at_files(self) -> None: ...

    def step(self) -> float:
        """Do what is due, and return the monotonic time of the next step."""

    def close(self) -> None: ...


class Service(Daemon, Protocol):
    """A daemon that a user starts with a command."""

    command: str
    """What a user types to start it."""


class RealHost:
    """The host of a real process: the system's clock, MQTT, and threads that all report to one inbox."""

    def __init__(self) -> None:
        self.clock = SystemClock()
        self.stopping = False
        self.inbox: queue.SimpleQueue[LinkEvent | command_socket.Call | Callable[[], None]] = queue.SimpleQueue()

    def connect(self, login: Login) -> Link:
        def deliver(event: LinkEvent) -> None:
            self.inbox.put(functools.partial(login.handle, event) if login.handle else event)

        return MqttLink(login, deliver, lambda: 0 if self.stopping else self.inbox.qsize())

    def in_background(self, work: Callable[[], Callable[[], None]]) -> None:
        threading.Thread(target=lambda: self.inbox.put(work()), daemon=True).start()


def run(start: Callable[[Host], Service], state_dir: Path) -> None:
    """Run a daemon until SIGTERM or SIGINT."""
    logging.basicConfig(level=logging.INFO, format="%(asctime)s %(levelname)s %(message)s")
    host = RealHost()

    def on_signal(_number: int, _frame: object) -> None:
        host.stopping = True
        host.inbox.put(lambda: None)

    signal.signal(signal.SIGTERM, on_signal)
    signal.signal(signal.SIGINT, on_signal)
    with contextlib.closing(start(host)) as daemon, command_socket.listening(state_dir, daemon.command, host.inbox.put):
        systemd.notify("READY=1")
        look_s = 0.0
        try:
            while not host.stopping:
                if (mono_s := host.clock.now().mono_s) >= look_s:
                    look_s = mono_s + _LOOK_S
                    systemd.notify("WATCHDOG=1")
                    daemon.look_at_files()
                due_s = min(daemon.step(), look_s)
                # A long step starves the link's thread, which then needs a moment to hand over what has come.
                was_long = host.clock.now().mono_s - mono_s > 5 * _LINGER_S
                _take_events(host, daemon, due_s, _LINGER_S if was_long else 0.0)
        finally:
            host.stopping = True
        systemd.notify("STOPPING=1")


def _take_events(host: RealHost, daemon: Daemon, until_s: float, linger_s: float) -> None:
    with contextlib.suppress(queue.Empty):
        for count in range(_BATCH):
            event = host.inbox.get(timeout=linger_s if count else max(linger_s, until_s - host.clock.now().mono_s))
            if isinstance(event, command_socket.Call):
                event.replies.put(daemon.answer(event.body))
            elif callable(event):
                event()
            else:
                daemon.handle(event)
