"""The review of the plan: what the car needs, how short it will be, and whether to ask for another booking."""

from agent.core import outgoing
from agent.core.parts import AgentParts
from agent.core.timers import PAST_S, REVIEW_S, SOON_S
from agent.effects import Follow
from agent.planning.closed_periods import closed_periods
from agent.planning.likely_trip import likely_lacking_kwh
from agent.vehicle.after_guest import after_guest
from agent.vehicle.car_snapshot import CarSnapshot
from agent.vehicle.needs import beyond_own_limit_kwh, needs_to_book
from agent.vehicle.own_limit import USUAL_LIMIT
from valleyfill.model.needs import SHORT_KWH, Needs, first_short_s, gains_kwh, shortfalls_kwh, slack_h, useful_soc_kwh
from valleyfill.model.slots import HOUR_S, Now
from valleyfill.protocol import topics

_SHORT_CHECK_IN_S = 300.0
_TIME_IN_HAND_S = 900.0
_WORTH_A_DATE_KWH = 0.1  # a smaller lack comes and goes while a car charges, and would send a status each time


def review(parts: AgentParts, now: Now) -> None:
    """Work out the needs afresh, and ask for another plan if they have changed or it would be a real gain."""
    client = parts.booking_client
    limits = parts.charger.limits
    parts.timers.restart_review(now, client.grid.slot_s, limits.lead_s)
    if not parts.clock.trusted or parts.charger.seen is None:
        return
    client.drop_unless_for(parts.charger.phase_use)
    needs = _needs(parts, now.utc_s)
    car = parts.car.snapshot()
    if parts.stay_log.review(parts.schedule, car, needs, limits.max_w):
        parts.timers.save_now()
    stay = needs.current_stay
    parts.goal_kwh = useful_soc_kwh(needs) * car.battery.efficiency if stay else 0.0
    sun_goal_kwh = _sun_goal_kwh(parts, needs, car)
    parts.sun_goal_kwh = sun_goal_kwh * car.battery.efficiency
    parts.fleet_prices.set_most_power(limits.max_w, has_meter=client.safe_amps is not None)
    parts.preheat_s = (stay.end_s - stay.preheat_s, stay.end_s) if stay else (0.0, 0.0)
    gains = gains_kwh(needs, limits, parts.setpoint(now.utc_s).taken_power(), client.grid.slot_s)
    lacking = shortfalls_kwh(needs, gains) if needs.fuel_price is None else []
    if not car.guest:
        lacking = list(map(max, lacking, beyond_own_limit_kwh(car, needs)))
    parts.likely_short_kwh = _likely_short_kwh(parts, needs, car)
    parts.shortfall_kwh = max(sum(lacking), parts.likely_short_kwh)
    _report_shortfall(parts, car, needs, lacking)
    if stay and parts.shortfall_kwh and not gains[0] and parts.car.refusals.on_no_room(now.utc_s):
        parts.timers.review_by(now.mono_s + REVIEW_S)
    if parts.preheat_s[0] > now.utc_s:
        parts.timers.review_by(now.mono_s + parts.preheat_s[0] - now.utc_s + PAST_S)
    parts.timers.review_when_needs_change(now, needs, car.resting_until_s)
    if parts.request_policy.declared_left_on:
        # So that the failsafe reserve is handed back as soon as the last booked slot has ended.
        parts.timers.review_at_next_slot(now, client.grid.slot_s)
    _classify(parts, needs)
    parts.status_reporter.on_review(needs, car.plugged, car.resting_until_s, client)
    if parts.status_reporter.lags_plan(parts.charger, client, parts.shortfall_kwh):
        outgoing.publish_status(parts)
    if parts.fleet_prices.prices is None and now.mono_s < parts.prices_awaited_s:
        parts.timers.review_by(parts.prices_awaited_s)
    elif client.free_to_ask and _has_left_other_phases(parts, now):
        _ask_if_due(parts, needs, sun_goal_kwh, now.mono_s)
    elif client.in_step:
        parts.timers.review_by(now.mono_s + SOON_S)


def _sun_goal_kwh(parts: AgentParts, needs: Needs, car: CarSnapshot) -> float:
    """Surplus fills the battery to the top-up, or else to the limit, and at least to what the trips can use."""
    stay = needs.current_stay
    if parts.booking_client.safe_amps is None or stay is None or not car.plugged or car.is_done:
        return 0.0
    schedule = parts.schedule
    wished_kwh = (schedule.top_up or schedule.limit or USUAL_LIMIT) * needs.capacity_kwh
    return max(useful_soc_kwh(needs), min(wished_kwh, needs.most_kwh(stay)))


def _report_shortfall(parts: AgentParts, car: CarSnapshot, needs: Needs, lacking: list[float]) -> None:
    """The fleet is told only a guest's needs, so the status must speak for the driver's own car too."""
    first_s = first_short_s(needs.stays, lacking) if sum(lacking) >= _WORTH_A_DATE_KWH else 0.0
    own_lacking: list[float] = []
    if car.guest and not car.battery.fuel:
        grid = parts.booking_client.grid
        prices = parts.fleet_prices.prices
        own = after_guest(parts.settings, parts.schedule, car, parts.charger.seen, prices, grid, needs.at_s)
        own_lacking = list(map(max, shortfalls_kwh(own.needs, own.gains_kwh), beyond_own_limit_kwh(car, own.needs)))
        first_s = min(filter(None, (first_s, first_short_s(own.needs.stays, own_lacking))), default=0.0)
    parts.status_reporter.on_shortfall(first_s, car.guest is not None, sum(own_lacking))


def _has_left_other_phases(parts: AgentParts, now: Now) -> bool:
    """In a fleet with circuits, a request frees what the grant held on other phases than the car's, unconfirmed."""
    client = parts.booking_client
    phases = parts.phases_to_ask()
    if phases is None or client.phases is None:
        return True
    if client.hold_to(phases):
        parts.timers.save_now()
    if client.phases.is_counted_as(phases) and not client.has_cut_grant:
        return True
    # A current that something else imposes may never fall, and only a request books it.
    seen = parts.charger.seen
    return client.is_saved_for(phases) and (parts.has_fallen(now) or bool(seen and seen.imposed_amps))


def _needs(parts: AgentParts, utc_s: float) -> Needs:
    """A car that has refused an offer gets the next one in time for its charge to fit."""
    limits = parts.charger.limits
    grid = parts.booking_client.grid
    closed = closed_periods(parts.fleet_prices.prices, limits.min_w)

    def needs_of(car: CarSnapshot) -> Needs:
        return needs_to_book(parts.settings, parts.schedule, car, limits, parts.charger.phases, grid, utc_s, closed)

    car = parts.car.snapshot()
    if car.resting_until_s > utc_s:
        unrested = needs_of(car._replace(resting_until_s=0.0, soc_kwh=car.soc.low_kwh))
        parts.car.refusals.offer_again_by(utc_s + slack_h(unrested, limits) * HOUR_S - _TIME_IN_HAND_S)
        car = parts.car.snapshot()
    return needs_of(car)


def _likely_short_kwh(parts: AgentParts, needs: Needs, car: CarSnapshot) -> float:
    """What the cap, a lost network or a pause leaves missing for the usual trip of a driver whose habits are known."""
    wanted_kwh = parts.stay_log.lacks_for_usual_trip_kwh
    if not wanted_kwh or car.has_stopped or car.paused:
        return wanted_kwh if car.paused else 0.0
    client = parts.booking_client
    room = client.booking.total_w if client.out_of_reach else parts.fleet_prices.room(client.booking)
    leave_s = parts.request_policy.likely_leave_s
    return likely_lacking_kwh(wanted_kwh, leave_s, needs, parts.charger.limits, client.grid.slot_s, room)


def _classify(parts: AgentParts, needs: Needs) -> None:
    if (cluster := parts.cluster.review(needs, parts.schedule, parts.car.state.plugged)) is not None:
        parts.effects.append(Follow(topics.prices(cluster)))


def _ask_if_due(parts: AgentParts, needs: Needs, sun_goal_kwh: float, mono_s: float) -> None:
    client = parts.booking_client
    car = parts.car.state
    cluster = parts.cluster.number or 0
    parts.request_policy.review(
        client,
        needs,
        parts.charger,
        car,
        cluster,
        parts.settings.w_per_amp,
        parts.stay_log.driver,
        parts.phases_to_ask(),
        sun_goal_kwh,
    )
    if parts.request_policy.is_held_back:
        parts.timers.review_by(mono_s + REVIEW_S / 4)
    if car.plugged and parts.shortfall_kwh > SHORT_KWH:
        # Spare room is offered only to vehicles in reach, and a late last will can make this one seem gone.
        if mono_s >= client.asked_s + _SHORT_CHECK_IN_S:
            client.check_in()
        parts.timers.review_by(mono_s + _SHORT_CHECK_IN_S)
