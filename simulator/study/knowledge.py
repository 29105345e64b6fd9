"""What a live aggregator would know of a scenario at a given time. A study prices by nothing else."""

import functools
import itertools
import math
from collections.abc import Collection
from datetime import datetime, time, timedelta

from aggregator.operator.caps_and_prices import KEPT_S
from aggregator.pricing import sampling
from aggregator.pricing.forecast import Forecast
from aggregator.pricing.peak_terms import PeakTerms
from aggregator.pricing.reprice import Pricing, PricingInput, reprice
from aggregator.wiring.circuits import Wiring
from simulator.study.scenario import Scenario
from valleyfill.model.slots import DAY_S, Grid
from valleyfill.model.tables import Span, Table
from valleyfill.model.tariff import tariff_of

_PUBLISHED_AT = time(13)  # local; about when day-ahead markets give the next day's prices
_BUILDING_DAYS = 7


class Knowledge:
    """The history, the cap and the prices published so far. Of the vehicles it has only what they have reported."""

    def __init__(self, scenario: Scenario) -> None:
        self._zone = scenario.zone
        self._slot_s = scenario.slot_s
        self._slots = scenario.slots
        self._cap_w = scenario.cap_w
        self._history = scenario.past_sessions
        self._missing_price = scenario.missing_price or 0.0
        self._notes = scenario.notes
        self._site = scenario.site
        self._building = scenario.building
        prices = zip(scenario.slots, scenario.prices, strict=True)
        self._prices = Table(tuple(Span(n * self._slot_s, (n + 1) * self._slot_s, price) for n, price in prices))
        self._is_fixed_tariff = _repeats(scenario)

    @functools.cached_property
    def forecast(self) -> Forecast:
        """From charging sessions alone: an aggregator reads no days of driving."""
        ended = [session for session in self._history if session.depart_s <= self._slots.start * self._slot_s]
        if len(ended) < len(self._history):
            self._note("Plug-ins of the history that end after the study begins are left out: nobody could know them.")
        return Forecast(ended, self._zone)

    def prices_published_slot(self, slot: int) -> int:
        """The slot since which the prices that are known in `slot` have been known."""
        if self._is_fixed_tariff:
            return self._slots.start
        return max(self._slots.start, -int(-self._last_publication(slot).timestamp() // self._slot_s))

    def prices(self, slot: int, slots: int) -> list[float]:
        """As they are known in a slot, from that one on. Those not yet published are estimates."""
        return tariff_of(self._published(slot, slots), self._zone, slot, slots, self._slot_s).planning_prices()

    def caps_w(self, slot: int, slots: int) -> list[int]:
        """Past the study's end the lowest cap of its last day holds, as it does past the end of a cap table."""
        offset = slot - self._slots.start
        caps_w = list(self._cap_w[offset : offset + slots])
        caps_w += [min(self._cap_w[-DAY_S // self._slot_s :])] * (slots - len(caps_w))
        if self._building and self._building.under_the_cap:
            return [max(0, cap - max(0, w)) for cap, w in zip(caps_w, self.building_w(slot, slots), strict=True)]
        return caps_w

    def building_w(self, slot: int, slots: int) -> list[int]:
        """Under a limit no plan counts on the sun, so a later surplus counts as nothing."""
        net_w = self._net_w(slot, slots)
        return [*net_w[:1], *(max(0, watts) for watts in net_w[1:])]

    def surplus_w(self, slot: int, slots: int) -> tuple[float, ...]:
        return tuple(max(0, -watts) for watts in self._net_w(slot, slots))

    def _net_w(self, slot: int, slots: int) -> list[int]:
        """The slot under way as a meter follows it. Each later one is the mean of that time on the last days."""
        if self._building is None:
            return []
        seen_kw = self._building.net_kw[: slot - self._slots.start + 1]
        day = DAY_S // self._slot_s
        ahead_kw = []
        for ahead in range(1, day + 1):
            then_kw = seen_kw[::-1][day - ahead :: day][:_BUILDING_DAYS]
            ahead_kw.append(then_kw.mean() if len(then_kw) else max(0.0, seen_kw[-1]))
        forecast_kw = [seen_kw[-1], *itertools.islice(itertools.cycle(ahead_kw), slots - 1)]
        return [math.ceil(kw * 1000 - 1e-6) for kw in forecast_kw]

    def wiring(self, slot: int) -> Wiring:
        """On its circuit the building is taken to stay as it is now."""
        if self._site and self._building and self._building.circuit:
            return self._building.left_of(self._site, slot - self._slots.start).wiring
        return self._site.wiring if self._site else Wiring()

    def pricing(
        self,
        slot: int,
        slots: int,
        reported: Collection[sampling.Reported],
        policy: str = "rolling",
        peak: PeakTerms | None = None,
    ) -> Pricing:
        """As made at the start of a slot, for `slots` ahead. With circuits, vehicles go by their stations' names."""
        utc_s = slot * self._slot_s
        sample, weight = sampling.even_sample(reported)
        snapshot = PricingInput(
            utc_s=utc_s,
            grid=Grid(self._slot_s, slots),
            zone=self._zone,
            prices=self._published(slot, slots),
            caps_w=self.caps_w(slot, slots),
            forecast=self.forecast,
            members=sampling.members_of(sample, utc_s, weight),
            policy=policy,
            missing_price=self._missing_price,
            wiring=self.wiring(slot),
            peak=peak,
        )
        pricing = reprice(snapshot)
        if pricing.problem:
            self._note(f"At least once: {pricing.problem}")
        return pricing

    def _published(self, slot: int, slots: int) -> Table:
        end_s: float = (slot + slots) * self._slot_s
        if not self._is_fixed_tariff:
            end_s = min(end_s, (self._last_publication(slot).replace(hour=0) + timedelta(days=2)).timestamp())
        return self._prices.between(slot * self._slot_s - KEPT_S, end_s)

    def _last_publication(self, slot: int) -> datetime:
        now = datetime.fromtimestamp(slot * self._slot_s, self._zone)
        today = datetime.combine(now.date(), _PUBLISHED_AT, self._zone)
        return today if today <= now else today - timedelta(days=1)

    def _note(self, note: str) -> None:
        if note not in self._notes:
            self._notes.append(note)


def _repeats(scenario: Scenario) -> bool:
    """Whether the prices are seen to be the same on every weekday, and on every day of a weekend."""
    by_time: dict[tuple[bool, time], float] = {}
    for slot, price in zip(scenario.slots, scenario.prices, strict=True):
        local = datetime.fromtimestamp(slot * scenario.slot_s, scenario.zone)
        if by_time.setdefault((local.weekday() >= 5, local.time()), price) != price:
            return False
    return len(by_time) < len(scenario.prices)
