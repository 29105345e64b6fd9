"""Reads and writes the agent's state file."""

import contextlib
import logging
import secrets
from dataclasses import replace
from pathlib import Path

from agent.protocol.identity import is_copy
from agent.state import AgentState, StateOrigin
from valleyfill.model.errors import FormatError, InputError, NewerFormatError
from valleyfill.protocol import codec
from valleyfill.runtime.files import set_aside, write_durably

NAME = "agent.msgpack"
_log = logging.getLogger(__name__)


def load_state(folder: Path, fleet: str, vehicle: str, boot_id: str) -> AgentState:
    """The saved state, or that of a new installation."""
    path = folder.absolute() / NAME
    owner = f"{fleet}/{vehicle}"
    origin = StateOrigin(_boards(), str(folder.resolve()), str(folder.stat().st_ino))
    try:
        state = codec.unpack(path.read_bytes(), AgentState)
        if state.owner == owner and not is_copy(state.origin, origin, bool(boot_id) and state.boot_id == boot_id):
            return replace(state, origin=origin)
        _log.warning("%s comes from another vehicle, board or folder, so this is a new installation", path)
    except FileNotFoundError:
        pass
    except OSError as error:
        raise InputError(str(path), f"cannot be read ({error.strerror})", "Check the disk and its rights.") from None
    except NewerFormatError as error:
        raise InputError(str(path), str(error), "Upgrade valleyfill. The file is untouched.") from None
    except FormatError as error:
        _log.error("%s is damaged (%s). It is kept as %s; this is a new installation", path, error, set_aside(path))
    return AgentState(secrets.token_hex(8), owner, origin=origin)


def save_state(folder: Path, state: AgentState) -> None:
    write_durably(folder / NAME, codec.pack(state))


def _boards() -> tuple[str, ...]:
    """What tells this board from others: its serial number, or else the addresses of its network ports."""
    if serial := _read(Path("/proc/device-tree/serial-number")):
        return (serial,)
    # A virtual port has no device, and a type other than 0 is an address that may change.
    ports = (device.parent for device in Path("/sys/class/net").glob("*/device"))
    return tuple(sorted(_read(port / "address") for port in ports if _read(port / "addr_assign_type") == "0"))


def _read(path: Path) -> str:
    with contextlib.suppress(OSError):
        return path.read_text(errors="replace").strip("\0\n")
    return ""
