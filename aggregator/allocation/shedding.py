"""Load shedding: the recalls for a cap that is lower than what is granted."""

from collections.abc import Collection, Generator
from enum import Enum, auto

from aggregator.allocation.time_slicing import CHANGE_MS, GLANCE_MS, LOOK_MS, Work
from aggregator.ledger.account import NO_RESERVES, Account
from aggregator.ledger.circuit_headroom import CircuitHeadroom
from aggregator.ledger.headroom import Headroom
from aggregator.ledger.ledger import Ledger
from aggregator.ledger.reserves import Reserves
from valleyfill.model.limits import Limits
from valleyfill.model.needs import slack_h
from valleyfill.model.slots import Booking, PowerSchedule, upper, with_slot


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
    ledger.follow_attendance()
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
        if _is_behind_overload(expected, account, too_high.intersection(account.grant.total())):
            ledger.catch_up(account)
            slacks_h[account] = slack_h(account.needs, account.limits)
        yield LOOK_MS
    if not slacks_h:
        return  # what is over cannot be recalled
    for account in list(ledger.pending.values()):
        if account.pending_grant and _is_behind_overload(expected, account, too_high):
            ledger.drop_pending(account)
        yield CHANGE_MS
    holders = sorted(slacks_h, key=lambda account: (reserve_waits and account.turn.is_promised, -slacks_h[account]))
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
    yield from _Recalls(ledger, by_themselves, too_high, counts_reserves=False).cut_all(out_of_reach)


def less_optional(booking: Booking, limits: Limits, slot: int, watts: int) -> Booking:
    """With at least `watts` less in a slot, as far as its optional power goes."""
    left_w = limits.round_down_w(booking.total_w(slot) - watts) - booking.firm.get(slot, 0)
    return Booking(booking.firm, with_slot(booking.optional, slot, left_w), booking.tentative_from)


def _is_behind_overload(expected: Headroom, account: Account, slots: Collection[int]) -> bool:
    """A circuit may stay overloaded for long by a vehicle out of reach, and must not hold up those on other ones."""
    if any(expected.spare_w(account, slot) < 0 for slot in slots):
        return True
    return isinstance(expected, CircuitHeadroom) and any(expected.reserve_passes_safe_amps(account, s) for s in slots)


def _once_confirmed(ledger: Ledger) -> Generator[float, None, Headroom]:
    """The headroom as it will be once all who are in reach have confirmed their grants."""
    expected = ledger.headroom.copy()
    # Their power is noted now, since they may confirm before their turn comes.
    owing = [
        (account, account.held, account.grant, account.reserves, _reserves_once_confirmed(ledger, account))
        for account in ledger.accounts.values()
        if (account.confirm_owed or account.key in ledger.with_failsafe) and ledger.is_reachable(account)
    ]
    yield len(ledger.accounts) * GLANCE_MS
    for account, held, grant, held_reserves, reserves in owing:
        _count(expected, account, upper(held, grant.total()), held_reserves, -1)
        _count(expected, account, grant.total(), reserves, 1)
        yield CHANGE_MS if held_reserves.held else LOOK_MS
    return expected


def _reserves_once_confirmed(ledger: Ledger, account: Account) -> Reserves:
    """The reserve that a vehicle will hold once it has confirmed, and any pending one has been granted."""
    if account.reserves is NO_RESERVES or account.vehicle in ledger.trusted or not ledger.is_reachable(account):
        return account.reserves
    failsafe = account.pending_failsafe if account.pending_failsafe.watts else account.failsafe
    return account.reserves._replace(held=(failsafe,))


def _count(headroom: Headroom, account: Account, power: PowerSchedule, reserves: Reserves, sign: int) -> None:
    headroom.add_bound(account, power, sign)
    if reserves.held:
        headroom.add_reserves(account, reserves, power, sign)


class _Recalls:
    """Lowers grants in some slots, until a copy of the headroom that follows each cut is no longer exceeded."""

    def __init__(
        self, ledger: Ledger, expected: Headroom, slots: Collection[int], counts_reserves: bool = True
    ) -> None:
        self._ledger = ledger
        self._expected = expected
        self._slots = slots
        self._counts_reserves = counts_reserves

    def cut_all(self, accounts: list[Account]) -> Work:
        for kind in (_Power.OPTIONAL, _Power.FIRM):
            yield from self.cut(accounts, kind)
        # Where the failsafe reserves alone pass the cap, their own cars must give way too.
        for kind in (_Power.OPTIONAL, _Power.FIRM):
            with_failsafe = [account for account in accounts if account.key in self._ledger.with_failsafe]
            yield from self.cut(with_failsafe, kind, below_reserve=True)

    def cut(self, accounts: list[Account], kind: _Power, below_reserve: bool = False) -> Work:
        """Power within a vehicle's failsafe reserve frees no room for others, so it is cut only if asked for."""
        for account in accounts:
            if kind is not _Power.FIRM and not account.grant.optional:
                continue
            booking = self._lowered(account, kind, below_reserve)
            if recalled := booking != account.grant:
                self._ledger.recall(account, booking)
            yield CHANGE_MS if recalled else LOOK_MS

    def _lowered(self, account: Account, kind: _Power, below_reserve: bool) -> Booking:
        booking = account.grant
        reserves = _reserves_once_confirmed(self._ledger, account) if self._counts_reserves else NO_RESERVES
        for slot in booking.firm if kind is _Power.FIRM else booking.optional:
            if slot not in self._slots or (kind is _Power.TENTATIVE and slot < booking.tentative_from):
                continue
            before_w = booking.total_w(slot)
            if (cut_w := min(before_w, self._excess_w(account, slot, before_w, reserves, below_reserve))) <= 0:
                continue
            if kind is _Power.FIRM:
                firm = with_slot(booking.firm, slot, account.limits.round_down_w(booking.firm[slot] - cut_w))
                booking = Booking(firm, booking.optional, booking.tentative_from)
            else:
                booking = less_optional(booking, account.limits, slot, cut_w)
            in_slot = reserves.only(slot) if reserves.held else reserves
            _count(self._expected, account, {slot: before_w}, in_slot, -1)
            _count(self._expected, account, {slot: booking.total_w(slot)}, in_slot, 1)
        return booking

    def _excess_w(self, account: Account, slot: int, own_w: int, reserves: Reserves, below_reserve: bool) -> int:
        """How much of a vehicle's power in a slot is too much."""
        expected = self._expected
        if not reserves.held:
            return -expected.spare_w(account, slot)
        if not below_reserve:
            return own_w - expected.beside_reserves_w(account, slot, own_w, reserves)
        # If only a pending reserve is over, what was cut here would be granted again at once.
        fits_now_w = self._ledger.headroom.beside_power_w(account, slot, own_w, account.reserves)
        return own_w - max(fits_now_w, expected.beside_power_w(account, slot, own_w, reserves))
