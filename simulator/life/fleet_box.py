"""The aggregator's computer: a shell around its core and its real pricing, whose disk never fails."""

from collections.abc import Callable
from dataclasses import replace

from aggregator import events, status
from aggregator.config import read_config
from aggregator.core import SUBSCRIPTIONS, Fleet
from aggregator.pricing.forecast import Forecast
from aggregator.pricing.reprice import reprice
from aggregator.protocol.vehicle_limits import Roster
from aggregator.stored import Stored
from simulator.life.broker import MemoryBroker
from simulator.life.calendar import Alarm, Calendar
from simulator.life.config_text import read_text
from valleyfill.model.slots import Now
from valleyfill.protocol import codec, topics
from valleyfill.protocol.link_events import Connected, Publish, Received, Subscribing
from valleyfill.protocol.messages import Busy, Grant
from valleyfill.protocol.metering import Receipt
from valleyfill.runtime.command_socket import Json

_TICK_S = 1e-3
_PULSE_S = 1800.0
_BUSY_S = 2.5
_BUSY_TICKS = 30
_RESTED_S = 30.0


class FleetBox:
    """Runs one `Fleet`, configured by the text of a fleet.toml."""

    def __init__(self, calendar: Calendar, broker: MemoryBroker, fleet_toml: str, roster: Roster) -> None:
        self._calendar = calendar
        self._broker = broker
        config = read_text(read_config, "fleet.toml", fleet_toml)
        self._fleet = Fleet(
            grid=config.grid,
            zone=config.zone,
            config=config.read_tables(),
            forecast=Forecast([], config.zone),
            stored=Stored(),
            now=self._now(),
        )
        self._alarm = Alarm(calendar, self._tick)
        self._busy_ticks = 0
        self.on_refusal: Callable[[str, str], None] = lambda *_: None
        for topic in (*SUBSCRIPTIONS, topics.OPERATOR_PRICES, topics.vehicle("+", "meter")):
            broker.subscribe(topic, self._on_message)
        for event in (events.RosterChanged(roster, config.fallbacks_w), Subscribing(), Connected()):
            self._tell(event)
        self._tick()

    def status(self) -> Json:
        self._tick()
        snapshot = self._fleet.snapshot()
        problems = tuple(filter(None, [*snapshot.alarms, snapshot.refusals]))
        return status.status(replace(snapshot, name="life", booking=True, problems=problems))

    def _now(self) -> Now:
        return Now(self._calendar.now_s, self._calendar.now_s - self._calendar.start_s)

    def _on_message(self, message: Received) -> None:
        self._tell(message)
        self._alarm.set_by(self._calendar.now_s)

    def _tick(self) -> None:
        self._tell(events.Tick())
        now = self._now()
        wait_s = max(0.0, self._fleet.due_s(now) - now.mono_s)
        # While the cap is overbooked the core looks again every two seconds, which can go on for days.
        self._busy_ticks = self._busy_ticks + 1 if wait_s < _BUSY_S else 0
        self._alarm.set(now.utc_s + (_RESTED_S if self._busy_ticks > _BUSY_TICKS else wait_s) + _TICK_S)

    def _tell(self, event: events.FleetEvent) -> None:
        for effect in self._fleet.handle(event, self._now()):
            match effect:
                case Publish():
                    self._broker.publish(_with_slow_pulse(effect) if effect.topic.endswith("grant") else effect)
                case events.Commit():
                    self._tell(events.Committed())
                case events.Reprice(work):
                    self._tell(events.Repriced(reprice(work)))
                    self._tell(events.Tick())
                case events.KeepRecords(vehicle, records):
                    receipt = Receipt(records.installation, records.records[-1].number)
                    self._broker.publish(Publish(topics.vehicle(vehicle, "receipt"), codec.pack(receipt)))
                case events.MessageRefused(message, error):
                    self.on_refusal(message.topic, str(error))


def _with_slow_pulse(message: Publish) -> Publish:
    """Ask for few signs of life, as a vast fleet would. A dead agent is then missed by its last will."""
    grant = codec.unpack(message.payload, Grant, Busy)
    if not isinstance(grant, Grant):
        return message
    return replace(message, payload=codec.pack(replace(grant, pulse_s=_PULSE_S)))
