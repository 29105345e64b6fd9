"""Makes the month's peak part of what is minimised. The aggregator's core and a study's `rolling` both run this."""

import math
from collections.abc import Callable, Sequence
from datetime import tzinfo
from typing import NamedTuple

from aggregator.allocation.allocator import Allocator
from aggregator.allocation.time_slicing import SMALL_FLEET, SlicedTask, Work, at_once
from aggregator.ledger.ledger import Ledger
from aggregator.operator.caps_and_prices import Configured
from aggregator.operator.kept_records import MonthPeak
from aggregator.operator.peak.levels import Levels, RestOfWindow
from aggregator.operator.peak.lowering import Lowering
from aggregator.operator.peak.raising import Raising
from aggregator.operator.peak.site_power import SitePower
from aggregator.operator.peak.windows import PeakWindows
from aggregator.pricing.peak_terms import PeakMonth, PeakTerms, spread_price
from aggregator.pricing.reprice import Pricing
from aggregator.site_meter.readings import MeterRead

_LOOK_S = 30.0  # between looks at the running window, each of which goes by the building's mean since the last
_LAST_MOMENTS_S = 45.0  # of a window: too little to turn cars down for
_STEPPED_S = 2.0
_WORTH_W = 100  # a smaller change of the peak is not worth new grants
_WORTH_SHARE = 0.01


class PeakSummary(NamedTuple):
    """What the operator is shown of the present month."""

    paid: MonthPeak
    level_w: int
    is_metered: bool  # at the supply, and not from the chargers' reports


class PeakCharge:
    """Measures the peak, and holds bookings under a level by the ledger's peak caps. With no price it does nothing.

    The pricing program sets the level. That program knows no least currents and no seconds lost at slot edges, so the
    level is also raised at once for any vehicle that it leaves short.
    """

    def __init__(
        self,
        ledger: Ledger,
        allocator: Allocator,
        zone: tzinfo,
        peaks: tuple[MonthPeak, ...] = (),
        billed_until_s: float = math.inf,
    ) -> None:
        """A study's last month is billed only until the study ends."""
        self._ledger = ledger
        self._allocator = allocator
        self._billed_until_s = billed_until_s
        self._windows = PeakWindows(peaks, zone)
        self._levels = Levels(ledger, self._windows, zone)
        self._site = SitePower()
        self._raising = Raising(ledger, self._levels, self._is_worth)
        self._lowering = SlicedTask(ledger, self._lower)
        self.price = 0.0  # of a kW, with tax
        self._missing_price = 0.0
        self._planned_w: dict[str, int] = {}  # by month: the level when the program last had its way, or was overruled
        self._lower_all = False
        self._measured = ledger.now
        self._building_joules = 0.0  # since the last look at the window
        self._building_s = 0.0

    @property
    def peaks(self) -> tuple[MonthPeak, ...]:
        """To be saved."""
        return self._windows.peaks

    def configure(self, config: Configured) -> None:
        """Call it after the ledger has its wiring."""
        ledger = self._ledger
        levels = self._levels
        had_price = bool(self.price)
        self.price = config.peak_price * (1 + config.tax_share)
        self._missing_price = config.missing_price
        self._windows.configure(self.price, config.peak_window_s, ledger.now.utc_s)
        self._site.configure(config.wiring)
        if not self.price:
            if had_price:
                ledger.set_peak_caps({})
            return
        levels.apply()
        if not had_price:
            self._measured = ledger.now
            self._planned_w = {}
            for month in levels.months:  # what is booked stands until the program has been asked
                levels.aim(month, levels.needed_w(month, levels.drawn_w()))
            levels.apply()

    def set_building(self, building_w: Sequence[int]) -> None:
        """The forecast of all else on the supply, by slot from the present one. Net of solar, and empty if unknown."""
        self._levels.set_building(building_w)
        if self.price:
            self._levels.apply()

    def on_meter(self, event: MeterRead) -> None:
        """Call `measure` first."""
        self._site.on_meter(event, self._ledger.now.mono_s)

    def measure(self, fleet_w: int, clock_is_trusted: bool = True) -> None:
        """Count the time since the last call, in which the chargers drew `fleet_w` and the meters stood still."""
        now = self._ledger.now
        last = self._measured
        self._measured = now
        peaks = self.peaks
        seconds = now.mono_s - last.mono_s
        if not clock_is_trusted or abs(now.utc_s - last.utc_s - seconds) > _STEPPED_S:
            self._windows.close()
        elif seconds > 0:
            metered_s = max(0.0, min(seconds, self._site.good_until_s() - last.mono_s))
            lost_at_s = min(last.utc_s + metered_s, now.utc_s) if metered_s < seconds else now.utc_s
            level_w = self._levels.now_w
            self._windows.add(last.utc_s, lost_at_s, self._site.watts(), fleet_w, level_w)
            # With no meter the building's forecast is empty. With one that is lost, no export is counted on.
            site_w = fleet_w + max(0, self._levels.building_w(self._ledger.first))
            self._windows.add(lost_at_s, now.utc_s, site_w, fleet_w, level_w)
            self._building_joules += (self._site.watts() - fleet_w) * metered_s
            self._building_s += metered_s
        self._follow(peaks)
        if self._building_s >= _LOOK_S:
            self._look_at_window(fleet_w)

    def add_mean(self, from_s: float, until_s: float, site_w: float, fleet_w: float) -> None:
        """In place of `measure`, for a study that knows only each slot's mean. Call it once the next slot has begun."""
        peaks = self.peaks
        self._windows.add(from_s, until_s, site_w, fleet_w, self._levels.now_w)
        self._follow(peaks)

    def terms(self) -> PeakTerms | None:
        """For the pricing program."""
        if not self.price:
            return None
        months = tuple(
            PeakMonth(each.name, len(each.slots), self._billed_end_s(each.end_s), self._windows.of(each.name).usable_w)
            for each in self._levels.months
        )
        return PeakTerms(self.price, months, tuple(map(self._levels.building_w, self._ledger.slots)))

    def on_pricing(self, pricing: Pricing | None) -> None:
        """Take the program's levels. What was added to its last ones stays, as far as it is booked."""
        levels = self._levels
        if not (self.price and pricing):
            return
        drawn_w = levels.drawn_w()
        for month in levels.months:
            if (planned_w := pricing.peak_levels_w.get(month.name)) is None:
                continue
            level_w = levels.of(month)
            fall_w = self._planned_w.setdefault(month.name, level_w) - planned_w
            if 0 < fall_w < _worth_w(level_w):
                fall_w = 0
            else:
                self._planned_w[month.name] = planned_w
            levels.aim(month, max(planned_w, min(level_w - max(0, fall_w), levels.needed_w(month, drawn_w))))
        levels.apply()
        self._lower_all = True
        self._lowering.want()

    def settle(self) -> bool:
        """Call it after the allocator's own. True if the level has been raised in a fleet that is quick to re-price."""
        allocator = self._allocator
        if not self.price or allocator.recalls_only or allocator.shedding:
            return False
        self._lowering.do_some()
        if len(self._ledger.accounts) <= SMALL_FLEET:
            return self._overrule(lambda: self._raising.search(allocator.serve_waiting))
        if self._overrule(self._raising.estimate):
            allocator.serve_waiting()
        return False

    def settle_with_confirmations(self, most_rounds: int) -> None:
        """Like the allocator's method of that name, which it takes the place of."""

        def serve() -> None:
            self._allocator.settle_with_confirmations(most_rounds)

        serve()
        if self._lower_all:
            at_once(self._lower())
            serve()
        if self.price:
            self._overrule(lambda: self._raising.search(serve))

    def measure_due_s(self) -> float:
        """The end of the running window, on the monotonic clock."""
        now = self._ledger.now
        window = self._windows.running
        return now.mono_s + window.end_s - now.utc_s if window else math.inf

    def settle_due_s(self) -> float:
        if not self.price or self._allocator.shedding:
            return math.inf
        return min(self._lowering.due_s(), self._raising.due_s())

    def summary(self) -> PeakSummary | None:
        if not self.price:
            return None
        return PeakSummary(self._windows.of(self._levels.months[0].name), self._levels.now_w, self._site.is_metered)

    def _follow(self, peaks_before: tuple[MonthPeak, ...]) -> None:
        levels = self._levels
        rest = levels.rest_of_window
        window = self._windows.running
        if has_ended := bool(rest and not (window and window.end_s == rest.end_s)):
            levels.rest_of_window = None
        if has_ended or self.peaks is not peaks_before or levels.months[0].slots.start != self._ledger.first:
            levels.apply()

    def _look_at_window(self, fleet_w: int) -> None:
        """Leave the vehicles only what keeps the running window's mean at the level, if the building stays as it is."""
        levels = self._levels
        building_w = self._building_joules / self._building_s
        self._building_joules = 0.0
        self._building_s = 0.0
        window = self._windows.running
        if window is None or (left_s := window.end_s - self._ledger.now.utc_s) < _LAST_MOMENTS_S:
            return
        rest = RestOfWindow(window.end_s, 1 + window.measured_s / left_s, window.site_joules / left_s + building_w)
        levels.rest_of_window = rest
        levels.apply()
        if (fleet_w + rest.used_w) / rest.gain > levels.highest_mean_w() + _worth_w(levels.now_w):
            self._lowering.want()

    def _lower(self) -> Work:
        ledger = self._ledger
        levels = self._levels
        if self._lower_all:
            left_w = yield from Lowering(ledger, levels, self._allocator.outlook, ledger.slots).run()
            self._lower_all = False
            # What could not be moved will be paid for, so other slots may have as much.
            for month in levels.months if left_w else ():
                levels.aim(month, max(levels.of(month), levels.needed_w(month, left_w)))
                levels.apply()
        elif rest := levels.rest_of_window:
            yield from Lowering(ledger, levels, self._allocator.outlook, levels.slots_until(rest.end_s)).run(rest.gain)

    def _overrule(self, raise_levels: Callable[[], None]) -> bool:
        """True if a level has risen. The program's next one is then tried against it once."""
        levels = self._levels
        before_w = list(map(levels.of, levels.months))
        self._allocator.may_pack = False
        try:
            raise_levels()
        finally:
            self._allocator.may_pack = True
        raised = [month for month, watts in zip(levels.months, before_w, strict=True) if levels.of(month) > watts]
        self._planned_w |= {month.name: levels.of(month) for month in raised}
        return bool(raised)

    def _is_worth(self, hours: float, days: int) -> bool:
        if not self._missing_price:
            return True
        left_s = self._billed_end_s(self._levels.months[0].end_s) - self._ledger.now.utc_s
        return hours * self._missing_price >= spread_price(self.price, days, left_s)

    def _billed_end_s(self, month_end_s: float) -> float:
        return min(month_end_s, self._billed_until_s)


def _worth_w(level_w: int) -> float:
    return max(_WORTH_W, _WORTH_SHARE * level_w)
