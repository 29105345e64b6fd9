"""Which columns of a log of sessions give the energy and the power, and in what unit."""

import re
import statistics
from collections.abc import Callable, Sequence

from valleyfill.model.errors import quoted
from valleyfill.parsing import text
from valleyfill.parsing.columns import quantities
from valleyfill.parsing.columns.quantities import TO_KW, TO_KWH, Quantity
from valleyfill.parsing.columns.roles import Columns
from valleyfill.parsing.sheets import headings
from valleyfill.parsing.sheets.rows import UnusableRowError

MAX_KWH = 2000
MAX_KW = 1000
_METER_KWH = 1e9
_NOT_THE_CHARGE = headings.any_of(
    "capacit kapazit batter <soc> <co2 ghg saving solar <pv> <sonne green target <limit <max <min "
    "average <avg <mean remaining efficien <loss discharg <export reactive <peak <off_peak <id> <code"
)
_THE_WHOLE = headings.any_of("total deliver gesamt consumed ^energ(y|ie|ia|i)_[km]?wh$")
_FROM_THE_GRID = headings.any_of("<grid> <netz")
_OWN_SUPPLY = headings.any_of("solar <pv> <sonne")
_HIGHEST = headings.any_of("max <peak rated nominal")
_LOWEST = headings.any_of("<p?min")
_NOT_THE_RATE = headings.any_of("<p?req <soc> <id> <type")
_AVERAGE = headings.any_of(
    "average <p?avg <ave> <mean <moy durchschn <mittl <mittel gemittelt schnitt <gem> gemiddel <medi[ao]n?> <med> "
    "promedio snitt <gns> gennemsn <medel <middel <keski <sredn <prumer"
)
_AVERAGE_SIGN = re.compile(r"(?<![^\W_])[Øø](?![a-zæøå])|[\u2300\u2205]")
_RATINGS_KW = (1.4, 1.8, 1.9, 2.3, 3.3, 3.6, 3.68, 3.7, 4.6, 6.6, 7.2, 7.36, 7.4, 7.7, 9.6, 11.04, 11.5, 19.2, 22.08)
# For a column with no unit, its median tells the unit: no usual session takes 300 kWh, or 300 Wh.
_SURELY_KILO = (0.3, 300.0)
_SURELY_NOT_KILO = 1000.0


def energy_ranks(columns: Columns) -> dict[int, tuple[bool, bool, bool]]:
    ranks = {}
    has_solar = any(_OWN_SUPPLY.search(columns.name(column)) for column in columns.free())
    for column in columns.free():
        heading = columns.sheet.header[column]
        name = columns.name(column)
        if has_solar and _FROM_THE_GRID.search(name):
            continue  # only a part of the charge
        unit = quantities.unit_of(columns, column, TO_KWH)
        is_own = name in TO_KWH
        if not (unit or (headings.ENERGY.search(name) and not headings.units_in(heading))) or headings.is_ratio(
            heading
        ):
            continue
        others = (_NOT_THE_CHARGE, headings.MONEY, headings.STATED, headings.METER)
        is_other = any(words.search(name) for words in others) or _meter_side(heading)
        if is_own or (not is_other and quantities.is_numeric(columns, column)):
            ranks[column] = (is_own, bool(unit), _THE_WHOLE.search(name) is not None)
    return ranks


def take_energy(columns: Columns, notes: list[str]) -> Callable[[int], float | None] | None:
    """Each row's kWh, from one column or from two readings of a meter."""
    for unit in TO_KWH:
        for column in columns.named(unit):
            columns.roles[column] = unit
            return Quantity(columns, column, TO_KWH, unit, MAX_KWH).at
    if (taken := columns.take("kwh", energy_ranks(columns))) is not None:
        unit_column = quantities.take_unit_column(columns)
        unit = quantities.unit_of(columns, taken, TO_KWH) or quantities.unit_in_titles(columns, TO_KWH)
        if not unit and unit_column is None:
            unit = _unit_by_size(columns, taken, _numbers(columns, taken), ("kWh", "Wh"), notes)
        return Quantity(
            columns=columns, column=taken, factors=TO_KWH, unit=unit, highest=MAX_KWH, unit_column=unit_column
        ).at
    if by_meter := _take_meter(columns, notes):
        return by_meter
    numeric = [column for column in columns.free() if quantities.is_numeric(columns, column)]
    numeric = [column for column in numeric if not quantities.other_unit(columns, column, TO_KWH)]
    columns.ask("kwh", "no column gives the energy", numeric, " (or wh=)")
    return None


def take_power(columns: Columns, bound: str, notes: list[str]) -> Quantity | None:
    """Find the column of each session's highest or lowest power. `bound` is "max" or "min"."""
    for unit in ("kw", "w"):
        for column in columns.named(f"{bound}_{unit}"):
            columns.roles[column] = f"{bound}_{unit}"
            return Quantity(columns, column, TO_KW, unit, MAX_KW)
    ranks = {}
    for column in columns.free():
        heading = columns.sheet.header[column]
        name = columns.name(column)
        unit = quantities.unit_of(columns, column, TO_KW)
        says_power = bool(headings.POWER.search(name)) and not headings.all_units_in(heading)
        is_bound = bool((_HIGHEST if bound == "max" else _LOWEST).search(name))
        is_plain = (
            bound == "max" and unit and not _LOWEST.search(name) and (name == unit or headings.POWER.search(name))
        )
        is_other = headings.is_ratio(heading) or _NOT_THE_RATE.search(name) or _is_average(heading)
        if is_other or not quantities.is_numeric(columns, column):
            continue
        if is_plain or (is_bound and (unit or says_power)):
            ranks[column] = (name == f"{bound} {unit}", is_bound, bool(unit))
    if (taken := columns.take(f"{bound}_kw", ranks)) is None:
        return None
    unit = quantities.unit_of(columns, taken, TO_KW)
    unit = unit or _unit_by_size(columns, taken, _numbers(columns, taken), ("kW", "W"), notes, f"{bound}_")
    return Quantity(columns, taken, TO_KW, unit, MAX_KW)


def says_highest(columns: Columns, column: int) -> bool:
    is_named = column in (*columns.named("max_kw"), *columns.named("max_w"))
    return is_named or _HIGHEST.search(columns.name(column)) is not None


def are_averages(powers_kw: Sequence[tuple[float, float]]) -> bool:
    """Whether a column of power holds averages rather than limits.

    Each pair is a row's logged power, and its energy divided by its stay.
    """
    logged = {logged_kw for logged_kw, _ in powers_kw}
    # A case may be written so that its cars need their whole stay, at the ratings of a few chargers.
    if len(logged) <= 3 and all(kw.is_integer() or kw in _RATINGS_KW for kw in logged):
        return False
    rounding_kw = 0.5 if all(kw.is_integer() for kw in logged) else 0.06
    alike = sum(abs(logged_kw - mean_kw) <= max(rounding_kw, 0.03 * mean_kw) for logged_kw, mean_kw in powers_kw)
    return alike >= 0.9 * len(powers_kw)


def _is_average(heading: str) -> bool:
    return bool(_AVERAGE.search(headings.plain(heading)) or _AVERAGE_SIGN.search(heading))


def _meter_side(heading: str) -> str:
    """Whether a column is a reading at the start or at the end. "Energy in kWh" and "kWh to the car" are neither."""
    return headings.side(re.sub(r"\b(in|out|to|from|von|van|tot)\b", "", headings.plain(heading)))


def _take_meter(columns: Columns, notes: list[str]) -> Callable[[int], float | None] | None:
    def readings(side: str) -> list[int]:
        header = columns.sheet.header
        found = [i for i in columns.free() if _meter_side(header[i]) == side and quantities.is_numeric(columns, i)]
        found = [i for i in found if not headings.SOC_OR_ODOMETER.search(columns.name(i))]
        is_reading = {i: headings.METER.search(columns.name(i)) or columns.name(i).endswith(" value") for i in found}
        return [i for i in found if is_reading[i] or quantities.unit_of(columns, i, TO_KWH)]

    before = readings("start")
    after = readings("end")
    if len(before) != 1 or len(after) != 1:
        return None
    (first,) = before
    (last,) = after
    columns.roles |= {first: "kwh", last: "kwh"}
    unit = quantities.unit_of(columns, last, TO_KWH)
    if not unit:
        rises = [b - a for a, b in zip(_numbers(columns, first), _numbers(columns, last), strict=True) if a and b]
        unit = _unit_by_size(columns, last, rises, ("kWh", "Wh"), notes)
    meters = [Quantity(columns, column, TO_KWH, unit, _METER_KWH) for column in (first, last)]

    def kwh_at(row: int) -> float | None:
        before_kwh, after_kwh = (meter.at(row) for meter in meters)
        if before_kwh is None or after_kwh is None:
            return None
        if not 0 <= after_kwh - before_kwh <= MAX_KWH:
            raise UnusableRowError(columns.sheet, row, "the meter falls or leaps", "", "Correct either reading.")
        return round(after_kwh - before_kwh, 6)

    return kwh_at


def _numbers(columns: Columns, column: int) -> list[float]:
    return [text.number(quantities.split(cell)[0]) or 0.0 for cell in columns.sheet.columns[column]]


def _unit_by_size(
    columns: Columns, column: int, values: list[float], units: tuple[str, str], notes: list[str], prefix: str = ""
) -> str:
    """Guess kilo or not from the size of a column's usual value, and ask if that does not tell."""
    kilo, small = units
    usual = statistics.median([value for value in values if value > 0] or [1.0])
    heading = quoted(columns.sheet.header[column])
    if not _SURELY_KILO[0] <= usual <= _SURELY_KILO[1] and usual < _SURELY_NOT_KILO:
        cause = f"it does not say in what unit {heading} is"
        columns.ask(prefix + kilo.lower(), cause, [column], f" (or {prefix}{small.lower()}=)")
    unit = small if usual >= _SURELY_NOT_KILO else kilo
    notes.append(f"{heading} names no unit. Its usual value is {usual:g}, so it is read in {unit}.")
    return unit.lower()
