"""A case's circuits.csv and stations.csv: its fuses, and the lines that each charger hangs on."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path

from aggregator.wiring.circuits import MAX_CIRCUITS, MAX_DEPTH, Circuit, Connection, Wiring
from simulator import case_files
from valleyfill.model.errors import InputError, quoted, suggest
from valleyfill.model.phases import ALL_THREE, PhaseUse
from valleyfill.model.sessions import ChargingSession
from valleyfill.parsing.logs.log_sheet import check_width
from valleyfill.parsing.sheets import headings, units
from valleyfill.parsing.sheets.named_sheet import read_sheet
from valleyfill.parsing.sheets.open_questions import listed
from valleyfill.parsing.sheets.rows import CAP_LIMITS, Row, is_total

_CIRCUIT_HEADINGS = ("circuit", "parent", "amps")
_STATION_HEADINGS = ("station", "circuit", "lines", "volts")
_UNITS = {"amps": "a", "volts": "v"}
_AMPS = (1, 10_000)
_VOLTS = (90, 600)
_LEAST_AMPS = 6
_FEW_CHOICES = 12
_NAME_LENGTH = 64


@dataclass(frozen=True, slots=True)
class Station:
    """One charger. Its `volts` are between its two lines, or else from each line to neutral."""

    connection: Connection
    volts: float

    @property
    def phases(self) -> int:
        """One, if its lines are not known: all its power may be on any of them."""
        return 1 if self.connection.between_lines else len(self.connection.lines) or 1

    def phases_of(self, session: ChargingSession) -> int:
        """How many a car draws on. Its least power is 6 A on each, and without one it uses all."""
        if not session.min_kw:
            return self.phases
        return max(1, min(self.phases, round(session.min_kw * 1000 / _LEAST_AMPS / self.volts)))


@dataclass(frozen=True, slots=True)
class WiredSite:
    """The circuits and the stations of a case, each by name."""

    circuits: Mapping[str, Circuit]
    stations: Mapping[str, Station]

    @property
    def wiring(self) -> Wiring:
        """With a charger for each station."""
        return Wiring(self.circuits, {name: station.connection for name, station in self.stations.items()})

    def phase_use(self, session: ChargingSession) -> PhaseUse:
        """What an agent would report once its car has shown its phases."""
        station = self.stations[session.station]
        phases = station.phases_of(session)
        shown = ALL_THREE[:phases] if phases < station.phases else ()
        return PhaseUse(station.volts * phases, station.volts * station.phases, shown)

    def behind_fuse(self, amps: float) -> "WiredSite":
        """The same site, with one more circuit that feeds all the others."""
        name = max(self.circuits, key=len) + "+"
        below = {each.name: replace(each, parent=each.parent or name) for each in self.circuits.values()}
        return WiredSite({name: Circuit(name, amps=amps), **below}, self.stations)

    def known_station(self, cell: str, place: str) -> str:
        """Check the station of a plug-in."""
        if cell in self.stations:
            return cell
        if units.is_blank(cell):
            fix = f'With {case_files.STATIONS}, each plug-in needs one, in a column called "station".'
            raise InputError(place, "it names no station", fix)
        fix = suggest(cell, self.stations) if len(self.stations) <= _FEW_CHOICES else "Add a row for it there."
        raise InputError(place, f"the station {quoted(cell)} is not in {case_files.STATIONS}", fix)


def past_station(cell: str, _place: str) -> str:
    """A history may name no station, or one that has since been removed."""
    return cell


def read_site(folder: Path, notes: list[str]) -> WiredSite | None:
    """None for a case with neither file."""
    circuits_path, stations_path = (case_files.find(folder, n) for n in (case_files.CIRCUITS, case_files.STATIONS))
    if circuits_path is None and stations_path is None:
        return None
    if circuits_path is None:
        raise _lacks(folder, case_files.CIRCUITS, _CIRCUIT_HEADINGS, case_files.STATIONS)
    if stations_path is None:
        raise _lacks(folder, case_files.STATIONS, _STATION_HEADINGS, case_files.CIRCUITS)
    circuits = _circuits(_rows(circuits_path, _CIRCUIT_HEADINGS, notes))
    rows = _rows(stations_path, _STATION_HEADINGS, notes)
    return WiredSite(circuits, {name: _station(row, circuits) for name, row in rows.items()})


def _lacks(folder: Path, name: str, wanted: tuple[str, ...], other: str) -> InputError:
    fix = f'Add one that starts with "{",".join(wanted)}", or remove {other}.'
    return InputError(str(folder), f"it has {other}, but no {name}", fix)


def _circuits(rows: Mapping[str, Row]) -> dict[str, Circuit]:
    circuits: dict[str, Circuit] = {}
    for name, row in rows.items():
        if len(circuits) == MAX_CIRCUITS:
            raise InputError(row.place, f"there are over {MAX_CIRCUITS} circuits", "Study a part of the site.")
        if len(name) > _NAME_LENGTH or not name.isprintable():
            fix = f"Give it one line of up to {_NAME_LENGTH} characters."
            raise InputError(row.place, f"{quoted(name)} cannot be the name of a circuit", fix)
        parent = row.cells["parent"]
        if parent not in rows and not units.is_blank(parent):
            raise InputError(row.place, f"the parent {quoted(parent)} is not a circuit", suggest(parent, rows))
        circuits[name] = Circuit(name, parent if parent in rows else "", row.number("amps", *_AMPS))
    for name, row in rows.items():
        path = [name]
        while (parent := circuits[path[-1]].parent) and parent not in path:
            path.append(parent)
            if len(path) > MAX_DEPTH:
                cause = f"{quoted(name)} is over {MAX_DEPTH} circuits deep"
                raise InputError(row.place, cause, "Leave out those that can never be the limit.")
        if parent == name:
            cause = f"the parents of {quoted(name)} lead back to it"
            raise InputError(row.place, cause, "Leave the parent empty for the circuit at the supply.")
    return circuits


def _station(row: Row, circuits: Mapping[str, Circuit]) -> Station:
    circuit = row.cells["circuit"]
    if circuit not in circuits:
        cause = f"the circuit {quoted(circuit)} is not in {case_files.CIRCUITS}"
        raise InputError(row.place, cause, suggest(circuit, circuits))
    try:
        connection = Connection.of(circuit, row.cells["lines"])
    except ValueError:
        fix = "Write L1L2L3 or a rotation such as L2L3L1, one line such as L3, two such as L1-L2, or unknown."
        raise InputError(row.place, f"lines is {quoted(row.cells['lines'])}", fix) from None
    return Station(connection, row.number("volts", *_VOLTS))


def _rows(path: Path, wanted: tuple[str, ...], notes: list[str]) -> dict[str, Row]:
    """A table's rows, by the name in the first of the wanted columns."""
    usual = ",".join(wanted)
    spelt = {each: name for name in wanted for each in (name, f"{name} {_UNITS.get(name, 'name')}")}
    table = read_sheet(*case_files.read(path), CAP_LIMITS, [(name, each) for each, name in spelt.items()], usual)
    sheet = table.sheet
    header = [spelt.get(headings.plain(heading)) for heading in sheet.header]
    for name in wanted:
        if header.count(name) != 1:
            cause = f"it has {header.count(name) or 'no'} columns called {name}"
            raise InputError(str(path), cause, f'Start the table with "{usual}".')
    unread = [sheet.header[at] for at, name in enumerate(header) if name is None and any(sheet.columns[at])]
    notes += [f"{path}: {note}" for note in table.notes]
    if unread:
        notes.append(f"{path}: It does not read {listed(unread)}.")
    rows: dict[str, Row] = {}
    for index in range(len(sheet.numbers)):
        check_width(table, index)
        cells = {name: sheet.columns[header.index(name)][index] for name in wanted}
        if index == len(sheet.numbers) - 1 and rows and is_total(cells[wanted[0]]):
            notes.append(f"{sheet.place(index)} is taken for a total, and is not read.")
            break
        for name in cells.keys() & _UNITS.keys():
            cells[name] = cells[name].removesuffix(_UNITS[name].upper()).strip()
        name = cells[wanted[0]]
        if not name:
            raise InputError(sheet.place(index), f"the {wanted[0]} has no name", "Give it one, or remove the row.")
        if name in rows:
            raise InputError(sheet.place(index), f"{quoted(name)} is listed twice", "Remove one of its rows.")
        rows[name] = Row(sheet.place(index), cells)
    return rows
