"""A grid operator's dimming signal in memory. It knows when what it has said obliges the aggregator to dim."""

import math

from aggregator.site_meter.readings import DimmingRead
from simulator.faults.aggregator_node import AggregatorNode
from simulator.faults.world import World

_POLL_S = 2.0
_DIMS_UNREAD_S = 60.0


class MemorySignal:
    """Only what the running process has read counts, since a new one reads the signal anew."""

    def __init__(self, world: World, aggregator: AggregatorNode) -> None:
        self._world = world
        self._aggregator = aggregator
        self.active = False
        self.unreadable = False
        self._reader: object = None
        self._was_active = False
        self._unread_s = math.inf  # since when
        self._must_dim = False
        world.after(world.dice.random(), self._poll)

    @property
    def must_dim(self) -> bool:
        return self._must_dim and self._reader is self._aggregator.fleet

    def _poll(self) -> None:
        world = self._world
        aggregator = self._aggregator
        if world.stormy or self._must_dim or self._unread_s < math.inf or self._reader is not aggregator.fleet:
            world.after(_POLL_S, self._poll)
        if aggregator.fleet is None or aggregator.machine.frozen:
            return
        if self._reader is not aggregator.fleet:
            self._reader = aggregator.fleet
            self._was_active = False
            self._unread_s = math.inf
        if self.unreadable:
            self._unread_s = min(self._unread_s, world.time_s)
        else:
            self._was_active = self.active
            self._unread_s = math.inf
        self._must_dim = self._was_active or world.time_s > self._unread_s + _DIMS_UNREAD_S + 1
        aggregator.read(DimmingRead(None, problem="No answer.") if self.unreadable else DimmingRead(self.active))
        aggregator.step()
