"""The review of the plan: what the car needs, how short it will be, and whether to ask for another booking."""

from agent.core import outgoing
from agent.core.parts import AgentParts
from agent.core.timers import SOON_S
from agent.effects import Follow
from agent.vehicle.needs import needs_now
from valleyfill.model.needs import SHORT_KWH, Needs, gains_kwh, shortfalls_kwh, useful_soc_kwh
from valleyfill.model.slots import Now
from valleyfill.protocol import topics

_SHORT_CHECK_IN_S = 300.0


def review(parts: AgentParts, now: Now) -> None:
    """Work out the needs afresh, and ask for another plan if they have changed or it would be a real gain."""
    client = parts.booking_client
    limits = parts.charger.limits
    parts.timers.restart_review(now, client.grid.slot_s, limits.lead_s)
    if not parts.clock.trusted or parts.charger.seen is None:
        return
    car = parts.car.snapshot()
    needs = needs_now(parts.settings, parts.schedule, car, limits, client.grid, now.utc_s)
    parts.goal_kwh = useful_soc_kwh(needs) * car.battery.efficiency if needs.current_stay else 0.0
    gains = gains_kwh(needs, limits, client.drawable, client.grid.slot_s)
    parts.shortfall_kwh = sum(shortfalls_kwh(needs, gains)) if needs.fuel_price is None else 0.0
    parts.timers.review_when_needs_change(now, needs, car.resting_until_s)
    if parts.request_policy.declared_left_on:
        # So that the failsafe reserve is handed back as soon as the last booked slot has ended.
        parts.timers.review_at_next_slot(now, client.grid.slot_s)
    _classify(parts, needs)
    if parts.status_reporter.lags_plan(parts.charger, client, parts.shortfall_kwh):
        outgoing.publish_status(parts)
    if parts.fleet_prices.prices is None and now.mono_s < parts.prices_awaited_s:
        parts.timers.review_by(parts.prices_awaited_s)
    elif client.free_to_ask:
        _ask_if_due(parts, needs, now.mono_s)
    elif client.in_step:
        parts.timers.review_by(now.mono_s + SOON_S)


def _classify(parts: AgentParts, needs: Needs) -> None:
    if (cluster := parts.cluster.review(needs, parts.schedule, parts.car.state.plugged)) is not None:
        parts.effects.append(Follow(topics.prices(cluster)))


def _ask_if_due(parts: AgentParts, needs: Needs, mono_s: float) -> None:
    client = parts.booking_client
    car = parts.car.state
    cluster = parts.cluster.number or 0
    parts.request_policy.review(client, needs, parts.charger, car, cluster, parts.settings.w_per_amp)
    if car.plugged and parts.shortfall_kwh > SHORT_KWH:
        # Spare room is offered only to vehicles in reach, and a late last will can make this one seem gone.
        if mono_s >= client.asked_s + _SHORT_CHECK_IN_S:
            client.check_in()
        parts.timers.review_by(mono_s + _SHORT_CHECK_IN_S)
