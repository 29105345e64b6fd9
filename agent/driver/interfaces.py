"""Starts and runs the daemon's side towards the driver: controls, notices, the page and Home Assistant."""

import contextlib
import math

from agent.config import AgentConfig
from agent.core import Agent
from agent.driver import controls
from agent.driver.reports import live_status
from agent.snapshot import AgentSnapshot
from valleyfill.model.errors import InputError
from valleyfill.runtime.command_socket import Json
from valleyfill.runtime.fault_log import FaultLog
from valleyfill.runtime.loop import Host

_WORTH_TELLING_KWH = 0.1
_SHORT_FOR_S = 10.0  # before a shortfall is logged, since the aggregator may be making room


class DriverInterfaces(contextlib.ExitStack):
    """The configured ways to reach the driver, inside the daemon.

    What is not configured is not imported. What fails to start is only a warning, since the car charges without it.
    """

    def __init__(self, config: AgentConfig, host: Host, agent: Agent, fault_log: FaultLog) -> None:
        super().__init__()
        self._clock = host.clock
        self._agent = agent
        self._fault_log = fault_log
        self._ready_s = host.clock.now().mono_s
        self._notifier = None
        self._bridge = None
        channels = config.channels
        settings = config.settings
        if channels.notify:
            from agent.driver.notices.notifier import Notifier

            self._notifier = Notifier(channels.notify, host, agent, fault_log)
        if page := channels.page:
            from agent.driver.page.server import PageServer

            try:
                self.callback(PageServer(page, config.state_dir).close)
            except (OSError, UnicodeError, InputError) as error:
                fault_log.report("page", f"No page on {page.host}:{page.port}: {error}")
        if home := channels.home_assistant:
            from agent.driver.home_assistant import HomeAssistantBridge

            try:
                hybrid = settings.battery.fuel is not None
                self._bridge = HomeAssistantBridge(home, config.fleet, settings.vehicle, hybrid, config.state_dir)
                self.callback(self._bridge.close)
            except (OSError, InputError) as error:
                fault_log.report("home", f"No link to Home Assistant: {error}")

    @property
    def home_assistant_problem(self) -> str:
        return self._bridge.problem if self._bridge else self._fault_log.current.get("home", "")

    def control(self, call: Json) -> Json:
        try:
            return controls.carry_out(self._agent, call, self._clock.now())
        except InputError as error:
            return {"refused": str(error)}

    def step(self, snapshot: AgentSnapshot) -> float:
        now = self._clock.now()
        if snapshot.shortfall_kwh < _WORTH_TELLING_KWH:
            self._ready_s = now.mono_s
            self._fault_log.report("short", "")
        elif now.mono_s - self._ready_s > _SHORT_FOR_S and "short" not in self._fault_log.current:
            self._fault_log.report("short", " ".join(live_status.live_plan(snapshot)["warnings"]))
        return self._notifier.step() if self._notifier else math.inf
