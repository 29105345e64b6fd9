"""What the car needs now, given where it really is: on time, late, early or not turned up."""

import math
from dataclasses import replace

from agent.decisions.car import Car
from agent.decisions.settings import Settings
from valleyfill.model.battery import TAPER_RATE_SHARE, needs_of, stays_before
from valleyfill.model.limits import Limits
from valleyfill.model.needs import OPEN_END_S, SHORT_KWH, Needs
from valleyfill.model.slots import HOUR_S, Grid
from valleyfill.model.trips import Journey, Schedule, journeys

NO_SHOW_S = HOUR_S
"""A car this late hands back what was booked for its stay."""
_LATE_EARLY_S = 15.0
_OVERDUE_S = 12 * HOUR_S  # how long a trip with no `back` is still waited for


def needs_now(settings: Settings, schedule: Schedule, car: Car, limits: Limits, grid: Grid, utc_s: float) -> Needs:
    battery, state = settings.battery, car.state
    near = journeys(schedule, settings.zone, utc_s - _OVERDUE_S, grid.end_s(utc_s))
    # A car that is still here counts as late a moment early, so that its charge runs on through the departure.
    late_s = utc_s + state.plugged * (limits.lead_s + _LATE_EARLY_S)
    ahead = [journey for journey in near if journey.leave_s > late_s]
    left = [journey for journey in near if journey.leave_s <= late_s]
    level_kwh, from_s, urgent = state.level_kwh, max(utc_s, car.resting_until_s), False

    if not state.plugged:
        level_kwh = car.level_after_kwh(car.journeys_away(schedule, utc_s))
        back_s = left[-1].back_s if left else None
        expected = back_s is not None and state.since_s < back_s and utc_s < back_s + NO_SHOW_S
        from_s = back_s if back_s and expected else ahead[0].leave_s if ahead else OPEN_END_S
        if not expected and ahead and _gone_for_good(car, schedule, utc_s):
            ahead, from_s = [], OPEN_END_S
    elif left and _is_overdue(late := left[-1], state.since_s, utc_s):
        lacking_kwh = battery.grid_kwh(min(battery.needed_kwh(late, schedule), battery.capacity_kwh) - level_kwh)
        if lacking_kwh > SHORT_KWH:
            ready_s = from_s + lacking_kwh * 1000 / (limits.max_w * TAPER_RATE_SHARE) * HOUR_S
            ahead, urgent = [replace(late, leave_s=math.ceil(ready_s / HOUR_S) * HOUR_S), *ahead], True
        elif late.back_s is not None:
            level_kwh, from_s = max(0.0, level_kwh - battery.used_kwh(late)), late.back_s

    stays = stays_before(battery, schedule, ahead, from_s)
    if urgent:
        stays[0] = replace(stays[0], urgent=True)
    return needs_of(battery, level_kwh, stays, utc_s, limits.max_w)


def _is_overdue(journey: Journey, plugged_since_s: float, utc_s: float) -> bool:
    """The car should have left, and has not. One that was plugged in after the departure is back early."""
    return plugged_since_s < journey.leave_s and utc_s < (journey.back_s or journey.leave_s + _OVERDUE_S)


def _gone_for_good(car: Car, schedule: Schedule, utc_s: float) -> bool:
    return any(journey.back_s is None for journey in car.journeys_away(schedule, utc_s))
