"""The computer at one charger: a shell around the agent's core and runner, whose disk is in memory."""

import contextlib
from functools import partial

from agent.config import read_config
from agent.config.soc_source import Topic
from agent.core import Agent
from agent.driver import controls
from agent.driver.reports import live_status
from agent.driver.schedule.file import ScheduleText
from agent.runner import AgentRunner
from agent.state import AgentState
from firmware_bridge.control.loop import Observation
from simulator.life.broker import MemoryBroker
from simulator.life.calendar import Alarm, Calendar
from simulator.life.config_text import read_text
from simulator.life.diary import Diary
from simulator.life.household import Household
from simulator.life.phone import Phone
from simulator.life.runaway import RunawayGuard
from simulator.life.sparse_polls import SparseController, poll_gap_s
from simulator.life.wallbox import Wallbox
from valleyfill.model.errors import FormatError, InputError
from valleyfill.model.slots import Now
from valleyfill.protocol import codec, topics
from valleyfill.protocol.link_events import Connected, Publish, Received
from valleyfill.runtime.command_socket import Json

_WILL_AFTER_S = 90.0  # one and a half of MQTT's keep-alive
_TICK_S = 1e-3


class AgentBox:
    """The `AgentShell` of the real runner. It is configured by the household's files, and can die and start again."""

    def __init__(
        self,
        calendar: Calendar,
        broker: MemoryBroker,
        home: Household,
        diary: Diary,
        box: Wallbox,
        runaway: RunawayGuard,
        every_poll: bool,
    ) -> None:
        self._calendar = calendar
        self._broker = broker
        self._diary = diary
        self._box = box
        self._runaway = runaway
        self._every_poll = every_poll
        self._config = read_text(read_config, "agent.toml", home.agent_toml(calendar.zone))
        self._schedule = ScheduleText.of(home.schedule_toml(), "schedule.toml").schedule()
        self._agent: Agent | None = None
        self.disk = AgentState(f"{calendar.dice(home.name, 'installation').getrandbits(64):016x}", "owner")
        self.started_s = calendar.now_s
        self.died_s = 0.0
        self.phone = Phone(calendar, diary, self.now)
        self.phone.on_sent = self._step
        self._alarm = Alarm(calendar, self._step)
        self._topics: list[str] = []
        self._polled_s = calendar.now_s
        box.before_plug = self._step
        box.on_change = self._on_plug

    @property
    def is_alive(self) -> bool:
        return self._agent is not None

    def boot(self) -> None:
        settings = self._config.settings
        self.started_s = self._calendar.now_s
        now = self.now()
        agent = Agent(settings, self._schedule, codec.unpack(codec.pack(self.disk), AgentState), str(self.started_s))
        self._agent = agent
        agent.on_kernel_clock(True, now)
        self._controller = SparseController(self._box, settings.traits, settings.max_amps, now.mono_s)
        self._runner = AgentRunner(agent, self._controller, self)
        self._topics = [topics.CLUSTERS, *(topics.vehicle(settings.vehicle, leaf) for leaf in ("grant", "receipt"))]
        for topic in self._topics:
            self._broker.subscribe(topic, self._on_message)
        agent.on_link(Connected(), now)
        self.phone.attach(agent)
        self._step()

    def die(self) -> None:
        """It loses its power, so it says nothing more."""
        assert self._agent
        will = self._agent.snapshot(self.now()).presence(online=False)
        self._calendar.after(_WILL_AFTER_S, partial(self._send_will, will, self.started_s))
        self._agent = None
        self.died_s = self._calendar.now_s
        self.phone.attach(None)
        for topic in self._topics:
            self._broker.unsubscribe(topic, self._on_message)
        self._box.abandon()

    def status(self) -> Json | None:
        self._step()
        return live_status.status(self._agent.snapshot(self.now()), []) if self._agent else None

    def command(self, command: str, **values: object) -> bool:
        """The driver types a command. True if it is carried out."""
        self._step()
        typed = " ".join([command, *(f"{key}={value}" for key, value in values.items())])
        if not self._agent:
            self._diary.note(f"The driver types {typed}, and no agent answers.")
            return False
        try:
            answer = controls.carry_out(self._agent, {"command": command, **values}, self.now())
        except InputError as error:
            self._diary.note(f'The driver types {typed}, which is refused: "{error}"')
            return False
        self._diary.note(f'The driver types {typed}: "{answer["message"]}"')
        self.phone.look_soon()
        self._step()
        return True

    def hear_level(self, percent: int, retained: bool = False) -> None:
        """The car's reader gives a figure."""
        self._step()
        if not self._agent:
            return
        source = self._config.soc_source
        if isinstance(source, Topic):
            with contextlib.suppress(FormatError):
                share = source.share(str(percent).encode())
                self._agent.on_soc_reading(share, self.now(), dated=not retained, relayed=True)
        elif percent <= 100:
            self._agent.on_soc_reading(percent / 100, self.now())
        self._step()

    def now(self) -> Now:
        now_s = self._calendar.now_s
        return Now(now_s, now_s - self.started_s + 30)

    def save(self, state: AgentState) -> bool:
        self.disk = state
        self.phone.on_save()
        return True

    def publish(self, message: Publish) -> None:
        if message.topic.endswith("request"):
            self._runaway.on_request()
        self._broker.publish(message)

    def follow(self, price_topic: str) -> None:
        if self._topics[-1].startswith("prices"):
            self._broker.unsubscribe(self._topics.pop(), self._on_message)
        self._topics.append(price_topic)
        self._broker.subscribe(price_topic, self._on_message)

    def on_poll(self, seen: Observation) -> None:
        self._polled_s = self._calendar.now_s

    def _on_message(self, message: Received) -> None:
        if self._agent:
            self._agent.on_link(message, self.now())
            self._step()

    def _on_plug(self) -> None:
        self.phone.look_soon()
        self._alarm.set_by(self._calendar.now_s + _TICK_S)

    def _send_will(self, will: Publish, started_s: float) -> None:
        if started_s == self.started_s:
            self._broker.publish(will)

    def _step(self) -> None:
        if not (agent := self._agent):
            return
        self._runner.step()
        now = self.now()
        box = self._box
        to_utc_s = now.utc_s - now.mono_s
        poll_s = self._controller.due_s + to_utc_s
        if not self._every_poll:
            gap_s = poll_gap_s(self._config.settings.traits, box.is_idle, self._polled_s - box.changed_s)
            poll_s = max(poll_s, self._polled_s + gap_s)
        rest_s = self._runaway.rests_until_s(self.disk.grid.slot_s) if box.is_idle else 0.0
        self._alarm.set(max(min(poll_s, max(agent.due_s(now) + to_utc_s, rest_s)), now.utc_s) + _TICK_S)
