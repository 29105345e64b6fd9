"""The circuits' part in the pricing program: the lines that can bind, and the price of each."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from aggregator.pricing.vector import Vector
from aggregator.wiring.loading import Limit, Loading, Loadings

_MOST_LIMITS = 48  # in the program, so that it does not grow with the site. The ledger holds the others too
_STEPS = 100  # of a usual price, to which prices are rounded, so that they make few runs in a message

Shares = tuple[float, ...]
"""How much of each of the program's limits a kW takes, where 1 is the whole limit."""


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
        terms = [self.limits[limit] * _share(limit, per_w) for limit, per_w in path if limit in self.limits]
        if not terms or first < self.first:
            return ()
        step = self.scale / _STEPS
        steps = np.trim_zeros((np.maximum(sum(terms) - self.free, 0) / step).round()[first - self.first :], "b")
        return tuple((steps * step).round(8).tolist())


class BindingLimits:
    """Those of a site's limits that its vehicles could fill, the most crowded first."""

    def __init__(self, loadings: Loadings, demands_w: Sequence[tuple[Loading, float]], expected_w: float) -> None:
        """`demands_w` has each known vehicle's most power. Those that are expected may come to any charger."""
        self._loadings = loadings
        chargers = loadings.wiring.chargers
        usual = self._summed([(loadings.usual(vehicle), 1000 / len(chargers)) for vehicle in chargers])
        crowding = self._summed(demands_w)
        for place, share in usual.items():
            crowding[place] += share * expected_w / 1000
        crowded = sorted((place for place, share in crowding.items() if share > 1), key=lambda at: -crowding[at])
        self._places = crowded[:_MOST_LIMITS]
        self.limits = [loadings.limits[place] for place in self._places]
        self.usual_shares: Shares = tuple(usual[place] for place in self._places)

    def shares(self, loading: Loading) -> Shares:
        per_w = dict(zip(loading.limits, loading.per_w, strict=True))
        return tuple(_share(limit, per_w.get(place, 0)) for place, limit in zip(self._places, self.limits, strict=True))

    def _summed(self, demands_w: Sequence[tuple[Loading, float]]) -> dict[int, float]:
        by_loading: dict[Loading, float] = defaultdict(float)
        for loading, watts in demands_w:
            by_loading[loading] += watts
        shares: dict[int, float] = defaultdict(float)
        for loading, watts in by_loading.items():
            for place, per_w in zip(loading.limits, loading.per_w, strict=True):
                shares[place] += _share(self._loadings.limits[place], per_w) * watts / 1000
        return shares


def _share(limit: Limit, per_w: int) -> float:
    return 1000 * per_w / max(1, limit.most)
