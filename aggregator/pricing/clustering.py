"""k-means on days of driving or plugging in, and the built-in days that stand in for a history."""

import zlib
from collections.abc import Sequence
from datetime import UTC, tzinfo

import numpy as np
from numpy.typing import NDArray

from aggregator.pricing.vector import Vector
from valleyfill.model.sessions import ChargingSession
from valleyfill.model.slots import DAY_S, HOUR_S
from valleyfill.protocol.cluster_matching import day_vector
from valleyfill.protocol.messages import Clusters

_MAX_CLUSTERS = 24
_DAYS_PER_CLUSTER = 10
_MAX_DAYS = 5000
_ROUNDS = 50
_ENERGY_WEIGHT = 2.0  # a usual day's energy counts as much as four hours plugged in

# Share, then mean and spread of the hour of plugging in, of the hours plugged in, and of the kWh.
_PRIOR = (
    (0.50, (18.0, 1.5), (13.5, 1.5), (11.0, 6.0)),  # commuters at home
    (0.15, (14.0, 3.0), (19.0, 2.5), (6.0, 4.0)),  # mostly parked
    (0.15, (8.0, 1.2), (8.5, 1.5), (12.0, 6.0)),  # at work
    (0.15, (17.0, 1.5), (13.0, 1.0), (35.0, 12.0)),  # vans at a depot
    (0.05, (7.0, 1.0), (14.0, 1.0), (11.0, 6.0)),  # night shifts
)


def session_days(history: Sequence[ChargingSession], zone: tzinfo) -> Vector:
    return np.array([day_vector([(p.arrive_s, p.depart_s)], [(p.depart_s, p.kwh)], zone) for p in history])


def prior_days() -> Vector:
    random = np.random.default_rng(0)
    days = []
    for share, *spreads in _PRIOR:
        for _ in range(round(share * 240)):
            arrive_h, stay_h, kwh = (abs(random.normal(*spread)) for spread in spreads)
            start_s = DAY_S + arrive_h * HOUR_S
            end_s = start_s + min(stay_h, 23.5) * HOUR_S
            days.append(day_vector([(start_s, end_s)], [(start_s, kwh / 2), (end_s, kwh / 2)], UTC))
    return np.array(days)


def cluster(days: Vector) -> Clusters:
    """The same days always give the same clusters and version."""
    days = days[:: -(-len(days) // _MAX_DAYS)]
    scales = np.repeat([_ENERGY_WEIGHT / max(days[:, :24].sum(axis=1).mean(), 0.1), 1.0], 24).round(6)
    count = min(_MAX_CLUSTERS, max(1, len(days) // _DAYS_PER_CLUSTER))
    centroids = (k_means(days * scales, count, np.random.default_rng(0)) / scales).round(3)
    return Clusters(
        version=zlib.crc32(centroids.tobytes() + scales.tobytes()),
        centroids=tuple(tuple(row) for row in centroids.tolist()),
        kinds=("battery",) * len(centroids),
        scales=tuple(scales.tolist()),
    )


def labels_of(days: Vector, clusters: Clusters) -> NDArray[np.intp]:
    scales = np.array(clusters.scales)
    return nearest_rows(days * scales, np.array(clusters.centroids) * scales)


def k_means(points: Vector, count: int, random: np.random.Generator) -> Vector:
    """Lloyd's algorithm from a k-means++ start. Gives fewer centroids where there are fewer distinct points."""
    centroids = points[[random.integers(len(points))]]
    distances = ((points - centroids[0]) ** 2).sum(axis=1)
    while len(centroids) < count and distances.sum() > 0:
        centroids = np.vstack([centroids, points[random.choice(len(points), p=distances / distances.sum())]])
        distances = np.minimum(distances, ((points - centroids[-1]) ** 2).sum(axis=1))
    for _ in range(_ROUNDS):
        labels = nearest_rows(points, centroids)
        moved = np.array([points[labels == label].mean(axis=0) for label in np.unique(labels)])
        if np.array_equal(moved, centroids):
            break
        centroids = moved
    return centroids


def nearest_rows(points: Vector, centroids: Vector) -> NDArray[np.intp]:
    labels: NDArray[np.intp] = ((centroids**2).sum(axis=1) - 2 * points @ centroids.T).argmin(axis=1)
    return labels
