"""Reads one cell that holds a date, a time of day, both, or a range of them."""

import functools
import re
from datetime import date, timedelta
from typing import NamedTuple

from valleyfill.model.slots import DAY_S, HOUR_S

OFFSETS_H = {
    "z": 0,
    "utc": 0,
    "gmt": 0,
    "wet": 0,
    "west": 1,
    "bst": 1,
    "cet": 1,
    "mez": 1,
    "cest": 2,
    "mesz": 2,
    "eet": 2,
    "eest": 3,
    "aest": 10,
    "aedt": 11,
    "jst": 9,
    "nzst": 12,
    "nzdt": 13,
    "est": -5,
    "edt": -4,
    "cst": -6,
    "cdt": -5,
    "mst": -7,
    "mdt": -6,
    "pst": -8,
    "pdt": -7,
}
MONTHS = {name: n for n, name in enumerate("jan feb mar apr may jun jul aug sep oct nov dec".split(), 1)}  # noqa: SIM905
_ALL_MONTHS = MONTHS | {"ene": 1, "gen": 1, "fév": 2, "fev": 2, "mär": 3, "mrz": 3, "mrt": 3, "maa": 3, "avr": 4}
_ALL_MONTHS |= {"abr": 4, "mai": 5, "mei": 5, "maj": 5, "mag": 5, "juin": 6, "giu": 6, "juil": 7, "lug": 7, "aoû": 8}
_ALL_MONTHS |= {"ago": 8, "set": 9, "okt": 10, "ott": 10, "out": 10, "dez": 12, "déc": 12, "dic": 12, "des": 12}
_DASH = r"(?:[-\u2013\u2014]|to|bis)"
_DATE = re.compile(
    r"(?:(?:(?:mon|tue|wed|thu|fri|sat|sun|die|mit|don|fre|sam|son)[a-z]*|mo|di|mi|do|fr|sa|so)\.?,? )?"
    r"(\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.] ?\d\d?[-/.] ?(?:\d{4}|\d\d)|(?:19|20)\d{6}"
    r"|\d\d?\.?[- ][a-zäéû]{3,9}\.?[- ,]+(?:\d{4}|\d\d)|[a-z]{3,9}\.? \d\d?,? \d{4})"
    r"(?:$|t|:|(?<=\.\d\d)-|[ ,_]+(?:(?:at|um|à|kl\.?|klo) )?)"
)
_CLOCK = re.compile(
    r"(\d\d?)(?:(?:[:.u]| ?h ?)?(\d\d)(?:[:.]?(\d\d)(?:[.,]\d+)?)?)? ?(?:([ap])\.?m\.?|h|uhr|uur|([ab]))?"
    r" ?\(?([a-z]{1,4})?(?: ?([+-])(\d\d?)(?::?(\d\d))?)?\)?"
)
_RANGE = re.compile(rf" {_DASH} |/(?=\d{{4}}-)|[\u2013\u2014]")
_RANGE_EDGE = r"(\d\d?h\d\d|\d\d?(?:[:.]\d\d){0,2}(?: ?(?:[ap]m|h|uhr|uur))?)"
_CLOCK_RANGE = re.compile(rf"{_RANGE_EDGE} ?{_DASH} ?{_RANGE_EDGE}")
_TIME_OF_DAY = re.compile(r"(?:klo?\.? ?)?(\d\d?(?:[:.]\d\d(?![\d,])|u\d\d| ?(?:h|uhr|uur)).*)")
_ZONE_IN_WORDS = re.compile(r"(?<=[+-]\d{4}) (?:\(.*\)|[a-z]{3,4})$|(?<=[+-]\d\d:\d\d)\[.*\]$")
_YEAR_AT_THE_END = re.compile(r"[a-z]{3} ([a-z]{3} \d\d?) (\d\d:\d\d:\d\d(?: [a-z]+)?) (\d{4})")
_EPOCH = re.compile(r"([1-4]\d{9})(?:000|000000|000000000)?(?:\.0+)?")
SERIAL_DAY = re.compile(r"[3-6]\d{4}([.,]\d+)?")  # as a spreadsheet numbers its days
_EPOCH_DAY = date(1970, 1, 1).toordinal()


class Moment(NamedTuple):
    """The date and time in one cell."""

    day: str  # as written, since its order is a matter of the whole column; empty for a time of day alone
    second: int | None  # of the day
    offset_s: int | None = None


def moment(cell: str) -> Moment | None:
    if len(cell) > 100:
        return None
    cell = " ".join(cell.lower().split())
    if len(cell) > 22 and not cell[-1].isdigit():  # as JavaScript, Go and Java print a time
        cell = _ZONE_IN_WORDS.sub("", cell)
    if cell[:1].isalpha() and (found := _YEAR_AT_THE_END.fullmatch(cell)):  # as the date command does
        cell = f"{found[1]} {found[3]} {found[2]}"
    if found := _DATE.match(cell):
        if found.end() == len(cell):
            return Moment(found[1], None) if any(readings(found[1])) else None
        clock = _clock(cell[found.end() :])
        return clock and Moment(found[1], *clock)
    if found := _EPOCH.fullmatch(cell):
        return Moment("1970-01-01", int(found[1]), 0)
    clock = _clock(cell) if ":" in cell or cell.endswith("m") else None
    return clock and Moment("", *clock)


def time_of_day(cell: str) -> Moment | None:
    """From "17h00", "17h", "17.30" or "17 Uhr", in a cell that is known to be no length of time and no amount."""
    found = _TIME_OF_DAY.fullmatch(" ".join(cell[:100].lower().split()))
    clock = _clock(found[1]) if found else None
    return clock and Moment("", *clock)


def serial_day(cell: str, step_s: int) -> Moment | None:
    """A spreadsheet's number of a day, rounded to a step."""
    if not SERIAL_DAY.fullmatch(cell):
        return None
    days, second = divmod(round(float(cell.replace(",", ".")) * DAY_S / step_s) * step_s, DAY_S)
    return Moment(str(date(1899, 12, 30) + timedelta(days)), second)


def offset_s(cell: str) -> int | None:
    """The UTC offset in "EDT", "+01:00" or "UTC+1"."""
    found = _clock(f"00:00 {cell.lower()}") if re.match(r"[A-Za-z+-]", cell) and len(cell) < 12 else None
    return found[1] if found else None


def period(cell: str) -> tuple[Moment, Moment] | None:
    """Both ends of a range, such as "25.03.2024 00:00 - 25.03.2024 01:00", "2024-03-25 00:00 - 01:00" or "00 - 01"."""
    # Another code page turns the non-breaking spaces around a dash into letters.
    cell = " ".join(re.sub(r"[^ -~]+-[^ -~]+", " - ", cell[:130]).lower().split())
    if (found := _CLOCK_RANGE.fullmatch(cell)) and not (found[1].count(".") == 2 and ":" in found[2]):
        first = _clock(found[1])
        last = _clock(found[2])
        return (Moment("", *first), Moment("", *last)) if first and last else None
    halves = _RANGE.split(cell)
    if len(halves) != 2:
        return None
    start = moment(halves[0])
    end = moment(halves[1])
    return (start, end) if start and end and start.second is not None and end.second is not None else None


def is_dated(cell: str) -> bool:
    found = (period(cell) or (moment(cell),))[0]
    return bool(found and found.day)


@functools.lru_cache(maxsize=4096)
def readings(day: str) -> tuple[int | None, int | None]:
    """The seconds from 1970 to a date's midnight, if read day first and if read month first."""
    numbers = [int(digits) for digits in re.findall(r"\d+", day)]
    if name := re.search(r"jui[nl]|[a-zäéû]{3}", day):
        numbers = [numbers[1], _ALL_MONTHS.get(name[0], 0), numbers[0]]
    elif len(numbers) == 1:
        numbers = [int(day[:4]), int(day[4:6]), int(day[6:])]
    elif not day[:4].isdigit():
        first, second, year = numbers
        day_first = _midnight_s(year, second, first)
        # Nobody puts the month first between dots.
        return day_first, None if "." in day and day_first else _midnight_s(year, first, second)
    midnight_s = _midnight_s(*numbers)
    return midnight_s, midnight_s


def orders(typed: str) -> tuple[int, ...]:
    """Which of a date's `readings` the option --dates leaves."""
    return {"day-first": (0,), "month-first": (1,)}.get(typed, (0, 1))


def order_in(headings: str) -> str:
    """The order that a heading such as "Date (dd/mm/yyyy)" names, as --dates would."""
    hint = re.search(r"(?i)\b(?:(dd)|mm)[-/.](?:mm|dd)[-/.]yy", headings)
    return "" if not hint else "day-first" if hint[1] else "month-first"


def _midnight_s(year: int, month: int, day: int) -> int | None:
    if year < 100:
        year += 2000
    try:
        return (date(year, month, day).toordinal() - _EPOCH_DAY) * DAY_S
    except ValueError:
        return None


@functools.lru_cache(maxsize=4096)
def _clock(text: str) -> tuple[int, int | None] | None:
    found = _CLOCK.fullmatch(text)
    if not found:
        return None
    hour, minute, second = (int(digits or 0) for digits in found.groups()[:3])
    half, _, name, sign, hours, minutes = found.groups()[3:]
    if minute > 59 or second > 59 or (half and not 1 <= hour <= 12) or (name and name not in OFFSETS_H):
        return None
    if half:
        hour = hour % 12 + (12 if half == "p" else 0)
    seconds = hour * HOUR_S + minute * 60 + second
    ahead_s = OFFSETS_H[name] * HOUR_S if name else None
    if sign:
        ahead_s = (int(hours) * HOUR_S + int(minutes or 0) * 60) * (1 if sign == "+" else -1)
    return (seconds, ahead_s) if seconds <= DAY_S and abs(ahead_s or 0) <= 14 * HOUR_S else None
