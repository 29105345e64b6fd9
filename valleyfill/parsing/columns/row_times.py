"""Reads the times in the rows of a cap or a log, in any spelling."""

import math
from collections.abc import Iterable
from datetime import UTC, datetime, tzinfo
from typing import NamedTuple

from valleyfill.model.errors import InputError, quoted
from valleyfill.model.slots import DAY_S, HOUR_S
from valleyfill.parsing.columns.clock_columns import CLOCK_FIX
from valleyfill.parsing.columns.price_intervals import YEARS_S
from valleyfill.parsing.columns.price_time_columns import DATES_FIX, zone_in_titles, zone_named
from valleyfill.parsing.columns.roles import Columns
from valleyfill.parsing.columns.start_and_end import Edge, Length, moment_in
from valleyfill.parsing.sheets import duration_cells, time_cells, units
from valleyfill.parsing.sheets.rows import UnusableRowError
from valleyfill.parsing.sheets.time_cells import Moment
from valleyfill.parsing.text import TIME_FIX

_ZONE_FIX = "Pass --timezone with its zone, such as Europe/Berlin or UTC, or add offsets."
_ROUNDED_BY_S = 2 * HOUR_S  # a duration may differ from the clock by a clock change
_FOLLOWING_DAYS = 4  # so many consecutive days, in one order of day and month only, settle that order


class WallTime(NamedTuple):
    """A local time as it is written, before any time zone is applied."""

    midnight_s: int | None  # None for a time of day alone
    second: int | None  # None for a date alone
    offset_s: int | None


class RowTimes:
    """The dates and times of one table.

    It parses them all first, since together they show if day or month comes first.
    """

    def __init__(
        self,
        columns: Columns,
        edges: Iterable[Edge | Length | None],
        zone: tzinfo | None,
        dates: str,
        sparse: bool = False,
    ) -> None:
        """In a `sparse` table, such as a cap's, days need not follow each other."""
        self._sheet = columns.sheet
        self._questions = columns.questions
        self._given_zone = zone
        self._title_zone = zone_in_titles(self._sheet.titles)
        self._cells: dict[tuple[int, int | None], list[Moment | None]] = {}
        for edge in edges:
            if isinstance(edge, Edge):
                self._parse(edge.column, edge.half, edge.holds_clocks)
                if edge.day is not None:
                    self._parse(edge.day, None)
        self._order = self._date_order(dates or time_cells.order_in(" ".join(self._sheet.header)), sparse)

    def is_blank(self, row: int, edge: Edge | Length) -> bool:
        return units.is_blank(self._sheet.columns[edge.column][row])

    def wall(self, row: int, edge: Edge) -> WallTime:
        at = self._moment(row, edge, edge.column, edge.half)
        day = at.day if edge.day is None or at.day else self._moment(row, edge, edge.day, None).day
        midnight_s = time_cells.readings(day)[self._order] if day else None
        if day and (midnight_s is None or not YEARS_S[0] <= midnight_s + (at.second or 0) <= YEARS_S[1]):
            cause = f"{edge.role} is on {quoted(day)}, not a date like the others from 1990 to 2200"
            raise UnusableRowError(self._sheet, row, f"{edge.role} has no usable date", cause, TIME_FIX)
        return WallTime(midnight_s, at.second, at.offset_s)

    def end_wall(self, row: int, edge: Edge, start: WallTime) -> WallTime:
        """A row's end. A time of day with no date means its next occurrence, from the start on."""
        end = self.wall(row, edge)
        if end.midnight_s is not None or start.midnight_s is None:
            return end
        start_s = start.midnight_s + (start.second or 0)
        end_s = start_s + ((end.second or 0) - start_s) % DAY_S
        if edge.at_least:
            length_s = duration_cells.seconds(
                self._sheet.columns[edge.at_least.column][row], edge.at_least.per_number_s
            )
            if length_s and length_s < YEARS_S[0]:
                end_s += max(0, math.ceil((start_s + length_s - end_s - _ROUNDED_BY_S) / DAY_S)) * DAY_S
        return WallTime(0, end_s, start.offset_s if end.offset_s is None else end.offset_s)

    def readings_s(self, row: int, edge: Edge, wall: WallTime) -> tuple[int, int]:
        """A wall time in UTC, by the offset before a clock change and by the one after it.

        The two are equal, except in a repeated hour, where they rise, and in a skipped one, where they fall.
        """
        if wall.midnight_s is None:
            raise UnusableRowError(self._sheet, row, f"{edge.role} has no date", "", TIME_FIX)
        wall_s = wall.midnight_s + (wall.second or 0)
        offset_s = wall.offset_s
        if offset_s is None and edge.zone is not None and self.own_zone(row, edge) is None:
            offset_s = time_cells.offset_s(self._sheet.columns[edge.zone][row])
        if offset_s is not None:
            return wall_s - offset_s, wall_s - offset_s
        zone = self.zone(row, edge)
        if zone is None:
            self._questions.ask(self._sheet.place(row), f"{edge.role} has no UTC offset", _ZONE_FIX)
        local = datetime.fromtimestamp(wall_s, UTC).replace(tzinfo=zone or UTC)
        return int(local.timestamp()), int(local.replace(fold=1).timestamp())

    def length_s(self, row: int, length: Length) -> float:
        cell = self._sheet.columns[length.column][row]
        length_s = duration_cells.seconds(cell, length.per_number_s)
        if length_s is None or abs(length_s) > YEARS_S[0]:
            cause = f"{quoted(cell)} is not a duration"
            raise UnusableRowError(self._sheet, row, "the duration is missing", cause, "Write it like 1:30.")
        return length_s

    def zone(self, row: int, edge: Edge) -> tzinfo | None:
        """The zone of a row's time. One that the file names wins over the one that was given."""
        labels = (self._sheet.header[column] for column in (edge.column, edge.day) if column is not None)
        zones = (self.own_zone(row, edge), *map(zone_named, labels), self._title_zone, self._given_zone)
        return next(filter(None, zones), None)

    def names_its_zone(self, edge: Edge) -> bool:
        return edge.zone is not None or self.zone(0, edge) is not self._given_zone

    def own_zone(self, row: int, edge: Edge) -> tzinfo | None:
        """A row's zone from a column of zones. "CET" there may be written all year, so it is a zone, not an offset."""
        cell = "" if edge.zone is None else self._sheet.columns[edge.zone][row]
        return zone_named(cell) if "/" in cell or cell.lower() in ("cet", "mez", "eet", "wet") else None

    def _parse(self, column: int, half: int | None, is_clock: bool = False) -> None:
        def parsed(cell: str) -> Moment | None:
            return moment_in(cell, is_clock) if half is None else (time_cells.period(cell) or (None, None))[half]

        self._cells[column, half] = [parsed(cell) for cell in self._sheet.columns[column]]

    def _moment(self, row: int, edge: Edge, column: int, half: int | None) -> Moment:
        cell = self._sheet.columns[column][row]
        if units.is_blank(cell):
            raise UnusableRowError(self._sheet, row, f"{edge.role} is missing", "", TIME_FIX)
        if (at := self._cells[column, half][row]) is None:
            is_clock = edge.day is not None and column == edge.column
            cause = f"{edge.role} is {quoted(cell)}, not a {'time of day' if is_clock else 'date and time'}"
            fix = CLOCK_FIX if is_clock else TIME_FIX
            raise UnusableRowError(self._sheet, row, f"{edge.role} is not a time", cause, fix)
        return at

    def _date_order(self, dates: str, sparse: bool) -> int:
        """0 if the table's dates have the day first, and 1 if the month."""
        rows = {at.day: row for cells in self._cells.values() for row, at in enumerate(cells) if at and at.day}
        days = {day: both for day in rows if (both := time_cells.readings(day)) != (None, None)}
        orders = time_cells.orders(dates)
        wrong = {order: [day for day in days if days[day][order] is None] for order in orders}
        possible = [order for order in orders if not wrong[order]]
        if not possible and dates and sparse:
            return self._date_order("", sparse)  # a study's --dates may be meant for its log alone
        if not possible:
            day = min(wrong.values(), key=len)[0]
            cause = f"{quoted(day)} does not have the day and the month in the order of " + (
                "--dates" if dates else "the others"
            )
            raise InputError(self._sheet.place(rows[day]), cause, "Write all dates one way, best with the year first.")
        unclear = [day for day, both in days.items() if len({both[order] for order in possible}) > 1]
        if not unclear:
            return possible[0]
        midnights = [{both[order] or 0 for both in days.values()} for order in possible]
        following = [sum(at_s + DAY_S in midnights_s for at_s in midnights_s) for midnights_s in midnights]
        if sparse or min(following) or max(following) < max(_FOLLOWING_DAYS - 1, len(days) / 2):
            cause = f"{quoted(unclear[0])} may have the day or the month first"
            self._questions.ask(self._sheet.place(rows[unclear[0]]), cause, DATES_FIX)
        return possible[following.index(max(following))]
