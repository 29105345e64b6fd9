"""Sends the driver's notices. apprise runs in a process of its own, for its memory and since a service may hang."""

import json
import math
import subprocess
import sys
from collections.abc import Callable, Sequence

from agent.core import Agent
from agent.driver.notices.causes import causes
from agent.driver.notices.timing import Delivery, NoticeTiming
from valleyfill.runtime.fault_log import FaultLog
from valleyfill.runtime.loop import Host

_LOOK_S = 15.0
_TIMEOUT_S = 120.0


class Notifier:
    """Looks for causes every few seconds, and sends the notices that are due in the background."""

    def __init__(self, urls: Sequence[str], host: Host, agent: Agent, fault_log: FaultLog) -> None:
        self._urls = urls
        self._host = host
        self._agent = agent
        self._fault_log = fault_log
        snapshot = agent.snapshot(host.clock.now())
        self._title = snapshot.settings.vehicle
        self._notices = NoticeTiming(snapshot.car.notices)
        self._due_s = -math.inf

    def step(self) -> float:
        now = self._host.clock.now()
        if now.mono_s >= self._due_s:
            self._due_s = now.mono_s + _LOOK_S
            deliveries = self._notices.due(causes(self._agent.snapshot(now), self._fault_log.current), now.mono_s)
            self._agent.on_notices(self._notices.told, just_sent=False)
            if deliveries:
                self._host.in_background(lambda: self._send(deliveries))
        return self._due_s

    def _send(self, deliveries: list[Delivery]) -> Callable[[], None]:
        texts = [
            (f"No longer so: {notice.text}" if cleared else notice.text, cleared) for notice, cleared in deliveries
        ]
        delivered, problem = send(self._urls, self._title, texts)

        def finish() -> None:
            self._notices.on_sent(deliveries, delivered, self._host.clock.now().mono_s)
            self._fault_log.report("notify", problem and f"Notices: {problem}")
            self._agent.on_notices(self._notices.told, just_sent=delivered > 0)

        return finish


def send(urls: Sequence[str], title: str, texts: Sequence[tuple[str, bool]]) -> tuple[int, str]:
    """Send each (text, good news). Returns how many arrived, and what went wrong. With none, it checks the URLs."""
    # On standard input, since a URL holds a secret that other users could read in a command line.
    order = json.dumps({"urls": list(urls), "title": title, "texts": list(texts)}).encode()
    command = [sys.executable, "-P", "-m", "agent.driver.notices.sender"]
    try:
        done = subprocess.run(command, input=order, capture_output=True, timeout=_TIMEOUT_S, check=False)
        lines = done.stdout.decode().splitlines()
        if done.returncode:
            lines.append("apprise did not run; is it installed?")
    except subprocess.TimeoutExpired as error:
        lines = [*(error.stdout or b"").decode().splitlines(), "the service did not answer."]
    except OSError as error:
        lines = [f"apprise did not start ({error.strerror})."]
    return lines.count("sent"), next((line for line in lines if line != "sent"), "")
