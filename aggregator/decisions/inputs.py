"""Prices and caps as the operator has given them. For each time the latest word wins, a push or a changed config."""

import hashlib
import math
from dataclasses import dataclass, field, replace
from typing import ClassVar

from valleyfill.model import codec
from valleyfill.model.needs import OPEN_END_S
from valleyfill.model.slots import DAY_S
from valleyfill.model.tables import Span, Table
from valleyfill.model.weekly import Weekly

KEPT_S = 8 * DAY_S  # of past prices, to estimate from
AHEAD_S = 16 * DAY_S  # further than any horizon
CONFIG = "fleet.toml"
_KEPT_PUSHES = 1000
_MAX_LAYERS = 100

POLICIES = ("rolling", "adjusted")
"""`adjusted` is the paper's: prices from the history alone, with each cluster's own term at full weight."""


def digest(payload: bytes) -> str:
    return hashlib.sha256(payload).hexdigest()[:16]


@dataclass(frozen=True, slots=True)
class Configured:
    """What fleet.toml says."""

    prices: Table = field(default_factory=Table)
    cap: Table = field(default_factory=Table)
    cap_kw: float | None = None
    weekly_prices: Weekly | None = None
    weekly_cap: Weekly | None = None
    hard_limit_kw: float = math.inf
    fee_per_kwh: float = 0.0
    tax_share: float = 0.0
    trusted: frozenset[str] = frozenset()  # vehicles that book no floor in advance
    policy: str = POLICIES[0]

    def fallback_kw(self) -> float:
        """The cap where nothing covers a time."""
        if self.cap_kw is not None or not self.cap.spans:
            return self.cap_kw or 0.0
        end_s = self.cap.spans[-1].end_s
        return min(span.value for span in self.cap.within(end_s - DAY_S, end_s))

    def gross(self, price: float) -> float:
        return (price + self.fee_per_kwh) * (1 + self.tax_share)


@dataclass(frozen=True, slots=True)
class Layer:
    """One word on the cap. A cap for a period lies on top of what it replaces, so that it can be cleared."""

    table: Table = field(default_factory=Table)
    weekly: Weekly | None = None
    origin: str = CONFIG

    def between(self, start_s: float, end_s: float) -> Table:
        return self.weekly.table(start_s, end_s) if self.weekly else self.table.between(start_s, end_s)


@dataclass(frozen=True, slots=True)
class Inputs:
    """The field names are the format in which this is stored."""

    TAG: ClassVar[str] = "inputs"
    prices: Table = field(default_factory=Table)
    cap: Table = field(default_factory=Table)  # the config's
    weekly_prices: Weekly | None = None  # under the table
    weekly_cap: Weekly | None = None  # the config's
    pushed_caps: tuple[Layer, ...] = ()  # oldest first
    # What the config said when it was last taken in: a restart alone changes nothing.
    config_prices: str = ""
    config_cap: str = ""
    config_cap_kw: float | None = None
    pushes: tuple[str, ...] = ()  # digests, so that a retained push counts once

    def with_prices(self, given: Table | Weekly, utc_s: float) -> "Inputs":
        if isinstance(given, Weekly):
            return replace(self, prices=self.tariff(utc_s).between(0, utc_s), weekly_prices=given)
        prices = self.prices.overlaid(given)
        return replace(self, prices=prices.since(min(utc_s, prices.spans[-1].end_s) - KEPT_S))

    def with_cap(self, given: Table | Weekly, utc_s: float, origin: str = "a push") -> "Inputs":
        if isinstance(given, Weekly):
            return replace(self, pushed_caps=(Layer(weekly=given, origin=origin),))
        for_a_period = len(given.spans) == 1 and given.spans[0].end_s < OPEN_END_S
        hidden = Table() if for_a_period and len(self.pushed_caps) < _MAX_LAYERS else given
        layers = (*self._pushed_without(hidden, utc_s), Layer(given.since(utc_s), origin=origin))
        return replace(self, pushed_caps=layers)

    def without_pushed_caps(self, start_s: float, end_s: float, utc_s: float) -> "Inputs":
        """Less the pushes whose time to come lies wholly within a period."""

        def inside(layer: Layer) -> bool:
            spans = layer.table.spans or (Span(0, OPEN_END_S, 0),)
            return start_s <= max(utc_s, spans[0].start_s) and spans[-1].end_s <= end_s

        return replace(self, pushed_caps=tuple(layer for layer in self.pushed_caps if not inside(layer)))

    def with_push(self, push: str) -> "Inputs":
        return replace(self, pushes=(*(old for old in self.pushes if old != push), push)[-_KEPT_PUSHES:])

    def with_config(self, config: Configured, utc_s: float) -> "Inputs":
        inputs = self
        prices = digest(codec.pack(config.weekly_prices or config.prices))
        cap = digest(codec.pack(config.weekly_cap or config.cap))
        if prices != self.config_prices and (config.weekly_prices or config.prices.spans):
            inputs = inputs.with_prices(config.weekly_prices or config.prices, utc_s)
        if (cap, config.cap_kw) != (self.config_cap, self.config_cap_kw):
            # A new cap_kw speaks for all times. It applies wherever the table is empty.
            if config.cap_kw not in (None, self.config_cap_kw) or not config.cap.spans:
                inputs = replace(inputs, cap=Table(), pushed_caps=())
            layers = inputs._pushed_without(config.cap, utc_s)
            layers += (Layer(config.cap),) * any(layer.weekly for layer in layers)
            table = inputs.cap.overlaid(config.cap).since(utc_s - DAY_S)
            inputs = replace(inputs, cap=table, weekly_cap=config.weekly_cap, pushed_caps=layers)
        return replace(inputs, config_prices=prices, config_cap=cap, config_cap_kw=config.cap_kw)

    def tariff(self, utc_s: float) -> Table:
        """Before fees and tax."""
        if self.weekly_prices is None:
            return self.prices
        midnight_s = utc_s // DAY_S * DAY_S
        return self.weekly_prices.table(midnight_s - KEPT_S, midnight_s + AHEAD_S).overlaid(self.prices)

    def caps(self, config: Configured, start_s: float, end_s: float) -> list[tuple[Span, str]]:
        """The cap over a period, each value with where it comes from."""
        fallback = f"{CONFIG}: {'the lowest of the last day of its table' if config.cap_kw is None else 'cap_kw'}"
        found: list[tuple[Span, str]] = []
        covered = Table()
        for layer in (
            *reversed(self._layers()),
            Layer(Table((Span(start_s, end_s, config.fallback_kw()),)), None, fallback),
        ):
            table = layer.between(start_s, end_s)
            found += [(span, layer.origin) for span in table.without(covered).spans]
            covered = table.overlaid(covered)
        joined: list[tuple[Span, str]] = []
        for span, origin in sorted(found, key=lambda pair: pair[0].start_s):
            if span.value > config.hard_limit_kw:
                span, origin = replace(span, value=config.hard_limit_kw), f"{CONFIG}: hard_limit_kw"
            if joined and (joined[-1][0].value, joined[-1][1]) == (span.value, origin):
                span = replace(span, start_s=joined.pop()[0].start_s)
            joined.append((span, origin))
        return joined

    def caps_w(
        self, fallback_kw: float, slots: range, slot_s: int, utc_s: float, most_kw: float = math.inf
    ) -> list[int]:
        """The lowest cap in what is left of each slot."""
        cap = self._cap(min(utc_s, slots.start * slot_s), slots.stop * slot_s)
        caps_kw = (cap.lowest(max(utc_s, slot * slot_s), (slot + 1) * slot_s, fallback_kw) for slot in slots)
        return [math.floor(min(kw, most_kw) * 1000 + 1e-6) for kw in caps_kw]

    def next_cap_change_s(self, utc_s: float) -> float:
        span = next(iter(self._cap(utc_s, utc_s + DAY_S).spans), None)
        return utc_s + DAY_S if span is None else span.start_s if span.start_s > utc_s else span.end_s

    def _layers(self) -> tuple[Layer, ...]:
        weekly = Layer(weekly=self.weekly_cap, origin=f"{CONFIG}: its weekly cap")
        return weekly, Layer(self.cap, origin=f"{CONFIG}: its cap table"), *self.pushed_caps

    def _cap(self, start_s: float, end_s: float) -> Table:
        cap = Table()
        for layer in self._layers():
            if (table := layer.between(start_s, end_s)).spans:
                cap = cap.overlaid(table)
        return cap

    def _pushed_without(self, hidden: Table, utc_s: float) -> tuple[Layer, ...]:
        layers = (replace(layer, table=layer.table.without(hidden).since(utc_s)) for layer in self.pushed_caps)
        return tuple(layer for layer in layers if layer.weekly or layer.table.spans)
