"""What a car may have driven while it was not seen: its scheduled trips, and whatever else there was time for."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

from valleyfill.model.slots import DAY_S, HOUR_S
from valleyfill.model.trips import Journey

GLITCH_S = 45.0
"""An absence this short is a bad contact or a replug: nobody could have changed the car."""
NO_DRIVE_S = 300.0
"""An absence this short is no drive."""

_NO_TRIP_S = 600.0
_UNSCHEDULED_S = 1800.0  # a longer absence that the schedule does not explain leaves only a lower bound
_LEEWAY_S = 3 * HOUR_S  # to leave early, or to plug in late
_PUNCTUAL_S = 1800.0  # of that, what is put down to traffic
_NIGHT_S = 16 * HOUR_S  # parked between two trips, and not plugged in
_FASTEST_KM_H = 130
_ERRAND_KM_H = 100  # on average over a whole absence, at the most
_DETOUR_KM_H = 30  # on average over the time by which a trip is longer than scheduled


class Absence(NamedTuple):
    """What the time for which a car was not seen comes to."""

    made: list[Journey]
    other_km: float  # the most that it may have driven besides their distances
    unknown: bool  # that is too much to estimate by


def absence(
    due: Sequence[Journey], from_s: float, until_s: float, seen_leaving: bool, standing_s: float, lent_s: float
) -> Absence:
    """`due` are the scheduled journeys that touch the time. One counts only if there was time to drive it.

    The car is taken to have stood still for `standing_s` from `from_s`, and for `lent_s` while a guest had its place.
    """
    away_s = until_s - from_s
    made = [journey for journey in due if away_s >= _NO_TRIP_S and _could_be_driven(journey, away_s)]
    free_s = max(0.0, away_s - lent_s - NO_DRIVE_S)
    if not made:
        if not seen_leaving or away_s <= standing_s:
            return Absence([], 0.0, unknown=False)
        return Absence([], _ERRAND_KM_H * free_s / HOUR_S, unknown=away_s - lent_s > _UNSCHEDULED_S)
    early_s = 0.0 if made[0].leave_s - from_s <= standing_s else made[0].leave_s - from_s - lent_s
    late_s = until_s - _end_s(made[-1]) - lent_s
    if not _fill_their_time(made) or max(early_s, late_s) > _LEEWAY_S:
        return Absence(made, _ERRAND_KM_H * free_s / HOUR_S, unknown=True)
    longer_s = max(0.0, early_s - _PUNCTUAL_S) + max(0.0, late_s - _PUNCTUAL_S) if seen_leaving else 0.0
    return Absence(made, _DETOUR_KM_H * longer_s / HOUR_S, unknown=False)


def _end_s(journey: Journey) -> float:
    return journey.back_s or journey.leave_s + DAY_S


def _fill_their_time(made: Sequence[Journey]) -> bool:
    """Whether each has a distance, and no more than a night lies between any two."""
    if any(journey.trip.distance_km is None for journey in made):
        return False
    return not any(a.trip.charger_after and b.leave_s - _end_s(a) > _NIGHT_S for a, b in itertools.pairwise(made))


def _could_be_driven(journey: Journey, within_s: float) -> bool:
    """Whether the journey fits into this time, as scheduled or at top speed."""
    over_s = (journey.back_s or float("inf")) - journey.leave_s
    return within_s >= min(over_s, (journey.trip.distance_km or 0.0) / _FASTEST_KM_H * HOUR_S)
