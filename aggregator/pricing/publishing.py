"""What each cluster is told of the prices and of the room, and how often."""

import math
from dataclasses import dataclass

import numpy as np

from aggregator.pricing.reprice import Pricing
from aggregator.pricing.solver import Indices
from aggregator.pricing.vector import Vector
from valleyfill.model.planner import Outlook
from valleyfill.model.slots import Grid
from valleyfill.model.tariff import price_scale
from valleyfill.protocol import codec, topics
from valleyfill.protocol.link_events import Publish
from valleyfill.protocol.messages import Prices

# Agents spread their re-plans over a time that grows with the fleet.
_LEAST_SPREAD_S = 2.0
_SPREAD_S_EACH = 0.01
_MOST_SPREAD_S = 300.0
_BYTES_A_SECOND = 8.0  # for each listener: 0.7 MB a day, which leaves room for its own messages in 1 MB
_BURST_BYTES = 30_000.0


@dataclass(frozen=True, slots=True)
class FleetLoad:
    """What vehicles are told of the fleet along with the prices. Power is by slot, from that of `utc_s`."""

    utc_s: float
    grid: Grid
    caps_w: tuple[int, ...]
    taken_w: tuple[int, ...]
    vehicles: int
    early_share: float
    surplus_w: tuple[float, ...] = ()  # for each vehicle
    export_price: float | None = None


class PriceThrottle:
    """Rations the prices, for vehicles on mobile data. Make a new one whenever the broker may have lost them."""

    def __init__(self) -> None:
        self._last: Prices | None = None
        self._last_s = 0.0
        self._credit_bytes = _BURST_BYTES

    def to_send(self, messages: list[Prices], mono_s: float) -> list[Publish]:
        """All clusters' messages, or none. A new tariff, cap or set of clusters never waits."""
        credit_bytes = min(_BURST_BYTES, self._credit_bytes + (mono_s - self._last_s) * _BYTES_A_SECOND)
        if credit_bytes < 0 and self._last and not _is_news(self._last, messages[0]):
            return []
        payloads = [codec.pack(message) for message in messages]
        self._last = messages[0]
        self._last_s = mono_s
        self._credit_bytes = max(0.0, credit_bytes) - max(map(len, payloads))
        return [Publish(topics.prices(cluster), payload, retain=True) for cluster, payload in enumerate(payloads)]


def outlook_of(pricing: Pricing, grid: Grid, first: int) -> Outlook:
    """The prices by which the aggregator makes offers and moves."""
    return Outlook(grid.slot_s, first, _rounded(pricing, pricing.common)[_index(pricing, grid, first)].tolist())


def price_messages(pricing: Pricing, load: FleetLoad) -> list[Prices]:
    """One for each cluster, in order."""
    index = _index(pricing, load.grid, load.grid.slot_at(load.utc_s))

    def series(values: Vector) -> tuple[float, ...]:
        return tuple(values[index].tolist())

    tariff = series(np.array(pricing.tariff.prices))
    estimated = series(np.array(pricing.tariff.estimated, dtype=float))
    expected_w = series(pricing.expected_w.round(-1))
    return [
        Prices(
            clusters_version=pricing.clusters_version,
            time_s=load.utc_s,
            grid=load.grid,
            adjusted=series(_rounded(pricing, pricing.common + own)),
            tariff=tariff,
            estimated=estimated,
            cap_w=load.caps_w,
            booked_w=load.taken_w,
            expected_w=expected_w,
            spread_s=min(_LEAST_SPREAD_S + _SPREAD_S_EACH * load.vehicles, _MOST_SPREAD_S),
            early_share=load.early_share,
            missing_price=pricing.missing_price,
            surplus_w=load.surplus_w,
            export_price=load.export_price,
        )
        for own in pricing.own
    ]


def _is_news(old: Prices, new: Prices) -> bool:
    """Whether more has changed than the steering and the room, or the clock has stepped."""
    skipped = new.grid.slot_at(new.time_s) - old.grid.slot_at(old.time_s)
    if old.clusters_version != new.clusters_version or not 0 <= skipped < new.grid.slots // 2:
        return True
    if (old.missing_price, old.export_price) != (new.missing_price, new.export_price):
        return True
    if any(new.surplus_w[:1]) and not any(old.surplus_w[skipped : skipped + 1]):
        return True
    pairs = ((old.tariff, new.tariff), (old.estimated, new.estimated), (old.cap_w, new.cap_w))
    return any(before[skipped:] != after[: len(after) - skipped] for before, after in pairs)


def _index(pricing: Pricing, grid: Grid, first: int) -> Indices:
    """Where each slot of the horizon lies in a pricing's series. A new slot may have begun while the program ran."""
    skipped = first - grid.slot_at(pricing.utc_s)
    return np.clip(np.arange(grid.slots) + skipped, 0, len(pricing.common) - 1)


def _rounded(pricing: Pricing, prices: Vector) -> Vector:
    """Solver noise would only break ties at random, and spoil the run-length coding."""
    return prices.round(5 - math.floor(math.log10(price_scale(pricing.tariff.prices))))
