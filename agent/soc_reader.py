"""Reads the state of charge from the car, by an OBD adapter or an MQTT topic, and hands it to the core."""

import functools
from collections.abc import Callable

from agent.charger.activity import ChargerActivity
from agent.config import AgentConfig
from agent.config.soc_source import Adapter, Topic
from agent.core import Agent
from agent.snapshot import AgentSnapshot
from agent.vehicle.soc_polling import SocPolling
from firmware_bridge.charger import ChargerError
from valleyfill.model.errors import FormatError, InputError
from valleyfill.protocol.link_events import LinkEvent, Received
from valleyfill.runtime.broker_config import Broker
from valleyfill.runtime.fault_log import FaultLog
from valleyfill.runtime.loop import Host
from valleyfill.runtime.mqtt_link import Login

_BROKER = "battery level's broker"


class SocReader:
    """The one source that the [level] section of agent.toml names."""

    def __init__(self, config: AgentConfig, source: Adapter | Topic, host: Host, agent: Agent, log: FaultLog) -> None:
        self._source = source
        self._host = host
        self._agent = agent
        self._fault_log = log
        self._polling = SocPolling()
        self._link = None
        if isinstance(source, Topic) and source.broker:
            client = f"level:{config.settings.vehicle}"
            handle = functools.partial(self._on_own_link, source.broker)
            login = Login(source.broker, config.fleet, client, topics=(), outside=[source.name], handle=handle)
            try:
                self._link = host.connect(login)
            except InputError as error:
                log.report(_BROKER, f"No link to the {_BROKER}: {error}")

    @property
    def broker_problem(self) -> str:
        """What keeps the source's topic from being heard, if anything."""
        if not isinstance(self._source, Topic):
            return ""
        return self._fault_log.link_problem(_BROKER if self._source.broker else "broker", self._source.name)

    def take(self, event: LinkEvent) -> bool:
        """True if the event was on the source's topic. Raises FormatError for a payload that cannot be read."""
        source = self._source
        if not (isinstance(source, Topic) and isinstance(event, Received) and event.topic == source.name):
            return False
        if event.payload:
            share = source.share(event.payload)
            self._agent.on_soc_reading(share, self._host.clock.now(), dated=not event.retained, relayed=True)
        return True

    def step(self, snapshot: AgentSnapshot) -> None:
        source = self._source
        if isinstance(source, Adapter):
            charging = snapshot.activity is ChargerActivity.CHARGING
            if how := self._polling.now(snapshot.car.plugged, charging, self._host.clock.now().mono_s):
                self._host.in_background(lambda: self._ask(source, only_if_awake=how == "if awake"))

    def close(self) -> None:
        if self._link:
            self._link.close()

    def _on_own_link(self, broker: Broker, event: LinkEvent) -> None:
        self._fault_log.follow_link(event, broker, _BROKER)
        try:
            self.take(event)
        except FormatError as error:
            self._fault_log.ignored(event, error, self._host.clock.now().mono_s)

    def _ask(self, adapter: Adapter, only_if_awake: bool) -> Callable[[], None]:
        from firmware_bridge.elm327 import read_percent

        percent = None
        problem = ""
        try:
            percent = read_percent(adapter.address, adapter.vehicle, only_if_awake)
        except ChargerError as error:
            # Silence is a fault only on arrival. At other times the car may be asleep or away.
            problem = "" if only_if_awake else f"Battery reader: {error}"

        def finish() -> None:
            now = self._host.clock.now()
            self._polling.answered(percent, now.mono_s)
            self._fault_log.report("level", problem)
            if percent is not None:
                self._agent.on_soc_reading(percent / 100, now)

        return finish
