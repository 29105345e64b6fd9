"""A plug-in hybrid's plan: it charges only where electricity is cheaper than fuel."""

from collections.abc import Sequence
from dataclasses import replace

from agent.planning.prices import FleetPrices, cheap_slots
from agent.planning.worth_asking import DRIFT_KWH, held_kwh, is_gain, wanted_at_once_kwh
from valleyfill.model.limits import Limits
from valleyfill.model.needs import Needs
from valleyfill.model.planner import Outlook, Room, cover
from valleyfill.model.slots import Booking, PowerSchedule
from valleyfill.model.tariff import Tariff


def beating_fuel(room: Room, needs: Needs, prices: Sequence[float], first: int) -> Room:
    """The room in those slots where the tariff is cheaper than fuel. For a car with no tank, all the room.

    It goes by the tariff, since by the adjusted price a fleet's hybrids would all switch to fuel and back together.
    """
    if (fuel_price := needs.fuel_price) is None:
        return room
    return lambda slot: room(slot) if prices[slot - first] < fuel_price else 0


def hybrid_booking(
    held: Booking, needs: Needs, limits: Limits, outlook: Outlook, fleet_prices: FleetPrices, tariff: Tariff | None
) -> Booking:
    """The booking to have next. All of it is optional, since a hybrid can make its trips on fuel."""
    room = (
        beating_fuel(fleet_prices.room(held), needs, tariff.prices, outlook.first)
        if tariff
        else fleet_prices.room(held)
    )
    at_once: PowerSchedule = {}
    if needs.stays and ((stay := needs.stays[0]).urgent or stay.at_once_kwh):
        alone = replace(stay, need_kwh=0.0, use_kwh=0.0, at_once_kwh=wanted_at_once_kwh(needs))
        at_once = cover(replace(needs, stays=(alone,)), limits, outlook, fleet_prices.room(held), {})
    cheap = cheap_slots(tariff, outlook.first) if any(stay.wish_kwh for stay in needs.stays) else ()
    best = cover(needs, limits, outlook, room, at_once, cheap)
    # Compared as if it were firm, so that burning less fuel counts as being readier.
    gain = is_gain(
        Booking(best), Booking(held.total()), replace(needs, fuel_price=None), limits, outlook, fleet_prices.scale
    )
    spare_kwh = held_kwh(held.total(), needs, outlook.slot_s) - held_kwh(best, needs, outlook.slot_s)
    return Booking({}, best) if gain or held.firm or (abs(spare_kwh) if cheap else spare_kwh) > DRIFT_KWH else held
