"""The exact planner: take each shortfall in time order, and cover it from the cheapest earlier slot with room."""

import heapq
from collections.abc import Callable, Container, Sequence
from dataclasses import dataclass

from valleyfill.model.limits import Limits
from valleyfill.model.needs import Needs, Stay, gains_kwh
from valleyfill.model.slots import HOUR_S, Profile

Room = Callable[[int], float]
"""The most that this vehicle may hold in a slot, in watts, what it already holds included."""

_NOTHING_KWH = 1e-7
_EDGE_ROUNDS = 4
_HASTE_HALF_H = 4.0
_URGENT_PRICE = -1e9


@dataclass(frozen=True, slots=True)
class Outlook:
    """The prices to plan by, one a slot from `first`. Ties go to the latest stay, and to its earliest slot."""

    slot_s: int
    first: int
    prices: Sequence[float]
    haste: float = 0.0  # the most that waiting within a stay adds to a price
    carry: float = 0.0  # what charging one stay ahead of need adds

    @property
    def end_slot(self) -> int:
        return self.first + len(self.prices)

    def slots(self, needs: Needs, stay: Stay) -> range:
        slots = needs.slots(stay, self.slot_s, self.end_slot)
        return range(max(slots.start, self.first), slots.stop)

    def price(self, needs: Needs, index: int, slot: int) -> float:
        stay = needs.stays[index]
        if stay.urgent:
            return _URGENT_PRICE
        waited_h = max(0.0, slot * self.slot_s - max(stay.start_s, needs.at_s)) / HOUR_S
        return self.prices[slot - self.first] + self.haste * waited_h / (waited_h + _HASTE_HALF_H) - self.carry * index


def cheapest_kwh(
    needs: Needs, limits: Limits, outlook: Outlook, room: Room, base: Profile, wish_slots: Container[int] = ()
) -> dict[tuple[int, int], float]:
    """The cheapest energy to add to `base`, by (stay, slot). Wishes are met too, but only in `wish_slots`."""
    added: dict[tuple[int, int], float] = {}
    levels: list[float] = []
    offers: list[tuple[float, int, int]] = []

    def buy(heap: list[tuple[float, int, int]], target_kwh: float) -> None:
        while heap and (wanted := min(target_kwh, needs.capacity_kwh) - levels[-1]) > _NOTHING_KWH:
            index, slot = -heap[0][1], heap[0][2]
            spare_w = limits.floor_w(room(slot)) - base.get(slot, 0)
            hours = needs.hours(needs.stays[index], slot, outlook.slot_s)
            # Energy bought early must fit in the battery at every departure on the way.
            kwh = min(spare_w / 1000 * hours - added.get((index, slot), 0.0), needs.capacity_kwh - max(levels[index:]))
            if kwh <= wanted:
                heapq.heappop(heap)
            if kwh > _NOTHING_KWH:
                kwh = min(kwh, wanted)
                added[index, slot] = added.get((index, slot), 0.0) + kwh
                levels[index:] = [level + kwh for level in levels[index:]]

    arrival_kwh = needs.level_kwh
    for index, gain in enumerate(gains_kwh(needs, limits, base, outlook.slot_s)):
        stay = needs.stays[index]
        levels.append(min(needs.capacity_kwh, arrival_kwh + gain))
        own = [(outlook.price(needs, index, slot), -index, slot) for slot in outlook.slots(needs, stay)]
        for offer in own:
            heapq.heappush(offers, offer)
        buy(offers, stay.need_kwh)
        if wish_slots and stay.wish_kwh:
            buy(sorted(offer for offer in own if offer[2] in wish_slots), stay.wish_kwh)
        arrival_kwh = max(0.0, levels[-1] - stay.use_kwh)
    return added


def cover(
    needs: Needs, limits: Limits, outlook: Outlook, room: Room, base: Profile, wish_slots: Container[int] = ()
) -> Profile:
    """`base`, raised in the charger's own steps until it meets the needs or runs out of room."""
    profile = base
    # Each new start or stop loses seconds at a slot's edge, which the next round makes up.
    for _ in range(_EDGE_ROUNDS):
        raised = dict(profile)
        for (index, slot), kwh in cheapest_kwh(needs, limits, outlook, room, profile, wish_slots).items():
            watts = profile.get(slot, 0) + kwh * 1000 / needs.hours(needs.stays[index], slot, outlook.slot_s)
            raised[slot] = max(raised.get(slot, 0), min(limits.ceil_w(watts), limits.floor_w(room(slot))))
        if raised == profile:
            break
        profile = raised
    return profile
