"""Brings bookings under peak caps that have fallen. Firm power is only ever moved, so no car is left short by it."""

from collections import Counter
from collections.abc import Generator, Sequence
from dataclasses import replace

from aggregator.allocation.moves import with_firm
from aggregator.allocation.shedding import less_optional
from aggregator.allocation.time_slicing import CHANGE_MS, LOOK_MS, PLAN_MS, Work
from aggregator.ledger.account import Account
from aggregator.ledger.ledger import Ledger
from aggregator.operator.peak.levels import Levels
from valleyfill.model.needs import SHORT_KWH, gains_kwh, lacking_kwh, lowered_to, slack_h, socs_kwh
from valleyfill.model.planner import Outlook, cover
from valleyfill.model.slots import PowerSchedule, above, since, upper

_SHARES = (0, 1 / 16, 1 / 8, 1 / 4, 1 / 2)  # of the excess: the rises of the level that are tried, for room to move to
_HARMLESS_KWH = SHORT_KWH / 20


class Lowering:
    """One pass over some slots."""

    def __init__(self, ledger: Ledger, levels: Levels, outlook: Outlook, slots: Sequence[int]) -> None:
        self._ledger = ledger
        self._levels = levels
        self._outlook = outlook.from_slot(ledger.first)
        self._slots = frozenset(slots)
        self._planned_w: Counter[int] = Counter()  # unlike the headroom's sum, without what awaits a confirmation

    def run(self, gain: float = 1.0) -> Generator[float, None, PowerSchedule]:
        """Returns the power that is left over the caps. A watt more of level gives these slots `gain` watts."""
        ledger = self._ledger
        if all(ledger.headroom.drawn_w(slot) <= self._levels.caps_w.get(slot, 0) for slot in self._slots):
            return {}
        holders = []
        for account in list(ledger.accounts.values()):
            total = account.plan.total()
            if not self._slots.isdisjoint(total):
                self._planned_w.update(total)
                ledger.catch_up(account)
                holders.append((slack_h(account.needs, account.limits), account))
            yield LOOK_MS
        accounts = [account for _, account in sorted(holders, key=lambda pair: -pair[0])]
        yield from self._recall_optional(accounts)
        excess_w = max(map(self._over_w, self._slots)) / gain
        for share in _SHARES:
            if all(self._over_w(slot) <= 0 for slot in self._slots):
                break
            with self._levels.on_trial(round(share * excess_w)):
                for account in accounts:
                    yield 2 * PLAN_MS if self._move(account) else LOOK_MS
        return {slot: self._planned_w[slot] for slot in self._slots if self._over_w(slot) > 0}

    def _over_w(self, slot: int) -> int:
        caps_w = self._levels.caps_w
        return self._planned_w[slot] - caps_w[slot] if slot in self._slots and slot in caps_w else 0

    def _is_settled(self, account: Account) -> bool:
        return account.pending_grant is None and self._ledger.accounts.get(account.key) is account

    def _recall_optional(self, accounts: list[Account]) -> Work:
        for account in filter(self._is_settled, accounts):
            before = account.grant
            booking = before
            in_reach = self._ledger.is_reachable(account)
            for slot in before.optional:
                if (over_w := self._over_w(slot)) > 0 and (in_reach or slot >= before.tentative_from):
                    booking = less_optional(booking, account.limits, slot, over_w)
                    self._planned_w[slot] -= before.total_w(slot) - booking.total_w(slot)
            if booking != before:
                self._ledger.recall(account, booking)
            yield CHANGE_MS if booking != before else LOOK_MS

    def _move(self, account: Account) -> bool:
        """True if it took planning."""
        ledger = self._ledger
        grant = account.grant.since(ledger.first)
        limits = account.limits
        left_w = {
            slot: limits.round_down_w(watts - over_w)
            for slot, watts in grant.firm.items()
            if (over_w := self._over_w(slot)) > 0
        }
        if not (left_w and self._is_settled(account) and ledger.is_reachable(account)):
            return False
        ledger.catch_up(account)
        needs = account.needs
        if any(stay.urgent or stay.at_once_kwh > needs.soc_kwh for stay in needs.stays[:1]):
            return False
        slot_s = ledger.grid.slot_s
        needs = lowered_to(needs, socs_kwh(needs, gains_kwh(needs, limits, grant.firm, slot_s)))
        firm = {slot: watts for slot, watts in (grant.firm | left_w).items() if watts}
        firm = cover(needs, limits, self._outlook, lambda s: left_w.get(s, ledger.room_w(account, s)), firm)
        firm = since(cover(needs, limits, self._outlook, lambda s: grant.firm.get(s, 0), firm), ledger.first)
        if above(grant.firm, firm) and lacking_kwh(needs, limits, firm, slot_s) < _HARMLESS_KWH:
            # It gets the new slots before it gives up the old.
            ledger.set_pending(account, with_firm(grant, upper(grant.firm, firm), limits.min_w))
            ledger.grant_pending([account])
            if account.pending_grant:
                ledger.drop_pending(account)
            elif not above(firm, account.grant.firm):
                kept = {slot: watts for slot, watts in account.grant.optional.items() if slot not in left_w}
                ledger.recall(account, replace(account.grant, firm=firm, optional=kept))
            self._planned_w.subtract(grant.total())
            self._planned_w.update(account.grant.total())
        return True
