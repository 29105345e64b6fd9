"""Whether the schedule explains the time for which a car was not seen."""

import itertools
from collections.abc import Sequence

from valleyfill.model.slots import DAY_S, HOUR_S
from valleyfill.model.trips import Journey

_LEEWAY_S = 3 * HOUR_S  # to leave early, or to plug in late
_NIGHT_S = 16 * HOUR_S  # parked between two trips, and not plugged in
_FASTEST_KM_H = 130


def is_explained(made: Sequence[Journey], from_s: float, until_s: float, standing_s: float = 0.0) -> bool:
    """Whether these journeys fill the time from `from_s` to `until_s`, leaving none for a drive of unknown length.

    `standing_s` is how long from `from_s` the car can be taken to have stood still.
    """

    def end_s(journey: Journey) -> float:
        return journey.back_s or journey.leave_s + DAY_S

    if any(journey.trip.distance_km is None for journey in made):
        return False
    if any(a.trip.charger_after and b.leave_s - end_s(a) > _NIGHT_S for a, b in itertools.pairwise(made)):
        return False
    return made[0].leave_s - from_s <= max(_LEEWAY_S, standing_s) and until_s - end_s(made[-1]) <= _LEEWAY_S


def could_be_driven(journey: Journey, within_s: float) -> bool:
    """Whether the journey fits into this time, as scheduled or at top speed."""
    over_s = (journey.back_s or float("inf")) - journey.leave_s
    return within_s >= min(over_s, (journey.trip.distance_km or 0.0) / _FASTEST_KM_H * HOUR_S)
