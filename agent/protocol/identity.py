"""Tells a cloned SD card or state folder from the original. Two agents of one name would draw one grant twice."""

import zlib

from agent.state import StateOrigin
from valleyfill.protocol.messages import Grant


def is_copy(saved: StateOrigin, here: StateOrigin, same_boot: bool) -> bool:
    """Whether a state file was written on another board, or by an agent that may still run in another folder."""
    if saved.boards and here.boards and not set(saved.boards) & set(here.boards):
        return True
    # Each folder has a lock of its own, so holding this one does not show that the file's writer has ended.
    return same_boot and bool(saved.folder) and saved.folder != here.folder and saved.inode != here.inode


def name_apart_from_twin(grant: Grant, mono_s: float) -> str:
    """A new installation's name, for an agent that has learnt from this grant that a copy of it runs elsewhere."""
    return f"{grant.installation[:8]}{zlib.crc32(repr((grant.time_s, mono_s)).encode()):08x}"
