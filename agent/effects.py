"""What the agent's core asks its shell to do."""

from dataclasses import dataclass

from agent.state import AgentState
from valleyfill.protocol.link_events import Publish


@dataclass(frozen=True, slots=True)
class Save:
    """Write this durably, then call `on_saved` or `on_save_failed`."""

    state: AgentState


@dataclass(frozen=True, slots=True)
class Follow:
    """Listen to this price topic in place of the last."""

    topic: str


AgentEffect = Publish | Save | Follow
