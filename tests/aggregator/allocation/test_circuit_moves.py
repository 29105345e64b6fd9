"""Moves on one circuit of 40 A, with hourly slots. At 250 V, 10 kW fill each line that a charger hangs on."""

from dataclasses import replace

import numpy as np
import pytest

from aggregator.pricing.circuit_prices import CircuitPrices
from aggregator.wiring.circuits import Circuit, Connection, Wiring
from tests.aggregator.allocation.test_booking import HOURS, Book
from valleyfill.model.phases import PhaseUse
from valleyfill.model.planner import Outlook

CHEAP_SECOND_HOUR = (0.2, 0.1, *[0.2] * (HOURS - 2))


class WiredBook(Book):
    def __init__(self, **lines):
        super().__init__(cap_w=100_000)
        chargers = {name: Connection.of("main", words) for name, words in lines.items()}
        self.ledger.rewire(Wiring({"main": Circuit("main", amps=40)}, chargers))

    def request(self, name, *arguments, **options):
        w_per_amp = 750 if len(self.ledger.wiring.chargers[name].lines) == 3 else 250
        return replace(super().request(name, *arguments, **options), phases=PhaseUse(w_per_amp, w_per_amp))

    def reprice(self, prices=(0.2,) * HOURS):
        self.allocator.set_outlook(Outlook(3600, 0, prices), CircuitPrices(0, 0.2, {}, np.zeros(HOURS)))
        self.settle()

    def confirm_all(self):
        """One at a time. Nobody may have less in all than it had, even for a moment."""
        while owing := [account.vehicle for account in self.ledger.accounts.values() if account.confirm_owed]:
            before_kwh = {name: self.kwh(name) for name in self.told}
            self.confirm(owing[0])
            assert all(self.kwh(name) >= min(kwh, self.needed_kwh(name)) - 0.02 for name, kwh in before_kwh.items())
            assert not self.ledger.headroom.overloads_w()
        assert not self.ledger.pending

    def kwh(self, name):
        return sum(self.power(name).values()) / 1000

    def needed_kwh(self, name):
        return self.ledger.accounts[name, "a"].needs.stays[0].need_kwh


def test_a_short_car_gets_both_of_its_full_lines_and_the_third_is_left_alone():
    book = WiredBook(one="L1", two="L2", three="L3", short="L1-L2")
    for name in ("one", "two", "three"):
        book.ask(name, 10, 4, {1: 10_000})
    book.ask("short", 10, 2, start=1)
    assert book.power("short") == {}
    book.confirm("one")
    assert book.power("short") == {}
    book.confirm_all()
    assert book.power("short") == {1: 10_000}
    assert book.power("three") == {1: 10_000}
    assert (book.kwh("one"), book.kwh("two")) == pytest.approx((10, 10), abs=0.02)


def test_nobody_is_moved_if_the_other_full_line_cannot_be_cleared():
    book = WiredBook(one="L1", two="L2", short="L1L2L3")
    book.ask("one", 10, 4, {1: 10_000})
    book.ask("two", 10, 2, {1: 10_000}, start=1)
    book.ask("short", 10, 2, start=1)
    book.reprice((0.3, *[0.2] * (HOURS - 1)))
    assert [book.power(name) for name in ("one", "two", "short")] == [{1: 10_000}, {1: 10_000}, {}]


def lopsided():
    book = WiredBook(a="L1-L2", b="L2-L3", c="L3-L1")
    for hour, name in enumerate("abc", 1):
        book.ask(name, 10, 8, {hour: 10_000}, start=1)
    return book


def test_cars_that_took_turns_on_different_pairs_share_the_cheap_hour():
    book = lopsided()
    book.reprice(CHEAP_SECOND_HOUR)
    book.confirm_all()
    # One pair alone carries 10 kW, and all three 17.3.
    assert sum(book.power(name).get(1, 0) for name in "abc") > 16_500
    assert [book.kwh(name) for name in "abc"] == pytest.approx([10] * 3, abs=1.5)


def test_a_car_out_of_reach_keeps_its_power():
    book = lopsided()
    book.lose("a")
    book.reprice(CHEAP_SECOND_HOUR)
    book.confirm_all()
    assert book.ledger.accounts["a", "a"].plan.firm == {1: 10_000}


def test_nobody_is_moved_sooner_into_a_dearer_hour():
    book = WiredBook(a="L1-L2", b="L2-L3")
    book.ask("a", 10, 8, {2: 10_000})
    book.ask("b", 10, 8, {3: 10_000})
    book.reprice((0.3, 0.3, *[0.2] * (HOURS - 2)))
    book.confirm_all()
    assert min(*book.power("a"), *book.power("b")) == 2


def test_a_chain_of_moves_on_one_line_is_found():
    book = WiredBook(near="L1", far="L1", short="L1")
    book.ask("near", 10, 3, {1: 10_000}, start=1)
    book.ask("far", 10, 4, {2: 10_000}, start=2)
    book.ask("short", 10, 2, start=1)
    book.reprice()
    book.confirm_all()
    assert [book.power(name) for name in ("short", "near", "far")] == [{1: 10_000}, {2: 10_000}, {3: 10_000}]
