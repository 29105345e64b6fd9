"""What the charger would go on giving if this agent died. The agent declares it, and the ledger reserves it."""

import math

from agent.state import CarState
from firmware_bridge.control.loop import Observation
from valleyfill.model.limits import FailsafeDraw, FailsafeReserve, Limits, whole_w
from valleyfill.model.needs import SHORT_KWH, Needs, shortfalls_kwh, useful_soc_kwh
from valleyfill.model.slots import Booking, Grid


def declared(
    seen: Observation,
    car: CarState,
    needs: Needs,
    limits: Limits,
    grid: Grid,
    wanted: Booking,
    booked: FailsafeReserve,
    w_per_amp: float,
    awaits_reserve: bool = False,
) -> FailsafeDraw:
    """The failsafe draw to declare with a request for `wanted`. `w_per_amp` is on every phase that is wired.

    While a reserve is awaited, no room is shown and so nothing is wanted. If that took the declaration back, room would
    be shown again, and the two would alternate without end.
    """
    info = seen.info
    if info is None:
        return FailsafeDraw(booked.watts, 0, booked.from_slot) if car.plugged or car.lost else FailsafeDraw()
    # A current that another controller imposes counts too, since this agent cannot stop it.
    fixed_w = whole_w(max(info.failsafe_draw_amps, seen.imposed_amps) * w_per_amp)
    if car.lost:
        return FailsafeDraw(min(booked.watts, max(fixed_w, whole_w(seen.may_draw_amps * w_per_amp))))
    if not (fixed_w or info.keeps_setpoint):
        return FailsafeDraw()
    stay = needs.stays[0] if needs.stays else None
    planned = stay is not None and any(slot * grid.slot_s < stay.end_s for slot in wanted.total())
    has_use = stay is not None and (needs.soc_kwh < useful_soc_kwh(needs) - 1e-6 or stay.preheat_s > 0)
    planned = (planned or awaits_reserve) and has_use
    lacking = stay is not None and needs.soc_kwh < min(stay.need_kwh, needs.capacity_kwh) - SHORT_KWH
    if car.plugged and stay is not None and needs.start_s(stay) >= stay.end_s:
        planned = lacking = False  # it is paused, or has stopped by itself
    left_on_w = limits.max_w if info.keeps_setpoint and (planned or lacking) else 0
    if car.plugged:
        return FailsafeDraw(fixed_w, left_on_w)
    # The car is away. Reserve from its next stay on, so that it can charge even if the aggregator is then out of reach.
    coming = [stay for stay in needs.stays if stay.start_s < stay.end_s]
    will_lack = needs.fuel_price is None and sum(shortfalls_kwh(needs, [0.0] * len(needs.stays))) > SHORT_KWH
    if not coming or not (wanted.firm or left_on_w or will_lack or awaits_reserve):
        return FailsafeDraw()
    return FailsafeDraw(fixed_w, left_on_w, grid.slot_at(coming[0].start_s) if coming[0].start_s > needs.at_s else 0)


def ceiling_w(seen: Observation | None, booked: FailsafeReserve, slot: int, w_per_amp: float) -> float:
    """The most that the charger may be given, so that what it would go on giving stays within the reserve."""
    info = seen.info if seen else None
    if info is None or not (info.failsafe_draw_amps or info.keeps_setpoint):
        return math.inf
    watts = booked.at(slot)
    if watts < whole_w(info.failsafe_draw_amps * w_per_amp):
        return 0.0
    return watts if info.keeps_setpoint else math.inf
