"""Turns the dates and times of a price table into intervals in UTC, across both clock changes."""

import itertools
import math
import re
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Sequence
from datetime import UTC, datetime, timedelta, tzinfo

from valleyfill.model.errors import InputError, quoted
from valleyfill.model.slots import DAY_S, HOUR_S
from valleyfill.model.tables import Span
from valleyfill.parsing.columns import price_time_columns
from valleyfill.parsing.columns.price_time_columns import TimeLayout
from valleyfill.parsing.sheets import duration_cells, headings, time_cells
from valleyfill.parsing.sheets.open_questions import Questions
from valleyfill.parsing.sheets.sheet import Sheet, words
from valleyfill.parsing.sheets.time_cells import Moment
from valleyfill.parsing.text import TIME_FIX

YEARS_S = (631_152_000, 7_258_118_400)  # 1990 to 2200
_NEAR_S = 2 * HOUR_S  # a time this close to a clock change may be miswritten because of it
_PERIODS_S = ((25, HOUR_S), (50, 1800), (100, 900), (300, 300))  # (most periods in a day, their length)


def usual_step_s(starts: Iterable[float]) -> float:
    """The usual spacing; the shorter of two that are as common."""
    counts = Counter(b - a for a, b in itertools.pairwise(sorted(set(starts))))
    return min(counts, key=lambda step_s: (-counts[step_s], step_s), default=HOUR_S)


class Timeline:
    """Works out when each row of a price table starts and ends.

    Here a wall time is a local time as a number: the seconds from 1970 that a clock on the wall shows.
    """

    def __init__(
        self,
        sheet: Sheet,
        layout: TimeLayout,
        zone: tzinfo | None,
        values: Sequence[float | None],
        questions: Questions,
    ) -> None:
        self._sheet = sheet
        self._layout = layout
        self._values = values
        self._questions = questions
        self.zone = layout.zone or zone
        self.zone_used = False
        self.notes: list[str] = []
        self._steady: dict[int, int | None] = {}  # each day's UTC offset; None if the clocks change that day
        self._changes_s: set[int] = set()  # the hours in which the rows' own offsets change

    def spans(self, date_order: str, marks_end: bool) -> list[Span]:
        sheet = self._sheet
        layout = self._layout
        times, ends = price_time_columns.read_moments(sheet, layout)
        midnights = price_time_columns.midnights_s(sheet, [*times, *filter(None, ends)], date_order, self._questions)
        offsets = [at.offset_s for at in times]
        if layout.start is None:
            walls, step_s = self._counted(times, midnights, offsets)
            return self._in_order(self._utc(walls, offsets), [step_s] * len(walls))
        walls = [midnights[at.day] + (at.second or 0) for at in times]
        # Some publishers start a row a second after the row before has ended.
        walls = [wall_s - 1 if wall_s % 60 == 1 else wall_s for wall_s in walls]
        seconds = {at.second for at in times}
        if not any(ends) and (marks_end or layout.marks_end or (DAY_S in seconds and 0 not in seconds)):
            step_s = int(usual_step_s(walls))
            try:
                starts = self._utc([wall - step_s for wall in walls], offsets, mend=False)
            except InputError:
                # Some publishers name an end by the clock as it stands after a change, and some as it stood before.
                starts = [end_s and end_s - step_s for end_s in self._utc(walls, offsets)]
            return self._in_order(starts, [step_s] * len(walls))
        starts = self._utc(walls, offsets)
        if any(ends):
            return self._in_order(starts, self._lengths_s(walls, starts, ends, midnights))
        return self._in_order(starts, self._unnamed_lengths_s(walls, starts, midnights))

    def _unnamed_lengths_s(
        self, walls: list[int], starts: list[int | None], midnights: dict[str, int]
    ) -> Sequence[int | None]:
        """The rows' lengths, from a column that no heading calls an end; None for each if there is none.

        A column counts if, read so, each row ends by the time that the next one starts.
        """
        if self._layout.unnamed_ends:
            gaps_s = {a: b - a for a, b in itertools.pairwise(sorted(set(filter(None, starts))))}
            for column in self._layout.unnamed_ends:
                for lengths in self._readings_s(column, walls, starts, midnights):
                    given = [(s, length) for s, length in zip(starts, lengths, strict=True) if s and length is not None]
                    if given and all(60 <= length <= gaps_s.get(s, length) for s, length in given):
                        if any(length != gaps_s.get(s, given[0][1]) for s, length in given) or not gaps_s:
                            self._note(f"The column {quoted(self._sheet.header[column])} says how long a price lasts.")
                        return lengths
        return [None] * len(walls)

    def _readings_s(
        self, column: int, walls: list[int], starts: list[int | None], midnights: dict[str, int]
    ) -> Iterator[Sequence[int | None]]:
        """Each way in which a column can be read as the rows' lengths."""
        cells = self._sheet.columns[column]
        heading = words(self._sheet.header[column])
        if headings.is_duration(" ".join(heading)):
            unit_s = duration_cells.unit_s(heading)
            for per_number_s in (unit_s,) if unit_s else (HOUR_S, 60, 1):
                lengths_s = [duration_cells.seconds(cell, per_number_s) for cell in cells]
                if unit_s or all(length_s is None or length_s <= DAY_S for length_s in lengths_s[:1]):
                    yield [None if length_s is None else round(length_s) for length_s in lengths_s]
            return
        ends = [price_time_columns.moment_under(cell, " ".join(heading)) for cell in cells]
        month_first = any(at_s != time_cells.readings(day)[0] for day, at_s in midnights.items())
        days_s = {end.day: time_cells.readings(end.day)[month_first] for end in ends if end and end.day}
        if None not in days_s.values():
            yield self._lengths_s(walls, starts, ends, {day: at_s or 0 for day, at_s in days_s.items()})

    def _note(self, note: str) -> None:
        if note not in self.notes:
            self.notes.append(note)

    def _counted(
        self, times: list[Moment], midnights: dict[str, int], offsets: list[int | None]
    ) -> tuple[list[int], int]:
        """The wall times and the step of a table that numbers its periods.

        On the day of a clock change, numbers that run on unbroken count from midnight.
        """
        numbers = [at.second or 0 for at in times]
        first = min(1, *numbers)
        if first and max(numbers) < 23 and not self._layout.marks_end and min(numbers) > 1:
            fix = 'Name the column "hour ending", or write times such as 13:00.'
            raise InputError(self._sheet.source, "its hours may count from 0 or from 1", fix)
        step_s = next((step_s for most, step_s in _PERIODS_S if max(numbers) <= most), 300)
        heading = self._sheet.header[self._layout.counts[0]]
        if re.search("(?i)period|interval|quarter|^sp$", heading) and max(numbers) * step_s < DAY_S - HOUR_S:
            raise InputError(self._sheet.source, "no whole day shows how long its periods are", "Give whole days.")
        by_day: dict[str, set[int]] = defaultdict(set)
        for at, number in zip(times, numbers, strict=True):
            by_day[at.day].add(number)
        unbroken: dict[str, int] = {}
        for day, seen in by_day.items():
            before_s, after_s = (self._offsets_s(midnights[day] + shift_s, 0)[0] for shift_s in (0, DAY_S))
            if before_s != after_s and seen == set(range(first, first + (DAY_S + before_s - after_s) // step_s)):
                unbroken[day] = before_s
        walls = []
        for row, (at, number) in enumerate(zip(times, numbers, strict=True)):
            offsets[row] = unbroken.get(at.day, offsets[row])
            if at.day not in unbroken and (number - first) * step_s >= DAY_S and self._values[row] is not None:
                raise InputError(self._sheet.place(row), f"that day has no period {number}", "Check --timezone.")
            walls.append(midnights[at.day] + (number - first) * step_s)
        if (parts := price_time_columns.parts_of_hour(self._sheet, self._layout)) and max(parts) in (2, 4, 12):
            step_s //= max(parts)
            walls = [wall + (part - 1) * step_s for wall, part in zip(walls, parts, strict=True)]
        return walls, step_s

    def _offsets_s(self, wall_s: int, row: int) -> tuple[int, int]:
        """A wall time's UTC offsets before and after a clock change.

        They differ only for a skipped or repeated time.
        """
        day = wall_s // DAY_S
        if day not in self._steady:
            if self.zone is None:
                fix = "Pass --timezone with the publisher's zone, such as Europe/Berlin or UTC, or add offsets."
                self._questions.ask(
                    self._sheet.place(row), "the time has no UTC offset, and no time zone is named", fix
                )
                self.zone = UTC
            self._check_year(wall_s, row)
            self.zone_used = True
            edges = {self._offset_s(day * DAY_S, 0), self._offset_s((day + 1) * DAY_S, 1)}
            self._steady[day] = edges.pop() if len(edges) == 1 else None
        steady = self._steady[day]
        return (self._offset_s(wall_s, 0), self._offset_s(wall_s, 1)) if steady is None else (steady, steady)

    def _offset_s(self, wall_s: int, fold: int) -> int:
        local = datetime.fromtimestamp(wall_s, UTC).replace(tzinfo=self.zone, fold=fold)
        return int((local.utcoffset() or timedelta()).total_seconds())

    def _check_year(self, at_s: int, row: int) -> None:
        if not YEARS_S[0] <= at_s <= YEARS_S[1]:
            raise InputError(self._sheet.place(row), "the time is not between the years 1990 and 2200", TIME_FIX)

    def _utc(self, walls: list[int], offsets: list[int | None], mend: bool = True) -> list[int | None]:
        """Each row's start in UTC. None for a row that is left out, at a time that does not exist."""
        starts: list[int | None] = []
        twice: dict[int, list[int]] = defaultdict(list)
        skipped: dict[int, list[int]] = defaultdict(list)  # by day
        once: dict[int, int] = {}
        for row, (wall_s, offset_s) in enumerate(zip(walls, offsets, strict=True)):
            if offset_s is None:
                offset_s, after_s = self._offsets_s(wall_s, row)
                if offset_s > after_s:
                    twice[wall_s].append(row)
                elif offset_s < after_s:
                    if self._values[row] is not None:
                        skipped[wall_s // DAY_S].append(row)
                    starts.append(None)
                    continue
                elif self._steady[wall_s // DAY_S] is None:
                    self._refuse_other_value(once.setdefault(wall_s, row), row)
            elif row and offsets[row - 1] in (offset_s - HOUR_S, offset_s + HOUR_S) and _is_sunday(wall_s):
                self._changes_s.add((wall_s - offset_s) // HOUR_S * HOUR_S)
            starts.append(wall_s - offset_s)
        for rows in skipped.values():
            if not (mend and self._mend_skipped(rows, walls, once, starts)):
                cause = f"{_shown(walls[rows[0]])} does not exist in {self.zone}, where the clocks change then"
                fix = "Check --timezone: some markets keep one offset all year."
                raise InputError(self._sheet.place(rows[0]), cause, fix)
        rising = sum(a < b for a, b in itertools.pairwise(walls)) if twice else 0
        falling = sum(a > b for a, b in itertools.pairwise(walls)) if twice else 0
        for wall_s, rows in twice.items():
            for row in self._second_time(wall_s, rows, rising, falling):
                starts[row] = wall_s - self._offset_s(wall_s, 1)
        return starts

    def _mend_skipped(self, rows: list[int], walls: list[int], once: dict[int, int], starts: list[int | None]) -> bool:
        """Move or drop the rows in an hour that the clocks skip. False if they have prices of their own.

        Those would mean that the table is in another zone, and that every later row would be read an hour off.
        """
        if self._layout.start is None:
            return False
        place = self._sheet.place(rows[0])
        if once and not any(walls[row] + HOUR_S in once for row in rows) and max(once) > walls[rows[0]]:
            for row in rows:
                starts[row] = walls[row] - self._offset_s(walls[row], 0)
            self._note(f"{place}: its time is read by the clock as it stood before the change.")
            return True

        def is_filler(row: int) -> bool:
            beside = [self._values[once[at]] for at in (walls[row] - HOUR_S, walls[row] + HOUR_S) if at in once]
            return len(beside) == 2 and self._values[row] in (0, *beside)

        if not all(map(is_filler, rows)):
            return False
        self._note(
            f"{place}: the clocks of {self.zone} skip that hour, so it is left out. "
            "If the publisher keeps one offset all year, name that with --timezone."
        )
        return True

    def _is_near_a_change(self, at_s: int) -> bool:
        hour_s = at_s // HOUR_S * HOUR_S
        if any(near_s in self._changes_s for near_s in range(hour_s - _NEAR_S, hour_s + _NEAR_S + 1, HOUR_S)):
            return True
        if self.zone is None or not YEARS_S[0] <= at_s <= YEARS_S[1]:
            return False
        before, after = (datetime.fromtimestamp(at_s + shift_s, self.zone) for shift_s in (-_NEAR_S, _NEAR_S))
        return before.utcoffset() != after.utcoffset()

    def _second_time(self, wall_s: int, rows: list[int], rising: int, falling: int) -> list[int]:
        """Which of the rows at a repeated wall time mean its second occurrence."""
        if self._layout.repeated is not None:
            return [row for row in rows if self._sheet.columns[self._layout.repeated][row].lower()[:1] in ("y", "t")]
        if len(rows) == 1 and rising + falling:
            self._note(f"The hour that comes twice on {_shown(wall_s)[:10]} is given once, and taken as the first.")
            return []
        ordered = min(rising, falling) <= max(1, (rising + falling) // 10) and rising != falling
        if len(rows) == 2 and (ordered or self._values[rows[0]] == self._values[rows[1]]):
            return [rows[rising > falling]]
        if len(rows) == 3 and ordered:
            return rows[1:] if rising > falling else rows[:-1]
        cause = f"{_shown(wall_s)} occurs twice in {self.zone}, and the order of the rows does not tell which is meant"
        raise InputError(self._sheet.place(rows[-1]), cause, "Sort the rows by time, or add UTC offsets.")

    def _lengths_s(
        self, walls: list[int], starts: list[int | None], ends: list[Moment | None], midnights: dict[str, int]
    ) -> list[int | None]:
        step_s = usual_step_s(filter(None, starts))
        lengths: list[int | None] = []
        for row, (wall_s, start_s, end) in enumerate(zip(walls, starts, ends, strict=True)):
            if end is None or start_s is None:
                lengths.append(None)
                continue
            end_s = midnights[end.day] + (end.second or 0) if end.day else wall_s + ((end.second or 0) - wall_s) % DAY_S
            if end_s % 60 == 59:
                end_s += 1
            offsets = (end.offset_s,) if end.offset_s is not None else (wall_s - start_s,)
            if end.offset_s is None and self.zone_used:
                offsets = self._offsets_s(end_s, row)  # type: ignore[assignment]
            options = [end_s - offset_s - start_s for offset_s in offsets]
            # Beside a clock change, an end is often written by the clock of its start.
            fits = step_s in (*options, end_s - wall_s) or step_s - options[0] == 60
            lengths.append(int(step_s) if fits else min((s for s in options if s > 0), default=0))
        return lengths

    def _in_order(self, starts: Sequence[int | None], lengths: Sequence[int | None]) -> list[Span]:
        rows: dict[int, int] = {}
        disputed: set[int] = set()
        for row, start_s in enumerate(starts):
            if start_s is not None and (first := rows.setdefault(start_s, row)) != row:
                if self._differ(first, row) and self._is_near_a_change(start_s):
                    disputed.add(start_s)
                    self._note(
                        f"{self._sheet.place(row)}: its time, at a clock change, has two prices. Neither is used."
                    )
                else:
                    self._refuse_other_value(first, row)
                rows[start_s] = row if self._values[first] is None else first
        times = sorted(rows)
        for at_s in (times[0], times[-1]):
            self._check_year(at_s, rows[at_s])
        spans: list[Span] = []
        for index, (start_s, usual_s) in enumerate(zip(times, _steps_s(times), strict=True)):
            row = rows[start_s]
            if (value := self._values[row]) is None or start_s in disputed:
                continue
            length_s = lengths[row]
            next_s = times[index + 1] if index + 1 < len(times) else math.inf
            if length_s is not None and not 0 < length_s <= next_s - start_s and self._is_near_a_change(start_s):
                self._note(f"{self._sheet.place(row)}: its end, at a clock change, does not fit. It lasts one step.")
                length_s = None
            if length_s is not None and length_s <= 0:
                raise InputError(self._sheet.place(row), "it ends before it starts", "Give a later end.")
            if spans and spans[-1].end_s > start_s:
                raise InputError(
                    self._sheet.place(row), "it starts before the row ahead of it ends", "Remove the overlap."
                )
            spans.append(Span(start_s, start_s + (length_s or usual_s), value))
        if not spans:
            raise InputError(self._sheet.source, "every time in it has two prices", "Keep one for each.")
        return spans

    def _differ(self, first: int, row: int) -> bool:
        values = self._values[first], self._values[row]
        return None not in values and values[0] != values[1]

    def _refuse_other_value(self, first: int, row: int) -> None:
        if self._differ(first, row):
            cause = f"this time has another value at {self._sheet.place(first)}"
            raise InputError(self._sheet.place(row), cause, "Keep one of the two, or check --timezone.")


def _steps_s(times: list[int]) -> list[float]:
    """How long each row lasts: the usual step, or that of a long run of its own, as where a market went to quarters."""
    usual_s = usual_step_s(times)
    steps: list[float] = []
    for gap_s, run in itertools.groupby(b - a for a, b in itertools.pairwise(times)):
        count = len(list(run))
        own = count * gap_s >= DAY_S - HOUR_S and gap_s <= HOUR_S
        steps += [gap_s if own else min(gap_s, usual_s)] * count
        last_s = gap_s if own else usual_s
    return [*steps, last_s if steps else usual_s]


def _is_sunday(wall_s: int) -> bool:
    """Clocks change on Sundays. On any other day, a new offset is only another way to write the time."""
    return wall_s // DAY_S % 7 == 3


def _shown(wall_s: int) -> str:
    return f"{datetime.fromtimestamp(wall_s, UTC):%Y-%m-%d %H:%M}"
