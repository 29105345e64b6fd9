"""Reads schedule.toml."""

import itertools
import re
from datetime import UTC, date, time, timedelta
from pathlib import Path
from typing import Any

from agent.config import keys, typed_values
from agent.driver.schedule.dates import dates
from valleyfill.model.errors import InputError
from valleyfill.model.trips import CAUTIONS, USUAL_CAUTION, Journey, Schedule, Trip, journeys_on
from valleyfill.parsing import text
from valleyfill.parsing.typed_times import clock_time, weekdays
from valleyfill.runtime.config import MAX_BYTES, Section
from valleyfill.runtime.files import read_input

MAX_TRIPS = 500
MAX_TRIPS_A_DAY = 24
MAX_NIGHTS = 28
SHARE_FIX = 'Write a percentage from 0 to 100, like "80%".'
TIME_FIX = 'Write a time of day, like "07:30" or "7:30 pm".'
DAYS_FIX = 'Write "Mon-Fri", "Sat, Sun" or "daily".'
DISTANCE_FIX = 'Write it like "68 km" or "42.5 mi".'
DATES_FIX = 'Write dates with the year first, like [2027-01-06, "2027-07-05 to 2027-07-16"].'
_KEYS = (*keys.SCHEDULE, "trip")
_BACK_FIX = f'{TIME_FIX} After more than a night, write "Sun 20:00" or "2027-01-12 20:00".'
_A_MONDAY = date(1996, 1, 1)  # before any dated trip, to check the usual week on
_BARE_VALUE = re.compile(
    r"(\s*(?:leave|back|days|distance|charge_to|reserve|top_up|minimum|limit|preheat|caution)\s*=\s*)"
    r"""(\w[^#"'\\\u201c\u201d]{0,60}?)(\s{0,80}(?:#.*)?)"""
)


class ScheduleText(keys.DriverFile):
    """The text of schedule.toml.

    Values that people type without quotes are given them first, since TOML would refuse 7:30 and misread 7.30.
    """

    @classmethod
    def read(cls, path: Path) -> "ScheduleText":
        return cls.of(text.decode(read_input(path, MAX_BYTES), str(path)), str(path))

    @classmethod
    def of(cls, content: str, source: str) -> "ScheduleText":
        lines = (
            f'{parts[1]}"{parts[2]}"{parts[3]}' if (parts := _BARE_VALUE.fullmatch(line)) else line
            for line in content.split("\n")
        )
        return cls.parse("\n".join(lines).encode(), source, _KEYS)

    @property
    def content(self) -> str:
        return "\n".join(self._lines)

    def schedule(self) -> Schedule:
        sections = self.sections("trip", keys.TRIP)
        if len(sections) > MAX_TRIPS:
            raise InputError(self.source, f"it has over {MAX_TRIPS} trips", "Remove those that are past.")
        schedule = Schedule(
            trips=tuple(map(_trip, sections)),
            reserve=self.parsed("reserve", typed_values.share, SHARE_FIX, Schedule().reserve),
            top_up=self.parsed("top_up", typed_values.share, SHARE_FIX, 0.0),
            minimum=self.parsed("minimum", typed_values.share, SHARE_FIX, 0.0),
            limit=self.parsed("limit", typed_values.limit, 'Write it like "80%", from 20% up.', 0.0),
            preheat_s=self.parsed("preheat", typed_values.duration_s, 'Write it like "30 min", up to "2 h".', 0.0),
            learn=self.flag("learn"),
            caution=self.choice("caution", CAUTIONS, USUAL_CAUTION),
            holidays=self.parsed("holidays", dates, DATES_FIX, frozenset[date]()),
        )
        _refuse_overlaps(schedule, {id(trip): part for trip, part in zip(schedule.trips, sections, strict=True)})
        return schedule


def read_schedule(path: Path, in_use: Schedule | None = None) -> Schedule:
    root = ScheduleText.read(path)
    if in_use is not None and in_use.trips and not any(key in root for key in _KEYS):
        # Likelier a failed save than a wish to drop every trip.
        raise InputError(str(path), "it is empty", 'To have no trips, leave a line such as reserve = "20%".')
    return root.schedule()


def _trip(section: Section) -> Trip:
    if ("days" in section) == ("date" in section):
        cause = "stands beside days" if "date" in section else "or trip.days is missing"
        raise section.error("date", cause, 'Give either days = "Mon-Fri" or date = 2027-01-09.')
    if "distance" not in section and "charge_to" not in section:
        raise section.error("distance", "is missing", 'Give distance = "40 km", charge_to = "80%", or both.')
    if "replaces_usual" in section and "date" not in section:
        raise section.error("replaces_usual", "is only for a trip with a date", "Remove it.")
    if section.flag("no_charger_after") and "back" not in section:
        raise section.error("no_charger_after", "has no back beside it", "Give the time at which the trip ends.")
    leave = section.parsed("leave", clock_time, TIME_FIX)
    days = section.parsed("days", weekdays, DAYS_FIX, frozenset[int]())
    on = section.optional("date", typed_values.calendar_date, "Write it with the year first, like 2027-01-09.")
    back, nights = section.optional("back", lambda value: _back(value, leave, days, on), _BACK_FIX) or (None, 0)
    if back == leave and not nights:
        raise section.error("back", "is the same as leave", "Give the time of the return, or leave it out.")
    return Trip(
        leave=leave,
        back=back,
        days=days,
        on=on,
        distance_km=section.optional("distance", typed_values.distance_km, DISTANCE_FIX),
        charge_to=section.parsed("charge_to", typed_values.share, SHARE_FIX, 0.0),
        replaces_usual=section.flag("replaces_usual"),
        name=section.parsed("name", _name, "Give up to 80 characters on one line, in quotes.", ""),
        nights=nights,
        charger_after=not section.flag("no_charger_after"),
        skip=section.parsed("skip", dates, DATES_FIX, frozenset[date]()),
    )


def _back(value: Any, leave: time, days: frozenset[int], on: date | None) -> tuple[time, int]:
    """The time of the return, and the nights away if a day is named."""
    parts = re.fullmatch(r"(?i)(\d{4}-\d\d-\d\d|[a-z]{2,9})[T, ]\s*(\d.*)", str(value).strip())
    if not parts:
        back = clock_time("00:00" if value == "24:00" else value)
        if back < leave < time(12) and re.fullmatch(r"[1-9][:.]\d\d", str(value).strip()):
            evening = f"{back.hour + 12}:{back:%M}"
            raise ValueError(f'which could be "{evening}", or "{back:%H:%M}" on the next day')
        return back, 0
    back = clock_time(parts[2])
    if parts[1][0].isdigit():
        if on is None:
            raise ValueError("which is a date, on a weekly trip")
        nights = (typed_values.calendar_date(parts[1]) - on).days
    else:
        (back_day,) = weekdays(parts[1])
        leave_days = {on.weekday()} if on else days
        if len(leave_days) > 1:
            raise ValueError("which names a day, on a trip that leaves on several")
        nights = (back_day - min(leave_days)) % 7
        if not nights and back <= leave:
            nights = 7
    if (nights, back) <= (0, leave) or nights > MAX_NIGHTS:
        raise ValueError(f"which is not within {MAX_NIGHTS} days after the departure")
    return back, nights


def _name(value: Any) -> str:
    if not isinstance(value, str) or len(value) > 80 or re.search(r"[\x00-\x1f\x7f-\x9f\u2028-\u202e]", value):
        raise ValueError
    return value.strip()


def _refuse_overlaps(schedule: Schedule, sections: dict[int, Section]) -> None:
    usual_weeks = [_A_MONDAY + timedelta(days) for days in range(15)]
    # From a week before, when a weekly trip that is still away may have left.
    before = max((trip.days_away for trip in schedule.trips if trip.days), default=0)
    dated = {t.on + timedelta(days) for t in schedule.trips if t.on for days in range(-before, t.days_away + 1)}
    last: list[Journey] = []
    for day in usual_weeks + sorted(dated) if schedule.trips else ():
        today = journeys_on(schedule, UTC, day)
        if len(today) > MAX_TRIPS_A_DAY:
            place = sections[id(today[-1].trip)].place()
            raise InputError(place, f"one day has over {MAX_TRIPS_A_DAY} trips", "Join the short ones.")
        for first, second in itertools.pairwise(last + today):
            if second.leave_s < (first.back_s or first.leave_s + 1):
                when = f"{day:%A}" if day in usual_weeks else str(day)
                fix = "Change the times of one of them."
                if (first.trip.on is None) != (second.trip.on is None):
                    fix += " If the dated trip takes the place of that day's usual ones, add replaces_usual = true."
                cause = f"on {when} this trip overlaps the one at {sections[id(first.trip)].place()}"
                raise InputError(sections[id(second.trip)].place(), cause, fix)
        last = today[-1:] or last
