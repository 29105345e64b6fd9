"""A value that repeats each week by the local clock, with seasons: a time-of-use tariff, or a cap."""

import itertools
from dataclasses import dataclass
from datetime import datetime, time, timedelta
from typing import ClassVar
from zoneinfo import ZoneInfo

from valleyfill.model.slots import DAY_S, HOUR_S
from valleyfill.model.tables import Span, Table


@dataclass(frozen=True, slots=True)
class Band:
    """A value for some hours of some weekdays, within a season.

    A band that ends no later than it starts runs into the next day. Its days and season are those of its start.
    """

    value: float
    days: tuple[int, ...]  # Monday is 0
    from_s: int
    until_s: int
    first_date: int = 101  # month * 100 + day
    last_date: int = 1231

    def covers(self, local: datetime) -> bool:
        second = local.hour * HOUR_S + local.minute * 60 + local.second
        if (second - self.from_s) % DAY_S >= ((self.until_s - self.from_s) % DAY_S or DAY_S):
            return False
        day = local.date() - timedelta(days=1 if second < self.from_s else 0)
        in_season = (day.month * 100 + day.day - self.first_date) % 1300 <= (self.last_date - self.first_date) % 1300
        return in_season and day.weekday() in self.days


@dataclass(frozen=True, slots=True)
class Weekly:
    """A weekly tariff or cap: a usual value, and bands that differ from it.

    Where bands overlap, the later one wins. The field names are the format in which this is stored.
    """

    TAG: ClassVar[str] = "weekly"
    timezone: str
    usual: float
    bands: tuple[Band, ...] = ()

    def table(self, start_s: float, end_s: float) -> Table:
        zone = ZoneInfo(self.timezone)
        seconds = {second for band in self.bands for second in (band.from_s, band.until_s)}
        # Clocks change on a half hour, so these and the bands' own times are all that a value can change at.
        edges = {start_s, end_s, *range(int(start_s // 1800) * 1800, int(end_s), 1800)}
        midnight = datetime.combine(datetime.fromtimestamp(start_s, zone), time(), zone)
        for day, second in itertools.product(range(int(end_s - start_s) // DAY_S + 2), seconds):
            edges |= {(midnight + timedelta(day, second)).replace(fold=fold).timestamp() for fold in (0, 1)}
        spans: list[Span] = []
        for from_s, until_s in itertools.pairwise(sorted(edge for edge in edges if start_s <= edge <= end_s)):
            local = datetime.fromtimestamp(from_s, zone)
            value = next((band.value for band in reversed(self.bands) if band.covers(local)), self.usual)
            spans.append(Span(spans.pop().start_s if spans and spans[-1].value == value else from_s, until_s, value))
        return Table(tuple(spans))
