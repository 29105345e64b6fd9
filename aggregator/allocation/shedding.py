"""Recalls for a cap that is lower than what is granted."""

import functools
from collections.abc import Generator

from aggregator.allocation.time_slicing import CHANGE_MS, GLANCE_MS, LOOK_MS, Work
from aggregator.ledger.account import Account
from aggregator.ledger.ledger import Ledger
from valleyfill.model.limits import NO_RESERVE, FailsafeReserve, Limits
from valleyfill.model.needs import slack_h
from valleyfill.model.slots import Booking, PowerSchedule, upper, with_slot


def is_called_for(ledger: Ledger) -> bool:
    return bool(ledger.with_failsafe or ledger.over_slots())


def shed(ledger: Ledger) -> Work:
    """Recall optional power first, then from whoever has most slack.

    What a vehicle out of reach holds cannot be counted on to come back, so the others give way for it.
    """
    over = ledger.over_slots()
    if any(account.pending_failsafe.watts for account in ledger.with_failsafe.values()):
        over = [slot for slot in ledger.slots if ledger.taken_w(slot) > ledger.cap_w(slot)]
    if not over:
        yield len(ledger.with_failsafe) * GLANCE_MS
        return
    excess_w = yield from _excess_w(ledger, over)
    if not (too_high := {slot for slot in over if excess_w[slot] > 0}):
        return  # the recalls are out, and only their confirmations are awaited
    holders = list(ledger.accounts.values())
    slacks_h = {}
    for account in holders:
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
    reachable_ones = [account for account in holders if ledger.is_reachable(account)]
    others = [account for account in holders if not ledger.is_reachable(account)]
    yield from _cut(ledger, others, excess_w, "pencilled")
    for accounts in (reachable_ones, others):
        for kind in ("optional", "firm"):
            yield from _cut(ledger, accounts, excess_w, kind)
        # Where the floors alone are too much, none of them counts as booked.
        for kind in ("optional", "firm"):
            yield from _cut(ledger, [a for a in accounts if a.key in ledger.with_failsafe], excess_w, kind, False)
        # The last resort is told to vehicles out of reach, in case they hear: they alone are left over the cap.
        excess_w = {slot: -ledger.cap_w(slot) for slot in too_high}
        for account in others if accounts is reachable_ones else ():
            _add(excess_w, account.grant.total(), 1)
            yield LOOK_MS


def less_optional(booking: Booking, limits: Limits, slot: int, watts: int) -> Booking:
    """With at least `watts` less in a slot, as far as its optional power goes."""
    left_w = limits.round_down_w(booking.total_w(slot) - watts) - booking.firm.get(slot, 0)
    return Booking(booking.firm, with_slot(booking.optional, slot, left_w), booking.tentative_from)


def _excess_w(ledger: Ledger, over: list[int]) -> Generator[float, None, PowerSchedule]:
    """What would be over the cap once all who are in reach had confirmed. Negative where there would be room."""
    excess_w = {slot: ledger.bound_w(slot) - ledger.cap_w(slot) for slot in over}
    # Copies, since these may confirm before their turn comes.
    owing = [
        (account.held, account.grant, account.held_failsafes, _failsafe(ledger, account))
        for account in ledger.accounts.values()
        if (account.confirm_owed or account.key in ledger.with_failsafe) and ledger.is_reachable(account)
    ]
    yield len(ledger.accounts) * GLANCE_MS
    for held, grant, held_failsafes, failsafe in owing:
        _add(excess_w, functools.reduce(upper, map(ledger.spread, held_failsafes), upper(held, grant.total())), -1)
        _add(excess_w, upper(ledger.spread(failsafe), grant.total()), 1)
        yield CHANGE_MS if held_failsafes else LOOK_MS
    return excess_w


def _add(excess_w: PowerSchedule, power: PowerSchedule, sign: int) -> None:
    for slot in power.keys() & excess_w.keys():
        excess_w[slot] += sign * power[slot]


def _failsafe(ledger: Ledger, account: Account) -> FailsafeReserve:
    """What will be held once the vehicle has confirmed, and its promise is kept."""
    if account.vehicle in ledger.trusted or not ledger.is_reachable(account):
        return max(account.held_failsafes, key=lambda failsafe: failsafe.watts, default=NO_RESERVE)
    return account.pending_failsafe if account.pending_failsafe.watts else account.failsafe


def _cut(ledger: Ledger, accounts: list[Account], excess_w: PowerSchedule, kind: str, spare: bool = True) -> Work:
    """Power within a floor frees nothing, so `spare` leaves it alone."""
    for account in accounts:
        if kind != "firm" and not account.grant.optional:
            continue
        booking = account.grant
        failsafe = _failsafe(ledger, account)
        for slot in booking.firm if kind == "firm" else booking.optional:
            if excess_w.get(slot, 0) <= 0 or (kind == "pencilled" and slot < booking.tentative_from):
                continue
            if not spare and ledger.bound_w(slot) <= ledger.cap_w(slot):
                continue  # only a promise is over; what was cut here would be granted again at once
            before_w = booking.total_w(slot)
            failsafe_w = failsafe.at(slot)
            if (cut_w := min(excess_w[slot], before_w - failsafe_w) if spare else before_w) <= 0:
                continue
            if kind == "firm":
                firm = with_slot(booking.firm, slot, account.limits.round_down_w(booking.firm[slot] - cut_w))
                booking = Booking(firm, booking.optional, booking.tentative_from)
            else:
                booking = less_optional(booking, account.limits, slot, cut_w)
            excess_w[slot] -= max(before_w, failsafe_w) - max(booking.total_w(slot), failsafe_w)
        if recalled := booking != account.grant:
            ledger.recall(account, booking)
        yield CHANGE_MS if recalled else LOOK_MS
