"""The plan that the agent would like, and whether it is worth asking for."""

from collections.abc import Sequence
from dataclasses import replace

from agent.decisions.market import Market, cheap_slots
from valleyfill.model.limits import Limits
from valleyfill.model.needs import SHORT_KWH, Needs, missing_kwh
from valleyfill.model.planner import Outlook, Room, cover
from valleyfill.model.slots import HOUR_S, Booking, Grid, Profile, above, with_slot
from valleyfill.model.tariff import Tariff

_REAL_ENERGY_KWH = 0.1
_REAL_GAIN = 0.015  # on each kWh moved, as a share of the price scale: more than the tie-breakers can make
_DRIFT_KWH = 0.25


def next_booking(
    held: Booking, needs: Needs, limits: Limits, grid: Grid, market: Market, running: bool, news: bool
) -> Booking:
    """`held` itself, unless something else is worth asking for."""
    outlook = market.outlook(grid, needs.at_s, held if running else None)
    if needs.fuel_price is not None:
        return _hybrid_booking(held, needs, limits, outlook, market, market.tariff(grid, needs.at_s))
    wishes = any(stay.wish_kwh for stay in needs.stays)
    cheap = cheap_slots(market.tariff(grid, needs.at_s), outlook.first) if wishes else set()
    # Only news gives up the slot under way. Shifts of the adjusted price alone would stop and start the car.
    fixed = with_slot({}, outlook.first, 0 if news else held.firm.get(outlook.first, 0))
    best = _best_booking(needs, limits, outlook, market.room(held), fixed, cheap)
    kept = _trimmed(held, needs, limits, outlook, fixed)
    return best if _is_gain(best, kept, needs, limits, outlook, market.scale) else kept


def beating_fuel(room: Room, needs: Needs, prices: Sequence[float], first: int) -> Room:
    """A hybrid's room: only where the tariff itself beats fuel. By the adjusted price they would all flip at once."""
    if (fuel_price := needs.fuel_price) is None:
        return room
    return lambda slot: room(slot) if prices[slot - first] < fuel_price else 0


def _hybrid_booking(
    held: Booking, needs: Needs, limits: Limits, outlook: Outlook, market: Market, tariff: Tariff | None
) -> Booking:
    """All of it is optional."""
    room = beating_fuel(market.room(held), needs, tariff.prices, outlook.first) if tariff else market.room(held)
    best = cover(needs, limits, outlook, room, {})
    # Compared as if it were firm, so that burning less fuel counts as being readier.
    gain = _is_gain(
        Booking(best), Booking(held.total()), replace(needs, fuel_price=None), limits, outlook, market.scale
    )
    spare_kwh = _held_kwh(held.total(), needs, outlook.slot_s) - _held_kwh(best, needs, outlook.slot_s)
    return Booking({}, best) if gain or held.firm or spare_kwh > _DRIFT_KWH else held


def _best_booking(
    needs: Needs, limits: Limits, outlook: Outlook, room: Room, fixed: Profile, cheap: set[int]
) -> Booking:
    firm = cover(needs, limits, outlook, room, fixed)
    if not cheap:
        return Booking(firm)
    # Planned apart, so that no trip depends on energy that may be recalled.
    return Booking(firm, above(cover(needs, limits, outlook, room, fixed, cheap), firm))


def _trimmed(held: Booking, needs: Needs, limits: Limits, outlook: Outlook, fixed: Profile) -> Booking:
    """Without the firm power that no trip needs, if that is worth handing back."""
    firm = cover(needs, limits, outlook, lambda slot: held.firm.get(slot, 0), fixed)
    before_kwh, after_kwh = (missing_kwh(needs, limits, profile, outlook.slot_s) for profile in (held.firm, firm))
    spare_kwh = _held_kwh(above(held.firm, firm), needs, outlook.slot_s)
    if after_kwh > before_kwh + SHORT_KWH / 2 or spare_kwh < _REAL_ENERGY_KWH:
        return held
    optional = {slot: watts for slot, watts in held.optional.items() if watts + firm.get(slot, 0) >= limits.min_w}
    return Booking(firm, optional, held.pencil_from)


def _is_gain(new: Booking, old: Booking, needs: Needs, limits: Limits, outlook: Outlook, scale: float) -> bool:
    """Readier, or as ready and really cheaper."""
    slot_s = outlook.slot_s
    readier_kwh = missing_kwh(needs, limits, old.firm, slot_s) - missing_kwh(needs, limits, new.firm, slot_s)
    if abs(readier_kwh) > SHORT_KWH / 2:
        return readier_kwh > 0
    if abs(_held_kwh(new.optional, needs, slot_s) - _held_kwh(old.optional, needs, slot_s)) > _DRIFT_KWH:
        return True
    (old_cost, old_kwh), (new_cost, new_kwh) = (_cost(b.total(), needs, outlook) for b in (old, new))
    # By the price of a kWh: rounding up to the charger's steps must not look like a gain or a loss.
    saving = old_cost - new_cost * old_kwh / new_kwh if new_kwh else 0.0
    moved = above(new.total(), old.total())
    # Room that goes unused now is lost for good, so taking it needs no more than a tie.
    if _held_kwh(with_slot({}, outlook.first, moved.get(outlook.first, 0)), needs, slot_s) > _DRIFT_KWH:
        return saving > 0
    return saving > _REAL_GAIN * scale * max(_held_kwh(moved, needs, slot_s), _DRIFT_KWH)


def is_news(told: Needs, actual: Needs) -> bool:
    """Whether the schedule or the car has changed, rather than only drawn a little more or less than planned."""

    def outline(needs: Needs) -> list[tuple[float, ...]]:
        return [(needs.start_s(s), s.end_s, s.need_kwh, s.use_kwh, s.wish_kwh, s.urgent) for s in needs.stays]

    return outline(told) != outline(actual) or abs(told.level_kwh - actual.level_kwh) > 2 * _DRIFT_KWH


def has_drifted(told: Needs, actual: Needs, limits: Limits, firm: Profile, slot_s: int) -> bool:
    """Whether the aggregator, going by what it was told, now has a wrong picture."""
    if is_news(told, actual) or abs(told.level_kwh - actual.level_kwh) > _DRIFT_KWH:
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
        for price, _, slot in () if stay.urgent else outlook.offers(needs, index):
            if slot in profile:
                slot_kwh = profile[slot] / 1000 * needs.hours(stay, slot, outlook.slot_s)
                cost, kwh = cost + slot_kwh * price, kwh + slot_kwh
    return cost, kwh
