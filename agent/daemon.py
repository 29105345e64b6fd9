"""The agent's shell: it does the I/O that the decisions ask for."""

import logging

from agent.config import AgentConfig
from agent.config.soc_source import Topic
from agent.config_files import AgentFiles
from agent.core import Agent, Follow, Save
from agent.driver import controls
from agent.driver.interfaces import DriverInterfaces
from agent.driver.reports import live_status
from agent.driver.reports.charger import charger_json
from agent.soc_reader import SocReader
from agent.state import AgentState
from agent.store import NAME, load_state, save_state
from firmware_bridge.control.loop import Controller
from firmware_bridge.models import open_charger
from valleyfill.model.errors import FormatError
from valleyfill.model.slots import Now
from valleyfill.protocol import topics
from valleyfill.protocol.link_events import LinkEvent
from valleyfill.runtime.command_socket import Json
from valleyfill.runtime.fault_log import FaultLog
from valleyfill.runtime.files import damage_note, lock_folder
from valleyfill.runtime.last_good import LastGood
from valleyfill.runtime.loop import Host
from valleyfill.runtime.mqtt_link import Login

_log = logging.getLogger(__name__)


class AgentDaemon:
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
        self._agent.set_kernel_synchronised(host.clock.synchronised(), now)
        outside = (
            [config.soc_source.name] if isinstance(config.soc_source, Topic) and not config.soc_source.broker else []
        )
        login = Login(
            broker=config.broker,
            fleet=config.fleet,
            client=f"vehicle:{settings.vehicle}",
            topics=[topics.vehicle(settings.vehicle, "grant")],
            will=self._agent.presence(online=False),
            outside=outside,
            optional=[topics.CLUSTERS, topics.vehicle(settings.vehicle, "receipt")],
        )
        self._link = host.connect(login)
        self._reader = config.soc_source and SocReader(config, config.soc_source, host, self._agent, self._fault_log)
        self._charger = open_charger(config.charger, lambda: host.clock.now().mono_s)
        self._controller = Controller(self._charger, settings.traits, settings.max_amps, now.mono_s)
        self._price_topic = ""
        self._offered_amps = 0.0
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
        told: Json = {}
        if call.get("command") in controls.COMMANDS:
            if "refused" in (told := self._driver.control(call)):
                return told
            self.step()
            if "disk" in self._fault_log.current:
                return {"error": f"It is in use, but a restart would lose it. {self._fault_log.current['disk']}"}
        elif call.get("command") == "plan":
            return live_status.live_plan(self._agent, self._clock.now())
        elif call.get("command") == "probe":
            seen = self._agent.charger
            faults = self._fault_log.current
            fixes = [faults[subject] for subject in ("charger", "contested", "advice", "meter") if subject in faults]
            if seen is None:
                return charger_json(self._config.charger, None, None, ["The agent is still setting it up. Try again."])
            fixes += [self._config.charger.model.hint] * (seen.reading is None)
            return charger_json(self._config.charger, seen.reading, seen.box, fixes, armed=True)
        elif call.get("command") == "links":
            clusters = self._agent.fleet_prices.clusters
            return {
                "level": self._reader.broker_problem if self._reader else "",
                "home_assistant": self._driver.home_assistant_problem,
                "fleet_timezone": clusters.timezone if clusters else "",
            }
        elif call.get("command") != "status":
            return {"error": "The agent does not know this command."}
        self._fault_log.report("damage", damage_note(self._config.state_dir / NAME))
        problems = [problem for subject, problem in self._fault_log.current.items() if subject != "short"]
        if (home := self._driver.home_assistant_problem) and home not in problems:
            problems.append(home)
        return live_status.status(self._agent, self._clock.now(), problems) | told

    def look_at_files(self) -> None:
        self._agent.set_kernel_synchronised(self._clock.synchronised(), self._clock.now())
        self._files.look()
        if self._files.schedule != self._agent.schedule:
            self._agent.set_schedule(self._files.schedule)
            _log.info("The schedule has changed")

    def step(self) -> float:
        agent = self._agent
        # Each side can prompt the other: a reading changes the plan, and a saved grant changes the current.
        self._drive()
        while self._carry_out() | self._drive():
            pass
        now = self._clock.now()
        self._tell_of_faults(now)
        if self._reader:
            self._reader.step()
        return min(self._driver.step(), agent.due_s(now), self._controller.due_s)

    def close(self) -> None:
        """Stop the charge and keep the bookings, so that a restart costs nothing."""
        if not self._controller.stop():
            _log.warning("The charger did not answer; only a watchdog, if it has one, will stop the charge")
        self._agent.meter.seal()
        self._save(self._agent.state())
        for records in self._agent.records(self._clock.now().mono_s):
            self._link.publish(records)
        self._link.publish(self._agent.presence(online=False))
        self._link.close()
        if self._reader:
            self._reader.close()
        self._driver.close()
        self._lock.close()

    def _drive(self) -> bool:
        """True if the charger was given another current."""
        now = self._clock.now()
        seen = self._controller.step(self._agent.granted_amps(now), now.mono_s)
        if seen is None:
            return False
        self._agent.on_charger(seen, self._clock.now())
        self._fault_log.report("charger", seen.problem and f"Charger: {seen.problem}")
        self._fault_log.report("contested", seen.contested)
        self._fault_log.report_anew("advice", seen.advice)
        if self._config.charger.meter:
            problem = getattr(self._charger, "problem", "")
            self._fault_log.report("meter", problem and f"Meter: {problem}")
        changed = seen.offered_amps != self._offered_amps
        self._offered_amps = seen.offered_amps
        if changed:
            _log.info("Offering %g A", seen.offered_amps)
        return changed

    def _carry_out(self) -> bool:
        commands = self._agent.step(self._clock.now())
        for command in commands:
            if isinstance(command, Save):
                self._save(command.state)
            elif isinstance(command, Follow):
                if self._price_topic:
                    self._link.unsubscribe(self._price_topic)
                self._price_topic = command.topic
                self._link.subscribe(command.topic)
            else:
                self._link.publish(command)
        return bool(commands)

    def _save(self, state: AgentState) -> None:
        try:
            save_state(self._config.state_dir, state)
        except OSError as error:
            self._fault_log.report("disk", f"Cannot save in {self._config.state_dir.absolute()}: {error.strerror}.")
            self._agent.on_save_failed(self._clock.now())
        else:
            self._fault_log.report("disk", "")
            self._agent.on_saved(state)

    def _tell_of_faults(self, now: Now) -> None:
        agent = self._agent
        tell = self._fault_log.report
        if agent.has_twin:
            tell("twin", "Another device runs a copy of this card. Give each a vehicle name of its own.")
        if (phases := agent.settings.phases) != self._config.settings.phases:
            tell("phases", f"The car draws on {phases:g} phases. Set phases = {phases:g} in {self._config.path}.")
        if agent.booking_client.fallback_w or "fallback" in self._fault_log.current:
            why = "too little is booked" if agent.time.trusted else "the time is not known"
            text = f"The aggregator is out of reach and {why}, so the standing fallback is in use."
            tell("fallback", text if agent.fallback_w(now) else "")
