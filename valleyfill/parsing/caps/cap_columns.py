"""Finds the columns of a table of caps or loads. An unknown column could limit when a row holds, so it is refused."""

import re

from valleyfill.model.errors import InputError, quoted
from valleyfill.parsing.caps import weekdays
from valleyfill.parsing.columns import clock_columns, quantities
from valleyfill.parsing.columns.quantities import TO_KW, Quantity
from valleyfill.parsing.columns.roles import Columns, conversion_fix
from valleyfill.parsing.columns.start_and_end import Edge, EdgeFinder
from valleyfill.parsing.sheets import headings, time_cells, units
from valleyfill.parsing.sheets.named_sheet import NamedSheet
from valleyfill.parsing.sheets.sheet import TOO_MANY_CELLS

MAX_CAP_KW = 1e8
_OWN = {
    "cap": ("kw", "cap", "cap kw"),
    "load": ("kw", "mw", "load kw", "load mw"),
    "solar": ("kw", "mw", "solar kw", "pv kw"),
}
_SOLAR = headings.any_of("<pv> solar generat erzeug produc photovolt")
_NOT_THE_FLEETS = headings.any_of(
    "<min reduc reduz shed curtail abregel <delta change <export feed_in einspeis <pv> solar generat <phase <l[123]>"
)
_OTHER_UNIT = headings.any_of("<(a|amps?|amperes?|k?va|mva|kvar|gw|[km]?wh|percent|prozent)>")
_REMARK = headings.any_of(
    "<notes?> comm?ent remark reason descri <label <name> <title <source <why <info <text> memo author <by> "
    "kommentar bemerkung anmerkung hinweis notiz <grund> beschreibung bezeichnung <quelle remarque <motif <motivo "
    "<nota> opmerking <reden> merknad ^(event_)?(id|nr|no|index|row|line|sheet)$ ^unnamed ^column_1$"
)
_PLACE = headings.any_of("<site location depot fleet feeder standort <area region <meter customer")
_CONDITION = headings.any_of(
    "repeat recur every wiederhol season month <week status state activ aktiv enabled valid gultig "
    "cancel <type <typ> <mode <kind action direction scope <per> phase vehicle charger zone offset"
)
_CONDITIONAL_CELL = re.compile(
    r"(?i).*\d.*|(mon|tue|wed|thu|fri|sat|sun|week|daily|never|tomorrow|today).*|true|false|yes|no|on|off|[kmg]?w|k?v?a"
)


def take_power(columns: Columns, what: str) -> Quantity | None:
    """Find the column of kW, or ask for it. `what` is "cap", "load" or "solar"."""
    for unit in TO_KW:
        for column in columns.named(unit):
            columns.roles[column] = unit
            return Quantity(
                columns=columns,
                column=column,
                factors=TO_KW,
                unit=unit,
                highest=MAX_CAP_KW,
                unit_column=quantities.take_unit_column(columns),
            )
    header = columns.sheet.header
    # An empty column too, so that the message is about its rows.
    own = [i for i in range(len(header)) if columns.name(i) in _OWN[what] and i not in columns.named("ignore")]
    ranks = dict.fromkeys(own, 2) or {i: rank for i in columns.free() if (rank := _rank(columns, i, what))}
    taken = columns.take("kw", ranks)
    unit_column = quantities.take_unit_column(columns)
    unit = ""
    if taken is not None:
        unit = quantities.unit_of(columns, taken, TO_KW) or quantities.unit_in_titles(columns, TO_KW)
        unit = unit or ("kw" if columns.name(taken) == "cap" else "")
    if taken is None or not (unit or unit_column is not None):
        numeric = [taken] if taken is not None else [i for i in columns.free() if quantities.is_numeric(columns, i)]
        _ask_for_power(columns, numeric, what)
        columns.roles |= dict.fromkeys(numeric, "kw")
        return None
    return Quantity(
        columns=columns, column=taken, factors=TO_KW, unit=unit, highest=MAX_CAP_KW, unit_column=unit_column
    )


def _ask_for_power(columns: Columns, numeric: list[int], what: str) -> None:
    cause = f"the {what} needs one column that names its unit, such as {what}_kw or {what}_mw"
    cause = "no column gives the cap in kW" if what == "cap" else cause
    others = {column: unit for column in numeric if (unit := quantities.other_unit(columns, column, TO_KW))}
    if others and len(others) == len(numeric):
        column, unit = next(iter(others.items()))
        cause = f"{cause}, since {quoted(columns.sheet.header[column])} is in {headings.unit_spelt(unit)}"
        columns.questions.ask(columns.sheet.source, cause, f"A {what} is in kW. {conversion_fix(unit, 'kw')}")
    else:
        columns.ask("kw", cause, [column for column in numeric if column not in others], " (or w=, or mw=)")


def _rank(columns: Columns, column: int, what: str) -> int:
    """How likely a column is to hold the power: 0 if it cannot, 2 if it names its unit too."""
    heading = columns.sheet.header[column]
    name = columns.name(column)
    is_other_unit = _OTHER_UNIT.search(name) or quantities.other_unit(columns, column, TO_KW)
    says_solar = what == "solar" and bool(_SOLAR.search(name))
    if (_NOT_THE_FLEETS.search(name) and not says_solar) or is_other_unit or headings.is_ratio(heading):
        return 0
    unit = quantities.unit_of(columns, column, TO_KW)
    says_cap = bool(headings.CAP.search(name))
    says_load = bool(headings.LOAD.search(name))
    fits = {"cap": says_cap, "load": says_load and not says_cap, "solar": says_solar}[what]
    is_plain = not (says_cap or says_load) and (name in (unit, "value", f"value {unit}") or headings.POWER.search(name))
    return (2 if unit else 1) if (fits or is_plain) and quantities.is_numeric(columns, column) else 0


def take_weekdays(columns: Columns) -> list[int]:
    found = []
    for column in columns.free():
        name = columns.name(column)
        is_other = (_REMARK.search(name) or _PLACE.search(name)) and not weekdays.HEADING.search(name)
        if not is_other and weekdays.are_names(columns.sheet.columns[column]):
            found.append(column)
    columns.roles |= dict.fromkeys(found, "the weekday")
    return found


def check_around(table: NamedSheet) -> None:
    """Refuse a file in which something that belongs to the table stands outside it."""
    sheet = table.sheet
    if table.too_wide:
        raise InputError(sheet.place(min(table.too_wide)), *TOO_MANY_CELLS)
    if table.beside:
        fix = 'Give one list of objects, each with "kw", and "start" and "end" if it needs them.'
        raise InputError(sheet.source, f"{quoted(table.beside[0])} is not a known key beside a list", fix)
    for title in sheet.titles:
        first, *rest = title.split(" ")
        if time_cells.is_dated(first) and any(map(units.is_amount, rest)):
            raise InputError(sheet.source, f"{quoted(title)} stands above the header", "Put the header first.")


def check_the_rest(columns: Columns, finder: EdgeFinder, start: Edge | None, what: str) -> list[str]:
    """Ask about each unread column that could change what the rows mean.

    Returns the headings of those that can be passed over, but are more than remarks and so are worth a note.
    """
    sheet = columns.sheet
    for column, heading in enumerate(sheet.header):
        bounds = headings.side(heading) == "end" or headings.is_duration(heading)
        if bounds and not columns.sample(column) and column not in columns.named("ignore"):
            for row, cell in enumerate(sheet.columns[column]):
                if cell:
                    cause = f"{quoted(heading)} is {quoted(cell)}, not a time"
                    raise InputError(sheet.place(row), cause, "Give a time, or leave the cell empty.")
    passed = []
    # If an unreadable column of times were passed over, every row would start at midnight.
    missed = finder.unreadable("start", "") if finder.lacks_clock(start) else []
    for column in columns.unread():
        heading = sheet.header[column]
        name = columns.name(column)
        is_time = column in finder.kinds or headings.is_duration(heading) or headings.side(heading) == "end"
        is_time = is_time or column in missed
        is_remark = _REMARK.search(name) and not (_PLACE.search(name) or _is_condition(name))
        if not is_time and (is_remark or not name or headings.MONEY.search(name)):
            continue
        if not is_time and sheet.row_name != "entry" and _is_harmless(columns, column, what):
            passed.append(heading)
            continue
        if column in missed or column in finder.unreadable("start", "end"):
            clock_columns.ask_about_spelling(columns, column)
        else:
            _ask_about(columns, column, column in finder.kinds, what)
    return passed


def _ask_about(columns: Columns, column: int, holds_times: bool, what: str) -> None:
    sheet = columns.sheet
    heading = sheet.header[column]
    cell = columns.sample(column)[0]
    noun = "key" if sheet.row_name == "entry" else "column"
    cause = f"{quoted(heading)} is not a known {noun}, and could change what the {what} means"
    fix = f'Call it "start" or "end" if it is one; or remove it, or pass --column {quoted(f"ignore={heading}")}.'
    if headings.is_duration(heading):
        cause = f"{cause} (it holds {quoted(cell)})"
        fix = f"Give each row one end, or one duration like 1:30 under {quoted(heading)}."
    elif headings.side(heading) or headings.TIME.search(columns.name(column)):
        if not (holds_times or time_cells.time_of_day(cell)):
            cause = f"{cause} (it holds {quoted(cell)}, which is not a time)"
        options = " or ".join(f"--column {quoted(f'{role}={heading}')}" for role in ("time", "end"))
        fix = f"If it says when a row holds, write it like 17:30 or 2027-01-09 and pass {options}. If not, remove it."
    columns.questions.ask(sheet.source, cause, fix)


def _is_harmless(columns: Columns, column: int, what: str) -> bool:
    name = columns.name(column)
    cells = set(columns.sheet.columns[column])
    if what != "cap" and quantities.is_numeric(columns, column):
        # A forecast comes with its weather. A second power may be a part of the load.
        return not quantities.unit_of(columns, column, TO_KW) or "load" in _own_names(columns)
    if len(cells) > 1 or _is_condition(name):
        return False
    cell = cells.pop()
    is_conditional = _CONDITIONAL_CELL.fullmatch(cell) or weekdays.mentions_days(cell)
    return (len(columns.sheet.numbers) > 2 and not is_conditional) or _PLACE.search(name) is not None


def _is_condition(name: str) -> bool:
    return bool(_CONDITION.search(name) or weekdays.HEADING.search(name))


def _own_names(columns: Columns) -> str:
    return " ".join(columns.name(column) for column, role in columns.roles.items() if role in TO_KW)
