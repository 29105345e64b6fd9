"""The aggregator's side of the booking protocol: what each vehicle's message does, and what it is told."""

import functools
import math
from collections.abc import Iterator, Mapping
from dataclasses import replace

from aggregator.decisions import floors, shedding, waiting
from aggregator.decisions.clock import Era
from aggregator.decisions.habits import Habits
from aggregator.decisions.ledger import Account, Key, Ledger
from valleyfill.model.errors import FormatError
from valleyfill.model.limits import Floor
from valleyfill.model.messages import Confirm, Grant, Hello, Holdings, Presence, Request, Run, Status
from valleyfill.model.needs import SHORT_KWH
from valleyfill.model.planner import Outlook, cover
from valleyfill.model.slots import DAY_S, Booking
from valleyfill.model.topics import is_name

_REPEAT_S = (3.0, 60.0)  # between repeats of a grant that is not confirmed
_ALLOT_S = 5.0
_MAX_EPOCH = 2**40
_MAX_INSTALLATIONS = 16  # of one vehicle, that all hold power
_FORGET_S = 90 * DAY_S
_TWINS_S = 3600.0  # of warning, after two installations of a vehicle were last seen taking turns


class Desk:
    def __init__(self, ledger: Ledger) -> None:
        self.ledger = ledger
        self.outlook = Outlook(ledger.grid.slot_s, ledger.first, [0.0] * ledger.grid.slots)
        self.habits = Habits()
        self.statuses: dict[str, Status] = {}
        self.era = Era()
        self.frozen = False  # nothing can be saved, so power is only ever recalled
        self.learned = 0  # grants that vehicles held and the ledger lacked; for its reader to reset
        self._fallbacks_w: Mapping[str, int] = {}
        self._presences: dict[str, Presence] = {}
        self._runs: dict[Key, Run] = {}
        self._speakers: dict[str, list[str]] = {}  # the last installations to speak for a vehicle
        self._twins_s: dict[str, float] = {}
        self._installations: dict[str, list[Account]] = {}
        self._answers: dict[Key, tuple[int, bool]] = {}
        self._repeat_s: dict[Key, float] = {}
        self._allotted_s, self._silent = -math.inf, frozenset[Key]()
        for account in ledger.accounts.values():
            self._installations.setdefault(account.vehicle, []).append(account)
            if account.confirm_owed:
                self._repeat_s[account.key] = 0.0

    def installations(self, vehicle: str) -> list[Account]:
        return self._installations.get(vehicle, [])

    def on_request(self, vehicle: str, message: Hello | Request | Confirm) -> None:
        account = self._account(vehicle, message.installation)
        # A late message from an installation that has been replaced does not bring it back.
        presence = self._presences.get(vehicle)
        self._set_online(account, presence is None or presence.installation == account.installation)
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
        self._answers[account.key] = (message.nonce, taken)

    def on_status(self, vehicle: str, status: Status) -> None:
        self._learn(self._account(vehicle, status.installation), status.holdings)
        self.statuses[vehicle] = status

    def learn_again(self) -> None:
        """After accounts have been put back to what is on disk."""
        self.set_fallbacks(self._fallbacks_w)
        for vehicle, status in list(self.statuses.items()):
            if account := self.ledger.accounts.get((vehicle, status.installation)):
                self._learn(account, status.holdings)

    def on_presence(self, vehicle: str, presence: Presence) -> None:
        self._presences[vehicle] = presence
        for account in self.installations(vehicle):
            self._set_online(account, presence == Presence(account.installation, True))

    def forget_presences(self) -> None:
        """The broker says again who is there, unless it has come back empty."""
        self._presences = {}
        for account in self.ledger.accounts.values():
            account.online = False

    def set_fallbacks(self, fallbacks_w: Mapping[str, int]) -> None:
        self._fallbacks_w = fallbacks_w
        for account in self.ledger.accounts.values():
            self.ledger.set_fallback(account, fallbacks_w.get(account.vehicle, 0))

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
        if self.frozen:
            shedding.shed(self.ledger)
            return
        self._allot_floors()
        shedding.shed(self.ledger)
        self._serve()

    def grants(self) -> Iterator[tuple[str, Grant]]:
        """What to send once the ledger's changes are on disk: recalls first."""
        ledger, mono_s = self.ledger, self.ledger.now.mono_s
        self._repeat_s = {key: due_s for key, due_s in self._repeat_s.items() if ledger.accounts[key].confirm_owed}
        repeats = [key for key, due_s in self._repeat_s.items() if due_s <= mono_s]
        keys = dict.fromkeys([*ledger.untold, *repeats, *self._answers])
        answers, self._answers, ledger.untold = self._answers, {}, {}
        free_w = [ledger.free_w(slot) for slot in ledger.slots] if keys else []
        for account in sorted((ledger.accounts[key] for key in keys), key=lambda account: not account.confirm_owed):
            if account.confirm_owed:
                wait_s = min(max(_REPEAT_S[0], mono_s - account.owed_since_s), _REPEAT_S[1])
                self._repeat_s[account.key] = mono_s + wait_s
            if not account.online:
                continue  # it asks when it is back
            nonce, taken = answers.get(account.key, (0, False))
            most_w, room_w = account.limits.max_w, free_w
            if account.key in ledger.floored:
                room_w = [max(0, ledger.room_w(account, s) - account.grant.total_w(s)) for s in ledger.slots]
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
                    room_w=tuple(watts if watts < most_w else most_w for watts in room_w),
                    confirm=account.confirm_owed,
                    floor=account.floor,
                    fallback_w=account.booked_fallback_w,
                    clock=self.era.number,
                    synchronised=self.era.synchronised,
                    run=self._runs.get(account.key, Run()),
                ),
            )

    def due_s(self) -> float:
        return min(self._repeat_s.values(), default=math.inf)

    def _allot_floors(self) -> None:
        ledger = self.ledger
        if not ledger.floored:
            return
        silent = frozenset(key for key, account in ledger.floored.items() if not ledger.is_reachable(account))
        # Those without a floor come and go too, but a pass over the whole fleet is not worth making for each.
        stale = ledger.room_changed and ledger.waiting and ledger.now.mono_s - self._allotted_s > _ALLOT_S
        if ledger.floors_changed or silent != self._silent or stale:
            self._allotted_s, self._silent, ledger.floors_changed = ledger.now.mono_s, silent, False
            floors.allot(ledger)
        ledger.keep_floor_promises()

    def _fill_floors(self) -> None:
        """Power within a vehicle's own floor is free to it, and to nobody else."""
        ledger = self.ledger
        for account in ledger.floored.values():
            if account.missing_kwh > SHORT_KWH and not account.promise and ledger.is_reachable(account):
                ledger.catch_up(account)
                room, grant = functools.partial(ledger.room_w, account), account.grant
                firm = cover(account.needs, account.limits, self.outlook, room, grant.firm)
                if firm != grant.firm:
                    optional = {slot: watts for slot, watts in grant.optional.items() if slot not in firm}
                    ledger.promise(account, Booking(firm, optional, grant.pencil_from))

    def _serve(self) -> None:
        if self.ledger.room_changed or self.ledger.promised:
            self.ledger.keep_promises()
        if self.ledger.room_changed:
            skipped = min(max(0, self.ledger.first - self.outlook.first), self.ledger.grid.slots)
            prices = [*self.outlook.prices[skipped:], *[self.outlook.prices[-1]] * skipped]
            self.outlook = replace(self.outlook, first=self.ledger.first, prices=prices)
            self._fill_floors()
            with self.ledger.without_floor_bound():
                waiting.serve(self.ledger, self.outlook)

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
                for index in (self._answers, self._repeat_s, self._runs):
                    index.pop(account.key, None)

    def _note_speaker(self, account: Account, run: Run) -> None:
        if run.clock == self.era.number and run > self._runs.get(account.key, Run()):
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
            floor = Floor(holdings.floor.watts, holdings.floor.from_slot * holdings.slot_s // self.ledger.grid.slot_s)
            self.ledger.adopt(account, holdings.stamp, _on_grid(holdings, self.ledger), floor)

    def _take(self, account: Account, request: Request) -> bool:
        if request.seq == account.seq:
            return True  # a repeat
        # Room that has freed up is for those who wait, so they go first. That may change this vehicle's grant.
        if self.ledger.waiting:
            self._serve()
        # A plan made before the last grant would undo a recall or an offer that the vehicle has not seen.
        if request.seq < account.seq or request.basis != account.stamp:
            return False
        ledger, stay = self.ledger, request.needs.current_stay
        account.seq, account.cluster, account.limits = request.seq, request.cluster, request.limits
        if account.needs.current_stay and not request.plugged:
            self.habits.note_departure(account.needs, ledger.now.utc_s)
        account.needs, account.known = request.needs, account.stamp
        if request.unattended != account.unattended:
            ledger.declare(account, request.unattended)
            self._allot_floors()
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
