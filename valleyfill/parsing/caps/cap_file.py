"""Reads tables of caps, and of the other load that a cap leaves room for."""

import itertools
from collections import Counter
from dataclasses import dataclass, replace
from datetime import UTC, timedelta, timezone, tzinfo

from valleyfill.model.errors import InputError, quoted
from valleyfill.model.needs import OPEN_END_S
from valleyfill.model.slots import DAY_S, HOUR_S
from valleyfill.model.tables import Span, Table
from valleyfill.parsing.caps import cap_columns, weekdays
from valleyfill.parsing.caps.cap_columns import MAX_CAP_KW as MAX_CAP_KW
from valleyfill.parsing.columns.price_intervals import usual_step_s
from valleyfill.parsing.columns.quantities import Quantity
from valleyfill.parsing.columns.roles import COMMON_ROLES, Columns
from valleyfill.parsing.columns.row_times import RowTimes, WallTime
from valleyfill.parsing.columns.start_and_end import Edge, EdgeFinder, Length
from valleyfill.parsing.sheets.named_sheet import Named, read_sheet
from valleyfill.parsing.sheets.open_questions import Questions, listed
from valleyfill.parsing.sheets.rows import CAP_LIMITS, counted, is_footer
from valleyfill.parsing.sheets.sheet import Sheet
from valleyfill.parsing.text import TIME_FIX, spoken

ROLES = ("time", "end", "kw", "w", "mw", *COMMON_ROLES)
_END_DATE = "the end is a date alone, which means 00:00 at the start of that day"
_END_DATE_FIX = "To include that day, give the next day's date, or add 24:00."


@dataclass(frozen=True, slots=True)
class CapFile:
    """A table of caps or loads as it was read, with notes for the user."""

    table: Table  # in kW
    from_now: bool  # the file has no times, so its one row starts now
    notes: list[str]


@dataclass(frozen=True, slots=True)
class _CapRow:
    """One row. Its end is None unless the row gives one."""

    row: int
    start_s: float
    end_s: float | None
    kw: float
    start: WallTime


def read_cap(data: bytes, source: str, zone: tzinfo | None, now_s: float) -> Table:
    return read_cap_file(data, source, zone, now_s).table


def read_cap_file(
    data: bytes, source: str, zone: tzinfo | None, now_s: float, dates: str = "", named: Named = ()
) -> CapFile:
    """Read a table of caps.

    A row lasts until the next, the last for one step. A lone row has no end, and without a time starts now.
    """
    return _read(data, source, zone, now_s, dates, named, "cap")


def read_load(data: bytes, source: str, zone: tzinfo | None, dates: str = "", named: Named = ()) -> CapFile:
    return _read(data, source, zone, 0.0, dates, named, "load")


def read_solar(data: bytes, source: str, zone: tzinfo | None, dates: str = "") -> CapFile:
    """Generation, which is positive. Panels take a little at night."""
    return _read(data, source, zone, 0.0, dates, (), "solar")


def room_beside(load: CapFile, source: str, share: float, peak_kw: float | None) -> CapFile:
    """The cap that another load leaves: a share of the peak, less the forecast of that load.

    The peak is the forecast's own, unless given.
    """
    if load.from_now:
        raise InputError(source, "the load has no times", 'Start the table with "time,load_kw".')
    limit_kw = share * (max(span.value for span in load.table.spans) if peak_kw is None else peak_kw)
    return replace(load, table=load.table.mapped(lambda kw: round(min(max(0.0, limit_kw - kw), MAX_CAP_KW), 3)))


def _read(data: bytes, source: str, zone: tzinfo | None, now_s: float, dates: str, named: Named, what: str) -> CapFile:
    table = read_sheet(data, source, CAP_LIMITS, named, "time,kw" if what == "cap" else f"time,{what}_kw")
    cap_columns.check_around(table)
    sheet = _without_footer(table.sheet)
    with Questions(source) as questions:
        columns = Columns(sheet, named, questions)
        finder = EdgeFinder(columns)
        start, end = finder.pair("time", "end")
        until = end or finder.length()
        power = cap_columns.take_power(columns, what)
        day_columns = cap_columns.take_weekdays(columns) if start else []
        passed = cap_columns.check_the_rest(columns, finder, start, what)
        times = RowTimes(columns, (start, until), zone, dates, sparse=True)
        has_empty_start = any(columns.name(i) in ("time", "start") for i in range(len(sheet.header)))
        if start is None and (len(sheet.numbers) > 1 or has_empty_start):
            columns.ask("time", "no column says when each row starts", list(finder.kinds))
        entries = _Entries(sheet, times, start, until, now_s).read(power, 0.0 if what == "cap" else -MAX_CAP_KW)
        ordered = _in_order(sheet, entries)
        end_dates = _rows_with_end_dates(sheet, times, finder, end, entries)
        spans = _spans(sheet, ordered, end_dates)
        for column in day_columns:
            weekdays.check(sheet, column, _periods(entries, spans), zone)
    notes = [*table.notes, *([f"It does not read {listed(passed)}."] if passed else [])]
    if end_dates:
        notes.append(f"In {counted(sheet, end_dates)}, {_END_DATE}. {_END_DATE_FIX}")
    if start:
        notes += [*_order_notes(sheet, entries), *_last_row_notes(spans, ordered[-1], times, start)]
    return CapFile(Table(spans), start is None, [f"{source}: {note}" for note in notes])


def _without_footer(sheet: Sheet) -> Sheet:
    count = len(sheet.numbers)
    while count > 1 and is_footer(sheet, count - 1):
        count -= 1
    return sheet.only(range(count))


class _Entries:
    """Reads each row's start, end and kW, and refuses a time that a clock change makes unclear."""

    def __init__(
        self, sheet: Sheet, times: RowTimes, start: Edge | None, until: Edge | Length | None, now_s: float
    ) -> None:
        self._sheet = sheet
        self._times = times
        self._start = start
        self._until = until
        rows = range(len(sheet.numbers))
        self._walls = [times.wall(row, start) if start else WallTime(None, None, None) for row in rows]
        self._starts_s: list[tuple[float, float]] = [
            times.readings_s(row, start, wall) if start else (now_s, now_s) for row, wall in enumerate(self._walls)
        ]
        self._repeated = Counter(first_s for first_s, second_s in self._starts_s if first_s < second_s)
        falls = sum(a[0] > b[0] for a, b in itertools.pairwise(self._starts_s))
        # When the clocks go back, the repeated hour is clear if the rows are in order and give it twice.
        self._has_both = set(self._repeated.values()) == {2} and falls <= len({s // DAY_S for s in self._repeated})
        self._has_both = self._has_both and len(rows) > 2 * len(self._repeated)

    def read(self, power: Quantity | None, lowest_kw: float) -> list[_CapRow]:
        entries = []
        seen: set[float] = set()
        for row, (first_s, second_s) in enumerate(self._starts_s):
            if self._start:
                self._check_clear(row, self._start, first_s, second_s)
            start_s = second_s if first_s in seen else first_s
            seen.add(first_s)
            kw = power.at(row, lowest_kw) if power else 0.0
            if kw is None:
                raise InputError(self._sheet.place(row), "it gives no kW", "Give a number, or remove the row.")
            entries.append(_CapRow(row, start_s, self._end_s(row, start_s), kw, self._walls[row]))
        return entries

    def _end_s(self, row: int, start_s: float) -> float | None:
        until = self._until
        if until is None:
            return None
        cell = self._sheet.columns[until.column][row]
        has_day = isinstance(until, Edge) and until.day is not None and self._sheet.columns[until.day][row]
        if not cell and not has_day:
            return None
        if isinstance(until, Length):
            return start_s + self._times.length_s(row, until)
        wall = self._times.end_wall(row, until, self._walls[row])
        start = self._walls[row]
        if not start.second and wall[:2] == (0, start.midnight_s):
            wall = WallTime(start.midnight_s, DAY_S, wall.offset_s)  # from midnight to midnight is the whole day
        first_s, second_s = self._times.readings_s(row, until, wall)
        self._check_clear(row, until, first_s, second_s)
        return first_s if first_s > start_s else second_s

    def _check_clear(self, row: int, edge: Edge, first_s: float, second_s: float) -> None:
        if first_s > second_s or (first_s < second_s and not self._has_both):
            what = "occurs twice" if first_s < second_s else "does not exist"
            cell = quoted(self._sheet.columns[edge.column][row])
            cause = f"{cell} {what} in {self._times.zone(row, edge)}, where the clocks change then"
            raise InputError(self._sheet.place(row), cause, TIME_FIX)


def _in_order(sheet: Sheet, entries: list[_CapRow]) -> list[_CapRow]:
    by_start: dict[float, _CapRow] = {}
    for entry in entries:
        first = by_start.setdefault(entry.start_s, entry)
        if (entry.kw, entry.end_s) != (first.kw, first.end_s):
            cause = f"this time has another {'value' if entry.kw != first.kw else 'end'} at {sheet.place(first.row)}"
            raise InputError(sheet.place(entry.row), cause, "Keep one of the two.")
    return [by_start[start_s] for start_s in sorted(by_start)]


def _periods(entries: list[_CapRow], spans: tuple[Span, ...]) -> list[weekdays.Period]:
    by_start = {span.start_s: span for span in spans}
    return [weekdays.Period(e.row, e.start, by_start[e.start_s], has_own_end=e.end_s is not None) for e in entries]


def _spans(sheet: Sheet, entries: list[_CapRow], end_dates: list[int]) -> tuple[Span, ...]:
    starts = [entry.start_s for entry in entries]
    usual_ends = [*starts[1:], starts[-1] + usual_step_s(starts) if starts[1:] else OPEN_END_S]
    spans: list[Span] = []
    for entry, usual_end_s in zip(entries, usual_ends, strict=True):
        end_s = usual_end_s if entry.end_s is None else entry.end_s
        if end_s <= entry.start_s and entry.row in end_dates:
            raise InputError(sheet.place(entry.row), f"it ends before it starts, since {_END_DATE}", _END_DATE_FIX)
        if end_s <= entry.start_s:
            raise InputError(sheet.place(entry.row), "it ends before it starts", "Give a later end.")
        if spans and spans[-1].end_s > entry.start_s:
            raise InputError(sheet.place(entry.row), "it starts before the row ahead of it ends", "Remove the overlap.")
        spans.append(Span(entry.start_s, end_s, entry.kw))
    return tuple(spans)


def _rows_with_end_dates(
    sheet: Sheet, times: RowTimes, finder: EdgeFinder, end: Edge | None, entries: list[_CapRow]
) -> list[int]:
    if end is None:
        return []
    # A workbook holds a date as its midnight.
    has_dates = sheet.row_name == "row" and finder.kinds.get(end.column) == "midnight"
    rows = [entry.row for entry in entries if entry.end_s is not None]
    return [row for row in rows if has_dates or times.wall(row, end).second is None]


def _order_notes(sheet: Sheet, entries: list[_CapRow]) -> list[str]:
    """A note on rows out of order: a mistyped date moves its row, and stretches the one before it."""
    early = [entry.row for above, entry in itertools.pairwise(entries) if entry.start_s < above.start_s]
    if not early:
        return []
    return [f"In {counted(sheet, early)}, the start is earlier than in the row above. The rows are sorted by time."]


def _last_row_notes(spans: tuple[Span, ...], last: _CapRow, times: RowTimes, start: Edge) -> list[str]:
    if last.end_s is not None or len(spans) < 2:
        return []
    step_s = spans[-1].end_s - spans[-1].start_s
    is_even = all(b.start_s - a.start_s == step_s for a, b in itertools.pairwise(spans))
    # Two rows, at 00:00 and 17:00, show no rhythm.
    if is_even and (len(spans) > 2 or DAY_S % step_s == 0):
        return []
    offset_s = last.start.offset_s
    zone = times.zone(last.row, start) if offset_s is None else timezone(timedelta(seconds=offset_s))
    until = f"{spoken(spans[-1].end_s, zone or UTC, year=True)} ({zone or UTC})"
    lasts = f"The last row has no end, so it lasts {step_s / HOUR_S:.4g} h, the usual spacing of the rows"
    return [f"{lasts}, until {until}. To change that, give it an end."]
