"""The exact planner: take each shortfall in time order, and cover it from the cheapest earlier slot with room."""

import heapq
import operator
from collections.abc import Callable, Container, Sequence
from dataclasses import dataclass, replace

from valleyfill.model.limits import Limits
from valleyfill.model.needs import Needs, Stay, gains_kwh
from valleyfill.model.slots import DAY_S, HOUR_S, PowerSchedule

Room = Callable[[int], float]
"""The most that this vehicle may hold in a slot, in watts, what it already holds included."""

Offer = tuple[float, int, int]
"""One slot in which a stay could charge: (price, the stay's index negated, slot). The smallest is the best."""

_NOTHING_KWH = 1e-7
_EDGE_ROUNDS = 4
_HASTE_HALF_S = 4 * HOUR_S  # a wait this long adds half of `Outlook.haste` to a price
_CARRY_DAYS = 2.0  # `Outlook.carry` grows no further, or it would outweigh real differences of price


@dataclass(frozen=True, slots=True)
class Outlook:
    """The prices to plan by, one a slot from `first`. Ties go to the latest stay, and to its earliest slot."""

    slot_s: int
    first: int
    prices: Sequence[float]
    haste: float = 0.0  # the most that waiting within a stay adds to a price
    carry: float = 0.0  # what charging in an earlier stay adds, for each day between the two departures

    @property
    def end_slot(self) -> int:
        return self.first + len(self.prices)

    def from_slot(self, first: int) -> "Outlook":
        """As many prices, from a later slot. The last stands in for those to come."""
        skipped = min(max(0, first - self.first), len(self.prices))
        return replace(self, first=first, prices=[*self.prices[skipped:], *[self.prices[-1]] * skipped])

    def slots(self, needs: Needs, stay: Stay) -> range:
        slots = needs.slots(stay, self.slot_s, self.end_slot)
        return range(max(slots.start, self.first), slots.stop)

    def offers(self, needs: Needs, index: int) -> list[Offer]:
        """A stay's slots, each with its price adjusted by `haste` and `carry`."""
        stay = needs.stays[index]
        slot_s = self.slot_s
        slots = self.slots(needs, stay)
        start_s = max(stay.start_s, needs.at_s)
        haste = self.haste
        carry = self.carry * min((stay.end_s - needs.at_s) / DAY_S, _CARRY_DAYS)
        prices = self.prices[slots.start - self.first : max(slots.start, slots.stop) - self.first]
        offers = []
        for slot, price in zip(slots, prices, strict=True):
            wait_s = slot * slot_s - start_s
            waiting = haste * (1 - _HASTE_HALF_S / (_HASTE_HALF_S + wait_s)) if wait_s > 0 else 0.0
            offers.append((price - carry + waiting, -index, slot))
        return offers

    def hours(self, needs: Needs, stay: Stay) -> list[float]:
        """`Needs.hours` for each of a stay's slots. Only the first and the last can be cut short."""
        slots = self.slots(needs, stay)
        hours = [self.slot_s / HOUR_S * stay.rate_share] * len(slots)
        if slots:
            hours[0] = needs.hours(stay, slots[0], self.slot_s)
            hours[-1] = needs.hours(stay, slots[-1], self.slot_s)
        return hours


def cheapest_kwh(
    needs: Needs, limits: Limits, outlook: Outlook, room: Room, base: PowerSchedule, wish_slots: Container[int] = ()
) -> dict[tuple[int, int], float]:
    """The cheapest energy to add to `base`, by (stay, slot). Wishes are met too, but only in `wish_slots`."""
    by_stay = [outlook.offers(needs, index) for index in range(len(needs.stays))]
    return _cheapest_kwh(needs, limits, outlook.slot_s, by_stay, room, base, wish_slots)


def _cheapest_kwh(
    needs: Needs,
    limits: Limits,
    slot_s: int,
    by_stay: list[list[Offer]],
    room: Room,
    base: PowerSchedule,
    wish_slots: Container[int],
) -> dict[tuple[int, int], float]:
    added: dict[tuple[int, int], float] = {}
    departures_kwh: list[float] = []
    offers: list[Offer] = []
    most_kwh = [needs.most_kwh(stay) for stay in needs.stays]

    def buy(heap: list[Offer], target_kwh: float) -> None:
        while heap and (wanted_kwh := min(target_kwh, needs.capacity_kwh) - departures_kwh[-1]) > _NOTHING_KWH:
            index = -heap[0][1]
            slot = heap[0][2]
            if (spare_w := limits.round_down_w(room(slot)) - base.get(slot, 0)) <= 0:
                heapq.heappop(heap)
                continue
            hours = needs.hours(needs.stays[index], slot, slot_s)
            # Energy bought early must fit in the battery, and under its limit, at every departure on the way.
            fits_kwh = min(map(operator.sub, most_kwh[index:], departures_kwh[index:]))
            kwh = min(spare_w / 1000 * hours - added.get((index, slot), 0.0), fits_kwh)
            if kwh <= wanted_kwh:
                heapq.heappop(heap)
            if kwh > _NOTHING_KWH:
                kwh = min(kwh, wanted_kwh)
                added[index, slot] = added.get((index, slot), 0.0) + kwh
                departures_kwh[index:] = [soc_kwh + kwh for soc_kwh in departures_kwh[index:]]

    arrival_kwh = needs.soc_kwh
    for stay, own, gain_kwh in zip(needs.stays, by_stay, gains_kwh(needs, limits, base, slot_s), strict=True):
        departures_kwh.append(min(needs.capacity_kwh, arrival_kwh + gain_kwh))
        if stay.urgent or stay.at_once_kwh:
            hurried_kwh = max(stay.need_kwh, stay.wish_kwh if wish_slots else 0.0) if stay.urgent else 0.0
            buy([(0.0, *offer[1:]) for offer in own], max(hurried_kwh, stay.at_once_kwh))
        for offer in own:
            heapq.heappush(offers, offer)
        buy(offers, stay.need_kwh)
        if wish_slots and stay.wish_kwh:
            buy(sorted(offer for offer in own if offer[2] in wish_slots), stay.wish_kwh)
        arrival_kwh = max(0.0, departures_kwh[-1] - stay.use_kwh)
    return added


def cover(
    needs: Needs, limits: Limits, outlook: Outlook, room: Room, base: PowerSchedule, wish_slots: Container[int] = ()
) -> PowerSchedule:
    """Plan a charge: `base`, raised in the charger's own steps until it meets the needs or runs out of room."""
    power = base
    slot_s = outlook.slot_s
    by_stay = [outlook.offers(needs, index) for index in range(len(needs.stays))]
    # Each new start or stop loses seconds at a slot's edge, which the next round makes up.
    for _ in range(_EDGE_ROUNDS):
        raised = dict(power)
        for (index, slot), kwh in _cheapest_kwh(needs, limits, slot_s, by_stay, room, power, wish_slots).items():
            watts = power.get(slot, 0) + kwh * 1000 / needs.hours(needs.stays[index], slot, slot_s)
            raised[slot] = max(raised.get(slot, 0), min(limits.round_up_w(watts), limits.round_down_w(room(slot))))
        before = power
        power = raised
        if power == before or not (limits.lag_s or limits.lead_s):
            break
    return power
