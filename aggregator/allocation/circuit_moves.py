"""Finds power for a vehicle that is short, on a site with circuits.

There, power that one vehicle gives up helps another only on the lines that they share, and several lines may be full
at once. So room is made on whichever is tightest, by one vehicle after another.
"""

import math
from collections import defaultdict
from collections.abc import Callable
from dataclasses import replace

from aggregator.allocation.moves import Round, least_after_move_w, room_taken_w, with_firm
from aggregator.allocation.shedding import less_optional
from aggregator.allocation.time_slicing import CHANGE_MS, LOOK_MS, PLAN_MS, Work
from aggregator.ledger.account import Account
from aggregator.ledger.circuit_headroom import THE_CAP, Tightest
from aggregator.ledger.ledger import Ledger
from valleyfill.model.needs import SHORT_KWH
from valleyfill.model.planner import Outlook, cover
from valleyfill.model.slots import PowerSchedule, since, with_slot

_SHOWING_S = 240.0  # of charging, in which a car shows its phases

_Changes = dict[int, list[tuple[Account, int]]]
"""By slot: vehicles, and the watts that each would have more or less."""


class CircuitRound(Round):
    """One pass over the waiting list."""

    def __init__(self, ledger: Ledger, outlook: Outlook, enough_w: int) -> None:
        super().__init__(ledger, outlook, enough_w)
        assert ledger.circuits
        self._circuits = ledger.circuits
        self._stuck: set[Account] = set()  # have no room in any other slot

    def make_room(self, account: Account) -> Work:
        self._let_show_phases(account)
        yield CHANGE_MS
        for slot in self._wanted_slots(account):
            if account.missing_kwh <= SHORT_KWH or self._tries <= 0:
                return
            tries = self._tries
            if plans := self._clear(account, slot):
                self._apply(plans)
            yield LOOK_MS + (tries - self._tries) * 2 * PLAN_MS

    def _reach_for_w(self, account: Account, slot: int) -> int:
        return max(0, self._without_optional(account, slot, {}).spare_w)

    def _without_optional(self, account: Account, slot: int, changes: _Changes) -> Tightest:
        """The limit that would be tightest after some changes, with all optional power recalled."""
        holders = self._optional_holders.get(slot, ())
        recalls = [(holder, -watts) for holder in holders if (watts := self._recallable_w(holder, slot))]
        return self._circuits.tightest(account, slot, [*recalls, *changes.get(slot, ())])

    def _clear(self, short: Account, slot: int) -> dict[Account, PowerSchedule]:
        """New firm power for those who leave a slot, and for the vehicle that takes it. Empty if that is no gain."""
        changes: _Changes = defaultdict(list)
        plans: dict[Account, PowerSchedule] = {}

        def room_of(account: Account) -> Callable[[int], int]:
            firm = account.plan.firm
            return lambda s: firm.get(s, 0) + max(0, self._without_optional(account, s, changes).spare_w)

        asked_w = self._asked_w(short, slot, short)
        movers = [mover for mover in self._firm_holders.get(slot, ()) if self._may_move(mover, slot, short)]
        while movers and (tightest := self._without_optional(short, slot, changes)).spare_w < asked_w:
            mover = next((each for each in movers if self._circuits.weight(each, tightest.limit)), None)
            if mover is None:
                break
            movers.remove(mover)
            if not self._has_room_elsewhere(mover, slot):
                continue
            self._tries -= 1
            watts = self._in_watts_of(mover, asked_w - tightest.spare_w, short, tightest.limit)
            old = mover.plan.firm
            if (moved := self._without(mover, slot, watts, room_of(mover))) != old:
                plans[mover] = moved
                for each, taken_w in room_taken_w(self._ledger, mover, moved).items():
                    changes[each].append((mover, taken_w))
        if not plans:
            return {}
        plans[short] = cover(short.needs, short.limits, self._outlook, room_of(short), short.plan.firm)
        return plans if self._helps(short, plans[short]) else {}

    def _may_move(self, mover: Account, slot: int, short: Account) -> bool:
        # One that awaits power gives none, so that no two vehicles ever wait for each other.
        if mover is short or mover in self._stuck or mover.pending_grant:
            return False
        return mover.grant.firm.get(slot, 0) > least_after_move_w(self._ledger, mover, slot)

    def _has_room_elsewhere(self, mover: Account, slot: int) -> bool:
        for other in self._other_slots(mover, slot):
            own_w = mover.grant.firm.get(other, 0)
            if other != slot and mover.limits.round_down_w(own_w + self._reach_for_w(mover, other)) > own_w:
                return True
        if len(mover.needs.stays) == 1:
            self._stuck.add(mover)
        return False

    def _in_watts_of(self, giver: Account, watts: int, taker: Account, limit: int) -> int:
        """What one vehicle must give up on a limit for another to have so many watts."""
        return math.ceil(watts * self._circuits.weight(taker, limit) / self._circuits.weight(giver, limit))

    def _let_show_phases(self, account: Account) -> None:
        """A stay starts on all lines. Others yield a car its least current, or its own line might stay unused."""
        ledger = self._ledger
        stay = account.needs.current_stay
        if not (account.phases and account.phases.may_show_fewer and stay and account.missing_kwh > SHORT_KWH):
            return
        slot = ledger.grid.slot_at(ledger.now.utc_s + _SHOWING_S)
        least_w = account.limits.min_w
        if account.plan.total_w(slot) or slot * ledger.grid.slot_s >= stay.end_s or account.pending_grant:
            return
        on_one = replace(account.entry(), phases=replace(account.phases, shown=(1,)))
        if self._circuits.tightest(on_one, slot).spare_w < least_w:
            return
        changes: _Changes = {slot: []}
        plans = {account: with_slot(account.plan.firm, slot, least_w)}
        holders = [each for each in self._firm_holders.get(slot, ()) if not each.pending_grant]
        holders = [
            each for each in holders if not (each.phases and each.phases.may_show_fewer and _at_least(each, slot))
        ]
        while (tightest := self._without_optional(account, slot, changes)).spare_w < least_w:
            holder = next((each for each in holders if self._circuits.weight(each, tightest.limit)), None)
            if holder is None or tightest.limit == THE_CAP:
                return
            holders.remove(holder)
            own_w = holder.plan.firm.get(slot, 0)
            watts = self._in_watts_of(holder, least_w - tightest.spare_w, account, tightest.limit)
            reserve_w = holder.limits.round_down_w(min(own_w, holder.failsafe.at(slot)))
            left_w = max(holder.limits.round_down_w(own_w - watts), reserve_w)
            plans[holder] = with_slot(holder.plan.firm, slot, left_w)
            changes[slot].append((holder, left_w - own_w))
        self._apply(plans)

    def _apply(self, plans: dict[Account, PowerSchedule]) -> None:
        """Make new firm power pending, and recall the optional power that is on the same lines."""
        ledger = self._ledger
        given_up: _Changes = defaultdict(list)  # it counts until it is confirmed
        raised: list[tuple[Account, int]] = []
        for account, firm in plans.items():
            old = account.plan.since(ledger.first)
            if (booking := with_firm(old, since(firm, ledger.first), account.limits.min_w)) != old:
                ledger.set_pending(account, booking)
            for slot in old.total().keys() | booking.total().keys():
                if (change_w := account.plan.total_w(slot) - old.total_w(slot)) < 0:
                    given_up[slot].append((account, change_w))
                elif change_w:
                    raised.append((account, slot))
        recalled: dict[Account, None] = {}
        for account, slot in raised:
            holders = [each for each in self._optional_holders.get(slot, ()) if self._recallable_w(each, slot)]
            while holders and (tightest := self._circuits.tightest(account, slot, given_up[slot])).spare_w < 0:
                holder = next((each for each in holders if self._circuits.weight(each, tightest.limit)), None)
                if holder is None:
                    break
                holders.remove(holder)
                recalled[holder] = None
                before_w = self._recallable_w(holder, slot)
                watts = min(before_w, self._in_watts_of(holder, -tightest.spare_w, account, tightest.limit))
                ledger.set_pending(holder, less_optional(holder.plan, holder.limits, slot, watts))
                given_up[slot].append((holder, self._recallable_w(holder, slot) - before_w))
        ledger.grant_pending(dict.fromkeys([*recalled, *plans]))


def _at_least(account: Account, slot: int) -> bool:
    """Whether it has no more than its least power, as a car has that is itself showing its phases."""
    return account.plan.total_w(slot) <= account.limits.min_w
