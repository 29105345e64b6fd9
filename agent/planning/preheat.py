"""Books the least current for the last minutes before a departure, so that the car can warm itself from the grid."""

from dataclasses import replace

from valleyfill.model.limits import Limits
from valleyfill.model.needs import Needs
from valleyfill.model.planner import Outlook, Room
from valleyfill.model.slots import Booking, PowerSchedule, above, upper


def preheat_power(needs: Needs, limits: Limits, outlook: Outlook, room: Room) -> PowerSchedule:
    """The least power in each slot of those minutes that has room for it."""
    return {
        slot: limits.min_w
        for stay in needs.stays
        if stay.preheat_s
        for slot in outlook.slots(needs, stay)
        if (slot + 1) * outlook.slot_s > stay.end_s - stay.preheat_s and room(slot) >= limits.min_w
    }


def avoiding_preheat(outlook: Outlook, preheat: PowerSchedule, usual_price: float) -> Outlook:
    """The heater takes an unknown part of those slots, so the battery charges in them only as a last resort."""
    dearest = max(outlook.prices) + usual_price
    prices = [dearest if slot in preheat else price for slot, price in enumerate(outlook.prices, outlook.first)]
    return replace(outlook, prices=prices)


def without_preheat(booking: Booking, preheat: PowerSchedule) -> Booking:
    """The booking that the battery can count on. The heater may take all the rest."""
    firm = {slot: watts for slot, watts in booking.firm.items() if watts > preheat.get(slot, 0)}
    optional = {slot: watts for slot, watts in booking.optional.items() if slot in firm or slot not in booking.firm}
    return booking if firm == booking.firm else Booking(firm, optional, booking.tentative_from)


def with_preheat(booking: Booking, preheat: PowerSchedule) -> Booking:
    firm = upper(booking.firm, preheat)
    return Booking(firm, above(booking.total(), firm), booking.tentative_from)
