"""The real control loop, with the polls left out that would only show again what the last one did."""

import math

from firmware_bridge.charger import Traits
from firmware_bridge.control.loop import Controller, Observation

_SETTLES_S = 7.0  # after a change of plug or offer, every poll is made
_IDLE_S = 285.0
_BUSY_S = 55.0


class SparseController(Controller):
    """It polls whenever it is stepped and a poll is due, but need not be stepped for each one."""

    def step(self, granted_amps: float, mono_s: float, longest_poll_s: float = math.inf) -> Observation | None:
        if self._trusted_until_s > -math.inf:
            self._trusted_until_s = math.inf  # the charger would have answered each poll that was left out
        return super().step(granted_amps, mono_s, longest_poll_s)


def poll_gap_s(traits: Traits, idle: bool, steady_for_s: float) -> float:
    """The longest time between two polls. While current is on offer, a longer one would count as an outage."""
    if steady_for_s < _SETTLES_S:
        return 0.0
    return _IDLE_S if idle else min(_BUSY_S, traits.watchdog_s - 0.1)
