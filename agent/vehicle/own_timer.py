"""A car's own timer, as far as it has shown itself: hours of the day in which the car refused all power."""

from datetime import datetime, timedelta, tzinfo

from valleyfill.model.slots import DAY_S, HOUR_S

EVIDENCE_S = 2400.0
"""A car that refuses for this long, and then charges after all, was waiting. One that sleeps wakes sooner."""

_SHORTEST_WINDOW_S = 4 * HOUR_S
_EDGE_S = HOUR_S + 600  # offers are an hour apart, so the timer may have ended that much earlier


def second_of_day(utc_s: float, zone: tzinfo) -> float:
    local = datetime.fromtimestamp(utc_s, zone)
    return local.hour * HOUR_S + local.minute * 60 + local.second


def is_disproved(hours: tuple[float, ...], utc_s: float, zone: tzinfo) -> bool:
    """Whether a car that draws now cannot have that timer. `hours` are its first and last second of the day."""
    from_s, until_s = hours
    return (second_of_day(utc_s, zone) - from_s) % DAY_S < (until_s - from_s) % DAY_S - _EDGE_S


def surely_allows(hours: tuple[float, ...], utc_s: float, zone: tzinfo) -> bool:
    """Whether the timer has only lately let the car begin. When it ends the charge again is not known."""
    return (second_of_day(utc_s, zone) - hours[1]) % DAY_S < _SHORTEST_WINDOW_S


def last_end_s(hours: tuple[float, ...], leave_s: float, zone: tzinfo) -> float:
    """When the timer last lets the car begin before a departure."""
    leave = datetime.fromtimestamp(leave_s, zone)
    end = leave.replace(hour=0, minute=0, second=0, microsecond=0) + timedelta(seconds=hours[1])
    return (end if end < leave else end - timedelta(days=1)).timestamp()
