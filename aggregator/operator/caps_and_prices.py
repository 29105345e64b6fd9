"""Prices and caps as the operator has given them. For each time the latest wins, be it a push or an edit."""

import hashlib
import math
from dataclasses import dataclass, field, replace
from typing import ClassVar, NamedTuple

from aggregator.operator import fed
from aggregator.operator.fed import Fed, FeedUse
from aggregator.operator.kept_records import Dimmed, MonthPeak
from aggregator.operator.peak.months import USUAL_WINDOW_S
from aggregator.wiring.circuits import LINES, Circuit, Wiring
from valleyfill.model.needs import OPEN_END_S
from valleyfill.model.slots import DAY_S
from valleyfill.model.tables import Span, Table
from valleyfill.model.weekly import Weekly
from valleyfill.protocol import codec

KEPT_S = 8 * DAY_S  # of past prices, to estimate from
AHEAD_S = 16 * DAY_S  # further than any horizon
CONFIG = "fleet.toml"
_FEES_AHEAD_S = 400 * DAY_S  # a table may have no end, but fees are worked out for each day
_KEPT_PUSHES = 1000
_MAX_LAYERS = 100
_NO_LIMIT_W = 10**12
HIGHEST_VOLTS = 277  # from a line to neutral, in any low-voltage supply

POLICIES = ("rolling", "adjusted")
"""`adjusted` is the paper's: prices from the history alone, with each cluster's own term at full weight."""


def digest(payload: bytes) -> str:
    return hashlib.sha256(payload).hexdigest()[:16]


def _whole_w(kw: float) -> int:
    return math.floor(kw * 1000 + 1e-6)


def _most_kw(circuit: Circuit) -> float:
    """No less than a circuit can carry."""
    on_lines_kw = math.inf if circuit.amps is None else len(LINES) * circuit.amps * HIGHEST_VOLTS / 1000
    return min(on_lines_kw, math.inf if circuit.kw is None else circuit.kw, _NO_LIMIT_W / 1000)


def _dimmed_parts(span: Span, origin: str, dimmed: Dimmed) -> list[tuple[Span, str]]:
    if span.value <= dimmed.kw:
        return [(span, origin)]
    lowered = [(part, dimmed.origin) for part in dimmed.cap.clipped(span.start_s, span.end_s)]
    return lowered + [(part, origin) for part in Table((span,)).without(dimmed.cap).spans]


class SlotLimits(NamedTuple):
    """The two kinds of limit, in each slot of the horizon."""

    caps_w: list[int]
    physical_w: list[int]


@dataclass(frozen=True, slots=True)
class Configured:
    """What fleet.toml says."""

    prices: Table = field(default_factory=Table)
    cap: Table = field(default_factory=Table)
    cap_kw: float | None = None
    weekly_prices: Weekly | None = None
    weekly_cap: Weekly | None = None
    hard_limit_kw: float = math.inf
    cap_is_share: bool = False  # `cap` is the room that another load leaves
    fee_per_kwh: float = 0.0
    weekly_fees: Weekly | None = None  # in its place
    tax_share: float = 0.0
    currency: str = ""
    feeds: tuple[FeedUse, ...] = ()  # the first that has a price for a time counts
    trusted: frozenset[str] = frozenset()  # vehicles that book no failsafe reserve in advance
    policy: str = POLICIES[0]
    missing_price: float = 0.0  # of a kWh that a car leaves without; 0 leaves it to the usual prices
    export_price: float | None = None  # what a kWh that the site sends to the grid earns; None if it sends none
    solar: Table = field(default_factory=Table)  # the forecast of its panels' power, in kW
    wiring: Wiring = field(default_factory=Wiring)
    dims: bool = False  # a grid operator's dimming signal is read
    dimming_kw: float | None = None  # the cap while it is active and names none; None for that of paragraph 14a
    peak_price: float = 0.0  # of each kW of the month's highest mean; 0 if there is no peak charge
    peak_window_s: int = USUAL_WINDOW_S  # over which that mean is taken
    cap_unreadable: bool = False  # these files are named but broken, so what was last taken from them stands
    prices_unreadable: bool = False

    @property
    def has_only_circuits(self) -> bool:
        """Whether it gives circuits and no cap."""
        return bool(self.wiring) and self.cap_kw is None and not (self.cap.spans or self.weekly_cap)

    @property
    def spared_a_reserve(self) -> frozenset[str]:
        """The trusted vehicles under no site meter. Under one, a live agent takes its reserve for a safe share."""
        return frozenset(name for name in self.trusted if not self.wiring.meters_above(name))

    def fallback_kw(self) -> float:
        """The cap where nothing covers a time."""
        if self.has_only_circuits:
            # This is not put in `cap_kw`, or else an edit of a fuse would end the caps that were pushed.
            return float(sum(math.ceil(_most_kw(top)) for top in self.wiring.circuits.values() if not top.parent))
        if self.cap_kw is not None or not self.cap.spans:
            return self.cap_kw or 0.0
        end_s = self.cap.spans[-1].end_s
        return min(span.value for span in self.cap.within(end_s - DAY_S, end_s))

    def highest_kw(self) -> float:
        """The highest value of the cap's table or weekly pattern."""
        weekly = self.weekly_cap
        values = [weekly.usual, *(band.value for band in weekly.bands)] if weekly else []
        return max([0.0, *values, *(span.value for span in self.cap.spans)])

    @property
    def has_price_feeds(self) -> bool:
        return any(not use.is_solar for use in self.feeds)

    def with_fees(self, prices: Table) -> Table:
        """And with tax. A price is cut in two where the fee changes within it."""
        if self.weekly_fees is None or not prices.spans:
            return prices.mapped(lambda price: (price + self.fee_per_kwh) * (1 + self.tax_share))
        start_s = prices.spans[0].start_s
        fees = self.weekly_fees.table(start_s, min(prices.spans[-1].end_s, start_s + _FEES_AHEAD_S))
        parts = ((span, fee) for span in prices.spans for fee in fees.clipped(span.start_s, span.end_s))
        return Table(tuple(replace(fee, value=(span.value + fee.value) * (1 + self.tax_share)) for span, fee in parts))


@dataclass(frozen=True, slots=True)
class Layer:
    """A cap from one push or one file. Layers lie on top of each other, so that clearing one uncovers the last."""

    table: Table = field(default_factory=Table)
    weekly: Weekly | None = None
    origin: str = CONFIG

    def between(self, start_s: float, end_s: float) -> Table:
        return self.weekly.table(start_s, end_s) if self.weekly else self.table.between(start_s, end_s)


@dataclass(frozen=True, slots=True)
class Inputs:
    """All prices and caps that are in force, from the config and from pushes. The field names are a stored format."""

    TAG: ClassVar[str] = "inputs"
    prices: Table = field(default_factory=Table)
    cap: Table = field(default_factory=Table)  # the config's
    weekly_prices: Weekly | None = None  # for the times that `prices` does not cover
    weekly_cap: Weekly | None = None  # the config's
    pushed_caps: tuple[Layer, ...] = ()  # oldest first
    # What the config said when it was last taken in: a restart alone changes nothing.
    config_prices: str = ""
    config_cap: str = ""
    config_cap_kw: float | None = None
    pushes: tuple[str, ...] = ()  # digests, so that a retained push counts once
    file_prices: Table = field(default_factory=Table)  # what the config's price file said of the time to come
    dimmed: Dimmed | None = None
    peaks: tuple[MonthPeak, ...] = ()
    fed: tuple[Fed, ...] = ()  # for the times that `prices` does not cover, and above `weekly_prices`

    def with_prices(self, given: Table | Weekly, utc_s: float) -> "Inputs":
        if isinstance(given, Weekly):
            return replace(self, prices=self._past_prices(utc_s), weekly_prices=given)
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

    def after_step_back(self, was_s: float, utc_s: float) -> "Inputs":
        """A cap that was pushed "from now" stays in force when the clock goes back to before that."""
        layers = []
        for layer in self.pushed_caps:
            if (spans := layer.table.spans) and utc_s < spans[0].start_s <= was_s < spans[0].end_s:
                layer = replace(layer, table=Table((replace(spans[0], start_s=utc_s), *spans[1:])))
            layers.append(layer)
        return replace(self, pushed_caps=tuple(layers))

    def with_push(self, push: str) -> "Inputs":
        return replace(self, pushes=(*(old for old in self.pushes if old != push), push)[-_KEPT_PUSHES:])

    def completed(self, config: Configured) -> Configured:
        """With the last good cap in place of one that cannot be read. An edit that comes with it can only lower."""
        if not config.cap_unreadable:
            return config
        last = replace(config, cap=self.cap, weekly_cap=self.weekly_cap, cap_kw=self.config_cap_kw)
        if config.cap_kw is not None and config.cap_kw < last.fallback_kw():
            return replace(last, cap_kw=config.cap_kw)
        return last

    def with_config(self, config: Configured, utc_s: float) -> "Inputs":
        """With whatever has changed in the config since it was last taken in. Pass it through `completed` first."""
        inputs = self if config.prices_unreadable else self._with_config_prices(config, utc_s)
        still_fed = tuple(each for each in self.fed if any(use.key == each.key for use in config.feeds))
        return replace(inputs, fed=still_fed)._with_config_cap(config, utc_s)

    def _with_config_prices(self, config: Configured, utc_s: float) -> "Inputs":
        """Prices that the file has dropped are withdrawn, but not those before its first: it may start tomorrow."""
        given = config.weekly_prices or config.prices
        if (prices := digest(codec.pack(given))) == self.config_prices:
            return self
        inputs = replace(self, config_prices=prices, file_prices=config.prices.since(utc_s))
        if self.weekly_prices and digest(codec.pack(self.weekly_prices)) == self.config_prices:
            past = self._past_prices(utc_s)
            inputs = replace(inputs, prices=past.overlaid(self.prices), weekly_prices=None)
        from_s = max(utc_s, config.prices.spans[0].start_s) if config.prices.spans else utc_s
        dropped = {span for span in self.file_prices.spans if span.start_s >= from_s}
        inputs = replace(inputs, prices=Table(tuple(span for span in inputs.prices.spans if span not in dropped)))
        return inputs.with_prices(given, utc_s) if config.weekly_prices or config.prices.spans else inputs

    def _with_config_cap(self, config: Configured, utc_s: float) -> "Inputs":
        """The file is the whole of the configured cap: nothing stays of what it said before."""
        cap = self.config_cap if config.cap_unreadable else digest(codec.pack(config.weekly_cap or config.cap))
        # Only a file's own rows stay on top of a push. A ledger of release 0.1 may hold those of earlier files.
        layers = tuple(
            replace(layer, table=config.cap.without(config.cap.without(layer.table)))
            if layer.origin == CONFIG
            else layer
            for layer in self.pushed_caps
        )
        if (cap, config.cap_kw) != (self.config_cap, self.config_cap_kw):
            layers = replace(self, pushed_caps=layers)._pushed_after_edit(config, utc_s)
        # The table's last day is kept, since the cap after it may come from there.
        kept_s = min(utc_s, config.cap.spans[-1].end_s) - DAY_S if config.cap.spans else 0.0
        return replace(
            self,
            cap=config.cap.since(kept_s),
            weekly_cap=config.weekly_cap,
            pushed_caps=layers,
            config_cap=cap,
            config_cap_kw=config.cap_kw,
        )

    def _pushed_after_edit(self, config: Configured, utc_s: float) -> tuple[Layer, ...]:
        """An edit overrides pushes only at the times whose cap it changes, since the others may be curtailments."""
        if config.weekly_cap:
            return self.pushed_caps if config.weekly_cap == self.weekly_cap else ()
        changed = config.cap.since(utc_s)
        if not self.weekly_cap:
            was = Configured(cap=self.cap, cap_kw=self.config_cap_kw)
            before = Table((Span(0.0, OPEN_END_S, was.fallback_kw()),)).overlaid(self.cap)
            same = (
                old for new in changed.spans for old in before.clipped(new.start_s, new.end_s) if old.value == new.value
            )
            changed = changed.without(Table(tuple(same)))
        layers = self._pushed_without(changed, utc_s)
        if config.cap_kw is not None and (config.cap_kw != self.config_cap_kw or self.weekly_cap):
            elsewhere = Table((Span(0.0, OPEN_END_S, config.cap_kw),)).without(config.cap)
            layers = replace(self, pushed_caps=layers)._pushed_without(elsewhere, utc_s)
            return tuple(layer for layer in layers if not layer.weekly)
        if changed.spans and any(layer.weekly for layer in layers):  # it cannot be cut, so the rows go on top
            layers += (Layer(changed),)
        return layers

    def pushes_ended_by(self, edited: "Inputs", utc_s: float) -> list[str]:
        """The origins of the pushed caps that an edit has replaced, wholly or for some of their time to come."""

        def to_come(layer: Layer) -> object:
            return layer.origin, layer.weekly, layer.table.between(utc_s, OPEN_END_S)

        kept = [to_come(layer) for layer in edited.pushed_caps]
        pushes = (layer for layer in self.pushed_caps if layer.weekly or layer.table.since(utc_s).spans)
        return [layer.origin for layer in pushes if layer.origin != CONFIG and to_come(layer) not in kept]

    def tariff(self, utc_s: float) -> Table:
        """Before fees and tax, and without the feeds."""
        return self._weekly_table(utc_s).overlaid(self.prices) if self.weekly_prices else self.prices

    def whole_tariff(self, config: Configured, utc_s: float) -> Table:
        """With the feeds, and with fees and tax wherever they are not included."""
        if not self.fed:
            return config.with_fees(self.tariff(utc_s))
        fed_prices = fed.prices(self.fed, config.feeds, config.with_fees)
        return config.with_fees(self._weekly_table(utc_s)).overlaid(fed_prices).overlaid(config.with_fees(self.prices))

    def _past_prices(self, utc_s: float) -> Table:
        """What has applied so far, as rows of `prices`. A weekly tariff has not applied where a feed had a price."""
        weekly = self._weekly_table(utc_s)
        for each in self.fed:
            weekly = weekly.without(each.table) if each.are_prices else weekly
        return weekly.overlaid(self.prices).between(0, utc_s)

    def _weekly_table(self, utc_s: float) -> Table:
        midnight_s = utc_s // DAY_S * DAY_S
        return self.weekly_prices.table(midnight_s - KEPT_S, midnight_s + AHEAD_S) if self.weekly_prices else Table()

    def caps(self, config: Configured, start_s: float, end_s: float) -> list[tuple[Span, str]]:
        """The cap over a period, each value with where it comes from."""
        fallback = f"{CONFIG}: {'the lowest of the last day of its table' if config.cap_kw is None else 'cap_kw'}"
        if config.has_only_circuits:
            fallback = f"{CONFIG}: all that its circuits can carry"
        found: list[tuple[Span, str]] = []
        covered = Table()
        for layer in (
            *reversed(self._layers()),
            Layer(Table((Span(start_s, end_s, config.fallback_kw()),)), None, fallback),
        ):
            table = layer.between(start_s, end_s)
            found += [(span, layer.origin) for span in table.without(covered).spans]
            covered = table.overlaid(covered)
        if self.dimmed:
            found = [part for span, origin in found for part in _dimmed_parts(span, origin, self.dimmed)]
        joined: list[tuple[Span, str]] = []
        for span, origin in sorted(found, key=lambda pair: pair[0].start_s):
            if span.value > config.hard_limit_kw:
                span = replace(span, value=config.hard_limit_kw)
                origin = f"{CONFIG}: hard_limit_kw"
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
        return [_whole_w(min(kw, most_kw)) for kw in caps_kw]

    def limits(self, config: Configured, slots: range, slot_s: int, utc_s: float) -> SlotLimits:
        """A dimming only lowers the cap, and leaves the physical limit as it is."""
        limits = self._undimmed_limits(config, slots, slot_s, utc_s)
        if dimmed := self.dimmed:
            for index, slot in enumerate(slots):
                if slot * slot_s < dimmed.until_s:
                    limits.caps_w[index] = min(limits.caps_w[index], _whole_w(dimmed.kw))
        return limits

    def _undimmed_limits(self, config: Configured, slots: range, slot_s: int, utc_s: float) -> SlotLimits:
        """A cap above what the config gives as physical is the operator's word that the supply carries that too."""
        caps_w = self.caps_w(config.fallback_kw(), slots, slot_s, utc_s, config.hard_limit_kw)
        if config.hard_limit_kw < math.inf:
            return SlotLimits(caps_w, [_whole_w(config.hard_limit_kw)] * len(slots))
        if config.wiring:  # the circuits are the physical limits
            return SlotLimits(caps_w, [_NO_LIMIT_W] * len(slots))
        if config.cap_is_share:
            configured_w = Inputs(cap=config.cap).caps_w(config.fallback_kw(), slots, slot_s, utc_s)
        else:
            configured_w = [_whole_w(config.highest_kw() if config.cap_kw is None else config.cap_kw)] * len(slots)
        # A dip uncovers no lower limit than the push with no end that it interrupts.
        spans = (layer.table.spans for layer in reversed(self.pushed_caps))
        lasting = next((each for each in spans if each and each[-1].end_s >= OPEN_END_S), None)
        pushed = Table((Span(lasting[0].start_s, OPEN_END_S, min(span.value for span in lasting)),) if lasting else ())
        pushed_w = Inputs(cap=pushed).caps_w(0.0, slots, slot_s, utc_s) if lasting else caps_w
        return SlotLimits(caps_w, list(map(max, caps_w, configured_w, pushed_w)))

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
