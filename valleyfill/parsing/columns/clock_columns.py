"""Recognises columns of times of day such as "17h00" and "17.30".

Such cells could be durations or amounts, so the heading or --column must say that they are times.
"""

import re
from collections.abc import Sequence

from valleyfill.model.errors import quoted
from valleyfill.parsing.columns.roles import Columns
from valleyfill.parsing.sheets import headings, time_cells, units

CLOCK_FIX = "Write each time of day like 17:30."
_ROLES = ("time", "end", "arrive", "depart", "stated_depart")
_DECIMAL = re.compile(r"\d\d?\.(\d+)")
_QUARTERS = {"00", "25", "50"}


def holds_clocks(columns: Columns, column: int) -> bool:
    is_named = any(column in columns.named(role) for role in _ROLES)
    return (is_named or headings.names_a_clock(columns.sheet.header[column])) and not _decimal_rows(columns, column)


def ask_about_spelling(columns: Columns, column: int) -> None:
    """Ask the user to mend a column that should hold times, and cannot be read."""
    sheet = columns.sheet
    cells = sheet.columns[column]
    filled = [row for row, cell in enumerate(cells) if not units.is_blank(cell)]
    if not filled:
        return
    decimal = _decimal_rows(columns, column)
    unreadable = (row for row in filled if not (time_cells.moment(cells[row]) or time_cells.time_of_day(cells[row])))
    row = decimal[0] if decimal else next(unreadable, filled[0])
    what = "may be a number of hours with decimals" if decimal else "is not a time"
    cause = f"{quoted(sheet.header[column])} holds {quoted(cells[row])}, which {what}"
    columns.questions.ask(sheet.place(row), cause, CLOCK_FIX)


def _decimal_rows(columns: Columns, column: int) -> Sequence[int]:
    """The rows whose "17.25" may be decimal hours, a quarter past, rather than 17:25.

    That is so beside cells such as 17.75 or 17.5, and where all cells are quarters of an hour.
    """
    cells = columns.sheet.columns[column]
    decimals = {row: found[1] for row, cell in enumerate(cells) if (found := _DECIMAL.fullmatch(cell))}
    if no_minutes := [row for row, digits in decimals.items() if len(digits) != 2 or digits > "59"]:
        return no_minutes
    says_minutes = columns.sheet.separator == ";" or "hh mm" in columns.name(column)
    if says_minutes or not _QUARTERS.issuperset(decimals.values()):
        return ()
    return [row for row, digits in decimals.items() if digits != "00"]
