"""Checks a column of weekdays beside a cap's dates. It is refused unless it only labels the rows."""

import functools
from collections.abc import Sequence
from datetime import UTC, datetime, tzinfo
from typing import NamedTuple

from valleyfill.model.errors import InputError, quoted
from valleyfill.model.slots import DAY_S, HOUR_S
from valleyfill.model.tables import Span
from valleyfill.parsing.columns.row_times import WallTime
from valleyfill.parsing.sheets import headings, units
from valleyfill.parsing.sheets.sheet import Sheet

HEADING = headings.any_of(
    "day> <days <dow> <tage?> wochentag werktag <jours?> <dias?> <giorn[oi] dag(en|er|ar|e)?> paiva <dzien <den>"
)
_WEEKS = tuple(
    tuple(week.split())
    for week in (
        "monday tuesday wednesday thursday friday saturday sunday",
        "montag dienstag mittwoch donnerstag freitag samstag sonntag",
        "montag dienstag mittwoch donnerstag freitag sonnabend sonntag",
        "lundi mardi mercredi jeudi vendredi samedi dimanche",
        "maandag dinsdag woensdag donderdag vrijdag zaterdag zondag",
        "lunedi martedi mercoledi giovedi venerdi sabato domenica",
        "lunes martes miercoles jueves viernes sabado domingo",
        "segunda terca quarta quinta sexta sabado domingo",
        "mandag tirsdag onsdag torsdag fredag lordag sondag",
        "mandag tisdag onsdag torsdag fredag lordag sondag",
        "maanantai tiistai keskiviikko torstai perjantai lauantai sunnuntai",
        "poniedzialek wtorek sroda czwartek piatek sobota niedziela",
        "pondeli utery streda ctvrtek patek sobota nedele",
    )
)
_SOME_DAYS = headings.any_of(
    "week wochen werktag werkdag work_day business_day arbeitstag feiertag holiday <ouvr <ferie feriali festiv "
    "laborable semaine semana <helg hverdag vardag <arki viikonlop "
    + " ".join(f"<{day}(s|en)?>" for week in _WEEKS for day in week)
)
_MORNING_S = 9 * HOUR_S  # when the night after a day is over
_THURSDAY = 3  # the first day of 1970


class Period(NamedTuple):
    """The time for which one row of the cap holds."""

    row: int
    start: WallTime
    span: Span
    has_own_end: bool


def are_names(cells: Sequence[str]) -> bool:
    return bool(_weeks_with(cells))


def mentions_days(cell: str) -> bool:
    """Whether a cell names some days of the week, as "Mo-Fr", "nur samstags" and "Wochenende" do."""
    name = headings.unaccented(cell)
    days = [word for word in name.split() if any(_day(word, week) is not None for week in _WEEKS)]
    return _SOME_DAYS.search(name) is not None or len(days) > 1


def check(sheet: Sheet, column: int, periods: Sequence[Period], zone: tzinfo | None) -> None:
    """Raises InputError unless each row lies on the weekday that it names. Otherwise the column may limit the rows."""
    cells = sheet.columns[column]
    named = [period for period in periods if not units.is_blank(cells[period.row])]
    # Times in UTC may come with the weekdays of the fleet's own zone.
    readings = [named, [_in_zone(period, zone) for period in named]] if zone else [named]
    # "Di" is a Tuesday in German and a Sunday in French.
    faults = [
        [(period.row, fault) for period in reading if (fault := _fault(period, _day(cells[period.row], week)))]
        for week in _weeks_with(cells)
        for reading in readings
    ]
    heading = sheet.header[column]
    for row, fault in min(faults, key=len)[:1]:
        fix = (
            "For some days only, give each its own row with a date and an end, or write a weekly cap. "
            "If the rows hold on all of their days, remove the column."
        )
        raise InputError(sheet.place(row), f"{quoted(heading)} is {quoted(cells[row])}, but {fault}", fix)


def _in_zone(period: Period, zone: tzinfo) -> Period:
    wall = datetime.fromtimestamp(period.span.start_s, zone).replace(tzinfo=UTC)
    return period._replace(start=WallTime(0, int(wall.timestamp()), None))


def _fault(period: Period, weekday: int | None) -> str:
    day = (period.start.midnight_s or period.start.second or 0) // DAY_S  # Unix time has no midnight
    length_s = period.span.end_s - period.span.start_s
    end_s = (period.start.midnight_s or 0) + (period.start.second or 0) + length_s - day * DAY_S
    if (own := (day + _THURSDAY) % 7) != weekday:
        return f"the row starts on a {_WEEKS[0][own].title()}"
    # A row with no end lasts until the next one, which may come at any time of the next day.
    fits = end_s <= DAY_S + _MORNING_S if period.has_own_end else end_s < 2 * DAY_S
    return "" if fits else "the row lasts beyond that day and the night after"


def _weeks_with(cells: Sequence[str]) -> list[tuple[str, ...]]:
    names = {cell for cell in set(cells) if not units.is_blank(cell)}
    return [week for week in _WEEKS if names and all(_day(name, week) is not None for name in names)]


@functools.lru_cache(maxsize=1024)
def _day(cell: str, week: tuple[str, ...]) -> int | None:
    """The weekday that a cell names in one language, with Monday as 0."""
    name = headings.unaccented(cell).removesuffix(" feira")
    found = [number for number, day in enumerate(week) if len(name) > 1 and day.startswith(name)]
    return found[0] if len(found) == 1 else None
