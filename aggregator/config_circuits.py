"""Reads the [[circuit]] sections of fleet.toml, and checks that they form trees."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

from aggregator.wiring.circuits import LINES, MAX_CIRCUITS, MAX_DEPTH, Circuit, Connection, Wiring
from valleyfill.model.errors import InputError, quoted, suggest
from valleyfill.parsing.toml_table import TomlTable, to_number, within
from valleyfill.protocol import topics

MAX_AMPS = 100_000
KEYS = ("name", "parent", "amps", "kw", "unbalance_amps", "lines", "chargers", "safe_amps", "meter")
WIRING_FIX = (
    'Give the lines in the order of the charger\'s phases, like "L1L2L3", "L2L3L1" or "L3". '
    'Between two lines it is like "L1-L2", and otherwise "unknown".'
)
_MAX_KW = 100_000
_MAX_NAME_LENGTH = 64
_MOST_SUGGESTED = 10
_NAME_FIX = f'Give it a name of up to {_MAX_NAME_LENGTH} characters, like name = "main".'
_CHARGERS_FIX = 'Write it like chargers = { van-07 = "L1L2L3", bike = "L3" }.'


def read_wiring(root: TomlTable) -> Wiring:
    sections = root.sections("circuit", KEYS)
    if len(sections) > MAX_CIRCUITS:
        fix = "Leave out those that only one charger is on, or split the site into several fleets."
        raise InputError(sections[MAX_CIRCUITS].place(), f"there are over {MAX_CIRCUITS} circuits", fix)
    circuits: dict[str, Circuit] = {}
    section_of: dict[str, TomlTable] = {}
    chargers: dict[str, Connection] = {}
    for section in sections:
        circuit = _circuit(section)
        if circuit.name in circuits:
            first = section_of[circuit.name].place("name")
            raise section.error("name", f"is {quoted(circuit.name)}, as in {first}", "Give each a name of its own.")
        circuits[circuit.name] = circuit
        section_of[circuit.name] = section
        for vehicle, connection in _chargers(section, circuit.name):
            if vehicle in chargers:
                raise InputError(
                    section.entry_place("chargers", vehicle),
                    f"{vehicle} is on the circuit {quoted(chargers[vehicle].circuit)} already",
                    "Name it only in the circuit nearest to it. It counts on those above that too.",
                )
            chargers[vehicle] = connection
    _check_parents(circuits, section_of)
    for name, section in section_of.items():
        _check_path(circuits, name, section)
    for name, circuit in circuits.items():
        circuits[name] = replace(circuit, lines=min(each.lines for each in Wiring(circuits).path(name)))
    for vehicle, connection in chargers.items():
        if problem := missing_line(circuits[connection.circuit], connection):
            place = section_of[connection.circuit].entry_place("chargers", vehicle)
            raise InputError(place, f"{vehicle} {problem}", "Correct its wiring, or else lines in the circuit.")
    return Wiring(circuits, chargers)


def missing_line(circuit: Circuit, connection: Connection) -> str:
    """What to say of a charger that is on a line which its circuit lacks."""
    present = LINES[: circuit.lines]
    missing = [line for line in connection.lines if line not in present]
    return f"is on {missing[0]}, but {quoted(circuit.name)} has only {' and '.join(present)}" if missing else ""


def _circuit(section: TomlTable) -> Circuit:
    name = section.parsed("name", _name, _NAME_FIX)
    if "amps" not in section and "kw" not in section:
        fix = "Give its fuse like amps = 32, which holds on each line, or its power like kw = 22."
        raise InputError(section.place(), f"the circuit {quoted(name)} has neither amps nor kw", fix)
    amps_fix = f"Give the amps of one line as a plain number, like 32, from 0 to {MAX_AMPS}."
    amps = section.optional("amps", _amps, amps_fix)
    return Circuit(
        name=name,
        parent=section.text("parent", "Give the name of the circuit that feeds it, in quotes.", ""),
        amps=amps,
        kw=section.number("kw", 0, _MAX_KW) if "kw" in section else None,
        unbalance_amps=section.optional("unbalance_amps", _amps, amps_fix),
        lines=section.parsed("lines", _line_count, "Give 1, 2 or 3: how many lines the supply has.", len(LINES)),
        safe_amps=_safe_amps(section, amps),
    )


def _safe_amps(section: TomlTable, amps: float | None) -> float | None:
    if "meter" not in section:
        if "safe_amps" in section:
            fix = "Add a [circuit.meter] below this circuit, or take safe_amps out."
            raise section.error("safe_amps", "has no effect without a meter", fix)
        return None
    if amps is None:
        raise section.error("meter", "has no fuse to guard", "Give the circuit's fuse, like amps = 32.")
    fix = f"Give what the chargers may draw on each line while the meter is lost, from 0 to the circuit's {amps:g} A."
    return section.parsed("safe_amps", lambda value: within(_amps(value), 0, amps), fix, 0.0)


def _line_count(value: Any) -> int:
    if (count := to_number(value)) not in (1, 2, 3):
        raise ValueError
    return int(count)


def _name(value: Any) -> str:
    if not (isinstance(value, str) and value.isprintable() and 0 < len(value.strip()) <= _MAX_NAME_LENGTH):
        raise ValueError
    return value.strip()


def _amps(value: Any) -> float:
    return within(to_number(value.strip().removesuffix("A") if isinstance(value, str) else value), 0, MAX_AMPS)


def _table(value: Any) -> dict[str, Any]:
    if not isinstance(value, dict):
        raise ValueError
    return value


def _chargers(section: TomlTable, circuit: str) -> Iterator[tuple[str, Connection]]:
    def error(vehicle: str, cause: str, fix: str) -> InputError:
        return InputError(section.entry_place("chargers", vehicle), cause, fix)

    for vehicle, words in section.parsed("chargers", _table, _CHARGERS_FIX, dict[str, Any]()).items():
        if not topics.is_name(vehicle):
            raise error(vehicle, f"{quoted(vehicle)} is not a vehicle's name", topics.NAME_RULE)
        if isinstance(words, dict):
            fix = f"{_CHARGERS_FIX} A name with a dot goes in quotes."
            raise error(vehicle, f"the wiring of {vehicle} is a table", fix)
        try:
            yield vehicle, Connection.of(circuit, str(words))
        except ValueError:
            raise error(vehicle, f"the wiring of {vehicle} is {quoted(words)}", WIRING_FIX) from None


def _check_parents(circuits: dict[str, Circuit], section_of: dict[str, TomlTable]) -> None:
    for name, circuit in circuits.items():
        if circuit.parent and circuit.parent not in circuits:
            others = [other for other in circuits if other != name]
            fix = suggest(circuit.parent, others)
            if not (fix.startswith("Did") or 0 < len(others) <= _MOST_SUGGESTED):
                fix = "Add a [[circuit]] of that name, or leave parent out if the supply feeds this one."
            raise section_of[name].error("parent", f"is {quoted(circuit.parent)}, which no circuit is called", fix)


def _check_path(circuits: dict[str, Circuit], name: str, section: TomlTable) -> None:
    """A circuit that only hangs below a loop passes, since one that is part of the loop will not."""
    path = [name]
    while (parent := circuits[path[-1]].parent) and parent not in path and len(path) <= MAX_DEPTH:
        path.append(parent)
    if parent == name:
        loop = ", fed by ".join(map(quoted, [*path, name]))
        raise section.error("parent", f"makes a loop: {loop}", "Leave parent out of the one that the supply feeds.")
    if len(path) > MAX_DEPTH:
        fix = "Leave out circuits that cannot be the first to fill, and check that the parents make no loop."
        raise section.error("parent", f"puts {quoted(name)} more than {MAX_DEPTH} circuits deep", fix)
