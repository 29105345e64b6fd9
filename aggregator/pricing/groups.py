"""Sums vehicles into groups, so that the pricing program does not grow with the fleet."""

import statistics
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from aggregator.pricing.forecast import Arrivals
from aggregator.pricing.vector import Vector
from valleyfill.model.limits import Limits
from valleyfill.model.needs import SHORT_KWH, Needs, shortfalls_kwh
from valleyfill.model.phases import PhaseUse
from valleyfill.model.slots import HOUR_S

_CHUNK = 500  # members at a time, which bounds the memory


@dataclass(frozen=True, slots=True)
class Member:
    """A vehicle's reported needs. In a sample, it stands for `weight` vehicles."""

    cluster: int
    needs: Needs
    limits: Limits
    weight: float = 1.0
    vehicle: str = ""
    phases: PhaseUse | None = None


@dataclass(frozen=True, slots=True)
class Group:
    """Vehicles that the program treats as one.

    For each period it has the most energy that it can take then, and the least and the most it has taken by the end.
    """

    cluster: int
    expected: bool  # forecast, not reported
    fuel_price: float | None
    rate_kwh: Vector
    least_kwh: Vector
    most_kwh: Vector
    shares: tuple[float, ...] = ()  # of each circuit's limit in the program, that a kW of it takes


_Stays = list[tuple[float, float, float, float, float]]
"""Start and end in seconds, rate in kW, and the least and most kWh taken in all by the end."""


def reported_groups(members: Iterable[Member], edges_s: Vector, most: int) -> list[Group]:
    """About `most` groups, of one cluster and one first deadline each where that many allow it."""
    rows = [(member, stays) for member in members if (stays := _stays(member))]
    deadlines_s = [next(end_s for _, end_s, _, due, _ in stays if due > 0) for _, stays in rows]
    by_cluster = len({member.cluster for member, _ in rows}) <= most / 2
    keys: Sequence[object] = range(len(rows))
    bucket_s = HOUR_S / 4
    while len(set(keys)) > most and bucket_s < 256 * HOUR_S:
        keys = [(by_cluster and m.cluster, end_s // bucket_s) for (m, _), end_s in zip(rows, deadlines_s, strict=True)]
        bucket_s *= 2
    split: dict[object, list[tuple[Member, _Stays]]] = defaultdict(list)
    for (member, stays), key in zip(rows, keys, strict=True):
        split[key, member.needs.fuel_price is None].append((member, stays))
    return [_group(part, edges_s) for part in split.values()]


def expected_group(arrivals: Arrivals, edges_s: Vector) -> Group:
    table = np.stack([arrivals.arrive_s, arrivals.depart_s, arrivals.max_kw, arrivals.kwh, arrivals.kwh], axis=-1)
    return Group(arrivals.cluster, True, None, *_sums(table[:, None, :], arrivals.weight, edges_s))


def _group(part: list[tuple[Member, _Stays]], edges_s: Vector) -> Group:
    width = max(len(stays) for _, stays in part)
    # Short lists are padded with stays of no length.
    table = np.array([stays + [(stays[-1][1], *stays[-1][1:])] * (width - len(stays)) for _, stays in part])
    members = [member for member, _ in part]
    fuel_prices = [member.needs.fuel_price for member in members if member.needs.fuel_price is not None]
    rate_kwh, least_kwh, most_kwh = _sums(table, np.array([member.weight for member in members]), edges_s)
    return Group(
        cluster=statistics.mode(member.cluster for member in members),
        expected=False,
        fuel_price=statistics.median(fuel_prices) if fuel_prices else None,
        rate_kwh=rate_kwh,
        least_kwh=least_kwh,
        most_kwh=most_kwh,
    )


def _stays(member: Member) -> _Stays:
    needs = member.needs
    stays = []
    due_kwh = 0.0
    space_kwh = needs.capacity_kwh - needs.soc_kwh
    for stay, kwh in zip(needs.stays, shortfalls_kwh(needs, [0.0] * len(needs.stays)), strict=True):
        due_kwh += kwh
        rate_kw = member.limits.max_w / 1000 * stay.rate_share
        stays.append((needs.start_s(stay), stay.end_s, rate_kw, min(due_kwh, space_kwh), space_kwh))
        space_kwh += stay.use_kwh
    return stays if stays and stays[-1][3] > SHORT_KWH else []


def _sums(table: Vector, weights: Vector, edges_s: Vector) -> Vector:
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
        limits = (np.diff(could_kwh), np.clip(least_kwh, 0, most_kwh)[:, 1:], most_kwh[:, 1:])
        sums += [weights[offset : offset + _CHUNK] @ limit for limit in limits]
    return sums
