"""Values as a driver types them. Each parser raises ValueError for one that it cannot read."""

import re
from datetime import date, datetime, time
from typing import Any

from valleyfill.runtime.config import to_number, within

_KM_PER = {"km": 1.0, "mi": 1.609344, "mile": 1.609344, "miles": 1.609344}
_DAYS = ("monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday")
_DAY_SETS = {"daily": "mon-sun", "everyday": "mon-sun", "weekdays": "mon-fri", "weekends": "sat-sun"}
MAX_DISTANCE_KM = 10_000


def share(value: Any) -> float:
    """From "80%" or 80."""
    marked = isinstance(value, str) and value.strip().endswith("%")
    percent = to_number(value.strip().removesuffix("%") if marked else value)
    if 0 < percent <= 1 and not marked:
        raise ValueError("which could be a percentage or a fraction")
    return within(percent, 0, 100) / 100


def efficiency(value: Any) -> float:
    """From 0.9 or "90%"."""
    marked = isinstance(value, str) and "%" in value
    return within(share(value) if marked else to_number(value), 0.5, 1)


def distance_km(value: Any) -> float:
    amount, unit = _amount_and_unit(value)
    if unit not in _KM_PER:
        raise ValueError("which has no unit that is known")
    return within(amount * _KM_PER[unit], 0, MAX_DISTANCE_KM)


def kwh_per_km(value: Any) -> float:
    amount, unit = _amount_and_unit(value)
    if amount > 0 and (parts := re.fullmatch(r"(k?)wh/(100)?(km|mi|miles?)", unit)):
        return within(amount / (1 if parts[1] else 1000) / int(parts[2] or 1) / _KM_PER[parts[3]], 0.01, 5)
    if amount > 0 and (parts := re.fullmatch(r"(km|mi|miles?)/kwh", unit)):
        return within(1 / (amount * _KM_PER[parts[1]]), 0.01, 5)
    raise ValueError


def clock_time(value: Any) -> time:
    if isinstance(value, time):
        return value
    parts = isinstance(value, str) and re.fullmatch(
        r"(\d\d?)(?:[:.](\d\d)(?::(\d\d))?)?\s*(?:([ap])\.?m\.?)?", value.strip().lower()
    )
    if not parts or not (parts[2] or parts[4]):
        raise ValueError
    hour = int(parts[1])
    if parts[4]:
        hour = int(within(hour, 1, 12)) % 12 + (12 if parts[4] == "p" else 0)
    return time(hour, int(parts[2] or 0), int(parts[3] or 0))


def calendar_date(value: Any) -> date:
    if isinstance(value, datetime) or not isinstance(value, date | str):
        raise ValueError
    day = value if isinstance(value, date) else date.fromisoformat(value.strip())
    within(day.year, 2000, 2200)
    return day


def weekdays(value: Any) -> frozenset[int]:
    """From "Mon-Fri", "Sat, Sun", "Fri-Mon", "daily", or a list of such. Monday is 0."""
    items = value if isinstance(value, list) else [value]
    if not items or not all(isinstance(item, str) for item in items):
        raise ValueError
    words = re.sub(
        r"\s*(?:[-\N{EN DASH}\N{EM DASH}]|\bto\b)\s*", "-", ",".join(items).lower().replace("every day", "daily")
    )
    days: set[int] = set()
    for word in re.split(r"[\s,;]+", words.strip()):
        first, dash, last = _DAY_SETS.get(word, word).partition("-")
        start, end = _weekday(first), _weekday(last if dash else first)
        days |= {(start + step) % 7 for step in range((end - start) % 7 + 1)}
    return frozenset(days)


def _weekday(word: str) -> int:
    matches = [index for index, day in enumerate(_DAYS) if day.startswith(word)]
    if len(word) < 2 or not matches:
        raise ValueError
    return matches[0]


def _amount_and_unit(value: Any) -> tuple[float, str]:
    parts = isinstance(value, str) and re.fullmatch(r"([-+\d.,]+)\s*([a-z].*)", value.strip().lower())
    if not parts:
        raise ValueError("which is not a number with a unit")
    return to_number(parts[1]), "".join(parts[2].split())
