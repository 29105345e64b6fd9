"""A state of charge as a range: a reading narrows it, and each drive that nobody checks widens it."""

from typing import NamedTuple

from agent.state import CarState, SocSource

TRIP_DOUBT = 0.6
"""A trip may take this share more than the configured consumption says, as it does in a frost."""

NEAR = 0.02
"""Two levels within this share of the battery count as the same."""

WIDE = 0.25
"""A low end that lies this share of the battery below the estimate is worth checking."""


class SocRange(NamedTuple):
    """What is surely in the battery, what probably is, and the most that could be."""

    low_kwh: float
    best_kwh: float
    high_kwh: float

    @classmethod
    def of(cls, state: CarState, capacity_kwh: float) -> "SocRange":
        best_kwh = min(state.soc_kwh, capacity_kwh)
        high_kwh = capacity_kwh if state.source == SocSource.UNKNOWN else min(capacity_kwh, best_kwh + state.doubt_kwh)
        return cls(max(0.0, best_kwh - state.doubt_kwh), best_kwh, high_kwh)

    def after(self, used_kwh: float, maybe_more_kwh: float) -> "SocRange":
        """After a drive that took `used_kwh`, and perhaps more."""
        return SocRange(
            low_kwh=max(0.0, self.low_kwh - used_kwh - maybe_more_kwh),
            best_kwh=max(0.0, self.best_kwh - used_kwh),
            high_kwh=max(0.0, self.high_kwh - used_kwh),
        )
