"""Reads a column of power, energy or distance. Its unit may be in its heading, its cells, a unit column or a title."""

import functools
import re
from collections.abc import Iterable, Mapping

from valleyfill.model.errors import quoted
from valleyfill.parsing import text
from valleyfill.parsing.columns import clock_columns
from valleyfill.parsing.columns.roles import Columns
from valleyfill.parsing.sheets import headings, units
from valleyfill.parsing.sheets.rows import UnusableRowError

TO_KW = {"kw": 1.0, "w": 1e-3, "mw": 1e3}
TO_KWH = {"kwh": 1.0, "wh": 1e-3, "mwh": 1e3}
TO_MILES = {"miles": 1.0, "km": 1 / 1.609344}
_WITH_UNIT = re.compile(r"(.*\d)\s?([A-Za-z]{1,5})")
_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}([.,])\d{3}(?:\1\d{3})+")


def split(cell: str) -> tuple[str, str]:
    """The digits of "1 250,5 kW", and its unit."""
    found = _WITH_UNIT.fullmatch(cell[:60])
    digits = units.plain_number(found[1] if found else cell)
    if grouped := _THOUSANDS.fullmatch(digits):
        digits = digits.replace(grouped[1], "")
    return digits, headings.plain(found[2].lower()) if found else ""


def is_numeric(columns: Columns, column: int) -> bool:
    sample = columns.sample(column)
    return sum(text.number(split(cell)[0]) is not None for cell in sample) * 2 >= len(sample)


def unit_of(columns: Columns, column: int, factors: Mapping[str, float]) -> str:
    """The unit that a column names in its heading or its first cell, if it is one of `factors`."""
    named = [*headings.units_in(columns.sheet.header[column]), *(split(c)[1] for c in columns.sample(column)[:1])]
    return next((unit for unit in named if unit in factors), "")


def other_unit(columns: Columns, column: int, factors: Mapping[str, float]) -> str:
    """The unit that a heading names, if it is none of these."""
    stated = headings.all_units_in(columns.sheet.header[column])
    return stated[0] if stated and not any(unit in factors for unit in stated) else ""


def unit_in_titles(columns: Columns, factors: Mapping[str, float]) -> str:
    """The unit that a title names, as in "Values in MW" or "unit: Wh", but not in an amount: "Total: 250 kWh"."""
    titles = (re.sub(r"\d ?[a-z]+", "", headings.plain(title)) for title in columns.sheet.titles)
    named = {word for title in titles for word in title.split() if word in factors}
    return named.pop() if len(named) == 1 else ""


def take_unit_column(columns: Columns) -> int | None:
    return columns.take("unit", {i: 0 for i in columns.free() if headings.UNIT.fullmatch(columns.name(i))})


class Quantity:
    """One column of amounts, converted to one unit. The column as a whole tells which mark is the decimal one."""

    def __init__(
        self,
        columns: Columns,
        column: int,
        factors: Mapping[str, float],
        unit: str,
        highest: float,
        unit_column: int | None = None,
    ) -> None:
        self._columns = columns
        self.column = column
        self._factors = factors
        self._unit = unit
        self._highest = highest
        self._unit_column = unit_column
        self._role = columns.roles.get(column, columns.sheet.header[column])
        self._split = {cell: split(cell) for cell in dict.fromkeys(columns.sheet.columns[column])}
        clear = _clear(digits for digits, _ in self._split.values())
        self._marks = _marks_in(clear)
        self._has_hundreds = any(digits.isdecimal() and len(digits) == 3 for digits in clear)

    def at(self, row: int, lowest: float = 0.0) -> float | None:
        """A row's amount, or None for an empty cell. Raises UnusableRowError for a wrong one."""
        sheet = self._columns.sheet
        cell = sheet.columns[self.column][row]
        if units.is_blank(cell):
            return None
        digits, unit = self._split[cell]
        if not unit and self._unit_column is not None:
            unit = headings.plain(sheet.columns[self._unit_column][row].lower())
        value = text.number(digits)
        factor = self._factors.get(unit or self._unit)
        if value is None:
            reason = f"{self._role} is not a number"
            raise UnusableRowError(
                sheet, row, reason, f"{self._role} is {quoted(cell)}, not a number", "Write digits only, like 0.25."
            )
        if factor is None:
            reason = f"{self._role} is in another unit"
            raise UnusableRowError(
                sheet,
                row,
                reason,
                f"{self._role} is {quoted(cell)}, in {quoted(unit)}",
                f"Use {' or '.join(self._factors)}.",
            )
        if _is_unclear(digits) and self._groups_thousands(row, digits, factor):
            value *= 1000
        if not lowest <= value * factor <= self._highest:
            reason = f"{self._role} is " + ("negative" if value < 0 else "out of range")
            fix = f"Give a value from {lowest / factor:.12g} to {self._highest / factor:.12g}."
            raise UnusableRowError(sheet, row, reason, f"{self._role} is {value:g}", fix)
        return round(value * factor, 9)

    @functools.cached_property
    def _marks_elsewhere(self) -> set[str]:
        """The decimal marks in the table's other amounts. A time such as 18.00 is none."""
        columns = self._columns
        others = [i for i in range(len(columns.sheet.header)) if not clock_columns.holds_clocks(columns, i)]
        return _marks_in(_clear(split(cell)[0] for column in others for cell in columns.sample(column)))

    def _groups_thousands(self, row: int, digits: str, factor: float) -> bool:
        """Whether the mark in a number such as 1,200 groups thousands. If nothing tells, the user is asked."""
        sheet = self._columns.sheet
        mark = "." if "." in digits else ","
        if mark in self._marks or abs(float(digits.replace(mark, ""))) * factor > self._highest:
            return False
        is_small = factor < 0.01  # watts or watt-hours
        if is_small and mark == "." and self._marks_elsewhere == {","}:
            return True
        is_native = mark == ("," if sheet.separator == ";" else ".")
        if is_native and not self._marks and (mark == "." or not is_small):
            return False
        if mark == "." and not self._marks and not is_small and not self._has_hundreds:
            return False
        if is_small and (self._marks or self._has_hundreds):
            return True  # nobody counts thousandths of a watt
        cause = f"{self._role} is {quoted(sheet.columns[self.column][row])}, which can be read in two ways"
        fix = "Write it with no mark for thousands, and with more or fewer than three decimals."
        self._columns.questions.ask(sheet.place(row), cause, fix)
        return False


def _clear(numbers: Iterable[str]) -> list[str]:
    return [digits for digits in numbers if text.number(digits) is not None and not _is_unclear(digits)]


def _marks_in(numbers: list[str]) -> set[str]:
    return {mark for digits in numbers for mark in ".," if mark in digits}


def _is_unclear(digits: str) -> bool:
    return text.may_group_thousands(digits.replace(".", ","))
