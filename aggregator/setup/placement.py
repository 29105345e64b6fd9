"""Puts a vehicle on a circuit in fleet.toml, and leaves the rest of that file as it was written."""

from pathlib import Path

import tomlkit
from tomlkit.exceptions import TOMLKitError

from aggregator.config_circuits import WIRING_FIX, missing_line
from aggregator.wiring.circuits import LINES, Connection, Wiring
from valleyfill.model.errors import InputError, quoted, suggest
from valleyfill.parsing.text import decode
from valleyfill.runtime.config import MAX_FLEET_BYTES
from valleyfill.runtime.files import read_input


def chosen(wiring: Wiring, vehicle: str, circuit: str | None, lines: str | None) -> Connection | None:
    """Where `enrol` puts a vehicle. What the options leave open stays as it was, or is the only choice there is."""
    if not wiring:
        if circuit or lines:
            fix = 'Add one first, like [[circuit]] with name = "main" and amps = 25 below it.'
            raise InputError("--circuit" if circuit else "--lines", "the fleet's config has no circuit", fix)
        return None
    before = wiring.chargers.get(vehicle)
    only = next(iter(wiring.circuits)) if len(wiring.circuits) == 1 else None
    name = circuit or (before.circuit if before else only)
    if name is None:
        if lines:
            raise InputError("--lines", "the fleet has several circuits", "Say which one with --circuit.")
        return None
    if name not in wiring.circuits:
        raise InputError("--circuit", f"no circuit is called {quoted(name)}", suggest(name, wiring.circuits))
    if lines is None:
        # On another circuit it may well be on other lines.
        if before and before.circuit == name:
            return before
        return Connection(name, LINES[:1] if wiring.circuits[name].lines == 1 else ())
    try:
        connection = Connection.of(name, lines)
    except ValueError:
        raise InputError("--lines", f"{quoted(lines)} is not a wiring", WIRING_FIX) from None
    if problem := missing_line(wiring.circuits[name], connection):
        raise InputError("--lines", f"{vehicle} {problem}", "Correct it, or else lines in that circuit.")
    return connection


def edited(path: Path, vehicle: str, connection: Connection) -> str:
    """The text of a fleet.toml, with the vehicle on that circuit and on no other."""
    try:
        document = tomlkit.parse(decode(read_input(path, MAX_FLEET_BYTES), str(path)))
    except TOMLKitError as error:
        fix = f'Nothing was changed. Write "{vehicle}" = "{connection.text}" among the circuit\'s chargers yourself.'
        raise InputError(str(path), f"it cannot be edited ({error})", fix) from None
    for section in document["circuit"]:
        if section["name"].strip() == connection.circuit:
            section.setdefault("chargers", {})
            section["chargers"][vehicle] = connection.text
        elif vehicle in section.get("chargers", ()):
            del section["chargers"][vehicle]
    return tomlkit.dumps(document)


def sentence(wiring: Wiring, vehicle: str, connection: Connection | None) -> str:
    """What `enrol` says of it. Nothing, in a fleet with no circuits."""
    if connection is None:
        everywhere = "It is on no circuit, so it counts on every line of every one. Give --circuit and --lines."
        return everywhere if wiring else ""
    on_circuit = f"{vehicle} is on the circuit {quoted(connection.circuit)}"
    if connection.lines:
        return f"{on_circuit}, wired {connection.text}."
    if (before := wiring.chargers.get(vehicle)) and before.lines:
        again = f"If it is still wired {before.text} there, enrol it again with --lines {before.text}."
        return f"{on_circuit}, and now counts on all its lines, since another circuit may have other ones. {again}"
    return f"{on_circuit}, and counts on all its lines. Once you know its wiring, give that like --lines L2L3L1."
