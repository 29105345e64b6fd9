"""The fault simulation's runs with a site meter pass on the real code, and fail on each planted bug."""

import math
from dataclasses import replace

import pytest

from agent.protocol import live_limit
from agent.protocol.live_limit import LiveLink
from aggregator.ledger.ledger import Ledger
from aggregator.site_meter.freeze_watch import FreezeWatch
from aggregator.site_meter.live_limits import Consumer
from aggregator.site_meter.metered_circuit import MeteredCircuit
from aggregator.site_meter.site_meters import SiteMeters
from simulator.faults.metered_run import MeteredRun
from tests.simulator.planted_bugs import assert_caught, plant
from tests.simulator.test_faults import simulate


def keep_a_reading_good(real, meter, reading, *others):
    return real(meter, replace(reading, good_for_s=math.inf), *others)


def free_a_share_at_once(real, ledger, account, amps, held_amps):
    real(ledger, account, amps, amps or 0.0)


# What is replaced, by what, the words of the breach, and the seed to start the search from.
BUGS = {
    "believe a stale meter": (MeteredCircuit, "on_reading", keep_a_reading_good, "with no live limit", 67),
    "believe a frozen meter": (FreezeWatch, "on_reading", lambda *_: None, "with no live limit", 43),
    "believe a frozen line": (FreezeWatch, "_watch_each_line", lambda *_: None, "with no live limit", 2975),
    "let no live limit lapse": (LiveLink, "limit", lambda _, link, mono_s: link._limit, "with no live limit", 3),
    "free a safe share unconfirmed": (Ledger, "_set_safe_share", free_a_share_at_once, "safe", 836),
    "take a slow watchdog for a quick one": (live_limit, "STOPS_WITHIN_S", 60.0, "with no live limit", 2),
    "skip a parent's meter": (SiteMeters, "_above", lambda real, *both: real(*both)[:1], "its fuse", 36),
    "start again with no calm": (Consumer, "calm_s", lambda *_: 0.0, "hunts", 92),
}


def test_the_promises_hold_in_a_quick_set():
    code, found = simulate("--count", 250, "--seed", 27, "--meters")
    assert (code, found["breach"]) == (0, None)
    assert {"building stepped up", "network bad", "agent crashed"} <= found["kinds"].keys()
    assert any(kind.startswith("meter") for kind in found["kinds"])


@pytest.mark.parametrize("bug", BUGS)
def test_a_planted_bug_is_caught(bug, monkeypatch):
    assert_caught(monkeypatch, BUGS[bug], MeteredRun)


def test_a_breach_can_be_replayed(monkeypatch):
    plant(monkeypatch, *BUGS["let no live limit lapse"])
    first = BUGS["let no live limit lapse"][-1]
    code, found = simulate("--count", 100_000, "--seed", first, "--meters")
    options = f"--seed {first + found['runs'] - 1} --count 1 --meters"
    assert code == 1
    assert f"valleyfill-sim faults {options}" in found["breach"]
    assert simulate(*options.split())[1]["breach"] == found["breach"]
