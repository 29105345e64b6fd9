"""Reads one cell that holds a length of time."""

import re

from valleyfill.model.slots import DAY_S, HOUR_S
from valleyfill.parsing import text

_UNITS_S = {
    **dict.fromkeys(("d", "day", "days", "tag", "tage"), DAY_S),
    **dict.fromkeys(("h", "hr", "hrs", "hour", "hours", "std", "stunden", "heures", "horas", "uren", "timer"), HOUR_S),
    **dict.fromkeys(("m", "min", "mins", "minute", "minutes", "minuten", "minutos", "minutter", "minuter"), 60),
    **dict.fromkeys(("s", "sec", "secs", "sek", "second", "seconds", "sekunden", "secondes", "sekunder"), 1),
}
_PART = re.compile(r"(\d+(?:[.,]\d+)?) ?([a-z]+)[., ]*")
_CLOCK = re.compile(r"(?:(\d+) ?(?:days?,? |d ?|\.))?(\d+):([0-5]\d)(?::([0-5]\d)(?:\.\d+)?)?(?: ?h)?")
_BARE_MINUTES = re.compile(r"(?<=\d) ?h ?(\d\d)$")


def unit_s(heading_words: tuple[str, ...]) -> int | None:
    """The unit that a heading names."""
    return next((_UNITS_S[word] for word in reversed(heading_words) if word in _UNITS_S), None)


def seconds(cell: str, per_number_s: float | None = None) -> float | None:
    """From "1:30", "1:30:00", "1h30", "1h 30m" or "PT90M"; or from a bare number, given its unit."""
    cell = cell.lower()
    if len(cell) > 40:
        return None
    if (number := text.number(cell)) is not None:
        return None if per_number_s is None else number * per_number_s
    if clock := _CLOCK.fullmatch(_BARE_MINUTES.sub(r":\1", cell)):
        days, hours, minutes, rest = (int(digits or 0) for digits in clock.groups())
        return days * DAY_S + hours * HOUR_S + minutes * 60 + rest
    if iso := re.fullmatch(r"p(\d+d)?(?:t([\d.hms]+))?", cell):
        cell = (iso[1] or "") + (iso[2] or "")
    parts = _PART.findall(cell)
    if not parts or _PART.sub("", cell) or any(unit not in _UNITS_S for _, unit in parts):
        return None
    return float(sum(float(number.replace(",", ".")) * _UNITS_S[unit] for number, unit in parts))
