"""Shares the cap out as floors: the power that a charger would go on giving if its agent died.

A floor has no end, so it must fit under the lowest cap of the horizon. Bookings give way to it, since they can move.
"""

from aggregator.allocation.time_slicing import CHANGE_MS, LOOK_MS, Work
from aggregator.ledger.account import Account
from aggregator.ledger.ledger import Ledger
from valleyfill.model.needs import slack_h
from valleyfill.model.slots import HOUR_S

_MARGIN = 1.1  # on the steady power that would just meet a need


def allot(ledger: Ledger) -> Work:
    """Each gets the least that lets it charge, what it needs (least slack first), its fallback, and a fair share.

    That share is only of what the other vehicles do not need.
    """
    for account in ledger.with_failsafe.values():
        ledger.count_if_silent(account)
    open_ones = [a for a in ledger.with_failsafe.values() if a.vehicle not in ledger.trusted and ledger.is_reachable(a)]
    left_w, others = _budget_w(ledger, set(open_ones))
    levels = {}
    for account in open_ones:
        ledger.catch_up(account)
        # A floor that the charger has whatever it is told cannot be taken back from a car that is there.
        there = max(account.failsafe_draw.from_slot, account.failsafe.from_slot) <= ledger.first
        levels[account] = min(account.failsafe.watts, account.failsafe_draw.fixed_w) if there else 0
    left_w -= sum(levels.values())
    open_ones.sort(key=lambda a: (max(a.failsafe_draw.from_slot, ledger.first), slack_h(a.needs, a.limits)))
    admitted = []
    for account in open_ones:
        if (extra_w := account.least_failsafe_w - levels[account]) <= max(0, left_w):
            levels[account] = account.least_failsafe_w
            left_w = left_w - extra_w
            admitted += [account] * (account.failsafe_draw.left_on_w > levels[account])

    def raise_to(account: Account, watts: float) -> int:
        most_w = min(watts, account.failsafe_draw.left_on_w, levels[account] + left_w)
        extra_w = max(0, account.limits.round_down_w(most_w) - levels[account])
        levels[account] += extra_w
        return extra_w

    for account in admitted:
        left_w -= raise_to(account, _steady_w(account))
    for account in open_ones:
        extra_w = account.limits.round_down_w(min(account.fallback_w, levels[account] + left_w)) - levels[account]
        if extra_w > 0 and levels[account] >= account.least_failsafe_w:
            levels[account] = levels[account] + extra_w
            left_w = left_w - extra_w
    needed_w = sum(map(_steady_w, others)) if admitted else 0
    for done, account in enumerate(admitted):
        sharing = len(admitted) - done
        share_w = min(left_w / (sharing + len(others)), (left_w - needed_w) / sharing)
        left_w -= raise_to(account, levels[account] + share_w)
    yield len(ledger.accounts) * LOOK_MS / 10
    for account, watts in levels.items():
        if ledger.is_reachable(account):
            ledger.aim_failsafe(account, watts)
        yield CHANGE_MS


def _budget_w(ledger: Ledger, open_ones: set[Account]) -> tuple[int, list[Account]]:
    """What floors may take in all, and the vehicles that want power but would take none of that."""
    room_w = {slot: ledger.cap_w(slot) for slot in ledger.slots}
    others = []
    for account in ledger.accounts.values():
        if account not in open_ones and not ledger.is_reachable(account):
            for slot, watts in ledger.bound(account).items():
                if slot in room_w:
                    room_w[slot] -= watts
        elif not (account in open_ones and account.failsafe_draw.left_on_w):
            others += [account] * (bool(account.grant.firm) or account.key in ledger.waiting)
    return min(room_w.values()), others


def _steady_w(account: Account) -> int:
    needs = account.needs
    if not needs.stays:
        return 0
    stay = needs.stays[0]
    hours = max(1.0, stay.end_s - needs.start_s(stay)) / HOUR_S * stay.rate_share
    kwh = max(0.0, min(stay.need_kwh, needs.capacity_kwh) - needs.soc_kwh)
    return account.limits.round_up_w(min(account.limits.max_w, _MARGIN * 1000 * kwh / hours))
