"""Makes the plan to ask for: the cheapest that covers every trip, with top-ups where power is cheap."""

from dataclasses import replace

from agent.planning.hybrid import hybrid_booking
from agent.planning.preheat import avoiding_preheat, preheat_power, with_preheat, without_preheat
from agent.planning.prices import FleetPrices, cheap_slots
from agent.planning.unknown_soc import from_best_start
from agent.planning.worth_asking import REAL_ENERGY_KWH, held_kwh, is_gain
from valleyfill.model.limits import Limits
from valleyfill.model.needs import SHORT_KWH, Needs, gains_kwh, missing_kwh
from valleyfill.model.planner import Outlook, Room, cover
from valleyfill.model.slots import HOUR_S, Booking, Grid, PowerSchedule, above, with_slot
from valleyfill.model.unbroken_charge import cheapest_run, starts

_START_COST = 0.02  # what one start fewer is worth, as a share of the price scale


def next_booking(
    held: Booking, needs: Needs, limits: Limits, grid: Grid, fleet_prices: FleetPrices, running: bool, news: bool
) -> Booking:
    """The booking to have next. It is `held` itself, unless something else is worth asking for.

    `running` says that the car is charging, and `news` that the tariff, the schedule or the car has changed.
    """
    outlook = fleet_prices.outlook(grid, needs.at_s, held if running else None)
    if not (preheat := preheat_power(needs, limits, outlook, fleet_prices.room(held))):
        return _for_the_battery(held, needs, limits, grid, outlook, fleet_prices, news)
    outlook = avoiding_preheat(outlook, preheat, fleet_prices.scale)
    booking = _for_the_battery(without_preheat(held, preheat), needs, limits, grid, outlook, fleet_prices, news)
    booking = with_preheat(booking, preheat)
    return held if (booking.firm, booking.optional) == (held.firm, held.optional) else booking


def _for_the_battery(
    held: Booking, needs: Needs, limits: Limits, grid: Grid, outlook: Outlook, fleet_prices: FleetPrices, news: bool
) -> Booking:
    if needs.fuel_price is not None:
        return hybrid_booking(held, needs, limits, outlook, fleet_prices, fleet_prices.tariff(grid, needs.at_s))
    wishes = any(stay.wish_kwh for stay in needs.stays)
    cheap = cheap_slots(fleet_prices.tariff(grid, needs.at_s), outlook.first) if wishes else set()
    if wishes and needs.stays[0].urgent:
        cheap.add(outlook.first)  # even with no tariff
    # Only news gives up the slot under way. Shifts of the adjusted price alone would stop and start the car.
    fixed = with_slot({}, outlook.first, 0 if news else held.firm.get(outlook.first, 0))
    room = fleet_prices.room(held)
    if not fixed:
        room = from_best_start(room, needs, limits, outlook)
    best = _best_booking(needs, limits, outlook, room, fixed, cheap)
    if limits.lag_s or limits.lead_s:
        best = _unbroken(best, needs, limits, outlook, room, fixed, _START_COST * fleet_prices.scale)
    kept = _trimmed(held, needs, limits, outlook, fixed)
    return best if is_gain(best, kept, needs, limits, outlook, fleet_prices.scale) else kept


def _best_booking(
    needs: Needs, limits: Limits, outlook: Outlook, room: Room, fixed: PowerSchedule, cheap: set[int]
) -> Booking:
    firm = cover(needs, limits, outlook, room, fixed)
    if not cheap:
        return Booking(firm)
    # The firm part is planned without the top-ups, so that no trip depends on energy that may be recalled.
    return Booking(firm, above(cover(needs, limits, outlook, room, fixed, cheap), firm))


def _unbroken(
    best: Booking, needs: Needs, limits: Limits, outlook: Outlook, room: Room, fixed: PowerSchedule, start_cost: float
) -> Booking:
    """The plan with each stay's charging joined into one run, where that costs next to nothing."""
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
    """The held booking without the firm power that no trip needs, if that is worth handing back."""
    if not held.firm:
        return held
    firm = cover(needs, limits, outlook, lambda slot: held.firm.get(slot, 0), fixed)
    before_kwh, after_kwh = (missing_kwh(needs, limits, power, outlook.slot_s) for power in (held.firm, firm))
    spare_kwh = held_kwh(above(held.firm, firm), needs, outlook.slot_s)
    if after_kwh > before_kwh + SHORT_KWH / 2 or spare_kwh < REAL_ENERGY_KWH:
        return held
    optional = {slot: watts for slot, watts in held.optional.items() if watts + firm.get(slot, 0) >= limits.min_w}
    return Booking(firm, optional, held.tentative_from)


def within(held: Booking, limits: Limits) -> Booking:
    """The held booking, cut to the power that the car can take. It is `held` itself if all of that fits."""
    total = held.total()
    if not total or (limits.min_w <= min(total.values()) and max(total.values()) <= limits.max_w):
        return held
    firm, total = (
        {slot: min(watts, limits.max_w) for slot, watts in each.items() if watts >= limits.min_w}
        for each in (held.firm, total)
    )
    return Booking(firm, above(total, firm), held.tentative_from)
