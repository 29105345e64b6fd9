"""When to start a charge whose size is not known.

The plan is for an empty battery, and the car takes its first slots and then stops. So the cheapest slots are wasted
unless they come first.
"""

from valleyfill.model.limits import Limits
from valleyfill.model.needs import Needs
from valleyfill.model.planner import Outlook, Room

_TIME_IN_HAND = 1.25  # a later start must leave room for this many times the largest need
_MOST_TRIED = 48


def from_best_start(room: Room, needs: Needs, limits: Limits, outlook: Outlook) -> Room:
    """The room from the slot on that makes the expected cost least, while an empty battery would still be ready."""
    stay = needs.current_stay
    if not needs.soc_unknown or stay is None or stay.urgent or stay.at_once_kwh > needs.soc_kwh:
        return room
    need_kwh = min(stay.need_kwh, needs.capacity_kwh) - needs.soc_kwh
    if need_kwh <= 0:
        return room
    offers = sorted(
        (price, slot, limits.round_down_w(room(slot)) / 1000 * hours)
        for (price, _, slot), hours in zip(outlook.offers(needs, 0), outlook.hours(needs, stay), strict=True)
    )
    starts = sorted(slot for slot, _, _ in _cheapest(offers, need_kwh))
    costs: dict[int, float] = {}
    for start in starts[:: 1 + len(starts) // _MOST_TRIED]:
        left = [offer for offer in offers if offer[1] >= start]
        if costs and sum(kwh for _, _, kwh in left) < _TIME_IN_HAND * need_kwh:
            break
        costs[start] = _expected_cost(_cheapest(left, need_kwh), needs.capacity_kwh - needs.soc_kwh)
    best = min(costs, key=costs.__getitem__, default=outlook.first)
    return room if not starts or best == starts[0] else lambda slot: room(slot) if slot >= best else 0


def _cheapest(offers: list[tuple[float, int, float]], need_kwh: float) -> list[tuple[int, float, float]]:
    """The slot, the price and the energy of what is bought, from offers in order of price."""
    bought = []
    for price, slot, most_kwh in offers:
        if need_kwh <= 0:
            break
        if most_kwh:
            bought.append((slot, price, min(most_kwh, need_kwh)))
            need_kwh -= most_kwh
    return bought


def _expected_cost(bought: list[tuple[int, float, float]], most_space_kwh: float) -> float:
    """The battery may have any space up to its most, but cars come home part full far more often than empty."""
    cost = 0.0
    taken_kwh = 0.0
    for _, price, kwh in sorted(bought):
        cost += price * kwh * (1 - (taken_kwh + kwh / 2) / most_space_kwh) ** 2
        taken_kwh += kwh
    return cost
