"""The accounts, and what they add up to in each slot. `Ledger` adds the rules by which they change."""

from collections import defaultdict
from collections.abc import Iterable, Sequence

from aggregator.ledger.account import Account, Entry, Key
from valleyfill.model.limits import NO_RESERVE, FailsafeReserve
from valleyfill.model.needs import SHORT_KWH, advanced, missing_kwh
from valleyfill.model.slots import Booking, Grid, Now, PowerSchedule, above, since, upper
from valleyfill.protocol.messages import Stamp

CONFIRM_WITHIN_S = 20.0
"""A vehicle that takes longer counts as out of reach."""


class Accounts:
    def __init__(self, grid: Grid, epoch: int, entries: Iterable[Entry], now: Now) -> None:
        self.grid = grid
        self.epoch = epoch
        self.now = now
        self.first = grid.slot_at(now.utc_s)
        self.accounts: dict[Key, Account] = {}
        # Dicts, not sets, so that the order of work never depends on a hash.
        self.waiting: dict[Key, Account] = {}
        self.pending: dict[Key, Account] = {}
        self.unsaved: dict[Key, Account] = {}
        self.untold: dict[Key, Account] = {}
        self.with_failsafe: dict[Key, Account] = {}
        self.closed: list[Key] = []  # and not yet taken off the disk
        self.trusted: frozenset[str] = frozenset()
        self.room_changed = False
        self.failsafes_changed = False
        self.caps_w: dict[int, int] = {}  # a new object whenever it changes
        self._bound_w: PowerSchedule = defaultdict(int)  # held or granted
        self._pending_w: PowerSchedule = defaultdict(int)  # on top of that
        for account in map(Account.of, entries):
            account.owed_since_s = now.mono_s
            if account.held == account.grant.firm:
                account.held = account.grant.firm  # a third of an account's memory
            self.accounts[account.key] = account
            self._count(account, 1)
            self._assess(account)
            self._index_failsafe(account)

    @property
    def slots(self) -> range:
        return range(self.first, self.first + self.grid.slots)

    def set_time(self, now: Now) -> bool:
        """True if a new slot has begun, whose caps must then be set."""
        before = self.first
        first = self.grid.slot_at(now.utc_s)
        self.now = now
        if first == before:
            return False
        # A floor has no end, so it is counted anew as the horizon rolls.
        recounted = self.with_failsafe.values() if first > before else self.accounts.values()
        for account in recounted:
            self._count(account, -1)
        self.first = first
        self._bound_w, self._pending_w = (defaultdict(int, since(w, first)) for w in (self._bound_w, self._pending_w))
        for account in recounted:
            self._count(account, 1)
        return True

    def set_caps(self, caps_w: Sequence[int]) -> None:
        if (by_slot := dict(zip(self.slots, caps_w, strict=True))) != self.caps_w:
            self.caps_w = by_slot
        self.room_changed = True
        self.failsafes_changed = True

    def cap_w(self, slot: int) -> int:
        return self.caps_w.get(slot, 0)

    def bound_w(self, slot: int) -> int:
        return self._bound_w.get(slot, 0)

    def taken_w(self, slot: int) -> int:
        return self._bound_w.get(slot, 0) + self._pending_w.get(slot, 0)

    def free_w(self, slot: int) -> int:
        free_w = self.caps_w.get(slot, 0) - self._bound_w.get(slot, 0) - self._pending_w.get(slot, 0)
        return free_w if free_w > 0 else 0

    def over_slots(self) -> list[int]:
        """Where vehicles may draw more than the cap: it was lowered, or a lost ledger learned what they hold."""
        bound_w = self._bound_w.get
        return [slot for slot, cap_w in self.caps_w.items() if bound_w(slot, 0) > cap_w]

    def bound(self, account: Account) -> PowerSchedule:
        """What an account counts for."""
        bound = since(upper(account.held, account.grant.total()), self.first)
        for failsafe in account.held_failsafes:
            bound = upper(self.spread(failsafe), bound)
        return bound

    def spread(self, failsafe: FailsafeReserve) -> PowerSchedule:
        return dict.fromkeys(
            range(max(self.first, failsafe.from_slot), self.slots.stop) if failsafe.watts else (), failsafe.watts
        )

    def is_reachable(self, account: Account) -> bool:
        overdue = account.confirm_owed and self.now.mono_s - account.owed_since_s > CONFIRM_WITHIN_S
        return account.online and not overdue

    def books_failsafe(self, account: Account) -> bool:
        return account.key in self.with_failsafe and account.vehicle not in self.trusted

    def open(self, vehicle: str, installation: str) -> Account:
        if (vehicle, installation) not in self.accounts:
            account = Account(vehicle, installation, Stamp(self.epoch, 0))
            self.accounts[account.key] = self.unsaved[account.key] = account
        return self.accounts[vehicle, installation]

    def close(self, account: Account) -> bool:
        """Forget an account, if it holds nothing."""
        if account.pending_grant or account.pending_failsafe.watts or account.held_failsafes or account.failsafe.watts:
            return False
        if self.bound(account):
            return False
        for index in (self.accounts, self.waiting, self.unsaved, self.untold, self.with_failsafe):
            index.pop(account.key, None)
        account.online = False  # so that work under way passes it by
        self.closed.append(account.key)
        return True

    def catch_up(self, account: Account) -> None:
        """Move an account's needs on to now, as if it had drawn its grant."""
        account.needs = advanced(account.needs, account.limits, account.grant.firm, self.grid.slot_s, self.now.utc_s)

    def _set(self, account: Account, grant: Booking, pending_grant: Booking | None, held: PowerSchedule) -> None:
        """The one place where an account's power changes."""
        self.catch_up(account)
        taken_w = self._count(account, -1)
        account.grant = grant
        account.pending_grant = pending_grant
        account.held = since(held, self.first)
        now_taken_w = self._count(account, 1)
        self.room_changed = self.room_changed or bool(above(taken_w, now_taken_w))
        self.unsaved[account.key] = account
        _file(self.pending, account, pending_grant is not None)
        self._assess(account)

    def _set_failsafes(
        self,
        account: Account,
        failsafe: FailsafeReserve,
        held: tuple[FailsafeReserve, ...],
        pending: FailsafeReserve = NO_RESERVE,
    ) -> None:
        """The one place where an account's floor changes."""
        if (failsafe, held, pending) != (account.failsafe, account.held_failsafes, account.pending_failsafe):
            self._count(account, -1)
            account.failsafe = failsafe
            account.held_failsafes = held
            account.pending_failsafe = pending
            self._count(account, 1)
            self.unsaved[account.key] = account
            self.room_changed = True
        self._index_failsafe(account)

    def _tell(self, account: Account, asked: bool) -> None:
        """Number a new grant. One that was not asked for is confirmed too, since nobody would notice its loss."""
        if account.stamp.epoch < self.epoch:
            account.known = account.stamp
            account.stamp = Stamp(self.epoch, 0)
        account.stamp = Stamp(account.stamp.epoch, account.stamp.revision + 1)
        if not account.confirm_owed and (not asked or account.held != account.grant.drawable()):
            account.confirm_owed = True
            account.owed_since_s = self.now.mono_s
        self.untold[account.key] = self.unsaved[account.key] = account

    def _index_failsafe(self, account: Account) -> None:
        wants = account.failsafe_draw.most_w or account.fallback_w
        has = account.failsafe.watts or account.pending_failsafe.watts or account.held_failsafes
        _file(self.with_failsafe, account, bool(wants or has))

    def _assess(self, account: Account) -> None:
        before_kwh = account.missing_kwh
        account.missing_kwh = missing_kwh(account.needs, account.limits, account.plan.firm, self.grid.slot_s)
        _file(self.waiting, account, account.missing_kwh > SHORT_KWH)
        self.room_changed |= account.missing_kwh > before_kwh + SHORT_KWH / 2

    def _count(self, account: Account, sign: int) -> PowerSchedule:
        """Gives all that the account takes."""
        taken = bound = self.bound(account)
        _add(self._bound_w, bound, sign)
        if account.pending_grant:
            taken = upper(taken, since(account.pending_grant.total(), self.first))
        if account.pending_failsafe.watts:
            taken = upper(self.spread(account.pending_failsafe), taken)
        if taken is not bound:
            _add(self._pending_w, above(taken, bound), sign)
        return taken


def _add(totals: PowerSchedule, power: PowerSchedule, sign: int) -> None:
    for slot, watts in power.items():
        totals[slot] += sign * watts


def _file(index: dict[Key, Account], account: Account, belongs: bool) -> None:
    if belongs:
        index[account.key] = account
    else:
        index.pop(account.key, None)
