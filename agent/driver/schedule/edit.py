"""Edits schedule.toml for a driver, keeping its comments. No edit is written unless the result can be read."""

import os
import re
import tempfile
import tomllib
from collections.abc import Mapping, Sequence
from datetime import date
from pathlib import Path

import tomlkit

from agent.driver.schedule.dates import periods
from agent.driver.schedule.file import ScheduleText
from valleyfill.model.errors import InputError, quoted
from valleyfill.model.trips import Schedule
from valleyfill.runtime.files import sync_folder

_HEADING = re.compile(r"\s*\[\[\s*[\"']?trip[\"']?\s*\]\]")


def _option(key: str) -> str:
    return f"--{key.replace('_', '-')}"


def _in_options(sentence: str) -> str:
    """From the file's spelling of keys, such as `days = "Sat"`, to the command's."""
    return re.sub(r"\btrip\.(days)|\b([a-z_]+) =(?: true)?", lambda key: _option(key[1] or key[2]), sentence)


class _TypedTrip(ScheduleText):
    """A trip from a command's options, which are named like its keys."""

    def error(self, key: str, cause: str, fix: str) -> InputError:
        cause = cause if cause.startswith('is "') else _in_options(cause)  # what the user typed stays as it is
        return InputError(_option(key), f"it {cause}", _in_options(fix).replace(", in quotes", ""))


def trip_text(values: Mapping[str, object]) -> str:
    return "[[trip]]\n" + tomlkit.dumps({key: value for key, value in values.items() if value})


def add_trip(path: Path, values: Mapping[str, object]) -> Schedule:
    """Add a trip from the command's options. An error names the option that is wrong."""
    for key, value in values.items():
        try:
            ScheduleText.of(trip_text({key: value}), "")
        except (InputError, UnicodeError):
            fix = "Shorten it, and leave out curly quotes and unusual characters."
            raise InputError(_option(key), f"{quoted(value)} cannot be written in the schedule", fix) from None
    # First with stand-ins for what is missing, so that a wrong value is named before a missing one.
    stand_ins = {"days": not values.get("date") and "Mon", "charge_to": "80%"}
    for trial in (stand_ins | {key: value for key, value in values.items() if value}, values):
        _TypedTrip.of(trip_text(trial), "trip add").schedule()
    root = ScheduleText.read(path)
    places = [*_trip_places(root), f"--leave {values['leave']}"]
    content = f"{root.content.rstrip()}\n\n{trip_text(values)}".lstrip("\n")
    return _write(path, content, places)


def remove_trip(path: Path, index: int) -> Schedule:
    """Comments on lines of their own stay."""
    root = ScheduleText.read(path)
    lines = root.content.split("\n")
    edges = [number for number, line in enumerate(lines) if _HEADING.match(line)] + [len(lines)]
    if len(edges) - 1 != len(root.schedule().trips):
        raise InputError(str(path), "its trips do not each start with [[trip]]", "Remove the trip in an editor.")
    start, end = edges[index : index + 2]
    comments = [line for line in lines[start:end] if line.lstrip().startswith("#")]
    if comments:
        comments.append("")
    content = "\n".join(lines[:start] + comments + lines[end:])
    # A running agent takes a file with no keys for a failed save.
    if not re.search(r"(?m)^\s*[^#\s]", content):
        content = f'reserve = "{Schedule().reserve:.0%}"\n{content}'
    places = [place for number, place in enumerate(_trip_places(root)) if number != index]
    return _write(path, content, places)


def skip_days(path: Path, days: frozenset[date], index: int | None) -> Schedule:
    """Skip one trip on these days. With no `index`, skip all: the days become holidays, and dated trips skip too."""
    root = ScheduleText.read(path)
    schedule = root.schedule()
    document = tomlkit.parse(root.content)
    if index is None:
        document["holidays"] = periods(schedule.holidays | days)
    for number, trip in enumerate(schedule.trips):
        if number == index or (index is None and trip.on in days):
            document["trip"][number]["skip"] = periods(trip.skip | days)
    return _write(path, tomlkit.dumps(document), _trip_places(root))


def _trip_places(root: ScheduleText) -> list[str]:
    root.schedule()  # so that a fault that is in the file already gets its own line
    trips = tomllib.loads(root.content).get("trip", [])
    return [section.place() for section in root.sections("trip", {key for trip in trips for key in trip})]


def _checked(content: str, source: str, places: Sequence[str]) -> Schedule:
    """Read the edited text. The user never sees it, so an error names each trip by `places` and not by its line."""

    class Draft(ScheduleText):
        def place(self, key: str = "") -> str:
            return places[self._index] if self._name else source

    try:
        return Draft.of(content, source).schedule()
    except InputError as error:
        # Only a file that has its trips in one array, which [[trip]] cannot add to, fails as TOML.
        if "not valid TOML" in str(error):
            raise InputError(source, "its trips do not each start with [[trip]]", "Use an editor.") from None
        fix = str(error).replace("replaces_usual = true", "--replaces-usual (replaces_usual = true)")
        raise InputError("The file stays as it is", "after this edit it would be wrong", fix) from None


def _write(path: Path, content: str, places: Sequence[str]) -> Schedule:
    schedule = _checked(content, str(path), places)
    old = path.read_bytes()
    path = path.resolve()
    content = content.replace("\n", "\r\n") if b"\r" in old else content
    try:
        data = content.encode("cp1252" if b"\0" not in old and "\ufffd" in old.decode(errors="replace") else "utf-8")
    except UnicodeEncodeError:
        data = content.encode()
    info = path.stat()
    try:
        with tempfile.NamedTemporaryFile(dir=path.parent, prefix=f".{path.name}.", delete=False) as draft:
            try:
                draft.write(data)
                draft.flush()
                os.fchown(draft.fileno(), info.st_uid, info.st_gid)
                os.fchmod(draft.fileno(), info.st_mode)
                os.fsync(draft.fileno())
                Path(draft.name).replace(path)
                sync_folder(path.parent)
            finally:
                Path(draft.name).unlink(missing_ok=True)
    except PermissionError:
        # In /etc the driver may write the file, but neither its folder nor its owner.
        with path.open("r+b") as file:
            file.write(data)
            file.truncate()
            os.fsync(file.fileno())
    return schedule
