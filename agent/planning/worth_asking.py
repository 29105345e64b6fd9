"""Whether a new plan is enough of a gain over the booked one to be worth a request."""

from valleyfill.model.limits import Limits
from valleyfill.model.needs import SHORT_KWH, Needs, missing_kwh
from valleyfill.model.planner import Outlook
from valleyfill.model.slots import HOUR_S, Booking, PowerSchedule, above, with_slot

REAL_ENERGY_KWH = 0.1
_REAL_GAIN = 0.015  # on each kWh moved, as a share of the price scale: more than the tie-breakers can make
DRIFT_KWH = 0.25  # a smaller difference is not worth a request


def is_gain(new: Booking, old: Booking, needs: Needs, limits: Limits, outlook: Outlook, scale: float) -> bool:
    """Whether the new booking leaves the car less short than the old, or no shorter and really cheaper."""
    slot_s = outlook.slot_s
    readier_kwh = missing_kwh(needs, limits, old.firm, slot_s) - missing_kwh(needs, limits, new.firm, slot_s)
    if abs(readier_kwh) > SHORT_KWH / 2:
        return readier_kwh > 0
    if needs.stays and (needs.stays[0].urgent or needs.stays[0].at_once_kwh > needs.soc_kwh + SHORT_KWH):
        sooner_kwh_h = _waiting_kwh_h(old, needs, outlook) - _waiting_kwh_h(new, needs, outlook)
        if abs(sooner_kwh_h) > REAL_ENERGY_KWH:
            return sooner_kwh_h > 0
    if abs(held_kwh(new.optional, needs, slot_s) - held_kwh(old.optional, needs, slot_s)) > DRIFT_KWH:
        return True
    given_up = (slot for slot in old.optional.keys() - new.optional.keys() if slot > outlook.first)
    if any(not any(needs.hours(stay, slot, slot_s) for stay in needs.stays) for slot in given_up):
        return True  # the car will not be there, so it is of no use however little it is
    (old_cost, old_kwh), (new_cost, new_kwh) = (_cost(b.total(), needs, outlook) for b in (old, new))
    # Costs are compared for the same energy, since rounding to the charger's steps is neither a gain nor a loss.
    saving = old_cost - new_cost * old_kwh / new_kwh if new_kwh else 0.0
    moved = above(new.total(), old.total())
    # Room that goes unused now is lost for good, so taking it needs no more than a tie.
    if held_kwh(with_slot({}, outlook.first, moved.get(outlook.first, 0)), needs, slot_s) > DRIFT_KWH:
        return saving > 0
    return saving > _REAL_GAIN * scale * max(held_kwh(moved, needs, slot_s), DRIFT_KWH)


def wanted_at_once_kwh(needs: Needs) -> float:
    """The state of charge to reach as soon as possible, whatever the price."""
    stay = needs.stays[0]
    urgent_kwh = max(stay.need_kwh, stay.wish_kwh) if stay.urgent else 0.0
    return min(needs.capacity_kwh, max(stay.at_once_kwh, urgent_kwh))


def _waiting_kwh_h(booking: Booking, needs: Needs, outlook: Outlook) -> float:
    """How much of what is wanted at once is still to come, and for how long."""
    stay = needs.stays[0]
    left_kwh = wanted_at_once_kwh(needs) - needs.soc_kwh
    waiting = 0.0
    for slot in outlook.slots(needs, stay):
        left_kwh -= booking.total_w(slot) / 1000 * needs.hours(stay, slot, outlook.slot_s)
        if left_kwh <= DRIFT_KWH:
            break
        waiting += left_kwh * outlook.slot_s / HOUR_S
    return waiting


def held_kwh(power: PowerSchedule, needs: Needs, slot_s: int) -> float:
    """The energy that this power keeps from other vehicles, whether or not the car is there to use it."""
    seconds = (watts * min(slot_s, max(0.0, (slot + 1) * slot_s - needs.at_s)) for slot, watts in power.items())
    return sum(seconds) / HOUR_S / 1000


def _cost(power: PowerSchedule, needs: Needs, outlook: Outlook) -> tuple[float, float]:
    """The cost and the energy of this power, leaving out stays in which the price does not matter."""
    cost = 0.0
    kwh = 0.0
    for index, stay in enumerate(needs.stays):
        for price, _, slot in () if stay.urgent else outlook.offers(needs, index):
            if slot in power:
                slot_kwh = power[slot] / 1000 * needs.hours(stay, slot, outlook.slot_s)
                cost += slot_kwh * price
                kwh += slot_kwh
    return cost, kwh
