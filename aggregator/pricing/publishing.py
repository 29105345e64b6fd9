"""What each cluster is told of the prices and of the room, and how often."""

import math

import numpy as np

from aggregator.ledger.ledger import Ledger
from aggregator.pricing.reprice import Pricing
from aggregator.pricing.solver import Indices
from aggregator.pricing.vector import Vector
from valleyfill.model.planner import Outlook
from valleyfill.model.tariff import price_scale
from valleyfill.protocol import codec, topics
from valleyfill.protocol.link_events import Publish
from valleyfill.protocol.messages import Prices

_SPREAD_S = (2.0, 0.01, 300.0)  # re-plans are spread over this at least, for each vehicle, and at most
_BYTES_A_SECOND = 8.0  # for each listener: 0.7 MB a day, which leaves room for its own messages in 1 MB
_BURST_BYTES = 30_000.0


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


def outlook_of(pricing: Pricing, ledger: Ledger) -> Outlook:
    """The prices by which the aggregator makes offers and moves."""
    return Outlook(
        ledger.grid.slot_s, ledger.first, _rounded(pricing, pricing.common)[_index(pricing, ledger)].tolist()
    )


def price_messages(pricing: Pricing, ledger: Ledger, early_share: float) -> list[Prices]:
    """One for each cluster, in order."""
    grid = ledger.grid
    index = _index(pricing, ledger)

    def series(values: Vector) -> tuple[float, ...]:
        return tuple(values[index].tolist())

    shared = (
        series(np.array(pricing.tariff.prices)),
        series(np.array(pricing.tariff.estimated, dtype=float)),
        tuple(map(ledger.cap_w, ledger.slots)),
        tuple(map(ledger.taken_w, ledger.slots)),
        series(pricing.expected_w.round(-1)),
    )
    spread_s = min(_SPREAD_S[0] + _SPREAD_S[1] * len(ledger.accounts), _SPREAD_S[2])
    adjusted = (series(_rounded(pricing, pricing.common + own)) for own in pricing.own)
    return [
        Prices(pricing.clusters_version, ledger.now.utc_s, grid, own, *shared, spread_s, early_share)
        for own in adjusted
    ]


def _is_news(old: Prices, new: Prices) -> bool:
    """Whether more has changed than the steering and the room, or the clock has stepped."""
    skipped = new.grid.slot_at(new.time_s) - old.grid.slot_at(old.time_s)
    if old.clusters_version != new.clusters_version or not 0 <= skipped < new.grid.slots // 2:
        return True
    pairs = ((old.tariff, new.tariff), (old.estimated, new.estimated), (old.cap_w, new.cap_w))
    return any(before[skipped:] != after[: len(after) - skipped] for before, after in pairs)


def _index(pricing: Pricing, ledger: Ledger) -> Indices:
    """The slot may have turned while the program ran."""
    skipped = ledger.first - ledger.grid.slot_at(pricing.utc_s)
    return np.clip(np.arange(ledger.grid.slots) + skipped, 0, len(pricing.common) - 1)


def _rounded(pricing: Pricing, prices: Vector) -> Vector:
    """Solver noise would only break ties at random, and spoil the run-length coding."""
    return prices.round(5 - math.floor(math.log10(price_scale(pricing.tariff.prices))))
