"""Keeps the ledger's caps and the tariff in step with the operator's inputs, as they change and as time passes."""

import math
from dataclasses import dataclass, replace

from aggregator.ledger.ledger import Ledger
from aggregator.operator import fed
from aggregator.operator.caps_and_prices import KEPT_S, Configured, Inputs, SlotLimits
from aggregator.operator.fed import FeedRead
from valleyfill.model.slots import DAY_S
from valleyfill.model.tables import Table


@dataclass(frozen=True, slots=True)
class TariffChanged:
    tariff: Table
    since_s: float  # the earliest time that a push has priced anew, or infinity


class InForce:
    """The config and the pushes that now apply, and the tariff that comes of them."""

    def __init__(self, ledger: Ledger, inputs: Inputs) -> None:
        self._ledger = ledger
        self.inputs = inputs
        self.config = Configured()
        self.tariff = Table()  # with fees and tax
        self.next_cap_change_s = 0.0
        self._tariff_basis: object = None
        self._tariff_is_new = False
        self._repriced_since_s = math.inf

    def configure(self, config: Configured) -> list[str]:
        """Take in the config. Returns the origins of the pushed caps that an edit of it has replaced."""
        utc_s = self._ledger.now.utc_s
        self.config = self.inputs.completed(config)
        edited = self.inputs.with_config(self.config, utc_s)
        ended = self.inputs.pushes_ended_by(edited, utc_s)
        self.apply(edited)
        return ended

    def apply(self, inputs: Inputs, repriced_since_s: float = math.inf) -> None:
        utc_s = self._ledger.now.utc_s
        self.inputs = inputs
        self._ledger.set_caps(*self.limits(inputs))
        self.next_cap_change_s = inputs.next_cap_change_s(utc_s)
        self._repriced_since_s = min(self._repriced_since_s, repriced_since_s)
        # A year of prices takes long to add fees to, so that is done only when something has changed.
        config = self.config
        prices = inputs.prices, inputs.weekly_prices, inputs.fed, config.feeds
        basis = (*prices, config.fee_per_kwh, config.weekly_fees, config.tax_share, utc_s // DAY_S)
        if basis != self._tariff_basis:
            self.tariff = inputs.whole_tariff(config, utc_s)
            self._tariff_basis = basis
            self._tariff_is_new = True

    def take_feed(self, read: FeedRead) -> bool:
        """True if it has brought anything new."""
        use = next((use for use in self.config.feeds if use.key == read.key), None)
        known = set(fed.table_of(self.inputs.fed, read.key).spans)
        since_s = min((span.start_s for span in read.table.spans if span not in known), default=None)
        if use is None or since_s is None:
            return False
        tables = fed.with_read(self.inputs.fed, read, use, self._ledger.now.utc_s - KEPT_S)
        self.apply(replace(self.inputs, fed=tables), math.inf if use.is_solar else since_s)
        return True

    def solar(self) -> Table:
        """The forecast's file counts over the feeds."""
        fed_solar = fed.solar(self.inputs.fed, self.config.feeds)
        return fed_solar.overlaid(self.config.solar) if fed_solar.spans else self.config.solar

    def keep(self, inputs: Inputs) -> None:
        """Take inputs that differ only in what they record, so that they are saved."""
        self.inputs = inputs

    def follow_step_back(self, by_s: float) -> None:
        """The clock has gone back. Call `apply` or `configure` after."""
        utc_s = self._ledger.now.utc_s
        self.inputs = self.inputs.after_step_back(utc_s - by_s, utc_s)

    def limits(self, inputs: Inputs) -> SlotLimits:
        """What some inputs would make the cap and the physical limit."""
        ledger = self._ledger
        return inputs.limits(self.config, ledger.slots, ledger.grid.slot_s, ledger.now.utc_s)

    def take_tariff_change(self) -> TariffChanged | None:
        """None if the tariff is the same as when this was last asked."""
        if not self._tariff_is_new:
            return None
        change = TariffChanged(self.tariff, self._repriced_since_s)
        self._tariff_is_new = False
        self._repriced_since_s = math.inf
        return change
