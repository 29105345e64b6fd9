"""Times of day and days of the week as people type them. Each parser raises ValueError for one that it cannot read."""

import re
from datetime import time
from typing import Any

from valleyfill.parsing.toml_table import within

_DAYS = ("monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday")
_DAY_SETS = {"daily": "mon-sun", "everyday": "mon-sun", "weekdays": "mon-fri", "weekends": "sat-sun"}
_DAY_SETS |= {"weekday": "mon-fri", "weekend": "sat-sun"}


def clock_time(value: Any) -> time:
    if isinstance(value, time):
        return value
    parts = isinstance(value, str) and re.fullmatch(
        r"(\d\d?)(?:[:.h](\d\d)(?::(\d\d))?)?\s*(?:([ap])\.?m\.?)?", value.strip().lower()
    )
    if not parts or not (parts[2] or parts[4]):
        raise ValueError
    hour = int(parts[1])
    if parts[4]:
        hour = int(within(hour, 1, 12)) % 12 + (12 if parts[4] == "p" else 0)
    return time(hour, int(parts[2] or 0), int(parts[3] or 0))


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
        start = _weekday(first)
        end = _weekday(last if dash else first)
        days |= {(start + step) % 7 for step in range((end - start) % 7 + 1)}
    return frozenset(days)


def _weekday(word: str) -> int:
    matches = [index for index, day in enumerate(_DAYS) if day.startswith(word.rstrip(".")) or word == f"{day}s"]
    if len(word.rstrip(".")) < 2 or not matches:
        raise ValueError
    return matches[0]
