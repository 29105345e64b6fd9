"""Each row of the aggregator's table for one vehicle, driven with real messages."""

import pytest

from aggregator.ledger.account_states import TRANSITIONS, AccountEvent, AccountState
from tests.aggregator.allocation.test_booking import Book
from valleyfill.protocol.messages import Confirm, Presence

ROWS = {
    ("settled", "a grant to confirm"): "confirming",
    ("settled", "lost"): "away",
    ("confirming", "the latest grant is confirmed"): "settled",
    ("confirming", "20 s unconfirmed"): "overdue",
    ("confirming", "lost"): "away, unconfirmed",
    ("overdue", "the latest grant is confirmed"): "settled",
    ("overdue", "lost"): "away, unconfirmed",
    ("away", "heard from"): "settled",
    ("away", "a grant to confirm"): "away, unconfirmed",
    ("away, unconfirmed", "heard from"): "confirming",
    ("away, unconfirmed", "the latest grant is confirmed"): "away",
}
WAYS_THERE = {
    "settled": [],
    "confirming": ["a grant to confirm"],
    "overdue": ["a grant to confirm", "20 s unconfirmed"],
    "away": ["lost"],
    "away, unconfirmed": ["lost", "a grant to confirm"],
}


class Van:
    """A vehicle that holds 10 kW."""

    def __init__(self, state="settled"):
        self.book = Book()
        self.book.ask("van", 0, 1, {0: 10_000})
        self.account = self.book.ledger.accounts["van", "a"]
        self.cap_w = 10_000
        for event in WAYS_THERE[state]:
            self.meet(event)
        assert self.state == state

    @property
    def state(self):
        return self.book.ledger.state(self.account)

    def meet(self, event):
        book = self.book
        match event:
            case AccountEvent.HEARD:
                book.handler.on_presence("van", Presence("a", online=True))
            case AccountEvent.LOST:
                # Another card takes over. After a plain last will, a confirmation would show that it is back.
                book.handler.on_presence("van", Presence("b", online=True))
            case AccountEvent.GRANT_TO_CONFIRM:
                self.cap_w -= 2000
                stamp = self.account.stamp
                book.set_cap(self.cap_w)
                assert self.account.stamp > stamp
            case AccountEvent.CONFIRMED:
                book.send("van", Confirm("a", self.account.stamp))
            case AccountEvent.TIMED_OUT:
                book.wait(20.1)


def test_the_table_has_just_these_rows():
    assert TRANSITIONS == ROWS


@pytest.mark.parametrize("event", AccountEvent)
@pytest.mark.parametrize("state", AccountState)
def test_an_event_moves_a_state_as_listed_or_not_at_all(state, event):
    van = Van(state)
    van.meet(event)
    assert van.state == ROWS.get((state, event), state)


@pytest.mark.parametrize("state", ["confirming", "overdue", "away, unconfirmed"])
def test_recalled_power_is_free_only_once_it_is_confirmed(state):
    van = Van(state)
    assert van.book.ledger.headroom.bound_w(0) == 10_000
    van.meet(AccountEvent.CONFIRMED)
    assert van.book.ledger.headroom.bound_w(0) == 8000


def test_the_twenty_seconds_count_from_the_first_unconfirmed_grant():
    van = Van("confirming")
    van.book.wait(15)
    for event in ("a grant to confirm", "lost", "heard from"):
        van.meet(event)
    assert van.state == "confirming"
    van.book.wait(6)
    assert van.state == "overdue"
