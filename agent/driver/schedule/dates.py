"""Dates and periods as a driver types them. Each parser raises ValueError for one that it cannot read."""

import re
from datetime import date, timedelta
from typing import Any

from agent.config.typed_values import calendar_date

MAX_DATES = 5000


def dates(value: Any) -> frozenset[date]:
    """From a date, "2027-07-05 to 2027-07-16", or a list of such."""
    items = value if isinstance(value, list) else [value]
    days: set[date] = set()
    for item in (part for each in items for part in (each.split(",") if isinstance(each, str) else [each])):
        ends = re.split(r"to|\.\.|/| - |\N{EN DASH}", item, maxsplit=1) if isinstance(item, str) else [item]
        first = calendar_date(ends[0])
        last = calendar_date(ends[-1])
        if last < first:
            raise ValueError("which ends before it starts")
        if len(days) + (last - first).days >= MAX_DATES:
            raise ValueError(f"which is over {MAX_DATES} days")
        days.update(first + timedelta(step) for step in range((last - first).days + 1))
    return frozenset(days)


def periods(days: frozenset[date]) -> list[str]:
    """The days joined into periods, in the form that `dates` reads."""
    firsts = sorted(day for day in days if day - timedelta(1) not in days)
    lasts = sorted(day for day in days if day + timedelta(1) not in days)
    return [str(first) if first == last else f"{first} to {last}" for first, last in zip(firsts, lasts, strict=True)]
