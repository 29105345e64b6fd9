"""Whether a state file is this agent's own, or a copy. Two agents under one installation would draw one grant twice."""

from agent.state import StateOrigin


def is_copy(saved: StateOrigin, here: StateOrigin, same_boot: bool) -> bool:
    if saved.boards and here.boards and not set(saved.boards) & set(here.boards):
        return True
    # The lock shows that the last agent has ended only if it is the same lock.
    return same_boot and bool(saved.folder) and saved.folder != here.folder and saved.inode != here.inode
