"""Arrivals that nobody has announced yet, from the history of similar days."""

import functools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from datetime import date, datetime, time, timedelta, tzinfo

import numpy as np
from numpy.typing import NDArray

from aggregator.pricing import clustering
from aggregator.pricing.vector import Vector
from valleyfill.model.sessions import ChargingSession
from valleyfill.model.slots import DAY_S, HOUR_S
from valleyfill.protocol.cluster_matching import local_hour
from valleyfill.protocol.messages import Clusters

_RECENT_DAYS = 56
_ENOUGH_DAYS = 3  # of one weekday, to go by that weekday alone
_NEAR_S = 12 * HOUR_S  # later arrivals make one group a day, which keeps the program small
_NEAR_GROUPS = 5
_SCENARIOS = 8
_STEADY_ARRIVALS = 4000  # a day with this many is so close to the mean that one scenario will do
_TRUSTED_SESSIONS = 100
_MEAN = -1


@dataclass(frozen=True, slots=True)
class Arrivals:
    """Similar sessions that are expected on one coming day. Each counts for `weight` vehicles."""

    cluster: int  # -1 for all
    weight: Vector
    arrive_s: Vector
    depart_s: Vector
    kwh: Vector
    max_kw: Vector
    charger: Vector  # where each was, as a place in `Forecast.chargers`

    def only(self, rows: NDArray[np.bool_]) -> "Arrivals":
        series = (self.weight, self.arrive_s, self.depart_s, self.kwh, self.max_kw, self.charger)
        return Arrivals(self.cluster, *(each[rows] for each in series))


class Forecast:
    """The clusters of a fleet's history, and the arrivals that the history predicts.

    Without a history it expects nobody: the built-in days say how people drive, not how many will come.
    """

    def __init__(self, history: Sequence[ChargingSession], zone: tzinfo, weight: float = 1.0) -> None:
        """If the history is a sample, each of its sessions stands for `weight` of them."""
        self._zone = zone
        self._weight = weight
        self._days: dict[date, Vector] = {}
        self.trust = min(1.0, len(history) / _TRUSTED_SESSIONS)
        """From 0 to 1: how far so many sessions can be taken for what is to come."""
        places = {name: place for place, name in enumerate(dict.fromkeys(map(_charger_of, history)))}
        self.chargers = list(places)
        if not history:
            self.clusters: Clusters = clustering.cluster(clustering.prior_days())
            return
        vectors = clustering.session_days(history, zone)
        self.clusters = clustering.cluster(vectors)
        self._turn_h = _quietest_hour([local_hour(session.arrive_s, zone) for session in history])
        rows: dict[date, list[tuple[float, ...]]] = {}
        for session, label in zip(history, clustering.labels_of(vectors, self.clusters), strict=True):
            day = self._day_of(session.arrive_s)
            after_s = session.arrive_s - self._start_s(day)
            stay_s = session.depart_s - session.arrive_s
            row = (label, after_s, stay_s, session.kwh, session.max_kw, places[_charger_of(session)])
            rows.setdefault(day, []).append(row)
        # A day on which nobody came is a day too.
        span = min(_RECENT_DAYS, (max(rows) - min(rows)).days + 1)
        for day in (max(rows) - timedelta(back) for back in range(span)):
            self._days[day] = np.array(rows.get(day, []), dtype=float).reshape(-1, 6)

    def scenarios(self, from_s: float, until_s: float, announced: Vector) -> list[list[Arrivals]]:
        """Equally likely futures. In a small fleet the mean day would hide the heavy ones, which strand cars.

        `announced` has the start and weight of each coming stay that vehicles have reported: none may count twice.
        """
        mean = list(self._arrivals(from_s, until_s, announced, _MEAN, by_cluster=False))
        soon = sum(group.weight[group.arrive_s < from_s + DAY_S].sum() for group in mean)
        if not 0 < soon < _STEADY_ARRIVALS:
            return [mean]
        return [list(self._arrivals(from_s, until_s, announced, draw, False)) for draw in range(_SCENARIOS)]

    def by_cluster(self, from_s: float, until_s: float) -> list[Arrivals]:
        """The arrivals of the mean day, split by cluster."""
        return list(self._arrivals(from_s, until_s, np.empty((0, 2)), _MEAN, by_cluster=True))

    def _arrivals(
        self, from_s: float, until_s: float, announced: Vector, draw: int, by_cluster: bool
    ) -> Iterator[Arrivals]:
        day = self._day_of(from_s) if self._days else None
        while day is not None and (start_s := self._start_s(day)) < until_s:
            similar = self._similar(day)
            day += timedelta(1)
            labels, after_s, stay_s, kwh, max_kw, charger = np.vstack(similar).T
            arrive_s = start_s + after_s
            depart_s = start_s + after_s + stay_s
            coming = (arrive_s > from_s) & (arrive_s < until_s)
            known = announced[(announced[:, 0] >= start_s) & (announced[:, 0] < self._start_s(day)), 1].sum()
            unannounced = 1 - known / self._weight * len(similar) / max(int(coming.sum()), 1)
            weight = self._weight * coming * max(0.0, unannounced) * _times_drawn(len(kwh), len(similar), draw)
            if not weight.any():
                continue
            if not by_cluster:
                # Grouped by deadline, since summed limits are true to their members only if those leave together.
                near = arrive_s < from_s + _NEAR_S
                edges_s = np.quantile(depart_s[weight > 0], np.arange(1, _NEAR_GROUPS) / _NEAR_GROUPS)
                labels = np.where(near, np.searchsorted(edges_s, depart_s), -1)
            for label in np.unique(labels[weight > 0]):
                rows = (labels == label) & (weight > 0)
                cluster = int(label) if by_cluster else -1
                yield Arrivals(
                    cluster=cluster,
                    weight=weight[rows],
                    arrive_s=arrive_s[rows],
                    depart_s=depart_s[rows],
                    kwh=kwh[rows],
                    max_kw=max_kw[rows],
                    charger=charger[rows],
                )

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


def _charger_of(session: ChargingSession) -> str:
    """A live fleet's chargers go by their vehicles' names."""
    return session.station or session.vehicle


@functools.lru_cache(maxsize=256)
def _times_drawn(sessions: int, days: int, draw: int) -> Vector:
    """How often each session of some days is in one day drawn from them. Always the same, so prices do not jitter."""
    if draw == _MEAN or not sessions:
        return np.full(sessions, 1 / days)
    # Dealt out, so that over all scenarios each session counts as much as in the mean.
    random = np.random.default_rng(sessions)
    copies = -(-_SCENARIOS // days)
    dealt = random.integers(_SCENARIOS, size=(sessions, copies))
    return np.asarray((dealt == draw).sum(axis=1) * _SCENARIOS / (copies * days))


def _quietest_hour(arrivals_h: list[float]) -> int:
    """Where one day turns into the next, so that an evening is not cut in two at midnight. From -4 to 19."""
    counts = np.bincount(np.array(arrivals_h, dtype=int), minlength=24)
    nearby = sum(np.roll(counts, shift) for shift in (-1, 0, 1, 2))
    return (int(np.argmin(nearby)) + 4) % 24 - 4
