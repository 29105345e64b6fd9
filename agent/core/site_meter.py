"""What the core does under a site meter: the current keeps to the live limit, or else to the safe share."""

import math

from agent.core import outgoing
from agent.core.parts import AgentParts
from agent.protocol.live_limit import draw_of
from valleyfill.model.slots import Now


def within_live_limit(parts: AgentParts, amps: float, now: Now) -> float:
    """`amps` is what the grant allows with no sun. `now` is corrected."""
    safe_amps = parts.safe_amps(now.utc_s)
    if (limit := parts.live_link.limit(now.mono_s)) is None:
        return min(amps, safe_amps)
    most_amps = math.inf if parts.stops_by_itself and not limit.meter_lost else safe_amps
    return min(max(amps, _sun_amps(parts, now.utc_s)), limit.amps, most_amps)


def report_if_due(parts: AgentParts, now: Now) -> None:
    client = parts.booking_client
    link = parts.live_link
    if client.safe_amps is None:
        link.rest()
    else:
        wanted_amps = parts.wanted_amps(now)
        sun_amps = _sun_amps(parts, now.utc_s)
        if not parts.stops_by_itself:
            wanted_amps, sun_amps = (min(amps, parts.safe_amps(now.utc_s)) for amps in (wanted_amps, sun_amps))
        draw = draw_of(client.installation, parts.charger.seen, parts.charger.w_per_amp, wanted_amps, sun_amps)
        if report := link.report(draw, parts.car.state.plugged, client.connected, now.mono_s):
            outgoing.send(parts, "request", report)
    # A plan that counted on power that cannot be drawn would call the car ready.
    ceiling_amps = parts.safe_amps(now.utc_s) if link.is_missed(now.mono_s) else math.inf
    if parts.charger.set_ceiling(ceiling_amps):
        parts.timers.review_now()


def _sun_amps(parts: AgentParts, utc_s: float) -> float:
    """What the grant allows if there is surplus for it."""
    setpoint = parts.setpoint(utc_s)
    if setpoint.grid.slot_at(utc_s) not in parts.request_policy.sun_slots or not parts.wants_sun():
        return 0.0
    return setpoint._replace(drawable=parts.booking_client.drawable).amps(wants_power=True, on_fallback=False)
