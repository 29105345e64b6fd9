"""Failsafe reserves in the ledger, with hourly slots from hour 0."""

import random
from dataclasses import replace

import pytest

from aggregator.ledger.account import Entry
from aggregator.ledger.ledger import Ledger
from aggregator.wiring.circuits import Circuit, Wiring
from tests.aggregator.allocation.test_booking import HOURS, Book
from valleyfill.model.limits import FailsafeDraw, FailsafeReserve
from valleyfill.model.slots import Grid, Now
from valleyfill.protocol import codec
from valleyfill.protocol.messages import Hello, Holdings, Stamp


def ask(book, name, failsafe_draw, firm, kwh=5):
    book.send(name, replace(book.request(name, kwh, 4, firm), failsafe_draw=failsafe_draw))


def bound(ledger):
    return [ledger.headroom.bound_w(slot) for slot in ledger.slots]


def test_a_failsafe_reserve_has_no_end_survives_a_restart_and_goes_with_a_release():
    book = Book()
    ask(book, "a", FailsafeDraw(2000), {0: 6000})
    ledger = book.ledger
    account = book.ledger.accounts["a", "a"]
    assert bound(ledger) == [6000] + [2000] * (HOURS - 1)
    ledger.set_time(Now(20 * 3600, 1))
    entry = codec.unpack(codec.pack(account.entry()), type(account.entry()))
    assert bound(ledger) == bound(Ledger(ledger.grid, 1, [entry], ledger.now)) == [2000] * HOURS
    ledger.release(account)
    assert (bound(ledger), ledger.with_failsafe) == ([0] * HOURS, {})


def test_a_failsafe_reserve_waits_for_the_recall_that_makes_its_room():
    book = Book()
    book.ask("other", 40, 4, dict.fromkeys(range(4), 10_000))
    ask(book, "a", FailsafeDraw(3000), {0: 3000})
    assert (book.told["a"].failsafe, book.power("a"), book.power("other")[0]) == (FailsafeReserve(), {}, 7000)
    book.confirm("other")
    assert (book.told["a"].failsafe, book.power("a")[0], max(bound(book.ledger))) == (
        FailsafeReserve(3000),
        3000,
        10_000,
    )


def settle(book):
    for _ in range(5):
        book.wait(6)
        book.confirm(*book.told)


def test_a_setpoints_reserve_does_not_displace_a_car_with_less_slack():
    book = Book()
    book.ask("urgent", 27, 3, dict.fromkeys(range(3), 9000))
    book.send("relay", replace(book.request("relay", 5, 8), failsafe_draw=FailsafeDraw(0, 10_000)))
    settle(book)
    assert book.power("urgent") == dict.fromkeys(range(3), 9000)


@pytest.mark.parametrize("is_there", [True, False], ids=["far too late", "never plugged in"])
def test_a_car_that_will_be_short_anyway_takes_no_reserve_from_one_that_is_just_in_time(is_there):
    book = Book()
    book.send("relay", replace(book.request("relay", 25, 3), failsafe_draw=FailsafeDraw(0, 10_000)))
    settle(book)
    book.ask("late", 60, 3, start=0 if is_there else 3)
    settle(book)
    assert book.told["relay"].failsafe.watts >= 25_000 / 3


def test_a_car_that_comes_tonight_takes_no_reserve_from_one_that_charges_now():
    book = Book()
    book.ask("later", 19, 8, {6: 10_000, 7: 9000}, start=6)
    book.send("relay", replace(book.request("relay", 15, 4), failsafe_draw=FailsafeDraw(0, 10_000)))
    settle(book)
    assert book.told["relay"].failsafe.watts >= 15_000 / 4


@pytest.mark.parametrize("on_circuits", [False, True])
def test_nobody_is_moved_for_room_that_its_own_reserve_would_keep(on_circuits):
    book = Book()
    if on_circuits:
        book.ledger.rewire(Wiring({"main": Circuit("main", kw=10)}))
    request = book.request("mover", 8, 4, {1: 8000})
    book.send("mover", replace(request, limits=replace(request.limits, min_w=4000), failsafe_draw=FailsafeDraw(3000)))
    settle(book)
    request = book.request("short", 8, 2, start=1)
    book.send("short", replace(request, limits=replace(request.limits, min_w=8000)))
    settle(book)
    assert (book.power("mover"), book.power("short")) == ({1: 8000}, {})


def test_a_reserve_that_had_no_room_waits_on_for_a_car_with_less_slack():
    book = Book()
    book.send("first", replace(book.request("first", 0, 8), failsafe_draw=FailsafeDraw(5000)))
    book.send("second", replace(book.request("second", 5, 8), failsafe_draw=FailsafeDraw(8000)))
    book.ask("urgent", 14, 3, dict.fromkeys(range(3), 5000))
    settle(book)
    book.send("first", book.request("first", 0, 8))
    settle(book)
    assert sum(book.power("urgent").values()) >= 14_000


def test_a_car_that_waits_gets_its_turn_before_its_slack_has_run_out():
    book = Book()
    book.send("relay", replace(book.request("relay", 20, 3), failsafe_draw=FailsafeDraw(0, 10_000)))
    settle(book)
    book.ask("waiting", 7, 1)
    settle(book)
    assert book.power("waiting")[0] >= 7000


def test_a_reserve_beyond_the_need_displaces_no_booking():
    book = Book()
    book.ask("other", 8, 8, {6: 8000})
    book.send("relay", replace(book.request("relay", 3, 4), failsafe_draw=FailsafeDraw(0, 10_000)))
    settle(book)
    assert (book.power("other"), book.told["relay"].failsafe.watts) == ({6: 8000}, 2000)


def test_a_cap_below_a_failsafe_reserve_stops_the_car_and_shows_as_exceeded():
    book = Book()
    ask(book, "a", FailsafeDraw(2000), {0: 6000})
    book.set_cap(0)
    book.confirm("a")
    assert (book.power("a"), bound(book.ledger)) == ({}, [2000] * HOURS)


def test_a_trusted_vehicle_is_counted_once_it_falls_silent():
    book = Book()
    book.ledger.trust(["a"])
    ask(book, "a", FailsafeDraw(4000), {0: 5000})
    book.confirm("a")
    assert book.ask("b", 10, 2, {1: 10_000}) == {1: 10_000}
    assert book.told["a"].failsafe == FailsafeReserve(4000)
    book.lose("a")
    book.settle()
    assert book.power("b")[1] == 6000


def test_a_new_ledger_learns_the_failsafe_reserves():
    book = Book()
    book.send("a", Hello("a", 1, Holdings(Stamp(1, 4), 3600, {}, FailsafeReserve(2000, 2))))
    assert bound(book.ledger) == [0, 0] + [2000] * (HOURS - 2)


@pytest.mark.parametrize("seed", range(8, 20))
def test_whoever_dies_the_cap_holds(seed):
    dice = random.Random(seed)
    book = Book()
    kinds = {
        "a": FailsafeDraw(2000),
        "b": FailsafeDraw(0, 10_000),
        "c": FailsafeDraw(3000, 10_000),
        "d": FailsafeDraw(),
    }
    for _ in range(60):
        name = dice.choice("abcd")
        roll = dice.random()
        if roll < 0.4 or name not in book.told:
            failsafe_draw = dice.choice([kinds[name], replace(kinds[name], from_slot=2), FailsafeDraw()])
            ask(book, name, failsafe_draw, {dice.randrange(4): dice.randrange(1500, 10_000)}, dice.randrange(30))
        elif roll < 0.85:
            book.confirm(name)
        elif roll < 0.9:
            book.lose(name)
        else:
            book.wait(15)
        for slot in range(HOURS):
            told_w = sum(max(grant.booking.total_w(slot), grant.failsafe.at(slot)) for grant in book.told.values())
            assert told_w <= book.ledger.headroom.bound_w(slot) <= 10_000


def test_a_grant_from_before_the_charger_was_known_goes_if_its_failsafe_reserve_does_not_fit():
    book = Book()
    book.ask("silent", 10, 4, {3: 10_000})
    book.confirm("silent")
    book.lose("silent")
    ask(book, "a", FailsafeDraw(), {0: 5000})
    book.confirm("a")
    assert book.power("a") == {0: 5000}
    ask(book, "a", FailsafeDraw(0, 10_000), {0: 5000})
    assert (book.told["a"].failsafe, book.power("a")) == (FailsafeReserve(), {})


def test_a_failsafe_reserve_beyond_its_cars_need_leaves_the_others_theirs():
    book = Book()
    book.ask("other", 24, 4, dict.fromkeys(range(4), 6000))
    book.confirm("other")
    ask(book, "a", FailsafeDraw(0, 10_000), dict.fromkeys(range(4), 1500))
    book.confirm("other", "a")
    assert sum(book.power("other").values()) == 24_000
    assert 1500 < book.told["a"].failsafe.watts <= 4000


@pytest.mark.parametrize("seed", range(20))
def test_under_changing_dips_grants_keep_the_cap_and_reserves_the_physical_limit(seed):
    dice = random.Random(seed)
    book = Book()
    ledger = book.ledger
    kinds = {"a": FailsafeDraw(2000), "b": FailsafeDraw(0, 10_000), "c": FailsafeDraw(3000), "d": FailsafeDraw()}
    for _ in range(40):
        name = dice.choice("abcd")
        if dice.random() < 0.3:
            ledger.set_caps([dice.choice((0, 3500, 6000, 10_000)) for _ in range(HOURS)], [10_000] * HOURS)
            book.settle()
        elif name in book.told and dice.random() < 0.2:
            book.lose(name)
        else:
            ask(book, name, kinds[name], {dice.randrange(4): dice.randrange(1500, 10_000)}, dice.randrange(30))
        for _ in range(4):
            book.confirm(*(each.vehicle for each in ledger.accounts.values() if each.online and each.confirm_owed))
        recounted = Ledger(ledger.grid, 1, [account.entry() for account in ledger.accounts.values()], ledger.now)
        recounted.set_caps([0] * HOURS, [10_000] * HOURS)
        for slot in range(HOURS):
            grants = book.told.values()
            assert sum(grant.booking.total_w(slot) for grant in grants) <= ledger.headroom.cap_w(slot)
            assert sum(max(grant.booking.total_w(slot), grant.failsafe.at(slot)) for grant in grants) <= 10_000
            assert ledger.headroom.physical_spare_w(None, slot) == recounted.headroom.physical_spare_w(None, slot)


def test_a_fallback_that_release_0_1_stored_counts_against_a_dip():
    entry = Entry("a", "a", failsafe=FailsafeReserve(3000), held_failsafes=(FailsafeReserve(3000),), fallback_w=2000)
    ledger = Ledger(Grid(3600, HOURS), 1, [entry], Now(0, 0))
    ledger.set_caps([0] + [10_000] * (HOURS - 1), [10_000] * HOURS)
    assert (ledger.accounts["a", "a"].booked_fallback_w, ledger.headroom.overloads_w()) == (2000, {0: 2000})
