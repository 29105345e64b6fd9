"""What each message from a vehicle does to the ledger, and the grants that answer them."""

import math
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace

from aggregator.allocation import time_slicing
from aggregator.allocation.allocator import Allocator
from aggregator.ledger.account import Account, LastWord
from aggregator.ledger.clock_steps import ClockEpoch
from aggregator.ledger.ledger import Ledger
from aggregator.pricing.early_departures import EarlyDepartures
from aggregator.protocol.circuit_news import CircuitNews
from aggregator.protocol.cloned_cards import CloneWatch
from aggregator.protocol.outbox import Outbox
from aggregator.protocol.silence import SilenceWatch
from valleyfill.model.errors import FormatError
from valleyfill.model.slots import DAY_S, Booking
from valleyfill.protocol.messages import Confirm, Grant, Hello, Holdings, Mounted, Presence, Quirk, Request, Status
from valleyfill.protocol.topics import is_name

_NOTHING = Holdings()
_MAX_EPOCH = 2**40
_MAX_INSTALLATIONS = 16  # of one vehicle, that all hold power
_FORGET_S = 90 * DAY_S
_STATUS_WITHIN_S = 30.0  # of coming online


class RequestHandler:
    """The aggregator's side of the booking protocol. It takes messages that have been admitted, and gives grants.

    The daemon, the fault simulation and the studies all book through it.
    """

    def __init__(self, ledger: Ledger, allocator: Allocator) -> None:
        self._ledger = ledger
        self._allocator = allocator
        self._outbox = Outbox(ledger)
        self.clones = CloneWatch()
        self.silences = SilenceWatch(ledger)
        self.early_departures = EarlyDepartures()
        self.circuit_news = CircuitNews(ledger)
        self._statuses: dict[str, Status] = {}
        self.statuses: Mapping[str, Status] = self._statuses
        self._presences: dict[str, Presence] = {}
        self._fallbacks_w: Mapping[str, int] = {}
        self._clock_epoch = ClockEpoch()
        self._adopted = 0
        self._first_online_s = math.inf

    def set_clock_epoch(self, clock_epoch: ClockEpoch) -> None:
        self._clock_epoch = clock_epoch

    def set_fallbacks(self, fallbacks_w: Mapping[str, int]) -> None:
        self._fallbacks_w = fallbacks_w
        for account in self._ledger.accounts.values():
            self._ledger.set_fallback(account, fallbacks_w.get(account.vehicle, 0))

    def on_request(self, vehicle: str, message: Hello | Request | Confirm) -> None:
        """Take a message from a vehicle's `request` topic. Raises FormatError if no account can be opened for it."""
        account = self._account(vehicle, message.installation)
        # A late message from an installation that has been replaced does not bring it back.
        presence = self._presences.get(vehicle)
        replaced = presence is not None and presence.online and presence.installation != account.installation
        self._ledger.set_online(account, not replaced)
        self.silences.on_heard(account)
        if isinstance(message, Confirm):
            self._ledger.confirm(account, message.stamp)
            return
        self.clones.note(account, message.run, self._clock_epoch.number, self._ledger.now.mono_s)
        if isinstance(message, Hello):
            self._adopt(account, message.holdings)
            self._outbox.answer(account, message.nonce, taken=False)
        elif not self._allocator.recalls_only:  # or else it gets no answer, and asks again
            self._outbox.answer(account, message.nonce, taken=self._take(account, message))

    def on_status(self, vehicle: str, status: Status, retained: bool = False) -> None:
        account = self._account(vehicle, status.installation)
        self._adopt(account, status.holdings)
        # Holdings are large, and needed again only if they were adopted and saving that should fail.
        self._statuses[vehicle] = status if account.key in self._ledger.unsaved else replace(status, holdings=_NOTHING)
        self._ledger.note_status(account, _last_word(status))
        self.silences.on_promise(account, status.pulse_s)
        self._on_sign_of_life(account, retained or not account.online)

    def on_presence(self, vehicle: str, presence: Presence, retained: bool = False) -> None:
        # A last will may come long after a successor has logged in, so it counts only for its own installation.
        known = self._presences.get(vehicle)
        if presence.online:
            self._first_online_s = min(self._first_online_s, self._ledger.now.mono_s)
        if presence.online or known is None or known.installation == presence.installation:
            self._presences[vehicle] = presence
        for account in self._ledger.installations(vehicle):
            if presence.online or presence.installation == account.installation:
                self._ledger.set_online(account, presence == Presence(account.installation, True))
                if account.online:
                    self._on_sign_of_life(account, retained)
                else:
                    self.silences.on_lost(account, retained or presence.online)
            if account.online and account.confirm_owed:
                # A vehicle behind an MQTT bridge never noticed the break, so it will not ask for its grant.
                self._ledger.tell_again(account)

    def forget_presences(self) -> None:
        """On a new connection the broker says again who is there, unless it has come back empty."""
        self._presences = {}
        for account in self._ledger.accounts.values():
            self._ledger.set_online(account, False)
        self.silences.on_new_connection()

    def after_undo(self) -> None:
        """The accounts have gone back to what is on disk. Fallbacks and what the vehicles hold still count."""
        self.set_fallbacks(self._fallbacks_w)
        self._ledger.follow_meters()
        self._outbox.repeat_all()
        for vehicle, status in self._statuses.items():
            if account := self._ledger.accounts.get((vehicle, status.installation)):
                self._adopt(account, status.holdings)

    def take_adopted(self) -> int:
        """How many grants the ledger lacked and has taken over from vehicles, since this was last asked."""
        adopted = self._adopted
        self._adopted = 0
        return adopted

    def online_without_status(self) -> list[str]:
        """The vehicles online, if no status has come from any. Mosquitto drops forbidden topics without a word."""
        if self._statuses or self._ledger.now.mono_s - self._first_online_s < _STATUS_WITHIN_S:
            return []
        return [vehicle for vehicle, presence in self._presences.items() if presence.online]

    def prune(self) -> None:
        """Forget empty accounts that another installation has replaced, or that have long been silent."""
        silent_before_s = self._ledger.now.utc_s - _FORGET_S
        for accounts in list(self._ledger.by_vehicle.values()):
            replaced = len(accounts) > 1 and any(account.online for account in accounts)
            if replaced or all(0 < account.needs.at_s < silent_before_s for account in accounts):
                self.close(account for account in accounts if not account.online)

    def close(self, accounts: Iterable[Account]) -> None:
        """Forget those of some accounts that hold nothing."""
        for account in list(accounts):
            if self._ledger.close(account):
                self._outbox.forget(account)
                self.clones.forget(account)
                self.silences.forget(account)
                self.circuit_news.forget(account)

    def grants(self) -> Iterator[tuple[str, Grant]]:
        """What to send to which vehicle, once the ledger's changes are on disk."""
        ledger = self._ledger
        told = self._outbox.take()
        free_w = [ledger.headroom.free_w(None, slot) for slot in ledger.slots] if told else []
        rooms_w: dict[int, tuple[int, ...]] = {}  # by most power: equal chargers are shown the same room
        pulse_s = self.silences.pulse_s
        for account, answer in told:
            most_w = account.limits.max_w
            if has_own_bounds := ledger.has_own_bounds(account):
                own_w = (ledger.room_w(account, slot) - account.grant.total_w(slot) for slot in ledger.slots)
                room_w = tuple(min(max(0, watts), most_w) for watts in own_w)
            elif not (room_w := rooms_w.get(most_w, ())):
                room_w = tuple([watts if watts < most_w else most_w for watts in free_w])
                rooms_w[most_w] = room_w
            if ledger.circuits and not has_own_bounds:
                room_w = ledger.circuits.within_lines_w(account, room_w)
            grant = Grant(
                installation=account.installation,
                stamp=account.stamp,
                seq=account.seq,
                nonce=answer.nonce,
                taken=answer.taken,
                time_s=ledger.now.utc_s,
                grid=ledger.grid,
                booking=account.grant.since(ledger.first),
                room_w=room_w,
                confirm=account.confirm_owed,
                failsafe=account.failsafe,
                fallback_w=account.booked_fallback_w if account.fallback_w else 0,
                clock=self._clock_epoch.number,
                synchronised=self._clock_epoch.synchronised,
                run=self.clones.latest_run(account),
                failsafe_room_w=account.failsafe_room_w,
                pulse_s=pulse_s,
                turn_comes=account.turn.comes,
                phases=ledger.phases(account),
                balance_counts=bool(ledger.circuits and ledger.circuits.loadings.limits_unbalance(account.vehicle)),
                circuit_prices=self.circuit_news.prices_to_tell(account),
                full_circuit=self.circuit_news.full_circuit_to_tell(account),
                safe_amps=account.safe_amps,
            )
            yield account.vehicle, grant

    def due_s(self) -> float:
        """When `grants` next has something to send."""
        return self._outbox.due_s()

    def _on_sign_of_life(self, account: Account, may_be_old: bool) -> None:
        if may_be_old:
            self.silences.on_replayed(account)
        else:
            self.silences.on_heard(account)

    def _account(self, vehicle: str, installation: str) -> Account:
        ledger = self._ledger
        if account := ledger.accounts.get((vehicle, installation)):
            return account
        if not is_name(installation):
            raise FormatError("a bad installation")
        if len(ledger.installations(vehicle)) >= _MAX_INSTALLATIONS:
            self.close(ledger.installations(vehicle))
        if len(ledger.installations(vehicle)) >= _MAX_INSTALLATIONS:
            raise FormatError(f"{_MAX_INSTALLATIONS} earlier installations of this vehicle hold power: release it")
        account = ledger.open(vehicle, installation)
        ledger.set_online(account, self._presences.get(vehicle) == Presence(installation, True))
        ledger.set_fallback(account, self._fallbacks_w.get(vehicle, 0))
        return account

    def _adopt(self, account: Account, holdings: Holdings) -> None:
        """Take over what a vehicle holds from a ledger before this one, or from a later copy of it."""
        if account.lacks(holdings.stamp) and holdings.stamp.epoch < _MAX_EPOCH:
            self._adopted += 1
            slot_s = self._ledger.grid.slot_s
            failsafe = replace(holdings.failsafe, from_slot=holdings.failsafe.from_slot * holdings.slot_s // slot_s)
            power = _in_slots_of(holdings, slot_s)
            self._ledger.adopt(account, holdings.stamp, power, failsafe, holdings.phases, holdings.safe_amps)

    def _take(self, account: Account, request: Request) -> bool:
        """Book a request. False if it is stale."""
        ledger = self._ledger
        if request.seq == account.seq:
            return True  # a repeat
        # Room that has freed up is for those who wait, so they go first. That may change this vehicle's grant.
        if ledger.waiting and len(ledger.accounts) <= time_slicing.SMALL_FLEET:
            self._allocator.serve_waiting()
        # A plan made before the last grant would undo a recall or an offer that the vehicle has not seen.
        if request.seq < account.seq or request.basis != account.stamp:
            return False
        self.early_departures.note_request(account.vehicle, account.needs, request.plugged, ledger.now.utc_s)
        ledger.note_request(account, request)
        if request.failsafe_draw != account.failsafe_draw:
            ledger.declare(account, request.failsafe_draw)
            self._allocator.share_failsafes()
        stay = request.needs.current_stay
        stay_end = math.ceil(stay.end_s / ledger.grid.slot_s) if stay and request.plugged else 0
        ledger.book(account, Booking(request.firm, request.optional, stay_end if request.optional else 0))
        return True


def _last_word(status: Status) -> LastWord:
    return LastWord(
        mounted=status.mounted if status.mounted in (Mounted.AT_CHARGER, Mounted.ON_VEHICLE) else "",
        plugged=status.state not in ("unplugged", "no-charger"),
        to_charge=status.to_charge,
        in_control=status.state != "no-charger" and Quirk.CONTESTED not in status.quirks,
    )


def _in_slots_of(holdings: Holdings, slot_s: int) -> dict[int, int]:
    """The ledger that granted them may have had slots of another length."""
    power: dict[int, int] = {}
    for slot, watts in holdings.power.items():
        for own in range(slot * holdings.slot_s // slot_s, -(-(slot + 1) * holdings.slot_s // slot_s)):
            power[own] = max(watts, power.get(own, 0))
    return power
