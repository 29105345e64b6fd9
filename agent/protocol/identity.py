"""Whether a state file is this agent's own, or a copy. Two agents under one installation would draw one grant twice."""

import zlib

from agent.state import StateOrigin
from valleyfill.protocol.messages import Grant


def is_copy(saved: StateOrigin, here: StateOrigin, same_boot: bool) -> bool:
    if saved.boards and here.boards and not set(saved.boards) & set(here.boards):
        return True
    # The lock shows that the last agent has ended only if it is the same lock.
    return same_boot and bool(saved.folder) and saved.folder != here.folder and saved.inode != here.inode


def name_apart_from_twin(grant: Grant, mono_s: float) -> str:
    """A new installation's name, for an agent that has learnt from this grant that a copy of it runs elsewhere."""
    return f"{grant.installation[:8]}{zlib.crc32(repr((grant.time_s, mono_s)).encode()):08x}"
