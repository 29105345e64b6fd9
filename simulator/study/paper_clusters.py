"""The paper's clusters: k-means on miles in each hour, battery cars and hybrids apart, and its metric for k."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from aggregator.pricing.clustering import k_means, nearest_rows
from aggregator.pricing.solver import Indices
from aggregator.pricing.vector import Vector
from simulator.study.scenario import Progress, Routine

K_RANGE = range(5, 46)
_SAMPLE_DAYS = 400
_FLAT_WITHIN = 0.02  # of the lowest metric, which is a logarithm


@dataclass(frozen=True, slots=True)
class DayClusters:
    """Typical days of driving, each of battery cars or of hybrids."""

    centroids: Vector
    hybrid: Vector  # by cluster

    def labels(self, routines: Sequence[Routine]) -> Indices:
        miles, hybrid = _arrays(routines)
        labels = np.zeros(len(routines), dtype=np.intp)
        for kind in (False, True):
            own = np.flatnonzero(self.hybrid == kind) if kind in self.hybrid else np.arange(len(self.hybrid))
            labels[hybrid == kind] = own[nearest_rows(miles[hybrid == kind], self.centroids[own])]
        return labels


def cluster_days(routines: Sequence[Routine], k: int, random: np.random.Generator) -> DayClusters:
    """Cluster the days. Battery cars and hybrids share the k clusters as they share the miles."""
    miles, hybrid = _arrays(routines)
    for_hybrids = min(max(1, round(k * miles[hybrid].sum() / max(miles.sum(), 1e-9))), k - 1, hybrid.sum())
    counts = {False: k - for_hybrids, True: for_hybrids}
    parts = {kind: k_means(miles[hybrid == kind], count, random) for kind, count in counts.items() if kind in hybrid}
    return DayClusters(np.vstack(list(parts.values())), np.repeat(list(parts), [len(part) for part in parts.values()]))


def valuation(routines: Sequence[Routine], runs: int, seed: int, progress: Progress) -> dict[int, float]:
    """For each k, the logarithm of the mean over clusters of the mean distance to the centroid, over sampled fleets."""
    random = np.random.default_rng(seed)
    means = np.zeros(len(K_RANGE))
    for run in range(runs):
        progress(run / runs)
        sample = [routines[i] for i in random.choice(len(routines), min(_SAMPLE_DAYS, len(routines)), replace=False)]
        for index, k in enumerate(K_RANGE):
            clusters = cluster_days(sample, k, random)
            labels = clusters.labels(sample)
            distances = np.linalg.norm(_arrays(sample)[0] - clusters.centroids[labels], axis=1)
            means[index] += np.mean([distances[labels == label].mean() for label in np.unique(labels)]) / runs
    return dict(zip(K_RANGE, np.log(np.maximum(means, 1e-9)).tolist(), strict=True))


def chosen_k(metric: dict[int, float]) -> int:
    """The smallest k at which the metric has stopped falling."""
    return next(k for k, value in metric.items() if value <= min(metric.values()) + _FLAT_WITHIN)


def _arrays(routines: Sequence[Routine]) -> tuple[Vector, Indices]:
    hybrid = np.array([routine.needs.fuel_price is not None for routine in routines])
    return np.array([routine.miles for routine in routines]), hybrid
