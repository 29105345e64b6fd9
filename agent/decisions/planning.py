"""The plan that the agent would like, and whether it is worth asking for."""

from collections.abc import Container

from valleyfill.model.limits import Limits
from valleyfill.model.needs import SHORT_KWH, Needs, missing_kwh
from valleyfill.model.planner import Outlook, Room, cover
from valleyfill.model.slots import HOUR_S, Booking, Profile, above

_REAL_ENERGY_KWH = 0.1
_REAL_GAIN_KWH = 0.004  # the least saving worth a request, as kWh at the usual price
_DRIFT_KWH = 0.25


def best_booking(needs: Needs, limits: Limits, outlook: Outlook, room: Room, cheap: Container[int]) -> Booking:
    firm = cover(needs, limits, outlook, room, {})
    if not any(stay.wish_kwh for stay in needs.stays):
        return Booking(firm)
    # Planned apart, so that no trip depends on energy that may be recalled.
    return Booking(firm, above(cover(needs, limits, outlook, room, {}, cheap), firm))


def is_gain(new: Booking, old: Booking, needs: Needs, limits: Limits, outlook: Outlook, scale: float) -> bool:
    """Readier, or as ready and really cheaper, or holding less for nothing."""
    slot_s = outlook.slot_s
    readier_kwh = missing_kwh(needs, limits, old.firm, slot_s) - missing_kwh(needs, limits, new.firm, slot_s)
    if abs(readier_kwh) > SHORT_KWH / 2:
        return readier_kwh > 0
    if _held_kwh(old.firm, needs, slot_s) - _held_kwh(new.firm, needs, slot_s) > _REAL_ENERGY_KWH:
        return True
    if abs(_held_kwh(new.optional, needs, slot_s) - _held_kwh(old.optional, needs, slot_s)) > _DRIFT_KWH:
        return True
    (old_cost, old_kwh), (new_cost, new_kwh) = (_cost(b.total(), needs, outlook) for b in (old, new))
    # By the price of a kWh: rounding up to the charger's steps must not look like a gain or a loss.
    return min(old_kwh, new_kwh) > 0 and old_cost - new_cost * old_kwh / new_kwh > _REAL_GAIN_KWH * scale


def has_drifted(told: Needs, actual: Needs, limits: Limits, firm: Profile, slot_s: int) -> bool:
    """Whether the aggregator, going by what it was told, now has a wrong picture."""

    def outline(needs: Needs) -> list[tuple[float, ...]]:
        return [(needs.start_s(s), s.end_s, s.need_kwh, s.use_kwh, s.wish_kwh, s.urgent) for s in needs.stays]

    if outline(told) != outline(actual) or abs(told.level_kwh - actual.level_kwh) > _DRIFT_KWH:
        return True
    believed_kwh, real_kwh = (missing_kwh(needs, limits, firm, slot_s) for needs in (told, actual))
    return (believed_kwh > SHORT_KWH) != (real_kwh > SHORT_KWH) and abs(believed_kwh - real_kwh) > SHORT_KWH


def _held_kwh(profile: Profile, needs: Needs, slot_s: int) -> float:
    """The room that a profile takes from others, whether or not the car is there to use it."""
    seconds = (watts * min(slot_s, max(0.0, (slot + 1) * slot_s - needs.at_s)) for slot, watts in profile.items())
    return sum(seconds) / HOUR_S / 1000


def _cost(profile: Profile, needs: Needs, outlook: Outlook) -> tuple[float, float]:
    cost = kwh = 0.0
    for index, stay in enumerate(needs.stays):
        for slot in outlook.slots(needs, stay):
            if slot in profile and not stay.urgent:
                slot_kwh = profile[slot] / 1000 * needs.hours(stay, slot, outlook.slot_s)
                cost, kwh = cost + slot_kwh * outlook.price(needs, index, slot), kwh + slot_kwh
    return cost, kwh
