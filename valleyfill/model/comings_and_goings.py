"""When a driver is likely to leave and to come back, by the record of their stays.

Times are compared by the local clock and the kind of day, so a change of the clocks moves no habit.
"""

import math
from collections import defaultdict
from collections.abc import Iterator
from datetime import date, datetime, time, timedelta, tzinfo
from typing import NamedTuple

from valleyfill.model.habits import Habits, PastStay
from valleyfill.model.slots import HOUR_S

_FRESH_S = 6 * HOUR_S  # until then a stay may be a stop between two errands
_LONGEST_HOURS = 72  # of a past stay, counted back from its end
_OTHER_KIND = 0.25  # the weight of a weekday for a day of the weekend, and the other way round
_NEAR_HOURS = {True: ((0, 1.0), (1, 0.75), (2, 0.5), (-1, 0.75), (-2, 0.5)), False: ((0, 1.0), (1, 0.1), (-1, 0.1))}
_ALIKE_H = 3.0  # a stay that began this much earlier or later in the day weighs half
# What is assumed of any driver, in departures an hour for each hour of the day. It weighs as much as four own stays.
_PRIOR_HOURS = 4.0
_PRIOR_FRESH = (*[0.02] * 6, *[0.15] * 14, *[0.05] * 2, *[0.02] * 2)
_PRIOR_SETTLED = (*[0.002] * 5, 0.05, *[0.3] * 3, *[0.1] * 11, *[0.02] * 2, *[0.002] * 2)
_FORGIVEN = 2  # stays that ended before their written time, and say nothing yet

_RECENT_DAYS = 21
_LEAST_DAYS = 3
_REGULAR_SHARE = 0.7  # of the days of one kind, on which the car came at about the same time
_SAME_TIME_S = 2 * HOUR_S
_NO_SHOW_S = HOUR_S


class _Hour(NamedTuple):
    """The hours that are taken to be alike."""

    is_fresh: bool
    hour: int
    is_weekend: bool


class Written(NamedTuple):
    """A departure that the driver has written, and the share of the fleet's drivers who leave before theirs."""

    leave_s: float
    early_share: float


class DepartureRates:
    """How often this driver leaves, for each hour of a stay like the one that began at `since_s`.

    With a `written` departure only the times that they left before one count, and those for which they wrote none.
    """

    def __init__(self, habits: Habits, since_s: float, written: Written | None) -> None:
        self._zone = habits.zone
        self._since_s = since_s
        self._written = written
        self._hours: dict[_Hour, float] = defaultdict(float)
        self._departures: dict[_Hour, float] = defaultdict(float)
        self._rates: dict[_Hour, float] = {}
        # A written time is believed, as far as the record does not show stays that ended otherwise.
        otherwise = sum(not past.on_time for past in habits.record)
        self._doubt = max(0, otherwise - _FORGIVEN) / (len(habits.record) + _PRIOR_HOURS)
        since_h = _clock_s(since_s, self._zone) / HOUR_S
        for past in habits.record:
            apart_h = abs((_clock_s(past.arrive_s, self._zone) / HOUR_S - since_h + 12) % 24 - 12)
            self._count(past, 1 / (1 + (apart_h / _ALIKE_H) ** 2))

    def still_there(self, from_s: float, slot_s: int) -> Iterator[float]:
        """For each slot from that of `from_s`, the chance that a car which is here now is still here at its end."""
        chance = 1.0
        while True:
            end_s = (from_s // slot_s + 1) * slot_s
            chance *= math.exp(-self._rate(self._hour_of(from_s, self._since_s)) * (end_s - from_s) / HOUR_S)
            yield chance
            from_s = end_s

    def _count(self, past: PastStay, weight: float) -> None:
        at_s: float = max(past.arrive_s, past.leave_s - _LONGEST_HOURS * HOUR_S)
        while at_s < past.leave_s:
            end_s = min(past.leave_s, at_s + HOUR_S - _clock_s(at_s, self._zone) % HOUR_S)
            hour = self._hour_of(at_s, past.arrive_s)
            self._hours[hour] += weight * (end_s - at_s) / HOUR_S
            if end_s == past.leave_s and not (self._written and past.on_time):
                self._departures[hour] += weight
            at_s = end_s

    def _hour_of(self, utc_s: float, since_s: float) -> _Hour:
        local = datetime.fromtimestamp(utc_s, self._zone)
        return _Hour(utc_s - since_s < _FRESH_S, local.hour, _is_weekend(local.date()))

    def _rate(self, hour: _Hour) -> float:
        if hour not in self._rates:
            hours = _PRIOR_HOURS
            departures = _PRIOR_HOURS * self._prior_rate(hour)
            for shift, nearness in _NEAR_HOURS[hour.is_fresh]:
                for is_weekend in (False, True):
                    other = _Hour(hour.is_fresh, (hour.hour + shift) % 24, is_weekend)
                    weight = nearness if is_weekend == hour.is_weekend else nearness * _OTHER_KIND
                    hours += weight * self._hours[other]
                    departures += weight * self._departures[other]
            self._rates[hour] = departures / hours
        return self._rates[hour]

    def _prior_rate(self, hour: _Hour) -> float:
        anyones = (_PRIOR_FRESH if hour.is_fresh else _PRIOR_SETTLED)[hour.hour]
        if self._written is None:
            return anyones
        share = min(max(self._written.early_share, 0.0), 1.0)
        return max(self._doubt * anyones, share * HOUR_S / max(HOUR_S, self._written.leave_s - self._since_s))


def coming_stay(habits: Habits, utc_s: float) -> tuple[float, float] | None:
    """The start and end of the long stay that a car which is away makes next, if it keeps regular hours."""
    zone = habits.zone
    today = datetime.fromtimestamp(utc_s, zone).date()
    by_day = {_day_of(past.arrive_s, zone): past for past in habits.record if past.leave_s - past.arrive_s > _FRESH_S}
    first = max(today - timedelta(_RECENT_DAYS), min(by_day, default=today))
    recent = [first + timedelta(days) for days in range((today - first).days)]
    for day in (today, today + timedelta(1)):
        alike = [other for other in recent if _is_weekend(other) == _is_weekend(day)]
        stays = [_moved_to(day, by_day[other], zone) for other in alike if other in by_day]
        if day in by_day or len(stays) < _LEAST_DAYS:
            continue
        start_s = sorted(start_s for start_s, _ in stays)[len(stays) // 2]
        ends_s = sorted(end_s for other_s, end_s in stays if abs(other_s - start_s) <= _SAME_TIME_S)
        if len(ends_s) >= _REGULAR_SHARE * len(alike) and utc_s < start_s + _NO_SHOW_S:
            return start_s, ends_s[len(ends_s) // 4]
    return None


def _moved_to(day: date, past: PastStay, zone: tzinfo) -> tuple[float, float]:
    """The stay at the same times on the clock, had it begun on this day."""
    arrive, leave = (datetime.fromtimestamp(at_s, zone) for at_s in (past.arrive_s, past.leave_s))
    days = day - arrive.date()
    return (arrive + days).timestamp(), (leave + days).timestamp()


def _day_of(utc_s: float, zone: tzinfo) -> date:
    return datetime.fromtimestamp(utc_s, zone).date()


def _clock_s(utc_s: float, zone: tzinfo) -> int:
    clock: time = datetime.fromtimestamp(utc_s, zone).time()
    return clock.hour * HOUR_S + clock.minute * 60 + clock.second


def _is_weekend(day: date) -> bool:
    return day.weekday() >= 5
