"""Shares the cap out as failsafe reserves: room for the power that a charger would go on giving if its agent died.

A reserve has no end, so it must fit under the lowest cap of the horizon. Bookings give way to it, since they can move.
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
    in_reach = [a for a in ledger.with_failsafe.values() if a.vehicle not in ledger.trusted and ledger.is_reachable(a)]
    left_w, others = _budget_w(ledger, set(in_reach))
    reserves_w = {}
    for account in in_reach:
        ledger.catch_up(account)
        # A current that the charger falls back to, whatever it is told, cannot be taken from a car that is there.
        there = max(account.failsafe_draw.from_slot, account.failsafe.from_slot) <= ledger.first
        reserves_w[account] = min(account.failsafe.watts, account.failsafe_draw.fixed_w) if there else 0
    left_w -= sum(reserves_w.values())
    in_reach.sort(key=lambda a: (max(a.failsafe_draw.from_slot, ledger.first), slack_h(a.needs, a.limits)))
    raisable = []
    for account in in_reach:
        if (extra_w := account.least_failsafe_w - reserves_w[account]) <= max(0, left_w):
            reserves_w[account] = account.least_failsafe_w
            left_w -= extra_w
            if account.failsafe_draw.left_on_w > reserves_w[account]:
                raisable.append(account)

    def raise_to(account: Account, watts: float) -> int:
        most_w = min(watts, account.failsafe_draw.left_on_w, reserves_w[account] + left_w)
        extra_w = max(0, account.limits.round_down_w(most_w) - reserves_w[account])
        reserves_w[account] += extra_w
        return extra_w

    for account in raisable:
        left_w -= raise_to(account, _steady_w(account))
    for account in in_reach:
        extra_w = (
            account.limits.round_down_w(min(account.fallback_w, reserves_w[account] + left_w)) - reserves_w[account]
        )
        if extra_w > 0 and reserves_w[account] >= account.least_failsafe_w:
            reserves_w[account] += extra_w
            left_w -= extra_w
    needed_w = sum(map(_steady_w, others)) if raisable else 0
    for done, account in enumerate(raisable):
        sharing = len(raisable) - done
        share_w = min(left_w / (sharing + len(others)), (left_w - needed_w) / sharing)
        left_w -= raise_to(account, reserves_w[account] + share_w)
    yield len(ledger.accounts) * LOOK_MS / 10
    for account, watts in reserves_w.items():
        if ledger.is_reachable(account):
            ledger.aim_failsafe(account, watts)
        yield CHANGE_MS


def _budget_w(ledger: Ledger, in_reach: set[Account]) -> tuple[int, list[Account]]:
    """What the reserves may take in all, and the vehicles that want power but would take none of that."""
    headroom = ledger.headroom.copy(empty=True)
    others = []
    for account in ledger.accounts.values():
        if account not in in_reach and not ledger.is_reachable(account):
            headroom.add_bound(account, ledger.bound(account), 1)
        elif account in in_reach and account.failsafe_draw.left_on_w:
            continue
        elif account.grant.firm or account.key in ledger.waiting:
            others.append(account)
    return min(headroom.spare_w(None, slot) for slot in ledger.slots), others


def _steady_w(account: Account) -> int:
    """The constant power that would meet the need of an account's first stay, with a margin."""
    needs = account.needs
    if not needs.stays:
        return 0
    stay = needs.stays[0]
    hours = max(1.0, stay.end_s - needs.start_s(stay)) / HOUR_S * stay.rate_share
    kwh = max(0.0, min(stay.need_kwh, needs.capacity_kwh) - needs.soc_kwh)
    return account.limits.round_up_w(min(account.limits.max_w, _MARGIN * 1000 * kwh / hours))
