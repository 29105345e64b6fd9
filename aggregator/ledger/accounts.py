"""The ledger's bookkeeping: its accounts, the lists that they are on, and what is still to be saved."""

import itertools
from collections.abc import Iterable, Iterator, Mapping, Sequence

from aggregator.ledger import account_states
from aggregator.ledger.account import NO_RESERVES, Account, Entry, Key, LastWord, Silence, Turn
from aggregator.ledger.account_states import CONFIRM_WITHIN_S, IN_REACH, TRANSITIONS, AccountEvent, AccountState
from aggregator.ledger.circuit_headroom import CircuitHeadroom
from aggregator.ledger.headroom import Headroom, SingleCap
from aggregator.ledger.line_totals import Amounts
from aggregator.ledger.reserves import Reserves, exposed_until_s, slot_after
from aggregator.wiring.circuits import Wiring
from aggregator.wiring.loading import Loadings
from valleyfill.model.limits import NO_RESERVE, FailsafeReserve
from valleyfill.model.needs import SHORT_KWH, advanced, missing_kwh
from valleyfill.model.phases import PhaseUse
from valleyfill.model.readiness import is_still_to_charge
from valleyfill.model.slots import Booking, Grid, Now, PowerSchedule, above, since, upper
from valleyfill.protocol.messages import Stamp

_STAMPS_KEPT = 1000


class Accounts:
    """Keeps the lists and the headroom in step with the accounts. `Ledger` adds the rules by which accounts change.

    Other code may read all that is public here, and changes it only through methods.
    """

    def __init__(
        self, grid: Grid, epoch: int, entries: Iterable[Entry], now: Now, headroom: Headroom | None = None
    ) -> None:
        self.grid = grid
        self.epoch = epoch
        self.now = now
        self.first = grid.slot_at(now.utc_s)
        self.headroom: Headroom = headroom or SingleCap()
        self.caps_version = 0  # goes up whenever the caps change
        self.trusted: frozenset[str] = frozenset()  # vehicles that book no failsafe reserve in advance
        self.room_changed = False  # since the waiting list was last served
        self.failsafes_changed = False  # since the failsafe reserves were last shared out
        # Dicts, not sets, so that the order of work never depends on a hash.
        self._accounts: dict[Key, Account] = {}
        self._waiting: dict[Key, Account] = {}
        self._pending: dict[Key, Account] = {}
        self._unsaved: dict[Key, Account] = {}
        self._untold: dict[Key, Account] = {}
        self._with_failsafe: dict[Key, Account] = {}
        self._with_share: dict[Key, Account] = {}  # that hold a safe share
        self._by_vehicle: dict[str, list[Account]] = {}
        self.accounts: Mapping[Key, Account] = self._accounts
        self.waiting: Mapping[Key, Account] = self._waiting  # short of energy
        self.pending: Mapping[Key, Account] = self._pending  # with a pending grant
        self.unsaved: Mapping[Key, Account] = self._unsaved
        self.untold: Mapping[Key, Account] = self._untold  # with a grant that is yet to be sent
        self.with_failsafe: Mapping[Key, Account] = self._with_failsafe  # that have or want a failsafe reserve
        self.by_vehicle: Mapping[str, Sequence[Account]] = self._by_vehicle
        self._closed: list[Key] = []
        self._last_stamps: dict[Key, Stamp] = {}  # of the accounts closed last, on a site with circuits
        self._saved = {(entry.vehicle, entry.installation): entry for entry in entries}
        for account in map(Account.of, self._saved.values()):
            account.owed_since_s = now.mono_s
            if account.held == account.grant.firm:
                account.held = account.grant.firm  # one shared dict saves a third of an account's memory
            self._add(account)
            self._count(account, 1)
            self._assess(account)
            self._index_failsafe(account)

    @property
    def slots(self) -> range:
        return range(self.first, self.first + self.grid.slots)

    @property
    def circuits(self) -> CircuitHeadroom | None:
        """The headroom, if the site has circuits."""
        return self.headroom if isinstance(self.headroom, CircuitHeadroom) else None

    @property
    def wiring(self) -> Wiring:
        return self.circuits.loadings.wiring if self.circuits else Wiring()

    def set_time(self, now: Now) -> bool:
        """True if a new slot has begun, whose caps must then be set."""
        before = self.first
        first = self.grid.slot_at(now.utc_s)
        self.now = now
        if first == before:
            return False
        # A failsafe reserve or a safe share has no end, so it is counted anew as the horizon rolls.
        recounted = (self._with_failsafe | self._with_share if first > before else self._accounts).values()
        for account in recounted:
            self._count(account, -1)
        self.first = first
        self.headroom.forget_before(first)
        for account in recounted:
            self._count(account, 1)
        return True

    def set_caps(self, caps_w: Sequence[int], physical_w: Sequence[int] | None = None) -> None:
        """For each slot of the horizon. The physical limit is no lower than the cap, and by default equals it."""
        physical = dict(zip(self.slots, physical_w, strict=True)) if physical_w else None
        if self.headroom.set_caps(dict(zip(self.slots, caps_w, strict=True)), physical):
            self.caps_version += 1
        self.room_changed = True
        self.failsafes_changed = True

    def set_building(self, building: Mapping[int, Amounts]) -> None:
        """What the building is expected to take of some of the circuits' limits, in each slot of the horizon."""
        if self.circuits:
            self.circuits.set_building(building)
            self.caps_version += 1
            self.room_changed = True

    def set_peak_caps(self, caps_w: Mapping[int, int]) -> None:
        """By slot. Nothing new is granted above them, and nothing is recalled. Set them again after `rewire`."""
        self.headroom.set_peak_caps(caps_w)
        self.room_changed = True

    def installations(self, vehicle: str) -> Sequence[Account]:
        return self.by_vehicle.get(vehicle, ())

    def holders(self, vehicle: str) -> list[Account]:
        """Those installations of a vehicle that count for any power."""
        return [account for account in self.installations(vehicle) if self.bound(account)]

    def bound(self, account: Account) -> PowerSchedule:
        """The most that an account counts for in each slot: the largest of its power and its reserves."""
        bound = self.power(account)
        for failsafe in account.held_failsafes:
            bound = upper(self.spread(failsafe), bound)
        return bound

    def power(self, account: Account) -> PowerSchedule:
        """The larger of an account's grant and what it holds."""
        return since(upper(account.held, account.grant.total()), self.first)

    def spread(self, failsafe: FailsafeReserve) -> PowerSchedule:
        """A failsafe reserve as power in each slot, up to the end of the horizon."""
        if not failsafe.watts:
            return {}
        return dict.fromkeys(range(max(self.first, failsafe.from_slot), self.slots.stop), failsafe.watts)

    def state(self, account: Account) -> AccountState:
        if not account.confirm_owed:
            return AccountState.SETTLED if account.online else AccountState.AWAY
        if not account.online:
            return AccountState.AWAY_UNCONFIRMED
        # The time-out is read from the clock, so that a large fleet needs no timer for each vehicle.
        if self.now.mono_s - account.owed_since_s > CONFIRM_WITHIN_S:
            return TRANSITIONS[AccountState.CONFIRMING, AccountEvent.TIMED_OUT]
        return AccountState.CONFIRMING

    def is_reachable(self, account: Account) -> bool:
        return self.state(account) in IN_REACH

    def is_attended(self, account: Account) -> bool:
        """Whether its charger does as the agent says, and the agent as the ledger says."""
        return account.silence is None and account.last_word.in_control and self.is_reachable(account)

    def books_failsafe(self, account: Account) -> bool:
        return account.key in self.with_failsafe and account.vehicle not in self.trusted

    def is_under_a_meter(self, account: Account) -> bool:
        return bool(self.circuits and self.circuits.loadings.meters_above(account.vehicle))

    def open(self, vehicle: str, installation: str) -> Account:
        if (vehicle, installation) not in self.accounts:
            account = Account(vehicle, installation, Stamp(self.epoch, 0))
            if stamp := self._last_stamps.pop(account.key, None):
                # Or a late status would bring back a grant that it had given up, as if from a lost ledger.
                account.stamp = stamp
                account.known = stamp
            if self.is_under_a_meter(account):
                account.safe_amps = 0.0
            self._add(account)
            self._unsaved[account.key] = account
        return self.accounts[vehicle, installation]

    def close(self, account: Account) -> bool:
        """Forget an account, if it holds nothing."""
        if account.pending_grant or account.pending_failsafe.watts or account.held_failsafes or account.failsafe.watts:
            return False
        if self.bound(account):
            return False
        if account.held_safe_amps:
            self._set_safe_share(account, 0.0, 0.0)
        for index in (self._accounts, self._waiting, self._unsaved, self._untold, self._with_failsafe):
            index.pop(account.key, None)
        self._by_vehicle[account.vehicle].remove(account)
        if not self._by_vehicle[account.vehicle]:
            del self._by_vehicle[account.vehicle]
        self._move(account, AccountEvent.LOST)  # so that work under way passes it by
        self._closed.append(account.key)
        if self.circuits:
            self._last_stamps[account.key] = account.stamp
            if len(self._last_stamps) > _STAMPS_KEPT:
                del self._last_stamps[next(iter(self._last_stamps))]
        return True

    def set_online(self, account: Account, online: bool) -> None:
        if online != account.online:
            self._move(account, AccountEvent.HEARD if online else AccountEvent.LOST)
            self.room_changed |= online

    def note_status(self, account: Account, last_word: LastWord) -> None:
        if last_word != account.last_word:
            account.last_word = last_word
            self._unsaved[account.key] = account

    def begin_silence(self, account: Account, heard_s: float | None) -> None:
        """Keep how things stood when the agent was last heard. If that time is unknown, its needs count as they are."""
        if account.silence is None:
            account.silence = self.silence(account, heard_s)
            self._unsaved[account.key] = account
            self.recount_reserves(account)

    def end_silence(self, account: Account) -> None:
        if account.silence is not None:
            account.silence = None
            self._unsaved[account.key] = account
            self.recount_reserves(account)

    def silence(self, account: Account, heard_s: float | None) -> Silence:
        slot_s = self.grid.slot_s
        firm = account.grant.firm
        needs = advanced(account.needs, account.limits, firm, slot_s, heard_s or 0.0)
        left_s = needs.current_stay.end_s if needs.current_stay else needs.at_s
        return Silence(
            since_s=heard_s or self.now.utc_s,
            needs=needs,
            to_charge=is_still_to_charge(needs, firm, slot_s),
            booked_from_s=min((slot * slot_s for slot in firm if slot * slot_s >= left_s), default=None),
        )

    def follow_attendance(self) -> None:
        """Count anew the reserves of chargers that have lost their agents, or have them back."""
        for account in self.with_failsafe.values():
            if account.held_failsafes and account.reserves.attended != self.is_attended(account):
                self.recount_reserves(account)

    def recount_reserves(self, account: Account) -> None:
        if account.held_failsafes and account.reserves != self._reserves(account):
            self._count(account, -1)
            self._count(account, 1)
            self.room_changed = True

    def catch_up(self, account: Account) -> None:
        """Move an account's needs on to now, as if it had drawn its grant."""
        account.needs = advanced(account.needs, account.limits, account.grant.firm, self.grid.slot_s, self.now.utc_s)

    def latest_waiting(self, most: int) -> Iterator[Key]:
        """Those who came onto the waiting list last."""
        return itertools.islice(reversed(self._waiting), most)

    def tell_again(self, account: Account) -> None:
        self._untold[account.key] = account

    def mark_told(self, key: Key) -> bool:
        """True if the account had a grant that was yet to be sent."""
        return self._untold.pop(key, None) is not None

    def mark_served(self) -> None:
        self.room_changed = False

    def mark_failsafes_shared(self) -> None:
        self.failsafes_changed = False

    def changes(self) -> tuple[list[Entry], list[Key]]:
        """The rows to write, and those to delete first."""
        return [account.entry() for account in self.unsaved.values()], list(self._closed)

    def mark_saved(self, entries: Iterable[Entry]) -> None:
        """Call it with the rows from `changes`, before anything else has changed."""
        for key in self._closed:
            self._saved.pop(key, None)
        self._saved.update(((entry.vehicle, entry.installation), entry) for entry in entries)
        self._unsaved.clear()
        self._closed = []

    def undo_unsaved(self) -> None:
        """Go back to what is on disk. No vehicle may have been told of anything newer."""
        for key, account in self.unsaved.items():
            self._count(account, -1)
            heard = account.last_word, account.silence  # these grant nothing, and would not be heard again
            account.restore(self._saved.get(key) or Entry(*key, Stamp(self.epoch, 0)))
            account.last_word, account.silence = heard
            self._count(account, 1)
            self._assess(account)
            self._index_failsafe(account)
            self._pending.pop(key, None)
            self._untold.pop(key, None)
            self.room_changed = True
            self.failsafes_changed = True

    def _count_on(self, wiring: Wiring) -> None:
        """Count all accounts anew, on another wiring."""
        supply = (self.circuits.supply if self.circuits else self.headroom).copy(empty=True)
        self.headroom = CircuitHeadroom(supply, Loadings(wiring), self.slots) if wiring else supply
        for account in self.accounts.values():
            self._count(account, 1)
        self.caps_version += 1
        self.room_changed = True
        self.failsafes_changed = True

    def _set_phases(self, account: Account, phases: PhaseUse | None, grant: Booking, held: PowerSchedule) -> None:
        """The one place where the phases of an account change, with its power as it is for those."""
        self._set(account, account.grant, None, account.held)
        self._count(account, -1)
        account.phases = phases
        account.grant = grant
        account.held = held
        self._count(account, 1)
        self._assess(account)
        self.room_changed = True
        self.failsafes_changed |= account.key in self.with_failsafe

    def _add(self, account: Account) -> None:
        self._accounts[account.key] = account
        self._by_vehicle.setdefault(account.vehicle, []).append(account)

    def _move(self, account: Account, event: AccountEvent) -> bool:
        """The one place where an account's state changes. False if the event changes nothing in its state."""
        state = TRANSITIONS.get((self.state(account), event))
        if state is None:
            return False
        account.online = state in account_states.ONLINE
        account.confirm_owed = state in account_states.CONFIRM_OWED
        return True

    def _set(self, account: Account, grant: Booking, pending_grant: Booking | None, held: PowerSchedule) -> None:
        """The one place where an account's power changes."""
        self.catch_up(account)
        taken_w = self._count(account, -1)
        account.grant = grant
        account.pending_grant = pending_grant
        account.held = since(held, self.first)
        now_taken_w = self._count(account, 1)
        self.room_changed = self.room_changed or bool(above(taken_w, now_taken_w))
        self._unsaved[account.key] = account
        _file(self._pending, account, pending_grant is not None)
        self._assess(account)

    def _set_failsafes(
        self,
        account: Account,
        failsafe: FailsafeReserve,
        held: tuple[FailsafeReserve, ...],
        pending: FailsafeReserve = NO_RESERVE,
    ) -> None:
        """The one place where an account's failsafe reserve changes."""
        if (failsafe, held, pending) != (account.failsafe, account.held_failsafes, account.pending_failsafe):
            self._count(account, -1)
            account.failsafe = failsafe
            account.held_failsafes = held
            account.pending_failsafe = pending
            self._count(account, 1)
            self._unsaved[account.key] = account
            self.room_changed = True
        self._index_failsafe(account)

    def _set_turn(self, account: Account, turn: Turn) -> None:
        """The one place where an account's turn changes."""
        if turn != account.turn:
            self._count(account, -1)
            self.room_changed |= turn.most_w != account.turn.most_w
            account.turn = turn
            self._count(account, 1)

    def _set_safe_share(self, account: Account, amps: float | None, held_amps: float) -> None:
        """The one place where an account's safe share changes."""
        self._count(account, -1)
        self.room_changed |= held_amps < account.held_safe_amps
        account.safe_amps = amps
        account.held_safe_amps = held_amps
        self._count(account, 1)
        self._unsaved[account.key] = account

    def _tell(self, account: Account, asked: bool) -> None:
        """Number a new grant, to be saved and sent.

        A lower one must be confirmed. So must one that was not asked for, since nobody would notice its loss.
        """
        if account.stamp.epoch < self.epoch:
            account.known = account.stamp
            account.stamp = Stamp(self.epoch, 0)
        account.stamp = Stamp(account.stamp.epoch, account.stamp.revision + 1)
        to_confirm = not asked or account.held != account.grant.drawable()
        if to_confirm and self._move(account, AccountEvent.GRANT_TO_CONFIRM):
            account.owed_since_s = self.now.mono_s
        self._untold[account.key] = account
        self._unsaved[account.key] = account

    def _index_failsafe(self, account: Account) -> None:
        wants = account.failsafe_draw.most_w or account.fallback_w
        has = account.failsafe.watts or account.pending_failsafe.watts or account.held_failsafes
        _file(self._with_failsafe, account, bool(wants or has))

    def _assess(self, account: Account) -> None:
        """Put an account on the waiting list, or take it off, by the energy that its plan leaves missing."""
        before_kwh = account.missing_kwh
        account.missing_kwh = missing_kwh(account.needs, account.limits, account.plan.firm, self.grid.slot_s)
        _file(self._waiting, account, account.missing_kwh > SHORT_KWH)
        self.room_changed |= account.missing_kwh > before_kwh + SHORT_KWH / 2

    def _reserves(self, account: Account) -> Reserves:
        """How an account's reserves count from now on. While its agent is heard, it could die in any slot."""
        if not (account.held_failsafes or account.pending_failsafe.watts):
            return NO_RESERVES
        slot_s = self.grid.slot_s
        attended = self.is_attended(account)
        start = self.first
        if attended and account.failsafe_draw.left_on_w and not account.failsafe_draw.fixed_w:
            # A charger that only keeps its setpoint stays off until it has been switched on.
            start = min(self.power(account), default=self.slots.stop)
        if account.silence:
            needs = account.silence.needs
            from_s = account.silence.since_s
        else:
            needs = advanced(account.needs, account.limits, account.grant.firm, slot_s, self.now.utc_s)
            from_s = (start + 1) * slot_s
        reserve_w = max(failsafe.watts for failsafe in (*account.held_failsafes, account.pending_failsafe))
        stop = slot_after(exposed_until_s(needs, account.limits, reserve_w, from_s), slot_s)
        return Reserves(account.held_failsafes, self.slots, range(start, min(stop, self.slots.stop)), attended)

    def _count(self, account: Account, sign: int) -> PowerSchedule:
        """Add an account to the headroom, or with -1 take it out. Returns its bound and pending power together."""
        headroom = self.headroom
        power = self.power(account)
        headroom.add_bound(account, power, sign)
        if account.held_safe_amps:
            _file(self._with_share, account, sign > 0)
            if circuits := self.circuits:
                circuits.add_safe_share(account, account.held_safe_amps, sign)
        taken = power
        if account.pending_grant:
            taken = upper(taken, since(account.pending_grant.total(), self.first))
            headroom.add_pending(account, above(taken, power), sign)
        if account.turn.most_w and account.turn.is_promised:
            # Or others would book the room before its turn came, and be told that they will be ready.
            own = upper(
                taken, self.spread(max(account.failsafe, account.pending_failsafe, key=lambda each: each.watts))
            )
            headroom.add_pending(account, above(since(account.turn.most_w, self.first), own), sign)
        if sign > 0:
            account.reserves = self._reserves(account)
        if (reserves := account.reserves) is not NO_RESERVES:
            headroom.add_reserves(account, reserves, power, sign)
            if taken is not power or account.pending_failsafe.watts:
                with_pending = reserves._replace(held=(*reserves.held, account.pending_failsafe))
                headroom.add_reserves(account, reserves, power, -sign, pending=True)
                headroom.add_reserves(account, with_pending, taken, sign, pending=True)
        return taken


def _file(index: dict[Key, Account], account: Account, belongs: bool) -> None:
    if belongs:
        index[account.key] = account
    else:
        index.pop(account.key, None)
