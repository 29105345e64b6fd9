"""How many drivers leave well before the time that they stated.

An agent that learns takes this as its first guess for its own driver. Agents of release 0.1 all charge early once it is
over a tenth, so a few unplugs must not move it.
"""

import math
from typing import NamedTuple

from valleyfill.model.needs import OPEN_END_S, Needs, as_written
from valleyfill.model.slots import HOUR_S
from valleyfill.model.trips import DEFAULT_TRIP

_EARLY_S = HOUR_S
_BRIEF_S = HOUR_S  # a car that is back within this time had not left for its trip
_FORGIVEN = 2  # early departures that count for nothing
_BENEFIT_OF_DOUBT = 10  # punctual departures that are always assumed
_MEMORY = 200  # vehicles


class _Departure(NamedTuple):
    at_s: float
    is_early: bool


class EarlyDepartures:
    """The last departure of each vehicle that has left lately, so that one driver counts only once."""

    def __init__(self) -> None:
        self._last: dict[str, _Departure] = {}

    @property
    def early_share(self) -> float:
        early = sum(departure.is_early for departure in self._last.values())
        return max(0, early - _FORGIVEN) / (len(self._last) + _BENEFIT_OF_DOUBT)

    def note_request(self, vehicle: str, stated: Needs, plugged: bool, utc_s: float) -> None:
        """`stated` are the needs of the vehicle's request before this one."""
        if plugged:
            if vehicle in self._last and utc_s - self._last[vehicle].at_s < _BRIEF_S:
                del self._last[vehicle]
        elif stated.current_stay and (leave_s := _stated_departure_s(stated)):
            self._last.pop(vehicle, None)
            self._last[vehicle] = _Departure(utc_s, leave_s - utc_s > _EARLY_S)
            if len(self._last) > _MEMORY:
                del self._last[next(iter(self._last))]


def _stated_departure_s(needs: Needs) -> float | None:
    """Only a car with no later stay has one: a car that is off on an errand will be back to charge."""
    *others, last = as_written(needs).stays
    default_kwh = min(DEFAULT_TRIP.charge_to * needs.capacity_kwh, needs.most_kwh(last))
    is_default = not last.use_kwh and math.isclose(last.need_kwh, default_kwh)
    return last.end_s if not others and last.end_s < OPEN_END_S and not is_default else None
