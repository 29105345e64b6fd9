"""Forecasts a building's load from its meter: what is usual at each hour, and for a while what it draws now."""

from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime, tzinfo
from typing import ClassVar, NamedTuple

import numpy as np

from aggregator.pricing.vector import Vector
from valleyfill.protocol.codec import Series

_HOURS = 48  # those of a working day, and then those of a weekend's
_LEAST_MINUTES = 20  # before an hour counts as learnt
_MOST_MINUTES = 600  # of one hour, after which older ones fade
_PRESENT_MINUTES = 5
_LASTS_S = 1800.0  # over which what is unusual now fades from the forecast


@dataclass(frozen=True, slots=True)
class LearntLoad:
    """What one figure of a meter has been at each hour, without the chargers. The field names are a stored format."""

    circuit: str
    what: str  # a line, or "power"
    minutes: Series
    mean: Series
    variance: Series

    def __post_init__(self) -> None:
        if not len(self.minutes) == len(self.mean) == len(self.variance) == _HOURS or min(self.variance) < 0:
            raise ValueError("a building's load does not cover each hour")


@dataclass(frozen=True, slots=True)
class BuildingHistory:
    TAG: ClassVar[str] = "building"
    loads: tuple[LearntLoad, ...] = ()


class LoadOutlook(NamedTuple):
    """By slot, from the current one."""

    mean: Vector
    spread: Vector  # the standard deviation of a minute's mean


def hours_of(slots: range, slot_s: int, zone: tzinfo) -> list[int]:
    """Which of the learnt hours each slot lies in."""
    return [_hour(slot * slot_s, zone) for slot in slots]


class LoadForecast:
    """One figure of one meter."""

    def __init__(self, learnt: LearntLoad | None) -> None:
        rows = (learnt.minutes, learnt.mean, learnt.variance) if learnt else np.zeros((3, _HOURS))
        self._minutes, self._mean, self._variance = (np.array(row, dtype=float) for row in rows)
        self._lately: deque[float] = deque(maxlen=_PRESENT_MINUTES - 1)  # the mean of each
        self._minute = 0
        self._sum = 0.0
        self._count = 0

    def on_value(self, value: float, utc_s: float, zone: tzinfo) -> None:
        if (minute := int(utc_s // 60)) != self._minute and self._count:
            self._learn(self._sum / self._count, _hour(self._minute * 60, zone))
            self._sum = 0.0
            self._count = 0
        self._minute = minute
        self._sum += value
        self._count += 1

    def present(self) -> float | None:
        """The mean of the last few minutes. None if the meter has yet to speak."""
        minutes = [*self._lately, *([self._sum / self._count] if self._count else [])]
        return sum(minutes) / len(minutes) if minutes else None

    def outlook(self, hours: Sequence[int], slot_s: int, present: float | None) -> LoadOutlook:
        """An hour that is not learnt is like that of the other kind of day, or else like the present with no sun."""
        at = np.array(hours)
        at = np.where(self._minutes[at] >= _LEAST_MINUTES, at, (at + _HOURS // 2) % _HOURS)
        is_learnt = self._minutes[at] >= _LEAST_MINUTES
        mean = np.where(is_learnt, self._mean[at], max(0.0, present or 0.0))
        spread = np.where(is_learnt, np.sqrt(self._variance[at]), 0.0)
        if present is None:
            return LoadOutlook(mean, spread)
        fading = np.exp(-np.arange(len(at)) * slot_s / _LASTS_S)
        return LoadOutlook(mean + (present - mean) * fading, spread * (1 - fading))

    def learnt(self, circuit: str, what: str) -> LearntLoad:
        minutes, mean, variance = (tuple(row.round(2).tolist()) for row in (self._minutes, self._mean, self._variance))
        return LearntLoad(circuit, what, minutes, mean, variance)

    def _learn(self, value: float, hour: int) -> None:
        self._lately.append(value)
        self._minutes[hour] = min(_MOST_MINUTES, self._minutes[hour] + 1)
        weight = 1 / self._minutes[hour]
        off = value - self._mean[hour]
        self._mean[hour] += weight * off
        self._variance[hour] = (1 - weight) * (self._variance[hour] + weight * off**2)


def _hour(utc_s: float, zone: tzinfo) -> int:
    local = datetime.fromtimestamp(utc_s // 900 * 900, zone)
    return local.hour + (_HOURS // 2 if local.weekday() >= 5 else 0)
