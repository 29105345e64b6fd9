"""Shares out failsafe reserves: room for the power that a charger would go on giving if its agent died.

A reserve has no end, so it must fit under the physical limit throughout the horizon. Bookings give way to it, as far
as `turns.py` allows. A dip in the cap holds no reserve back, or it would stop the car for longer than it lasts.
"""

import bisect
import itertools
import statistics
from collections.abc import Mapping

from aggregator.allocation.time_slicing import CHANGE_MS, LOOK_MS, Work
from aggregator.allocation.turns import Turns, fixed_part_w
from aggregator.ledger.account import Account
from aggregator.ledger.headroom import Headroom
from aggregator.ledger.ledger import Ledger
from aggregator.ledger.reserve_room import ReserveRoom
from aggregator.ledger.reserves import stay_in_question
from valleyfill.model.needs import slack_h
from valleyfill.model.slots import HOUR_S, MAX_POWER_W

_LEAD_H = 1.0
_MARGIN = 1.1  # on the steady power that would just meet a need


def allot(ledger: Ledger, turns: Turns) -> Work:
    """All have their reserves side by side, unless taking turns makes more cars ready."""
    for account in ledger.with_failsafe.values():
        ledger.count_if_silent(account)
    ledger.follow_attendance()
    in_reach = [a for a in ledger.with_failsafe.values() if a.vehicle not in ledger.trusted and ledger.is_reachable(a)]
    headroom = _beside_those_out_of_reach(ledger)
    shares = _Shares(ledger, headroom, in_reach)
    _side_by_side(ledger, shares, in_reach)
    in_turns = _Shares(ledger, headroom, in_reach)
    yield len(ledger.accounts) * LOOK_MS / 10
    if (reserves_w := (yield from turns.plan(headroom, shares.reserves_w))) is not None:
        in_turns.take_over(shares, reserves_w)
        shares = in_turns
    for account, watts in shares.reserves_w.items():
        if ledger.is_reachable(account):
            ledger.aim_failsafe(account, watts, shares.fallbacks_w.get(account, 0), shares.rooms_w[account])
        yield CHANGE_MS


def _beside_those_out_of_reach(ledger: Ledger) -> Headroom:
    headroom = ledger.headroom.copy(empty=True)
    for account in ledger.accounts.values():
        if not ledger.is_reachable(account):
            power = ledger.power(account)
            headroom.add_bound(account, power, 1)
            if account.held_failsafes:
                headroom.add_reserves(account, account.reserves, power, 1)
    return headroom


def _side_by_side(ledger: Ledger, shares: "_Shares", in_reach: list[Account]) -> None:
    """Each gets the least that lets it charge, what it needs (least slack first), its fallback, and a fair share.

    That share is only of what the other vehicles do not need.
    """
    for account in in_reach:
        ledger.catch_up(account)
        # A current that the charger falls back to, whatever it is told, cannot be taken from a car that is there.
        if max(account.failsafe_draw.from_slot, account.failsafe.from_slot) <= ledger.first:
            shares.raise_to(account, min(account.failsafe.watts, account.failsafe_draw.fixed_w))
    in_reach.sort(key=lambda a: (max(a.failsafe_draw.from_slot, ledger.first), _urgency(a)))
    may_yield = any(account.failsafe_draw.left_on_w or account.failsafe_room_w is not None for account in in_reach)
    others = _others(ledger, set(in_reach)) if may_yield else []
    urgent = _MoreUrgent(ledger, others)
    topping_up = [account for account in in_reach if _only_tops_up(account)]
    rooms_w = shares.rooms_w
    fixed_to_come_w = sum(shares.lacks_of_fixed_w(account) for account in in_reach)
    for account in in_reach:
        if not _only_tops_up(account):
            fixed_to_come_w -= shares.lacks_of_fixed_w(account)
            urgent_w = urgent.needed_w(account)
            rooms_w[account] = shares.give_least(account, urgent_w + fixed_to_come_w if urgent_w else 0)
    # Power within a reserve cannot be recalled, so a top-up gets one only out of what no trip needs.
    needed_w = sum(map(_steady_w, others))
    left_on = [account for account in rooms_w if account.failsafe_draw.left_on_w]
    to_raise_w = sum(max(0, _steady_w(account) - shares.reserves_w[account]) for account in left_on)
    for account in others:
        shares.lines.want(account, _steady_w(account))
    for account in topping_up:
        rooms_w[account] = shares.give_least(account, needed_w + to_raise_w, shares.lines.unwanted_w(account))
    served = [account for account in in_reach if rooms_w[account] is None]
    raisable = [account for account in served if account.failsafe_draw.left_on_w > shares.reserves_w[account]]
    for account in raisable:
        shares.raise_setpoint(account, _steady_w(account, shares.usable_share(account)), urgent.needed_w(account))
    shares.fallbacks_w = {account: shares.give_fallback(account) for account in served if account.fallback_w}
    for done, account in enumerate(raisable):
        sharing = len(raisable) - done
        left_w = shares.usually_left_w(account)
        share_w = min(left_w / (sharing + len(others)), (left_w - needed_w) / sharing)
        share_w = min(share_w, shares.lines.unwanted_w(account) / sharing)
        shares.raise_setpoint(account, min(shares.reserves_w[account] + share_w, _unbooked_w(ledger, account)))


class _Shares:
    """The reserves of the vehicles in reach, as they are handed out of what the headroom has beside all others."""

    def __init__(self, ledger: Ledger, headroom: Headroom, in_reach: list[Account]) -> None:
        self._ledger = ledger
        self.reserves_w = dict.fromkeys(in_reach, 0)
        self.fallbacks_w: dict[Account, int] = {}
        self.rooms_w: dict[Account, int | None] = {}  # where the least reserve does not fit, the largest that would
        self._spares_w = [headroom.spare_w(None, slot) for slot in ledger.slots]
        self._physical_left_w = min(headroom.physical_spare_w(None, slot) for slot in ledger.slots)
        self._given_w = 0
        self.lines = ReserveRoom(headroom)

    def raise_to(self, account: Account, watts: int) -> None:
        extra_w = max(0, watts - self.reserves_w[account])
        self.reserves_w[account] += extra_w
        self._physical_left_w -= extra_w
        self.lines.take(account, extra_w)
        # What a full battery would not take keeps nobody's setpoint down.
        is_full = account.held_failsafes and not (account.reserves.exposed or account.failsafe_draw.left_on_w)
        if account.fallback_w or not is_full:
            self._given_w += extra_w

    def take_over(self, side_by_side: "_Shares", setpoints_w: Mapping[Account, int]) -> None:
        """The same fixed reserves and fallbacks, with other reserves for setpoints."""
        self.fallbacks_w = side_by_side.fallbacks_w
        for account, watts in side_by_side.reserves_w.items():
            self.raise_to(account, fixed_part_w(account, watts))
        for account, watts in setpoints_w.items():
            self.raise_setpoint(account, watts)
        for account, watts in self.reserves_w.items():
            self.rooms_w[account] = None if watts >= account.least_failsafe_w else side_by_side.rooms_w[account] or 0

    def lacks_of_fixed_w(self, account: Account) -> int:
        return max(0, account.failsafe_draw.fixed_w - self.reserves_w[account])

    def give_least(self, account: Account, beside_w: int = 0, most_w: int = MAX_POWER_W) -> int | None:
        """Give the least reserve with which a car may charge. If that does not fit, returns the largest that would."""
        own_w = self.reserves_w[account]
        least_w = account.least_failsafe_w
        # Holding a car back does not lower a current that its charger gives by itself, so the cap has no say in that.
        left_w = self._physical_left_w if least_w <= account.failsafe_draw.fixed_w else self._left_w(account)
        # One that has had no room so far takes none that has since been promised to a more urgent car.
        if least_w > account.failsafe_draw.fixed_w or account.failsafe_room_w is not None:
            left_w -= beside_w
        left_w = min(left_w, self.lines.left_w(account), most_w)
        if least_w - own_w <= max(0, left_w):
            self.raise_to(account, least_w)
            return None
        return max(0, min(own_w + left_w, max(self._in_stay_w(account))))

    def raise_setpoint(self, account: Account, watts: float, beside_w: int = 0) -> None:
        left_w = self._left_w(account) - beside_w
        most_w = min(watts, account.failsafe_draw.left_on_w, self.reserves_w[account] + left_w)
        self.raise_to(account, account.limits.round_down_w(most_w))

    def give_fallback(self, account: Account) -> int:
        """A live agent may draw its fallback at any time, so that must fit under the lowest cap of the horizon."""
        left_w = min(self._physical_left_w, self.lines.left_w(account), min(self._spares_w) - self._given_w)
        fallback_w = account.round_down_reserve_w(min(account.fallback_w, self.reserves_w[account] + left_w))
        self.raise_to(account, fallback_w)
        return fallback_w

    def usually_left_w(self, account: Account) -> float:
        """What is left for most of the time in which a car can charge. More would crowd the others out."""
        usable_w = [watts for watts in self._in_stay_w(account) if watts >= account.limits.min_w]
        return min(self._physical_left_w, statistics.median_low(usable_w or [0]) - self._given_w)

    def usable_share(self, account: Account) -> float:
        """The share of its stay in which the cap lets a car charge, beside the others' reserves."""
        needed_w = account.limits.min_w + self._given_w - self.reserves_w[account]
        in_stay_w = self._in_stay_w(account)
        return max(1, sum(watts >= needed_w for watts in in_stay_w)) / len(in_stay_w)

    def _left_w(self, account: Account) -> int:
        """Setpoints that are left on share the highest cap of the stay. Under a lower one, bookings take turns."""
        return min(self._physical_left_w, self.lines.left_w(account), max(self._in_stay_w(account)) - self._given_w)

    def _in_stay_w(self, account: Account) -> list[int]:
        """What the vehicles out of reach leave in each slot of a car's stay, or of the horizon if it has none there."""
        ledger = self._ledger
        stay = stay_in_question(account.needs)
        slots = account.needs.slots(stay, ledger.grid.slot_s, ledger.slots.stop) if stay else range(0)
        return self._spares_w[max(0, slots.start - ledger.first) : max(0, slots.stop - ledger.first)] or self._spares_w


class _MoreUrgent:
    """What the cars that are there need, of the vehicles with no setpoint to reserve, by their slack.

    A reserve holds its room until it is handed back, so it can leave them nowhere to move to.
    """

    def __init__(self, ledger: Ledger, others: list[Account]) -> None:
        for account in others:
            ledger.catch_up(account)
        there = [each for each in others if _steady_w(each) and _is_there(each, ledger)]
        needing = sorted((_urgency(each), _mean_w(each), _least_w(each)) for each in there)
        self._urgencies = [urgency for urgency, _, _ in needing]
        self._means_w = [0, *itertools.accumulate(mean_w for _, mean_w, _ in needing)]
        self._least_w = [0, *itertools.accumulate((least_w for _, _, least_w in needing), max)]

    def needed_w(self, account: Account) -> int:
        """For those that go before this one."""
        count = bisect.bisect_left(self._urgencies, _urgency(account))
        return max(self._means_w[count], self._least_w[count])


def _urgency(account: Account) -> tuple[bool, float]:
    """Promised cars first, and then by slack. One that has been served has a lead, or two would swap to and fro."""
    is_served = account.failsafe.watts if account.failsafe_draw.left_on_w else account.grant.firm
    return not account.turn.is_promised, slack_h(account.needs, account.limits) - (_LEAD_H if is_served else 0.0)


def _is_there(account: Account, ledger: Ledger) -> bool:
    stay = account.needs.stays[0]
    return stay.start_s < min(stay.end_s, (ledger.first + 1) * ledger.grid.slot_s)


def _mean_w(account: Account) -> int:
    """Beyond a reserve of its own."""
    return max(0, round(_wanted_w(account)) - account.failsafe_draw.fixed_w)


def _least_w(account: Account) -> int:
    return max(0, account.limits.min_w - account.failsafe_draw.fixed_w)


def _unbooked_w(ledger: Ledger, account: Account) -> int:
    """The highest reserve that would displace no booking. Only a need may do that."""
    held_w = account.failsafe.watts
    power = ledger.power(account)
    slots = range(max(ledger.first, account.failsafe_draw.from_slot), ledger.slots.stop)
    return min((ledger.headroom.most_reserve_w(account, s, power.get(s, 0), held_w) for s in slots), default=held_w)


def _only_tops_up(account: Account) -> bool:
    """Whether its reserve is for a setpoint that is left on, and no trip needs any power from it."""
    draw = account.failsafe_draw
    if draw.fixed_w or not draw.left_on_w or account.fallback_w:
        return False
    return not account.grant.firm and not _steady_w(account)


def _others(ledger: Ledger, sharing: set[Account]) -> list[Account]:
    """The vehicles in reach that want power, and whose setpoints need no reserve."""
    return [
        account
        for account in ledger.accounts.values()
        if (account.grant.firm or account.key in ledger.waiting)
        and not (account in sharing and account.failsafe_draw.left_on_w)
        and ledger.is_reachable(account)
    ]


def _steady_w(account: Account, usable_share: float = 1.0) -> int:
    """The constant power that would meet the need of an account's first stay, with a margin."""
    return account.limits.round_up_w(_wanted_w(account, usable_share))


def _wanted_w(account: Account, usable_share: float = 1.0) -> float:
    needs = account.needs
    if not needs.stays:
        return 0
    stay = needs.stays[0]
    hours = max(1.0, stay.end_s - needs.start_s(stay)) / HOUR_S * stay.rate_share * usable_share
    kwh = max(0.0, min(stay.need_kwh, needs.capacity_kwh) - needs.soc_kwh)
    return min(account.limits.max_w, _MARGIN * 1000 * kwh / hours)
