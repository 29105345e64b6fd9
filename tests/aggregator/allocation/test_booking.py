"""The ledger's rules, with hourly slots from hour 0."""

import random
from collections import Counter

import pytest

from aggregator.allocation.allocator import Allocator
from aggregator.ledger.ledger import Ledger
from aggregator.operator.alarms import alarms
from aggregator.protocol.handler import RequestHandler
from valleyfill.model.limits import Limits
from valleyfill.model.needs import Needs, Stay
from valleyfill.model.slots import Booking, Grid, Now, upper
from valleyfill.protocol.messages import Confirm, Hello, Holdings, Presence, Request, Stamp

HOURS = 8
LIMITS = Limits(1500, 10_000)


class Book:
    def __init__(self, cap_w=10_000, headroom=None):
        self.ledger = Ledger(Grid(3600, HOURS), 1, [], Now(0, 0), headroom)
        self.allocator = Allocator(self.ledger)
        self.handler = RequestHandler(self.ledger, self.allocator)
        self.told = {}
        self.seq = Counter()
        self.set_cap(cap_w)

    def settle(self):
        self.allocator.settle()
        sent = dict(self.handler.grants())
        self.told |= sent
        return sent

    def send(self, name, message):
        self.handler.on_request(name, message)
        return self.settle()

    def request(self, name, kwh, hours, firm=(), optional=(), start=0):
        if name not in self.told:
            self.send(name, Hello("a", 1, Holdings()))
        self.seq[name] += 1
        needs = Needs(self.ledger.now.utc_s, 0, 100, (Stay(start * 3600, hours * 3600, kwh),))
        basis = self.told[name].stamp
        return Request(
            installation="a",
            nonce=1,
            seq=self.seq[name],
            basis=basis,
            cluster=0,
            plugged=start == 0,
            needs=needs,
            limits=LIMITS,
            firm=dict(firm),
            optional=dict(optional),
        )

    def ask(self, name, *arguments, **options):
        self.send(name, self.request(name, *arguments, **options))
        return self.power(name)

    def confirm(self, *names):
        for name in names:
            self.send(name, Confirm("a", self.told[name].stamp))

    def set_cap(self, cap_w):
        self.ledger.set_caps([cap_w] * HOURS)
        self.settle()

    def wait(self, seconds):
        self.ledger.set_time(Now(0, self.ledger.now.mono_s + seconds))
        return self.settle()

    def lose(self, name):
        self.handler.on_presence(name, Presence("a", online=False))

    def power(self, name):
        return self.told[name].booking.total()


@pytest.fixture
def book():
    return Book()


def test_a_grant_is_the_part_that_fits_and_never_below_the_minimum(book):
    book.ask("a", 15, 2, {0: 6000, 1: 9000})
    book.lose("a")
    assert book.ask("b", 20, 2, {0: 10_000, 1: 10_000}) == {0: 4000}
    assert book.told["b"].room_w[:3] == (0, 1000, 10_000)


def test_a_repeated_or_stale_request_changes_nothing(book):
    first = book.request("a", 10, 4, {0: 10_000})
    stamp = book.send("a", first)["a"].stamp
    assert book.send("a", first)["a"].stamp == stamp
    book.ask("a", 10, 4, {1: 10_000})
    answer = book.send("a", first)["a"]
    assert (answer.taken, answer.seq, answer.booking.firm) == (False, 2, {1: 10_000})


def test_an_open_recall_is_repeated_as_soon_as_its_vehicle_is_said_to_be_there(book):
    book.ask("a", 10, 4, {0: 10_000})
    book.set_cap(4000)
    assert book.settle() == {}
    book.handler.on_presence("a", Presence("a", online=True))
    assert book.settle()["a"].confirm


def test_the_old_plan_is_held_until_that_very_grant_is_confirmed(book):
    book.ask("a", 10, 4, {0: 10_000})
    old_stamp = book.told["a"].stamp
    book.ask("a", 10, 4, {1: 10_000})
    book.send("a", Confirm("a", old_stamp))
    assert book.ask("b", 10, 1, {0: 10_000}) == {}
    book.confirm("a")
    assert book.power("b") == {0: 10_000}


def test_a_vehicle_that_loses_a_race_for_a_cheaper_slot_keeps_its_plan(book):
    book.ask("a", 10, 4, {3: 10_000})
    book.ask("b", 10, 4, {1: 10_000})
    assert book.ask("a", 10, 4, {1: 10_000}) == {3: 10_000}


def test_optional_power_is_recalled_for_firm_and_free_only_once_confirmed(book):
    book.ask("top-up", 0, 4, optional={0: 10_000})
    assert book.ask("trip", 6, 1, {0: 6000}) == {}
    assert book.power("top-up") == {0: 4000}
    book.confirm("top-up")
    assert book.power("trip") == {0: 6000}


def test_a_plan_made_before_a_recall_does_not_undo_it(book):
    book.ask("top-up", 0, 4, optional={0: 10_000})
    crossing = book.request("top-up", 0, 4, optional={0: 10_000})
    book.ask("trip", 10, 1, {0: 10_000})
    book.send("top-up", crossing)
    assert (book.told["top-up"].taken, book.power("top-up")) == (False, {})


def test_tentative_power_is_taken_back_even_out_of_reach_but_firm_never(book):
    book.ask("away", 4, 3, {2: 4000}, {2: 6000}, start=1)
    assert book.told["away"].booking.drawable() == {2: 4000}
    book.lose("away")
    assert book.ask("trip", 10, 3, {2: 10_000}, start=2) == {2: 6000}


def test_firm_power_with_slack_moves_and_each_gets_its_replacement_before_its_recall(book):
    book.ask("later", 10, 3, {1: 10_000})
    book.ask("soon", 10, 2, {0: 10_000})
    book.ask("now", 10, 1, {0: 10_000})
    assert [book.power(name) for name in ("later", "soon", "now")] == [{2: 10_000}, {0: 10_000}, {}]
    book.confirm("later")
    assert [book.power(name) for name in ("soon", "now")] == [{1: 10_000}, {}]
    book.confirm("soon")
    assert book.power("now") == {0: 10_000}


def test_firm_power_with_no_slack_stays(book):
    book.ask("first", 20, 2, {0: 10_000, 1: 10_000})
    assert book.ask("second", 10, 1, {0: 10_000}) == {}
    assert book.power("first") == {0: 10_000, 1: 10_000}


def test_freed_room_goes_to_the_waiting_list_least_slack_first(book):
    book.ask("leaver", 30, 3, dict.fromkeys(range(3), 10_000))
    book.ask("relaxed", 25, 3)
    book.ask("pressed", 20, 2)
    book.ask("leaver", 0, 0)
    newcomer = book.request("newcomer", 0, 3, optional={2: 10_000})
    book.handler.on_request("leaver", Confirm("a", book.told["leaver"].stamp))
    book.send("newcomer", newcomer)
    assert [book.power(n) for n in ("pressed", "relaxed", "newcomer")] == [{0: 10_000, 1: 10_000}, {2: 10_000}, {}]


def test_a_lowered_cap_takes_optional_power_first_then_from_most_slack():
    book = Book(30_000)
    book.ask("pressed", 10, 1, {0: 10_000})
    book.ask("relaxed", 10, 4, {0: 10_000})
    book.ask("top-up", 0, 4, optional={0: 10_000})
    book.set_cap(14_000)
    powers = [book.power(name) for name in ("pressed", "relaxed", "top-up")]
    assert powers == [{0: 10_000}, {0: 4000, 1: 6000}, {}]


def test_others_give_way_for_a_vehicle_that_does_not_confirm():
    book = Book(20_000)
    book.ask("pressed", 10, 1, {0: 10_000})
    book.ask("deaf", 10, 4, {0: 10_000})
    book.set_cap(12_000)
    assert "deaf" in book.wait(5), "an unconfirmed recall is repeated"
    assert book.power("pressed") == {0: 10_000}
    book.wait(20)
    assert book.power("pressed") == {0: 2000}


def test_a_new_ledger_counts_what_a_vehicle_holds_from_the_lost_one(book):
    answer = book.send("a", Hello("a", 1, Holdings(Stamp(7, 40), 900, {1: 3000, 2: 7000})))["a"]
    assert answer.stamp > Stamp(7, 40)
    assert book.ask("b", 10, 1, {0: 10_000}) == {0: 3000}


@pytest.mark.parametrize("seed", range(40))
def test_what_vehicles_may_draw_fits_the_cap_whatever_is_lost_late_or_repeated(seed):
    dice = random.Random(seed)
    book = Book(cap_w := 25_000)
    names = [f"car-{number}" for number in range(6)]
    applied = {}
    may_draw = {name: {} for name in names}
    in_flight = []
    for name in names:
        applied |= book.send(name, Hello("a", 1, Holdings()))
    for _ in range(400):
        name = dice.choice(names)
        action = dice.random()
        if action < 0.2:
            start = dice.choice([0, 0, 2])
            hours = dice.randint(start + 1, HOURS)
            wish = [{h: dice.randint(1500, 5000) for h in range(start, hours) if dice.random() < 0.4} for _ in "fo"]
            book.told[name] = applied[name]
            in_flight.append((name, book.request(name, dice.randint(0, 40), hours, *wish, start=start)))
        elif action < 0.4:
            # Only now has the car followed its last grant.
            may_draw[name] = applied[name].booking.drawable()
            in_flight.append((name, Confirm("a", applied[name].stamp)))
        elif action < 0.45:
            in_flight += book.wait(dice.choice([1, 4, 25])).items()
        elif in_flight:
            index = dice.randrange(min(len(in_flight), 4))
            name, message = in_flight[index] if action < 0.5 else in_flight.pop(index)
            if action > 0.95:
                continue
            if isinstance(message, Request | Confirm):
                in_flight += book.send(name, message).items()
            elif message.stamp > applied[name].stamp:
                applied[name] = message
                may_draw[name] = upper(may_draw[name], message.booking.drawable())
        assert all(sum(power.get(hour, 0) for power in may_draw.values()) <= cap_w for hour in range(HOURS))
    assert any(may_draw.values())


def test_power_that_is_pending_for_one_vehicle_is_not_free_for_another(book):
    book.ask("top-up", 0, 4, optional={0: 6000})
    book.ask("trip", 10, 1, {})
    book.ledger.set_pending(book.ledger.accounts["trip", "a"], Booking({0: 10_000, 1: 3000}))
    assert [book.ledger.headroom.free_w(None, slot) for slot in range(3)] == [0, 7000, 10_000]
    late = book.ledger.open("late", "a")
    book.ledger.book(late, Booking({1: 10_000}))
    assert late.grant.firm == {1: 7000}


def test_a_recall_goes_once_to_a_vehicle_that_the_broker_calls_gone(book):
    book.ask("a", 10, 4, {0: 10_000})
    book.lose("a")
    book.set_cap(0)
    assert (book.power("a"), book.wait(100)) == ({}, {})


def test_a_late_last_will_of_a_replaced_card_does_not_silence_its_successor(book):
    book.handler.on_presence("van", Presence("a", online=True))
    book.ask("van", 10, 4, {0: 10_000})
    book.handler.on_presence("van", Presence("old", online=False))
    assert book.ledger.accounts["van", "a"].online
    book.handler.forget_presences()
    book.handler.on_presence("van", Presence("old", online=False))
    assert "van" in book.send("van", Hello("a", 2, Holdings()))


def test_a_broker_that_grants_the_statuses_and_sends_none_is_noticed(book):
    book.handler.on_presence("van", Presence("a", online=True))
    assert alarms(book.ledger, book.handler) == []
    book.wait(31)
    assert "read vehicle/+/status" in alarms(book.ledger, book.handler)[0]


def test_a_vehicle_that_is_pushed_to_and_fro_is_soon_left_alone(book):
    book.ask("mover", 10, 2, {0: 10_000})

    def is_moved_for_a_newcomer():
        [slot] = book.power("mover")
        book.ask("short", 10, slot + 1, start=slot)
        book.confirm("mover", "short")
        book.ask("short", 0, 1)
        book.confirm("short")
        return slot not in book.power("mover")

    assert [is_moved_for_a_newcomer() for _ in range(35)] == [True] * 30 + [False] * 5
    book.wait(61)
    assert is_moved_for_a_newcomer()
