"""Arrivals that nobody has announced yet, from the history of similar days."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from datetime import date, datetime, time, timedelta, tzinfo

import numpy as np

from aggregator.decisions import clustering
from valleyfill.model.days import Vector, local_hour
from valleyfill.model.messages import Clusters
from valleyfill.model.plugins import PlugIn
from valleyfill.model.slots import HOUR_S

_RECENT_DAYS = 56
_BY_CLUSTER_S = 12 * HOUR_S  # later arrivals make one group a day, which keeps the program small
_ENOUGH_DAYS = 3  # of one weekday, to go by that weekday alone


@dataclass(frozen=True, slots=True)
class Arrivals:
    """Plug-ins of one cluster on one coming day. Each counts as `weight` vehicles."""

    cluster: int  # -1 for all
    weight: float
    arrive_s: Vector
    depart_s: Vector
    kwh: Vector
    max_kw: Vector


class Forecast:
    """Without a history it expects nobody: the prior says how people drive, not how many will come."""

    def __init__(self, history: Sequence[PlugIn], zone: tzinfo) -> None:
        self._zone = zone
        self._days: dict[date, Vector] = {}
        if not history:
            self.clusters: Clusters = clustering.cluster(clustering.prior_days())
            return
        vectors = clustering.plugin_days(history, zone)
        self.clusters = clustering.cluster(vectors)
        self._turn_h = _quietest_hour([local_hour(plugin.arrive_s, zone) for plugin in history])
        rows: dict[date, list[tuple[float, ...]]] = {}
        for plugin, label in zip(history, clustering.labels_of(vectors, self.clusters), strict=True):
            day = self._day_of(plugin.arrive_s)
            after_s, stay_s = plugin.arrive_s - self._start_s(day), plugin.depart_s - plugin.arrive_s
            rows.setdefault(day, []).append((label, after_s, stay_s, plugin.kwh, plugin.max_kw))
        # A day on which nobody came is a day too.
        span = min(_RECENT_DAYS, (max(rows) - min(rows)).days + 1)
        for day in (max(rows) - timedelta(back) for back in range(span)):
            self._days[day] = np.array(rows.get(day, []), dtype=float).reshape(-1, 5)

    def arrivals(self, from_s: float, until_s: float, announced_s: Vector) -> Iterator[Arrivals]:
        """`announced_s` are the starts of coming stays that vehicles have reported, which must not count twice."""
        if not self._days:
            return
        day = self._day_of(from_s)
        while (start_s := self._start_s(day)) < until_s:
            similar = self._similar(day)
            day += timedelta(1)
            rows = np.vstack(similar)
            rows = rows[(start_s + rows[:, 1] > from_s) & (start_s + rows[:, 1] < until_s)]
            announced = np.count_nonzero((announced_s >= start_s) & (announced_s < self._start_s(day)))
            weight = 1 / len(similar) - announced / max(len(rows), 1)
            labels = np.where(start_s + rows[:, 1] < from_s + _BY_CLUSTER_S, rows[:, 0], -1)
            for label in np.unique(labels) if weight > 0 else ():
                _, after_s, stay_s, kwh, max_kw = rows[labels == label].T
                yield Arrivals(int(label), weight, start_s + after_s, start_s + after_s + stay_s, kwh, max_kw)

    def _similar(self, day: date) -> list[Vector]:
        same_weekday = [rows for other, rows in self._days.items() if other.weekday() == day.weekday()]
        if len(same_weekday) >= _ENOUGH_DAYS:
            return same_weekday
        same_kind = [rows for other, rows in self._days.items() if (other.weekday() >= 5) == (day.weekday() >= 5)]
        return same_kind or list(self._days.values())

    def _day_of(self, utc_s: float) -> date:
        return (datetime.fromtimestamp(utc_s, self._zone) - timedelta(hours=self._turn_h)).date()

    def _start_s(self, day: date) -> float:
        return datetime.combine(day, time(), self._zone).timestamp() + self._turn_h * HOUR_S


def _quietest_hour(arrivals_h: list[float]) -> int:
    """Where one day turns into the next, so that an evening is not cut in two at midnight. From -4 to 19."""
    counts = np.bincount(np.array(arrivals_h, dtype=int), minlength=24)
    nearby = sum(np.roll(counts, shift) for shift in (-1, 0, 1, 2))
    return (int(np.argmin(nearby)) + 4) % 24 - 4
