"""The rules by which power is granted, recalled and freed."""

import math
from collections.abc import Collection, Iterable
from dataclasses import replace

from aggregator.ledger.account import Account, Silence, Turn
from aggregator.ledger.account_states import AccountEvent
from aggregator.ledger.accounts import Accounts
from aggregator.ledger.headroom import Headroom
from aggregator.wiring.circuits import Wiring
from aggregator.wiring.loading import UNREPORTED, guessed_use
from valleyfill.model.limits import NO_DRAW, NO_RESERVE, FailsafeDraw, FailsafeReserve
from valleyfill.model.needs import SHORT_KWH, Needs, missing_kwh
from valleyfill.model.phases import PhaseUse
from valleyfill.model.slots import MAX_POWER_W, Booking, Now, PowerSchedule, above, since, upper
from valleyfill.protocol.messages import Request, Stamp

_PENDING_LAPSES_S = 30.0
_ROUNDING_AMPS = 1e-9
_MOVES_AT_ONCE = 30
_MOVE_FADES_S = 60.0


class Ledger(Accounts):
    """The record of who may draw what in each slot, with one account for each installation of a vehicle.

    Whatever its callers ask, it never grants power past the cap, nor a failsafe reserve past the physical limit. Power
    that it takes back stays counted until the vehicle confirms that it has stopped drawing it.
    """

    def trust(self, vehicles: Collection[str]) -> None:
        """Set the trusted vehicles, whose failsafe reserves count only while they are silent, even past the cap."""
        changed = self.trusted ^ frozenset(vehicles)
        self.trusted = frozenset(vehicles)
        for account in [account for account in self.with_failsafe.values() if account.vehicle in changed]:
            if account.vehicle in self.trusted:
                self.declare(account, account.failsafe_draw)
            else:
                # It was told that it has a reserve, so that reserve must now be counted.
                self._set_failsafes(account, account.failsafe, _with((), account.failsafe))
        self.failsafes_changed = True

    def rewire(self, wiring: Wiring) -> None:
        """Take another wiring, or none. What no longer fits is recalled as under a lowered cap."""
        if wiring != self.wiring:
            self._count_on(wiring)
        for account in self.accounts.values() if wiring else ():
            if account.phases is None:
                # Until it has heard of the circuits, it may put all its watts on one phase.
                self._set_phases(account, guessed_use(account.limits), account.grant, account.held)
                self._tell(account, asked=False)
        self.follow_meters()

    def follow_meters(self) -> None:
        """Tell the vehicles that have come under a site meter, or out from under one."""
        for account in self.accounts.values():
            if (is_under := self.is_under_a_meter(account)) != (account.safe_amps is not None):
                self._set_safe_share(account, 0.0 if is_under else None, 0.0)
                if account.phases:
                    # Until it says that it has heard of the meter, all its power counts against `safe_amps`.
                    phases = replace(account.phases, obeys_live_limit=False)
                    self._set_phases(account, phases, account.grant, account.held)
                self._tell(account, asked=False)

    def aim_safe_share(self, account: Account, amps: float) -> None:
        """A lower share is granted at once, with the old held until confirmed. A higher one only if it fits."""
        if account.safe_amps is None or self.circuits is None:
            return
        # A share allows nothing without power, and new power would come with the new share.
        held_amps = account.held_safe_amps if self.bound(account) else 0.0
        if amps > account.held_safe_amps + max(0.0, self.circuits.spare_safe_amps(account)) + _ROUNDING_AMPS:
            amps = min(amps, account.safe_amps)
        is_news = amps != account.safe_amps
        if is_news or max(amps, held_amps) != account.held_safe_amps:
            self._set_safe_share(account, amps, max(amps, held_amps))
        if is_news:
            self._tell(account, asked=False)

    def phases(self, account: Account) -> PhaseUse | None:
        """Those that a vehicle is told that its grant is for.

        They outlast the circuits until its next request, whose answer, unlike a recall, is never sent unsaved.
        """
        return account.phases or (UNREPORTED if self.circuits else None)

    def room_w(self, account: Account, slot: int) -> int:
        """The most that an account may be granted: what it has and what is free, if its failsafe reserve allows."""
        own_w = account.grant.total_w(slot)
        in_turn_w = account.turn.most_w.get(slot, MAX_POWER_W)
        if not self.books_failsafe(account):
            return min(in_turn_w, own_w + self.headroom.free_w(account, slot))
        failsafe_w = account.failsafe.at(slot)
        if failsafe_w < account.least_failsafe_w:
            return 0
        own_w = min(in_turn_w, max(own_w, _most_w(self.headroom, account, slot, own_w, with_pending=True)))
        return min(own_w, failsafe_w) if account.failsafe_draw.left_on_w else own_w

    def has_own_bounds(self, account: Account) -> bool:
        """Whether its room is anything else than what it has and what is free."""
        return account.key in self.with_failsafe or bool(account.turn.most_w)

    def follow_step(self, by_s: float | None, now: Now) -> None:
        """The clock has stepped. Until a vehicle confirms, it may be drawing its grant by the old time.

        After a step of an hour forward, power that was granted for 22:00 may flow at 23:00. So 23:00 is held, and
        the grant for 22:00 becomes a pending one.
        """
        self.set_time(now)
        for account in self.accounts.values():
            wanted = {slot: watts for slot, watts in account.grant.firm.items() if slot in self.slots}
            held = {slot: watts for slot, watts in self._stepped(account, by_s).items() if slot <= self.slots.stop}
            if by_s is not None and by_s < 0:
                account.needs = replace(account.needs, at_s=min(account.needs.at_s, now.utc_s))
            self._set(account, Booking(), Booking(wanted) if wanted else None, held)
            account.pending_since_s = now.mono_s
            if most_w := max((failsafe.watts for failsafe in account.held_failsafes), default=0):
                fallback_w = max(failsafe.fallback_w or 0 for failsafe in account.held_failsafes)
                self._set_failsafes(account, account.failsafe, (FailsafeReserve(most_w, 0, fallback_w or None),))
            self._tell(account, asked=False)

    def ping(self, account: Account) -> None:
        """Ask for a confirmation, to learn whether the vehicle is still there."""
        if not account.confirm_owed:
            self._tell(account, asked=False)

    def set_fallback(self, account: Account, watts: int) -> None:
        """Note the power that the operator wants a vehicle to have at any time. The allocator then books it."""
        if watts != account.fallback_w:
            account.fallback_w = watts
            self.failsafes_changed = True
            self._index_failsafe(account)
            self._tell(account, asked=False)

    def adopt(
        self,
        account: Account,
        stamp: Stamp,
        power: PowerSchedule,
        failsafe: FailsafeReserve = NO_RESERVE,
        phases: PhaseUse | None = None,
        safe_amps: float = 0.0,
    ) -> None:
        """Count what a vehicle holds from a ledger that is lost. It may be drawing that, cap or no cap."""
        account.stamp = max(account.stamp, Stamp(max(self.epoch, stamp.epoch + 1), 0))
        account.known = stamp
        power = {slot: watts for slot, watts in power.items() if slot in self.slots}
        if self.phases(account) and phases != account.phases:
            power = self._adopt_phases(account, power, phases)
        self._set(account, Booking(power), None, upper(account.held, power))
        if account.safe_amps is not None and safe_amps > account.held_safe_amps:
            self._set_safe_share(account, account.safe_amps, safe_amps)
        if failsafe.watts:
            failsafe = failsafe.with_fallback(account.fallback_w)
            account.failsafe_draw = FailsafeDraw(failsafe.watts, 0, failsafe.from_slot)
            self.failsafes_changed = True
            self._set_failsafes(account, failsafe, _with(account.held_failsafes, failsafe))
        self._tell(account, asked=False)

    def declare(self, account: Account, failsafe_draw: FailsafeDraw) -> None:
        """Note what a charger would give if its agent died. The allocator then books a reserve for it."""
        account.failsafe_draw = failsafe_draw
        self.failsafes_changed = True
        self._unsaved[account.key] = account
        if account.vehicle in self.trusted:
            failsafe = FailsafeReserve(failsafe_draw.most_w, failsafe_draw.from_slot)
            if failsafe != account.failsafe:
                self._set_failsafes(account, failsafe, ())
                self._tell(account, asked=False)
        self._index_failsafe(account)

    def count_if_silent(self, account: Account) -> None:
        """A trusted vehicle's failsafe reserve is counted only while it is out of reach."""
        if account.vehicle in self.trusted:
            held = () if self.is_reachable(account) else _with((), account.failsafe)
            self._set_failsafes(account, account.failsafe, held)

    def aim_failsafe(self, account: Account, watts: int, fallback_w: int = 0, room_w: int | None = None) -> None:
        """A lower reserve is granted at once, with the old held until confirmed. A higher one waits until it fits.

        `fallback_w` of it is the standing fallback. If the reserve that the charger needs does not fit, `room_w` would.
        """
        account.failsafe_room_w = room_w
        if not watts:
            failsafe = NO_RESERVE
        elif account.fallback_w:
            failsafe = FailsafeReserve(watts, 0, fallback_w)
        else:
            failsafe = FailsafeReserve(watts, account.failsafe_draw.from_slot)
        if watts > account.failsafe.watts and fallback_w < (account.failsafe.fallback_w or 0):
            self._grant_failsafe(account, replace(account.failsafe, fallback_w=fallback_w))
        pending = NO_RESERVE if failsafe == account.failsafe else failsafe
        self._set_failsafes(account, account.failsafe, account.held_failsafes, pending)
        if failsafe != account.failsafe:
            self._grant_failsafe(account, failsafe)

    def note_promise(self, account: Account, promise: str) -> None:
        if promise != account.promise:
            account.promise = promise
            self._unsaved[account.key] = account

    def set_turn(self, account: Account, turn: Turn) -> None:
        """Power outside a car's turn is recalled, or the car would wait for cheaper hours while others wait for it."""
        before = account.turn
        self._set_turn(account, turn)
        if turn.most_w and (booking := _within_turn(account, account.grant)) != account.grant:
            self.recall(account, booking)
        if turn.comes != before.comes:
            self.tell_again(account)

    def grant_pending_failsafes(self) -> None:
        for account in [account for account in self.with_failsafe.values() if account.pending_failsafe.watts]:
            self._grant_failsafe(account, account.pending_failsafe)

    def note_request(self, account: Account, request: Request) -> None:
        """Keep what a vehicle says of itself. Call `book` after, with the power that it asks for."""
        if self.circuits or account.phases:
            self._note_phases(account, request)
        account.seq = request.seq
        account.cluster = request.cluster
        account.limits = request.limits
        account.needs = request.needs
        account.known = account.stamp
        self.recount_reserves(account)

    def book(self, account: Account, wanted: Booking) -> None:
        """Grant as much of a vehicle's own plan as fits in what it has and what is free.

        If others took that room first, so that the part that fits is worse than its old plan, it keeps the old one.
        """
        if account.pending_grant:
            self.drop_pending(account)
        self.catch_up(account)
        booking = self._part_that_fits(account, wanted := wanted.since(self.first))
        if booking.firm != wanted.firm:
            fitted_kwh, old_kwh = (
                missing_kwh(account.needs, account.limits, each.firm, self.grid.slot_s)
                for each in (booking, account.grant)
            )
            if fitted_kwh > old_kwh + SHORT_KWH / 2:
                booking = self._within_failsafe(account, Booking(account.grant.firm))
        self._grant(account, booking, None, asked=True)
        self.room_changed |= account.key in self.waiting

    def set_pending(self, account: Account, booking: Booking) -> None:
        """Give an account another plan, as soon as the power for it is free. Call `grant_pending` after."""
        if account.turn.most_w:
            booking = _within_turn(account, booking)
        if self.books_failsafe(account):
            # Moving power out from under a failsafe reserve would stop the car and free nothing.
            failsafe = account.failsafe
            firm = account.grant.firm
            kept = {slot: account.limits.round_down_w(min(watts, failsafe.at(slot))) for slot, watts in firm.items()}
            firm = upper(booking.firm, since(kept, self.first))
            booking = self._within_failsafe(
                account, Booking(firm, above(booking.total(), firm), booking.tentative_from)
            )
            if booking == account.plan.since(self.first):
                return
        account.pending_since_s = self.now.mono_s if account.pending_grant is None else account.pending_since_s
        self._set(account, account.grant, booking, account.held)

    def grant_pending(self, accounts: Iterable[Account] | None = None) -> None:
        """Give as much of each pending grant as now fits: of some accounts, or of all."""
        for account in [a for a in (self.pending.values() if accounts is None else accounts) if a.pending_grant]:
            if self.now.mono_s - account.pending_since_s > _PENDING_LAPSES_S:
                self.drop_pending(account)
            else:
                self._grant_what_fits(account)

    def may_be_moved(self, account: Account) -> bool:
        """Should two vehicles that are short ever push a third to and fro, they soon do so slowly."""
        return self._moves(account) < _MOVES_AT_ONCE

    def note_move(self, account: Account) -> None:
        account.moves = self._moves(account) + 1
        account.moved_s = self.now.mono_s

    def drop_pending(self, account: Account) -> None:
        self._set(account, account.grant, None, account.held)

    def recall(self, account: Account, booking: Booking) -> None:
        """Lower a grant at once. The power stays held until the vehicle confirms."""
        if any(watts > account.grant.total_w(slot) for slot, watts in booking.total().items()):
            raise ValueError("a recall cannot raise a grant")
        self._grant(account, booking, None, asked=False)

    def confirm(self, account: Account, stamp: Stamp) -> None:
        """The vehicle has saved its latest grant and draws no more than that, so the rest of what it held is free."""
        if stamp == account.stamp and self._move(account, AccountEvent.CONFIRMED):
            account.known = stamp
            self._set(account, account.grant, account.pending_grant, account.grant.drawable())
            if self.books_failsafe(account):
                self._set_failsafes(account, account.failsafe, _with((), account.failsafe), account.pending_failsafe)
            if account.held_safe_amps > (account.safe_amps or 0.0):
                self._set_safe_share(account, account.safe_amps, account.safe_amps or 0.0)

    def retire(self, account: Account) -> None:
        """Recall all of an account's power, and offer it no more."""
        if account.needs.stays or account.plan.since(self.first).total():
            account.needs = Needs(self.now.utc_s, 0.0, 0.0)
            self.recall(account, Booking())

    def release(self, account: Account) -> None:
        """Free all of an account's power unconfirmed. Only the operator can know that this is safe."""
        account.needs = Needs(self.now.utc_s, 0.0, 0.0)
        account.failsafe_draw = NO_DRAW
        account.silence = account.silence and Silence(account.silence.since_s, account.needs, to_charge=False)
        self.failsafes_changed = True
        self._set(account, Booking(), None, {})
        self._set_failsafes(account, NO_RESERVE, ())
        if account.held_safe_amps:
            self._set_safe_share(account, 0.0, 0.0)
        self._tell(account, asked=True)  # as if asked, since a confirmation will never come

    def _moves(self, account: Account) -> float:
        return max(0.0, account.moves - (self.now.mono_s - account.moved_s) / _MOVE_FADES_S)

    def _note_phases(self, account: Account, request: Request) -> None:
        """An agent has held its grant to the phases that it names before it asks, so they need no confirmation."""
        old = account.phases or UNREPORTED
        new = (request.phases or guessed_use(request.limits)) if self.circuits else None
        if new and new.obeys_live_limit and account.safe_amps is None:
            new = replace(new, obeys_live_limit=False)
        if new == account.phases and not request.has_cut_grant:
            return
        grant = account.grant
        held = account.held
        if new and old.obeys_live_limit and not new.obeys_live_limit:
            grant = Booking()  # it was not counted against `safe_amps`
        if new and request.phases:
            # On fewer phases the same amps are fewer watts. On other ones the agent has given up its grant.
            share = min(1.0, new.w_per_amp / old.w_per_amp) if old.covers(new) else 0.0
            firm, total, held = (_scaled(each, share) for each in (grant.firm, grant.total(), held))
            grant = Booking(firm, above(total, firm), grant.tentative_from)
        elif new and (old.shown or new.w_per_amp < old.w_per_amp):
            grant = Booking()  # the same watts now take more of the lines than was free for them
        self._set_phases(account, new, grant, held)
        self._tell(account, asked=True)

    def _adopt_phases(self, account: Account, power: PowerSchedule, phases: PhaseUse | None) -> PowerSchedule:
        """Count power that a vehicle holds for other phases than its account's. Returns what it may keep."""
        if phases and not (self.power(account) or account.held_failsafes):
            self._set_phases(account, phases, Booking(), {})
            return power
        # It may be drawing either of two grants, so the amps of both are held on all of its lines.
        theirs = phases or UNREPORTED
        ours = account.phases or UNREPORTED
        w_per_amp = min(theirs.wired_w_per_amp, ours.wired_w_per_amp)
        both = ((power, theirs), (account.held, ours))
        held = upper(*(_scaled(each, max(1.0, w_per_amp / use.w_per_amp)) for each, use in both))
        self._set_phases(account, PhaseUse(w_per_amp, w_per_amp), Booking(), held)
        return {} if theirs.shown else power

    def _part_that_fits(self, account: Account, wanted: Booking) -> Booking:
        round_down_w = account.limits.round_down_w
        free_w = self.headroom.free_w
        own = account.grant.firm
        plain = not wanted.optional and not self.has_own_bounds(account)
        if plain and all(round_down_w(watts) == watts > 0 for watts in set(wanted.firm.values())):
            # A short cut for the usual case, in which all of it fits. It takes a third of the time.
            more = above(wanted.firm, own)
            fits = all(watts <= free_w(account, slot) for slot, watts in more.items())
            if fits and max(wanted.firm, default=0) < self.slots.stop:
                return wanted
        firm = {}
        optional = {}
        slots = self.slots
        for slot, total_w in wanted.total().items():
            if slot in slots:
                granted_w = round_down_w(min(total_w, self.room_w(account, slot)))
                firm[slot] = round_down_w(min(wanted.firm.get(slot, 0), granted_w))
                optional[slot] = granted_w - firm[slot]
        return Booking(_used(firm), _used(optional), wanted.tentative_from)

    def _stepped(self, account: Account, by_s: float | None) -> PowerSchedule:
        """Where an account's held power falls after a step. If nobody knows by how much, it may start at any time."""
        if by_s is None:
            slots = max(account.held, default=0) - self.grid.slot_at(account.needs.at_s) + 2
            return dict.fromkeys(self.slots[: max(1, slots)] if account.held else (), max([0, *account.held.values()]))
        early = math.floor(by_s / self.grid.slot_s)
        late = math.ceil(by_s / self.grid.slot_s)
        return upper(*({slot + by: watts for slot, watts in account.held.items()} for by in (early, late)))

    def _failsafe_fits(self, account: Account, failsafe: FailsafeReserve) -> bool:
        """A reserve must fit under the physical limit. A live agent draws its fallback, so that must fit the cap."""
        power = self.power(account)
        for slot, watts in self.spread(failsafe).items():
            held_w = max([0, *(held.at(slot) for held in account.held_failsafes)])
            if watts > self.headroom.most_reserve_w(account, slot, power.get(slot, 0), held_w):
                return False
        fallback_w = failsafe.fallback_w or 0
        if fallback_w <= max((held.fallback_w or 0 for held in account.held_failsafes), default=0):
            return True
        # The circuits have been asked above. They count a fallback on all lines, and not as this car's power.
        supply = self.circuits.supply if self.circuits else self.headroom
        return all(fallback_w <= _most_w(supply, account, slot, power.get(slot, 0)) for slot in self.slots)

    def _grant_failsafe(self, account: Account, failsafe: FailsafeReserve) -> None:
        if not self._failsafe_fits(account, failsafe):
            return
        self._set_failsafes(account, failsafe, _with(account.held_failsafes, failsafe))
        booking = self._within_failsafe(account, account.grant)
        if booking != account.grant or account.pending_grant:
            self._set(account, booking, None, account.held)
        self._tell(account, asked=False)
        self.room_changed = True

    def _within_failsafe(self, account: Account, booking: Booking) -> Booking:
        """A booking, less what the charger could not safely be given under the reserve that it has."""
        if account.vehicle in self.trusted or not account.failsafe_draw.most_w:
            return booking
        failsafe = account.failsafe
        least_w = account.least_failsafe_w
        most_w = (
            account.limits.round_down_w(failsafe.watts) if account.failsafe_draw.left_on_w else account.limits.max_w
        )
        total = {slot: min(watts, most_w) for slot, watts in booking.total().items() if failsafe.at(slot) >= least_w}
        return _lowered(booking, total)

    def _grant_what_fits(self, account: Account) -> None:
        pending_grant = account.plan.since(self.first)
        grant = account.grant
        own_w = self.power(account)
        most_w = {}
        for slot, watts in pending_grant.total().items():
            fits_w = min(watts, _most_w(self.headroom, account, slot, own_w.get(slot, 0)))
            most_w[slot] = watts if fits_w == watts else max(grant.total_w(slot), account.limits.round_down_w(fits_w))
        if all(most_w[slot] >= watts for slot, watts in pending_grant.total().items()):
            self._grant(account, pending_grant, None, asked=False)
            return
        # Acquire first, release after: firm power stays until all that replaces it is granted.
        firm = upper(grant.firm, {slot: min(watts, most_w[slot]) for slot, watts in pending_grant.firm.items()})
        optional = {
            slot: min(watts, most_w[slot] - firm.get(slot, 0)) for slot, watts in pending_grant.optional.items()
        }
        self._grant(account, Booking(firm, _used(optional), grant.tentative_from), pending_grant, asked=False)

    def _grant(self, account: Account, booking: Booking, pending_grant: Booking | None, asked: bool) -> None:
        self.catch_up(account)
        booking = booking.since(self.first)
        changed = booking != account.grant.since(self.first)
        if changed or asked or pending_grant is None:
            self._set(account, booking, pending_grant, upper(booking.drawable(), account.held))
        if changed:
            self._tell(account, asked)


def _with(held: tuple[FailsafeReserve, ...], new: FailsafeReserve) -> tuple[FailsafeReserve, ...]:
    """The held reserves and a new one, less any that another covers."""
    if not new.watts or any(failsafe.covers(new) for failsafe in held):
        return held
    return (*(failsafe for failsafe in held if not new.covers(failsafe)), new)


def _within_turn(account: Account, booking: Booking) -> Booking:
    most_w = account.turn.most_w
    round_down_w = account.limits.round_down_w
    total = booking.total()
    return _lowered(booking, total | {s: round_down_w(most_w[s]) for s, w in total.items() if w > most_w.get(s, w)})


def _lowered(booking: Booking, total: PowerSchedule) -> Booking:
    """Optional power goes first."""
    firm = {slot: min(watts, total.get(slot, 0)) for slot, watts in booking.firm.items()}
    optional = {slot: watts - firm.get(slot, 0) for slot, watts in total.items()}
    return Booking(_used(firm), _used(optional), booking.tentative_from)


def _most_w(headroom: Headroom, account: Account, slot: int, own_w: int, with_pending: bool = False) -> int:
    """The most power that fits for an account that counts with `own_w`. Under an overload it is less than that."""
    if not account.held_failsafes:
        spare_w = headroom.free_w if with_pending else headroom.spare_w
        return own_w + spare_w(account, slot)
    return min(
        headroom.beside_reserves_w(account, slot, own_w, account.reserves, with_pending),
        headroom.beside_power_w(account, slot, own_w, account.reserves, with_pending),
    )


def _scaled(power: PowerSchedule, share: float) -> PowerSchedule:
    return _used({slot: int(watts * share + 1e-6) for slot, watts in power.items()})


def _used(power: PowerSchedule) -> PowerSchedule:
    return {slot: watts for slot, watts in power.items() if watts > 0}
