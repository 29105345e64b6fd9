"""What the car needs now, given where it really is: on time, late, early or not turned up."""

import math
from collections.abc import Sequence
from dataclasses import replace

from agent.settings import Settings
from agent.state import SocSource
from agent.vehicle.car_snapshot import CarSnapshot
from agent.vehicle.guest import guest_needs
from agent.vehicle.soc_range import WIDE
from valleyfill.model.battery import Battery, needs_of, stays_before, with_limit, with_minimum
from valleyfill.model.limits import Limits
from valleyfill.model.needs import OPEN_END_S, SHORT_KWH, Needs, Stay
from valleyfill.model.slots import HOUR_S, Grid
from valleyfill.model.trips import Journey, Schedule, journeys, last_trip_s

NO_SHOW_S = HOUR_S
"""A car this late hands back what was booked for its stay."""
_LATE_EARLY_S = 15.0
_STAYS_HOME_S = HOUR_S  # a car that is ready and this late may charge in the hours of its trip
_WORTH_TELLING = 0.01  # of the battery
_OVERDUE_S = 12 * HOUR_S  # how long a trip with no `back` is still waited for
_MISSED_S = 4 * HOUR_S  # before the last moment at which a car with no time of return could be plugged in
_LEAVES_LATE_S = 2 * HOUR_S
_OVERDUE_RATE = 0.5  # a car that is late to leave is given the time that it needs at this share of its rate


def needs_to_book(
    settings: Settings,
    schedule: Schedule,
    car: CarSnapshot,
    limits: Limits,
    phases: float,
    grid: Grid,
    utc_s: float,
    closed: Sequence[tuple[float, float]] = (),
) -> Needs:
    """Those of whichever car has the charger."""
    if car.guest is None:
        return needs_now(settings, schedule, car, limits, grid, utc_s, phases, closed)
    usual_kwh = car.battery.grid_kwh(car.battery.capacity_kwh)
    needs = guest_needs(car.guest, car.metered_kwh, usual_kwh, limits, max(utc_s, car.resting_until_s), utc_s)
    return replace(needs, stays=()) if car.paused else needs


def needs_now(
    settings: Settings,
    schedule: Schedule,
    car: CarSnapshot,
    limits: Limits,
    grid: Grid,
    utc_s: float,
    phases: float = 0.0,
    closed: Sequence[tuple[float, float]] = (),
) -> Needs:
    """The driver's own car's stays to come, and the energy that each must end with.

    `limits` are for `phases`, and `closed` are the periods in which the cap lets no car charge.
    """
    battery = car.battery
    full_w = car.full_amps * settings.w_per_amp * (phases or settings.phases) / settings.phases
    # More is booked than this car takes: all phases, in case the next car uses them, and an amp more than it has shown.
    taken_share = min(1.0, car.phases / (phases or settings.phases)) if car.phases else 1.0
    taken_share *= min(1.0, round(full_w / limits.max_w, 2))
    max_w = round(limits.max_w * taken_share)
    if car.soc_kwh >= battery.taper_above * battery.capacity_kwh:
        # Near full, the limits are already lowered to what the car takes, so less of the taper is left to allow for.
        lowered = full_w / limits.max_w
        battery = replace(battery, taper_rate=min(1.0, battery.taper_rate * max(1.0, round(lowered, 1))))
    soc_kwh, stays = _stays(battery, schedule, car, limits, max_w, grid.end_s(utc_s), utc_s)
    if car.paused:
        stays = [replace(stay, start_s=stay.end_s) for stay in stays if stay.end_s < OPEN_END_S]
    doubt_kwh = battery.grid_kwh(car.soc.best_kwh - car.soc_kwh) if car.plugged else 0.0
    limit_kwh = _limit_kwh(battery, schedule, car, max(0.0, doubt_kwh))
    if schedule.limit and doubt_kwh > 0:
        stays = _within_limit(battery, schedule, stays, doubt_kwh)
    needs = needs_of(battery, soc_kwh, stays, utc_s, max_w)
    if limit_kwh is not None:
        needs = with_limit(needs, limit_kwh, max_w, closed)
    if _is_left_alone(car, utc_s) and needs.stays:
        needs = replace(needs, stays=(_with_no_charging(needs.stays[0], needs.soc_kwh), *needs.stays[1:]))
    if taken_share < 1:
        needs = replace(needs, stays=tuple(replace(s, rate_share=s.rate_share * taken_share) for s in needs.stays))
    return replace(needs, soc_unknown=True) if car.source == SocSource.UNKNOWN else needs


def beyond_own_limit_kwh(car: CarSnapshot, needs: Needs) -> list[float]:
    """What each departure will lack because the car stops by itself, as far as that is known."""
    most_kwh = max(needs.soc_kwh, car.stops_at * needs.capacity_kwh) if car.stops_at else needs.capacity_kwh
    lacking = []
    for index, stay in enumerate(needs.stays):
        stopped = index == 0 and car.has_stopped
        reach_kwh = car.battery.grid_kwh(car.soc.best_kwh) if stopped else most_kwh
        kwh = min(stay.need_kwh, needs.capacity_kwh) - reach_kwh
        lacking.append(kwh if kwh > _WORTH_TELLING * needs.capacity_kwh and needs.fuel_price is None else 0.0)
    return lacking


def _stays(
    battery: Battery, schedule: Schedule, car: CarSnapshot, limits: Limits, max_w: int, end_s: float, utc_s: float
) -> tuple[float, list[Stay]]:
    """The state of charge with which the first stay begins, and the stays."""
    near = journeys_near(schedule, car, utc_s, end_s)
    # A car that is still here counts as late a moment early, so that its charge runs on through the departure.
    late_s = utc_s + (limits.lead_s + _LATE_EARLY_S) if car.plugged else utc_s
    ahead = [journey for journey in near if journey.leave_s > late_s]
    left = [journey for journey in near if journey.leave_s <= late_s]
    soc_kwh = car.soc_kwh
    from_s = utc_s if _is_left_alone(car, utc_s) else max(utc_s, car.resting_until_s)
    due_s = 0.0

    if not car.plugged:
        after = car.soc_after(car.journeys_away(schedule, utc_s))
        # A reader will settle the doubt on arrival, so no room is booked for it.
        soc_kwh = after.best_kwh if car.has_reader else after.low_kwh
        back_s = left[-1].back_s if left and left[-1].trip.charger_after else None
        expected = back_s is not None and car.since_s < back_s and utc_s < back_s + NO_SHOW_S
        next_leave_s = ahead[0].leave_s if ahead else OPEN_END_S
        from_s = back_s if back_s and expected else next_leave_s
        if not expected and ahead and (open_ended := _left_on_with_no_return(car, schedule, utc_s)):
            if not all(journey.trip.distance_km for journey in open_ended):
                soc_kwh = 0.0
            takes_s = battery.grid_kwh(_wanted_kwh(ahead[0], schedule, car) - soc_kwh) * 1000 / max_w * HOUR_S
            # Nothing is booked for it. Its next departure is reported as time runs out, so that it is missed.
            is_missed = takes_s > 0 and ahead[0].leave_s - utc_s < takes_s + _MISSED_S
            ahead = [replace(ahead[0], back_s=None)] if is_missed else []
            from_s = next_leave_s if is_missed else OPEN_END_S
    elif left and is_overdue(late := left[-1], car.since_s, utc_s):
        lacking_kwh = battery.grid_kwh(_wanted_kwh(late, schedule, car) - soc_kwh)
        if lacking_kwh > SHORT_KWH and not battery.fuel:
            ready_s = from_s + lacking_kwh * 1000 / (max_w * _OVERDUE_RATE) * HOUR_S
            ahead = [replace(late, leave_s=math.ceil(ready_s / HOUR_S) * HOUR_S), *ahead]
            due_s = late.leave_s
        elif (
            late.back_s is not None
            and utc_s < late.leave_s + _STAYS_HOME_S
            and not car.charge_now
            and soc_kwh >= schedule.minimum * battery.capacity_kwh - SHORT_KWH
        ):
            soc_kwh = max(0.0, soc_kwh - battery.used_kwh(late))
            from_s = late.back_s
            if not late.trip.charger_after and ahead:
                from_s = ahead[0].leave_s

    stays = stays_before(battery, schedule, ahead, from_s)
    full_kwh = battery.grid_kwh(battery.capacity_kwh)
    if due_s:
        stays[0] = replace(stays[0], urgent=True, due_s=due_s, wish_kwh=0.0, preheat_s=0.0)
    elif stays and is_worth_filling(car, schedule):
        stays[0] = replace(stays[0], wish_kwh=full_kwh)
    if car.charge_now and car.plugged and stays:
        stays[0] = replace(stays[0], urgent=True, wish_kwh=full_kwh)
    elif car.is_done and stays:
        stays[0] = replace(stays[0], wish_kwh=0.0)
    if schedule.by_habit and car.plugged and stays and not (car.is_done or due_s):
        stays[0] = replace(stays[0], by_chance=True)
    if car.plugged and from_s <= max(utc_s, car.resting_until_s):
        # With no trip in sight, the reserve is charged as a minimum, since no departure would ask for it.
        reserve = 0.0 if near or battery.fuel or schedule.by_habit else schedule.reserve
        stays = with_minimum(battery, stays, max(schedule.minimum, reserve))
    return soc_kwh, stays


def _is_left_alone(car: CarSnapshot, utc_s: float) -> bool:
    """A car that has ended its own charge holds no power until it is tried again."""
    return car.has_stopped and car.resting_until_s > utc_s


def _with_no_charging(stay: Stay, soc_kwh: float) -> Stay:
    """One that lacks energy is given no time, so that the aggregator makes no offers. Any other may still preheat."""
    if stay.need_kwh > soc_kwh + SHORT_KWH:
        return replace(stay, start_s=stay.end_s)
    return replace(stay, limit_kwh=max(soc_kwh, SHORT_KWH), wish_kwh=0.0, at_once_kwh=0.0)


def is_worth_filling(car: CarSnapshot, schedule: Schedule) -> bool:
    """Whether to charge in cheap hours until the car stops, which checks a state of charge that has grown doubtful."""
    allowed = not schedule.limit or 0 < car.stops_at <= schedule.limit
    wide = car.unchecked_kwh * car.trip_doubt > WIDE * car.battery.capacity_kwh
    return car.plugged and car.can_check and allowed and wide and car.source != SocSource.UNKNOWN


def _wanted_kwh(journey: Journey, schedule: Schedule, car: CarSnapshot) -> float:
    """The low end that a journey is charged to."""
    battery = car.battery
    needed_kwh = min(battery.needed_kwh(journey, schedule), battery.capacity_kwh)
    if not schedule.limit:
        return needed_kwh
    doubt_kwh = max(0.0, car.soc.best_kwh - car.soc_kwh)
    to_drive_kwh = battery.used_kwh(journey) + schedule.reserve * battery.capacity_kwh
    most_kwh = max(schedule.limit * battery.capacity_kwh, needed_kwh)
    return min(needed_kwh, max(to_drive_kwh, most_kwh - doubt_kwh))


def _within_limit(battery: Battery, schedule: Schedule, stays: list[Stay], doubt_kwh: float) -> list[Stay]:
    """Charging the low end to `charge_to` would take the battery past the limit. Only a distance may do that."""
    limit_kwh = battery.grid_kwh(schedule.limit * battery.capacity_kwh)
    reserve_kwh = battery.grid_kwh(0.0 if battery.fuel else schedule.reserve * battery.capacity_kwh)

    def lowered(stay: Stay) -> Stay:
        most_kwh = max(stay.use_kwh + reserve_kwh, max(limit_kwh, stay.need_kwh) - doubt_kwh)
        return replace(stay, need_kwh=min(stay.need_kwh, most_kwh))

    return list(map(lowered, stays))


def _limit_kwh(battery: Battery, schedule: Schedule, car: CarSnapshot, doubt_kwh: float) -> float | None:
    """The low end above which no stay is planned to charge, unless a trip needs it. None for no limit."""
    limits_kwh = []
    if schedule.limit:
        limits_kwh.append(battery.grid_kwh(schedule.limit * battery.capacity_kwh) - doubt_kwh)
    if 0 < car.stops_at < 1 and not car.charge_now:
        limits_kwh.append(battery.grid_kwh(car.stops_at * battery.capacity_kwh))
    if 0 < car.stops_at <= schedule.limit and not car.charge_now:
        return limits_kwh[-1]  # the car keeps the limit by itself
    return min(limits_kwh, default=None)


def journeys_near(schedule: Schedule, car: CarSnapshot, utc_s: float, until_s: float) -> list[Journey]:
    """The journeys lately due and those to come. Once the schedule has run out, a car that is here gets the default."""
    near = journeys(schedule, car.zone, utc_s - _OVERDUE_S, until_s)
    if not has_run_out(schedule, car, utc_s):
        return near
    from_s = max(utc_s - _OVERDUE_S, min(utc_s, last_trip_s(schedule, car.zone) + _OVERDUE_S))
    return journeys(replace(schedule, trips=()), car.zone, from_s, until_s)


def has_run_out(schedule: Schedule, car: CarSnapshot, utc_s: float) -> bool:
    """Whether the car is here, and the schedule has no trip left for it, not even an overdue one."""
    if not car.plugged or last_trip_s(schedule, car.zone) >= utc_s:
        return False
    lately = journeys(replace(schedule, changes=()), car.zone, utc_s - _OVERDUE_S, utc_s)
    return not any(is_overdue(journey, car.since_s, utc_s) for journey in lately)


def departures(schedule: Schedule, car: CarSnapshot, utc_s: float, until_s: float) -> list[Journey]:
    """The journeys to come, led by the one that the car is late for, if there is one."""
    near = journeys_near(schedule, car, utc_s, until_s)
    late = [
        journey
        for journey in [journey for journey in near if journey.leave_s <= utc_s][-1:]
        if car.plugged
        and is_overdue(journey, car.since_s, utc_s)
        and (
            (journey.back_s and utc_s < journey.leave_s + _STAYS_HOME_S)
            or car.soc_kwh < _wanted_kwh(journey, schedule, car) - SHORT_KWH
        )
    ]
    return late + [journey for journey in near if journey.leave_s > utc_s]


def is_overdue(journey: Journey, plugged_since_s: float, utc_s: float) -> bool:
    """Whether the car should have left, and has not. One that was plugged in after the departure is back early."""
    return plugged_since_s < journey.leave_s and utc_s < (journey.back_s or journey.leave_s + _OVERDUE_S)


def _left_on_with_no_return(car: CarSnapshot, schedule: Schedule, utc_s: float) -> list[Journey]:
    """The journeys with no `back` that a car that is away has begun, also if it left somewhat late."""
    if car.known_s and car.told_s < car.since_s:
        car = car._replace(known_s=min(car.known_s, car.since_s - _LEAVES_LATE_S))
    return [journey for journey in car.journeys_away(schedule, utc_s) if journey.back_s is None]
