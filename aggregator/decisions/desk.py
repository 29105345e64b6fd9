"""The aggregator's side of the booking protocol: what each vehicle's message does, and what it is told."""

import functools
import math
from collections.abc import Iterator
from dataclasses import replace

from aggregator.decisions import floors, shedding, waiting
from aggregator.decisions.habits import Habits
from aggregator.decisions.ledger import Account, Key, Ledger
from valleyfill.model.errors import FormatError
from valleyfill.model.limits import Floor
from valleyfill.model.messages import Confirm, Grant, Hello, Holdings, Presence, Request, Stamp, Status
from valleyfill.model.needs import SHORT_KWH
from valleyfill.model.planner import Outlook, cover
from valleyfill.model.slots import Booking
from valleyfill.model.topics import is_name

_REPEAT_S = (3.0, 60.0)  # between repeats of a grant that is not confirmed
_ALLOT_S = 5.0
_MAX_EPOCH = 2**40
_MAX_INSTALLATIONS = 16


class Desk:
    def __init__(self, ledger: Ledger) -> None:
        self.ledger = ledger
        self.outlook = Outlook(ledger.grid.slot_s, ledger.first, [0.0] * ledger.grid.slots)
        self.habits = Habits()
        self.statuses: dict[str, Status] = {}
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
        self._set_online(account, True)
        if isinstance(message, Confirm):
            self.ledger.confirm(account, message.stamp)
            return
        if isinstance(message, Hello):
            self._learn(account, message.holdings)
            taken = False
        else:
            taken = self._take(account, message)
        self._answers[account.key] = (message.nonce, taken)

    def on_status(self, vehicle: str, status: Status) -> None:
        self._learn(self._account(vehicle, status.installation), status.holdings)
        self.statuses[vehicle] = status

    def on_presence(self, vehicle: str, presence: Presence) -> None:
        for account in self.installations(vehicle):
            self._set_online(account, presence.online and account.installation == presence.installation)

    def settle(self) -> None:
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
            waiting.serve(self.ledger, self.outlook)

    def _account(self, vehicle: str, installation: str) -> Account:
        if account := self.ledger.accounts.get((vehicle, installation)):
            return account
        if not is_name(installation) or len(self.installations(vehicle)) >= _MAX_INSTALLATIONS:
            raise FormatError("a bad installation, or too many for one vehicle")
        account = self.ledger.open(vehicle, installation)
        self._installations.setdefault(vehicle, []).append(account)
        return account

    def _set_online(self, account: Account, online: bool) -> None:
        self.ledger.room_changed |= online and not account.online
        account.online = online

    def _learn(self, account: Account, holdings: Holdings) -> None:
        """Take over what a vehicle holds from a ledger before this one, or from a later copy of it."""
        never_granted = account.stamp.revision == 0 and holdings.stamp not in (Stamp(), account.stamp)
        if (never_granted or holdings.stamp > account.stamp) and holdings.stamp.epoch < _MAX_EPOCH:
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
        account.needs = request.needs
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
