"""The agent's shell: it connects the core to the broker, the disk, the charger and the driver."""

import logging

from agent.config import AgentConfig
from agent.config.soc_source import Topic
from agent.config_files import AgentFiles
from agent.core import Agent
from agent.driver import controls
from agent.driver.interfaces import DriverInterfaces
from agent.driver.reports import live_status
from agent.driver.reports.charger import charger_json
from agent.runner import AgentRunner
from agent.snapshot import AgentSnapshot
from agent.soc_reader import SocReader
from agent.state import AgentState
from agent.store import NAME, load_state, save_state
from firmware_bridge.control.loop import Controller, Observation
from firmware_bridge.models import open_charger
from valleyfill.model.errors import FormatError
from valleyfill.model.slots import Now
from valleyfill.protocol import topics
from valleyfill.protocol.link_events import LinkEvent, Publish
from valleyfill.runtime.command_socket import Json
from valleyfill.runtime.fault_log import FaultLog
from valleyfill.runtime.files import damage_note, lock_folder
from valleyfill.runtime.last_good import LastGood
from valleyfill.runtime.loop import Host
from valleyfill.runtime.mqtt_link import Login

_log = logging.getLogger(__name__)


class AgentDaemon:
    """The process of `valleyfill run`. It is a `Daemon` to the main loop, and an `AgentShell` to its runner."""

    command = "valleyfill run"

    def __init__(self, config: AgentConfig, host: Host) -> None:
        self._config = config
        self._clock = host.clock
        settings = config.settings
        now = host.clock.now()
        self._lock = lock_folder(config.state_dir, self.command)
        self._fault_log = FaultLog(_log)
        self._files = AgentFiles(config, LastGood(config.state_dir, self.command), self._fault_log)
        state = load_state(config.state_dir, config.fleet, settings.vehicle, host.clock.boot_id())
        self._agent = Agent(settings, self._files.schedule, state, host.clock.boot_id())
        self._agent.on_kernel_clock(host.clock.synchronised(), now)
        outside = (
            [config.soc_source.name] if isinstance(config.soc_source, Topic) and not config.soc_source.broker else []
        )
        first = self._agent.snapshot(now)
        self._installation = first.protocol.installation
        login = Login(
            broker=config.broker,
            fleet=config.fleet,
            client=f"vehicle:{settings.vehicle}",
            topics=[topics.vehicle(settings.vehicle, "grant")],
            will=first.presence(online=False),
            outside=outside,
            optional=[topics.CLUSTERS, topics.vehicle(settings.vehicle, "receipt")],
        )
        self._link = host.connect(login)
        self._reader = config.soc_source and SocReader(config, config.soc_source, host, self._agent, self._fault_log)
        self._charger = open_charger(config.charger, lambda: host.clock.now().mono_s)
        self._controller = Controller(self._charger, settings.traits, settings.max_amps, now.mono_s)
        self._runner = AgentRunner(self._agent, self._controller, self)
        self._price_topic = ""
        self._logged_amps = 0.0
        self._driver = DriverInterfaces(config, host, self._agent, self._fault_log)
        _log.info("Agent %s of fleet %s, charger at %s", settings.vehicle, config.fleet, config.charger.address)

    def handle(self, event: LinkEvent) -> None:
        self._fault_log.follow_link(event, self._config.broker)
        try:
            if not (self._reader and self._reader.take(event)):
                self._agent.on_link(event, self._clock.now())
        except FormatError as error:
            self._fault_log.ignored(event, error, self._clock.now().mono_s)

    def answer(self, call: Json) -> Json:
        command = call.get("command")
        if command in controls.COMMANDS:
            return self._control(call)
        if command == "status":
            return self._status()
        if command == "plan":
            return live_status.live_plan(self._snapshot())
        if command == "probe":
            return self._probe()
        if command == "links":
            return {
                "level": self._reader.broker_problem if self._reader else "",
                "home_assistant": self._driver.home_assistant_problem,
                "fleet_timezone": self._snapshot().fleet_timezone,
            }
        return {"error": "The agent does not know this command."}

    def look_at_files(self) -> None:
        self._agent.on_kernel_clock(self._clock.synchronised(), self._clock.now())
        self._files.look()
        if self._files.schedule != self._snapshot().schedule:
            self._agent.on_schedule(self._files.schedule)
            _log.info("The schedule has changed")

    def step(self) -> float:
        self._runner.step()
        now = self._clock.now()
        snapshot = self._agent.snapshot(now)
        self._report_faults(snapshot)
        if snapshot.protocol.installation != self._installation:  # it has parted from a cloned card
            self._installation = snapshot.protocol.installation
            self._link.set_will(snapshot.presence(online=False))
        if self._reader:
            self._reader.step(snapshot)
        return min(self._driver.step(snapshot), self._runner.due_s(now))

    def close(self) -> None:
        """Stop the charge and keep the bookings, so that a restart costs nothing."""
        if not self._controller.stop():
            _log.warning("The charger did not answer; only a watchdog, if it has one, will stop the charge")
        self._runner.sign_off()
        self._link.close()
        if self._reader:
            self._reader.close()
        self._driver.close()
        self._lock.close()

    def now(self) -> Now:
        return self._clock.now()

    def save(self, state: AgentState) -> bool:
        try:
            save_state(self._config.state_dir, state)
        except OSError as error:
            self._fault_log.report("disk", f"Cannot save in {self._config.state_dir.absolute()}: {error.strerror}.")
            return False
        self._fault_log.report("disk", "")
        return True

    def publish(self, message: Publish) -> None:
        self._link.publish(message)

    def follow(self, price_topic: str) -> None:
        if self._price_topic:
            self._link.unsubscribe(self._price_topic)
        self._price_topic = price_topic
        self._link.subscribe(price_topic)

    def on_poll(self, seen: Observation) -> None:
        self._fault_log.report("charger", seen.problem and f"Charger: {seen.problem}")
        self._fault_log.report("contested", seen.contested)
        self._fault_log.report_anew("advice", seen.advice)
        if self._config.charger.meter:
            problem = getattr(self._charger, "problem", "")
            self._fault_log.report("meter", problem and f"Meter: {problem}")
        if seen.offered_amps != self._logged_amps:
            self._logged_amps = seen.offered_amps
            _log.info("Offering %g A", seen.offered_amps)

    def _snapshot(self) -> AgentSnapshot:
        return self._agent.snapshot(self._clock.now())

    def _control(self, call: Json) -> Json:
        told = self._driver.control(call)
        if "refused" in told:
            return told
        self.step()
        if "disk" in self._fault_log.current:
            return {"error": f"It is in use, but a restart would lose it. {self._fault_log.current['disk']}"}
        return self._status() | told

    def _status(self) -> Json:
        self._fault_log.report("damage", damage_note(self._config.state_dir / NAME))
        problems = [problem for subject, problem in self._fault_log.current.items() if subject != "short"]
        if (home := self._driver.home_assistant_problem) and home not in problems:
            problems.append(home)
        return live_status.status(self._snapshot(), problems)

    def _probe(self) -> Json:
        seen = self._snapshot().charger
        if seen is None:
            return charger_json(self._config.charger, None, None, ["The agent is still setting it up. Try again."])
        faults = self._fault_log.current
        fixes = [faults[subject] for subject in ("charger", "contested", "advice", "meter") if subject in faults]
        if seen.reading is None:
            fixes.append(self._config.charger.model.hint)
        report = charger_json(self._config.charger, seen.reading, seen.info, fixes, armed=True)
        return report | {"contested": bool(seen.contested)}

    def _report_faults(self, snapshot: AgentSnapshot) -> None:
        report = self._fault_log.report
        if snapshot.has_twin:
            report("twin", "Another device runs a copy of this card. Give each a vehicle name of its own.")
        if (phases := snapshot.settings.phases) != self._config.settings.phases:
            report("phases", f"The car draws on {phases:g} phases. Set phases = {phases:g} in {self._config.path}.")
        if snapshot.protocol.fallback_w or "fallback" in self._fault_log.current:
            why = "too little is booked" if snapshot.time_trusted else "the time is not known"
            text = f"The aggregator is out of reach and {why}, so the standing fallback is in use."
            report("fallback", text if snapshot.on_fallback else "")
