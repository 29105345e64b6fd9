"""Load shedding: the recalls for a cap that is lower than what is granted."""

import functools
from collections.abc import Collection, Generator
from enum import Enum, auto

from aggregator.allocation.time_slicing import CHANGE_MS, GLANCE_MS, LOOK_MS, Work
from aggregator.ledger.account import Account
from aggregator.ledger.headroom import Headroom
from aggregator.ledger.ledger import Ledger
from valleyfill.model.limits import NO_RESERVE, FailsafeReserve, Limits
from valleyfill.model.needs import slack_h
from valleyfill.model.slots import Booking, upper, with_slot


class _Power(Enum):
    """The kinds of power in a grant."""

    TENTATIVE = auto()
    OPTIONAL = auto()  # tentative or not
    FIRM = auto()


def is_called_for(ledger: Ledger) -> bool:
    return bool(ledger.with_failsafe or ledger.headroom.overloads_w())


def shed(ledger: Ledger) -> Work:
    """Recall optional power first, then from whoever has most slack.

    What a vehicle out of reach holds cannot be counted on to come back, so the others give way for it.
    """
    # A failsafe reserve that is pending needs its room made in the same way.
    reserve_waits = any(account.pending_failsafe.watts for account in ledger.with_failsafe.values())
    if not (over := ledger.headroom.overloads_w(with_pending=reserve_waits)):
        yield len(ledger.with_failsafe) * GLANCE_MS
        return
    expected = yield from _once_confirmed(ledger)
    if not (too_high := over.keys() & expected.overloads_w().keys()):
        return  # the recalls are out, and only their confirmations are awaited
    slacks_h = {}
    for account in list(ledger.accounts.values()):
        if not too_high.isdisjoint(account.grant.total()):
            ledger.catch_up(account)
            slacks_h[account] = slack_h(account.needs, account.limits)
        yield LOOK_MS
    if not slacks_h:
        return  # what is over cannot be recalled
    for account in list(ledger.pending.values()):
        if account.pending_grant:
            ledger.drop_pending(account)
        yield CHANGE_MS
    holders = sorted(slacks_h, key=lambda account: -slacks_h[account])
    in_reach = [account for account in holders if ledger.is_reachable(account)]
    out_of_reach = [account for account in holders if not ledger.is_reachable(account)]
    recalls = _Recalls(ledger, expected, too_high)
    yield from recalls.cut(out_of_reach, _Power.TENTATIVE)
    yield from recalls.cut_all(in_reach)
    # If those out of reach pass the cap by themselves, they are sent recalls too, in case they hear.
    by_themselves = ledger.headroom.copy(empty=True)
    for account in out_of_reach:
        by_themselves.add_bound(account, account.grant.total(), 1)
        yield LOOK_MS
    yield from _Recalls(ledger, by_themselves, too_high).cut_all(out_of_reach)


def less_optional(booking: Booking, limits: Limits, slot: int, watts: int) -> Booking:
    """With at least `watts` less in a slot, as far as its optional power goes."""
    left_w = limits.round_down_w(booking.total_w(slot) - watts) - booking.firm.get(slot, 0)
    return Booking(booking.firm, with_slot(booking.optional, slot, left_w), booking.tentative_from)


def _once_confirmed(ledger: Ledger) -> Generator[float, None, Headroom]:
    """The headroom as it will be once all who are in reach have confirmed their grants."""
    expected = ledger.headroom.copy()
    # Their power is noted now, since they may confirm before their turn comes.
    owing = [
        (account, account.held, account.grant, account.held_failsafes, _failsafe(ledger, account))
        for account in ledger.accounts.values()
        if (account.confirm_owed or account.key in ledger.with_failsafe) and ledger.is_reachable(account)
    ]
    yield len(ledger.accounts) * GLANCE_MS
    for account, held, grant, held_failsafes, failsafe in owing:
        bound = functools.reduce(upper, map(ledger.spread, held_failsafes), upper(held, grant.total()))
        expected.add_bound(account, bound, -1)
        expected.add_bound(account, upper(ledger.spread(failsafe), grant.total()), 1)
        yield CHANGE_MS if held_failsafes else LOOK_MS
    return expected


def _failsafe(ledger: Ledger, account: Account) -> FailsafeReserve:
    """The reserve that a vehicle will hold once it has confirmed, and any pending one has been granted."""
    if account.vehicle in ledger.trusted or not ledger.is_reachable(account):
        return max(account.held_failsafes, key=lambda failsafe: failsafe.watts, default=NO_RESERVE)
    return account.pending_failsafe if account.pending_failsafe.watts else account.failsafe


class _Recalls:
    """Lowers grants in some slots, until a copy of the headroom that follows each cut is no longer exceeded."""

    def __init__(self, ledger: Ledger, expected: Headroom, slots: Collection[int]) -> None:
        self._ledger = ledger
        self._expected = expected
        self._slots = slots

    def cut_all(self, accounts: list[Account]) -> Work:
        for kind in (_Power.OPTIONAL, _Power.FIRM):
            yield from self.cut(accounts, kind)
        # Where the failsafe reserves alone pass the cap, their cars must stop too.
        for kind in (_Power.OPTIONAL, _Power.FIRM):
            with_failsafe = [account for account in accounts if account.key in self._ledger.with_failsafe]
            yield from self.cut(with_failsafe, kind, below_reserve=True)

    def cut(self, accounts: list[Account], kind: _Power, below_reserve: bool = False) -> Work:
        """Power within a vehicle's failsafe reserve frees no room, so it is cut only if asked for."""
        for account in accounts:
            if kind is not _Power.FIRM and not account.grant.optional:
                continue
            booking = self._lowered(account, kind, below_reserve)
            if recalled := booking != account.grant:
                self._ledger.recall(account, booking)
            yield CHANGE_MS if recalled else LOOK_MS

    def _lowered(self, account: Account, kind: _Power, below_reserve: bool) -> Booking:
        booking = account.grant
        failsafe = _failsafe(self._ledger, account)
        for slot in booking.firm if kind is _Power.FIRM else booking.optional:
            if slot not in self._slots or (kind is _Power.TENTATIVE and slot < booking.tentative_from):
                continue
            if (excess_w := -self._expected.spare_w(account, slot)) <= 0:
                continue
            if below_reserve and self._ledger.headroom.spare_w(account, slot) >= 0:
                continue  # only a pending reserve is over, and what was cut here would be granted again at once
            before_w = booking.total_w(slot)
            failsafe_w = failsafe.at(slot)
            if (cut_w := before_w if below_reserve else min(excess_w, before_w - failsafe_w)) <= 0:
                continue
            if kind is _Power.FIRM:
                firm = with_slot(booking.firm, slot, account.limits.round_down_w(booking.firm[slot] - cut_w))
                booking = Booking(firm, booking.optional, booking.tentative_from)
            else:
                booking = less_optional(booking, account.limits, slot, cut_w)
            freed_w = max(before_w, failsafe_w) - max(booking.total_w(slot), failsafe_w)
            self._expected.add_bound(account, {slot: freed_w}, -1)
        return booking
