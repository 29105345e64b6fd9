"""Which columns of a cap or a log say when a row starts and ends."""

import re
from dataclasses import dataclass, replace
from datetime import UTC

from valleyfill.model.errors import quoted
from valleyfill.parsing import text
from valleyfill.parsing.columns import clock_columns
from valleyfill.parsing.columns.price_time_columns import zone_named
from valleyfill.parsing.columns.roles import DURATION_ROLES, Columns
from valleyfill.parsing.sheets import duration_cells, headings, time_cells
from valleyfill.parsing.sheets.time_cells import Moment

_MILLISECONDS = re.compile(r"(1\d{9})\d{3}|(1\d{9})\.\d+")
_ASIDE = headings.any_of("updat modifi publi retriev issued invoice bill paid payment rechnung factur export sync")
_MAY_BE_A_LENGTH = headings.any_of("connect plugged")


@dataclass(frozen=True, slots=True)
class Edge:
    """The columns that give the start, or the end, of each row."""

    role: str
    column: int
    day: int | None = None  # where the date stands apart from the time
    half: int | None = None  # 0 or 1, where one cell holds a range: its start or its end
    zone: int | None = None  # a column of offsets or of zones
    at_least: "Length | None" = None  # tells how many midnights lie before an end that has no date
    holds_clocks: bool = False  # so that "17.30" is a time


@dataclass(frozen=True, slots=True)
class Length:
    """A column that gives how long each row lasts."""

    column: int
    per_number_s: int | None  # the unit of a bare number


def moment_in(cell: str, is_clock: bool = False) -> Moment | None:
    if found := _MILLISECONDS.fullmatch(cell):
        cell = found[1] or found[2]
    return (
        time_cells.moment(cell)
        or time_cells.serial_day(cell, 1)
        or (time_cells.time_of_day(cell) if is_clock else None)
    )


class EdgeFinder:
    """Finds the columns of the rows' starts and ends, by their headings and by what their cells hold."""

    def __init__(self, columns: Columns, of_a_trip: bool = False) -> None:
        self._columns = columns
        self._of_a_trip = of_a_trip
        header = columns.sheet.header
        self._clocks = {column for column in range(len(header)) if clock_columns.holds_clocks(columns, column)}
        self.kinds = {column: kind for column in range(len(header)) if (kind := self._kind(column))}
        self._sides = {column: headings.side(header[column], of_a_trip) for column in range(len(header))}

    def pair(self, start_role: str, end_role: str) -> tuple[Edge | None, Edge | None]:
        end = self.edge(end_role, "end")
        start = self.edge(start_role, "start")
        if start and start.half is not None and not end:
            end = Edge(end_role, start.column, half=1, zone=start.zone)
        return start, end

    def edge(self, role: str, side: str, stated: bool = False) -> Edge | None:
        """The columns for one role. `side` is "start" or "end"; `stated` looks for a time that the driver announced."""
        columns = self._columns
        own = columns.named(role) or [column for column in columns.free() if self._fits(column, role, side, stated)]
        shared = [
            i for i in columns.free() if i in self.kinds and not self._sides[i] and not _ASIDE.search(columns.name(i))
        ]
        shared = shared if side == "start" else []
        plain = (
            [i for i in shared if headings.is_only_a_time(columns.sheet.header[i])] if not columns.named(role) else []
        )
        clocks = self._of_kind(own, "clock", "hours") or self._of_kind(plain, "clock", "hours")
        days = self._of_kind(own, "day", "midnight") or self._of_kind(shared, "day", "midnight")
        days = (columns.named("date") if side == "start" else []) or days
        if days and not clocks:
            clocks = [column for column in own if column not in self.kinds]
            for unreadable in clocks:
                clock_columns.ask_about_spelling(columns, unreadable)
        if side == "start" and not (days or self._of_a_trip):
            clocks = [] if self._of_kind(own + plain, "instant", "range") else clocks
        whole = [i for i in own if self.kinds.get(i) not in ("clock", "hours", "day") and not (clocks and i in days)]
        if not whole and not clocks:
            whole = self._of_kind(plain, "instant", "range", "midnight") or self._of_kind(own + plain, "day")
        column = columns.take(role, {i: self._rank(i, role) for i in whole + clocks})
        if column is None:
            return None
        day = None
        if column in clocks:
            day = columns.take(
                role, {i: (headings.is_only_a_time(columns.sheet.header[i]), *self._rank(i, role)) for i in days}
            )
        half = 0 if self.kinds.get(column) in ("range", "hours") else None
        return Edge(role, column, day, half, self._zone_column(side), holds_clocks=column in self._clocks)

    def lacks_clock(self, edge: Edge | None) -> bool:
        return edge is None or self.kinds.get(edge.column) in ("day", "midnight")

    def unreadable(self, *sides: str) -> list[int]:
        """The columns whose headings name a time of day, and whose cells do not."""
        header = self._columns.sheet.header
        found = [i for i in self._columns.free() if i not in self.kinds and self._sides[i] in sides]
        return [column for column in found if headings.names_a_clock(header[column])]

    def with_length(self, end: Edge) -> Edge:
        """An end that has no date, with the column of durations that tells on which day it falls."""
        if end.day is not None or self.kinds.get(end.column) not in ("clock", "hours"):
            return end
        return replace(end, at_least=self.length(needed=False))

    def length(self, needed: bool = True) -> Length | None:
        """The column of durations, for rows that give how long they last."""
        columns = self._columns
        for role, per_number_s in DURATION_ROLES.items():
            for column in columns.named(role):
                columns.roles[column] = role
                return Length(column, per_number_s)
        header = columns.sheet.header
        found = [i for i in columns.free() if headings.is_duration(header[i]) and self._has_lengths(i)]
        found = [i for i in found if not re.search("idle|inactiv|pause", columns.name(i))]
        if not needed:
            found = sorted(filter(self._names_its_unit, found), key=lambda i: headings.is_of_the_stay(header[i]))[-1:]
        taken = columns.take("hours", {i: headings.is_of_the_stay(header[i]) for i in found})
        if taken is None:
            return None
        columns.roles[taken] = "the duration"
        if not self._names_its_unit(taken):
            cause = f"it does not say in what unit {quoted(header[taken])} is"
            columns.ask("hours", cause, [taken], " (or minutes=, or seconds=)")
        return Length(taken, duration_cells.unit_s(tuple(columns.name(taken).split())) or 1)

    def _names_its_unit(self, column: int) -> bool:
        name = self._columns.name(column)
        is_bare = any(text.number(cell) is not None for cell in self._columns.sample(column))
        if re.search(r"(?<!hh )mm ss", name):
            return False
        return not is_bare or duration_cells.unit_s(tuple(name.split())) is not None

    def unknown_pair(self, start_role: str, end_role: str) -> tuple[Edge | None, Edge | None]:
        """Start and end, where just two columns hold times and no heading is known: the earlier one is the start."""
        columns = self._columns
        found = [i for i in columns.free() if i in self.kinds]
        if (
            len(found) != 2
            or self._of_kind(found, "instant") != found
            or any(_ASIDE.search(columns.name(i)) for i in found)
        ):
            return None, None
        cells = zip(*(columns.sheet.columns[column] for column in found), strict=True)
        pairs = [(a, b) for first, second in cells if (a := moment_in(first)) and (b := moment_in(second))]
        # Two clocks on one day compare without knowing the order of a date.
        lengths_s = [(b.second or 0) - (a.second or 0) for a, b in pairs if a.day == b.day]
        later = sum(length_s > 0 for length_s in lengths_s)
        earlier = sum(length_s < 0 for length_s in lengths_s)
        if len(set(lengths_s)) < 3 or min(later, earlier) * 10 > max(later, earlier):
            return None, None
        first, last = found if later > earlier else found[::-1]
        columns.roles |= {first: start_role, last: end_role}
        return Edge(start_role, first), Edge(end_role, last)

    def _has_lengths(self, column: int) -> bool:
        sample = self._columns.sample(column)
        return sum(duration_cells.seconds(cell, 1) is not None for cell in sample) * 2 > len(sample)

    def _of_kind(self, among: list[int], *kinds: str) -> list[int]:
        return [column for column in among if self.kinds.get(column) in kinds]

    def _fits(self, column: int, role: str, side: str, stated: bool) -> bool:
        name = self._columns.name(column)
        if name == headings.plain(role) and (self._sides[column] or column not in self.kinds):
            return True
        is_stated = headings.STATED.search(name) is not None
        return column in self.kinds and self._sides[column] == side and is_stated == stated

    def _rank(self, column: int, role: str) -> tuple[bool, bool, float, bool, bool]:
        heading = self._columns.sheet.header[column]
        name = self._columns.name(column)
        first = next(iter(self._columns.sample(column)), "")
        nearness: float = headings.nearness(heading)
        if self.kinds.get(column) == "clock" and _MAY_BE_A_LENGTH.search(name) and self._sides[column] == "start":
            nearness = 0.5
        found = moment_in(first)
        is_clear = bool(found and found.offset_s is not None) or zone_named(heading) is UTC
        is_spelt = column in self.kinds and (text.number(first) is None or is_clear)
        return is_spelt, name == headings.plain(role), nearness, self.kinds.get(column) == "instant", is_clear

    def _zone_column(self, side: str) -> int | None:
        columns = self._columns

        def is_zone(column: int) -> bool:
            cells = columns.sample(column)
            return bool(cells and headings.ZONE.search(columns.name(column))) and all(
                time_cells.offset_s(cell) is not None or zone_named(cell) for cell in cells
            )

        found = [i for i in self._sides if i not in columns.named("ignore") and is_zone(i)]
        column = max(found, key=lambda i: (self._sides[i] == side, not self._sides[i]), default=None)
        if column is not None:
            columns.roles[column] = "the time zone"
        return column

    def _kind(self, column: int) -> str:
        """What a column's cells hold: "instant", "day", "midnight", "clock", "range" or "hours"; else empty.

        "midnight" is dates that all have the time 00:00, "clock" is times with no date, and "hours" is ranges with no
        date.
        """
        heading = self._columns.sheet.header[column]
        name = self._columns.name(column)
        sample = self._columns.sample(column)
        if not sample:
            return ""
        # A meter's reading, or an id, can look like the number of a day or a second.
        is_amount = headings.units_in(heading) or headings.METER.search(name) or headings.SOC_OR_ODOMETER.search(name)
        says_time = (headings.side(heading) or headings.TIME.search(name)) and not is_amount
        is_clock = column in self._clocks
        if not (says_time or is_clock) and not any(column in self._columns.named(role) for role in _TIME_ROLES):
            sample = [cell if text.number(cell) is None else "" for cell in sample]
        ranges = [found[0] for cell in sample if (found := time_cells.period(cell))]
        if len(ranges) * 2 > len(sample):
            return "range" if ranges[0].day else "hours"
        times = [at for cell in sample if (at := moment_in(cell, is_clock))]
        if len(times) * 2 < len(sample):
            return ""
        if not times[0].day:
            return "clock" if not re.search("duration|dauer|duree", name) else ""
        if all(at.second is None for at in times):
            return "day"
        return "instant" if any(at.second for at in times) else "midnight"


_TIME_ROLES = ("time", "end", "arrive", "depart", "stated_depart", "date")
