"""The reported needs that prices are made from."""

from collections.abc import Collection, Iterable
from typing import Protocol

from aggregator.pricing.groups import Member
from valleyfill.model.limits import Limits
from valleyfill.model.needs import Needs
from valleyfill.model.phases import PhaseUse
from valleyfill.model.slots import Booking, PowerSchedule

MOST_COUNTED = 10_000
"""Of a larger fleet an even sample is taken, whose sums are off by about a hundredth."""

_GOLDEN_RATIO = 0.6180339887


class Reported(Protocol):
    """What pricing reads of a vehicle's account."""

    @property
    def vehicle(self) -> str: ...

    @property
    def phases(self) -> PhaseUse | None: ...

    @property
    def cluster(self) -> int: ...

    @property
    def needs(self) -> Needs: ...

    @property
    def limits(self) -> Limits: ...

    @property
    def grant(self) -> Booking: ...


def even_sample(entries: Collection[Reported]) -> tuple[list[Reported], float]:
    """About `MOST_COUNTED` at most, and how many each stands for. Scattered, since vehicles may come in a pattern."""
    count = len(entries)
    sample = [entry for number, entry in enumerate(entries) if number * _GOLDEN_RATIO % 1 * count < MOST_COUNTED]
    return sample, count / max(len(sample), 1)


def members_of(entries: Iterable[Reported], utc_s: float, weight: float = 1.0) -> list[tuple[Member, PowerSchedule]]:
    """A snapshot of each vehicle with a stay ahead, and its firm power, which has met some of its needs by now."""
    return [
        (Member(entry.cluster, entry.needs, entry.limits, weight, entry.vehicle, entry.phases), entry.grant.firm)
        for entry in entries
        if entry.needs.stays and entry.needs.stays[-1].end_s > utc_s
    ]
