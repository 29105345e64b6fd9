"""The file beside fleet.toml that says what each vehicle was enrolled with, and which are retired."""

import json
from dataclasses import asdict
from pathlib import Path

from aggregator.protocol.vehicle_limits import Enrolled, Roster
from aggregator.setup import folder
from valleyfill.model.errors import InputError, quoted
from valleyfill.parsing.text import decode
from valleyfill.protocol.topics import is_name
from valleyfill.runtime.files import read_input

VERSION = 1
_FIX = 'Mend it, or put back a copy. "valleyfill-fleet enrol" and "retire" write it.'


def roster_path(config_path: Path) -> Path:
    return config_path.with_name(f"{config_path.stem}.vehicles.json")


def read_roster(config_path: Path) -> Roster:
    path = roster_path(config_path)
    if not path.exists():
        return {}
    try:
        values = json.loads(decode(read_input(path, folder.MAX_BYTES), str(path)))
        if values["v"] > VERSION:
            cause = f"format {quoted(values['v'])} is newer than this release's {VERSION}"
            raise InputError(str(path), cause, "Upgrade valleyfill. The file is untouched.")
        rows = list(values["vehicles"].items())
    except json.JSONDecodeError as error:
        raise InputError(f"{path}, line {error.lineno}", f"this is not valid JSON ({error.msg})", _FIX) from None
    except (ValueError, TypeError, LookupError, AttributeError, RecursionError):
        raise InputError(str(path), "it is not a list of enrolled vehicles", _FIX) from None
    roster = {}
    for name, row in rows:
        try:
            if not is_name(name):
                raise ValueError
            roster[name] = Enrolled(**row)
        except (ValueError, TypeError):
            raise InputError(str(path), f"the entry {quoted(name)} is not valid", _FIX) from None
    return roster


def write_roster(config_path: Path, roster: Roster) -> None:
    rows = ",\n".join(f'  "{name}": {json.dumps(asdict(roster[name]))}' for name in sorted(roster))
    folder.write(roster_path(config_path), f'{{"v": {VERSION}, "vehicles": {{\n{rows}\n}}}}\n', folder.PUBLIC)
