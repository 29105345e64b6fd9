"""Runs the work that shares out the cap, in its order: failsafe reserves, load shedding, and the waiting list."""

import functools
import math

from aggregator.allocation import failsafe_reserves, packing, shedding, waiting_list
from aggregator.allocation.safe_shares import SafeShares
from aggregator.allocation.time_slicing import CHANGE_MS, GLANCE_MS, PLAN_MS, SlicedTask, Work, at_once
from aggregator.allocation.turns import Turns
from aggregator.ledger.account import Key
from aggregator.ledger.ledger import Ledger
from aggregator.pricing.circuit_prices import CircuitPrices
from valleyfill.model.planner import Outlook, cover
from valleyfill.model.slots import Booking

_RESHARE_S = 5.0  # between passes over the failsafe reserves that are made only because a vehicle is short
_PACKINGS = 3  # at most, for each set of prices


class Allocator:
    """Makes the grants that no vehicle has asked for: recalls, offers and failsafe reserves.

    In a large fleet the work is done a slice at a time, and `due_s` says when to go on.
    """

    def __init__(self, ledger: Ledger) -> None:
        self._ledger = ledger
        self.outlook = Outlook(ledger.grid.slot_s, ledger.first, [0.0] * ledger.grid.slots)
        self.recalls_only = False  # the ledger cannot be saved, so nothing may be granted
        self.shedding = False  # a pass for a lowered cap is under way
        self.recalling = False  # and its last slice made recalls
        self.may_pack = True  # but not into room that is only on trial
        self._sharing = SlicedTask(ledger, self._share_failsafes)
        self._shedding = SlicedTask(ledger, lambda: shedding.shed(ledger))
        self._granting = SlicedTask(ledger, self._grant_pending)
        self._serving = SlicedTask(ledger, self._serve_waiting)
        self._tasks = (self._sharing, self._shedding, self._granting, self._serving)
        self._safe_shares = SafeShares(ledger)
        self._turns = Turns(ledger)
        self._shared_s = -math.inf
        self._shares_are_stale = False
        self._silent = frozenset[Key]()
        self._circuit_prices: CircuitPrices | None = None
        self._packings = 0  # still to be made

    def set_outlook(self, outlook: Outlook, circuit_prices: CircuitPrices | None = None) -> None:
        """The prices by which offers and moves are placed."""
        self.outlook = outlook
        self._circuit_prices = circuit_prices
        self._packings = _PACKINGS if circuit_prices else 0

    def stop_granting(self) -> None:
        """The ledger has gone back to what is on disk, so work under way no longer fits it."""
        self.recalls_only = True
        for task in self._tasks:
            task.drop()

    def resume_granting(self) -> None:
        self.recalls_only = False

    def settle(self) -> None:
        """Do all the work that is due, or a slice of it."""
        has_reserves = self._ledger.with_failsafe or self._turns.are_set
        if not self.recalls_only and (has_reserves or self._sharing.due_s() < math.inf):
            self.share_failsafes()
        self.shed()
        if not (self.recalls_only or self.shedding):
            self.serve_waiting()
            self._safe_shares.share()

    def settle_with_confirmations(self, most_rounds: int) -> None:
        """Settle in one go, as if every vehicle that is online confirmed at once. For a dry run or a study."""
        ledger = self._ledger
        for _ in range(most_rounds):
            if ledger.with_failsafe:
                at_once(self._share_failsafes())
            for work in (shedding.shed(ledger), self._grant_pending(), self._serve_waiting()):
                at_once(work)
            owing = [account for account in ledger.accounts.values() if account.confirm_owed and account.online]
            if not owing:
                break
            for account in owing:
                ledger.confirm(account, account.stamp)

    def share_failsafes(self) -> None:
        if self._ledger.failsafes_changed:
            self._sharing.want()
        self._sharing.do_some(or_start=True)

    def shed(self) -> None:
        untold = len(self._ledger.untold)
        self.shedding = self._shedding.do_some(or_start=shedding.is_called_for(self._ledger))
        self.recalling = self.shedding and len(self._ledger.untold) > untold

    def serve_waiting(self) -> None:
        ledger = self._ledger
        self._granting.do_some(or_start=bool(ledger.pending))
        if (ledger.room_changed and ledger.waiting) or (self._packings and not ledger.pending):
            self._serving.want()
        self._serving.do_some()
        ledger.mark_served()

    def due_s(self) -> float:
        return self._shedding.due_s() if self.recalls_only else min(task.due_s() for task in self._tasks)

    def _share_failsafes(self) -> Work:
        ledger = self._ledger
        silent = frozenset(key for key, account in ledger.with_failsafe.items() if not ledger.is_reachable(account))
        # Vehicles with no reserve change the shares too, but a pass over the whole fleet for each would be too slow.
        self._shares_are_stale |= bool(ledger.room_changed and ledger.waiting)
        is_due = self._shares_are_stale and ledger.now.mono_s - self._shared_s > _RESHARE_S
        if ledger.failsafes_changed or silent != self._silent or is_due:
            self._shares_are_stale = False
            self._shared_s = ledger.now.mono_s
            self._silent = silent
            ledger.mark_failsafes_shared()
            yield from failsafe_reserves.allot(ledger, self._turns)
        ledger.grant_pending_failsafes()
        yield 2 * len(ledger.with_failsafe) * GLANCE_MS

    def _grant_pending(self) -> Work:
        for account in list(self._ledger.pending.values()):
            self._ledger.grant_pending([account])
            yield CHANGE_MS

    def _serve_waiting(self) -> Work:
        ledger = self._ledger
        outlook = self.outlook.from_slot(ledger.first)
        self.outlook = outlook
        # Power within a vehicle's own failsafe reserve is free to it, and to nobody else. So is its turn.
        for account in list(filter(ledger.has_own_bounds, ledger.waiting.values())):
            # A reserve that it is giving up has been promised to others, and they would recall what it took of that.
            gives_up_reserve = any(held != account.failsafe for held in account.held_failsafes)
            if not (account.pending_grant or gives_up_reserve) and ledger.is_reachable(account):
                ledger.catch_up(account)
                room = functools.partial(ledger.room_w, account)
                grant = account.grant
                firm = cover(account.needs, account.limits, outlook, room, grant.firm)
                if firm != grant.firm:
                    optional = {slot: watts for slot, watts in grant.optional.items() if slot not in firm}
                    ledger.set_pending(account, Booking(firm, optional, grant.tentative_from))
                    ledger.grant_pending([account])
                yield PLAN_MS
        if self._packings and self.may_pack and not ledger.pending:
            self._packings -= 1
            if not (yield from packing.pack(ledger, outlook, self._circuit_prices)):
                self._packings = 0
        yield from waiting_list.serve(ledger, outlook)
        yield from self._grant_pending()
