"""The ledger and load shedding learn of room only from the headroom, so another kind can take its place."""

from aggregator.ledger.headroom import SingleCap
from tests.aggregator.allocation.test_booking import HOURS, Book


class WithSubPanel:
    """A second limit, on the vehicles whose names begin with "barn"."""

    def __init__(self, panel_w):
        self.supply = SingleCap()
        self.panel = SingleCap()
        self.limit_panel(panel_w)

    def limit_panel(self, watts):
        self.panel.set_caps(dict.fromkeys(range(HOURS), watts))

    def __getattr__(self, name):
        return getattr(self.supply, name)

    def _path(self, account):
        return [self.supply, self.panel] if account and account.vehicle.startswith("barn") else [self.supply]

    def add_bound(self, account, power, sign):
        for limit in self._path(account):
            limit.add_bound(account, power, sign)

    def add_pending(self, account, power, sign):
        for limit in self._path(account):
            limit.add_pending(account, power, sign)

    def spare_w(self, account, slot):
        return min(limit.spare_w(account, slot) for limit in self._path(account))

    def free_w(self, account, slot):
        return min(limit.free_w(account, slot) for limit in self._path(account))

    def overloads_w(self, with_pending=False):
        return self.panel.overloads_w(with_pending) | self.supply.overloads_w(with_pending)

    def copy(self, empty=False):
        twin = WithSubPanel(0)
        twin.supply = self.supply.copy(empty)
        twin.panel = self.panel.copy(empty)
        return twin


def test_a_grant_keeps_to_every_limit_on_its_way_to_the_supply():
    book = Book(30_000, WithSubPanel(12_000))
    granted = [book.ask(name, 0, 1, {0: 10_000}) for name in ("barn-1", "barn-2", "yard-1", "yard-2")]
    assert granted == [{0: 10_000}, {0: 2000}, {0: 10_000}, {0: 8000}]


def test_the_waiting_list_cannot_pass_a_limit_either():
    book = Book(30_000, WithSubPanel(12_000))
    for name in ("barn-1", "barn-2", "barn-3"):
        book.ask(name, 10, 1, {0: 10_000})
    book.confirm(*book.told)
    assert sum(book.power(name).get(0, 0) for name in book.told) == 12_000


def test_only_those_behind_an_overloaded_limit_are_shed():
    headroom = WithSubPanel(12_000)
    book = Book(30_000, headroom)
    book.ask("yard", 0, 4, {0: 10_000})
    book.ask("barn", 0, 1, {0: 10_000})
    headroom.limit_panel(4000)
    book.settle()
    assert (book.power("yard"), book.power("barn")) == ({0: 10_000}, {0: 4000})


def test_a_copy_is_its_own():
    headroom = SingleCap()
    headroom.set_caps({0: 10, 1: 10})
    headroom.add_bound(None, {0: 8}, 1)
    headroom.add_pending(None, {0: 3}, 1)
    headroom.copy().add_bound(None, {0: 5, 1: 20}, 1)
    assert (headroom.overloads_w(), headroom.overloads_w(with_pending=True)) == ({}, {0: 1})
    assert (headroom.spare_w(None, 0), headroom.free_w(None, 0), headroom.copy(empty=True).free_w(None, 0)) == (
        2,
        0,
        10,
    )
