"""The accounts, and what they add up to in each slot. `Ledger` adds the rules by which they change."""

from collections import defaultdict
from collections.abc import Iterable, Sequence

from aggregator.ledger.account import Account, Entry, Key
from valleyfill.model.limits import NO_FLOOR, Floor
from valleyfill.model.needs import SHORT_KWH, advanced, missing_kwh
from valleyfill.model.slots import Booking, Grid, Now, Profile, above, since, upper
from valleyfill.protocol.messages import Stamp

CONFIRM_WITHIN_S = 20.0
"""A vehicle that takes longer counts as out of reach."""


class Tally:
    def __init__(self, grid: Grid, epoch: int, entries: Iterable[Entry], now: Now) -> None:
        self.grid, self.epoch, self.now = grid, epoch, now
        self.first = grid.slot_at(now.utc_s)
        self.accounts: dict[Key, Account] = {}
        # Dicts, not sets, so that the order of work never depends on a hash.
        self.waiting: dict[Key, Account] = {}
        self.promised: dict[Key, Account] = {}
        self.unsaved: dict[Key, Account] = {}
        self.untold: dict[Key, Account] = {}
        self.floored: dict[Key, Account] = {}
        self.closed: list[Key] = []  # and not yet taken off the disk
        self.trusted: frozenset[str] = frozenset()
        self.room_changed = self.floors_changed = False
        self.caps_w: dict[int, int] = {}  # a new object whenever it changes
        self._bound_w: Profile = defaultdict(int)  # held or granted
        self._promised_w: Profile = defaultdict(int)  # on top of that
        for account in map(Account.of, entries):
            account.owed_since_s = now.mono_s
            if account.held == account.grant.firm:
                account.held = account.grant.firm  # a third of an account's memory
            self.accounts[account.key] = account
            self._count(account, 1)
            self._assess(account)
            self._file_floor(account)

    @property
    def slots(self) -> range:
        return range(self.first, self.first + self.grid.slots)

    def set_time(self, now: Now) -> bool:
        """True if a new slot has begun, whose caps must then be set."""
        before, first, self.now = self.first, self.grid.slot_at(now.utc_s), now
        if first == before:
            return False
        # A floor has no end, so it is counted anew as the horizon rolls.
        recounted = self.floored.values() if first > before else self.accounts.values()
        for account in recounted:
            self._count(account, -1)
        self.first = first
        self._bound_w, self._promised_w = (defaultdict(int, since(w, first)) for w in (self._bound_w, self._promised_w))
        for account in recounted:
            self._count(account, 1)
        return True

    def set_caps(self, caps_w: Sequence[int]) -> None:
        if (by_slot := dict(zip(self.slots, caps_w, strict=True))) != self.caps_w:
            self.caps_w = by_slot
        self.room_changed = self.floors_changed = True

    def cap_w(self, slot: int) -> int:
        return self.caps_w.get(slot, 0)

    def bound_w(self, slot: int) -> int:
        return self._bound_w.get(slot, 0)

    def taken_w(self, slot: int) -> int:
        return self._bound_w.get(slot, 0) + self._promised_w.get(slot, 0)

    def free_w(self, slot: int) -> int:
        free_w = self.caps_w.get(slot, 0) - self._bound_w.get(slot, 0) - self._promised_w.get(slot, 0)
        return free_w if free_w > 0 else 0

    def over_slots(self) -> list[int]:
        """Where vehicles may draw more than the cap: it was lowered, or a lost ledger learned what they hold."""
        bound_w = self._bound_w.get
        return [slot for slot, cap_w in self.caps_w.items() if bound_w(slot, 0) > cap_w]

    def bound(self, account: Account) -> Profile:
        """What an account counts for."""
        bound = since(upper(account.held, account.grant.total()), self.first)
        for floor in account.held_floors:
            bound = upper(self.spread(floor), bound)
        return bound

    def spread(self, floor: Floor) -> Profile:
        return dict.fromkeys(
            range(max(self.first, floor.from_slot), self.slots.stop) if floor.watts else (), floor.watts
        )

    def is_reachable(self, account: Account) -> bool:
        overdue = account.confirm_owed and self.now.mono_s - account.owed_since_s > CONFIRM_WITHIN_S
        return account.online and not overdue

    def books_floor(self, account: Account) -> bool:
        return account.key in self.floored and account.vehicle not in self.trusted

    def open(self, vehicle: str, installation: str) -> Account:
        if (vehicle, installation) not in self.accounts:
            account = Account(vehicle, installation, Stamp(self.epoch, 0))
            self.accounts[account.key] = self.unsaved[account.key] = account
        return self.accounts[vehicle, installation]

    def close(self, account: Account) -> bool:
        """Forget an account, if it holds nothing."""
        if account.promise or account.promised_floor.watts or account.held_floors or account.floor.watts:
            return False
        if self.bound(account):
            return False
        for index in (self.accounts, self.waiting, self.unsaved, self.untold, self.floored):
            index.pop(account.key, None)
        account.online = False  # so that work under way passes it by
        self.closed.append(account.key)
        return True

    def catch_up(self, account: Account) -> None:
        """Move an account's needs on to now, as if it had drawn its grant."""
        account.needs = advanced(account.needs, account.limits, account.grant.firm, self.grid.slot_s, self.now.utc_s)

    def _set(self, account: Account, grant: Booking, promise: Booking | None, held: Profile) -> None:
        """The one place where an account's power changes."""
        self.catch_up(account)
        taken_w = self._count(account, -1)
        account.grant, account.promise, account.held = grant, promise, since(held, self.first)
        now_taken_w = self._count(account, 1)
        self.room_changed = self.room_changed or bool(above(taken_w, now_taken_w))
        self.unsaved[account.key] = account
        _file(self.promised, account, promise is not None)
        self._assess(account)

    def _set_floors(self, account: Account, floor: Floor, held: tuple[Floor, ...], promised: Floor = NO_FLOOR) -> None:
        """The one place where an account's floor changes."""
        if (floor, held, promised) != (account.floor, account.held_floors, account.promised_floor):
            self._count(account, -1)
            account.floor, account.held_floors, account.promised_floor = floor, held, promised
            self._count(account, 1)
            self.unsaved[account.key], self.room_changed = account, True
        self._file_floor(account)

    def _tell(self, account: Account, asked: bool) -> None:
        """Number a new grant. One that was not asked for is confirmed too, since nobody would notice its loss."""
        if account.stamp.epoch < self.epoch:
            account.stamp, account.known = Stamp(self.epoch, 0), account.stamp
        account.stamp = Stamp(account.stamp.epoch, account.stamp.revision + 1)
        if not account.confirm_owed and (not asked or account.held != account.grant.drawable()):
            account.confirm_owed, account.owed_since_s = True, self.now.mono_s
        self.untold[account.key] = self.unsaved[account.key] = account

    def _file_floor(self, account: Account) -> None:
        wants = account.unattended.most_w or account.fallback_w
        has = account.floor.watts or account.promised_floor.watts or account.held_floors
        _file(self.floored, account, bool(wants or has))

    def _assess(self, account: Account) -> None:
        before_kwh = account.missing_kwh
        account.missing_kwh = missing_kwh(account.needs, account.limits, account.plan.firm, self.grid.slot_s)
        _file(self.waiting, account, account.missing_kwh > SHORT_KWH)
        self.room_changed |= account.missing_kwh > before_kwh + SHORT_KWH / 2

    def _count(self, account: Account, sign: int) -> Profile:
        """Gives all that the account takes."""
        taken = bound = self.bound(account)
        _add(self._bound_w, bound, sign)
        if account.promise:
            taken = upper(taken, since(account.promise.total(), self.first))
        if account.promised_floor.watts:
            taken = upper(self.spread(account.promised_floor), taken)
        if taken is not bound:
            _add(self._promised_w, above(taken, bound), sign)
        return taken


def _add(totals: Profile, profile: Profile, sign: int) -> None:
    for slot, watts in profile.items():
        totals[slot] += sign * watts


def _file(index: dict[Key, Account], account: Account, belongs: bool) -> None:
    if belongs:
        index[account.key] = account
    else:
        index.pop(account.key, None)
