"""What only a large or overloaded fleet meets: slices of work, refusals, and prices from a sample."""

import contextlib
import json
from dataclasses import replace

import numpy as np
import pytest

from aggregator import pricing_worker
from aggregator.allocation import time_slicing
from aggregator.config import read_config
from aggregator.daemon import FleetDaemon
from aggregator.ledger.account import Entry
from aggregator.operator.envelope import Envelope
from aggregator.pricing import sampling
from aggregator.pricing.forecast import Forecast
from aggregator.pricing.reprice import PricingInput, reprice
from aggregator.protocol import request_queue
from aggregator.storage.sqlite import SqliteStore, sample_entries
from aggregator.stored import Changes
from simulator.demo.lockstep import VirtualClock
from simulator.faults.fault_run import FaultRun
from simulator.load.commuters import commuter, hourly_prices, price_file
from tests.aggregator.allocation.test_booking import LIMITS, Book
from tests.files import BERLIN, at, unwritable_ledger, write_fleet
from tests.samples import FIRST, REQUEST
from valleyfill.model.needs import Needs, Stay
from valleyfill.model.slots import Grid
from valleyfill.parsing.prices.price_file import read_prices
from valleyfill.protocol import codec, topics
from valleyfill.protocol.link_events import Connected, Received
from valleyfill.protocol.messages import Busy, Confirm, Grant, Hello, Holdings, Presence

START_S = at("18:00")


class SteppedDaemon:
    """The daemon with its real ledger, where the test decides what arrives before each step."""

    def __init__(self, folder):
        self.clock = VirtualClock(START_S)
        self.sent = []
        self.results = []
        self.daemon = FleetDaemon(read_config(write_fleet(folder, "mqtt://127.0.0.1:1", cap_kw=10)), self)
        self.daemon.handle(Connected())
        self.clock.set_mono(2)
        self.step()

    def connect(self, _login):
        return self

    def publish(self, message):
        if message.topic.endswith("/grant"):
            self.sent.append((message.topic.split("/")[1], codec.unpack(message.payload, Grant, Busy)))
        elif message.topic == topics.OPERATOR_RESULT:
            self.results.append(json.loads(message.payload))

    def in_background(self, _work):
        pass

    def close(self):
        pass

    def hear(self, vehicle, message, leaf="request"):
        self.daemon.handle(Received(topics.vehicle(vehicle, leaf), codec.pack(message)))

    def step(self):
        self.daemon.step()
        sent = self.sent
        self.sent = []
        return sent

    def book(self, vehicle):
        self.hear(vehicle, Hello("a", 1, Holdings()))
        ((_, hello),) = self.step()
        needs = Needs(START_S, 0, 50, (Stay(START_S, START_S + 900, 2),))
        self.hear(
            vehicle,
            replace(REQUEST, installation="a", basis=hello.stamp, needs=needs, limits=LIMITS, firm={FIRST: 9000}),
        )
        return self.step()


@pytest.fixture
def stepped(tmp_path):
    with contextlib.closing((stepped := SteppedDaemon(tmp_path)).daemon):
        yield stepped


def test_an_overload_is_refused_with_spread_times_and_the_rest_is_answered(stepped):
    for number in range(request_queue.MAX_WAITING + 500):
        stepped.hear(f"car-{number}", Hello("a", 1, Holdings()))
    retries_s = [busy.retry_s for _, busy in stepped.sent]
    stepped.sent = []
    assert len(set(retries_s)) == 500
    assert min(retries_s) >= 2
    answered = [name for _ in range(10) for name, _ in stepped.step()]
    assert answered == [f"car-{number}" for number in range(request_queue.MAX_WAITING)]


def test_a_recall_and_its_confirmation_pass_a_full_queue(stepped):
    stepped.book("van")
    for number in range(request_queue.MAX_WAITING):
        stepped.hear(f"car-{number}", Hello("a", 1, Holdings()))
    stepped.daemon.handle(Received(topics.OPERATOR_CAP, b'{"kw": 4}'))
    name, recall = stepped.step()[0]
    assert (name, list(recall.booking.firm.values())) == ("van", [4000])
    for number in range(request_queue.MAX_WAITING):
        stepped.hear(f"late-{number}", Hello("a", 1, Holdings()))
    stepped.hear("van", Confirm("a", recall.stamp))
    assert stepped.daemon.snapshot().booked_w[0] == 4000


def test_a_last_will_does_not_overtake_a_waiting_question(stepped):
    stepped.hear("van", Hello("a", 1, Holdings()))
    stepped.hear("van", Presence("a", False), "online")
    stepped.step()
    assert [car.reachable for car in stepped.daemon.snapshot().cars] == [False]


@pytest.fixture
def thin_slices(monkeypatch):
    monkeypatch.setattr(time_slicing, "SMALL_FLEET", 0)
    monkeypatch.setattr(time_slicing, "_SLICE_MS", 0.02)


def test_a_lowered_cap_is_shed_over_several_steps_and_a_new_one_starts_afresh(thin_slices):
    book = Book(cap_w=100_000)
    names = [f"car-{number}" for number in range(10)]
    for name in names:
        book.ask(name, 5, 1, {0: 10_000})
    book.set_cap(80_000)
    assert sum(book.power(name)[0] for name in names) == 100_000
    book.set_cap(50_000)
    for _ in range(100):
        book.settle()
    assert sum(book.power(name).get(0, 0) for name in names) == 50_000


def recalls_without_a_pause(stepped):
    while stepped.daemon.step() <= stepped.clock.now().mono_s:
        pass
    return [grant for _, grant in stepped.sent if grant.confirm]


def test_a_sliced_shed_is_reported_only_once_it_is_confirmed(stepped, thin_slices):
    stepped.book("van")
    stepped.daemon.handle(Received(topics.OPERATOR_CAP, Envelope('{"kw": 4}', report=True).payload()))
    (recall,) = recalls_without_a_pause(stepped)
    stepped.hear("van", Confirm("a", recall.stamp))
    stepped.step()
    assert (stepped.results[-1]["shed_kw"], stepped.results[-1]["over_cap_kw"]) == (5, 0)


def test_a_sliced_shed_does_not_wait_for_a_failing_disk(stepped, thin_slices):
    stepped.book("van")
    with unwritable_ledger(stepped.daemon):
        stepped.daemon.handle(Received(topics.OPERATOR_CAP, b'{"kw": 4}'))
        assert [list(grant.booking.firm.values()) for grant in recalls_without_a_pause(stepped)] == [[4000]]


def test_a_bad_request_that_was_held_back_stops_nobody(stepped):
    stepped.daemon.handle(Connected())
    stepped.hear("bad", replace(REQUEST, installation="a b"))
    stepped.hear("van", Hello("a", 1, Holdings()))
    stepped.clock.set_mono(5)
    assert [name for name, _ in stepped.step()] == ["van"]


def test_the_promises_hold_when_all_work_is_interrupted(thin_slices):
    runs = [FaultRun(seed) for seed in range(4)]
    for fault_run in runs:
        fault_run.run()  # raises on a breach
    assert sum(fault_run.world.faults.total() for fault_run in runs) > 100


def test_prices_from_a_sample_of_the_file_are_near_those_of_the_whole_fleet(tmp_path):
    fleet = [commuter(number, START_S) for number in range(3000)]
    entries = [Entry(f"car-{n}", "a", needs=each.needs, limits=each.limits) for n, each in enumerate(fleet)]
    with contextlib.closing(SqliteStore(tmp_path, 900)) as store:
        store.commit(Changes(epoch=1, entries=entries))
        sample, weight = sample_entries(tmp_path, 600)
        assert len(sample) == pytest.approx(600, abs=10)
        table = read_prices(price_file(START_S, hourly_prices(6, 0.3)), "prices", BERLIN)
        snapshot = PricingInput(
            utc_s=START_S,
            grid=Grid(),
            zone=BERLIN,
            prices=table,
            caps_w=[4_500_000] * 480,
            forecast=Forecast([], BERLIN),
            members=None,
        )
        whole = pricing_worker.price(snapshot, tmp_path)
    sampled = reprice(replace(snapshot, members=sampling.members_of(sample, START_S, weight)))
    theta = whole.common - np.array(whole.tariff.prices)
    assert theta.max() > 0.05
    assert np.abs(sampled.common - whole.common).mean() < 0.1 * theta.mean()
