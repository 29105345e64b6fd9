"""How an account's failsafe reserves count against the two kinds of limit.

A *physical* limit guards a fuse, so a reserve counts against it with no end. A *scheduled* limit only costs money if it
is passed, so a reserve counts against it for one stay, until the battery would be full.
"""

import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

from valleyfill.model.limits import FailsafeReserve, Limits
from valleyfill.model.needs import OPEN_END_S, SHORT_KWH, Needs, Stay
from valleyfill.model.slots import HOUR_S


class Reserved(NamedTuple):
    """What an account's reserves count for in one slot. Each figure includes the one before it."""

    drawn_w: int  # may flow with no further failure: a standing fallback, or a charger that no agent is known to hold
    scheduled_w: int
    physical_w: int


class Reserves(NamedTuple):
    """The failsafe reserves that one account holds, over some slots."""

    held: tuple[FailsafeReserve, ...] = ()
    slots: range = range(0)
    exposed: range = range(0)  # the slots in which they count against scheduled limits
    attended: bool = False  # an agent in reach is in control of the charger

    def at(self, slot: int) -> Reserved:
        physical_w = max((failsafe.at(slot) for failsafe in self.held), default=0)
        fallback_w = max((failsafe.fallback_w or 0 for failsafe in self.held), default=0)
        scheduled_w = physical_w if slot in self.exposed else fallback_w
        return Reserved(fallback_w if self.attended else scheduled_w, scheduled_w, physical_w)

    def runs(self) -> Iterator[tuple[range, Reserved]]:
        """The slots, in runs over which nothing changes."""
        inner = (self.exposed.start, self.exposed.stop, *(failsafe.from_slot for failsafe in self.held))
        edges = {self.slots.start, self.slots.stop, *(edge for edge in inner if edge in self.slots)}
        for start, stop in itertools.pairwise(sorted(edges)):
            yield range(start, stop), self.at(start)

    def only(self, slot: int) -> "Reserves":
        return self._replace(slots=range(slot, slot + 1))


def stay_in_question(needs: Needs) -> Stay | None:
    """The stay under way, or else the next in which the car is expected at its charger."""
    return next((stay for stay in needs.stays if needs.start_s(stay) < stay.end_s), None)


def exposed_until_s(needs: Needs, limits: Limits, reserve_w: int, from_s: float) -> float:
    """Until when a charger could go on, if it lost its agent at `from_s`: the end of the stay, or a full battery.

    The charger may have been left at its least power, which takes the longest.
    """
    if not needs.capacity_kwh:
        return OPEN_END_S  # nothing is known of the car
    stay = stay_in_question(needs)
    used_kwh = sum(earlier.use_kwh for earlier in itertools.takewhile(lambda each: each is not stay, needs.stays))
    space_kwh = min(needs.capacity_kwh, needs.capacity_kwh - needs.soc_kwh + used_kwh)
    if space_kwh <= SHORT_KWH:
        return 0.0
    filling_s = space_kwh * 1000 / max(1, min(reserve_w, limits.min_w or reserve_w)) * HOUR_S
    if stay is None:
        return from_s + filling_s
    return min(stay.end_s, max(from_s, stay.start_s) + filling_s / stay.rate_share)


def slot_after(utc_s: float, slot_s: int) -> int:
    """The first slot that starts at this time or later."""
    return math.ceil(utc_s / slot_s)
