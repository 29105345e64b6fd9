"""The periods in which the fleet's cap is too low for a car to charge at all."""

import itertools

from valleyfill.protocol.messages import Prices


def closed_periods(prices: Prices | None, least_w: int) -> list[tuple[float, float]]:
    """The start and the end of each."""
    if prices is None or min(prices.cap_w) >= least_w:
        return []
    periods: list[tuple[float, float]] = []
    slot_s = prices.grid.slot_s
    slot = prices.grid.slot_at(prices.time_s)
    for is_closed, run in itertools.groupby(cap_w < least_w for cap_w in prices.cap_w):
        stop = slot + len(list(run))
        if is_closed:
            periods.append((slot * slot_s, stop * slot_s))
        slot = stop
    return periods
