"""Keeps a new failsafe reserve from making a ready car short, and lets cars take turns where that serves more of them.

A charger that keeps its setpoint holds its reserve until its car has enough, and nobody can book that room meanwhile.
So the ledger cannot show whether those who wait will be served in time. A trial schedule does.
"""

import math
from collections.abc import Generator, Mapping
from enum import IntEnum, auto
from typing import NamedTuple

from aggregator.allocation.time_slicing import CHANGE_MS, LOOK_MS
from aggregator.allocation.turn_room import ROUNDING_KWH, TurnRoom, WantingCar, takes_turns, wanting_car
from aggregator.ledger.account import NO_TURN, Account, Key, Turn
from aggregator.ledger.headroom import Headroom
from aggregator.ledger.ledger import Ledger
from valleyfill.model.slots import HOUR_S

_WORTH_A_CHANGE_KWH = 1.0
_NEW_NEED_S = 1800.0  # a car that must start this much sooner than it had to is asking for more than it was promised


class _Way(IntEnum):
    """How reserves are shared, from the way that disturbs least."""

    SIDE_BY_SIDE = auto()  # all hold theirs at once
    AFTER_BOOKINGS = auto()  # those who wait start when the booked cars have finished
    IN_TURNS = auto()  # bookings may be taken back, and whoever has a reserve must use it now
    MOST_URGENT_FIRST = auto()  # the same, in a new order
    SHORT_ONES_LATER = auto()  # and with a car that is short behind those that cannot wait until it has left


class _Promise(IntEnum):
    """What a car's driver has been told in this stay. The lowest is kept first."""

    READY = auto()
    TURN_COMES = auto()
    NOTHING = auto()


_STORED = {_Promise.READY: "ready", _Promise.TURN_COMES: "turn comes", _Promise.NOTHING: ""}


class _Standing(NamedTuple):
    """How a car came out of the last pass."""

    promise: _Promise = _Promise.NOTHING
    was_short: bool = False
    place: float = math.inf
    start_by_s: float = 0.0

    @property
    def rank(self) -> tuple[bool, bool, _Promise, float]:
        """A promise that cannot be kept goes behind those that can, so that it does not break them too."""
        return self.promise is _Promise.NOTHING, self.was_short, self.promise, self.place


class _Trial(NamedTuple):
    way: _Way
    cars: list[WantingCar]  # in the order in which they were served
    room: TurnRoom
    missing_kwh: dict[Account, float]


class Turns:
    """Remembers what each car has been promised, and tries the ways to share reserves until one keeps all of it."""

    def __init__(self, ledger: Ledger) -> None:
        self._ledger = ledger
        self._standings: dict[Key, _Standing] = {}
        self._way = _Way.SIDE_BY_SIDE
        promises = {word: promise for promise, word in _STORED.items()}
        for account in ledger.accounts.values():
            if account.promise:
                self._standings[account.key] = _Standing(promises.get(account.promise, _Promise.NOTHING))
                ledger.tell_again(account)  # or it would go on believing in a turn from before the restart

    @property
    def are_set(self) -> bool:
        return bool(self._standings)

    def plan(
        self, headroom: Headroom, side_by_side_w: Mapping[Account, int]
    ) -> Generator[float, None, dict[Account, int] | None]:
        """The setpoints' reserves to give now, in order. None if those that are side by side will do.

        `headroom` counts only the vehicles that are out of reach.
        """
        cars = yield from self._wanting_cars(side_by_side_w)
        standings = {car.account: self._standing(car) for car in cars}
        cars.sort(key=lambda car: (standings[car.account].rank, car.slack_h))
        if all(car.booked for car in cars) and not any(self._disturbs(*each) for each in side_by_side_w.items()):
            self._way = _Way.SIDE_BY_SIDE
            self._settle(cars, standings, {}, {})
            return None
        trials = []
        for way in _Way:
            trials.append((yield from self._try(way, _in_order(way, cars, standings), headroom, side_by_side_w)))
            if not any(trials[-1].missing_kwh.values()):
                break
        best = min(trials, key=lambda trial: self._harm(trial, standings))
        self._way = min(best.way, _Way.IN_TURNS)
        if best.way is _Way.SIDE_BY_SIDE:
            self._settle(best.cars, standings, best.missing_kwh, {})
            return None
        reserves_w, turns = _reserves_and_turns(best, trials[0], side_by_side_w)
        self._settle(best.cars, standings, best.missing_kwh, turns)
        return reserves_w

    def _wanting_cars(self, side_by_side_w: Mapping[Account, int]) -> Generator[float, None, list[WantingCar]]:
        ledger = self._ledger
        cars = []
        for account in list(ledger.accounts.values()) if any(map(takes_turns, ledger.with_failsafe.values())) else ():
            may_charge = side_by_side_w.get(account, account.failsafe_draw.fixed_w) >= account.failsafe_draw.fixed_w
            # One that has just declared a reserve has not been found to be short yet.
            may_want = account.grant.firm or account.key in ledger.waiting or account in side_by_side_w
            if may_want and may_charge and ledger.is_reachable(account):
                ledger.catch_up(account)
                if car := wanting_car(ledger, account, has_reserve=account in side_by_side_w):
                    cars.append(car)
            yield LOOK_MS
        return cars

    def _standing(self, car: WantingCar) -> _Standing:
        start_by_s = self._ledger.now.utc_s + car.slack_h * HOUR_S
        standing = self._standings.get(car.account.key, _Standing())
        if start_by_s < standing.start_by_s - _NEW_NEED_S:
            standing = _Standing()
        if car.booked:
            standing = standing._replace(was_short=False, promise=_Promise.READY)
        return standing._replace(start_by_s=start_by_s)

    def _disturbs(self, account: Account, watts: int) -> bool:
        """Whether this reserve could take power from another vehicle, or from its own."""
        if watts > account.failsafe.watts:
            return True
        return takes_turns(account) and watts < max(account.plan.firm.values(), default=0)

    def _try(
        self, way: _Way, cars: list[WantingCar], headroom: Headroom, side_by_side_w: Mapping[Account, int]
    ) -> Generator[float, None, _Trial]:
        first = self._ledger.first
        slots = range(first, max((max(car.slots) + 1 for car in cars), default=first))
        is_side_by_side = way is _Way.SIDE_BY_SIDE
        reserves_w = side_by_side_w if is_side_by_side else {a: fixed_part_w(a, w) for a, w in side_by_side_w.items()}
        room = TurnRoom(headroom.copy(), slots, reserves_w)
        yield len(reserves_w) * CHANGE_MS
        missing_kwh = {}
        for car in cars:
            account = car.account
            if way is _Way.AFTER_BOOKINGS and car.booked:
                room.keep(car, car.booked)
            elif car.takes_turns and not is_side_by_side:
                room.give_turn(car, may_displace=way is not _Way.AFTER_BOOKINGS)
            else:
                room.book_late(car)
            kwh = car.missing_kwh(room.powers[account])
            missing_kwh[account] = kwh if kwh > ROUNDING_KWH else 0.0
            yield CHANGE_MS
        return _Trial(way, cars, room, missing_kwh)

    def _harm(self, trial: _Trial, standings: Mapping[Account, _Standing]) -> tuple[int, int, bool, float]:
        """Broken promises of each kind, whether a new order leaves one with no margin, and the missing energy."""
        broken = [standings[account].promise for account, kwh in trial.missing_kwh.items() if kwh]
        promised = (car for car in trial.cars if standings[car.account].promise is not _Promise.NOTHING)
        is_rash = trial.way > _Way.IN_TURNS and not all(
            trial.missing_kwh[car.account] or car.has_margin(trial.room.powers[car.account]) for car in promised
        )
        kwh = sum(trial.missing_kwh.values())
        if kwh and trial.way is not self._way:
            kwh += _WORTH_A_CHANGE_KWH
        return broken.count(_Promise.READY), broken.count(_Promise.TURN_COMES), is_rash, kwh

    def _settle(
        self,
        cars: list[WantingCar],
        standings: Mapping[Account, _Standing],
        missing_kwh: Mapping[Account, float],
        turns: Mapping[Account, dict[int, int]],
    ) -> None:
        ledger = self._ledger
        before = self._standings
        self._standings = {}
        for place, car in enumerate(cars):
            account = car.account
            if not ledger.is_reachable(account):
                continue
            is_short = bool(missing_kwh.get(account))
            comes = self._way is not _Way.SIDE_BY_SIDE and not is_short
            promise = min(standings[account].promise, _Promise.TURN_COMES if comes else _Promise.NOTHING)
            self._standings[account.key] = _Standing(promise, is_short, place, standings[account].start_by_s)
            ledger.note_promise(account, _STORED[promise])
            is_promised = promise is not _Promise.NOTHING and not is_short
            ledger.set_turn(account, Turn(is_promised, comes, turns.get(account, {})))
        for key, standing in before.items():
            if key not in self._standings and (other := ledger.accounts.get(key)):
                self._leave_out(other, standing)

    def _leave_out(self, account: Account, standing: _Standing) -> None:
        """One that is out of reach keeps its place and its bounds, or it could book past its turn when it is back."""
        ledger = self._ledger
        if ledger.is_reachable(account) or not any(stay.end_s > ledger.now.utc_s for stay in account.needs.stays[:1]):
            ledger.note_promise(account, "")
            ledger.set_turn(account, NO_TURN)
        else:
            self._standings[account.key] = standing
            ledger.set_turn(account, NO_TURN._replace(most_w=account.turn.most_w))


def fixed_part_w(account: Account, watts: int) -> int:
    """The part of a reserve that cannot be handed to another vehicle."""
    return min(watts, account.failsafe_draw.fixed_w) if takes_turns(account) else watts


def _in_order(way: _Way, cars: list[WantingCar], standings: Mapping[Account, _Standing]) -> list[WantingCar]:
    def wait_h(car: WantingCar) -> float:
        comes_later = way is _Way.SHORT_ONES_LATER and standings[car.account].was_short
        return sum(car.slots.values()) if comes_later else car.slack_h

    if way is _Way.AFTER_BOOKINGS:
        return sorted(cars, key=lambda car: not car.booked)
    if way <= _Way.IN_TURNS:
        return cars
    # Those that take no turns keep their order, since none of them can take another's booking.
    others = (car for car in cars if not car.takes_turns)
    return [car if car.takes_turns else next(others) for car in sorted(cars, key=wait_h)]


def _reserves_and_turns(
    trial: _Trial, side_by_side: _Trial, side_by_side_w: Mapping[Account, int]
) -> tuple[dict[Account, int], dict[Account, dict[int, int]]]:
    """The setpoints' reserves for now, and the most that each car that must hand one on may book in each slot."""
    room = trial.room
    # If nobody can charge just now, as under a cap of zero, the reserves go to those who start first.
    start = min((slot for power in room.powers.values() for slot in power), default=0)
    reserves_w = {}
    turns = {}
    any_waits = any(not (car.booked or trial.missing_kwh[car.account]) for car in trial.cars)
    for car in trial.cars:
        account = car.account
        if car.takes_turns:
            reserve = room.reserves[account]
            if not side_by_side.missing_kwh[account] and room.give_with_no_end(account, side_by_side_w[account]):
                reserves_w[account] = side_by_side_w[account]
            else:
                reserves_w[account] = reserve.get(start, 0)
                turns[account] = {slot: reserve.get(slot, 0) for slot in car.slots}
        elif trial.missing_kwh[account] and any_waits:
            # Or it would keep power that a car before it is waiting for.
            turns[account] = {slot: room.powers[account].get(slot, 0) for slot in car.slots}
    for account, watts in side_by_side_w.items():
        if takes_turns(account) and account not in reserves_w and watts and room.give_with_no_end(account, watts):
            reserves_w[account] = watts
    return reserves_w, turns
