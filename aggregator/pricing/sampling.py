"""The reported needs that prices are made from."""

from collections.abc import Collection, Iterable

from aggregator.ledger.account import Entry
from aggregator.pricing.groups import Member
from valleyfill.model.slots import PowerSchedule

MOST_COUNTED = 10_000
"""Of a larger fleet an even sample is taken, whose sums are off by about a hundredth."""

_GOLDEN_RATIO = 0.6180339887


def even_sample(entries: Collection[Entry]) -> tuple[list[Entry], float]:
    """About `MOST_COUNTED` at most, and how many each stands for. Scattered, since vehicles may come in a pattern."""
    count = len(entries)
    sample = [entry for number, entry in enumerate(entries) if number * _GOLDEN_RATIO % 1 * count < MOST_COUNTED]
    return sample, count / max(len(sample), 1)


def members_of(entries: Iterable[Entry], utc_s: float, weight: float = 1.0) -> list[tuple[Member, PowerSchedule]]:
    """Each with the power that moves it on."""
    return [
        (Member(entry.cluster, entry.needs, entry.limits, weight), entry.grant.firm)
        for entry in entries
        if entry.needs.stays and entry.needs.stays[-1].end_s > utc_s
    ]
