"""The plan that the agent would like, and whether it is worth asking for."""

from collections.abc import Sequence
from dataclasses import replace

from agent.planning.prices import FleetPrices, cheap_slots
from valleyfill.model.limits import Limits
from valleyfill.model.needs import SHORT_KWH, Needs, gains_kwh, missing_kwh
from valleyfill.model.planner import Outlook, Room, cover
from valleyfill.model.slots import HOUR_S, Booking, Grid, PowerSchedule, above, with_slot
from valleyfill.model.tariff import Tariff
from valleyfill.model.unbroken_charge import cheapest_run, starts

_REAL_ENERGY_KWH = 0.1
_REAL_GAIN = 0.015  # on each kWh moved, as a share of the price scale: more than the tie-breakers can make
DRIFT_KWH = 0.25
_START_COST = 0.02  # what one start fewer is worth, as a share of the price scale


def next_booking(
    held: Booking, needs: Needs, limits: Limits, grid: Grid, fleet_prices: FleetPrices, running: bool, news: bool
) -> Booking:
    """`held` itself, unless something else is worth asking for."""
    outlook = fleet_prices.outlook(grid, needs.at_s, held if running else None)
    if needs.fuel_price is not None:
        return _hybrid_booking(held, needs, limits, outlook, fleet_prices, fleet_prices.tariff(grid, needs.at_s))
    wishes = any(stay.wish_kwh for stay in needs.stays)
    cheap = cheap_slots(fleet_prices.tariff(grid, needs.at_s), outlook.first) if wishes else set()
    if wishes and needs.stays[0].urgent:
        cheap.add(outlook.first)  # even with no tariff
    # Only news gives up the slot under way. Shifts of the adjusted price alone would stop and start the car.
    fixed = with_slot({}, outlook.first, 0 if news else held.firm.get(outlook.first, 0))
    best = _best_booking(needs, limits, outlook, fleet_prices.room(held), fixed, cheap)
    if limits.lag_s or limits.lead_s:
        best = _unbroken(best, needs, limits, outlook, fleet_prices.room(held), fixed, _START_COST * fleet_prices.scale)
    kept = _trimmed(held, needs, limits, outlook, fixed)
    return best if _is_gain(best, kept, needs, limits, outlook, fleet_prices.scale) else kept


def beating_fuel(room: Room, needs: Needs, prices: Sequence[float], first: int) -> Room:
    """A hybrid's room: only where the tariff itself beats fuel. By the adjusted price they would all flip at once."""
    if (fuel_price := needs.fuel_price) is None:
        return room
    return lambda slot: room(slot) if prices[slot - first] < fuel_price else 0


def _hybrid_booking(
    held: Booking, needs: Needs, limits: Limits, outlook: Outlook, fleet_prices: FleetPrices, tariff: Tariff | None
) -> Booking:
    """All of it is optional."""
    room = (
        beating_fuel(fleet_prices.room(held), needs, tariff.prices, outlook.first)
        if tariff
        else fleet_prices.room(held)
    )
    hurried: PowerSchedule = {}
    if needs.stays and ((stay := needs.stays[0]).urgent or stay.at_once_kwh):
        alone = replace(stay, need_kwh=0.0, use_kwh=0.0, at_once_kwh=_at_once_kwh(needs))
        hurried = cover(replace(needs, stays=(alone,)), limits, outlook, fleet_prices.room(held), {})
    cheap = cheap_slots(tariff, outlook.first) if any(stay.wish_kwh for stay in needs.stays) else ()
    best = cover(needs, limits, outlook, room, hurried, cheap)
    # Compared as if it were firm, so that burning less fuel counts as being readier.
    gain = _is_gain(
        Booking(best), Booking(held.total()), replace(needs, fuel_price=None), limits, outlook, fleet_prices.scale
    )
    spare_kwh = _held_kwh(held.total(), needs, outlook.slot_s) - _held_kwh(best, needs, outlook.slot_s)
    return Booking({}, best) if gain or held.firm or (abs(spare_kwh) if cheap else spare_kwh) > DRIFT_KWH else held


def _best_booking(
    needs: Needs, limits: Limits, outlook: Outlook, room: Room, fixed: PowerSchedule, cheap: set[int]
) -> Booking:
    firm = cover(needs, limits, outlook, room, fixed)
    if not cheap:
        return Booking(firm)
    # Planned apart, so that no trip depends on energy that may be recalled.
    return Booking(firm, above(cover(needs, limits, outlook, room, fixed, cheap), firm))


def _unbroken(
    best: Booking, needs: Needs, limits: Limits, outlook: Outlook, room: Room, fixed: PowerSchedule, start_cost: float
) -> Booking:
    """With one run in each stay, where that costs next to nothing."""
    firm = best.firm
    slot_s = outlook.slot_s
    for index, gain_kwh in enumerate(gains_kwh(needs, limits, firm, slot_s)):
        stay = needs.stays[index]
        slots = outlook.slots(needs, stay)
        fewer = starts(slot for slot in slots if slot in firm) - 1
        if fewer < 1 or stay.urgent or stay.at_once_kwh > needs.soc_kwh:
            continue
        if any(slot in fixed or slot in best.optional for slot in slots):
            continue
        prices = [price for price, _, _ in outlook.offers(needs, index)]
        hours = outlook.hours(needs, stay)
        most_kwh = [limits.round_down_w(room(slot)) / 1000 * each for slot, each in zip(slots, hours, strict=True)]
        edges_kwh = limits.max_w / 1000 * (limits.lag_s + limits.lead_s) / HOUR_S
        old_kwh = [firm.get(slot, 0) / 1000 * each for slot, each in zip(slots, hours, strict=True)]
        kwh = min(sum(old_kwh), gain_kwh + edges_kwh)
        cost, run = cheapest_run(prices, most_kwh, kwh)
        old_cost = sum(price * each for price, each in zip(prices, old_kwh, strict=True))
        if run and cost - old_cost * kwh / sum(old_kwh) <= fewer * start_cost:
            joined = {slot: watts for slot, watts in firm.items() if slot not in slots}
            joined |= {slots[at]: w for at, each in run.items() if (w := limits.round_up_w(each * 1000 / hours[at]))}
            if missing_kwh(needs, limits, joined, slot_s) <= missing_kwh(needs, limits, firm, slot_s) + 1e-6:
                firm = joined
    return replace(best, firm=firm)


def _trimmed(held: Booking, needs: Needs, limits: Limits, outlook: Outlook, fixed: PowerSchedule) -> Booking:
    """Without the firm power that no trip needs, if that is worth handing back."""
    if not held.firm:
        return held
    firm = cover(needs, limits, outlook, lambda slot: held.firm.get(slot, 0), fixed)
    before_kwh, after_kwh = (missing_kwh(needs, limits, power, outlook.slot_s) for power in (held.firm, firm))
    spare_kwh = _held_kwh(above(held.firm, firm), needs, outlook.slot_s)
    if after_kwh > before_kwh + SHORT_KWH / 2 or spare_kwh < _REAL_ENERGY_KWH:
        return held
    optional = {slot: watts for slot, watts in held.optional.items() if watts + firm.get(slot, 0) >= limits.min_w}
    return Booking(firm, optional, held.tentative_from)


def _is_gain(new: Booking, old: Booking, needs: Needs, limits: Limits, outlook: Outlook, scale: float) -> bool:
    """Readier, or as ready and really cheaper."""
    slot_s = outlook.slot_s
    readier_kwh = missing_kwh(needs, limits, old.firm, slot_s) - missing_kwh(needs, limits, new.firm, slot_s)
    if abs(readier_kwh) > SHORT_KWH / 2:
        return readier_kwh > 0
    if needs.stays and (needs.stays[0].urgent or needs.stays[0].at_once_kwh > needs.soc_kwh + SHORT_KWH):
        sooner_kwh_h = _waiting_kwh_h(old, needs, outlook) - _waiting_kwh_h(new, needs, outlook)
        if abs(sooner_kwh_h) > _REAL_ENERGY_KWH:
            return sooner_kwh_h > 0
    if abs(_held_kwh(new.optional, needs, slot_s) - _held_kwh(old.optional, needs, slot_s)) > DRIFT_KWH:
        return True
    (old_cost, old_kwh), (new_cost, new_kwh) = (_cost(b.total(), needs, outlook) for b in (old, new))
    # By the price of a kWh: rounding up to the charger's steps must not look like a gain or a loss.
    saving = old_cost - new_cost * old_kwh / new_kwh if new_kwh else 0.0
    moved = above(new.total(), old.total())
    # Room that goes unused now is lost for good, so taking it needs no more than a tie.
    if _held_kwh(with_slot({}, outlook.first, moved.get(outlook.first, 0)), needs, slot_s) > DRIFT_KWH:
        return saving > 0
    return saving > _REAL_GAIN * scale * max(_held_kwh(moved, needs, slot_s), DRIFT_KWH)


def _at_once_kwh(needs: Needs) -> float:
    stay = needs.stays[0]
    return min(needs.capacity_kwh, max(stay.at_once_kwh, stay.urgent * max(stay.need_kwh, stay.wish_kwh)))


def _waiting_kwh_h(booking: Booking, needs: Needs, outlook: Outlook) -> float:
    """How much of what is wanted at once is still to come, and for how long."""
    stay = needs.stays[0]
    left_kwh = _at_once_kwh(needs) - needs.soc_kwh
    waiting = 0.0
    for slot in outlook.slots(needs, stay):
        left_kwh -= booking.total_w(slot) / 1000 * needs.hours(stay, slot, outlook.slot_s)
        if left_kwh <= DRIFT_KWH:
            break
        waiting += left_kwh * outlook.slot_s / HOUR_S
    return waiting


def _held_kwh(power: PowerSchedule, needs: Needs, slot_s: int) -> float:
    """The room that a profile takes from others, whether or not the car is there to use it."""
    seconds = (watts * min(slot_s, max(0.0, (slot + 1) * slot_s - needs.at_s)) for slot, watts in power.items())
    return sum(seconds) / HOUR_S / 1000


def _cost(power: PowerSchedule, needs: Needs, outlook: Outlook) -> tuple[float, float]:
    cost = 0.0
    kwh = 0.0
    for index, stay in enumerate(needs.stays):
        for price, _, slot in () if stay.urgent else outlook.offers(needs, index):
            if slot in power:
                slot_kwh = power[slot] / 1000 * needs.hours(stay, slot, outlook.slot_s)
                cost = cost + slot_kwh * price
                kwh = kwh + slot_kwh
    return cost, kwh


def within(held: Booking, limits: Limits) -> Booking:
    """`held` itself, unless it has more than the car turns out to take, or less than it can start on."""
    total = held.total()
    if not total or (limits.min_w <= min(total.values()) and max(total.values()) <= limits.max_w):
        return held
    firm, total = (
        {slot: min(watts, limits.max_w) for slot, watts in each.items() if watts >= limits.min_w}
        for each in (held.firm, total)
    )
    return Booking(firm, above(total, firm), held.tentative_from)
