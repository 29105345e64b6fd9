"""What the pricing program is told of a peak charge."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from aggregator.pricing.solver import Indices
from aggregator.pricing.vector import Vector
from valleyfill.model.slots import DAY_S

_ORDER_SCALES = 0.25  # the most that the peak lifts a slot above the dearest one, in usual prices


class PeakMonth(NamedTuple):
    """One month of the horizon."""

    name: str
    slots: int  # so many of the horizon's lie in it
    end_s: float
    paid_w: int


class PeakRows(NamedTuple):
    """The program's view: in each period, the vehicles and the building stay under their month's level."""

    month_of: Indices  # these two by period
    building_kw: Vector
    least_kw: Vector  # these two by month
    prices: Vector
    insists: bool  # no energy may go unmet for the sake of the peak


@dataclass(frozen=True, slots=True)
class PeakTerms:
    """The price of a kW of peak, the months that the horizon touches, and the building's forecast by slot."""

    price: float
    months: Sequence[PeakMonth]
    building_w: Sequence[int]

    @property
    def month_of_slot(self) -> Indices:
        return np.repeat(np.arange(len(self.months)), [month.slots for month in self.months])

    def least_w(self, car_w: int) -> Vector:
        """By month: what is paid, what the building takes alone, and enough for one car where it takes least.

        Without the last, a car that has no trip to insist on would never charge at a new site.
        """
        building_w = np.array(self.building_w)
        parts = (building_w[self.month_of_slot == number] for number in range(len(self.months)))
        return np.array(
            [max(m.paid_w, each.max(), each.min() + car_w) for m, each in zip(self.months, parts, strict=True)], float
        )

    def spread_prices(self, utc_s: float, planned_until_s: float) -> Vector:
        """By month, for needs that come again: the days that are planned bear only their share of the price."""
        prices = []
        for month in self.months:
            days = max(1, round((min(month.end_s, planned_until_s) - utc_s) / DAY_S))
            prices.append(spread_price(self.price, days, month.end_s - utc_s))
            utc_s = month.end_s
        return np.array(prices)


def spread_price(price: float, days: int, left_s: float) -> float:
    """The share of a kW's price that falls on some of the days that are left of a month, since all can use it."""
    return price * days / max(days, left_s / DAY_S)


def steering(theta: Vector, prices: Vector, scale: float) -> Vector:
    """What vehicles are told of the peak's price: enough to put the slots in order, and no more.

    The whole of it would keep agents that learn from buying what their drivers are likely to need.
    """
    above = np.maximum(0, prices + theta - prices.max())
    told: Vector = theta - above + _ORDER_SCALES * scale * above / (above + scale)
    return told
