"""Rows of caps and logs: their size limits, and what becomes of those that cannot be used."""

import re
from collections import defaultdict
from dataclasses import dataclass

from valleyfill.model.errors import InputError, quoted
from valleyfill.parsing import text
from valleyfill.parsing.sheets.sheet import Sheet
from valleyfill.parsing.sheets.size_limits import SizeLimits

MAX_BYTES = 8_000_000
MAX_ROWS = 200_000
CAP_LIMITS = SizeLimits(MAX_BYTES, MAX_ROWS, MAX_BYTES)
LOG_LIMITS = SizeLimits(8 * MAX_BYTES, MAX_ROWS, MAX_BYTES)  # a workbook unpacks to many times its CSV
_PLACES_SHOWN = 3
_ROWS_NAMED = 5
_TOTAL = re.compile(
    r"(?i)((grand|sub) ?)?(totals?|totaal|totalt|totale|sum|summe|summa|somme|gesamt\w*|average|mean)\W*"
)


@dataclass(frozen=True, slots=True)
class Row:
    """Numbers that were typed into a command, checked as a row's cells are."""

    place: str
    cells: dict[str, str]

    def number(self, column: str, lowest: float, highest: float) -> float:
        cell = self.cells.get(column, "")
        value = text.number(cell)
        if value is None:
            raise InputError(self.place, f"{column} is {quoted(cell)}, not a number", "Write digits only, like 0.25.")
        if text.may_group_thousands(cell):
            fix = f"Write {cell.replace(',', '.')} or {cell.replace(',', '')}."
            raise InputError(self.place, f"{column} is {quoted(cell)}, which can be read in two ways", fix)
        if not lowest <= value <= highest:
            raise InputError(
                self.place, f"{column} is {value:g}", f"Give a value from {lowest:.15g} to {highest:.15g}."
            )
        return value


class UnusableRowError(InputError):
    """One row cannot be read. A log goes on without it; a cap is refused."""

    def __init__(self, sheet: Sheet, row: int, reason: str, cause: str, fix: str) -> None:
        super().__init__(sheet.place(row), cause or reason, fix)
        self.reason = reason  # the same words for all rows of its kind


def first_few(remarks: list[str]) -> list[str]:
    more = len(remarks) - _ROWS_NAMED
    return [*remarks[:_ROWS_NAMED], f"So it is with {more} more rows."] if more > 0 else remarks


def is_total(cell: str) -> bool:
    return _TOTAL.fullmatch(cell) is not None


def is_footer(sheet: Sheet, row: int) -> bool:
    """Whether a row, which has no time, is a total or a remark."""
    cells = [column[row] for column in sheet.columns if column[row]]
    return not cells or is_total(cells[0]) or (len(cells) == 1 and not re.search(r"\d", cells[0]))


class Remarks:
    """Counts the rows of a log that are left out, or read with a warning, by their reasons."""

    def __init__(self, sheet: Sheet) -> None:
        self._sheet = sheet
        self._left_out: dict[str, list[int]] = defaultdict(list)
        self._warned: dict[str, list[int]] = defaultdict(list)
        self._first_error: InputError | None = None

    def leave_out(self, row: int, error: UnusableRowError) -> None:
        if not is_footer(self._sheet, row):
            self._left_out[error.reason].append(row)
            self._first_error = self._first_error or error

    def warn(self, row: int, remark: str) -> None:
        self._warned[remark].append(row)

    def nothing_usable(self) -> InputError:
        error = self._first_error or InputError(self._sheet.source, "it has no rows", "Give at least one.")
        if sum(map(len, self._left_out.values())) > 1:
            error.args = (f"{error} No other row can be used either.",)
        return error

    def notes(self, used: int) -> list[str]:
        notes = [f"In {counted(self._sheet, rows)}, {remark}." for remark, rows in self._warned.items()]
        if count := sum(map(len, self._left_out.values())):
            reasons = " ".join(f"In {counted(self._sheet, rows)}, {reason}." for reason, rows in self._left_out.items())
            subject = "1 row is" if count == 1 else f"{count} rows are"
            notes.insert(0, f"{subject} left out, of {count + used}. {reasons}")
        return notes


def counted(sheet: Sheet, rows: list[int]) -> str:
    places = ", ".join(str(sheet.numbers[row]) for row in rows[:_PLACES_SHOWN])
    more = ", ..." if len(rows) > _PLACES_SHOWN else ""
    return f"{len(rows)} row{'s' if rows[1:] else ''} ({sheet.row_name} {places}{more})"
