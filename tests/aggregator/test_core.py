"""The one way in and the one way out of the aggregator's core."""

import dataclasses
import sys
from dataclasses import replace

import pytest

from aggregator import events
from aggregator.core import Fleet
from aggregator.ledger.account import Account
from aggregator.ledger.ledger import Ledger
from simulator.faults.fault_run import FaultRun
from simulator.study.rolling import rolling
from tests.samples import POWER, REQUEST, FleetCore
from tests.simulator.test_study_knowledge import session, session_case
from valleyfill.protocol import codec, topics
from valleyfill.protocol.link_events import Publish, Received
from valleyfill.protocol.messages import Hello, Holdings


def test_the_core_offers_one_way_in_and_only_readers_besides():
    public = {name for name in (*vars(Fleet), *vars(FleetCore().fleet)) if not name.startswith("_")}
    assert public == {"handle", "due_s", "snapshot", "sample", "holding", "meter_doubts"}


def test_a_snapshot_is_frozen_and_stays_as_it_was_taken():
    core = FleetCore(11)
    core.ask("van")
    snapshot = core.fleet.snapshot()
    core.tell(Received(topics.OPERATOR_CAP, b'{"kw": 5}'))
    core.wait(0)
    assert core.fleet.snapshot().cars[0].grant.firm != POWER
    assert (snapshot.cars[0].grant.firm, snapshot.caps_w[0]) == (POWER, 11_000)
    with pytest.raises(dataclasses.FrozenInstanceError):
        snapshot.cars = ()


@pytest.mark.parametrize(("answer", "grants"), [(events.Committed(), 1), (events.CommitFailed("The disk is full."), 0)])
def test_a_grant_comes_out_only_after_its_commit(answer, grants):
    core = FleetCore()
    request = replace(REQUEST, basis=core.send("van", Hello("card", 1, Holdings())).stamp)
    assert core.fleet.handle(Received("vehicle/van/request", codec.pack(request)), core.now) == []
    (commit,) = core.fleet.handle(events.Tick(), core.now)
    assert [entry.grant.firm for entry in commit.changes.entries] == [POWER]
    assert sum(isinstance(effect, Publish) for effect in core.fleet.handle(answer, core.now)) == grants


@pytest.fixture
def writers(monkeypatch):
    """The packages whose code sets a field of an account or of the ledger."""
    found = set()

    def spy(self, name, value):
        found.add(sys._getframe(1).f_globals["__package__"])
        object.__setattr__(self, name, value)

    for kind in (Account, Ledger):
        monkeypatch.setattr(kind, "__setattr__", spy, raising=False)
    return found


def test_only_the_ledger_writes_its_accounts_under_faults(writers):
    for seed in (1, 2, 16):
        FaultRun(seed).run()
    assert writers == {"aggregator.ledger"}


def test_only_the_ledger_writes_its_accounts_in_a_study(writers):
    rolling(session_case(session(12, 15), session(12, 30), session(13, 16)), lambda _: None)
    assert writers == {"aggregator.ledger"}
