"""The ledger's rules on circuits: a change of phases, an edit of the wiring, a lost ledger and a step of the clock."""

import random
from dataclasses import replace

import numpy as np

from aggregator.ledger.ledger import Ledger
from aggregator.wiring.circuits import Circuit, Connection, Wiring
from tests.aggregator.allocation.test_booking import HOURS, Book
from tests.aggregator.ledger.lines import NOISE, fullness, random_use, random_wiring, wired_phases
from valleyfill.model.limits import FailsafeDraw, Limits
from valleyfill.model.phases import PhaseUse
from valleyfill.model.slots import Now
from valleyfill.protocol.messages import Hello, Holdings, Stamp

ALL = PhaseUse(690, 690)
FIRST = PhaseUse(230, 690, (1,))
NAMES = [f"car-{n}" for n in range(5)]


def fuse(amps, **words):
    chargers = {name: Connection.of("main", word) for name, word in words.items()}
    return Wiring({"main": Circuit("main", amps=amps)}, chargers)


class WiredBook(Book):
    def __init__(self, wiring):
        super().__init__(10**6)
        self.rewire(wiring)

    def rewire(self, wiring):
        self.ledger.rewire(wiring)
        self.settle()

    def ask_amps(self, name, use, amps, slots=(0,), kwh=0, **changes):
        per_amp = int(use.w_per_amp)
        request = self.request(name, kwh, HOURS, dict.fromkeys(slots, amps * per_amp))
        changes = {"phases": use, "limits": Limits(6 * per_amp, 16 * per_amp, per_amp)} | changes
        self.send(name, replace(request, **changes))
        return self.amps(name)

    def amps(self, name, slot=0):
        return self.power(name).get(slot, 0) / self.told[name].phases.w_per_amp

    def account(self, name):
        return self.ledger.accounts[name, "a"]


def draws(book, true, slot, held):
    """Of what the vehicles hold, or else of their grants."""
    for account in book.ledger.accounts.values():
        watts = (account.held if held else account.grant.total()).get(slot, 0)
        use = book.ledger.phases(account)
        yield account.vehicle, watts / use.w_per_amp, len(use.shown) or wired_phases(true.chargers[account.vehicle])


def assert_counted_as_afresh(ledger, seed):
    afresh = Ledger(ledger.grid, 2, [account.entry() for account in ledger.accounts.values()], ledger.now)
    afresh.rewire(ledger.wiring)
    assert np.array_equal(ledger.circuits.bound_by_limit(), afresh.circuits.bound_by_limit()), seed


def test_random_requests_pass_no_limit_and_a_new_wiring_is_shed_down_to():
    shed = 0
    for seed in range(16):
        dice = random.Random(seed)
        true, written = random_wiring(dice, NAMES)
        book = WiredBook(written)
        for _ in range(20):
            name = dice.choice(NAMES)
            use = random_use(dice, true.chargers[name])
            book.ask_amps(name, use, dice.randint(6, 16), dice.sample(range(3), 2), kwh=dice.choice((0, 0, 40)))
            book.confirm(*dice.sample(sorted(book.told), 1))
            assert max(fullness(true, draws(book, true, slot, held=True)) for slot in range(HOURS)) < 1 + NOISE, seed
        circuits = {name: replace(each, amps=dice.choice((10, 16))) for name, each in true.circuits.items()}
        true = replace(true, circuits=circuits)
        book.confirm(*book.told)
        shed += fullness(true, draws(book, true, 0, held=False)) > 1 + NOISE
        book.rewire(replace(written, circuits=circuits))
        assert max(fullness(true, draws(book, true, slot, held=False)) for slot in range(HOURS)) < 1 + NOISE, seed
        assert any(book.power(name) for name in book.told), seed
        assert_counted_as_afresh(book.ledger, seed)
    assert shed > 4


def test_the_totals_stay_exact_through_steps_of_the_clock_and_a_failed_commit():
    for seed in range(12):
        dice = random.Random(seed)
        true, written = random_wiring(dice, NAMES)
        book = WiredBook(written)
        ledger = book.ledger
        for name in NAMES * 2:
            use = random_use(dice, true.chargers[name])
            draw = FailsafeDraw(dice.choice((0, 6 * int(use.wired_w_per_amp))))
            book.ask_amps(name, use, 8, dice.sample(ledger.slots, 3), failsafe_draw=draw)
            by_s = max(-ledger.now.utc_s, dice.choice((-5000, 4000, 3600)))
            now = Now(ledger.now.utc_s + by_s, 0)
            match dice.randrange(5):
                case 0:
                    ledger.follow_step(by_s, now)
                case 1 if by_s > 0:
                    ledger.set_time(now)
                case 2:
                    ledger.undo_unsaved()
                    ledger.rewire(written)
            ledger.mark_saved(ledger.changes()[0])
            book.set_cap(10**6)
            assert_counted_as_afresh(ledger, seed)


def test_a_car_on_one_phase_keeps_its_amps_and_frees_the_other_lines():
    book = WiredBook(fuse(16, a="L2L3L1", b="L1", c="L2"))
    one = PhaseUse(230, 230)
    assert (book.ask_amps("a", ALL, 16), book.ask_amps("b", one, 16)) == (16, 0)
    assert (book.ask_amps("a", FIRST, 16), book.ask_amps("b", one, 16), book.ask_amps("c", one, 16)) == (16, 16, 0)
    assert book.ask_amps("a", ALL, 16) == 0


def test_a_grant_that_its_agent_has_cut_is_given_anew_though_nothing_has_changed():
    book = WiredBook(fuse(16, a="L1L2L3"))
    book.ask_amps("a", ALL, 16)
    stamp = book.told["a"].stamp
    assert (book.ask_amps("a", ALL, 16), book.told["a"].stamp) == (16, stamp)
    assert book.ask_amps("a", ALL, 16, has_cut_grant=True) == 16
    assert book.told["a"].stamp > stamp


def test_an_agent_that_stops_naming_phases_is_not_granted_the_lines_that_it_had_freed():
    book = WiredBook(fuse(16, a="L1L2L3", b="L2"))
    book.ask_amps("a", FIRST, 16)
    book.ask_amps("b", PhaseUse(230, 230), 16)
    book.lose("b")
    assert book.ask_amps("a", FIRST, 16, phases=None) == 0
    assert book.ledger.headroom.overloads_w() == {0: 3680}


def test_phases_outlast_the_circuits_until_the_next_request():
    wiring = fuse(16, a="L1L2L3")
    book = WiredBook(wiring)
    book.ask_amps("a", FIRST, 16)
    book.rewire(Wiring())
    book.send("a", Hello("a", 2, Holdings()))
    assert book.told["a"].phases == FIRST
    book.send("a", book.request("a", 0, 1, {0: 3680}))
    assert (book.told["a"].phases, book.power("a")) == (None, {0: 3680})
    book.rewire(wiring)
    assert book.told["a"].phases.shown == ()


def test_two_grants_from_a_lost_ledger_are_held_by_their_amps_on_all_lines():
    book = WiredBook(fuse(20, a="L1L2L3", b="L1L2L3"))
    book.send("a", Hello("a", 1, Holdings(Stamp(5, 1), 3600, {0: 6900}, phases=ALL)))
    book.send("a", Hello("a", 2, Holdings(Stamp(9, 1), 3600, {0: 3220}, phases=FIRST)))
    assert (book.account("a").held, book.account("a").phases, book.power("a")) == ({0: 14 * 690}, ALL, {})
    assert book.ask_amps("b", ALL, 16) == 6


def test_a_late_status_brings_back_no_grant_of_a_closed_account():
    book = WiredBook(fuse(16, a="L1L2L3"))
    book.ask_amps("a", ALL, 16)
    old = Holdings(book.told["a"].stamp, 3600, book.power("a"), phases=ALL)
    book.ask_amps("a", ALL, 0, slots=())
    book.confirm("a")
    assert book.ledger.close(book.account("a"))
    book.send("a", Hello("a", 9, old))
    assert not book.ledger.bound(book.account("a"))


def test_a_fallback_stays_six_amps_for_a_car_on_one_phase():
    book = WiredBook(fuse(10, a="L1L2L3"))
    book.ask_amps("a", FIRST, 0, slots=(), limits=Limits(1380, 3680, 230))
    book.handler.set_fallbacks({"a": 4140})
    book.settle()
    assert book.told["a"].fallback_w == 4140


def test_an_overload_that_lasts_holds_up_no_other_circuit():
    def wiring(barn_amps):
        circuits = {"barn": Circuit("barn", amps=barn_amps), "yard": Circuit("yard", amps=16)}
        names = {"gone": "barn", "early": "yard", "late": "yard"}
        return Wiring(circuits, {name: Connection.of(circuit, "L1L2L3") for name, circuit in names.items()})

    book = WiredBook(wiring(16))
    book.ask_amps("gone", ALL, 16)
    book.lose("gone")
    book.rewire(wiring(6))
    book.ask_amps("early", ALL, 16, kwh=11)
    book.send("late", replace(book.request("late", 10, 1), phases=ALL, limits=Limits(4140, 11_040, 690)))
    book.settle()
    assert book.account("late").pending_grant
    book.confirm("early")
    assert book.amps("late") >= 6
