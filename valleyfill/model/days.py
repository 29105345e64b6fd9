"""A day as one vector, and the nearest centroid to it.

The vector has 48 entries: for each local hour the kWh used or due, then for each the share plugged in.
"""

from collections.abc import Iterable
from datetime import datetime, tzinfo

import numpy as np
from numpy.typing import NDArray

from valleyfill.model.messages import FEATURES, Clusters
from valleyfill.model.needs import Needs, shortfalls_kwh
from valleyfill.model.slots import DAY_S, HOUR_S

Vector = NDArray[np.float64]


def day_vector(plugged: Iterable[tuple[float, float]], energy: Iterable[tuple[float, float]], zone: tzinfo) -> Vector:
    """From (start_s, end_s) plug-ins and (time_s, kWh) amounts, all within 24 hours."""
    vector = np.zeros(FEATURES)
    for at_s, kwh in energy:
        vector[int(local_hour(at_s, zone))] += kwh
    hours = np.arange(48)
    for start_s, end_s in plugged:
        start_h = local_hour(start_s, zone)
        end_h = start_h + min(end_s - start_s, DAY_S) / HOUR_S
        shares = np.clip(np.minimum(end_h, hours + 1) - np.maximum(start_h, hours), 0, 1)
        vector[24:] += shares[:24] + shares[24:]
    vector[24:] = np.minimum(vector[24:], 1)
    return vector


def day_of(needs: Needs, zone: tzinfo) -> Vector:
    """The next 24 hours of a vehicle. A trip's energy counts half when it leaves and half when it is back."""
    until_s = needs.at_s + DAY_S
    energy = []
    due = shortfalls_kwh(needs, [0.0] * len(needs.stays))
    for index, stay in enumerate(needs.stays):
        if stay.end_s > until_s:
            break
        if stay.use_kwh and index + 1 < len(needs.stays):
            energy += [(stay.end_s, stay.use_kwh / 2), (needs.stays[index + 1].start_s, stay.use_kwh / 2)]
        else:
            energy.append((stay.end_s, stay.use_kwh or due[index]))
    plugged = [(needs.start_s(stay), min(stay.end_s, until_s)) for stay in needs.stays if stay.start_s < until_s]
    return day_vector(plugged, energy, zone)


def local_hour(utc_s: float, zone: tzinfo) -> float:
    local = datetime.fromtimestamp(utc_s, zone)
    return local.hour + local.minute / 60 + local.second / HOUR_S


def nearest(clusters: Clusters, day: Vector, kind: str = "battery") -> int:
    """The closest cluster of this kind, or of any kind if there is none."""
    distances = (((np.array(clusters.centroids) - day) * np.array(clusters.scales)) ** 2).sum(axis=1)
    if kind in clusters.kinds:
        distances[[other != kind for other in clusters.kinds]] = np.inf
    return int(distances.argmin())
