"""What the car needs now, given where it really is: on time, late, early or not turned up."""

import math
from dataclasses import replace

from agent.settings import Settings
from agent.vehicle.car_snapshot import CarSnapshot
from valleyfill.model.battery import needs_of, stays_before, with_minimum
from valleyfill.model.limits import Limits
from valleyfill.model.needs import OPEN_END_S, SHORT_KWH, Needs
from valleyfill.model.slots import HOUR_S, Grid
from valleyfill.model.trips import Journey, Schedule, journeys, last_trip_s

NO_SHOW_S = HOUR_S
"""A car this late hands back what was booked for its stay."""
_LATE_EARLY_S = 15.0
_OVERDUE_S = 12 * HOUR_S  # how long a trip with no `back` is still waited for
_OVERDUE_RATE = 0.5  # a car that is late to leave is given the time that it needs at this share of its rate


def needs_now(
    settings: Settings, schedule: Schedule, car: CarSnapshot, limits: Limits, grid: Grid, utc_s: float
) -> Needs:
    """The stays to come, and the energy that each must end with."""
    battery = car.battery
    charge_now = car.charge_now and car.plugged
    if car.soc_kwh >= battery.taper_above * battery.capacity_kwh:
        # Near full, the limits are already lowered to what the car takes, so less of the taper is left to allow for.
        lowered = car.full_amps * settings.w_per_amp / limits.max_w
        battery = replace(battery, taper_rate=min(1.0, battery.taper_rate * max(1.0, round(lowered, 1))))
    near = journeys_near(schedule, car, utc_s, grid.end_s(utc_s))
    # A car that is still here counts as late a moment early, so that its charge runs on through the departure.
    late_s = utc_s + (limits.lead_s + _LATE_EARLY_S) if car.plugged else utc_s
    ahead = [journey for journey in near if journey.leave_s > late_s]
    left = [journey for journey in near if journey.leave_s <= late_s]
    soc_kwh = car.soc_kwh
    from_s = max(utc_s, car.resting_until_s)
    due_s = 0.0

    if not car.plugged:
        soc_kwh = car.soc_after_kwh(car.journeys_away(schedule, utc_s))
        back_s = left[-1].back_s if left and left[-1].trip.charger_after else None
        expected = back_s is not None and car.since_s < back_s and utc_s < back_s + NO_SHOW_S
        next_leave_s = ahead[0].leave_s if ahead else OPEN_END_S
        from_s = back_s if back_s and expected else next_leave_s
        if not expected and ahead and _gone_for_good(car, schedule, utc_s):
            ahead = []
            from_s = OPEN_END_S
    elif left and is_overdue(late := left[-1], car.since_s, utc_s):
        lacking_kwh = battery.grid_kwh(min(battery.needed_kwh(late, schedule), battery.capacity_kwh) - soc_kwh)
        if lacking_kwh > SHORT_KWH and not battery.fuel:
            ready_s = from_s + lacking_kwh * 1000 / (limits.max_w * _OVERDUE_RATE) * HOUR_S
            ahead = [replace(late, leave_s=math.ceil(ready_s / HOUR_S) * HOUR_S), *ahead]
            due_s = late.leave_s
        elif (
            late.back_s is not None
            and not charge_now
            and soc_kwh >= schedule.minimum * battery.capacity_kwh - SHORT_KWH
        ):
            soc_kwh = max(0.0, soc_kwh - battery.used_kwh(late))
            from_s = late.back_s
            if not late.trip.charger_after and ahead:
                from_s = ahead[0].leave_s

    stays = stays_before(battery, schedule, ahead, from_s)
    if due_s:
        stays[0] = replace(stays[0], urgent=True, due_s=due_s, wish_kwh=0.0)
    if charge_now and stays:
        stays[0] = replace(stays[0], urgent=True, wish_kwh=battery.grid_kwh(battery.capacity_kwh))
    if car.plugged and from_s <= max(utc_s, car.resting_until_s):
        # With no trip in sight, the reserve is charged as a minimum, since no departure would ask for it.
        reserve = 0.0 if near or battery.fuel else schedule.reserve
        stays = with_minimum(battery, stays, max(schedule.minimum, reserve))
    return needs_of(battery, soc_kwh, stays, utc_s, limits.max_w)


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
        and (journey.back_s or car.soc_kwh < car.battery.needed_kwh(journey, schedule) - SHORT_KWH)
    ]
    return late + [journey for journey in near if journey.leave_s > utc_s]


def is_overdue(journey: Journey, plugged_since_s: float, utc_s: float) -> bool:
    """Whether the car should have left, and has not. One that was plugged in after the departure is back early."""
    return plugged_since_s < journey.leave_s and utc_s < (journey.back_s or journey.leave_s + _OVERDUE_S)


def _gone_for_good(car: CarSnapshot, schedule: Schedule, utc_s: float) -> bool:
    return any(journey.back_s is None for journey in car.journeys_away(schedule, utc_s))
