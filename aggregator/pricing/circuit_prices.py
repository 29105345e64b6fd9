"""The price of each line that binds, and what those on a vehicle's path add to its kWh."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from aggregator.pricing.vector import Vector
from aggregator.wiring.loading import Limit, Loading, Loadings

_STEPS = 100  # of a usual price, to which prices are rounded, so that they make few runs in a message


@dataclass(frozen=True, slots=True)
class CircuitPrices:
    """What the lines that bind add to the price. Each series is by slot, from `first`."""

    first: int
    scale: float  # the usual price
    limits: Mapping[Limit, Vector]  # the price of the whole limit for an hour
    free: Vector  # the part of their sum that is not charged, so that a slot that the program fills wins its ties

    def on_path(self, loadings: Loadings, loading: Loading, first: int) -> tuple[float, ...]:
        """What they add to a kWh of one vehicle, up to the last slot in which they add anything."""
        path = ((loadings.limits[place], per_w) for place, per_w in zip(loading.limits, loading.per_w, strict=True))
        terms = [self.limits[limit] * share_of(limit, per_w) for limit, per_w in path if limit in self.limits]
        if not terms or first < self.first:
            return ()
        step = self.scale / _STEPS
        steps = np.trim_zeros((np.maximum(sum(terms) - self.free, 0) / step).round()[first - self.first :], "b")
        return tuple((steps * step).round(8).tolist())


def share_of(limit: Limit, per_w: int) -> float:
    """How much of a limit a kW takes, where 1 is all of it."""
    return 1000 * per_w / max(1, limit.most)
