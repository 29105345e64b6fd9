"""The tariff slot by slot, with estimates where the table says nothing."""

import bisect
import functools
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta, tzinfo

from valleyfill.model.slots import DAY_S
from valleyfill.model.tables import Table

_ESTIMATE_MARKUP = 0.02  # what an estimate adds, as a share of the price scale, so that a known slot wins a near tie


@dataclass(frozen=True, slots=True)
class Tariff:
    """A price for each slot of a horizon, and which of them are estimates."""

    prices: tuple[float, ...]
    estimated: tuple[bool, ...]
    averaged: int = 0  # how many slots got the table's mean, since no day near by has a price at that time

    def planning_prices(self) -> list[float]:
        """The prices to plan by: estimates are made a little dearer, so that known prices win a near tie."""
        markup = _ESTIMATE_MARKUP * price_scale(self.prices)
        return [
            price + markup if is_estimate else price
            for price, is_estimate in zip(self.prices, self.estimated, strict=True)
        ]


def price_scale(prices: Sequence[float]) -> float:
    """The size of a usual price. Small constants are shares of it, since prices come in yen too."""
    return sum(map(abs, prices)) / max(len(prices), 1) or 1.0


def tariff_of(table: Table, zone: tzinfo, first: int, slots: int, slot_s: int) -> Tariff:
    prices = []
    estimated = []
    averaged = 0
    usual = sum(span.value for span in table.spans) / max(len(table.spans), 1)
    mean_from = functools.cache(lambda start_s: table.mean(start_s, start_s + slot_s))  # estimates share their days
    for start_s in range(first * slot_s, (first + slots) * slot_s, slot_s):
        price = mean_from(start_s)
        estimated.append(price is None)
        if price is None:
            price = _on_similar_day(mean_from, zone, start_s, _days_near(table, start_s, slot_s))
        if price is None:
            averaged += 1
        prices.append(usual if price is None else price)
    return Tariff(tuple(prices), tuple(estimated), averaged)


def _days_near(table: Table, start_s: float, slot_s: int) -> Iterator[int]:
    """The days to estimate a slot from, as offsets: the last week of prices before it, then the first week after."""
    index = bisect.bisect_right(table.spans, start_s, key=lambda span: span.start_s)
    if index:
        back = max(1, math.ceil((start_s + slot_s - table.spans[index - 1].end_s) / DAY_S))
        yield from range(-max(1, back - 1), -back - 7, -1)  # a day more, for a clock change between
    if index < len(table.spans):
        ahead = max(1, math.ceil((table.spans[index].start_s - start_s) / DAY_S))
        yield from range(max(1, ahead - 1), ahead + 7)


def _on_similar_day(
    mean_from: Callable[[int], float | None], zone: tzinfo, start_s: int, days_near: Iterable[int]
) -> float | None:
    """The price at the same local time on the first of these days that has one.

    A day of the same kind, weekday or weekend, is preferred.
    """
    local = datetime.fromtimestamp(start_s, zone)
    any_day = None
    for days in days_near:
        other = local + timedelta(days)
        price = mean_from(int(other.timestamp()))
        if price is not None and (other.weekday() >= 5) == (local.weekday() >= 5):
            return price
        any_day = price if any_day is None else any_day
    return any_day
