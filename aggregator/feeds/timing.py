"""When to call a feed next. Each wait is spread, so that many sites do not all call at once."""

from datetime import datetime, time, timedelta
from zoneinfo import ZoneInfo

from aggregator.feeds.config import Feed
from aggregator.feeds.web import FeedError
from valleyfill.model.slots import DAY_S, HOUR_S
from valleyfill.model.tables import Table

_NOT_YET_S = 900.0
_AFTER_PUBLISHING_S = 600.0
_DAY_MAY_END_EARLY_S = 2 * HOUR_S  # Octopus's ends at 23:00
_FIRST_RETRY_S = 30.0
_LONGEST_RETRY_S = 1800.0
_FOR_A_PERSON_S = float(HOUR_S)
_AFTER_WAITING_S = 20.0


def after_answer_s(feed: Feed, table: Table, utc_s: float, spread: float) -> float:
    """The seconds to wait. `spread` is from 0 to 1."""
    usual_s = 60.0 * feed.every_minutes
    hour = feed.publisher.tomorrow_from_hour
    if hour is None:
        return (usual_s if table.since(utc_s).spans else min(usual_s, _NOT_YET_S)) * (1 + spread / 10)
    zone = ZoneInfo(feed.publisher.timezone)
    today = datetime.fromtimestamp(utc_s, zone).date()

    def at_s(days: int, hour: int) -> float:
        return datetime.combine(today + timedelta(days), time(hour), zone).timestamp()

    days = 1 if utc_s < at_s(0, hour) else 2  # that should be known
    if table.mean(utc_s, max(utc_s + 1, at_s(days, 0) - _DAY_MAY_END_EARLY_S)) is None:
        return _NOT_YET_S * (1 + spread / 2)
    return min(usual_s, at_s(days - 1, hour) - utc_s + 1 + spread * _AFTER_PUBLISHING_S)


def after_failure_s(error: FeedError, failures: int, spread: float) -> float:
    """`failures` are those in a row, this one included."""
    if error.wait_s:
        return min(DAY_S, error.wait_s) + 1 + spread * _AFTER_WAITING_S
    longest_s = _FOR_A_PERSON_S if error.needs_a_person else _LONGEST_RETRY_S
    return min(longest_s, _FIRST_RETRY_S * 2.0 ** min(failures - 1, 10)) * (1 + spread / 4)
