"""The fault simulation passes on the real code, and fails on each planted bug."""

import json

import pytest
from click.testing import CliRunner

from agent.charger.setpoint import Setpoint
from agent.core import Agent, plan_review
from agent.protocol import identity
from agent.protocol.client import BookingClient
from aggregator.allocation import shedding
from aggregator.core import Fleet
from aggregator.ledger import accounts
from aggregator.ledger.headroom import SingleCap
from aggregator.ledger.ledger import Ledger
from simulator.cli import cli
from simulator.faults.fault_run import FaultRun
from simulator.faults.world import BreachError
from tests.simulator.planted_bugs import plant
from valleyfill.protocol.link_events import Connected
from valleyfill.protocol.messages import Stamp
from valleyfill.protocol.subscriptions import Subscriptions


def confirm_before_saving(real, booking_client, fallen):
    booking_client.saved_stamp = booking_client.stamp
    return real(booking_client, fallen)


def free_on_recall(real, ledger, account, asked):
    real(ledger, account, asked)
    ledger._set(account, account.grant, account.pending_grant, account.grant.drawable())


def accept_an_old_grant(real, booking_client, grant):
    booking_client.stamp = booking_client.stamp if grant.stamp == booking_client.stamp else Stamp()
    return real(booking_client, grant)


def take_a_refusal_for_a_grant(real, subscriptions, names, granted, mono_s):
    real(subscriptions, names, [True] * len(names), mono_s)


def forget_what_came_early(real, fleet, event, now):
    real(fleet, event, now)
    if isinstance(event, Connected):
        fleet._handler.forget_presences()


# What is replaced, by what, the promise that it breaks, and the seed to start the search from.
BUGS = {
    "confirm before saving": (BookingClient, "confirmation", confirm_before_saving, "promise 3", 3),
    "grant before saving": (Fleet, "_safe_without_saving", lambda _, fleet: fleet._messages, "promise 3", 11),
    "free on recall without confirmation": (Ledger, "_tell", free_on_recall, "promise 1", 6),
    "accept an old grant": (BookingClient, "apply", accept_an_old_grant, "promise 1", 41),
    "confirm before the current has fallen": (Setpoint, "has_fallen", lambda *_: True, "promise 1", 21),
    "no margin at a slot's edge": (Setpoint, "_margins_s", lambda *_: (0.0, 0.0), "promise 1", 1),
    "ignore a step of the clock": (Ledger, "follow_step", lambda *_: None, "promise 1", 128),
    "ignore a lowered cap": (shedding, "shed", lambda *_: iter(()), "promise 1", 5),
    "take a clone for the original": (identity, "is_copy", lambda *_: False, "promise 1", 15),
    "take a refusal for a grant": (Subscriptions, "on_answer", take_a_refusal_for_a_grant, "promise", 3),
    "forget what came before the SUBACK": (Fleet, "_on_connection", forget_what_came_early, "out of reach", 84),
    "take a dip for a physical limit": (SingleCap, "set_caps", lambda real, h, caps, _: real(h, caps), "promise 2", 2),
    "draw a reserve in a dip": (SingleCap, "beside_power_w", lambda *_: 10**6, "in a dip", 4),
    "count no reserve in a dip": (accounts, "exposed_until_s", lambda *_: 0.0, "shown the risk", 114),
    "hide a shortfall": (
        plan_review,
        "_classify",
        lambda _, parts, __: setattr(parts, "shortfall_kwh", 0),
        "promise 2",
        2,
    ),
    "stop when alone": (
        Agent,
        "granted_amps",
        lambda real, a, now: real(a, now) * a._parts.booking_client.connected,
        "promise 4",
        88,
    ),
}


def simulate(*arguments):
    done = CliRunner().invoke(cli, ["faults", "--json", *map(str, arguments)])
    return done.exit_code, json.loads(done.output)


def test_the_promises_hold_in_a_quick_set():
    code, found = simulate("--count", 20_000, "--seed", 5, "--no-circuits")
    assert (code, found["breach"]) == (0, None)
    assert len(found["kinds"]) >= 20


@pytest.mark.parametrize("bug", BUGS)
def test_a_planted_bug_is_caught(bug, monkeypatch):
    plant(monkeypatch, *BUGS[bug])
    *_, promise, first = BUGS[bug]

    def search():
        for seed in range(first, first + 300):
            FaultRun(seed).run()

    with pytest.raises(BreachError, match=promise):
        search()


def test_a_breach_prints_a_seed_that_replays_it(monkeypatch):
    plant(monkeypatch, *BUGS["confirm before saving"])
    code, found = simulate("--count", 100_000, "--seed", 1, "--no-circuits")
    seed = found["runs"]
    assert code == 1
    assert f"valleyfill-sim faults --seed {seed} --count 1" in found["breach"]
    assert simulate("--seed", seed, "--count", 1)[1]["breach"] == found["breach"]
