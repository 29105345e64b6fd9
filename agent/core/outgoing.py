"""What the core sends to the aggregator: questions and confirmations, the status, meter records, the sign-off."""

from collections.abc import Iterator

from agent.core.parts import AgentParts
from agent.effects import AgentEffect, Save
from agent.protocol.status import presence
from valleyfill.protocol import codec, topics
from valleyfill.protocol.link_events import Publish


def send(parts: AgentParts, leaf: str, message: codec.Tagged, retain: bool = False) -> None:
    parts.effects.append(Publish(topics.vehicle(parts.settings.vehicle, leaf), codec.pack(message), retain))


def publish_status(parts: AgentParts) -> None:
    if parts.booking_client.connected:
        metered_kwh = parts.car.state.metered_kwh
        status = parts.status_reporter.status(parts.charger, parts.booking_client, metered_kwh, parts.shortfall_kwh)
        send(parts, "status", status, retain=True)


def pulse_if_due(parts: AgentParts, mono_s: float) -> None:
    if parts.status_reporter.take_pulse(mono_s):
        parts.effects.append(presence(parts.settings.vehicle, parts.booking_client.installation, online=True))


def due_records(parts: AgentParts, mono_s: float) -> list[Publish]:
    records = parts.meter_log.to_send(mono_s) if parts.booking_client.connected else None
    return [Publish(topics.vehicle(parts.settings.vehicle, "meter"), codec.pack(records))] if records else []


def sign_off(parts: AgentParts, mono_s: float) -> Iterator[list[AgentEffect]]:
    """The effects of the last two steps. They are two since a meter record is sent only once it is saved."""
    yield [Save(parts.state())]
    offline = presence(parts.settings.vehicle, parts.booking_client.installation, online=False)
    yield [*due_records(parts, mono_s), offline]
