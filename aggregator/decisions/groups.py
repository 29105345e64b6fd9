"""The groups of the clustered program. A group's limits are the sums of its members', so its size is fixed."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from aggregator.decisions.forecast import Arrivals
from valleyfill.model.days import Vector
from valleyfill.model.limits import Limits
from valleyfill.model.needs import SHORT_KWH, Needs, shortfalls_kwh
from valleyfill.model.slots import HOUR_S

_MAX_GROUPS = 60
_CHUNK = 500  # members at a time, which bounds the memory


@dataclass(frozen=True, slots=True)
class Member:
    cluster: int
    needs: Needs
    limits: Limits


@dataclass(frozen=True, slots=True)
class Group:
    """For each period: the most that it can take in it, and the least and the most that it has taken by its end."""

    cluster: int
    expected: bool
    rate_kwh: Vector
    least_kwh: Vector
    most_kwh: Vector


_Stays = list[tuple[float, float, float, float, float]]
"""Start and end in seconds, rate in kW, and the least and most kWh taken in all by the end."""


def reported_groups(members: Iterable[Member], edges_s: Vector) -> list[Group]:
    """Each cluster, split by the first deadline as finely as the program's size allows."""
    rows = [(member.cluster, stays) for member in members if (stays := _stays(member))]
    deadlines_s = [next(end_s for _, end_s, _, due, _ in stays if due > 0) for _, stays in rows]
    keys: Sequence[object] = range(len(rows))
    bucket_s = HOUR_S / 2
    while len(set(keys)) > _MAX_GROUPS and bucket_s < 256 * HOUR_S:
        keys = [(cluster, end_s // bucket_s) for (cluster, _), end_s in zip(rows, deadlines_s, strict=True)]
        bucket_s *= 2
    split: dict[tuple[int, object], list[_Stays]] = defaultdict(list)
    for (cluster, stays), key in zip(rows, keys, strict=True):
        split[cluster, key].append(stays)
    groups = []
    for (cluster, _), part in split.items():
        width = max(map(len, part))
        # Short lists are padded with stays of no length.
        table = np.array([stays + [(stays[-1][1], *stays[-1][1:])] * (width - len(stays)) for stays in part])
        groups.append(Group(cluster, False, *_sums(table, edges_s)))
    return groups


def expected_group(arrivals: Arrivals, edges_s: Vector) -> Group:
    table = np.stack([arrivals.arrive_s, arrivals.depart_s, arrivals.max_kw, arrivals.kwh, arrivals.kwh], axis=-1)
    return Group(arrivals.cluster, True, *(arrivals.weight * _sums(table[:, None, :], edges_s)))


def _stays(member: Member) -> _Stays:
    needs, stays = member.needs, []
    due_kwh, space_kwh = 0.0, needs.capacity_kwh - needs.level_kwh
    for stay, kwh in zip(needs.stays, shortfalls_kwh(needs, [0.0] * len(needs.stays)), strict=True):
        due_kwh += kwh
        rate_kw = member.limits.max_w / 1000 * stay.rate_share
        stays.append((needs.start_s(stay), stay.end_s, rate_kw, min(due_kwh, space_kwh), space_kwh))
        space_kwh += stay.use_kwh
    return stays if stays and stays[-1][3] > SHORT_KWH else []


def _sums(table: Vector, edges_s: Vector) -> Vector:
    """The three limits of a group, from a table of members by stays."""
    sums = np.zeros((3, len(edges_s) - 1))
    for offset in range(0, len(table), _CHUNK):
        start_s, end_s, rate_kw, due_kwh, space_kwh = np.moveaxis(table[offset : offset + _CHUNK, :, :, None], 2, 0)
        start_s = np.maximum(start_s, edges_s[0])
        length_s = np.maximum(end_s - start_s, 0)
        could_kwh = (np.clip(edges_s - start_s, 0, length_s) * rate_kw / HOUR_S).sum(axis=1)
        could_by_end_kwh = (length_s * rate_kw / HOUR_S).cumsum(axis=1)
        # By each edge a member must have what it can no longer take before a deadline.
        least_kwh = (due_kwh - np.maximum(could_by_end_kwh - could_kwh[:, None], 0)).max(axis=1)
        fits_kwh = np.where(edges_s >= start_s, space_kwh, 0).max(axis=1)
        most_kwh = np.minimum(np.minimum(could_kwh, fits_kwh), due_kwh[:, -1])
        sums += [
            np.diff(could_kwh).sum(axis=0),
            np.clip(least_kwh, 0, most_kwh).sum(axis=0)[1:],
            most_kwh.sum(axis=0)[1:],
        ]
    return sums
