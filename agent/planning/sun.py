"""Plans with the surplus of a site's own panels. It is optional power, drawn only as far as the site meter shows it.

Firm power is drawn whatever the weather, so no trip depends on the sun.
"""

from collections.abc import Collection
from dataclasses import replace
from typing import NamedTuple

from valleyfill.model.limits import Limits
from valleyfill.model.needs import SHORT_KWH, Needs
from valleyfill.model.planner import Room
from valleyfill.model.slots import HOUR_S, Booking, PowerSchedule
from valleyfill.protocol.messages import Prices

_SURE_SHARE = 0.7  # of a forecast surplus, that plans count on
_SOME_SUN = 0.25  # of a car's least power. Under broken cloud, a mean of this much has peaks that it can use
_BOOKED_AHEAD_S = HOUR_S  # no further, since what is booked hides room from other vehicles
_CHEAP_QUANTILE = 0.1


class Sunshine(NamedTuple):
    """The surplus that one vehicle can expect, if it costs less than the cheap hours do."""

    surplus_w: PowerSchedule
    price: float
    slot_s: int

    @classmethod
    def of(cls, prices: Prices | None) -> "Sunshine":
        if prices is None or prices.export_price is None or not any(prices.surplus_w):
            return NO_SUN
        if prices.export_price >= sorted(prices.tariff)[int(len(prices.tariff) * _CHEAP_QUANTILE)]:
            return NO_SUN
        slots = enumerate(prices.surplus_w, prices.grid.slot_at(prices.time_s))
        return cls({slot: int(watts) for slot, watts in slots if watts > 0}, prices.export_price, prices.grid.slot_s)

    def saving(self, slot: int, tariff_price: float, max_w: int) -> float:
        """By how much a kWh at full power is cheaper, since a part of it is surplus."""
        share = _SURE_SHARE * min(1.0, self.surplus_w.get(slot, 0) / max_w)
        return share * max(0.0, tariff_price - self.price)

    def leaving_room(self, needs: Needs, limits: Limits) -> Needs:
        """With each top-up less what the sun will probably give in that stay."""
        if not self.surplus_w:
            return needs
        stays = []
        for stay in needs.stays:
            usable_w = ((slot, limits.round_down_w(watts)) for slot, watts in self.surplus_w.items())
            kwh = sum(watts / 1000 * max(0.0, needs.hours(stay, slot, self.slot_s)) for slot, watts in usable_w)
            stays.append(stay if stay.urgent else replace(stay, wish_kwh=max(0.0, stay.wish_kwh - _SURE_SHARE * kwh)))
        return replace(needs, stays=tuple(stays))

    def on_top(self, booking: Booking, needs: Needs, goal_kwh: float, limits: Limits, room: Room) -> PowerSchedule:
        """The optional power to book for surplus, in the slots where the booking has none of its own."""
        stay = needs.current_stay
        if not self.surplus_w or stay is None or needs.soc_kwh >= goal_kwh - SHORT_KWH:
            return {}
        power = {}
        for slot in needs.slots(stay, self.slot_s, int((needs.at_s + _BOOKED_AHEAD_S) // self.slot_s) + 1):
            if self.surplus_w.get(slot, 0) >= _SOME_SUN * limits.min_w and slot not in booking.optional:
                power[slot] = limits.round_down_w(room(slot)) - booking.firm.get(slot, 0)
        return {slot: watts for slot, watts in power.items() if watts > 0}


NO_SUN = Sunshine({}, 0.0, HOUR_S)


def without_sun(booking: Booking, sun_slots: Collection[int]) -> Booking:
    """It is `booking` itself if it has no power for surplus."""
    if not any(slot in booking.optional for slot in sun_slots):
        return booking
    optional = {slot: watts for slot, watts in booking.optional.items() if slot not in sun_slots}
    return Booking(booking.firm, optional, booking.tentative_from)
