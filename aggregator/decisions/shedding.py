"""Recalls for a cap that is lower than what is granted."""

from aggregator.decisions.ledger import Account, Ledger
from valleyfill.model.limits import NO_FLOOR, Floor, Limits
from valleyfill.model.needs import slack_h
from valleyfill.model.slots import Booking, upper, with_slot


def shed(ledger: Ledger) -> None:
    """Recall optional power first, then from whoever has most slack.

    What a vehicle out of reach holds cannot be counted on to come back, so the others give way for it.
    """
    over = ledger.over_slots()
    if any(account.promised_floor.watts for account in ledger.floored.values()):
        over = [slot for slot in ledger.slots if ledger.taken_w(slot) > ledger.cap_w(slot)]
    if not over:
        return
    excess_w = {slot: -ledger.cap_w(slot) for slot in over}
    holders = [account for account in ledger.accounts.values() if account.held or account.grant.optional]
    for account in dict.fromkeys([*holders, *ledger.floored.values()]):
        counted = ledger.bound(account)
        if ledger.is_reachable(account):
            counted = upper(ledger.spread(_floor(ledger, account)), account.grant.total())
        for slot, watts in counted.items():
            if slot in excess_w:
                excess_w[slot] += watts
    if max(excess_w.values()) <= 0:
        return  # the recalls are out, and only their confirmations are awaited
    if not any(excess_w.get(slot, 0) > 0 for account in holders for slot in account.grant.total()):
        return  # what is over cannot be recalled
    for account in list(ledger.promised.values()):
        ledger.drop_promise(account)
    for account in holders:
        ledger.catch_up(account)
    holders.sort(key=lambda account: -slack_h(account.needs, account.limits))
    reachable_ones = [account for account in holders if ledger.is_reachable(account)]
    others = [account for account in holders if not ledger.is_reachable(account)]
    _cut(ledger, others, excess_w, "pencilled")
    for accounts in (reachable_ones, others):
        for kind in ("optional", "firm"):
            _cut(ledger, accounts, excess_w, kind)
        # Where the floors alone are too much, none of them counts as booked.
        for kind in ("optional", "firm"):
            _cut(ledger, [account for account in accounts if account.key in ledger.floored], excess_w, kind, False)
        # The last resort is told to vehicles out of reach, in case they hear: they alone are left over the cap.
        excess_w = {slot: sum(a.grant.total_w(slot) for a in others) - ledger.cap_w(slot) for slot in over}


def less_optional(booking: Booking, limits: Limits, slot: int, watts: int) -> Booking:
    """With at least `watts` less in a slot, as far as its optional power goes."""
    left_w = limits.floor_w(booking.total_w(slot) - watts) - booking.firm.get(slot, 0)
    return Booking(booking.firm, with_slot(booking.optional, slot, left_w), booking.pencil_from)


def _floor(ledger: Ledger, account: Account) -> Floor:
    """What will be held once the vehicle has confirmed, and its promise is kept."""
    if account.vehicle in ledger.trusted or not ledger.is_reachable(account):
        return max(account.held_floors, key=lambda floor: floor.watts, default=NO_FLOOR)
    return account.promised_floor if account.promised_floor.watts else account.floor


def _cut(ledger: Ledger, accounts: list[Account], excess_w: dict[int, int], kind: str, spare: bool = True) -> None:
    """Power within a floor frees nothing, so `spare` leaves it alone."""
    for account in accounts:
        booking, floor = account.grant, _floor(ledger, account)
        for slot in booking.firm if kind == "firm" else booking.optional:
            if excess_w.get(slot, 0) <= 0 or (kind == "pencilled" and slot < booking.pencil_from):
                continue
            if not spare and ledger.bound_w(slot) <= ledger.cap_w(slot):
                continue  # only a promise is over; what was cut here would be granted again at once
            before_w, floor_w = booking.total_w(slot), floor.at(slot)
            if (cut_w := min(excess_w[slot], before_w - floor_w) if spare else before_w) <= 0:
                continue
            if kind == "firm":
                firm = with_slot(booking.firm, slot, account.limits.floor_w(booking.firm[slot] - cut_w))
                booking = Booking(firm, booking.optional, booking.pencil_from)
            else:
                booking = less_optional(booking, account.limits, slot, cut_w)
            excess_w[slot] -= max(before_w, floor_w) - max(booking.total_w(slot), floor_w)
        if booking != account.grant:
            ledger.recall(account, booking)
