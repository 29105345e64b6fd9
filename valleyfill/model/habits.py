"""An agent's record of its driver's past stays, and what that says about the energy that trips take.

All energy here is on the grid's side of the charging losses.
"""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import tzinfo
from functools import cached_property
from typing import NamedTuple

from valleyfill.model.needs import MAX_ENERGY_KWH
from valleyfill.model.slots import HOUR_S

MOST_STAYS = 60
"""About two months of a car that is plugged in daily."""
_LAST_S = 7e9  # the year 2191
_ON_TIME_S = 1800  # a departure no earlier than this kept to its written time
_BANDS = 20  # of the battery
_SHARED_RATE = 0.5  # the share of its charger's power that a car can count on in a later stay
# Each trip stands for trips of about its size. The higher the sharpness, the closer they are to it.
_OWN_SHARPNESS = 12.0
# What is assumed of any driver, which weighs as much as a few of their own trips.
_PRIOR_TRIPS = 3.0
_PRIOR_SHARE = 0.25  # of the battery
_PRIOR_SHARPNESS = 2.5


@dataclass(frozen=True, slots=True)
class PastStay:
    """One stay that has ended. The field names are part of the format of the agent's state."""

    arrive_s: int
    leave_s: int
    used_kwh: float  # by the trips before it; where no level showed that, the energy that the car took
    lacking_kwh: float = 0.0  # to a full battery as it left; an estimate, where the level was not known
    on_time: bool = False  # it lasted until a departure that the driver had written

    def __post_init__(self) -> None:
        if not (0 <= self.arrive_s <= self.leave_s <= _LAST_S):
            raise ValueError("a past stay is out of range")
        if not (0 <= self.used_kwh <= MAX_ENERGY_KWH and 0 <= self.lacking_kwh <= MAX_ENERGY_KWH):
            raise ValueError("a past stay's energy is out of range")


class StayUnderWay(NamedTuple):
    """What is known of the car since it was plugged in."""

    since_s: float
    metered_kwh: float
    soc_kwh: float  # now; the least that it can be, unless `is_level_known`
    is_level_known: bool  # it was read or given, or the car has stopped by itself


@dataclass(frozen=True)
class Habits:
    """A driver's record, and the car that it is of."""

    record: tuple[PastStay, ...]
    zone: tzinfo
    capacity_kwh: float
    max_kw: float

    def record_after(self, stay: StayUnderWay, leave_s: float, written_s: float | None) -> tuple[PastStay, ...]:
        """The record with one more stay. `written_s` is the departure that the driver had written for it, if any."""
        lacking_kwh = max(0.0, sum(chance * (self.capacity_kwh - kwh) for chance, kwh in self.levels_kwh(stay)))
        used_kwh = stay.metered_kwh
        if stay.is_level_known:
            used_kwh = max(0.0, used_kwh + lacking_kwh - self._lacked_kwh)
        ended = PastStay(
            arrive_s=int(stay.since_s),
            leave_s=int(max(stay.since_s, leave_s)),
            used_kwh=round(min(used_kwh, self.capacity_kwh), 1),
            lacking_kwh=round(lacking_kwh, 1),
            on_time=written_s is not None and leave_s >= written_s - _ON_TIME_S,
        )
        # Stays that seem to lie ahead were dated by a clock that was wrong.
        earlier = [past for past in self.record if past.leave_s <= ended.arrive_s]
        return (*earlier, ended)[-MOST_STAYS:]

    def run_out_chance(self, soc_kwh: float) -> float:
        """That a car which leaves with this level runs out: on its next trip, or on one after too short a stay."""
        return _at(self._needed_above, soc_kwh / self.capacity_kwh)

    def levels_kwh(self, stay: StayUnderWay) -> list[tuple[float, float]]:
        """What the level may be now, as (chance, level).

        Where it is not known, the car has used what it usually does, and has had room for all that was metered.
        """
        if stay.is_level_known:
            return [(1.0, stay.soc_kwh)]
        capacity_kwh = self.capacity_kwh
        band_kwh = max(0.0, capacity_kwh - stay.soc_kwh) / _BANDS
        taken_kwh = stay.metered_kwh - self._lacked_kwh
        above = [_at(self._used_above, (taken_kwh + band * band_kwh) / capacity_kwh) for band in range(_BANDS)]
        return [
            ((more - less) / above[0], capacity_kwh - (band + 0.5) * band_kwh)
            for band, (more, less) in enumerate(itertools.pairwise([*above, 0.0]))
        ]

    @property
    def usual_use_kwh(self) -> float:
        """Between two stays."""
        uses_kwh = sorted(past.used_kwh for past in self.record)
        return uses_kwh[len(uses_kwh) // 2] if uses_kwh else _PRIOR_SHARE * self.capacity_kwh

    @property
    def _lacked_kwh(self) -> float:
        return self.record[-1].lacking_kwh if self.record else 0.0

    @cached_property
    def _used_above(self) -> list[float]:
        return _chances_above([past.used_kwh / self.capacity_kwh for past in self.record])

    @cached_property
    def _needed_above(self) -> list[float]:
        shares = []
        needed_kwh = 0.0
        for past in reversed(self.record):
            could_kwh = _SHARED_RATE * self.max_kw * (past.leave_s - past.arrive_s) / HOUR_S
            needed_kwh = min(self.capacity_kwh, past.used_kwh + max(0.0, needed_kwh - could_kwh))
            shares.append(needed_kwh / self.capacity_kwh)
        return _chances_above(shares)


def _chances_above(shares: Sequence[float]) -> list[float]:
    """For each edge of a band, the chance that a trip like these takes more of the battery than that."""
    chances = []
    for band in range(_BANDS + 1):
        edge = band / _BANDS
        own = sum(1 / (1 + (edge / max(share, 0.01)) ** _OWN_SHARPNESS) for share in shares)
        prior = _PRIOR_TRIPS / (1 + (edge / _PRIOR_SHARE) ** _PRIOR_SHARPNESS)
        chances.append((own + prior) / (len(shares) + _PRIOR_TRIPS))
    return chances


def _at(by_edge: Sequence[float], share: float) -> float:
    if share <= 0:
        return by_edge[0]
    if share >= 1:
        return by_edge[-1]
    band = int(share * _BANDS)
    return by_edge[band] + (share * _BANDS - band) * (by_edge[band + 1] - by_edge[band])
