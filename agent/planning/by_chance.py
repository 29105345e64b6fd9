"""Plans on what the driver has done before: the chance that the car is still there, and what a kWh in it is worth.

The aggregator is told ordinary needs. The stay under way is cut into parts, each with the level that the car should
have by its end, and that energy is firm. The rest of the plan is optional, so it gives way to a car that needs it more.
"""

import itertools
from dataclasses import dataclass, replace
from typing import NamedTuple

from agent.planning import plan
from agent.planning.preheat import avoiding_preheat, preheat_power, with_preheat, without_preheat
from agent.planning.prices import FleetPrices
from agent.planning.worth import Chance, Stakes, Worth, best_kwh, gain_of, worth_of
from agent.planning.worth_asking import DRIFT_KWH, held_kwh
from valleyfill.model.comings_and_goings import DepartureRates, Written, coming_stay
from valleyfill.model.habits import Habits, StayUnderWay
from valleyfill.model.limits import Limits
from valleyfill.model.needs import MAX_STAYS, OPEN_END_S, SHORT_KWH, Needs, Stay, missing_kwh
from valleyfill.model.planner import Outlook, Room, cover
from valleyfill.model.slots import DAY_S, HOUR_S, Booking, Grid, PowerSchedule, above, upper, with_slot
from valleyfill.model.trips import CAUTIONS, USUAL_CAUTION

_ROAD_SCALES = 3.0  # a kWh on the road costs this many usual prices, unless the operator says what it costs
_AHEAD_S = 36 * HOUR_S  # for which a stay is planned
_LATER_S = 3 * DAY_S  # whose prices say what energy would cost later
_SOON_S = 30 * HOUR_S  # a written trip that is further off is not the one that a driver might make early
_IN_HAND = 0.02  # of a usual price: by this much energy now beats the same price later
_GONE = 0.02  # a slot with less chance than this is not booked
_FIRM_SCALES = 0.2  # energy is firm if waiting for it is expected to lose this share of a usual price
_LEFT_SHARES = (0.03, 0.1, 0.25, 0.5)  # a part of the stay ends when the car has left with each of these chances
_REACH = 0.9  # of its charger's power: no part asks for more
_WISH_RANK = 0.25  # among the coming prices: a top-up is worth that much
_REAL_GAIN = 0.015  # on each kWh moved, as a share of a usual price: more than the tie-breakers can make


class Driver(NamedTuple):
    """What a plan by chance knows of the driver."""

    habits: Habits
    stay: StayUnderWay | None  # None while the car is away
    caution: str = USUAL_CAUTION


class Plan(NamedTuple):
    """The needs to report, and the booking to have next."""

    needs: Needs
    booking: Booking


@dataclass(frozen=True, slots=True)
class _Prospect:
    """The stay under way, as one review sees it."""

    needs: Needs
    limits: Limits
    outlook: Outlook
    scale: float
    there: list[float]  # at the end of each slot from the current one
    worth: Worth
    space_kwh: float

    @property
    def slots(self) -> range:
        return range(self.outlook.first, self.outlook.first + len(self.there))

    def hours(self, slot: int) -> float:
        return self.needs.hours(self.needs.stays[0], slot, self.outlook.slot_s)

    def chances(self, power: Room) -> list[Chance]:
        slots = zip(self.slots, self.there, self.outlook.prices, strict=False)
        return [Chance(there, price, power(slot) / 1000 * self.hours(slot)) for slot, there, price in slots]

    def gain(self, power: PowerSchedule) -> float:
        return gain_of(self.worth, self.chances(lambda slot: power.get(slot, 0)))

    def fitted(self, power: PowerSchedule) -> PowerSchedule:
        """The part of some power that falls in this stay, and that the battery may have room for."""
        fitted = {}
        space_kwh = self.space_kwh
        edges_h = (self.limits.lag_s + self.limits.lead_s) / HOUR_S
        for slot in self.slots:
            if slot in power and space_kwh > SHORT_KWH / 2:
                hours = max(self.hours(slot) - (0.0 if slot - 1 in fitted else edges_h), 1e-3)
                fitted[slot] = min(power[slot], self.limits.round_up_w(space_kwh * 1000 / hours))
                space_kwh -= fitted[slot] / 1000 * hours
        return fitted


class ChancePlanner:
    """Makes one vehicle's plans. It keeps what it has worked out, so that the needs that it reports hold still."""

    def __init__(self) -> None:
        self._rates: tuple[object, DepartureRates] | None = None
        self._parts: list[tuple[float, float]] = []  # the end of each, and the level that it needs
        self._parts_by: object = None
        self.likely_leave_s: float | None = None  # by when the car has left with an even chance

    def next_plan(
        self,
        written: Needs,
        driver: Driver,
        held: Booking,
        limits: Limits,
        grid: Grid,
        fleet_prices: FleetPrices,
        running: bool,
        news: bool,
    ) -> Plan:
        """Like `plan.next_booking`. `written` are the needs by the schedule alone, which are always met first."""
        self.likely_leave_s = None
        if driver.stay is None:
            written = _with_coming_stay(written, driver.habits)
        if driver.stay is None or not _is_open_to_chance(written):
            return Plan(written, plan.next_booking(held, written, limits, grid, fleet_prices, running, news))
        outlook = _outlook(fleet_prices, grid, written.at_s, held if running else None)
        room = fleet_prices.room(held)
        if preheat := preheat_power(written, limits, outlook, room):
            outlook = avoiding_preheat(outlook, preheat, fleet_prices.scale)
        prospect = self._prospect(written, driver, driver.stay, limits, outlook, fleet_prices)
        needs = self._needs(prospect, driver, driver.stay)
        self.likely_leave_s = _likely_leave_s(prospect)
        # Only news gives up the slot under way. Shifts of the adjusted price alone would stop and start the car.
        fixed = with_slot({}, outlook.first, held.total_w(outlook.first) if running and not news else 0)
        chances = prospect.chances(lambda slot: 0 if slot in preheat else limits.round_down_w(room(slot)))
        offered = zip(prospect.slots, best_kwh(prospect.worth, chances), strict=True)
        power = upper(fixed, {slot: limits.round_down_w(room(slot)) for slot, kwh in offered if kwh})
        best = _booking(prospect, needs, prospect.fitted(power), room)
        kept = _kept(prospect, needs, without_preheat(held, preheat) if preheat else held)
        booking = best if _is_gain(prospect, needs, best, kept) else kept
        if preheat:
            booking = with_preheat(booking, preheat)
        return Plan(needs, held if (booking.firm, booking.optional) == (held.firm, held.optional) else booking)

    def _prospect(
        self, needs: Needs, driver: Driver, stay: StayUnderWay, limits: Limits, outlook: Outlook, prices: FleetPrices
    ) -> _Prospect:
        first = needs.stays[0]
        slot_s = outlook.slot_s
        is_soon = first.end_s < stay.since_s + _SOON_S or first.end_s < needs.at_s + _SOON_S / 2
        early_share = prices.prices.early_share if prices.prices else 0.0
        rates = self._rates_of(driver.habits, stay, Written(first.end_s, early_share) if is_soon else None)
        slots = min(len(outlook.slots(needs, first)), _AHEAD_S // slot_s)
        there = list(itertools.islice(rates.still_there(needs.at_s, slot_s), slots))
        # A car that is late to leave is still worth the slot under way.
        there = there[:1] + [chance for chance in there[1:] if chance > _GONE]
        missing_price = (prices.prices and prices.prices.missing_price) or _ROAD_SCALES * prices.scale
        caution = CAUTIONS[driver.caution]
        later_prices = sorted(price + _IN_HAND * prices.scale for price in outlook.prices[: _LATER_S // slot_s])
        stakes = Stakes(
            later_prices=later_prices,
            run_out_price=missing_price * caution,
            written_kwh=first.need_kwh if is_soon else 0.0,
            wish_kwh=first.wish_kwh,
            wish_price=later_prices[int(_WISH_RANK * len(later_prices))],
        )
        most_kwh = needs.most_kwh(first)
        slot_kwh = limits.max_w / 1000 * slot_s / HOUR_S * first.rate_share
        worth = worth_of(driver.habits, stay, most_kwh, slot_kwh, stakes)
        return _Prospect(needs, limits, outlook, prices.scale, there, worth, most_kwh - needs.soc_kwh)

    def _rates_of(self, habits: Habits, stay: StayUnderWay, written: Written | None) -> DepartureRates:
        basis = (habits, stay.since_s, written)
        if self._rates is None or self._rates[0] != basis:
            self._rates = basis, DepartureRates(habits, stay.since_s, written)
        return self._rates[1]

    def _needs(self, prospect: _Prospect, driver: Driver, stay: StayUnderWay) -> Needs:
        """The written needs, with the stay under way cut into its parts."""
        needs = prospect.needs
        first = needs.stays[0]
        arrival_kwh = round(stay.soc_kwh - stay.metered_kwh)
        basis = (needs.at_s // HOUR_S, stay.since_s, stay.is_level_known, arrival_kwh, driver.caution, first.end_s)
        # Optional power is tentative past the first part, so that part must not end under a running charge.
        if basis != self._parts_by or any(end_s <= needs.at_s + prospect.outlook.slot_s for end_s, _ in self._parts):
            self._parts_by = basis
            self._parts = _parts(prospect)
        stays = []
        start_s = first.start_s
        for end_s, level_kwh in self._parts:
            if (need_kwh := min(level_kwh, needs.most_kwh(first))) > needs.soc_kwh + SHORT_KWH:
                stays.append(Stay(start_s, end_s, need_kwh, rate_share=first.rate_share, limit_kwh=first.limit_kwh))
                start_s = end_s
        return replace(needs, stays=(*stays, replace(first, start_s=start_s), *needs.stays[1:])[:MAX_STAYS])


def _outlook(fleet_prices: FleetPrices, grid: Grid, utc_s: float, running: Booking | None) -> Outlook:
    """Room that is still free in the current slot costs only its tariff: unused, it is lost for good."""
    outlook = fleet_prices.outlook(grid, utc_s, running)
    if tariff := fleet_prices.tariff(grid, utc_s):
        return replace(outlook, prices=[min(outlook.prices[0], tariff.prices[0]), *outlook.prices[1:]])
    return outlook


def _is_open_to_chance(needs: Needs) -> bool:
    """A charge that is wanted at once has no time to choose."""
    stay = needs.current_stay
    if stay is None or not stay.by_chance:
        return False
    return not stay.urgent and stay.at_once_kwh <= needs.soc_kwh + SHORT_KWH


def _likely_leave_s(prospect: _Prospect) -> float | None:
    slots = sum(there > 0.5 for there in prospect.there)
    end_s = prospect.needs.stays[0].end_s
    if slots < len(prospect.there):
        return min(end_s, (prospect.outlook.first + slots + 1) * prospect.outlook.slot_s)
    return end_s if end_s < OPEN_END_S else None


def _with_coming_stay(needs: Needs, habits: Habits) -> Needs:
    """A car that is away, with no written trip ahead, announces the stay in which it usually makes up its use."""
    if any(stay.need_kwh for stay in needs.stays) or not (coming := coming_stay(habits, needs.at_s)):
        return needs
    lacked_kwh = habits.record[-1].lacking_kwh
    need_kwh = min(needs.capacity_kwh, max(needs.capacity_kwh - lacked_kwh, habits.usual_use_kwh))
    soc_kwh = max(0.0, need_kwh - habits.usual_use_kwh)
    return replace(needs, soc_kwh=soc_kwh, stays=(Stay(*coming, need_kwh),))


def _parts(prospect: _Prospect) -> list[tuple[float, float]]:
    """The levels that it would be a real loss to be without, by the times at which the car may have left."""
    needs = prospect.needs
    worth = prospect.worth
    slot_s = prospect.outlook.slot_s
    parts: list[tuple[float, float]] = []
    for left in _LEFT_SHARES:
        slots = sum(there > 1 - left for there in prospect.there)
        end_s = (prospect.outlook.first + max(slots, 2)) * slot_s
        if slots == len(prospect.there) or end_s >= min(needs.stays[0].end_s, OPEN_END_S):
            break
        steps = sum(left * loss > _FIRM_SCALES * prospect.scale for loss in worth.at_stake)
        reach_kwh = _REACH * prospect.limits.max_w / 1000 * (end_s - needs.at_s) / HOUR_S * needs.stays[0].rate_share
        need_kwh = needs.soc_kwh + min(steps * worth.step_kwh, reach_kwh, prospect.space_kwh)
        if parts and parts[-1][0] == end_s:
            parts.pop()
        if need_kwh > (parts[-1][1] if parts else needs.soc_kwh) + SHORT_KWH:
            parts.append((end_s, need_kwh))
    return parts


def _booking(prospect: _Prospect, needs: Needs, power: PowerSchedule, room: Room) -> Booking:
    """The needs are met from this power as far as it goes, and then from the room. The rest of it is optional."""
    slots = prospect.slots
    firm = cover(needs, prospect.limits, prospect.outlook, lambda s: power.get(s, 0) if s in slots else room(s), {})
    if missing_kwh(needs, prospect.limits, firm, prospect.outlook.slot_s) > SHORT_KWH / 2:
        firm = cover(needs, prospect.limits, prospect.outlook, room, firm)
        power = prospect.fitted(upper(power, firm))
    return Booking(firm, above(power, firm))


def _kept(prospect: _Prospect, needs: Needs, held: Booking) -> Booking:
    """The held booking, unless real energy in it is of no use, or is firm and should be optional, or the reverse."""
    total = held.total()
    slot_s = prospect.outlook.slot_s
    tidied = _booking(prospect, needs, prospect.fitted(total), lambda slot: total.get(slot, 0))
    missing_kwhs = [missing_kwh(needs, prospect.limits, booking.firm, slot_s) for booking in (held, tidied)]
    if abs(missing_kwhs[0] - missing_kwhs[1]) > SHORT_KWH / 2:
        return held if missing_kwhs[0] < missing_kwhs[1] else tidied
    spare_kwh = held_kwh(total, needs, slot_s) - held_kwh(tidied.total(), needs, slot_s)
    too_firm_kwh = held_kwh(held.firm, needs, slot_s) - held_kwh(tidied.firm, needs, slot_s)
    return tidied if max(spare_kwh, too_firm_kwh) > prospect.worth.step_kwh else held


def _is_gain(prospect: _Prospect, needs: Needs, new: Booking, old: Booking) -> bool:
    """Whether the new booking leaves the car less short than the old, or no shorter and really better off."""
    slot_s = prospect.outlook.slot_s
    old_kwh, new_kwh = (missing_kwh(needs, prospect.limits, booking.firm, slot_s) for booking in (old, new))
    if abs(old_kwh - new_kwh) > SHORT_KWH / 2:
        return new_kwh < old_kwh
    gain = prospect.gain(new.total()) - prospect.gain(old.total())
    first = prospect.outlook.first
    # Room that goes unused now is lost for good, so taking it needs no more than a tie.
    if held_kwh({first: new.total_w(first) - old.total_w(first)}, needs, slot_s) > DRIFT_KWH:
        return gain > 0
    moved_kwh = held_kwh(above(new.total(), old.total()), needs, slot_s)
    return gain > _REAL_GAIN * prospect.scale * max(moved_kwh, DRIFT_KWH)
