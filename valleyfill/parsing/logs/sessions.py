"""Reads a log of charging sessions: a fleet's history, or a case to play."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from datetime import tzinfo

from valleyfill.model.errors import InputError, quoted
from valleyfill.model.sessions import ChargingSession
from valleyfill.model.slots import DAY_S, HOUR_S
from valleyfill.parsing.columns.roles import COMMON_ROLES, Columns
from valleyfill.parsing.columns.row_times import RowTimes, WallTime
from valleyfill.parsing.columns.start_and_end import Edge, EdgeFinder, Length
from valleyfill.parsing.logs import energy_columns, log_sheet
from valleyfill.parsing.sheets import units
from valleyfill.parsing.sheets.named_sheet import Named, NamedSheet
from valleyfill.parsing.sheets.open_questions import Questions
from valleyfill.parsing.sheets.rows import Remarks, UnusableRowError
from valleyfill.parsing.text import TIME_FIX

USUAL_MAX_KW = 7.2
MAX_STAY_DAYS = 60
ROLES = (
    "arrive",
    "depart",
    "kwh",
    "wh",
    "vehicle",
    "max_kw",
    "max_w",
    "min_kw",
    "min_w",
    "stated_depart",
    "station",
    *COMMON_ROLES,
)
USUAL_HEADER = "arrive,depart,kwh"
_LEAST_KW = 0.1
_COMPARED_ROWS = 300
_CORRECT = "Correct it, or remove the row."

StationCheck = Callable[[str, str], str]
"""Takes a row's station and its place in the file, and gives the station's name or raises InputError."""


@dataclass(frozen=True, slots=True)
class SessionLog:
    """The sessions of a log, and what was noticed while reading it."""

    sessions: list[ChargingSession]
    too_much: list[str]  # the rows that ask for more than their stay can hold
    has_rates: bool  # every session has its own max_kw
    offsets_s: tuple[int | None, ...]  # of the arrivals, each once; None for those read in the given zone
    zone: tzinfo | None  # as given, or as the log names it
    notes: list[str]  # on rows that are left out or look wrong, and on how the columns were read


def read_sessions(data: bytes, source: str, zone: tzinfo | None) -> list[ChargingSession]:
    return read_log(data, source, zone).sessions


def read_log(
    data: bytes,
    source: str,
    zone: tzinfo | None,
    dates: str = "",
    max_kw: float = USUAL_MAX_KW,
    named: Named = (),
    stations: StationCheck | None = None,
) -> SessionLog:
    """Read a log of sessions. `max_kw` is for rows that give none. Its stations are read only with `stations`."""
    return log_in(log_sheet.open_log(data, source, named, USUAL_HEADER), source, zone, dates, max_kw, named, stations)


def log_in(
    table: NamedSheet,
    source: str,
    zone: tzinfo | None,
    dates: str,
    max_kw: float,
    named: Named,
    stations: StationCheck | None = None,
) -> SessionLog:
    with Questions(source) as questions:
        columns = Columns(table.sheet, named, questions)
        finder = EdgeFinder(columns)
        stated = finder.edge("stated_depart", "end", stated=True)
        arrive, until = log_sheet.take_period(columns, finder, "arrive", "depart")
        unit_notes: list[str] = []
        energy = energy_columns.take_energy(columns, unit_notes)
        times = RowTimes(columns, (arrive, until, stated), zone, dates)
        if arrive is None or until is None:
            raise InputError(source, "its times were not found", f'Start the table with "{USUAL_HEADER}".')
        reader = _Reader(
            table=table,
            columns=columns,
            times=times,
            edges=(arrive, until, stated),
            kwh_at=energy or (lambda _: 0.0),
            usual_kw=max_kw,
            unit_notes=unit_notes,
            stations=stations,
        )
        sessions = reader.sessions()
    notes = [*reader.remarks.notes(len(sessions)), *unit_notes, *log_sheet.reading_notes(table, columns, finder)]
    return SessionLog(
        sessions=sessions,
        too_much=reader.too_much,
        has_rates=reader.has_rates,
        offsets_s=tuple(reader.offsets_s),
        zone=zone or times.zone(0, arrive),
        notes=[f"{source}: {note}" for note in notes],
    )


class _Reader:
    """Turns each row of a log into a session, once the columns of its times and energy are known."""

    def __init__(
        self,
        table: NamedSheet,
        columns: Columns,
        times: RowTimes,
        edges: tuple[Edge, Edge | Length, Edge | None],
        kwh_at: Callable[[int], float | None],
        usual_kw: float,
        unit_notes: list[str],
        stations: StationCheck | None,
    ) -> None:
        self._table = table
        self._sheet = table.sheet
        self._times = times
        self._arrive, self._until, self._stated = edges
        self._kwh_at = kwh_at
        self._usual_kw = usual_kw
        self._lowest = energy_columns.take_power(columns, "min", unit_notes)
        self._highest = energy_columns.take_power(columns, "max", unit_notes)
        self._vehicle = log_sheet.take_vehicle(columns)
        self._identities = log_sheet.identities(columns, self._vehicle)
        self._stations = stations
        self._station = log_sheet.take_station(columns) if stations else None
        self._seen: set[tuple[tuple[str, ...], float, float, float]] = set()
        self.remarks = Remarks(table.sheet)
        self._drop_average(columns, unit_notes)
        self.too_much: list[str] = []
        self.has_rates = True
        self.offsets_s: dict[int | None, None] = {}

    def sessions(self) -> list[ChargingSession]:
        sessions = []
        for row in range(len(self._sheet.numbers)):
            try:
                sessions.append(self._session(row))
            except UnusableRowError as error:
                self.remarks.leave_out(row, error)
        if not sessions:
            raise self.remarks.nothing_usable()
        return sessions

    def _drop_average(self, columns: Columns, notes: list[str]) -> None:
        """Ignore a column of power that turns out to be averages: as limits, they would leave no time to spare."""
        if self._highest is None:
            return
        count = len(self._sheet.numbers)
        powers_kw = []
        for row in range(0, count, count // _COMPARED_ROWS + 1):
            with suppress(UnusableRowError):
                _, arrive_s, depart_s = self._stay(row)
                if (kwh := self._kwh_at(row)) and (logged_kw := self._highest.at(row)):
                    powers_kw.append((logged_kw, kwh * HOUR_S / (depart_s - arrive_s)))
        self.remarks = Remarks(self._sheet)  # these rows are read again
        if not energy_columns.are_averages(powers_kw):
            return
        column = self._highest.column
        finding = f"{quoted(self._sheet.header[column])} is the energy divided by the stay in nearly all rows"
        if energy_columns.says_highest(columns, column):
            notes.append(f"{finding}. If it is an average, remove it, since it leaves no time to move the charge to.")
        else:
            notes.append(f'{finding}, so it is taken for an average. If it is a limit, call it "max_kw".')
            del columns.roles[column]
            self._highest = None

    def _stay(self, row: int) -> tuple[WallTime, float, float]:
        log_sheet.check_width(self._table, row)
        arrival = self._times.wall(row, self._arrive)
        arrive_s = self._instant_s(row, self._arrive, arrival, 0)
        if isinstance(self._until, Length):
            depart_s = arrive_s + round(self._times.length_s(row, self._until))
        else:
            depart_s = self._instant_s(row, self._until, self._times.end_wall(row, self._until, arrival), arrive_s)
        if depart_s <= arrive_s:
            reason = "the car departs before it arrives" if depart_s < arrive_s else "the car departs as it arrives"
            raise UnusableRowError(self._sheet, row, reason, "", _CORRECT)
        if depart_s - arrive_s > MAX_STAY_DAYS * DAY_S:
            raise UnusableRowError(self._sheet, row, f"the car stays over {MAX_STAY_DAYS} days", "", _CORRECT)
        return arrival, arrive_s, depart_s

    def _session(self, row: int) -> ChargingSession:
        arrival, arrive_s, depart_s = self._stay(row)
        if (kwh := self._kwh_at(row)) is None:
            raise UnusableRowError(self._sheet, row, "the energy is missing", "", _CORRECT)
        own_kw = self._max_kw(row)
        rate_kw = own_kw or self._usual_kw
        min_kw = (self._lowest.at(row) if self._lowest else None) or 0.0
        if min_kw > rate_kw:
            raise UnusableRowError(self._sheet, row, "min_kw is above max_kw", "", _CORRECT)
        key = (self._identities[row], arrive_s, depart_s, kwh)
        if self._identities[row] and key in self._seen:
            raise UnusableRowError(self._sheet, row, "an earlier row is repeated", "", _CORRECT)
        self._seen.add(key)
        self.has_rates = self.has_rates and own_kw is not None
        is_named = arrival.offset_s is not None or self._times.names_its_zone(self._arrive)
        wall_s = (arrival.midnight_s or 0) + (arrival.second or 0)
        self.offsets_s[round(wall_s - arrive_s) if is_named else None] = None
        if kwh > (most_kwh := rate_kw * (depart_s - arrive_s) / HOUR_S) + 0.01:
            cause = f"{kwh:g} kWh is more than the {most_kwh:.1f} that {rate_kw:g} kW can give"
            self.too_much.append(f"{self._sheet.place(row)}: {cause}")
        vehicle = "" if self._vehicle is None else self._sheet.columns[self._vehicle][row]
        station = "" if self._station is None else self._sheet.columns[self._station][row]
        return ChargingSession(
            vehicle=f"row-{row + 1}" if units.is_blank(vehicle) else vehicle,
            arrive_s=arrive_s,
            depart_s=depart_s,
            kwh=kwh,
            max_kw=rate_kw,
            min_kw=min_kw,
            stated_depart_s=self._stated_s(row, arrival, arrive_s),
            station=self._stations(station, self._sheet.place(row)) if self._stations else "",
        )

    def _instant_s(self, row: int, edge: Edge, wall: WallTime, after_s: float) -> float:
        if wall.second is None:
            raise UnusableRowError(self._sheet, row, f"{edge.role} has a date, and no time of day", "", TIME_FIX)
        first_s, second_s = self._times.readings_s(row, edge, wall)
        if first_s < second_s and first_s <= after_s:
            return second_s
        if first_s < second_s:
            self.remarks.warn(row, f"{edge.role} is in the hour that comes twice, and is taken as the first")
        elif first_s > second_s:
            self.remarks.warn(row, f"{edge.role} is in the hour that the clocks skip, and is read by the clock before")
        return first_s

    def _max_kw(self, row: int) -> float | None:
        """A row's highest power, if usable.

        A logged peak is zero where nothing flowed, and the session still counts.
        """
        try:
            own_kw = self._highest.at(row) if self._highest else None
        except UnusableRowError as error:
            self.remarks.warn(row, f"{error.reason}, so it counts as not given")
            return None
        if own_kw is not None and own_kw < _LEAST_KW:
            self.remarks.warn(row, f"max_kw is below {_LEAST_KW}, so it counts as not given")
            return None
        return own_kw

    def _stated_s(self, row: int, arrival: WallTime, arrive_s: float) -> float | None:
        if self._stated is None or self._times.is_blank(row, self._stated):
            return None
        try:
            return self._instant_s(row, self._stated, self._times.end_wall(row, self._stated, arrival), arrive_s)
        except UnusableRowError as error:
            self.remarks.warn(row, f"{error.reason}, so it counts as not given")
            return None
