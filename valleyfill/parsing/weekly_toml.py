"""Reads a weekly tariff or cap from TOML."""

import re
from datetime import date, tzinfo
from typing import Any

from valleyfill.model.errors import InputError
from valleyfill.model.slots import HOUR_S
from valleyfill.model.weekly import Band, Weekly
from valleyfill.parsing import text
from valleyfill.parsing.caps.cap_file import MAX_CAP_KW
from valleyfill.parsing.prices.price_file import MAX_PRICE
from valleyfill.parsing.sheets import unpacking
from valleyfill.parsing.sheets.time_cells import MONTHS
from valleyfill.parsing.toml_table import TomlTable
from valleyfill.parsing.typed_times import clock_time, weekdays

MAX_BANDS = 50
_RANGES = {"price": (-MAX_PRICE, MAX_PRICE), "kw": (0.0, MAX_CAP_KW)}
_TIME_FIX = 'Write a time of day, like "17:00".'


def is_weekly(data: bytes) -> bool:
    try:
        return unpacking.is_toml(text.decode(data[: unpacking.SNIFFED], ""))
    except InputError:
        return False


def read_weekly(data: bytes, source: str, zone: tzinfo | None, key: str) -> Weekly:
    """Read a weekly tariff, where `key` is "price", or a weekly cap, where it is "kw"."""
    root = TomlTable.parse(data, source, (key, "timezone", "band"))
    sections = root.sections("band", (key, "days", "from", "until", "season"))
    if len(sections) > MAX_BANDS:
        raise InputError(source, f"it has over {MAX_BANDS} bands", "Join some, or use a table.")
    bands = []
    for section in sections:
        if ("from" in section) != ("until" in section):
            raise section.error("until" if "from" in section else "from", "is missing", "Give both times, or neither.")
        days = section.parsed("days", weekdays, 'Write "Mon-Fri", "Sat, Sun" or "daily".', frozenset(range(7)))
        season = section.parsed("season", _season, 'Write "Nov-Mar" or "15 Jun - 30 Sep".', (101, 1231))
        from_s, until_s = (section.parsed(edge, _second, _TIME_FIX, 0) for edge in ("from", "until"))
        bands.append(Band(section.number(key, *_RANGES[key]), tuple(sorted(days)), from_s, until_s, *season))
    zone = root.zone("timezone") if "timezone" in root else zone
    if zone is None:
        raise root.error("timezone", "is missing", 'Pass --timezone, or add timezone = "Europe/Berlin".')
    return Weekly(str(zone), root.number(key, *_RANGES[key]), tuple(bands))


def names_its_zone(data: bytes, source: str) -> bool:
    return re.search(r"(?m)^\s*[\"']?timezone", text.decode(data, source)) is not None


def _second(value: Any) -> int:
    at = clock_time("00:00" if value == "24:00" else value)
    return at.hour * HOUR_S + at.minute * 60 + at.second


def _season(value: Any) -> tuple[int, int]:
    ends = re.split(r"\s*(?:[-\u2013]|\bto\b)\s*", str(value).strip().lower())
    if len(ends) > 2:
        raise ValueError
    return _date(ends[0], 1), _date(ends[-1], 31)


def _date(typed: str, usual_day: int) -> int:
    parts = re.fullmatch(r"(\d\d?)?\.? ?([a-z]{3})[a-z]* ?(\d\d?)?", typed)
    if not parts or parts[2] not in MONTHS:
        raise ValueError
    day = parts[1] or parts[3]
    return MONTHS[parts[2]] * 100 + (date(2000, MONTHS[parts[2]], int(day)).day if day else usual_day)
