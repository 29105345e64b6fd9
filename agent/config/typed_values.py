"""Parses shares, distances, consumption and dates as people type them. Each raises ValueError if it cannot."""

import re
from datetime import date, datetime
from typing import Any

from valleyfill.runtime.config import to_number, within

_KM_PER = {"km": 1.0, "mi": 1.609344, "mile": 1.609344, "miles": 1.609344}
_SECONDS_PER = {
    **dict.fromkeys(("s", "sec", "secs", "second", "seconds"), 1.0),
    **dict.fromkeys(("m", "min", "mins", "minute", "minutes"), 60.0),
    **dict.fromkeys(("h", "hr", "hrs", "hour", "hours"), 3600.0),
}
MAX_DISTANCE_KM = 10_000
MAX_PREHEAT_S = 7200


def share(value: Any) -> float:
    """From "80%" or 80."""
    marked = isinstance(value, str) and value.strip().endswith("%")
    percent = to_number(value.strip().removesuffix("%") if marked else value)
    if 0 < percent <= 1 and not marked:
        raise ValueError("which could be a percentage or a fraction")
    return within(percent, 0, 100) / 100


def limit(value: Any) -> float:
    """A share at which charging stops."""
    return within(share(value), 0.2, 1)


def duration_s(value: Any) -> float:
    """From "30 min", "0.5 h" or "90 s". A bare number could be any of them, unless it is 0."""
    if value in (0, "0") and value is not False:
        return 0.0
    amount, unit = _amount_and_unit(value)
    if unit.rstrip(".") not in _SECONDS_PER:
        raise ValueError("which has no unit that is known")
    return within(amount * _SECONDS_PER[unit.rstrip(".")], 0, MAX_PREHEAT_S)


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


def calendar_date(value: Any) -> date:
    if isinstance(value, datetime) or not isinstance(value, date | str):
        raise ValueError
    day = value if isinstance(value, date) else date.fromisoformat(value.strip())
    within(day.year, 2000, 2200)
    return day


def _amount_and_unit(value: Any) -> tuple[float, str]:
    parts = isinstance(value, str) and re.fullmatch(r"([-+\d.,]+)\s*([a-z].*)", value.strip().lower())
    if not parts:
        raise ValueError("which is not a number with a unit")
    return to_number(parts[1]), "".join(parts[2].split())
