"""The aggregator's side of the booking protocol: what each vehicle's message does, and what it is told."""

import functools
import math
from collections.abc import Iterator, Mapping
from dataclasses import replace

from aggregator.allocation import failsafe_reserves, shedding, time_slicing, waiting_list
from aggregator.allocation.time_slicing import CHANGE_MS, GLANCE_MS, PLAN_MS, SlicedTask, Work
from aggregator.ledger.account import Account, Key
from aggregator.ledger.clock_steps import ClockEpoch
from aggregator.ledger.ledger import Ledger
from aggregator.pricing.early_departures import EarlyDepartures
from aggregator.protocol.outbox import Outbox
from valleyfill.model.errors import FormatError
from valleyfill.model.limits import FailsafeReserve
from valleyfill.model.planner import Outlook, cover
from valleyfill.model.slots import DAY_S, Booking
from valleyfill.protocol.messages import Confirm, Grant, Hello, Holdings, Presence, Request, Run, Status
from valleyfill.protocol.topics import is_name

_ALLOT_S = 5.0
_NOTHING = Holdings()
_NO_RUN = Run()
_MAX_EPOCH = 2**40
_MAX_INSTALLATIONS = 16  # of one vehicle, that all hold power
_FORGET_S = 90 * DAY_S
_STATUS_WITHIN_S = 30.0  # of coming online
_TWINS_S = 3600.0  # of warning, after two installations of a vehicle were last seen taking turns


class RequestHandler:
    def __init__(self, ledger: Ledger) -> None:
        self.ledger = ledger
        self.outlook = Outlook(ledger.grid.slot_s, ledger.first, [0.0] * ledger.grid.slots)
        self.early_departures = EarlyDepartures()
        self.statuses: dict[str, Status] = {}
        self.clock_epoch = ClockEpoch()
        self.frozen = False  # nothing can be saved, so power is only ever recalled
        self.learned = 0  # grants that vehicles held and the ledger lacked; for its reader to reset
        self._fallbacks_w: Mapping[str, int] = {}
        self._presences: dict[str, Presence] = {}
        self._first_online_s = math.inf
        self._runs: dict[Key, Run] = {}
        self._speakers: dict[str, list[str]] = {}  # the last installations to speak for a vehicle
        self._twins_s: dict[str, float] = {}
        self._installations: dict[str, list[Account]] = {}
        self._outbox = Outbox(ledger)
        self._allotting = SlicedTask(ledger, self._allot_failsafes)
        self._shedding = SlicedTask(ledger, lambda: shedding.shed(ledger))
        self._serving = SlicedTask(ledger, self._serve_waiting)
        self._keeping = SlicedTask(ledger, self._grant_pending)
        self.shedding = False  # for a lowered cap, and not yet done
        self.recalling = False  # that has got as far as the recalls
        self._allotted_s = -math.inf
        self._silent = frozenset[Key]()
        for account in ledger.accounts.values():
            self._installations.setdefault(account.vehicle, []).append(account)

    def installations(self, vehicle: str) -> list[Account]:
        return self._installations.get(vehicle, [])

    def on_request(self, vehicle: str, message: Hello | Request | Confirm) -> None:
        account = self._account(vehicle, message.installation)
        # A late message from an installation that has been replaced does not bring it back.
        presence = self._presences.get(vehicle)
        replaced = presence is not None and presence.online and presence.installation != account.installation
        self._set_online(account, not replaced)
        if isinstance(message, Confirm):
            self.ledger.confirm(account, message.stamp)
            return
        self._note_speaker(account, message.run)
        if isinstance(message, Hello):
            self._learn(account, message.holdings)
            taken = False
        elif self.frozen:
            return  # it asks again
        else:
            taken = self._take(account, message)
        self._outbox.answers[account.key] = (message.nonce, taken)

    def on_status(self, vehicle: str, status: Status) -> None:
        self._learn(account := self._account(vehicle, status.installation), status.holdings)
        # Holdings are large, and needed again only if saving what they taught should fail.
        self.statuses[vehicle] = status if account.key in self.ledger.unsaved else replace(status, holdings=_NOTHING)

    def learn_again(self) -> None:
        """After accounts have been put back to what is on disk."""
        self.set_fallbacks(self._fallbacks_w)
        self._outbox.repeat_all()
        for task in self._tasks():
            task.drop()
        for vehicle, status in list(self.statuses.items()):
            if account := self.ledger.accounts.get((vehicle, status.installation)):
                self._learn(account, status.holdings)

    def on_presence(self, vehicle: str, presence: Presence) -> None:
        # A broker may publish a last will long after the successor has logged in. It speaks only for its own.
        known = self._presences.get(vehicle)
        if presence.online:
            self._first_online_s = min(self._first_online_s, self.ledger.now.mono_s)
        if presence.online or known is None or known.installation == presence.installation:
            self._presences[vehicle] = presence
        for account in self.installations(vehicle):
            if presence.online or presence.installation == account.installation:
                self._set_online(account, presence == Presence(account.installation, True))
            if account.online and account.confirm_owed:
                # Behind a bridge it never noticed the break, and asks nothing.
                self.ledger.untold[account.key] = account

    def forget_presences(self) -> None:
        """The broker says again who is there, unless it has come back empty."""
        self._presences = {}
        for account in self.ledger.accounts.values():
            account.online = False

    def set_fallbacks(self, fallbacks_w: Mapping[str, int]) -> None:
        self._fallbacks_w = fallbacks_w
        for account in self.ledger.accounts.values():
            self.ledger.set_fallback(account, fallbacks_w.get(account.vehicle, 0))

    def online_without_status(self) -> list[str]:
        """Mosquitto grants a subscription that its ACL forbids, and then sends nothing."""
        if self.statuses or self.ledger.now.mono_s - self._first_online_s < _STATUS_WITHIN_S:
            return []
        return [vehicle for vehicle, presence in self._presences.items() if presence.online]

    def twins(self) -> list[str]:
        return [vehicle for vehicle, at_s in self._twins_s.items() if self.ledger.now.mono_s - at_s < _TWINS_S]

    def prune(self) -> None:
        """Forget empty accounts that another installation has replaced, or that have long been silent."""
        for vehicle, accounts in list(self._installations.items()):
            replaced = len(accounts) > 1 and any(account.online for account in accounts)
            if replaced or all(0 < a.needs.at_s < self.ledger.now.utc_s - _FORGET_S for a in accounts):
                self._close([account for account in accounts if not account.online])
            if not accounts:
                del self._installations[vehicle]

    def settle(self) -> None:
        """In a large fleet some of it may be left until `due_s`."""
        if not self.frozen and (self.ledger.with_failsafe or self._allotting.due_s() < math.inf):
            self._allot()
        self.shed()
        if not (self.frozen or self.shedding):
            self._serve()

    def shed(self) -> None:
        untold = len(self.ledger.untold)
        self.shedding = self._shedding.do_some(or_start=shedding.is_called_for(self.ledger))
        self.recalling = self.shedding and len(self.ledger.untold) > untold

    def settle_at_once(self) -> None:
        for work in (self._allot_failsafes(), shedding.shed(self.ledger), self._grant_pending(), self._serve_waiting()):
            time_slicing.at_once(work)

    def grants(self) -> Iterator[tuple[str, Grant]]:
        """What to send once the ledger's changes are on disk."""
        ledger = self.ledger
        told = self._outbox.take()
        free_w = list(map(ledger.free_w, ledger.slots)) if told else []
        rooms_w: dict[int, tuple[int, ...]] = {}
        for account, (nonce, taken) in told:
            most_w = account.limits.max_w
            if account.key in ledger.with_failsafe:
                own_w = (ledger.room_w(account, slot) - account.grant.total_w(slot) for slot in ledger.slots)
                room_w = tuple(min(max(0, watts), most_w) for watts in own_w)
            elif not (room_w := rooms_w.get(most_w, ())):
                room_w = rooms_w[most_w] = tuple([watts if watts < most_w else most_w for watts in free_w])
            yield (
                account.vehicle,
                Grant(
                    installation=account.installation,
                    stamp=account.stamp,
                    seq=account.seq,
                    nonce=nonce,
                    taken=taken,
                    time_s=ledger.now.utc_s,
                    grid=ledger.grid,
                    booking=account.grant.since(ledger.first),
                    room_w=room_w,
                    confirm=account.confirm_owed,
                    failsafe=account.failsafe,
                    fallback_w=account.fallback_w and account.booked_fallback_w,
                    clock=self.clock_epoch.number,
                    synchronised=self.clock_epoch.synchronised,
                    run=self._runs.get(account.key, _NO_RUN),
                ),
            )

    def due_s(self) -> float:
        under_way = [self._shedding] if self.frozen else self._tasks()
        return min(self._outbox.due_s(), *(task.due_s() for task in under_way))

    def _tasks(self) -> list[SlicedTask]:
        return [self._allotting, self._shedding, self._keeping, self._serving]

    def _allot(self) -> None:
        if self.ledger.failsafes_changed:
            self._allotting.want()
        self._allotting.do_some(or_start=True)

    def _allot_failsafes(self) -> Work:
        ledger = self.ledger
        silent = frozenset(key for key, account in ledger.with_failsafe.items() if not ledger.is_reachable(account))
        # Those without a floor come and go too, but a pass over the whole fleet is not worth making for each.
        stale = ledger.room_changed and ledger.waiting and ledger.now.mono_s - self._allotted_s > _ALLOT_S
        if ledger.failsafes_changed or silent != self._silent or stale:
            self._allotted_s = ledger.now.mono_s
            self._silent = silent
            ledger.failsafes_changed = False
            yield from failsafe_reserves.allot(ledger)
        ledger.grant_pending_failsafes()
        yield 2 * len(ledger.with_failsafe) * GLANCE_MS

    def _serve(self) -> None:
        ledger = self.ledger
        self._keeping.do_some(or_start=bool(ledger.pending))
        if ledger.room_changed and ledger.waiting:
            self._serving.want()
        self._serving.do_some()
        ledger.room_changed = False

    def _grant_pending(self) -> Work:
        for account in list(self.ledger.pending.values()):
            self.ledger.grant_pending([account])
            yield CHANGE_MS

    def _serve_waiting(self) -> Work:
        ledger = self.ledger
        skipped = min(max(0, ledger.first - self.outlook.first), ledger.grid.slots)
        prices = [*self.outlook.prices[skipped:], *[self.outlook.prices[-1]] * skipped]
        outlook = self.outlook = replace(self.outlook, first=ledger.first, prices=prices)
        # Power within a vehicle's own floor is free to it, and to nobody else.
        for account in [account for key, account in ledger.with_failsafe.items() if key in ledger.waiting]:
            if not account.pending_grant and ledger.is_reachable(account):
                ledger.catch_up(account)
                room = functools.partial(ledger.room_w, account)
                grant = account.grant
                firm = cover(account.needs, account.limits, outlook, room, grant.firm)
                if firm != grant.firm:
                    optional = {slot: watts for slot, watts in grant.optional.items() if slot not in firm}
                    ledger.set_pending(account, Booking(firm, optional, grant.tentative_from))
                    ledger.grant_pending([account])
                yield PLAN_MS
        yield from waiting_list.serve(ledger, outlook)
        yield from self._grant_pending()

    def _account(self, vehicle: str, installation: str) -> Account:
        if account := self.ledger.accounts.get((vehicle, installation)):
            return account
        if not is_name(installation):
            raise FormatError("a bad installation")
        if len(self.installations(vehicle)) >= _MAX_INSTALLATIONS:
            self._close(self.installations(vehicle))
        if len(self.installations(vehicle)) >= _MAX_INSTALLATIONS:
            raise FormatError(f"{_MAX_INSTALLATIONS} earlier installations of this vehicle hold power: release it")
        account = self.ledger.open(vehicle, installation)
        account.online = self._presences.get(vehicle) == Presence(installation, True)
        self._installations.setdefault(vehicle, []).append(account)
        self.ledger.set_fallback(account, self._fallbacks_w.get(vehicle, 0))
        return account

    def _close(self, accounts: list[Account]) -> None:
        for account in list(accounts):
            if self.ledger.close(account):
                self._installations[account.vehicle].remove(account)
                self._outbox.answers.pop(account.key, None)
                self._runs.pop(account.key, None)

    def _note_speaker(self, account: Account, run: Run) -> None:
        if run.clock == self.clock_epoch.number and run > self._runs.get(account.key, _NO_RUN):
            self._runs[account.key] = run
        speakers = self._speakers.setdefault(account.vehicle, [])
        if speakers[-1:] != [account.installation]:
            speakers[:] = [*speakers[-3:], account.installation]
            # One late message from a replaced installation would show as a turn too, but not as two.
            if len(speakers) == 4 and speakers[:2] == speakers[2:]:
                self._twins_s[account.vehicle] = self.ledger.now.mono_s

    def _set_online(self, account: Account, online: bool) -> None:
        self.ledger.room_changed |= online and not account.online
        account.online = online

    def _learn(self, account: Account, holdings: Holdings) -> None:
        """Take over what a vehicle holds from a ledger before this one, or from a later copy of it."""
        if account.lacks(holdings.stamp) and holdings.stamp.epoch < _MAX_EPOCH:
            self.learned += 1
            failsafe = FailsafeReserve(
                holdings.failsafe.watts, holdings.failsafe.from_slot * holdings.slot_s // self.ledger.grid.slot_s
            )
            self.ledger.adopt(account, holdings.stamp, _on_grid(holdings, self.ledger), failsafe)

    def _take(self, account: Account, request: Request) -> bool:
        if request.seq == account.seq:
            return True  # a repeat
        # Room that has freed up is for those who wait, so they go first. That may change this vehicle's grant.
        if self.ledger.waiting and len(self.ledger.accounts) <= time_slicing.SMALL_FLEET:
            self._serve()
        # A plan made before the last grant would undo a recall or an offer that the vehicle has not seen.
        if request.seq < account.seq or request.basis != account.stamp:
            return False
        ledger = self.ledger
        stay = request.needs.current_stay
        account.seq = request.seq
        account.cluster = request.cluster
        account.limits = request.limits
        if account.needs.current_stay and not request.plugged:
            self.early_departures.note_departure(account.needs, ledger.now.utc_s)
        account.needs = request.needs
        account.known = account.stamp
        if request.failsafe_draw != account.failsafe_draw:
            ledger.declare(account, request.failsafe_draw)
            self._allot()
        stay_end = math.ceil(stay.end_s / ledger.grid.slot_s) if stay and request.plugged else 0
        ledger.book(account, Booking(request.firm, request.optional, stay_end if request.optional else 0))
        return True


def _on_grid(holdings: Holdings, ledger: Ledger) -> dict[int, int]:
    power: dict[int, int] = {}
    slot_s = ledger.grid.slot_s
    for slot, watts in holdings.power.items():
        for own in range(slot * holdings.slot_s // slot_s, -(-(slot + 1) * holdings.slot_s // slot_s)):
            power[own] = max(watts, power.get(own, 0))
    return power
