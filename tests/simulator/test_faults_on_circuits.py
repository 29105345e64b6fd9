"""The fault simulation's runs with circuits pass on the real code, and fail on each planted bug."""

from dataclasses import replace

import pytest

from agent.charger.phase_tracker import PhaseTracker
from agent.core import charger_polls
from aggregator.ledger.circuit_headroom import CircuitHeadroom
from aggregator.ledger.ledger import Ledger
from aggregator.wiring import loading
from aggregator.wiring.circuits import LINES, Wiring
from firmware_bridge.charger import State
from simulator.faults.fault_run import FaultRun
from tests.simulator.planted_bugs import assert_caught, plant
from tests.simulator.test_faults import simulate


def ignore_a_rotation(real, limit, connection, shown):
    return real(limit, replace(connection, lines=LINES) if len(connection.lines) == 3 else connection, shown)


def take_one_current_for_one_phase(real, tracker, reading, mono_s, least_phases):
    if reading.on_phases is None and reading.amps:
        reading = replace(reading, phases=1, on_phases=(1,))
    return real(tracker, reading, mono_s, least_phases)


def keep_the_phases_for_the_next_car(real, tracker, reading, mono_s, least_phases):
    if tracker.shown and reading.state is State.UNPLUGGED:
        tracker.observe = lambda *_: False
        return False
    return real(tracker, reading, mono_s, least_phases)


def keep_the_first_wiring(real, ledger, wiring):
    real(ledger, ledger.wiring or wiring)


def leave_out_unbalance(real, circuit, pairs):
    return real(replace(circuit, unbalance_amps=None), pairs)


# What is replaced, by what, the words of the breach, and the seed to start the search from.
BUGS = {
    "ignore a rotation": (loading, "_share", ignore_a_rotation, "A on L", 14),
    "skip a parent": (Wiring, "path", lambda _, wiring, name: [wiring.circuits[name]], "carries", 5),
    "free a phase with no readings for each": (PhaseTracker, "observe", take_one_current_for_one_phase, "promise 1", 1),
    "draw a narrow grant for the next car": (PhaseTracker, "observe", keep_the_phases_for_the_next_car, "promise 1", 9),
    "free phases that a car has used": (charger_polls, "_least_phases", lambda *_: 0, "promise 1", 14),
    "ignore a lowered limit": (Ledger, "rewire", keep_the_first_wiring, "carries", 1),
    "leave out unbalance": (loading, "_limits", leave_out_unbalance, "of unbalance", 0),
    "grant nothing": (CircuitHeadroom, "on_lines_w", lambda real, *a, **k: [0] * len(real(*a, **k)), "promise 2", 1),
}


def test_the_promises_hold_in_a_quick_set_in_which_phases_are_freed(monkeypatch):
    freed = []
    real = Ledger.note_request

    def note_request(ledger, account, request):
        real(ledger, account, request)
        freed.append(account.phases and account.phases.w_per_amp < account.phases.wired_w_per_amp)

    monkeypatch.setattr(Ledger, "note_request", note_request)
    code, found = simulate("--count", 2500, "--seed", 15, "--circuits")
    assert (code, found["breach"]) == (0, None)
    assert {"car changed phases", "cars swapped", "circuit's limit lowered"} <= found["kinds"].keys()
    assert any(freed)


@pytest.mark.parametrize("bug", BUGS)
def test_a_planted_bug_is_caught(bug, monkeypatch):
    assert_caught(monkeypatch, BUGS[bug], lambda seed: FaultRun(seed, with_circuits=True))


def test_each_seed_has_a_run_with_circuits_whose_breach_can_be_replayed(monkeypatch):
    plant(monkeypatch, *BUGS["skip a parent"])
    first = BUGS["skip a parent"][-1]
    code, found = simulate("--count", 100_000, "--seed", first)
    options = f"--seed {first} --count 1 --circuits"
    assert code == 1
    assert f"valleyfill-sim faults {options}" in found["breach"]
    assert simulate(*options.split())[1]["breach"] == found["breach"]
