"""What a vehicle needs, as energy by deadline, and how far a power schedule meets it.

All energy here is on the grid's side of the charging losses.
"""

import bisect
import itertools
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

from valleyfill.model.limits import Limits, slot_kwh
from valleyfill.model.slots import HOUR_S, PowerSchedule

OPEN_END_S = 1e11
"""The end of a stay that no known trip ends."""
MAX_STAYS = 200
MAX_ENERGY_KWH = 100_000.0
SHORT_KWH = 0.02
"""Less than this missing is rounding, not a shortfall."""


@dataclass(frozen=True, slots=True)
class Stay:
    """One time plugged in, and the trip that ends it."""

    start_s: float
    end_s: float
    need_kwh: float  # the state of charge that the trip needs at departure: firm
    use_kwh: float = 0.0  # what the trip then takes
    wish_kwh: float = 0.0  # the state of charge that the driver would like at departure: optional
    rate_share: float = 1.0  # share of the offered power that the car takes, on average
    urgent: bool = False  # its need and its wish are charged as early as possible, whatever the price
    due_s: float = 0.0  # the departure, if that is overdue; `end_s` is then only when the charge should be done
    at_once_kwh: float = 0.0  # a state of charge to reach as early as possible; missing it is no shortfall
    limit_kwh: float = 0.0  # a state of charge not to pass in this stay; 0 for none
    preheat_s: float = 0.0  # for this long before the departure, the least current is booked whatever the need
    by_chance: bool = False  # the driver's habits decide how far it charges beyond its need

    def __post_init__(self) -> None:
        energies = (self.need_kwh, self.use_kwh, self.wish_kwh, self.at_once_kwh, self.limit_kwh, self.preheat_s)
        if not (0 <= self.start_s <= self.end_s <= OPEN_END_S and 0.01 <= self.rate_share <= 1):
            raise ValueError("a stay is out of range")
        if min(energies) < 0 or max(energies) > MAX_ENERGY_KWH or self.use_kwh > self.need_kwh + 1e-9:
            raise ValueError("a stay's energy is out of range")


@dataclass(frozen=True, slots=True)
class Needs:
    """A vehicle's state of charge at `at_s`, and the stays ahead of it, in order."""

    at_s: float
    soc_kwh: float = field(metadata={"key": "level_kwh"})
    capacity_kwh: float
    stays: tuple[Stay, ...] = ()
    fuel_price: float | None = None  # a hybrid's cost of fuel in place of one kWh; none of its energy is firm
    soc_unknown: bool = False  # `soc_kwh` is only a lower bound

    def __post_init__(self) -> None:
        if not 0 <= self.soc_kwh <= self.capacity_kwh <= MAX_ENERGY_KWH:
            raise ValueError("the level is out of range")
        if len(self.stays) > MAX_STAYS or any(a.end_s > b.start_s for a, b in itertools.pairwise(self.stays)):
            raise ValueError("stays are too many or overlap")

    @property
    def current_stay(self) -> Stay | None:
        return next((stay for stay in self.stays[:1] if stay.start_s <= self.at_s < stay.end_s), None)

    def most_kwh(self, stay: Stay) -> float:
        """The highest state of charge that a stay may charge to."""
        return min(self.capacity_kwh, stay.limit_kwh or self.capacity_kwh)

    def start_s(self, stay: Stay) -> float:
        """When what is left of a stay begins."""
        return min(max(stay.start_s, self.at_s), stay.end_s)

    def slots(self, stay: Stay, slot_s: int, end_slot: int) -> range:
        """The slots before `end_slot` that hold some of what is left of a stay."""
        start_s = self.start_s(stay)
        if start_s >= stay.end_s:
            return range(0)
        return range(int(start_s // slot_s), min(end_slot, -int(-stay.end_s // slot_s)))

    def hours(self, stay: Stay, slot: int, slot_s: int) -> float:
        """The kWh that each kW in a slot gives this stay: its hours there, times its rate share. Edges are ignored."""
        seconds = min(stay.end_s, (slot + 1) * slot_s) - max(stay.start_s, self.at_s, slot * slot_s)
        return max(0.0, seconds) / HOUR_S * stay.rate_share


def gains_kwh(
    needs: Needs, limits: Limits, power: PowerSchedule, slot_s: int, until_s: float = OPEN_END_S
) -> list[float]:
    """The energy that a power schedule offers each stay."""
    gains = [0.0] * len(needs.stays)
    slots = sorted(power)
    get = power.get
    lag_s = min(limits.lag_s, slot_s)
    lead_s = min(limits.lead_s, slot_s)
    for index, stay in enumerate(needs.stays):
        start_s = max(stay.start_s, needs.at_s)
        end_s = min(stay.end_s, until_s)
        if start_s >= until_s:
            break
        first = int(start_s // slot_s)
        last = int(end_s // slot_s)
        kwh = 0.0
        joules = 0.0
        for slot in slots[bisect.bisect_left(slots, first) : bisect.bisect_right(slots, last)]:
            if slot in (first, last):
                kwh += slot_kwh(power, slot, slot_s, limits, start_s, end_s)
                continue
            # `slot_kwh` for a whole slot, inlined: every plan and every booking spends most of its time here.
            watts = power[slot]
            before_w = get(slot - 1, 0)
            after_w = get(slot + 1, 0)
            slot_joules: float = watts * slot_s
            if watts > before_w:
                slot_joules -= (watts - before_w) * lag_s
            if watts > after_w:
                slot_joules -= (watts - after_w) * lead_s
            if slot_joules > 0:
                joules += slot_joules
        gains[index] = stay.rate_share * (kwh + joules / 3.6e6)
    return gains


def socs_kwh(needs: Needs, gains: list[float]) -> list[float]:
    """The state of charge at each departure, given the energy that each stay is offered."""
    departures_kwh = []
    soc_kwh = needs.soc_kwh
    for stay, gain_kwh in zip(needs.stays, gains, strict=True):
        soc_kwh = min(needs.capacity_kwh, soc_kwh + gain_kwh)
        departures_kwh.append(soc_kwh)
        soc_kwh = max(0.0, soc_kwh - stay.use_kwh)
    return departures_kwh


def shortfalls_kwh(needs: Needs, gains: list[float]) -> list[float]:
    """What each departure would have to get elsewhere. A deficit that lasts over several trips counts once."""
    shortfalls = []
    soc_kwh = needs.soc_kwh
    for stay, gain_kwh in zip(needs.stays, gains, strict=True):
        arrival_kwh = soc_kwh
        soc_kwh = min(needs.capacity_kwh, soc_kwh + gain_kwh)
        # A car that is overdue may leave at any moment.
        shortfalls.append(max(0.0, stay.need_kwh - (arrival_kwh if stay.due_s else soc_kwh)))
        soc_kwh = max(soc_kwh, stay.need_kwh) - stay.use_kwh
    return shortfalls


def first_short_s(stays: Sequence[Stay], shortfalls: Sequence[float]) -> float:
    """The first departure that lacks energy, or 0 if none does."""
    short = (stay for stay, kwh in zip(stays, shortfalls, strict=False) if kwh > SHORT_KWH)
    return next((stay.due_s or stay.end_s for stay in short), 0.0)


def missing_kwh(needs: Needs, limits: Limits, power: PowerSchedule, slot_s: int) -> float:
    """The energy that more charging could still supply, summed over the departures. 0 for a hybrid."""
    return 0.0 if needs.fuel_price is not None else lacking_kwh(needs, limits, power, slot_s)


def lacking_kwh(needs: Needs, limits: Limits, power: PowerSchedule, slot_s: int) -> float:
    """Like `missing_kwh`, but also for a hybrid, which makes the energy up with fuel."""
    departures_kwh = socs_kwh(needs, gains_kwh(needs, limits, power, slot_s))
    return sum(
        max(0.0, min(stay.need_kwh, needs.capacity_kwh) - soc_kwh)
        for stay, soc_kwh in zip(needs.stays, departures_kwh, strict=True)
    )


def advanced(needs: Needs, limits: Limits, power: PowerSchedule, slot_s: int, to_s: float) -> Needs:
    """The needs at a later time, if the car follows its power schedule and makes its trips until then."""
    if to_s <= needs.at_s:
        return needs
    soc_kwh = needs.soc_kwh
    for stay, gain_kwh in zip(needs.stays, gains_kwh(needs, limits, power, slot_s, to_s), strict=True):
        soc_kwh = min(needs.capacity_kwh, soc_kwh + gain_kwh)
        if stay.end_s <= to_s:
            soc_kwh = max(0.0, soc_kwh - stay.use_kwh)
    stays = tuple(stay for stay in needs.stays if stay.end_s > to_s)
    return Needs(to_s, soc_kwh, needs.capacity_kwh, stays, needs.fuel_price, needs.soc_unknown)


def as_written(needs: Needs) -> Needs:
    """The needs without the parts that a plan by chance cuts from the front of a stay. Those end in no departure."""
    index = next((index for index, stay in enumerate(needs.stays) if stay.by_chance), 0)
    if not index:
        return needs
    return replace(
        needs, stays=(replace(needs.stays[index], start_s=needs.stays[0].start_s), *needs.stays[index + 1 :])
    )


def lowered_to(needs: Needs, departures_kwh: list[float]) -> Needs:
    """The same needs, asking no departure for more than the given state of charge."""
    stays = (
        replace(stay, need_kwh=min(stay.need_kwh, soc_kwh), use_kwh=min(stay.use_kwh, soc_kwh))
        for stay, soc_kwh in zip(needs.stays, departures_kwh, strict=True)
    )
    return replace(needs, stays=tuple(stays))


def slack_h(needs: Needs, limits: Limits) -> float:
    """How long the vehicle could go without power and still make every trip. Negative if it cannot."""
    least_h = OPEN_END_S / HOUR_S
    hours = 0.0
    due_kwh = 0.0
    for stay, kwh in zip(needs.stays, shortfalls_kwh(needs, [0.0] * len(needs.stays)), strict=True):
        hours += (stay.end_s - needs.start_s(stay)) / HOUR_S * stay.rate_share
        due_kwh += kwh
        if kwh > 0:
            least_h = min(least_h, hours - due_kwh * 1000 / limits.max_w)
    return least_h


def useful_soc_kwh(needs: Needs) -> float:
    """The state of charge beyond which charging in the first stay helps no trip and meets no wish."""
    soc_kwh = 0.0
    for stay in reversed(needs.stays):
        soc_kwh = min(needs.most_kwh(stay), max(stay.need_kwh, stay.use_kwh + soc_kwh))
    wishes = (min(needs.most_kwh(stay), max(stay.wish_kwh, stay.at_once_kwh)) for stay in needs.stays[:1])
    return max((soc_kwh, *wishes, *(needs.most_kwh(stay) for stay in needs.stays[:1] if stay.by_chance)))
