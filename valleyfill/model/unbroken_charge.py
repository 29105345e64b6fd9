"""Finds one unbroken charge to use in place of several, where that costs next to nothing."""

import bisect
import itertools
from collections.abc import Iterable, Sequence

_NOTHING_KWH = 1e-9


def starts(slots: Iterable[int]) -> int:
    """How many times a charge in these slots starts."""
    used = set(slots)
    return sum(slot - 1 not in used for slot in used)


def cheapest_run(prices: Sequence[float], most_kwh: Sequence[float], kwh: float) -> tuple[float, dict[int, float]]:
    """The cheapest run of consecutive slots that holds `kwh`: its cost, and its energy by index.

    If no run holds it all, the cost is infinite and the run is empty.
    """
    energy = [0.0, *itertools.accumulate(most_kwh)]
    paid = [0.0, *itertools.accumulate(price * most for price, most in zip(prices, most_kwh, strict=True))]
    closed = [0, *itertools.accumulate(most <= 0 for most in most_kwh)]
    best_cost = float("inf")
    best = (0, 0, 0, 0.0)
    for first in range(len(prices)):
        end = bisect.bisect_left(energy, energy[first] + kwh - _NOTHING_KWH, first + 1)
        if end > len(prices) or closed[end] > closed[first]:
            continue
        spare_kwh = energy[end] - energy[first] - kwh
        for part in (end - 1, first):  # the end that is not used in full
            cost = paid[end] - paid[first] - spare_kwh * prices[part]
            if spare_kwh < most_kwh[part] and cost < best_cost - 1e-9:
                best_cost = cost
                best = (first, end, part, spare_kwh)
    first, end, part, spare_kwh = best
    run_kwh = {index: most_kwh[index] for index in range(first, end)}
    if run_kwh:
        run_kwh[part] -= spare_kwh
    return best_cost, run_kwh
