"""Home Assistant, by MQTT discovery. It runs on a thread of its own and reaches the agent as a command does."""

import contextlib
import json
import logging
import queue
import threading
import time
from pathlib import Path

from agent.config.driver import HomeAssistant
from agent.driver import client
from valleyfill.model.errors import InputError, UnavailableError
from valleyfill.protocol import topics
from valleyfill.protocol.link_events import Connected, LinkEvent, Publish, Received
from valleyfill.runtime.command_socket import Json
from valleyfill.runtime.fault_log import FaultLog
from valleyfill.runtime.mqtt_link import Login, MqttLink

_LOOK_S = 5.0
_SETTLE_S = 30.0  # as long as the aggregator may take to make room
_NEW_LACK = 0.1  # kWh, or a hybrid's litres
_BOOKING = "The plan has changed, and its power is being booked."
_MAX_STATE = 255  # characters, in Home Assistant
_PERCENT = {"min": 0, "max": 100, "step": 1, "mode": "box", "unit_of_measurement": "%"}
_MEASURED = {"state_class": "measurement"}
_SENSORS: dict[str, tuple[str, Json]] = {
    "state": ("State", {}),
    "reason": ("Reason", {}),
    "outlook": ("Outlook", {}),
    "power_kw": ("Power", {"device_class": "power", "unit_of_measurement": "kW", **_MEASURED}),
    "metered_kwh": (
        "Energy",
        {"device_class": "energy", "unit_of_measurement": "kWh", "state_class": "total_increasing"},
    ),
    "level_percent": ("Level", {"device_class": "battery", "unit_of_measurement": "%", **_MEASURED}),
    "ready_by": ("Ready by", {"device_class": "timestamp"}),
    "answer": ("Last answer", {}),
}
# The control, then its component, its name, the key of its state, and its settings.
_CONTROLS: dict[str, tuple[str, str, str, Json]] = {
    "level": ("number", "Set level", "level_percent", _PERCENT),
    "leave_at": ("text", "Leave at", "leave_at", {"max": 12}),
    "charge_now": ("switch", "Charge now", "charge_now", {}),
    "pause": ("switch", "Pause", "pause", {}),
    "skip": ("button", "Skip the next trip", "", {}),
    "undo": ("button", "Undo changes to trips", "", {}),
    "fuel": ("number", "Set tank", "tank_percent", _PERCENT),
}
_log = logging.getLogger(__name__)


def discovery(prefix: str, fleet: str, vehicle: str, hybrid: bool) -> dict[str, Json]:
    """Each entity's config, by topic."""
    base = f"valleyfill/{fleet}/{topics.vehicle(vehicle, 'home')}"
    # An id holds no dots, and two vehicles must not come to share one.
    device = "valleyfill_" + "_".join(
        "".join(c if c.isalnum() else f"-{ord(c):x}" for c in n) for n in (fleet, vehicle)
    )
    entities = [("sensor", key, name, key, more) for key, (name, more) in _SENSORS.items()]
    for control, (component, name, key, more) in _CONTROLS.items():
        if hybrid or control != "fuel":
            entities.append((component, control, name, key, more | {"command_topic": f"{base}/set/{control}"}))
    return {
        f"{prefix}/{component}/{device}/{entity}/config": {
            "name": name,
            "unique_id": f"{device}_{entity}",
            "availability_topic": f"{base}/availability",
            "device": {"identifiers": [device], "name": vehicle, "manufacturer": "valleyfill"},
            "origin": {"name": "valleyfill"},
            **({"state_topic": f"{base}/state", "value_template": f"{{{{ value_json.{key} }}}}"} if key else {}),
            **more,
        }
        for component, entity, name, key, more in entities
    }


class SettledOutlook:
    """The outlook to publish, which holds back a new shortfall for a while.

    After any change the plan lacks energy until its grant comes, and that must not fire an automation.
    """

    def __init__(self) -> None:
        self._departure: str | None = None
        self._shown_lack = 0.0
        self._grew_s: float | None = None

    def of(self, status: Json, mono_s: float) -> str:
        lack = status["shortfall_kwh"] or status.get("fuel_l", 0.0)
        if status["next_departure"] != self._departure:
            self._departure = status["next_departure"]
            self._shown_lack = 0.0
            self._grew_s = None
        if lack > (self._shown_lack + _NEW_LACK if self._shown_lack else 0.0):
            if self._grew_s is None:
                self._grew_s = mono_s
            if mono_s - self._grew_s < _SETTLE_S:
                return _BOOKING
        self._shown_lack = lack
        self._grew_s = None
        return str(status["outlook"])


def state_of(status: Json, outlook: str, answer: str | None) -> Json:
    state = {key: status[key] for key in ("state", "power_kw", "metered_kwh", "level_percent", "tank_percent")}
    return state | {
        "v": 1,
        "reason": status["reason"][:_MAX_STATE],
        "outlook": outlook[:_MAX_STATE],
        "answer": answer and answer[:_MAX_STATE],
        "level_percent": None if status["level_source"] == "unknown" else status["level_percent"],
        "ready_by": status["next_departure"],
        "leave_at": (status["next_departure"] or "")[11:16],
        "charge_now": "ON" if status["charge_now"] else "OFF",
        "pause": "ON" if status["paused"] else "OFF",
    }


class HomeAssistantBridge:
    """Publishes the agent's status as entities, and passes their commands on to it."""

    def __init__(self, config: HomeAssistant, fleet: str, vehicle: str, hybrid: bool, state_dir: Path) -> None:
        self._base = topics.vehicle(vehicle, "home")
        self._birth = f"{config.prefix}/status"
        self._configs = discovery(config.prefix, fleet, vehicle, hybrid)
        self._withdrawn = discovery(config.prefix, fleet, vehicle, hybrid=True).keys() - self._configs.keys()
        self._outlook = SettledOutlook()
        self._answer: str | None = None
        self._state_dir = state_dir
        self._broker = config.broker
        self._fault_log = FaultLog(_log)
        self._events: queue.SimpleQueue[LinkEvent] = queue.SimpleQueue()
        self._sent: dict[str, bytes] = {}
        self._closed = False
        offline = Publish(f"{self._base}/availability", b"offline", retain=True)
        login = Login(
            broker=config.broker,
            fleet=fleet,
            client=f"home:{vehicle}",
            topics=(),
            will=offline,
            outside=[self._birth],
            optional=[f"{self._base}/set/+"],
        )
        self._link = MqttLink(login, self._events.put)
        threading.Thread(target=self._run, daemon=True).start()

    @property
    def problem(self) -> str:
        """What is wrong with its broker, if anything. Safe to read from another thread."""
        return " ".join(self._fault_log.current.copy().values())

    def close(self) -> None:
        self._closed = True
        self._publish("availability", b"offline")
        self._link.close()

    def _run(self) -> None:
        while not self._closed:
            with contextlib.suppress(queue.Empty):
                self._handle(self._events.get(timeout=_LOOK_S))
            if not self._events.empty():
                continue
            try:
                status = client.ask(self._state_dir, "status")
                state = state_of(status, self._outlook.of(status, time.monotonic()), self._answer)
                self._publish("state", json.dumps(state).encode())
                self._publish("availability", b"offline" if self._closed else b"online")
            except UnavailableError:
                self._publish("availability", b"offline")

    def _handle(self, event: LinkEvent) -> None:
        self._fault_log.follow_link(event, self._broker, "broker of Home Assistant")
        if isinstance(event, Connected):
            for topic in self._withdrawn:
                self._link.publish_outside(Publish(topic, b"", retain=True))
        born = isinstance(event, Received) and (event.topic, event.payload) == (self._birth, b"online")
        if isinstance(event, Connected) or born:
            self._sent = {}
            for topic, config in self._configs.items():
                self._link.publish_outside(Publish(topic, json.dumps(config).encode(), retain=True))
        # A retained command would be carried out again at each start.
        elif isinstance(event, Received) and event.topic != self._birth and event.payload and not event.retained:
            self._sent.pop("state", None)  # so that a refused value springs back
            try:
                value = event.payload[:100].decode(errors="replace")
                self._answer = client.use_control(self._state_dir, event.topic.rpartition("/")[2], value)["message"]
                _log.info("%s", self._answer)
            except (InputError, UnavailableError) as error:
                self._answer = f"Error: {error}"
                self._fault_log.ignored(event, error, time.monotonic())

    def _publish(self, leaf: str, payload: bytes) -> None:
        if self._sent.get(leaf) != payload:
            self._sent[leaf] = payload
            self._link.publish(Publish(f"{self._base}/{leaf}", payload, retain=True))
