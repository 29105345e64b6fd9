"""A driver's weekly and dated trips, and when they happen in the driver's time zone."""

from dataclasses import dataclass
from datetime import date, datetime, time, timedelta, tzinfo


@dataclass(frozen=True, slots=True)
class Trip:
    """Weekly on `days` (Monday is 0), or once `on` a date. A `back` no later than `leave` is on the next day."""

    leave: time
    back: time | None = None
    days: frozenset[int] = frozenset()
    on: date | None = None
    distance_km: float | None = None
    charge_to: float = 0.0  # share of the battery
    replaces_usual: bool = False  # no weekly trip leaves on this date


@dataclass(frozen=True, slots=True)
class Schedule:
    trips: tuple[Trip, ...] = ()
    reserve: float = 0.2  # share of the battery left after every trip
    top_up: float = 0.0


@dataclass(frozen=True, slots=True)
class Journey:
    """One occurrence of a trip."""

    leave_s: float
    back_s: float | None
    trip: Trip


DEFAULT_TRIP = Trip(leave=time(7), days=frozenset(range(7)), charge_to=0.8)
"""Stands in for a schedule with no trips, so that the car still charges."""


def journeys(schedule: Schedule, zone: tzinfo, from_s: float, until_s: float) -> list[Journey]:
    """The journeys that leave, or are under way, between two instants, in order."""
    found = []
    day = datetime.fromtimestamp(from_s, zone).date() - timedelta(days=1)
    last = datetime.fromtimestamp(until_s, zone).date()
    while day <= last:
        found += journeys_on(schedule, zone, day)
        day += timedelta(days=1)
    return [j for j in found if j.leave_s <= until_s and (j.back_s or j.leave_s) >= from_s]


def journeys_on(schedule: Schedule, zone: tzinfo, day: date) -> list[Journey]:
    trips = [trip for trip in schedule.trips if trip.on == day]
    if not any(trip.replaces_usual for trip in trips):
        trips += [trip for trip in schedule.trips or (DEFAULT_TRIP,) if day.weekday() in trip.days]
    return sorted((_journey(trip, zone, day) for trip in trips), key=lambda journey: journey.leave_s)


def _journey(trip: Trip, zone: tzinfo, day: date) -> Journey:
    # Where a clock change makes a time unclear, the car is away for the longer reading.
    leave_s = min(_readings_s(day, trip.leave, zone))
    if trip.back is None:
        return Journey(leave_s, None, trip)
    back_day = day if trip.back > trip.leave else day + timedelta(days=1)
    return Journey(leave_s, max(_readings_s(back_day, trip.back, zone)), trip)


def _readings_s(day: date, clock: time, zone: tzinfo) -> list[float]:
    return [datetime.combine(day, clock.replace(fold=fold), zone).timestamp() for fold in (0, 1)]
