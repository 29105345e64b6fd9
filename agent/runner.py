"""Runs the agent's core against a charger and a shell. The daemon and the fault simulation both use it."""

from typing import Protocol

from agent.core import Agent
from agent.effects import Follow, Save
from agent.state import AgentState
from firmware_bridge.control.loop import Controller, Observation
from valleyfill.model.slots import Now
from valleyfill.protocol.link_events import Publish


class AgentShell(Protocol):
    """The clock, the disk and the broker, real or simulated."""

    def now(self) -> Now: ...

    def save(self, state: AgentState) -> bool:
        """Write it durably. False if that failed."""

    def publish(self, message: Publish) -> None: ...

    def follow(self, price_topic: str) -> None:
        """Listen to this topic in place of the last."""

    def on_poll(self, seen: Observation) -> None:
        """Hear of each poll of the charger, before the core does."""


class AgentRunner:
    """Gives the charger the current that the core allows, and has the shell carry out the core's effects."""

    def __init__(self, agent: Agent, controller: Controller, shell: AgentShell) -> None:
        self._agent = agent
        self._controller = controller
        self._shell = shell
        self._offered_amps = 0.0

    def step(self) -> None:
        """Do all that is due."""
        # Each side can prompt the other: a reading changes the plan, and a saved grant changes the current.
        self._drive_charger()
        while self._carry_out_effects() | self._drive_charger():
            pass

    def due_s(self, now: Now) -> float:
        """The monotonic time of the next step."""
        return min(self._agent.due_s(now), self._controller.due_s)

    def sign_off(self) -> None:
        """Save the state and send the last messages."""
        self._agent.on_stop(self._shell.now())
        while self._carry_out_effects():
            pass

    def _drive_charger(self) -> bool:
        """True if the charger was given another current."""
        now = self._shell.now()
        seen = self._controller.step(self._agent.granted_amps(now), now.mono_s, self._agent.longest_poll_s(now))
        if seen is None:
            return False
        polled = self._shell.now()
        self._shell.on_poll(seen)
        self._agent.on_charger(seen, polled)
        changed = seen.offered_amps != self._offered_amps
        self._offered_amps = seen.offered_amps
        return changed

    def _carry_out_effects(self) -> bool:
        """True if there were any."""
        effects = self._agent.step(self._shell.now())
        for effect in effects:
            match effect:
                case Save(state):
                    if self._shell.save(state):
                        self._agent.on_saved(state)
                    else:
                        self._agent.on_save_failed(self._shell.now())
                case Follow(topic):
                    self._shell.follow(topic)
                case Publish():
                    self._shell.publish(effect)
        return bool(effects)
