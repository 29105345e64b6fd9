"""What reading a log of sessions and a log of trips share: opening it, and finding its times and vehicles."""

from dataclasses import replace

from valleyfill.model.errors import InputError
from valleyfill.parsing.columns import clock_columns
from valleyfill.parsing.columns.roles import Columns
from valleyfill.parsing.columns.start_and_end import Edge, EdgeFinder, Length
from valleyfill.parsing.sheets import headings, units
from valleyfill.parsing.sheets.named_sheet import Named, NamedSheet, read_sheet
from valleyfill.parsing.sheets.open_questions import listed
from valleyfill.parsing.sheets.rows import LOG_LIMITS, MAX_BYTES, UnusableRowError, is_total
from valleyfill.parsing.sheets.sheet import TOO_MANY_CELLS
from valleyfill.parsing.sheets.size_limits import CUT_DOWN

_NO_NAME = headings.any_of(
    "model type <typ> <make> <age> year class <status <count number_of capacity input zip postal <mail"
)
_ID = headings.any_of("<(id|uuid|nr|no|number|ref|reference)> nummer> ^(session|transaction|user)(id)?$")
_PLUG = headings.any_of("connector <port> socket outlet evse station charger charge_point ladepunkt wallbox laadpa")
_SHARED_ID = headings.any_of("<site location standort depot fleet customer account tarif invoice phase <of>")
_UNREAD_SHOWN = 8


def open_log(data: bytes, source: str, named: Named, usual_header: str) -> NamedSheet:
    if len(data) > MAX_BYTES:
        raise InputError(source, f"it is over {MAX_BYTES // 10**6} MB", CUT_DOWN)
    table = read_sheet(data, source, LOG_LIMITS, named, usual_header)
    # A total may come with the first and the last time. "Total" in other rows too is an operator's name.
    *firsts, last = table.sheet.columns[0] if table.sheet.columns else ("",)
    if firsts and is_total(last) and last not in firsts:
        return replace(table, sheet=table.sheet.only(range(len(firsts))))
    return table


def check_width(table: NamedSheet, row: int) -> None:
    if row in table.too_wide:
        raise UnusableRowError(table.sheet, row, TOO_MANY_CELLS[0], "", TOO_MANY_CELLS[1])


def take_period(
    columns: Columns, finder: EdgeFinder, start_role: str, end_role: str
) -> tuple[Edge | None, Edge | Length | None]:
    """Find the columns of each row's start, and of its end or duration. The user is asked for what is not found."""
    start, end = finder.pair(start_role, end_role)
    if start is None and end is None:
        start, end = finder.unknown_pair(start_role, end_role)
    until = finder.with_length(end) if end else finder.length()
    unreadable = finder.unreadable("start", "") if finder.lacks_clock(start) else []
    unreadable += finder.unreadable("end") if until is None or (end and finder.lacks_clock(end)) else []
    if unreadable:
        clock_columns.ask_about_spelling(columns, unreadable[0])
        return start, until
    if start and not end and not columns.named(start_role):
        labels = [columns.sheet.header[column] for column in (start.column, start.day) if column is not None]
        if not any(map(headings.side, labels)):
            columns.ask(start_role, "it does not say whether its one time is a start or an end", [start.column])
    times = [column for column in columns.free() if column in finder.kinds]
    for role, found in ((start_role, start), (end_role, until)):
        if found is None:
            others = " (or hours=, minutes= or seconds=, for a duration)" if role == end_role else ""
            columns.ask(role, f"no column gives the time to {role}", times, others)
    return start, until


def take_vehicle(columns: Columns) -> int | None:
    """Find the column that names the vehicle. Failing that a driver's name serves, and then a bare id."""

    def rank(column: int) -> int:
        name = columns.name(column)
        if _NO_NAME.search(name) or headings.units_in(name) or (headings.side(name) and name != "van"):
            return 0
        if headings.VEHICLE.search(name) and not headings.SOC_OR_ODOMETER.search(name):
            return 4 if name == "vehicle" else 3
        return 2 if headings.DRIVER.search(name) else int(name == "id")

    column = next(iter(columns.named("vehicle")), None)
    if column is None:
        column = max(filter(rank, columns.free()), key=rank, default=None)
    if column is not None:
        columns.roles[column] = "vehicle"
    return column


def take_station(columns: Columns) -> int | None:
    """Find the column that names the charger."""
    ranks = dict.fromkeys(columns.named("station"), True)
    names = {column: columns.name(column) for column in columns.free()}
    return columns.take("station", ranks or {i: name == "station" for i, name in names.items() if _PLUG.search(name)})


def identities(columns: Columns, vehicle: int | None) -> list[tuple[str, ...]]:
    """For each row, the cells that tell it from another session at the same times. Empty if it has no id or vehicle."""
    names = {column: columns.name(column) for column in columns.free()}
    ids = [i for i, name in names.items() if _ID.search(name) and not _SHARED_ID.search(name)]
    ids += [] if vehicle is None else [vehicle]
    # One card may start two chargers.
    others = [i for i, name in names.items() if _PLUG.search(name) or _ID.search(name) or headings.VEHICLE.search(name)]
    others += columns.named("station")
    cells = columns.sheet.columns
    return [
        () if all(units.is_blank(cells[i][row]) for i in ids) else tuple(cells[i][row] for i in (*ids, *others))
        for row in range(len(columns.sheet.numbers))
    ]


def reading_notes(table: NamedSheet, columns: Columns, finder: EdgeFinder | None) -> list[str]:
    """Notes on which columns were read as what, and which were not read, with those that may matter first."""
    header = table.sheet.header
    kinds = finder.kinds if finder else {}
    unread = sorted(columns.unread(), key=lambda i: (i not in kinds, not headings.units_in(header[i])))
    names = [header[column] for column in unread if header[column] != "sheet"]
    passed = f"It does not read {listed(names, _UNREAD_SHOWN)}." if names else ""
    note = " ".join(filter(None, (columns.reading(), passed)))
    return list(filter(None, (note, *table.notes)))
