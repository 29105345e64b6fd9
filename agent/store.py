"""The agent's state file."""

import logging
import secrets
from pathlib import Path

from agent.decisions.state import AgentState
from valleyfill.model import codec
from valleyfill.model.errors import FormatError, InputError, NewerFormatError
from valleyfill.runtime.files import set_aside, write_durably

_NAME = "agent.msgpack"
_log = logging.getLogger(__name__)


def load_state(folder: Path, fleet: str, vehicle: str) -> AgentState:
    """The saved state, or that of a new installation."""
    path, owner = folder / _NAME, f"{fleet}/{vehicle}/{_board_serial()}"
    try:
        state = codec.unpack(path.read_bytes(), AgentState)
        if state.owner == owner:
            return state
        _log.warning("%s belongs to another vehicle or board, so this is a new installation", path)
    except FileNotFoundError:
        pass
    except NewerFormatError as error:
        raise InputError(str(path), str(error), "Upgrade valleyfill. The file is untouched.") from None
    except FormatError as error:
        _log.error("%s is damaged (%s). It is kept as %s; this is a new installation", path, error, set_aside(path))
    return AgentState(secrets.token_hex(8), owner)


def save_state(folder: Path, state: AgentState) -> None:
    write_durably(folder / _NAME, codec.pack(state))


def _board_serial() -> str:
    try:
        return Path("/proc/device-tree/serial-number").read_text(errors="replace").strip("\0\n")
    except OSError:
        return ""
