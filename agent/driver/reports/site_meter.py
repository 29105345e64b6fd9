"""What the driver is told of a site meter: why the car gets less than is booked, or charges on the sun."""

import math

from agent.charger.activity import ChargerActivity
from agent.protocol.live_limit import STOPS_WITHIN_S, has_quick_watchdog
from agent.snapshot import AgentSnapshot
from valleyfill.model.errors import quoted


def missed(snapshot: AgentSnapshot) -> str:
    """A warning, if the car has long had no live limit."""
    live = snapshot.live
    return _only_safe_share(snapshot) if live and live.is_missed and live.safe_amps < math.inf else ""


def reason(snapshot: AgentSnapshot) -> str:
    """Why the car draws what it does, if the site meter is why."""
    live = snapshot.live
    slot = snapshot.protocol.grid.slot_at(snapshot.utc_s)
    booking = snapshot.protocol.booking
    if live is None or snapshot.charger is None or not booking.total_w(slot):
        return ""
    offered_amps = snapshot.charger.offered_amps
    is_charging = snapshot.activity is ChargerActivity.CHARGING
    if live.amps is None and (live.meter_lost or live.is_missed or snapshot.protocol.out_of_reach):
        return _only_safe_share(snapshot) if live.safe_amps < math.inf else ""
    if live.circuit:
        leaves = f"leaves {offered_amps:g} A" if offered_amps else "leaves no room"
        load = f"load on the circuit {quoted(live.circuit)} {leaves}"
        if is_charging:
            return f"Charging, but the {load}."
        return f"The {load}, or has not left it for long enough. A car that was stopped waits 2 to 16 minutes."
    if slot in snapshot.sun_slots and slot not in booking.firm and is_charging:
        return "Charging on solar surplus."
    return ""


def no_safe_room(snapshot: AgentSnapshot) -> str:
    """Why a charger that cannot follow a live limit gets nothing."""
    info = snapshot.charger.info if snapshot.charger else None
    circuit = snapshot.protocol.full_circuit
    if snapshot.live is None or info is None or not circuit:
        return ""
    goes_on = not has_quick_watchdog(info) or (info.failsafe_draw_amps and not snapshot.ceiling_w())
    if not goes_on:
        return ""
    return (
        f"This charger could go on for over {STOPS_WITHIN_S} s without its agent, so it must fit in safe_amps. "
        f"The circuit {quoted(circuit)} has no such room: ask the fleet's operator."
    )


def _only_safe_share(snapshot: AgentSnapshot) -> str:
    live = snapshot.live
    assert live
    cause = f"The meter of the circuit {quoted(live.circuit)} is lost" if live.meter_lost else "No live limit arrives"
    if snapshot.protocol.out_of_reach:
        cause = "The fleet and its site meter are out of reach"
    gets = f"only its safe share of {live.safe_amps:g} A" if live.safe_amps else "nothing: it has no share of safe_amps"
    return f"{cause}, so the car gets {gets}."
