"""Checks the cap by what the vehicles believe that they may draw, and the ledger's file by what they were told."""

from collections import Counter
from collections.abc import Iterable, Mapping

from agent.protocol.client import BookingClient
from aggregator.ledger.account import Entry
from valleyfill.model.slots import PowerSchedule


class CapChecker:
    def __init__(self, cap_w: int) -> None:
        self.cap_w = cap_w
        self.over_cap_w = 0
        self._totals_w = Counter[int]()

    def follow(self, before: PowerSchedule, after: PowerSchedule, first: int) -> None:
        totals_w = self._totals_w
        for slot, watts in before.items():
            totals_w[slot] -= watts
        for slot, watts in after.items():
            totals_w[slot] += watts
            if totals_w[slot] - self.cap_w > self.over_cap_w and slot >= first:
                self.over_cap_w = totals_w[slot] - self.cap_w

    def peak_w(self, first: int) -> int:
        return max((watts for slot, watts in self._totals_w.items() if slot >= first), default=0)


def lost_grants(booking_clients: Mapping[str, BookingClient], entries: Iterable[Entry], first: int) -> int:
    """How many vehicles hold a grant that the ledger has neither kept nor replaced."""
    kept = {entry.vehicle: entry for entry in entries}

    def is_kept(entry: Entry | None, booking_client: BookingClient) -> bool:
        if entry is None or entry.stamp != booking_client.stamp:
            return entry is not None and entry.stamp > booking_client.stamp
        return entry.grant.since(first) == booking_client.booking.since(first)

    return sum(
        not is_kept(kept.get(name), booking_client)
        for name, booking_client in booking_clients.items()
        if booking_client.stamp.revision
    )
