"""Checks the cap by what the vehicles believe that they may draw, and the ledger's file by what they were told."""

from collections import Counter
from collections.abc import Iterable, Mapping

from agent.protocol.client import Booker
from aggregator.ledger.account import Entry
from valleyfill.model.slots import Profile


class Referee:
    def __init__(self, cap_w: int) -> None:
        self.cap_w, self.over_cap_w = cap_w, 0
        self._totals_w = Counter[int]()

    def follow(self, before: Profile, after: Profile, first: int) -> None:
        totals_w = self._totals_w
        for slot, watts in before.items():
            totals_w[slot] -= watts
        for slot, watts in after.items():
            totals_w[slot] += watts
            if totals_w[slot] - self.cap_w > self.over_cap_w and slot >= first:
                self.over_cap_w = totals_w[slot] - self.cap_w

    def peak_w(self, first: int) -> int:
        return max((watts for slot, watts in self._totals_w.items() if slot >= first), default=0)


def lost_grants(bookers: Mapping[str, Booker], entries: Iterable[Entry], first: int) -> int:
    """How many vehicles hold a grant that the ledger has neither kept nor replaced."""
    kept = {entry.vehicle: entry for entry in entries}

    def is_kept(entry: Entry | None, booker: Booker) -> bool:
        if entry is None or entry.stamp != booker.stamp:
            return entry is not None and entry.stamp > booker.stamp
        return entry.grant.since(first) == booker.booking.since(first)

    return sum(not is_kept(kept.get(name), booker) for name, booker in bookers.items() if booker.stamp.revision)
