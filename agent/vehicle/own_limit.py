"""What it says of the battery when a car ends its own charge: it is full, or at a limit that is set in the car."""

from dataclasses import replace

from agent.state import Learnt
from agent.vehicle.soc_range import SocRange

_LOWEST_LIMIT = 0.5  # that cars let their drivers set
USUAL_LIMIT = 0.8
_SURELY_FULL = 0.95
_TOLERANCE = 0.05


def known_limit(configured: float, learnt: Learnt) -> float:
    """The share at which the car stops, or 0 if nobody knows. A limit that is raised for one trip soon comes back."""
    return min(filter(None, (configured, learnt.stops_at)), default=0.0)


def learnt_from_stop(learnt: Learnt, share: float, exact: bool) -> Learnt:
    """After a stop at this share, or at least at it. Later stops count for no more than the lowest, or the usual."""
    if exact and share >= _LOWEST_LIMIT - _TOLERANCE:
        lowest = min(learnt.stops_at_least if learnt.stops_at else 1.0, share, USUAL_LIMIT)
        return replace(learnt, stops_at=round(share, 2), stops_at_least=round(lowest, 2))
    return learnt if exact or learnt.stops_at else replace(learnt, stops_at_least=round(min(share, USUAL_LIMIT), 3))


def soc_at_stop(
    soc: SocRange, is_estimate: bool, capacity_kwh: float, configured: float, learnt: Learnt
) -> SocRange | None:
    """The state of charge of a car that has ended its charge. None if it cannot be at any limit, so it has paused."""
    limit = known_limit(configured, learnt)
    at_least = learnt.stops_at_least
    low, best, high = (kwh / capacity_kwh for kwh in soc)
    if low >= _SURELY_FULL:
        return SocRange(capacity_kwh, capacity_kwh, capacity_kwh)
    if limit and low - _TOLERANCE <= limit <= high + _TOLERANCE:
        sure = limit if limit == configured else at_least
        kwh = max(limit, low) * capacity_kwh
        return SocRange(max(sure, low) * capacity_kwh, kwh, kwh)
    if high < _LOWEST_LIMIT - _TOLERANCE:
        return None
    low = max(low, min(best if is_estimate else high, max(_LOWEST_LIMIT, at_least if at_least <= high else 0.0)))
    best = max(low, best if is_estimate else USUAL_LIMIT)
    return SocRange(low * capacity_kwh, best * capacity_kwh, max(best, high) * capacity_kwh)


def is_expected(soc: SocRange, capacity_kwh: float, limit: float) -> bool:
    """Whether the estimate agrees with a stop, so that there is little doubt that the car is done."""
    low, best, _ = (kwh / capacity_kwh for kwh in soc)
    return low >= _SURELY_FULL or (limit > 0 and low <= limit + _TOLERANCE and best >= limit - _TOLERANCE)


def is_narrow(soc: SocRange, capacity_kwh: float) -> bool:
    return soc.high_kwh - soc.low_kwh <= _TOLERANCE * capacity_kwh


def has_passed(limit: float, soc: SocRange, capacity_kwh: float) -> bool:
    """Whether the battery surely holds more than a limit, which must then have been raised."""
    return soc.low_kwh > (limit + _TOLERANCE) * capacity_kwh
