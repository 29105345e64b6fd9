"""The book of who may draw what. Whatever its callers ask, it never grants past the cap.

An account has up to three profiles:

- its *grant*, which the vehicle has been or is about to be told;
- what it *holds*: the most that it may still be drawing, under this grant or any that it has not confirmed giving up;
- a *promise*: a grant to come, once others have confirmed giving up the power for it.

A charger that would go on without its agent also has a *floor*, which is granted, held and promised in the same way
but has no end. In each slot the account counts for the larger of the two.
"""

import contextlib
import math
from collections import Counter
from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, fields, replace

from valleyfill.model.limits import ATTENDED, NO_FLOOR, Floor, Limits, Unattended
from valleyfill.model.messages import Stamp
from valleyfill.model.needs import SHORT_KWH, Needs, advanced, missing_kwh
from valleyfill.model.slots import Booking, Grid, Now, Profile, above, since, upper

CONFIRM_WITHIN_S = 20.0
"""A vehicle that takes longer counts as out of reach."""
_PROMISE_S = 30.0

Key = tuple[str, str]


@dataclass(eq=False, slots=True)
class Entry:
    """What is stored of an account. The field names are the format of the ledger's rows."""

    vehicle: str
    installation: str
    stamp: Stamp = field(default_factory=Stamp)
    seq: int = 0
    cluster: int = 0
    needs: Needs = field(default_factory=lambda: Needs(0.0, 0.0, 0.0))
    limits: Limits = field(default_factory=lambda: Limits(0, 1_000_000))
    grant: Booking = field(default_factory=Booking)
    held: Profile = field(default_factory=dict)
    confirm_owed: bool = False
    unattended: Unattended = ATTENDED  # as declared
    floor: Floor = NO_FLOOR
    held_floors: tuple[Floor, ...] = ()
    fallback_w: int = 0  # as the operator wishes it; it is booked as part of the floor
    known: Stamp = field(default_factory=Stamp)  # a later grant of an earlier epoch is one that this ledger lacks


@dataclass(eq=False, slots=True)
class Account(Entry):
    online: bool = True  # until the broker, or a missing confirmation, says otherwise
    owed_since_s: float = 0.0
    promise: Booking | None = None
    promised_s: float = 0.0
    missing_kwh: float = 0.0
    promised_floor: Floor = NO_FLOOR

    @property
    def key(self) -> Key:
        return self.vehicle, self.installation

    @property
    def plan(self) -> Booking:
        return self.promise or self.grant

    @property
    def least_floor_w(self) -> int:
        """Below this, its floor counts as not booked."""
        return max(self.unattended.fixed_w, min(self.unattended.left_on_w, self.limits.min_w))

    @property
    def booked_fallback_w(self) -> int:
        return self.limits.floor_w(min(self.fallback_w, self.floor.at(0)))

    def lacks(self, stamp: Stamp) -> bool:
        """Whether a vehicle's grant is from a ledger before this one, or from a later copy of it."""
        never_granted = self.stamp.revision == 0 and stamp not in (Stamp(), self.stamp)
        return never_granted or stamp > self.stamp or (stamp > self.known and stamp.epoch < self.stamp.epoch)

    def entry(self) -> Entry:
        return Entry(**{column.name: getattr(self, column.name) for column in fields(Entry)})


class Ledger:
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
        self._cap_w: dict[int, int] = {}
        self._bound_w: Counter[int] = Counter()  # held or granted
        self._taken_w: Counter[int] = Counter()  # that, or promised
        for entry in entries:
            account = Account(**{column.name: getattr(entry, column.name) for column in fields(Entry)})
            account.owed_since_s = now.mono_s
            self.accounts[account.key] = account
            self._count(account, 1)
            self._assess(account)
            self._file_floor(account)

    @property
    def slots(self) -> range:
        return range(self.first, self.first + self.grid.slots)

    def set_time(self, now: Now) -> bool:
        """True if a new slot has begun, whose caps must then be set."""
        before, first = self.first, self.grid.slot_at(now.utc_s)
        # A floor has no end, so it is counted anew as the horizon rolls.
        rolling = self.floored.values() if first > before else ()
        for account in rolling:
            self._count(account, -1)
        self.now, self.first = now, first
        if self.first < before:
            self._bound_w, self._taken_w = Counter(), Counter()
            for account in self.accounts.values():
                self._count(account, 1)
        elif self.first > before:
            self._bound_w, self._taken_w = (Counter(since(w, self.first)) for w in (self._bound_w, self._taken_w))
        for account in rolling:
            self._count(account, 1)
        return self.first != before

    def trust(self, vehicles: Collection[str]) -> None:
        """These book no floor in advance. It is counted once they fall silent, and may then exceed the cap."""
        changed, self.trusted = self.trusted ^ frozenset(vehicles), frozenset(vehicles)
        for account in [account for account in self.floored.values() if account.vehicle in changed]:
            if account.vehicle in self.trusted:
                self.declare(account, account.unattended)
            else:
                self._set_floors(account, account.floor, _with((), account.floor))  # it has been told that it has one
        self.floors_changed = True

    def set_caps(self, caps_w: Sequence[int]) -> None:
        self._cap_w, self.room_changed = dict(zip(self.slots, caps_w, strict=True)), True
        self.floors_changed = True

    def cap_w(self, slot: int) -> int:
        return self._cap_w.get(slot, 0)

    def bound_w(self, slot: int) -> int:
        return self._bound_w.get(slot, 0)

    def taken_w(self, slot: int) -> int:
        return self._taken_w.get(slot, 0)

    def free_w(self, slot: int) -> int:
        return max(0, self._cap_w.get(slot, 0) - self._taken_w.get(slot, 0))

    def room_w(self, account: Account, slot: int) -> int:
        """The most that an account may be granted: what it has and what is free, as far as its floor is booked."""
        own_w = account.grant.total_w(slot)
        if account.key not in self.floored or account.vehicle in self.trusted:
            return own_w + self.free_w(slot)
        floor_w = account.floor.at(slot)
        if floor_w < account.least_floor_w:
            return 0
        if self.bound_w(slot) <= self.cap_w(slot):
            own_w = max(own_w, floor_w) + self.free_w(slot)
        return min(own_w, floor_w) if account.unattended.left_on_w else own_w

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

    def over_slots(self) -> list[int]:
        """Where vehicles may draw more than the cap: it was lowered, or a lost ledger learned what they hold."""
        return [slot for slot, cap_w in self._cap_w.items() if self._bound_w.get(slot, 0) > cap_w]

    def is_reachable(self, account: Account) -> bool:
        overdue = account.confirm_owed and self.now.mono_s - account.owed_since_s > CONFIRM_WITHIN_S
        return account.online and not overdue

    @contextlib.contextmanager
    def without_floor_bound(self) -> Iterator[None]:
        """Takes those off the waiting list whom only a higher floor would help. Moving others for them never ends."""
        bound = [
            a
            for a in self.floored.values()
            if a.vehicle not in self.trusted and (a.unattended.left_on_w or a.floor.watts < a.least_floor_w)
        ]
        for account in bound:
            self.waiting.pop(account.key, None)
        yield
        for account in bound:
            _file(self.waiting, account, account.missing_kwh > SHORT_KWH)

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
        self.closed.append(account.key)
        return True

    def undo(self, account: Account, saved: Entry) -> None:
        """Go back to what is on disk. The vehicle must not have been told anything since."""
        self._count(account, -1)
        for column in fields(Entry):
            setattr(account, column.name, getattr(saved, column.name))
        account.promise, account.promised_floor = None, NO_FLOOR
        self._count(account, 1)
        self._assess(account)
        self._file_floor(account)
        for index in (self.promised, self.untold):
            index.pop(account.key, None)
        self.room_changed = self.floors_changed = True

    def follow_step(self, by_s: float | None, now: Now) -> None:
        """The clock has stepped. Until a vehicle confirms, it may be drawing its grant by the old time.

        Where that falls by the new time is held, and its grant is promised anew.
        """
        self.set_time(now)
        for account in self.accounts.values():
            wanted = {slot: watts for slot, watts in account.grant.firm.items() if slot in self.slots}
            held = {slot: watts for slot, watts in self._stepped(account, by_s).items() if slot <= self.slots.stop}
            if by_s is not None and by_s < 0:
                account.needs = replace(account.needs, at_s=min(account.needs.at_s, now.utc_s))
            self._set(account, Booking(), Booking(wanted) if wanted else None, held)
            account.promised_s = now.mono_s
            if most_w := max((floor.watts for floor in account.held_floors), default=0):
                self._set_floors(account, account.floor, (Floor(most_w),))
            self._tell(account, asked=False)

    def ping(self, account: Account) -> None:
        """Ask for a confirmation, to learn whether the vehicle is still there."""
        if not account.confirm_owed:
            self._tell(account, asked=False)

    def set_fallback(self, account: Account, watts: int) -> None:
        """`floors.allot` then books it."""
        if watts != account.fallback_w:
            account.fallback_w, self.floors_changed = watts, True
            self._file_floor(account)
            self._tell(account, asked=False)

    def catch_up(self, account: Account) -> None:
        """Move an account's needs on to now, as if it had drawn its grant."""
        account.needs = advanced(account.needs, account.limits, account.grant.firm, self.grid.slot_s, self.now.utc_s)

    def adopt(self, account: Account, stamp: Stamp, power: Profile, floor: Floor = NO_FLOOR) -> None:
        """Count what a vehicle holds from a ledger that is lost. It may be drawing that, cap or no cap."""
        account.stamp, account.known = max(account.stamp, Stamp(max(self.epoch, stamp.epoch + 1), 0)), stamp
        power = {slot: watts for slot, watts in power.items() if slot in self.slots}
        self._set(account, Booking(power), None, upper(account.held, power))
        if floor.watts:
            account.unattended, self.floors_changed = Unattended(floor.watts, 0, floor.from_slot), True
            self._set_floors(account, floor, _with(account.held_floors, floor))
        self._tell(account, asked=False)

    def declare(self, account: Account, unattended: Unattended) -> None:
        """Take note of what a charger would do unattended. `floors.allot` then books it."""
        account.unattended, self.floors_changed = unattended, True
        self.unsaved[account.key] = account
        if account.vehicle in self.trusted:
            floor = Floor(unattended.most_w, unattended.from_slot)
            if floor != account.floor:
                self._set_floors(account, floor, ())
                self._tell(account, asked=False)
        self._file_floor(account)

    def count_if_silent(self, account: Account) -> None:
        if account.vehicle in self.trusted:
            self._set_floors(account, account.floor, () if self.is_reachable(account) else _with((), account.floor))

    def aim_floor(self, account: Account, watts: int) -> None:
        """A lower floor is granted at once, and held until confirmed. A higher one waits until it fits."""
        floor = Floor(watts, 0 if account.fallback_w else account.unattended.from_slot) if watts else NO_FLOOR
        self._set_floors(account, account.floor, account.held_floors, NO_FLOOR if floor == account.floor else floor)
        if floor != account.floor:
            self._grant_floor(account, floor)

    def keep_floor_promises(self) -> None:
        for account in [account for account in self.floored.values() if account.promised_floor.watts]:
            self._grant_floor(account, account.promised_floor)

    def book(self, account: Account, wanted: Booking) -> None:
        """Grant as much of a vehicle's own plan as fits in what it has and what is free.

        If others took that room first, so that the part that fits is worse than its old plan, it keeps the old one.
        """
        self._set(account, account.grant, None, account.held)
        firm, optional = {}, {}
        for slot, total_w in wanted.total().items():
            if slot in self.slots:
                granted_w = account.limits.floor_w(min(total_w, self.room_w(account, slot)))
                firm[slot] = account.limits.floor_w(min(wanted.firm.get(slot, 0), granted_w))
                optional[slot] = granted_w - firm[slot]
        booking = Booking(_used(firm), _used(optional), wanted.pencil_from)
        if booking.firm != since(wanted.firm, self.first):
            fitted_kwh = missing_kwh(account.needs, account.limits, booking.firm, self.grid.slot_s)
            if fitted_kwh > account.missing_kwh + SHORT_KWH / 2:
                booking = Booking(account.grant.firm)
        self._grant(account, booking, None, asked=True)

    def promise(self, account: Account, booking: Booking) -> None:
        """Give an account another plan, as soon as the power for it is free. Call `keep_promises` after."""
        if account.key in self.floored and account.vehicle not in self.trusted:
            # Moving power out from under a floor would stop the car and free nothing.
            floor, firm = account.floor, account.grant.firm
            kept = {slot: account.limits.floor_w(min(watts, floor.at(slot))) for slot, watts in firm.items()}
            firm = upper(booking.firm, since(kept, self.first))
            booking = self._within_floor(account, Booking(firm, above(booking.total(), firm), booking.pencil_from))
            if booking == account.plan.since(self.first):
                return
        account.promised_s = self.now.mono_s if account.promise is None else account.promised_s
        self._set(account, account.grant, booking, account.held)

    def keep_promises(self) -> None:
        for account in list(self.promised.values()):
            if self.now.mono_s - account.promised_s > _PROMISE_S:
                self.drop_promise(account)
            else:
                self._grant_promised(account)

    def drop_promise(self, account: Account) -> None:
        self._set(account, account.grant, None, account.held)

    def recall(self, account: Account, booking: Booking) -> None:
        """Lower a grant at once. The power stays held until the vehicle confirms."""
        if any(watts > account.grant.total_w(slot) for slot, watts in booking.total().items()):
            raise ValueError("a recall cannot raise a grant")
        self._grant(account, booking, None, asked=False)

    def confirm(self, account: Account, stamp: Stamp) -> None:
        if stamp == account.stamp and account.confirm_owed:
            account.confirm_owed, account.known = False, stamp
            self._set(account, account.grant, account.promise, account.grant.drawable())
            if account.key in self.floored and account.vehicle not in self.trusted:
                self._set_floors(account, account.floor, _with((), account.floor), account.promised_floor)

    def release(self, account: Account) -> None:
        """Free all of an account's power unconfirmed. Only the operator can know that this is safe."""
        account.needs = Needs(self.now.utc_s, 0.0, 0.0)
        account.unattended, self.floors_changed = ATTENDED, True
        self._set(account, Booking(), None, {})
        self._set_floors(account, NO_FLOOR, ())
        self._tell(account, asked=True)

    def _stepped(self, account: Account, by_s: float | None) -> Profile:
        if by_s is None:
            slots = max(account.held, default=0) - self.grid.slot_at(account.needs.at_s) + 2
            return dict.fromkeys(self.slots[: max(1, slots)] if account.held else (), max([0, *account.held.values()]))
        early, late = math.floor(by_s / self.grid.slot_s), math.ceil(by_s / self.grid.slot_s)
        return upper(*({slot + by: watts for slot, watts in account.held.items()} for by in (early, late)))

    def _grant_floor(self, account: Account, floor: Floor) -> None:
        own_w = self.bound(account)
        for slot, watts in self.spread(floor).items():
            if watts > own_w.get(slot, 0) and self.bound_w(slot) - own_w.get(slot, 0) + watts > self.cap_w(slot):
                return
        self._set_floors(account, floor, _with(account.held_floors, floor))
        booking = self._within_floor(account, account.grant)
        if booking != account.grant or account.promise:
            self._set(account, booking, None, account.held)
        self._tell(account, asked=False)
        self.room_changed = True

    def _within_floor(self, account: Account, booking: Booking) -> Booking:
        if account.vehicle in self.trusted or not account.unattended.most_w:
            return booking
        floor, least_w = account.floor, account.least_floor_w
        most_w = account.limits.floor_w(floor.watts) if account.unattended.left_on_w else account.limits.max_w
        total = {slot: min(watts, most_w) for slot, watts in booking.total().items() if floor.at(slot) >= least_w}
        firm = {slot: min(watts, total.get(slot, 0)) for slot, watts in booking.firm.items()}
        optional = {slot: watts - firm.get(slot, 0) for slot, watts in total.items()}
        return Booking(_used(firm), _used(optional), booking.pencil_from)

    def _set_floors(self, account: Account, floor: Floor, held: tuple[Floor, ...], promised: Floor = NO_FLOOR) -> None:
        """The one place where an account's floor changes."""
        if (floor, held, promised) != (account.floor, account.held_floors, account.promised_floor):
            self._count(account, -1)
            account.floor, account.held_floors, account.promised_floor = floor, held, promised
            self._count(account, 1)
            self.unsaved[account.key], self.room_changed = account, True
        self._file_floor(account)

    def _file_floor(self, account: Account) -> None:
        floors = (account.floor, *account.held_floors, account.promised_floor)
        wants = account.unattended.most_w or account.fallback_w
        _file(self.floored, account, bool(wants) or any(floor.watts for floor in floors))

    def _grant_promised(self, account: Account) -> None:
        promise, grant, own_w = account.plan.since(self.first), account.grant, self.bound(account)
        most_w = {}
        for slot, watts in promise.total().items():
            fits_w = min(watts, self.cap_w(slot) - self.bound_w(slot) + own_w.get(slot, 0))
            most_w[slot] = watts if fits_w == watts else max(grant.total_w(slot), account.limits.floor_w(fits_w))
        if all(most_w[slot] >= watts for slot, watts in promise.total().items()):
            self._grant(account, promise, None, asked=False)
            return
        # Acquire first, release after: firm power stays until all that replaces it is granted.
        firm = upper(grant.firm, {slot: min(watts, most_w[slot]) for slot, watts in promise.firm.items()})
        optional = {slot: min(watts, most_w[slot] - firm.get(slot, 0)) for slot, watts in promise.optional.items()}
        self._grant(account, Booking(firm, _used(optional), grant.pencil_from), promise, asked=False)

    def _grant(self, account: Account, booking: Booking, promise: Booking | None, asked: bool) -> None:
        self.catch_up(account)
        booking = booking.since(self.first)
        changed = booking != account.grant.since(self.first)
        if changed or asked or promise is None:
            self._set(account, booking, promise, upper(account.held, booking.drawable()))
        if changed:
            self._tell(account, asked)

    def _tell(self, account: Account, asked: bool) -> None:
        """Number a new grant. One that was not asked for is confirmed too, since nobody would notice its loss."""
        if account.stamp.epoch < self.epoch:
            account.stamp, account.known = Stamp(self.epoch, 0), account.stamp
        account.stamp = Stamp(account.stamp.epoch, account.stamp.revision + 1)
        if not account.confirm_owed and (not asked or account.held != account.grant.drawable()):
            account.confirm_owed, account.owed_since_s = True, self.now.mono_s
        self.untold[account.key] = self.unsaved[account.key] = account

    def _set(self, account: Account, grant: Booking, promise: Booking | None, held: Profile) -> None:
        """The one place where an account's power changes."""
        self.catch_up(account)
        taken_w = self._count(account, -1)
        account.grant, account.promise, account.held = grant, promise, since(held, self.first)
        now_taken_w = self._count(account, 1)
        self.room_changed |= any(watts > now_taken_w.get(slot, 0) for slot, watts in taken_w.items())
        self.unsaved[account.key] = account
        _file(self.promised, account, promise is not None)
        self._assess(account)

    def _assess(self, account: Account) -> None:
        before_kwh = account.missing_kwh
        account.missing_kwh = missing_kwh(account.needs, account.limits, account.plan.firm, self.grid.slot_s)
        _file(self.waiting, account, account.missing_kwh > SHORT_KWH)
        self.room_changed |= account.missing_kwh > before_kwh + SHORT_KWH / 2

    def _count(self, account: Account, sign: int) -> Profile:
        bound = self.bound(account)
        taken = upper(bound, since(account.promise.total(), self.first)) if account.promise else bound
        if account.promised_floor.watts:
            taken = upper(self.spread(account.promised_floor), taken)
        for totals, profile in ((self._bound_w, bound), (self._taken_w, taken)):
            for slot, watts in profile.items():
                totals[slot] += sign * watts
        return taken


def _with(floors: tuple[Floor, ...], new: Floor) -> tuple[Floor, ...]:
    if not new.watts or any(floor.covers(new) for floor in floors):
        return floors
    return (*(floor for floor in floors if not new.covers(floor)), new)


def _used(profile: Profile) -> Profile:
    return {slot: watts for slot, watts in profile.items() if watts > 0}


def _file(index: dict[Key, Account], account: Account, belongs: bool) -> None:
    if belongs:
        index[account.key] = account
    else:
        index.pop(account.key, None)
