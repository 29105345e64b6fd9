"""A day as one vector, and the nearest centroid to it.

The vector has 48 entries: for each local hour the kWh used or due, then for each the share plugged in.
"""

import math
from collections.abc import Iterable, Sequence
from datetime import datetime, tzinfo

from valleyfill.model.needs import Needs, shortfalls_kwh
from valleyfill.model.slots import DAY_S, HOUR_S
from valleyfill.protocol.messages import FEATURES, Clusters


def day_vector(
    plugged: Iterable[tuple[float, float]], energy: Iterable[tuple[float, float]], zone: tzinfo
) -> list[float]:
    """A day's vector, from (start_s, end_s) sessions and (time_s, kWh) amounts, all within 24 hours."""
    vector = [0.0] * FEATURES
    for at_s, kwh in energy:
        vector[int(local_hour(at_s, zone))] += kwh
    for start_s, end_s in plugged:
        start_h = local_hour(start_s, zone)
        end_h = start_h + min(end_s - start_s, DAY_S) / HOUR_S
        for hour in range(int(start_h), math.ceil(end_h)):
            place = 24 + hour % 24
            vector[place] = min(1.0, vector[place] + (min(end_h, hour + 1) - max(start_h, hour)))
    return vector


def day_of(needs: Needs, zone: tzinfo) -> list[float]:
    """The vector of a vehicle's next 24 hours. A trip's energy counts half when it leaves and half when it is back."""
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


def nearest(clusters: Clusters, day: Sequence[float], kind: str = "battery") -> int:
    """The closest cluster of this kind, or of any kind if there is none."""

    def distance(index: int) -> float:
        features = zip(clusters.centroids[index], day, clusters.scales, strict=True)
        return math.hypot(*[(centre - own) * scale for centre, own, scale in features])

    alike = [index for index, other in enumerate(clusters.kinds) if other == kind]
    return min(alike or range(len(clusters.kinds)), key=distance)
