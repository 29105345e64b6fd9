"""Reads schedule.toml."""

import itertools
from datetime import UTC, date, timedelta
from pathlib import Path

from agent import typed
from valleyfill.model.errors import InputError
from valleyfill.model.trips import Schedule, Trip, journeys_on
from valleyfill.model.typed_times import clock_time, weekdays
from valleyfill.runtime.config import Section

MAX_TRIPS = 500
MAX_TRIPS_A_DAY = 24
_KEYS = ("reserve", "top_up", "trip")
_TRIP_KEYS = ("days", "date", "leave", "back", "distance", "charge_to", "replaces_usual")
_SHARE_FIX = 'Write a percentage from 0 to 100, like "80%".'
_TIME_FIX = 'Write a time of day, like "07:30" or "7:30 pm".'
_A_MONDAY = date(1996, 1, 1)  # before any dated trip, to check the usual week on


def read_schedule(path: Path, in_use: Schedule | None = None) -> Schedule:
    root = Section.load(path, _KEYS)
    if in_use is not None and in_use.trips and not any(key in root for key in _KEYS):
        # Likelier a failed save than a wish to drop every trip.
        raise InputError(str(path), "it is empty", 'To have no trips, leave a line such as reserve = "20%".')
    sections = root.sections("trip", _TRIP_KEYS)
    if len(sections) > MAX_TRIPS:
        raise InputError(str(path), f"it has over {MAX_TRIPS} trips", "Remove those that are past.")
    schedule = Schedule(
        trips=tuple(map(_trip, sections)),
        reserve=root.parsed("reserve", typed.share, _SHARE_FIX, Schedule().reserve),
        top_up=root.parsed("top_up", typed.share, _SHARE_FIX, 0.0),
    )
    _refuse_overlaps(schedule, {id(trip): section for trip, section in zip(schedule.trips, sections, strict=True)})
    return schedule


def _trip(section: Section) -> Trip:
    if ("days" in section) == ("date" in section):
        cause = "stands beside days" if "date" in section else "or trip.days is missing"
        raise section.error("date", cause, 'Give either days = "Mon-Fri" or date = 2027-01-09.')
    if "distance" not in section and "charge_to" not in section:
        raise section.error("distance", "is missing", 'Give distance = "40 km", charge_to = "80%", or both.')
    if "replaces_usual" in section and "date" not in section:
        raise section.error("replaces_usual", "is only for a trip with a date", "Remove it.")
    trip = Trip(
        leave=section.parsed("leave", clock_time, _TIME_FIX),
        back=section.optional("back", clock_time, _TIME_FIX),
        days=section.parsed("days", weekdays, 'Write "Mon-Fri", "Sat, Sun" or "daily".', frozenset[int]()),
        on=section.optional("date", typed.calendar_date, "Write it with the year first, like 2027-01-09."),
        distance_km=section.optional("distance", typed.distance_km, 'Write it like "68 km" or "42.5 mi".'),
        charge_to=section.parsed("charge_to", typed.share, _SHARE_FIX, 0.0),
        replaces_usual=section.flag("replaces_usual"),
    )
    if trip.back == trip.leave:
        raise section.error("back", "is the same as leave", "Give the time of the return, or leave it out.")
    return trip


def _refuse_overlaps(schedule: Schedule, sections: dict[int, Section]) -> None:
    usual_week = [_A_MONDAY + timedelta(days) for days in range(7)]
    dated = sorted({trip.on + timedelta(days) for trip in schedule.trips if trip.on for days in (0, 1)})
    for day in usual_week + dated if schedule.trips else ():
        today = journeys_on(schedule, UTC, day)
        if len(today) > MAX_TRIPS_A_DAY:
            place = sections[id(today[-1].trip)].place()
            raise InputError(place, f"one day has over {MAX_TRIPS_A_DAY} trips", "Join the short ones.")
        for first, second in itertools.pairwise(journeys_on(schedule, UTC, day - timedelta(1))[-1:] + today):
            if second.leave_s < (first.back_s or first.leave_s + 1):
                when = f"{day:%A}" if day in usual_week else str(day)
                fix = "Change the times of one of them."
                if (first.trip.on is None) != (second.trip.on is None):
                    fix += " If the dated trip takes the place of that day's usual ones, add replaces_usual = true."
                cause = f"on {when} this trip overlaps the one at {sections[id(first.trip)].place()}"
                raise InputError(sections[id(second.trip)].place(), cause, fix)
