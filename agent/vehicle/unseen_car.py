"""For a charger that cannot see the car, such as a relay: the schedule says when the car is away."""

from dataclasses import replace
from datetime import tzinfo

from firmware_bridge.charger import DRAWING_AMPS, Reading, State
from valleyfill.model.slots import DAY_S, HOUR_S
from valleyfill.model.trips import Schedule, journeys

_USUALLY_AWAY_S = 12 * HOUR_S  # on a trip with no `back`


def by_the_schedule(reading: Reading, schedule: Schedule, zone: tzinfo, utc_s: float) -> Reading:
    """The reading, with no car in it during a trip, unless a meter shows that one draws."""
    if not reading.has_car or (not reading.estimated and reading.amps >= DRAWING_AMPS):
        return reading
    near = journeys(schedule, zone, utc_s - 2 * DAY_S, utc_s + DAY_S)
    left = [journey for journey in near if journey.leave_s <= utc_s]
    if not left:
        return reading
    next_s = near[len(left)].leave_s if len(near) > len(left) else utc_s + DAY_S
    last = left[-1]
    back_s = last.back_s or min(last.leave_s + _USUALLY_AWAY_S, (last.leave_s + next_s) / 2)
    if utc_s >= back_s and last.trip.charger_after:
        return reading
    return replace(reading, state=State.UNPLUGGED, amps=0.0, power_w=0.0)
