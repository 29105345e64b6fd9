"""Passes over a state of charge from the car's reader that cannot be true, such as a sleeping car's 0% or 100%."""

from typing import NamedTuple

from agent.state import CarState, SocSource
from agent.vehicle.absence import NO_DRIVE_S
from agent.vehicle.soc_range import NEAR, SocRange

_TOLERANCE = 0.08  # readers round, and a battery's own estimate jumps as it warms
_FULL = 0.995
_FASTEST_CHARGE_EACH_S = 0.05 / 60  # of the battery, at a fast charger
_MOVED = 0.03  # a reader that repeats itself after this much driving or charging is stuck
_SECOND_OPINION_S = 3600.0


class _Reading(NamedTuple):
    share: float
    metered_kwh: float
    at_s: float


class ReadingCheck:
    """Compares each reading with what the battery could hold by now.

    A fall is believed, but for one to 0%, since that errs towards charging. A reading that is passed over is believed
    after all once the next one bears it out, since the estimate may have been what was wrong.
    """

    def __init__(self) -> None:
        self.passed_over: float | None = None  # the last reading, if it was
        self._other: _Reading | None = None  # that one, or the one before a sudden fall
        self._stuck_at: float | None = None  # like `passed_over`, but kept from one stay to the next

    def forget(self) -> None:
        self.passed_over = None
        self._other = None

    def believes(self, share: float, state: CarState, capacity_kwh: float, efficiency: float, utc_s: float) -> bool:
        low, best, high = (kwh / capacity_kwh for kwh in SocRange.of(state, capacity_kwh))
        if share == state.reported and state.source != SocSource.READER and abs(share - best) > _MOVED:
            return False
        if share == 0 and state.source == SocSource.UNKNOWN and low <= _TOLERANCE:
            return False  # it may be true, but would change no plan
        other = self._other
        borne_out = False
        if other and 0 < share < _FULL and share != self.passed_over and utc_s - other.at_s < _SECOND_OPINION_S:
            charged = (state.metered_kwh - other.metered_kwh) * efficiency / capacity_kwh
            borne_out = abs(share - other.share - charged) <= _TOLERANCE
        # A false figure does not come true by being repeated until the charge has nearly reached it.
        is_stuck = share == self._stuck_at and share > best + NEAR
        if not is_stuck and (borne_out or _is_possible(share, low, high, state, utc_s)):
            self.passed_over = None
            self._stuck_at = None
            self._other = _Reading(best, state.metered_kwh, utc_s) if share < low - _TOLERANCE else None
            return True
        self.passed_over = share
        self._stuck_at = share
        self._other = _Reading(share, state.metered_kwh, utc_s)
        return False


def _is_possible(share: float, low: float, high: float, state: CarState, utc_s: float) -> bool:
    if share == 0:
        return low <= _TOLERANCE
    if share >= _FULL and state.source == SocSource.UNKNOWN and state.left_s and not state.maybe_swapped:
        return low >= _FULL - _TOLERANCE  # no car is full after driving home
    if share <= high + _TOLERANCE:
        return True
    if share >= _FULL:
        return False
    if state.maybe_swapped or not state.told_s:
        return True  # the reader knows better than a figure of unknown age, or of another car
    # Only while it was not seen can the car have charged elsewhere.
    away_s = state.unseen_s + max(0.0, utc_s - state.known_s)
    return away_s > NO_DRIVE_S and share <= high + _TOLERANCE + _FASTEST_CHARGE_EACH_S * away_s
