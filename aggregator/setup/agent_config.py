"""The agent.toml that `enrol` writes for a vehicle: checking its charger, and changing it at a later call."""

import subprocess
import sys
import tempfile
from collections.abc import Mapping
from pathlib import Path

import tomlkit
from tomlkit.exceptions import TOMLKitError

from aggregator.setup import folder
from valleyfill.model.errors import InputError, UnavailableError
from valleyfill.parsing.text import decode
from valleyfill.parsing.toml_table import MAX_BYTES
from valleyfill.runtime.files import read_input

Values = Mapping[str, object]  # by key, in [battery] or [charger]
USUAL_MODEL = "heidelberg"
USUAL_URL = "rtu:///dev/ttyUSB0"
_AGENT = (sys.executable, "-P", "-c", "from agent.cli import main; main()")
_STAND_INS = ("--vehicle=car", "--timezone=UTC", "--capacity-kwh=60", "--max-amps=16", "--phases=1", "--days=none")


def check_charger(model: str | None, url: str | None) -> str:
    """Raises InputError for what the agent would refuse. Returns a sentence on what cannot be checked here, if any.

    The aggregator knows no charger, so it asks "valleyfill init", whose options have the same names.
    """
    for option, typed in (("--model", model), ("--url", url)):
        if typed and not typed.isprintable():
            raise InputError(option, "it holds a control character", "Type it again.")
    note = ""
    if model and ("/" in model or model.lower().endswith(".toml")):
        note = f"{model} is taken for a profile on the vehicle, and is not checked: put it there."
        model = None
    if not (model or url):
        return note
    options = (f"--model={model or USUAL_MODEL}", f"--url={url or USUAL_URL}")
    with tempfile.TemporaryDirectory() as scratch:
        command = [*_AGENT, "init", *_STAND_INS, *options, f"--config={scratch}/agent.toml"]
        done = subprocess.run(command, stdin=subprocess.DEVNULL, capture_output=True, text=True)
    place, _, rest = done.stderr.strip().removeprefix("Error: ").partition(": ")
    if place in ("--model", "--url"):
        cause, _, fix = rest.partition(". ")
        raise InputError(place, cause, fix)
    if done.returncode:
        raise UnavailableError(f"The charger could not be checked, so nothing was changed: {done.stderr.strip()}")
    return note


def update(path: Path, wanted: Values, unedited: Values) -> tuple[list[str], list[str]]:
    """Change values in an agent.toml. Returns the lines that were written, and those left because of a manual edit.

    A key of `unedited` changes only from that value: max_amps, say, may have been lowered to suit the cable.
    """
    try:
        document = tomlkit.parse(decode(read_input(path, MAX_BYTES), str(path)))
        sections = {key: document["battery" if key == "capacity_kwh" else "charger"] for key in wanted}
        changed: list[str] = []
        left: list[str] = []
        for key, value in wanted.items():
            section = sections[key]
            if not isinstance(section, dict):
                raise TOMLKitError(f"{key} has no section")
            if section.get(key) == value:
                continue
            line = tomlkit.dumps({key: value}).strip()
            if key in unedited and section.get(key) != unedited[key]:
                left.append(line)
            else:
                section[key] = value
                changed.append(line)
    except TOMLKitError as error:
        fix = "Nothing was changed. Mend it, or delete it to get a new one."
        raise InputError(str(path), f"it cannot be edited ({error})", fix) from None
    if changed:
        folder.write(path, tomlkit.dumps(document), folder.PUBLIC)
    return changed, left
