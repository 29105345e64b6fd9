"""The price of each line that binds, and what those on a vehicle's path add to its kWh."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from aggregator.pricing.vector import Vector
from aggregator.wiring.loading import Limit, Loading, Loadings

_STEPS = 100  # of a usual price, to which prices are rounded, so that they make few runs in a message
_MOST_KEPT = 10_000

_Terms = tuple[tuple[Limit, int], ...]
"""The priced limits on a vehicle's path, and what a watt takes of each."""


@dataclass(frozen=True, slots=True)
class CircuitPrices:
    """What the lines that bind add to the price. Each series is by slot, from `first`."""

    first: int
    scale: float  # the usual price
    limits: Mapping[Limit, Vector]  # the price of the whole limit for an hour
    free: Vector  # the part of their sum that is not charged, so that a slot that the program fills wins its ties
    # Each grant asks for a sum, and many vehicles have the same.
    _by_loading: dict[tuple[Loadings, Loading], _Terms] = field(default_factory=dict, compare=False)
    _sums: dict[_Terms, tuple[float, ...]] = field(default_factory=dict, compare=False)

    def on_path(self, loadings: Loadings, loading: Loading, first: int) -> tuple[float, ...]:
        """What they add to a kWh of one vehicle, up to the last slot in which they add anything."""
        if first < self.first:
            return ()
        if (terms := self._by_loading.get((loadings, loading))) is None:
            path = zip((loadings.limits[place] for place in loading.limits), loading.per_w, strict=True)
            terms = tuple((limit, per_w) for limit, per_w in path if limit in self.limits)
            if len(self._by_loading) == _MOST_KEPT:
                self._by_loading.clear()
                self._sums.clear()
            self._by_loading[loadings, loading] = terms
        if (prices := self._sums.get(terms)) is None:
            step = self.scale / _STEPS
            added = sum(self.limits[limit] * share_of(limit, per_w) for limit, per_w in terms)
            steps = np.trim_zeros((np.maximum(added - self.free, 0) / step).round(), "b")
            prices = tuple((steps * step).round(8).tolist())
            self._sums[terms] = prices
        return prices[first - self.first :]


def share_of(limit: Limit, per_w: int) -> float:
    """How much of a limit a kW takes, where 1 is all of it."""
    return 1000 * per_w / max(1, limit.most)
