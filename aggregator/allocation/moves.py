"""Finds power for one vehicle that is short: free room, then optional power, then moves of others' firm energy."""

from collections import Counter, defaultdict, deque
from collections.abc import Callable, Iterator
from functools import cached_property

from aggregator.allocation.shedding import less_optional
from aggregator.allocation.time_slicing import CHANGE_MS, GLANCE_MS, LOOK_MS, PLAN_MS, Work
from aggregator.ledger.account import Account, Key
from aggregator.ledger.ledger import Ledger
from valleyfill.model.needs import SHORT_KWH, Needs, gains_kwh, lowered_to, missing_kwh, slack_h, socs_kwh
from valleyfill.model.planner import Outlook, cover
from valleyfill.model.slots import Booking, PowerSchedule, since, with_slot

_MOVERS = 400  # vehicles considered for a move in one round, so that its time does not grow with the fleet
_LOOKED_AT = 20_000  # to find those
_TRIES = 200  # searches for a move in one round
_WIDE_CAP_MINIMUMS = 10
_LAST_MOMENTS_S = 180.0  # of a slot: too little to start another car for
_WORTH_KWH = SHORT_KWH / 2

_Move = tuple[Account, int]
"""A vehicle, and the slot that it gives up."""


class Round:
    """One pass over the waiting list, with what it has found out about where room can be had."""

    def __init__(self, ledger: Ledger, outlook: Outlook, enough_w: int) -> None:
        self._ledger = ledger
        self._outlook = outlook
        self._enough_w = enough_w
        self._tries = _TRIES
        self._dead_slots: set[int] = set()  # no chain of moves from these reaches any room
        self._failed: set[tuple[Key, int]] = set()
        self._reach: dict[int, int] = {}
        self._optional_holders: dict[int, deque[Account]] = defaultdict(deque)

    def find_optional_holders(self) -> Work:
        """List who has optional power in each slot. Tentative power is first: it is free with no confirmation."""
        ledger = self._ledger
        holders = [a for a in ledger.accounts.values() if a.grant.optional or a.pending_grant]
        yield len(ledger.accounts) * GLANCE_MS
        for account in holders:
            for slot in account.plan.optional:
                if account.key in ledger.with_failsafe and not self._recallable_w(account, slot):
                    continue
                if slot >= account.plan.tentative_from:
                    self._optional_holders[slot].appendleft(account)
                elif ledger.is_reachable(account):
                    self._optional_holders[slot].append(account)
            yield LOOK_MS

    def fill(self, account: Account) -> None:
        """Give a vehicle free room, and if that is not enough, others' optional power."""

        def own_or_free_w(slot: int) -> int:
            return account.plan.total_w(slot) + self._ledger.headroom.free_w(account, slot)

        def or_recalled_w(slot: int) -> int:
            return account.plan.firm.get(slot, 0) + self._reach_for_w(account, slot)

        self._reach.clear()
        for room in (own_or_free_w, or_recalled_w):
            if account.missing_kwh > SHORT_KWH:
                firm = cover(account.needs, account.limits, self._outlook, room, account.plan.firm)
                if self._helps(account, firm):
                    self._apply({account: firm})

    def make_room(self, account: Account) -> Work:
        """Move others' firm energy to slots that serve them as well, until a vehicle has enough."""
        while account.missing_kwh > SHORT_KWH and self._tries > 0:
            self._reach.clear()  # bookings may have been made meanwhile
            if not (moves := self._find_moves(account)):
                yield CHANGE_MS
                return
            self._tries -= 1
            if plans := self._plan_moves(account, moves):
                self._apply(plans)
            else:
                self._failed.add((moves[-1][0].key, moves[-1][1]))
            yield (2 * len(moves) + 1) * PLAN_MS

    @cached_property
    def _firm_holders(self) -> dict[int, list[Account]]:
        """Who has firm power in each slot and could be moved, with most slack first."""
        ledger = self._ledger
        some = some_of(list(ledger.accounts.values()), _LOOKED_AT, ledger.now.mono_s)
        movers = [a for a in some if a.grant.firm and a.needs.stays and ledger.is_reachable(a)]
        movers = some_of(list(filter(ledger.may_be_moved, movers)), _MOVERS, ledger.now.mono_s)
        for account in movers:
            ledger.catch_up(account)
        holders: dict[int, list[Account]] = defaultdict(list)
        for account in sorted(movers, key=lambda account: -slack_h(account.needs, account.limits)):
            for slot in account.grant.firm:
                holders[slot].append(account)
        return holders

    def _reach_for_w(self, account: Account, slot: int) -> int:
        return self._reach_w(slot)

    def _reach_w(self, slot: int) -> int:
        """What firm energy can have in a slot without moving other firm energy."""
        if slot not in self._reach:
            reach_w = self._ledger.headroom.free_w(None, slot)
            holders = self._optional_holders.get(slot)
            while holders and slot not in holders[0].plan.optional:
                holders.popleft()
            for holder in holders or ():
                if reach_w >= self._enough_w:
                    break
                reach_w += self._recallable_w(holder, slot)
            self._reach[slot] = reach_w
        return self._reach[slot]

    def _recallable_w(self, holder: Account, slot: int) -> int:
        """The optional power whose recall would free room. Any within a failsafe reserve would not."""
        plan = holder.plan
        optional_w = plan.optional.get(slot, 0)
        if not self._ledger.books_failsafe(holder):
            return optional_w
        return max(0, min(optional_w, plan.total_w(slot) - holder.failsafe.at(slot)))

    def _helps(self, account: Account, firm: PowerSchedule) -> bool:
        if firm == account.plan.firm:
            return False
        return missing_kwh(account.needs, account.limits, firm, self._outlook.slot_s) < account.missing_kwh - _WORTH_KWH

    def _socs_kwh(self, account: Account) -> list[float]:
        return socs_kwh(
            account.needs, gains_kwh(account.needs, account.limits, account.plan.firm, self._outlook.slot_s)
        )

    def _usable_slots(self, account: Account, stays: range) -> Iterator[int]:
        for index in stays:
            for slot in self._outlook.slots(account.needs, account.needs.stays[index]):
                if account.plan.firm.get(slot, 0) < account.limits.max_w:
                    yield slot

    def _serving_stays(self, account: Account, socs: list[float], index: int) -> range:
        """The stays up to `index` whose charging would still be in the battery when that one ends."""
        first = index
        while first > 0 and socs[first - 1] < account.needs.capacity_kwh - SHORT_KWH:
            first -= 1
        return range(first, index + 1)

    def _other_slots(self, mover: Account, slot: int) -> Iterator[int]:
        """Where a vehicle could take the energy that it now takes in `slot`."""
        needs = mover.needs
        index = next((i for i, stay in enumerate(needs.stays) if slot in self._outlook.slots(needs, stay)), None)
        if index is None or needs.stays[index].urgent:
            return
        socs = self._socs_kwh(mover)
        last = index
        while last + 1 < len(socs) and socs[last] > needs.stays[last].need_kwh + 10 * SHORT_KWH:
            last += 1
        yield from self._usable_slots(mover, range(self._serving_stays(mover, socs, index).start, last + 1))

    def _wanted_slots(self, short: Account) -> list[int]:
        """Those in which more power would help a vehicle, the cheapest first."""
        needs = short.needs
        socs = self._socs_kwh(short)
        wanted = [
            slot
            for index, stay in enumerate(needs.stays)
            if socs[index] < min(stay.need_kwh, needs.capacity_kwh) - _WORTH_KWH
            for slot in self._usable_slots(short, self._serving_stays(short, socs, index))
        ]
        return sorted(wanted, key=lambda slot: self._outlook.prices[slot - self._outlook.first])

    def _asked_w(self, taker: Account, slot: int, short: Account) -> int:
        """The further power with which a vehicle would take, in one slot, all the energy that `short` lacks."""
        # A little more than is missing, for the seconds lost at new edges.
        wanted_kwh = short.missing_kwh + short.limits.max_w / 1000 * (short.limits.lag_s + short.limits.lead_s) / 3600
        own_w = taker.plan.firm.get(slot, 0)
        hours = max(taker.needs.hours(stay, slot, self._outlook.slot_s) for stay in taker.needs.stays)
        return taker.limits.round_up_w(own_w + wanted_kwh * 1000 / hours) - own_w

    def _find_moves(self, short: Account) -> list[_Move]:
        """The shortest chain in which each vehicle makes room for the one before it, and the last finds room."""
        wanted = [slot for slot in self._wanted_slots(short) if slot not in self._dead_slots]
        chains: dict[int, list[_Move]] = {slot: [] for slot in wanted}
        queue = deque(chains)
        seen = {short.key}
        while queue:
            slot = queue.popleft()
            for mover in self._firm_holders.get(slot, ()):
                # One that awaits power gives none, so that no two vehicles ever wait for each other.
                if mover.key in seen or mover.pending_grant or (mover.key, slot) in self._failed:
                    continue
                if mover.grant.firm.get(slot, 0) <= least_after_move_w(self._ledger, mover, slot):
                    continue
                seen.add(mover.key)
                chain = [*chains[slot], (mover, slot)]
                for other in self._other_slots(mover, slot):
                    own_w = mover.grant.firm.get(other, 0)
                    if (
                        other != slot
                        and self._reach_w(other)
                        and mover.limits.round_down_w(own_w + self._reach_w(other)) > own_w
                    ):
                        return chain
                    if other not in chains and other not in self._dead_slots:
                        chains[other] = chain
                        queue.append(other)
        self._dead_slots.update(chains)
        return []

    def _plan_moves(self, short: Account, moves: list[_Move]) -> dict[Account, PowerSchedule]:
        """New firm power along a chain, from its far end. Empty if the vehicle that is short would gain nothing."""
        handed_w: Counter[int] = Counter()
        plans: dict[Account, PowerSchedule] = {}

        def room_of(account: Account) -> Callable[[int], int]:
            return lambda slot: account.plan.firm.get(slot, 0) + self._reach_w(slot) + handed_w[slot]

        takers = [short, *(mover for mover, _ in moves[:-1])]
        for taker, (mover, slot) in zip(reversed(takers), reversed(moves), strict=True):
            asked_w = self._asked_w(taker, slot, short) - self._reach_w(slot)
            plans[mover] = self._without(mover, slot, max(1, asked_w), room_of(mover))
            handed_w.subtract(room_taken_w(self._ledger, mover, plans[mover]))
        plans[short] = cover(short.needs, short.limits, self._outlook, room_of(short), short.plan.firm)
        return plans if self._helps(short, plans[short]) else {}

    def _without(self, mover: Account, slot: int, watts: int, room: Callable[[int], int]) -> PowerSchedule:
        """Firm power with up to `watts` less in a slot, that leaves the vehicle no worse off."""
        firm = mover.plan.firm
        limits = mover.limits
        needs: Needs = lowered_to(mover.needs, self._socs_kwh(mover))
        left_w = max(limits.round_down_w(firm[slot] - watts), least_after_move_w(self._ledger, mover, slot))
        moved = cover(
            needs, limits, self._outlook, lambda s: left_w if s == slot else room(s), with_slot(firm, slot, left_w)
        )
        moved = cover(needs, limits, self._outlook, lambda s: firm[slot] if s == slot else 0, moved)
        harmless = missing_kwh(needs, limits, moved, self._outlook.slot_s) < _WORTH_KWH / 10
        return moved if harmless and moved.get(slot, 0) < firm[slot] else firm

    def _apply(self, plans: dict[Account, PowerSchedule]) -> None:
        """Make new firm power pending, and recall the optional power that is in their way."""
        ledger = self._ledger
        lacking_w = Counter[int]()
        bookings = {}
        for account, firm in plans.items():
            old = account.plan.since(ledger.first)
            bookings[account] = with_firm(old, since(firm, ledger.first), account.limits.min_w)
            lacking_w.subtract(old.total())
        slots = {slot for booking in bookings.values() for slot in booking.total()}
        lacking_w.subtract({slot: ledger.headroom.free_w(None, slot) for slot in slots})
        for account, booking in bookings.items():
            if booking != account.plan.since(ledger.first):
                if account.key not in ledger.waiting:
                    ledger.note_move(account)
                ledger.set_pending(account, booking)
            # A failsafe reserve may have cut the plan down, and nothing is recalled for what was cut.
            lacking_w.update(account.plan.since(ledger.first).total())
        recalled: dict[Account, None] = {}
        for slot, watts in lacking_w.items():
            for holder in self._optional_holders.get(slot, ()):
                if watts <= 0:
                    break
                if before_w := self._recallable_w(holder, slot):
                    recalled[holder] = None
                    ledger.set_pending(holder, less_optional(holder.plan, holder.limits, slot, min(watts, before_w)))
                    watts -= before_w - self._recallable_w(holder, slot)
        ledger.grant_pending(dict.fromkeys([*recalled, *bookings]))
        self._reach.clear()


def room_taken_w(ledger: Ledger, mover: Account, firm: PowerSchedule) -> dict[int, int]:
    """By slot, the further room that other firm power would take. Its failsafe reserve stays whatever it draws."""
    old = mover.plan.firm
    taken_w = {}
    for slot in old | firm:
        reserve_w = mover.failsafe.at(slot) if ledger.books_failsafe(mover) else 0
        taken_w[slot] = max(firm.get(slot, 0), reserve_w) - max(old.get(slot, 0), reserve_w)
    return taken_w


def least_after_move_w(ledger: Ledger, mover: Account, slot: int) -> int:
    """What a move must leave: a failsafe reserve, which nobody else could use, and some of the slot under way."""
    failsafe_w = 0 if mover.vehicle in ledger.trusted else mover.limits.round_down_w(mover.failsafe.at(slot))
    if failsafe_w or slot != ledger.first:
        return failsafe_w
    if (slot + 1) * ledger.grid.slot_s - ledger.now.utc_s < _LAST_MOMENTS_S:
        return mover.limits.max_w
    # Under a wide cap a running charge is turned down rather than off: there are others to take from.
    return mover.limits.min_w if ledger.headroom.cap_w(slot) > _WIDE_CAP_MINIMUMS * mover.limits.min_w else 0


def some_of(accounts: list[Account], most: int, mono_s: float) -> list[Account]:
    """At most `most` accounts, evenly spread. The choice changes each second, so that all get a turn."""
    if len(accounts) <= most:
        return accounts
    offset = int(mono_s) % len(accounts)
    return (accounts[offset:] + accounts[:offset])[:: -(-len(accounts) // most)]


def with_firm(booking: Booking, firm: PowerSchedule, min_w: int) -> Booking:
    """A vehicle's own optional power turns firm before it takes any more."""
    optional = {}
    for slot, watts in booking.optional.items():
        left_w = min(watts, booking.total_w(slot) - firm.get(slot, 0))
        if left_w > 0 and left_w + firm.get(slot, 0) >= min_w:
            optional[slot] = left_w
    return Booking(firm, optional, booking.tentative_from)
