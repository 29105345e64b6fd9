"""Reads days of driving, from a table of miles in each hour or from a list of trips."""

import unicodedata
from collections import defaultdict
from dataclasses import replace

from valleyfill.model.errors import InputError
from valleyfill.model.slots import DAY_S, HOUR_S
from valleyfill.parsing.columns import quantities
from valleyfill.parsing.columns.quantities import TO_MILES, Quantity
from valleyfill.parsing.columns.roles import COMMON_ROLES, Columns
from valleyfill.parsing.columns.row_times import RowTimes
from valleyfill.parsing.columns.start_and_end import Edge, EdgeFinder, Length
from valleyfill.parsing.logs import energy_columns, log_sheet
from valleyfill.parsing.sheets import headings, units
from valleyfill.parsing.sheets.named_sheet import Named, NamedSheet
from valleyfill.parsing.sheets.open_questions import Questions
from valleyfill.parsing.sheets.rows import Remarks, UnusableRowError, first_few, is_footer

ROLES = ("vehicle", "depart", "arrive", "miles", "km", *COMMON_ROLES)
_USUAL_HEADER = "vehicle,depart,arrive,miles"
_HOURS = [f"h{hour:02}" for hour in range(24)]
_MAX_MILES = 3000
_LONGEST_S = 12 * HOUR_S  # of a trip with no dates that runs past midnight
_DAY = headings.any_of("<(date|day|weekday|datum|tag|wochentag|jour|fecha|dia|data|giorno|dag|dato|week)>")
_CORRECT = "Correct it, or remove the row."

Days = list[tuple[str, tuple[float, ...]]]
"""For each day, the vehicle's name and its miles in each of 24 local hours."""


def is_driving(data: bytes, source: str) -> bool:
    return holds_driving(log_sheet.open_log(data, source, (), _USUAL_HEADER), ())


def holds_driving(table: NamedSheet, named: Named) -> bool:
    """Whether a log is of trips. A log of sessions may give distances too, but it also gives energy."""
    roles = {role for role, _ in named}
    if roles & {"kwh", "wh", *TO_MILES}:
        return bool(roles & TO_MILES.keys())
    columns = Columns(table.sheet, (), Questions(table.sheet.source))
    return _is_hourly(table) or (bool(_distance_ranks(columns)) and not energy_columns.energy_ranks(columns))


def read_days(data: bytes, source: str, dates: str, warnings: list[str], named: Named = ()) -> Days:
    """Read a log of driving. Notes on what is left out, or is read but looks wrong, are added to `warnings`."""
    return days_in(log_sheet.open_log(data, source, named, _USUAL_HEADER), source, dates, warnings, named)


def days_in(table: NamedSheet, source: str, dates: str, warnings: list[str], named: Named) -> Days:
    remarks = Remarks(table.sheet)
    late: list[str] = []
    with Questions(source) as questions:
        columns = Columns(table.sheet, named, questions)
        finder = None if _is_hourly(table) else EdgeFinder(columns, of_a_trip=True)
        if finder:
            days, used = _from_trips(table, columns, finder, dates, remarks, late)
        else:
            days = _from_hours(table, columns, remarks)
            used = len(days)
        if not days:
            raise remarks.nothing_usable()
    warnings += first_few(late)
    warnings += [
        f"{source}: {note}" for note in (*remarks.notes(used), *log_sheet.reading_notes(table, columns, finder))
    ]
    return days


def _is_hourly(table: NamedSheet) -> bool:
    return any(_hour_of(heading) == _HOURS[0] for heading in table.sheet.header)


def _hour_of(heading: str) -> str:
    return " ".join(word for word in headings.plain(heading).split() if word not in TO_MILES)


def _from_hours(table: NamedSheet, columns: Columns, remarks: Remarks) -> Days:
    sheet = table.sheet
    unit_column = quantities.take_unit_column(columns)
    usual_unit = quantities.unit_in_titles(columns, TO_MILES) or "miles"
    hours = []
    for hour in _HOURS:
        column = columns.take(hour, {i: 0 for i, heading in enumerate(sheet.header) if _hour_of(heading) == hour})
        if column is None:
            raise InputError(sheet.source, f"it has no column {hour}", "Give one for each hour, from h00 to h23.")
        unit = quantities.unit_of(columns, column, TO_MILES) or usual_unit
        hours.append(
            Quantity(
                columns=columns, column=column, factors=TO_MILES, unit=unit, highest=_MAX_MILES, unit_column=unit_column
            )
        )
    vehicle = log_sheet.take_vehicle(columns)
    days: Days = []
    for row in range(len(sheet.numbers)):
        try:
            log_sheet.check_width(table, row)
            miles = [found for hour in hours if (found := hour.at(row)) is not None]
            if len(miles) < len(hours):
                raise UnusableRowError(sheet, row, "an hour's distance is missing", "", "Write 0 for an hour at rest.")
        except UnusableRowError as error:
            remarks.leave_out(row, error)
            continue
        if not is_footer(sheet, row):
            days.append(
                ((sheet.columns[vehicle][row] if vehicle is not None else "") or f"row-{row + 1}", tuple(miles))
            )
    return days


def _distance_ranks(columns: Columns) -> dict[int, tuple[bool, bool]]:
    ranks = {}
    for column in columns.free():
        heading = columns.sheet.header[column]
        name = columns.name(column)
        unit = quantities.unit_of(columns, column, TO_MILES)
        is_reading = headings.SOC_OR_ODOMETER.search(name) or headings.side(heading) or "range" in name or " id" in name
        says_distance = (unit or headings.DISTANCE.search(name)) and not is_reading and not headings.is_ratio(heading)
        if name == unit or (says_distance and quantities.is_numeric(columns, column)):
            ranks[column] = (name == unit, bool(unit))
    return ranks


def _take_distance(columns: Columns) -> Quantity | None:
    for unit in TO_MILES:
        for column in columns.named(unit):
            columns.roles[column] = unit
            return Quantity(columns, column, TO_MILES, unit, _MAX_MILES)
    if (taken := columns.take("miles", _distance_ranks(columns))) is None:
        columns.ask("miles", "no column gives the distance", other_roles=" (or km=)")
        return None
    unit_column = quantities.take_unit_column(columns)
    unit = quantities.unit_of(columns, taken, TO_MILES) or quantities.unit_in_titles(columns, TO_MILES)
    if not unit and unit_column is None:
        columns.ask("miles", "it does not say in what unit its distances are", [taken], " (or km=)")
    columns.roles[taken] = unit or "miles"
    return Quantity(
        columns=columns,
        column=taken,
        factors=TO_MILES,
        unit=unit or "miles",
        highest=_MAX_MILES,
        unit_column=unit_column,
    )


def _from_trips(
    table: NamedSheet, columns: Columns, finder: EdgeFinder, dates: str, remarks: Remarks, warnings: list[str]
) -> tuple[Days, int]:
    """The days in a list of trips, and how many rows were used.

    A trip's miles are spread evenly over its time. Each vehicle's date, where there are dates, is a day.
    """
    sheet = table.sheet
    depart, until = log_sheet.take_period(columns, finder, "depart", "arrive")
    distance = _take_distance(columns)
    if (vehicle := log_sheet.take_vehicle(columns)) is None:
        columns.ask("vehicle", "no column names the vehicle")
    if depart is None or until is None or distance is None or vehicle is None:
        return [], 0
    labels = (
        [column for column in columns.free() if _DAY.search(columns.name(column))]
        if _is_undated(finder, depart)
        else []
    )
    if depart.day is not None and not (isinstance(until, Edge) and until.day is not None):
        # A date that only tells days apart needs no order of day and month.
        labels = [depart.day]
        depart = replace(depart, day=None)
    columns.roles |= dict.fromkeys(labels, "date")
    times = RowTimes(columns, (depart, until), None, dates)
    days: dict[tuple[str, object], list[float]] = defaultdict(lambda: [0.0] * 24)
    names: dict[str, str] = {}  # the first spelling of each
    used = 0
    for row, typed in enumerate(sheet.columns[vehicle]):
        try:
            log_sheet.check_width(table, row)
            date_s, start_s, length_s = _trip(table, times, row, depart, until, warnings)
            if (miles := distance.at(row)) is None:
                raise UnusableRowError(sheet, row, "the distance is missing", "", _CORRECT)
            if units.is_blank(typed):
                raise UnusableRowError(sheet, row, "the vehicle is missing", "", "Give every trip its vehicle.")
        except UnusableRowError as error:
            remarks.leave_out(row, error)
            continue
        used += 1
        name = names.setdefault(unicodedata.normalize("NFKC", typed).casefold().rstrip("."), typed)
        day = days[name, date_s or tuple(sheet.columns[column][row] for column in labels)]
        end_s = start_s + max(length_s, 1)
        for hour in range(start_s // HOUR_S, -(-end_s // HOUR_S)):
            within_s = min(end_s, (hour + 1) * HOUR_S) - max(start_s, hour * HOUR_S)
            day[hour % 24] += miles * within_s / (end_s - start_s)
    return [(name, tuple(day)) for (name, _), day in days.items()], used


def _is_undated(finder: EdgeFinder, depart: Edge) -> bool:
    return finder.kinds.get(depart.column) in ("clock", "hours")


def _trip(
    table: NamedSheet, times: RowTimes, row: int, depart: Edge, until: Edge | Length, warnings: list[str]
) -> tuple[int | None, int, int]:
    """One trip: the midnight of its date, if it has one; its start in that day; and its length."""
    start = times.wall(row, depart)
    if start.second is None:
        raise UnusableRowError(table.sheet, row, "depart has a date, and no time of day", "", _CORRECT)
    date_s = start.midnight_s
    start_s = start.second
    if date_s == 0:  # the start is in Unix time
        date_s = start_s // DAY_S * DAY_S
        start_s = start_s % DAY_S
    if isinstance(until, Length):
        length_s = round(times.length_s(row, until))
    else:
        end = times.wall(row, until)
        if end.second is None:
            raise UnusableRowError(table.sheet, row, "arrive has a date, and no time of day", "", _CORRECT)
        if start.midnight_s is not None and end.midnight_s is not None:
            length_s = end.midnight_s + end.second - start.midnight_s - start.second
        else:
            length_s = (end.second - start_s) % DAY_S
            if end.second < start_s and length_s > _LONGEST_S:
                warning = "the trip ends before it starts, so it is taken to end on the next day."
                warnings.append(f"{table.sheet.place(row)}: {warning}")
    if not 0 <= length_s <= DAY_S:
        raise UnusableRowError(table.sheet, row, "the trip ends before it starts, or takes over a day", "", _CORRECT)
    return date_s, start_s, length_s
