"""A trial schedule of the cars that are at their chargers, in which a failsafe reserve ends when its car has enough."""

import itertools
from collections.abc import Mapping
from typing import NamedTuple

from aggregator.ledger.account import Account
from aggregator.ledger.headroom import Headroom
from aggregator.ledger.ledger import Ledger
from aggregator.ledger.reserves import Reserves
from valleyfill.model.limits import FailsafeReserve
from valleyfill.model.needs import SHORT_KWH, gains_kwh, shortfalls_kwh
from valleyfill.model.slots import HOUR_S, MAX_POWER_W, PowerSchedule

ROUNDING_KWH = 0.1
_MARGIN = 1.05  # on the energy that is set aside for a car
_HAND_OVER_H = 0.05  # at full power, for the time that a reserve takes to change hands


class Due(NamedTuple):
    """The energy that a car must have taken by some time, counted from now."""

    kwh: float
    hours: Mapping[int, float]  # that it can charge in each slot until then, in order

    def met_kwh(self, power: PowerSchedule) -> float:
        return sum(watts * self.hours.get(slot, 0.0) for slot, watts in power.items()) / 1000


class WantingCar(NamedTuple):
    """A car that is at its charger, and lacks energy for its next departure."""

    account: Account
    dues: list[Due]  # several where it plans by chance
    slack_h: float
    booked: PowerSchedule | None  # its firm power until it leaves, if that is enough
    keeps_setpoint: bool  # so it can have no more power than its reserve

    @property
    def takes_turns(self) -> bool:
        return self.keeps_setpoint and takes_turns(self.account)

    @property
    def slots(self) -> Mapping[int, float]:
        return self.dues[-1].hours

    def missing_kwh(self, power: PowerSchedule) -> float:
        return max(0.0, *(due.kwh - due.met_kwh(power) for due in self.dues))

    def has_margin(self, power: PowerSchedule) -> bool:
        return all(_lacks_of_margin_wh(self, due, power) < 1 for due in self.dues)


def _lacks_of_margin_wh(car: WantingCar, due: Due, power: PowerSchedule) -> float:
    return 1000 * (_MARGIN * due.kwh - due.met_kwh(power)) + _HAND_OVER_H * car.account.limits.max_w


def takes_turns(account: Account) -> bool:
    """Whether its reserve can be handed to another vehicle. A standing fallback is booked for good."""
    return bool(account.failsafe_draw.left_on_w) and not account.fallback_w


def wanting_car(ledger: Ledger, account: Account, has_reserve: bool) -> WantingCar | None:
    needs = account.needs
    slot_s = ledger.grid.slot_s
    if not needs.stays or needs.fuel_price is not None:
        return None
    if needs.stays[0].start_s >= (ledger.first + 1) * slot_s and not account.last_word.plugged:
        return None
    parts = needs.stays[: 1 + next((index for index, stay in enumerate(needs.stays) if stay.by_chance), 0)]
    lacks_kwh = [min(stay.need_kwh, needs.capacity_kwh) - needs.soc_kwh for stay in parts]
    while lacks_kwh and lacks_kwh[-1] <= SHORT_KWH:
        lacks_kwh.pop()
    dues = []
    hours: dict[int, float] = {}
    for stay, kwh in zip(parts, lacks_kwh, strict=False):
        slots = needs.slots(stay, slot_s, ledger.slots.stop)
        hours = hours | {slot: hours.get(slot, 0.0) + needs.hours(stay, slot, slot_s) for slot in slots}
        if kwh > SHORT_KWH and hours:
            dues.append(Due(kwh, hours))
    if not dues:
        return None
    firm = {slot: watts for slot, watts in account.plan.firm.items() if slot in hours}
    short_kwh = sum(shortfalls_kwh(needs, gains_kwh(needs, account.limits, firm, slot_s))[: len(parts)])
    return WantingCar(
        account=account,
        dues=dues,
        slack_h=min(sum(due.hours.values()) - due.kwh * 1000 / account.limits.max_w for due in dues),
        booked=firm if firm and short_kwh <= ROUNDING_KWH else None,
        keeps_setpoint=has_reserve and bool(account.failsafe_draw.left_on_w),
    )


class TurnRoom:
    """The power and the reserve that each vehicle has in each slot of a trial, and the room that they leave."""

    def __init__(self, headroom: Headroom, slots: range, reserves_w: Mapping[Account, int]) -> None:
        """`headroom` is its own to change. The reserves that it starts with have no end."""
        self._headroom = headroom
        self._slots = slots
        self._used_slots: set[int] = set()  # in which any car has power
        self.powers: dict[Account, PowerSchedule] = {}
        self.reserves: dict[Account, PowerSchedule] = {}
        for account, watts in reserves_w.items():
            self._set(account, {}, self._with_no_end(account, watts))

    def keep(self, car: WantingCar, power: PowerSchedule) -> None:
        """Leave a booking as it is. A setpoint's reserve is held for it from now until it ends."""
        most_w = max(power.values()) if car.keeps_setpoint else 0
        self._take(car.account, power, dict.fromkeys(range(self._slots.start, max(power) + 1), most_w))

    def book_late(self, car: WantingCar) -> None:
        """At the last moment, and within the reserve that it has."""
        account = car.account
        reserve = self._lift(account)
        rooms_w = {slot: self._headroom.spare_w(account, slot) for slot in car.slots}
        if car.keeps_setpoint:
            rooms_w = {slot: min(watts, reserve.get(slot, 0)) for slot, watts in rooms_w.items()}
        self._set(account, _filled(car, rooms_w, latest_first=not account.needs.stays[0].urgent), reserve)

    def give_turn(self, car: WantingCar, may_displace: bool) -> None:
        """A reserve as early as there is room, for as long as it takes. A new one rather waits for the cars so far."""
        account = car.account
        reserve = self._lift(account)
        rooms_w = {slot: self._reserve_room_w(account, slot) for slot in self._slots}
        choices = [rooms_w] if may_displace else []
        if car.booked:
            # Or the end of its turn would move on with the time, and it would never have to start.
            choices.insert(0, {slot: rooms_w[slot] for slot in range(self._slots.start, max(car.booked) + 1)})
        elif account.failsafe.watts < account.least_failsafe_w or not may_displace:
            choices.insert(0, self._displacing_nobody(rooms_w))
        for choice in choices:
            power = _filled(car, choice, latest_first=False)
            if car.missing_kwh(power) <= ROUNDING_KWH:
                break
        self._set(account, {}, reserve)
        self._take(account, power, power)

    def give_with_no_end(self, account: Account, watts: int) -> bool:
        """A reserve that its vehicle may hold for as long as it likes, if that is in no other car's way."""
        power = self.powers.get(account, {})
        reserve = self._lift(account)
        wanted = self._with_no_end(account, watts)
        fits = all(watts <= self._reserve_room_w(account, slot) for slot in self._used_slots.intersection(wanted))
        self._set(account, power, reserve)
        if fits:
            self._take(account, power, wanted)
        return fits

    def _displacing_nobody(self, rooms_w: PowerSchedule) -> PowerSchedule:
        """The ledger counts a reserve with no end, so one must fit beside all later power too."""
        least_w = MAX_POWER_W
        left_w = {}
        for slot in reversed(self._slots):
            left_w[slot] = min(least_w, rooms_w[slot])
            if slot in self._used_slots:
                least_w = left_w[slot]
        return left_w

    def _with_no_end(self, account: Account, watts: int) -> PowerSchedule:
        from_slot = 0 if account.fallback_w else account.failsafe_draw.from_slot
        return dict.fromkeys(range(max(self._slots.start, from_slot), self._slots.stop), watts) if watts else {}

    def _reserve_room_w(self, account: Account, slot: int) -> int:
        return min(self._headroom.spare_w(account, slot), self._headroom.physical_spare_w(account, slot))

    def _take(self, account: Account, power: PowerSchedule, reserve: PowerSchedule) -> None:
        """This power, and at least this reserve."""
        before = self._lift(account)
        self._set(account, power, before | {slot: w for slot, w in reserve.items() if w > before.get(slot, 0)})

    def _lift(self, account: Account) -> PowerSchedule:
        """Take a vehicle out, so that the room includes its own. Returns its reserve."""
        reserve = self.reserves.pop(account, {})
        self._count(account, self.powers.pop(account, {}), reserve, -1)
        return reserve

    def _set(self, account: Account, power: PowerSchedule, reserve: PowerSchedule) -> None:
        self.powers[account] = power
        self.reserves[account] = reserve
        self._used_slots.update(power)
        self._count(account, power, reserve, 1)

    def _count(self, account: Account, power: PowerSchedule, reserve: PowerSchedule, sign: int) -> None:
        if power:
            self._headroom.add_bound(account, power, sign)
        is_as_held = account.held_failsafes and not (account.failsafe_draw.left_on_w or account.fallback_w)
        for watts, run in itertools.groupby(self._slots if reserve else (), reserve.get):
            if watts:
                numbers = list(run)
                slots = range(numbers[0], numbers[-1] + 1)
                exposed = account.reserves.exposed if is_as_held else slots
                reserves = Reserves((FailsafeReserve(watts),), slots, exposed, attended=True)
                self._headroom.add_reserves(account, reserves, power, sign)


def _filled(car: WantingCar, rooms_w: PowerSchedule, latest_first: bool) -> PowerSchedule:
    """Power for all that is due and a margin, as far as there is room."""
    limits = car.account.limits
    power: PowerSchedule = {}
    for due in car.dues:
        lacking_wh = _lacks_of_margin_wh(car, due, power)
        for slot in sorted(due.hours, reverse=latest_first):
            if lacking_wh <= 0:
                break
            hours = due.hours[slot]
            before_w = power.get(slot, 0)
            if hours > 1 / HOUR_S and (most_w := limits.round_down_w(rooms_w.get(slot, 0))) > before_w:
                power[slot] = min(most_w, limits.round_up_w(before_w + lacking_wh / hours))
                lacking_wh -= (power[slot] - before_w) * hours
    return power
