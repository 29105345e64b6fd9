"""Prices and caps as the operator has given them. For each time the latest word wins, a push or a changed config."""

import hashlib
import math
from dataclasses import dataclass, field, replace

from valleyfill.model import codec
from valleyfill.model.needs import OPEN_END_S
from valleyfill.model.slots import DAY_S
from valleyfill.model.tables import Table

_KEPT_S = 8 * DAY_S  # of past prices, to estimate from
_KEPT_PUSHES = 1000


def digest(payload: bytes) -> str:
    return hashlib.sha256(payload).hexdigest()[:16]


@dataclass(frozen=True, slots=True)
class Configured:
    """What fleet.toml says."""

    prices: Table = field(default_factory=Table)
    cap: Table = field(default_factory=Table)
    cap_kw: float | None = None

    def fallback_kw(self) -> float:
        """The cap where nothing covers a time."""
        if self.cap_kw is not None:
            return self.cap_kw
        end_s = self.cap.spans[-1].end_s
        return min(span.value for span in self.cap.within(end_s - DAY_S, end_s))


@dataclass(frozen=True, slots=True)
class Inputs:
    """The field names are the format in which this is stored."""

    prices: Table = field(default_factory=Table)
    cap: Table = field(default_factory=Table)
    # What the config said when it was last taken in: a restart alone changes nothing.
    config_prices: str = ""
    config_cap: str = ""
    config_cap_kw: float | None = None
    pushes: tuple[str, ...] = ()  # digests, so that a retained push counts once

    def with_prices(self, table: Table, utc_s: float) -> "Inputs":
        prices = self.prices.overlaid(table)
        return replace(self, prices=prices.since(min(utc_s, prices.spans[-1].end_s) - _KEPT_S))

    def with_cap(self, table: Table, utc_s: float) -> "Inputs":
        return replace(self, cap=self.cap.overlaid(table).since(utc_s - DAY_S))

    def with_push(self, push: str) -> "Inputs":
        return replace(self, pushes=(*(old for old in self.pushes if old != push), push)[-_KEPT_PUSHES:])

    def with_config(self, config: Configured, utc_s: float) -> "Inputs":
        inputs = self
        prices, cap = (digest(codec.pack(table)) for table in (config.prices, config.cap))
        if prices != self.config_prices and config.prices.spans:
            inputs = inputs.with_prices(config.prices, utc_s)
        if (cap, config.cap_kw) != (self.config_cap, self.config_cap_kw):
            # A new cap_kw speaks for all times. It applies wherever the table is empty.
            if config.cap_kw not in (None, self.config_cap_kw) or not config.cap.spans:
                inputs = replace(inputs, cap=Table())
            inputs = inputs.with_cap(config.cap, utc_s)
        return replace(inputs, config_prices=prices, config_cap=cap, config_cap_kw=config.cap_kw)

    def caps_w(self, fallback_kw: float, slots: range, slot_s: int, utc_s: float) -> list[int]:
        """The lowest cap in what is left of each slot."""
        caps_kw = (self.cap.lowest(max(utc_s, slot * slot_s), (slot + 1) * slot_s, fallback_kw) for slot in slots)
        return [math.floor(kw * 1000 + 1e-6) for kw in caps_kw]

    def next_cap_change_s(self, utc_s: float) -> float:
        span = next(self.cap.within(utc_s, OPEN_END_S), None)
        return OPEN_END_S if span is None else span.start_s if span.start_s > utc_s else span.end_s
