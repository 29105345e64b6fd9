"""A driver's weekly and dated trips, and when they happen in the driver's time zone."""

import math
from dataclasses import dataclass, field, replace
from datetime import date, datetime, time, timedelta, tzinfo

CAUTIONS = {"cheap": 1.0, "balanced": 3.0, "safe": 10.0}
"""The driver's dial: how many times its price a kWh counts that a trip lacks."""
USUAL_CAUTION = "balanced"


@dataclass(frozen=True, slots=True)
class Trip:
    """A trip in the driver's schedule: weekly on `days` (Monday is 0), or once `on` a date."""

    leave: time
    back: time | None = None
    days: frozenset[int] = frozenset()
    on: date | None = None
    distance_km: float | None = None
    charge_to: float = 0.0  # share of the battery
    replaces_usual: bool = False  # no weekly trip leaves on this date, or before this trip is back
    name: str = ""
    nights: int = 0  # away; at least one if `back` is no later than `leave`
    charger_after: bool = True  # False if it ends at a stop with no charger
    skip: frozenset[date] = frozenset()

    @property
    def days_away(self) -> int:
        return 0 if self.back is None else max(self.nights, int(self.back <= self.leave))


@dataclass(frozen=True, slots=True)
class TripChange:
    """One departure that the driver has moved, skipped or added, without editing the schedule's file."""

    usual_s: float  # 0 for a departure that the schedule does not have
    leave_s: float  # on the same date; 0 if it is skipped


@dataclass(frozen=True, slots=True)
class Schedule:
    """A driver's trips, and how full they want the battery."""

    trips: tuple[Trip, ...] = ()
    reserve: float = 0.2  # share of the battery left after every trip
    top_up: float = 0.0  # share of the battery to charge to with optional energy
    minimum: float = 0.0  # share of the battery that is charged at once, whatever the price
    limit: float = 0.0  # share of the battery not to charge above, unless a trip needs more; 0 for none
    preheat_s: float = 0.0  # the least current is on offer for this long before each departure
    holidays: frozenset[date] = frozenset()  # with no weekly trips
    learn: bool = False  # expect departures and trips like the past ones, beside those that are written
    caution: str = USUAL_CAUTION
    changes: tuple[TripChange, ...] = field(default=(), compare=False)
    by_habit: bool = field(default=False, compare=False)  # `learn` is in force, so no default trip stands in


@dataclass(frozen=True, slots=True)
class Journey:
    """One occurrence of a trip."""

    leave_s: float
    back_s: float | None
    trip: Trip


DEFAULT_TRIP = Trip(leave=time(7), days=frozenset(range(7)), charge_to=0.8)
"""Stands in for a schedule with no trips to come, so that the car still charges."""
EXTRA_TRIP = replace(DEFAULT_TRIP, days=frozenset())
"""A departure of which only the time is known."""


def journeys(schedule: Schedule, zone: tzinfo, from_s: float, until_s: float) -> list[Journey]:
    """The journeys that leave, or are under way, between two instants, in order."""
    found = []
    longest_days = max((trip.days_away for trip in schedule.trips), default=0)
    if schedule.changes:
        longest_days += 1
    day = datetime.fromtimestamp(from_s, zone).date() - timedelta(days=longest_days)
    last = datetime.fromtimestamp(until_s, zone).date()
    while day <= last:
        found += journeys_on(schedule, zone, day)
        day += timedelta(days=1)
    if schedule.changes:
        found = _changed(found, schedule.changes)
    return [j for j in found if j.leave_s <= until_s and (j.back_s or j.leave_s) >= from_s]


def default_trip(schedule: Schedule) -> Trip:
    """Nobody has asked for it, so it is no reason to pass the driver's limit."""
    if 0 < schedule.limit < DEFAULT_TRIP.charge_to:
        return replace(DEFAULT_TRIP, charge_to=schedule.limit)
    return DEFAULT_TRIP


def journeys_on(schedule: Schedule, zone: tzinfo, day: date) -> list[Journey]:
    """The journeys that leave on one day by the schedule's file, before any `TripChange`."""
    trips = [trip for trip in schedule.trips if trip.on == day]
    if day not in schedule.holidays:
        instead = [trip for trip in schedule.trips if trip.replaces_usual]
        trips += [
            trip
            for trip in schedule.trips or (() if schedule.by_habit else (default_trip(schedule),))
            if day.weekday() in trip.days and not any(_replaces(other, day, trip.leave) for other in instead)
        ]
    made = (_journey(trip, zone, day) for trip in trips if day not in trip.skip)
    return sorted(made, key=lambda journey: journey.leave_s)


def last_trip_s(schedule: Schedule, zone: tzinfo) -> float:
    """When the schedule runs out: never, with a weekly trip or with none at all."""
    if not schedule.trips or any(trip.days for trip in schedule.trips):
        return math.inf
    dated = [_journey(trip, zone, trip.on) for trip in schedule.trips if trip.on and trip.on not in trip.skip]
    return max((journey.back_s or journey.leave_s for journey in dated), default=0.0)


def _replaces(dated: Trip, day: date, leave: time) -> bool:
    if dated.on is None or dated.on in dated.skip:
        return False
    back = (dated.on + timedelta(dated.days_away), dated.back or dated.leave)
    return day == dated.on or (day > dated.on and (day, leave) < back)


def _changed(usual: list[Journey], changes: tuple[TripChange, ...]) -> list[Journey]:
    moved = {change.usual_s: change.leave_s for change in changes}
    found = [Journey(change.leave_s, None, EXTRA_TRIP) for change in changes if not change.usual_s]
    for journey in usual:
        leave_s = moved.get(journey.leave_s, journey.leave_s)
        back_s = journey.back_s
        if back_s is not None and back_s <= leave_s:
            back_s += leave_s - journey.leave_s
        if leave_s:
            found.append(Journey(leave_s, back_s, journey.trip))
    return sorted(found, key=lambda journey: journey.leave_s)


def _journey(trip: Trip, zone: tzinfo, day: date) -> Journey:
    # Where a clock change gives a time two meanings, take the one that has the car away for longer.
    leave_s = min(_readings_s(day, trip.leave, zone))
    if trip.back is None:
        return Journey(leave_s, None, trip)
    return Journey(leave_s, max(_readings_s(day + timedelta(trip.days_away), trip.back, zone)), trip)


def _readings_s(day: date, clock: time, zone: tzinfo) -> list[float]:
    return [datetime.combine(day, clock.replace(fold=fold), zone).timestamp() for fold in (0, 1)]
