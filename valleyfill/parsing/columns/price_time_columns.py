"""Finds the columns of a price table that tell the time, and reads each row's date and time from them."""

import functools
import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import UTC, timedelta, timezone, tzinfo
from zoneinfo import ZoneInfo, available_timezones

from valleyfill.model.errors import InputError, quoted
from valleyfill.model.slots import DAY_S
from valleyfill.parsing.sheets import duration_cells, headings, time_cells
from valleyfill.parsing.sheets.open_questions import Questions
from valleyfill.parsing.sheets.sheet import NO_TABLE, SAMPLE_ROWS, Sheet, words
from valleyfill.parsing.sheets.time_cells import Moment
from valleyfill.parsing.text import TIME_FIX

DATES_FIX = "Pass --dates day-first or --dates month-first, or write the year first."
_END = re.compile(
    r"\b(end|ending|ends|ende|to|until|till|bis|fin|hasta|tot|slut|slutt|he|stop|expir\w+|endzeit|sluttid|eindtijd)\b"
    r"|end ?(time|date)|^settlement ?date$"
)
_ASIDE = re.compile(r"updat|creat|publi|modifi|retriev|fetch|issued|lastchanged")
_PERIODS_IN_A_DAY = (*range(23, 26), *range(46, 51), *range(92, 101), *range(276, 301))
_NUMBERED = re.compile(
    r"\b(hours?|hr|he|stunde|godzina|hora|ora|heure|uur|time|period[eo]?|interval|quarter|sp)\b|hourending|deliveryhour|deliveryinterval"
)
_REPEATED = re.compile(r"repeated|dst")
_ZONES = {
    **dict.fromkeys(("cet", "cest", "mez", "mesz"), "Europe/Brussels"),
    "eet": "Europe/Helsinki",
    "wet": "Europe/Lisbon",
    "bst": "Europe/London",
    "aest": "Australia/Brisbane",
    "ept": "America/New_York",
    "cpt": "America/Chicago",
    "ppt": "America/Los_Angeles",
    "jst": "Asia/Tokyo",
}


@dataclass(frozen=True, slots=True)
class TimeLayout:
    """Which columns of a price table hold which part of the time, by index. It has either `start` or `counts`."""

    day: int | None  # where the date stands apart from the time
    start: int | None  # a time or a range
    end: int | None
    counts: tuple[int, ...]  # the hour or period of the day, and the part of that hour
    marks_end: bool  # each time is the end of its interval
    offset: int | None  # names such as EDT
    repeated: int | None  # a flag on the second of two equal hours
    zone: tzinfo | None
    others: frozenset[int]  # all that hold times, used or not
    end_day: int | None
    unnamed_ends: tuple[int, ...]  # times or durations that may say how long a row lasts, though no heading says "end"

    @property
    def used(self) -> list[int]:
        return [i for i in (self.day, self.start, *self.counts, self.offset, self.repeated) if i is not None]


def find_layout(sheet: Sheet) -> TimeLayout:
    names = [" ".join(words(heading)) for heading in sheet.header]
    kinds: dict[str, list[int]] = defaultdict(list)
    for column, name in enumerate(names):
        if kind := _kind(sheet.sample(column), name):
            kinds["aside" if _ASIDE.search(name) else kind].append(column)
    days = kinds["day"] + kinds["midnight"]
    if days and not (kinds["instant"] or kinds["clock"] or kinds["count"]):
        kinds["count"] = [column for column in range(len(names)) if _counts_periods(sheet, column, days[0])][:1]
    others = frozenset(column for columns in kinds.values() for column in columns)
    apart = kinds["clock"] or kinds["count"]
    whole = kinds["instant"] or ([] if apart else kinds["midnight"] or kinds["day"])
    if kinds["instant"]:
        whole = whole + [column for column in kinds["midnight"] if re.search("start|from|von|begin", names[column])]
    if not whole and not (days and apart):
        raise InputError(sheet.source, *NO_TABLE)

    def zone_of(column: int) -> tzinfo | None:
        return zone_named(sheet.header[column])

    def is_clear(column: int) -> bool:
        found = time_cells.moment(sheet.sample(column)[0])
        return bool(found and found.offset_s is not None) or zone_of(column) is UTC

    def is_end(column: int) -> bool:
        return _END.search(names[column]) is not None and not time_cells.period(sheet.sample(column)[0])

    def side(column: int) -> str:
        return headings.side(sheet.header[column])

    def fitness(column: int) -> tuple[bool, bool, bool, int, bool]:
        # A publisher's second spelling of a time may repeat an hour where its first does not.
        distinct = len(set(sheet.columns[column])) if times[1:] and is_clear(column) else 0
        starts = not is_end(column) and side(column) != "end"
        return starts, is_clear(column), side(column) == "start", distinct, zone_of(column) is not None

    day = None if whole else min(days, key=is_end)
    times = whole or kinds["clock"]
    start = max(times, key=fitness, default=None)
    is_bare = start is not None and not is_clear(start) and side(start) != "start"
    if start is not None and is_bare and not time_cells.period(sheet.sample(start)[0]):
        # A bare local time beside an end in UTC may be that same end.
        start = next((column for column in whole if is_end(column) and is_clear(column)), start)
    counts = () if times else tuple(kinds["count"][:2])
    lead = counts[0] if start is None else start
    alike = [column for column in times if column != start and is_clear(column) == is_clear(lead)]
    end = next(filter(is_end, alike), None)
    unnamed_ends = [*alike, *(i for i in (*kinds["clock"], *days) if whole and i not in times and side(i) == "end")]
    zones = [zone_of(lead), None if day is None else zone_of(day), zone_in_titles(sheet.titles)]
    zones += [zone_named(sheet.sample(column)[0]) for column in kinds["zone"] if len(set(sheet.sample(column))) == 1]
    return TimeLayout(
        day=day,
        start=start,
        end=end,
        counts=counts,
        marks_end=is_end(lead) or (bool(whole) and _ends_its_period(sheet, whole, kinds["clock"])),
        offset=next(iter(kinds["offset"]), None),
        repeated=next(iter(kinds["repeated"]), None),
        zone=next(filter(None, zones), None),
        others=others,
        end_day=next((column for column in days if not whole and column != day and is_end(column)), None),
        unnamed_ends=(*unnamed_ends, *kinds["duration"]),
    )


def _counts_periods(sheet: Sheet, column: int, day: int) -> bool:
    """Whatever its heading, whether a column numbers the periods of each day."""
    if not all(cell.isdecimal() and len(cell) < 4 for cell in sheet.sample(column)):
        return False
    pairs = zip(sheet.columns[day], sheet.columns[column], strict=True)
    seen = {(date, int(cell)) for date, cell in pairs if cell.isdecimal() and len(cell) < 4}
    numbers = {number for _, number in seen}
    unbroken = len(numbers) in _PERIODS_IN_A_DAY and min(numbers) <= 1 and max(numbers) - min(numbers) < len(numbers)
    return unbroken and len(seen) * 2 > len(numbers) * len({date for date, _ in seen})


def _ends_its_period(sheet: Sheet, whole: list[int], clocks: list[int]) -> bool:
    """Whether a range of hours beside the times shows them to be ends."""
    edges: set[int] = set()
    for column, ranges in ((i, j) for i in whole for j in clocks):
        if zone_named(sheet.header[column]) != zone_named(sheet.header[ranges]):
            continue
        cells = zip(sheet.columns[column][:SAMPLE_ROWS], sheet.columns[ranges], strict=False)
        pairs = [(at, period) for a, b in cells if (at := time_cells.moment(a)) and (period := time_cells.period(b))]
        # A time in UTC can match the end of a local hour by chance.
        pairs = [(at, period) for at, period in pairs if at.offset_s != 0]
        for edge in (0, 1):
            hits = sum(((at.second or 0) - (period[edge].second or 0)) % DAY_S == 0 for at, period in pairs)
            if hits * 2 > len(pairs):
                edges.add(edge)
    return edges == {1}


def zone_in_titles(titles: list[str]) -> tzinfo | None:
    said = (title for title in titles if re.search(r"(?i)time ?_?zone|zeitzone|\b(times|hours)\b.* in ", title))
    return next(filter(None, map(zone_named, said)), None)


@functools.lru_cache(maxsize=256)
def zone_named(label: str) -> tzinfo | None:
    """The time zone that a label names. CET counts as central Europe with its summer time, as publishers mean it."""
    if (name := re.search(r"[A-Z][A-Za-z]+(/[A-Z][\w-]+){1,2}", label)) and name[0] in _zone_names():
        return ZoneInfo(name[0])
    if fixed := re.search(r"(?i)(?:utc|gmt) ?([+-])(0?\d|1[0-4])(?::?([0-5]\d))?\b", label):
        return timezone(timedelta(hours=int(fixed[2]), minutes=int(fixed[3] or 0)) * int(f"{fixed[1]}1"))
    parts = words(label)
    if known := next((_ZONES[word] for word in parts if word in _ZONES), None):
        return ZoneInfo(known)
    return UTC if any(word.endswith(("utc", "gmt")) for word in parts) else None


@functools.cache
def _zone_names() -> set[str]:
    return available_timezones()


def _kind(sample: list[str], name: str) -> str:
    """What a column says about time, such as "day", "clock" or "count". Empty if nothing."""
    if not sample:
        return ""
    if _REPEATED.search(name) and all(cell.lower() in ("y", "n", "true", "false", "yes", "no") for cell in sample):
        return "repeated"
    if re.search("zone|tz|offset", name) and all(time_cells.offset_s(cell) is not None for cell in sample):
        return "offset"
    if re.search("time ?zone|zeitzone|tz", name) and all("/" in cell and zone_named(cell) for cell in sample):
        return "zone"
    if headings.is_duration(name) and all(duration_cells.seconds(cell, 1) is not None for cell in sample):
        return "duration"
    found = [at for cell in sample if (at := (time_cells.period(cell) or (moment_under(cell, name),))[0])]
    if len(found) * 2 >= len(sample):
        if not found[0].day:
            return "clock"
        if all(at.second is None for at in found):
            return "day"
        return "instant" if any(at.second for at in found) else "midnight"
    numbered = sum(cell.isdecimal() and len(cell) < 4 for cell in sample) * 2 > len(sample)
    return "count" if numbered and _NUMBERED.search(name) and "price" not in name else ""


def moment_under(cell: str, name: str) -> Moment | None:
    """The time in a cell, given its heading's words, which tell an id from a Unix time or a spreadsheet's day."""
    found = time_cells.moment(cell)
    if found and cell.isdecimal() and re.search(r"\bid\b", name):
        return None
    if not found and re.search("time|dat|start|end|period", name):
        return time_cells.serial_day(cell, 60)
    return found


def read_moments(sheet: Sheet, layout: TimeLayout) -> tuple[list[Moment], list[Moment | None]]:
    """Each row's time with its date, and its end if it has one. A numbered period has its number for a time."""

    def wrong(row: int, column: int) -> InputError:
        return InputError(sheet.place(row), f"{quoted(sheet.columns[column][row])} is not a date or time", TIME_FIX)

    def column_of(column: int) -> list[Moment]:
        name = " ".join(words(sheet.header[column]))
        found = [moment_under(cell, name) for cell in sheet.columns[column]]
        if None in found:
            raise wrong(found.index(None), column)
        return found  # type: ignore[return-value]

    ends: list[Moment | None] = [None] * len(sheet.numbers)
    if layout.start is None:
        starts = [Moment("", number) for number in _numbers(sheet, layout.counts[0])]
    elif any(map(time_cells.period, sheet.sample(layout.start))):
        periods = [time_cells.period(cell) for cell in sheet.columns[layout.start]]
        if None in periods:
            raise wrong(periods.index(None), layout.start)
        starts = [found[0] for found in periods if found]
        ends = [found[1] for found in periods if found]
    else:
        starts = column_of(layout.start)
    if layout.end is not None:
        name = " ".join(words(sheet.header[layout.end]))
        ends = [moment_under(cell, name) for cell in sheet.columns[layout.end]]
        if bad := [row for row, end in enumerate(ends) if end is None and sheet.columns[layout.end][row]]:
            raise wrong(bad[0], layout.end)
    if layout.day is not None:
        starts = [
            Moment(day.day, at.second, at.offset_s) for day, at in zip(column_of(layout.day), starts, strict=True)
        ]
    if layout.end_day is not None:
        last_days = column_of(layout.end_day)
        ends = [end and end._replace(day=day.day) for day, end in zip(last_days, ends, strict=True)]
    if layout.offset is not None:
        offsets_s = map(time_cells.offset_s, sheet.columns[layout.offset])
        starts = [
            at if at.offset_s is not None else at._replace(offset_s=s) for at, s in zip(starts, offsets_s, strict=True)
        ]
    if undated := [row for row, at in enumerate(starts) if not at.day]:
        raise InputError(sheet.place(undated[0]), "the time has no date", TIME_FIX)
    return starts, ends


def _numbers(sheet: Sheet, column: int) -> list[int]:
    for row, cell in enumerate(sheet.columns[column]):
        if not (cell.isdecimal() and len(cell) < 4):
            raise InputError(sheet.place(row), f"{quoted(cell)} is not the number of a period", "Correct it.")
    return [int(cell) for cell in sheet.columns[column]]


def parts_of_hour(sheet: Sheet, layout: TimeLayout) -> Sequence[int]:
    return _numbers(sheet, layout.counts[1]) if len(layout.counts) > 1 else ()


def midnights_s(sheet: Sheet, times: Sequence[Moment], order: str, questions: Questions) -> dict[str, int]:
    """Each date's midnight as a wall time. If day or month could come first, only consecutive days settle which."""
    both = {day: time_cells.readings(day) for day in dict.fromkeys(at.day for at in times) if day}
    order = order or time_cells.order_in(" ".join(sheet.header))
    choices: list[dict[str, int]] = []
    for index in time_cells.orders(order):
        choice = {day: at_s for day, readings in both.items() if (at_s := readings[index]) is not None}
        if len(choice) == len(both) and choice not in choices:
            choices.append(choice)
    if not choices:
        index = order == "month-first" or (not order and sum((a is None) - (b is None) for a, b in both.values()) > 0)
        day = next(day for day, readings in both.items() if readings[index] is None)
        row = next(row for row, at in enumerate(times) if at.day == day) % len(sheet.numbers)
        raise InputError(sheet.place(row), f"{quoted(day)} is not a date like the others", TIME_FIX)

    def neighbours(choice: dict[str, int]) -> int:
        days_s = set(choice.values())
        return sum(day_s + DAY_S in days_s for day_s in days_s)

    choices.sort(key=neighbours, reverse=True)
    if len(choices) > 1 and (neighbours(choices[1]) or neighbours(choices[0]) * 2 < len(both)):
        day = next(day for day, (first, second) in both.items() if first != second)
        questions.ask(sheet.place(0), f"{quoted(day)} may have the day or the month first", DATES_FIX)
    return choices[0]
