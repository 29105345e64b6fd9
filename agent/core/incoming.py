"""What the core does with a new connection and with each message: grants, prices, clusters and receipts."""

from agent.core import charger_polls
from agent.core.parts import AgentParts
from agent.core.timers import REVIEW_S, SOON_S
from agent.protocol import identity
from agent.protocol.client import BookingClient
from agent.protocol.meter_log import MeterLog
from agent.protocol.status import presence
from agent.state import AgentState
from valleyfill.model.slots import Now
from valleyfill.protocol import codec, topics
from valleyfill.protocol.link_events import Received
from valleyfill.protocol.messages import Busy, Clusters, Grant, LiveLimit, Prices
from valleyfill.protocol.metering import Receipt

_ANSWERS: tuple[type[Grant | Busy | LiveLimit], ...] = (Grant, Busy, LiveLimit)
_PRICES_WAIT_S = 5.0  # after connecting, before booking without prices
_MAX_SPREAD_S = 600.0  # the longest that a review waits after new prices


def on_connection(parts: AgentParts, connected: bool, now: Now) -> None:
    parts.booking_client.on_connection(connected)
    parts.status_reporter.last = None
    parts.prices_awaited_s = now.mono_s + _PRICES_WAIT_S
    if connected:
        parts.effects.append(presence(parts.settings.vehicle, parts.booking_client.installation, online=True))
        parts.meter_log.on_connected()


def on_message(parts: AgentParts, message: Received, now: Now) -> None:
    if message.topic == topics.CLUSTERS:
        parts.cluster.clusters = codec.unpack(message.payload, Clusters)
        parts.timers.review_by(now.mono_s)
    elif message.topic == topics.vehicle(parts.settings.vehicle, "grant"):
        answer = codec.unpack(message.payload, *_ANSWERS)
        if isinstance(answer, Busy):
            parts.booking_client.on_busy(answer, now.mono_s)
        elif isinstance(answer, LiveLimit):
            if answer.installation == parts.booking_client.installation:
                parts.live_link.on_limit(answer, now.mono_s)
        elif parts.booking_client.is_for_us(answer):
            _on_grant(parts, answer, now)
    elif message.topic == topics.vehicle(parts.settings.vehicle, "receipt"):
        parts.meter_log.on_receipt(codec.unpack(message.payload, Receipt))
    elif parts.cluster.number is not None and message.topic == topics.prices(parts.cluster.number):
        _on_prices(parts, codec.unpack(message.payload, Prices), now)


def _on_prices(parts: AgentParts, prices: Prices, now: Now) -> None:
    client = parts.booking_client
    first = parts.fleet_prices.prices is None
    parts.fleet_prices.hear_prices(prices, client.booking)
    if client.failsafe.watts:
        left_on = parts.request_policy.declared_left_on
        parts.fleet_prices.count_own_failsafe(prices, client.booking, client.failsafe, left_on)
    # Each vehicle waits a time of its own, so that new prices start no rush.
    wait_s = 0 if first else parts.settings.jitter * min(prices.spread_s, _MAX_SPREAD_S)
    parts.timers.review_by(now.mono_s + wait_s)


def _on_grant(parts: AgentParts, grant: Grant, now: Now) -> None:
    client = parts.booking_client
    if client.has_twin(grant):
        _part_from_twin(parts, grant, now)
        return
    if grant.stamp >= client.stamp or grant.clock == parts.clock.heard.clock:
        if parts.clock.hear(grant, client.asked_s if client.is_answer(grant) else None, now):
            charger_polls.on_time_change(parts, now)
        if grant.clock != parts.clock.heard.clock:
            # The aggregator's clock has stepped. Until its new time is known, only the old grant is safe to draw.
            client.check_in()
            return
    before = client.snapshot()
    result = client.on_grant(grant, now.mono_s)
    if result.taken:
        parts.request_policy.on_taken()
    elif result.answered:
        parts.request_policy.on_forgotten()
        parts.timers.review_now()
    if result.applied:
        parts.timers.save_now()
        parts.timers.review_by(now.mono_s + SOON_S)
        if grant.stamp.epoch != before.stamp.epoch:
            parts.request_policy.on_forgotten()
        else:
            utc_s = parts.clock.corrected(now).utc_s
            parts.request_policy.on_drawn(before.drawable, parts.charger.limits, before.grid.slot_s, utc_s)
    if result.answered or result.applied:
        parts.timers.review_by(now.mono_s + REVIEW_S)
        parts.fleet_prices.hear_grant(grant)
    elif grant.phases and grant.stamp == client.stamp:  # it is repeated for the news of its circuits
        parts.timers.review_by(now.mono_s + parts.settings.jitter * REVIEW_S)
        parts.fleet_prices.hear_grant(grant)


def _part_from_twin(parts: AgentParts, grant: Grant, now: Now) -> None:
    """A copy of this agent runs elsewhere. Leave it the grant, and go on as a new installation."""
    name = identity.name_apart_from_twin(grant, now.mono_s)
    parts.booking_client = BookingClient(AgentState(name, parts.loaded.owner, grid=parts.booking_client.grid))
    parts.meter_log = MeterLog(name, parts.meter_log.state)
    parts.request_policy.on_forgotten()
    parts.has_twin = True
    parts.timers.review_and_save_now()
    on_connection(parts, True, now)
