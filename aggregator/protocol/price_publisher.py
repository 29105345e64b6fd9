"""When the fleet is re-priced, and the prices and clusters that vehicles are then sent."""

import math
from collections import Counter
from dataclasses import replace
from datetime import tzinfo

from aggregator.allocation import time_slicing
from aggregator.allocation.allocator import Allocator
from aggregator.ledger.account import Key
from aggregator.ledger.ledger import Ledger
from aggregator.pricing import publishing, sampling
from aggregator.pricing.early_departures import EarlyDepartures
from aggregator.pricing.forecast import Forecast
from aggregator.pricing.peak_terms import PeakTerms
from aggregator.pricing.reprice import Pricing, PricingInput
from valleyfill.model.tables import Table
from valleyfill.protocol import codec, topics
from valleyfill.protocol.link_events import Publish
from valleyfill.protocol.messages import Prices

_PAUSE_S = 120.0  # between re-pricings for vehicles that come up short


class PricePublisher:
    """Stands between the ledger and the pricing program, which sees only snapshots and runs on another thread."""

    def __init__(
        self, ledger: Ledger, allocator: Allocator, early_departures: EarlyDepartures, forecast: Forecast, zone: tzinfo
    ) -> None:
        self._ledger = ledger
        self._allocator = allocator
        self._early_departures = early_departures
        self._zone = zone
        self.forecast = forecast
        self.pricing: Pricing | None = None
        self._throttle = publishing.PriceThrottle()
        self._running = False
        self._next_s = 0.0
        self._last_s = -math.inf
        self._priced_short: set[Key] = set()
        self._surplus_w: tuple[float, ...] = ()
        self._export_price: float | None = None

    def set_forecast(self, forecast: Forecast) -> None:
        self.forecast = forecast

    def set_surplus(self, surplus_w: tuple[float, ...], export_price: float | None) -> None:
        """What the site is expected to export in each slot. Sun that comes unforeseen is told of soon."""
        if any(surplus_w[:1]) and not any(self._surplus_w[:1]):
            self._next_s = min(self._next_s, self._last_s + _PAUSE_S)
        self._surplus_w = surplus_w
        self._export_price = export_price

    def reprice_now(self) -> None:
        self._next_s = 0.0

    def on_connected(self) -> None:
        """The broker may have come back empty, so the next prices go out whatever was sent before."""
        self._throttle = publishing.PriceThrottle()
        self.reprice_now()

    def follow_waiting_list(self) -> None:
        """Re-price soon if a vehicle has come up short since the last time."""
        soonest_s = self._last_s + _PAUSE_S
        latest = self._ledger.latest_waiting(time_slicing.SMALL_FLEET)
        if soonest_s < self._next_s and not self._priced_short.issuperset(latest):
            self._next_s = soonest_s

    def due_s(self) -> float:
        return math.inf if self._running else self._next_s

    def start(
        self, tariff: Table, policy: str, missing_price: float = 0.0, peak: PeakTerms | None = None
    ) -> PricingInput:
        """Work for `pricing.reprice`. No more is due until `finish` has its result."""
        ledger = self._ledger
        self._running = True
        self._next_s = math.inf
        self._last_s = ledger.now.mono_s
        self._priced_short = set(ledger.waiting)
        large = len(ledger.accounts) > time_slicing.SMALL_FLEET
        return PricingInput(
            utc_s=ledger.now.utc_s,
            grid=ledger.grid,
            zone=self._zone,
            prices=tariff,
            caps_w=list(map(ledger.headroom.cap_w, ledger.slots)),
            forecast=self.forecast,
            members=None if large else sampling.members_of(ledger.accounts.values(), ledger.now.utc_s),
            policy=policy,
            wiring=ledger.wiring,
            missing_price=missing_price,
            left_by_building=ledger.circuits.left_by_building() if ledger.circuits else {},
            peak=peak,
        )

    def finish(self, pricing: Pricing | None, connected: bool) -> list[tuple[Prices, Publish]]:
        """Take new prices into use, or None if the work failed. Returns each cluster's, if they are to be sent."""
        ledger = self._ledger
        self._running = False
        if pricing is None:
            return []
        self.pricing = pricing
        self._allocator.set_outlook(publishing.outlook_of(pricing, ledger.grid, ledger.first), pricing.circuits)
        if not connected or pricing.clusters_version != self.forecast.clusters.version:
            return []
        load = publishing.FleetLoad(
            utc_s=ledger.now.utc_s,
            grid=ledger.grid,
            caps_w=tuple(map(ledger.headroom.cap_w, ledger.slots)),
            taken_w=tuple(map(ledger.headroom.taken_w, ledger.slots)),
            vehicles=len(ledger.accounts),
            early_share=self._early_departures.early_share,
            surplus_w=self._surplus_for_each_w(),
            export_price=self._export_price,
        )
        prices = publishing.price_messages(pricing, load)
        return list(zip(prices, self._throttle.to_send(prices, ledger.now.mono_s), strict=False))

    def _surplus_for_each_w(self) -> tuple[float, ...]:
        """Shared among the vehicles that are expected in each slot."""
        ledger = self._ledger
        if not any(self._surplus_w):
            return ()
        there = Counter(
            slot
            for account in ledger.accounts.values()
            for stay in account.needs.stays
            for slot in account.needs.slots(stay, ledger.grid.slot_s, ledger.slots.stop)
        )
        return tuple(watts // max(1, there[slot]) for slot, watts in enumerate(self._surplus_w, ledger.first))

    def clusters_message(self) -> Publish:
        clusters = replace(self.forecast.clusters, timezone=str(self._zone))
        return Publish(topics.CLUSTERS, codec.pack(clusters), retain=True)
