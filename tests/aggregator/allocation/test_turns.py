"""Chargers that keep their setpoints, under a cap that cannot hold all their reserves at once."""

import random
from dataclasses import dataclass, replace

import pytest

from aggregator.allocation.allocator import Allocator
from aggregator.ledger.ledger import Ledger
from aggregator.protocol.handler import RequestHandler
from aggregator.wiring.circuits import Circuit, Wiring
from tests.aggregator.allocation.test_booking import Book
from tests.aggregator.allocation.test_failsafe_reserves import settle
from valleyfill.model.limits import FailsafeDraw, Limits
from valleyfill.model.needs import Needs, Stay, missing_kwh
from valleyfill.model.planner import Outlook, cover
from valleyfill.model.slots import Grid, Now
from valleyfill.protocol.messages import Confirm, Hello, Holdings, Presence, Request

SLOT_S = 1800
SLOTS = 64
STEP_S = 300
RELAY = Limits(3680, 3680)
ONE_PHASE = Limits(1380, 7360, 230)
THREE_PHASE = Limits(4140, 11_040, 690)
# From 18:00. Every agent would like the same few hours, just before the cars leave.
PRICES = [0.1 if 18 <= slot % 48 < 26 else 0.3 - slot % 48 / 1000 for slot in range(3 * SLOTS)]


@dataclass
class Car:
    name: str
    limits: Limits
    keeps_setpoint: bool
    arrive_h: float
    leave_h: float
    kwh: float
    soc_kwh: float = 0.0
    was_ready: bool = False  # by its grant, at some time
    was_expected: bool = False  # to get its turn in time
    seq: int = 0

    @property
    def is_short(self):
        return self.soc_kwh < self.kwh - 0.15


class Night:
    """Simple agents that book their cheapest hours, and hand a reserve back when their cars have enough."""

    def __init__(self, cap_w, cars, on_circuits=False):
        self.cap_w = cap_w
        self.cars = cars
        self.ledger = Ledger(Grid(SLOT_S, SLOTS), 1, [], Now(0, 0))
        self.allocator = Allocator(self.ledger)
        self.handler = RequestHandler(self.ledger, self.allocator)
        self.supply_w = 10 * cap_w if on_circuits else cap_w
        self.ledger.set_caps([self.supply_w] * SLOTS)
        if on_circuits:
            self.ledger.rewire(Wiring({"main": Circuit("main", kw=cap_w / 1000)}))
        self.told = {}
        self.utc_s = 0

    def play(self, until_h=None):
        end_s = 3600 * (until_h or max(car.leave_h for car in self.cars) + 0.1)
        while self.utc_s < end_s:
            if self.ledger.set_time(Now(self.utc_s, self.utc_s)):
                self.ledger.set_caps([self.supply_w] * SLOTS)
            here = [car for car in self.cars if car.arrive_h * 3600 <= self.utc_s]
            for _ in range(2):
                self.settle()
                for car in here:
                    self.ask(car)
            self.draw(here)
            self.utc_s += STEP_S
        return [car.name for car in self.cars if car.is_short]

    def draw(self, here):
        slot = self.ledger.first
        grants = [self.told[car.name] for car in here]
        assert sum(max(grant.booking.total_w(slot), grant.failsafe.watts) for grant in grants) <= self.cap_w
        for car, grant in zip(here, grants, strict=True):
            if self.utc_s < car.leave_h * 3600:
                car.was_ready |= missing_kwh(self.needs(car), car.limits, grant.booking.firm, SLOT_S) < 0.02
                car.was_expected |= grant.turn_comes
                car.soc_kwh = min(car.kwh, car.soc_kwh + grant.booking.total_w(slot) * STEP_S / 3.6e6)

    def needs(self, car):
        stays = (Stay(car.arrive_h * 3600, car.leave_h * 3600, car.kwh),) if self.utc_s < car.leave_h * 3600 else ()
        return Needs(self.utc_s, car.soc_kwh, 100, stays)

    def ask(self, car):
        if car.name not in self.told:
            self.handler.on_request(car.name, Hello("a", 1, Holdings()))
            self.settle()
        told = self.told[car.name]
        first = self.ledger.first
        needs = self.needs(car)
        rooms_w = dict(enumerate(told.room_w, int(told.time_s // SLOT_S)))
        outlook = Outlook(SLOT_S, first, PRICES[first : first + SLOTS])
        firm = cover(needs, car.limits, outlook, lambda slot: told.booking.total_w(slot) + rooms_w.get(slot, 0), {})
        lacks = needs.stays and car.soc_kwh < car.kwh - 0.02
        draw = FailsafeDraw(0, car.limits.max_w if car.keeps_setpoint and lacks else 0)
        car.seq += 1
        request = Request("a", 1, car.seq, told.stamp, 0, bool(needs.stays), needs, car.limits, firm, {})
        self.handler.on_request(car.name, replace(request, failsafe_draw=draw))
        self.settle()

    def settle(self):
        for _ in range(30):
            self.allocator.settle()
            sent = dict(self.handler.grants())
            self.told |= sent
            owing = {name: grant for name, grant in sent.items() if grant.confirm}
            if not owing:
                return
            for name, grant in owing.items():
                self.handler.on_request(name, Confirm("a", grant.stamp))
        raise AssertionError("the grants do not settle")


def random_cars(seed):
    dice = random.Random(seed)
    cars = []
    for number in range(dice.randint(2, 6)):
        limits = dice.choice((RELAY, ONE_PHASE, THREE_PHASE, THREE_PHASE))
        arrive_h = dice.randint(0, 16) / 2
        leave_h = dice.choice((dice.randint(44, 56) / 4, dice.randint(44, 56) / 4, arrive_h + dice.randint(2, 20)))
        kwh = min(dice.uniform(4, 35), 0.9 * (leave_h - arrive_h) * limits.max_w / 1000)
        cars.append(Car(f"car-{number}", limits, limits is RELAY or dice.random() < 0.5, arrive_h, leave_h, kwh))
    return dice.choice((5000, 7400, 11_100, 13_300)), cars


@pytest.mark.parametrize("on_circuits", [False, True])
def test_two_relays_share_a_night_that_cannot_hold_both_at_once(on_circuits):
    cars = [Car(name, RELAY, True, arrive_h, 13, 18) for name, arrive_h in (("first", 0), ("second", 1))]
    assert Night(5000, cars, on_circuits).play() == []
    assert cars[1].was_expected


@pytest.mark.parametrize("keeps_setpoint", [False, True])
@pytest.mark.parametrize("on_circuits", [False, True])
def test_a_ready_car_stays_ready_when_a_more_urgent_one_comes_that_the_cap_cannot_serve_too(
    keeps_setpoint, on_circuits
):
    ready = Car("ready", THREE_PHASE, keeps_setpoint, 0, 13, 25)
    late = Car("late", THREE_PHASE, True, 8, 12, 25)
    assert Night(7400, [ready, late], on_circuits).play() == ["late"]
    assert ready.was_ready
    assert (late.was_ready, late.was_expected) == (False, False)
    assert late.soc_kwh > 1  # the ready car charges first, and leaves it the rest


def test_a_ready_car_with_time_to_spare_gives_way():
    ready = Car("ready", RELAY, True, 0, 30, 20)
    assert Night(5000, [ready, Car("urgent", RELAY, True, 2, 7, 15)]).play() == []


def test_a_car_that_can_wait_takes_nothing_from_a_booked_one():
    booked = Car("booked", THREE_PHASE, False, 0, 13, 20)
    night = Night(11_100, [booked, Car("patient", Limits(11_040, 11_040), True, 1, 30, 8)])
    night.play(until_h=0.9)
    booking = night.told["booked"].booking
    night.play(until_h=8)
    assert (night.told["booked"].booking, night.told["patient"].turn_comes) == (booking, True)
    assert night.play() == []


def test_with_room_for_all_nobody_is_made_to_charge_in_dear_hours():
    cars = [Car(f"car-{n}", RELAY, True, n, 13, 10) for n in range(3)]
    night = Night(11_100, cars)
    night.play(until_h=8.9)
    assert [(car.soc_kwh, car.was_ready, car.was_expected) for car in cars] == [(0, True, False)] * 3


def test_a_turn_that_can_no_longer_come_is_taken_back():
    night = Night(5000, [Car("first", RELAY, True, 0, 13, 18), Car("second", RELAY, True, 1, 13, 18)])
    night.play(until_h=2)
    assert night.told["second"].turn_comes
    night.handler.on_presence("first", Presence("a", online=False))
    night.settle()
    assert not night.told["second"].turn_comes


@pytest.mark.parametrize("seed", range(0, 60, 4))
def test_no_car_that_had_enough_booked_leaves_short(seed):
    cap_w, cars = random_cars(seed)
    Night(cap_w, cars, on_circuits=seed % 8 == 0).play()
    assert [car.name for car in cars if car.was_ready and car.is_short] == []


def test_a_failsafe_current_that_had_no_room_waits_on_for_a_ready_car():
    book = Book(5000)
    book.send("relay", replace(book.request("relay", 20, 8), failsafe_draw=FailsafeDraw(0, 4000)))
    settle(book)
    for hours in (7, 2):
        book.send("box", replace(book.request("box", 8, hours), failsafe_draw=FailsafeDraw(4000)))
        settle(book)
        assert (sum(book.power("relay").values()) >= 20_000, book.power("box")) == (True, {})
