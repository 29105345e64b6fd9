"""The runs with a dimming signal, a peak charge and solar panels pass on the real code, and fail on planted bugs."""

from dataclasses import replace

import pytest

from aggregator.core import Fleet
from aggregator.operator import dimming
from aggregator.site_meter.surplus import Surplus
from simulator.faults.dimmed_runs import SunnyRun, dimmed_run
from tests.simulator.planted_bugs import assert_caught
from tests.simulator.test_faults import simulate


def forget_the_peaks(real, fleet, *, stored, **others):
    real(fleet, stored=replace(stored, inputs=replace(stored.inputs, peaks=())), **others)


BUGS = {
    "ignore the signal": (dimming.Dimming, "_wanted_kw", lambda *_: None, "in a dip", 1),
    "never dim for an unreadable signal": (dimming, "_UNREADABLE_S", 1e9, "in a dip", 2),
    "forget the peak at a restart": (Fleet, "__init__", forget_the_peaks, "is forgotten", 3),
}


def test_the_promises_hold_in_a_quick_set():
    code, found = simulate("--count", 2300, "--seed", 0, "--dimming")
    assert (code, found["breach"]) == (0, None)
    assert {"dimming began", "dimming signal unreadable", "cloud", "aggregator crashed"} <= found["kinds"].keys()


def test_cars_do_follow_the_sun_in_such_runs(monkeypatch):
    shares_amps = []
    real = Surplus.share

    def share(surplus, takers, mono_s):
        real(surplus, takers, mono_s)
        shares_amps.extend(taker.amps - taker.base_amps for taker in takers)

    monkeypatch.setattr(Surplus, "share", share)
    assert any(SunnyRun(seed).run() or max(shares_amps, default=0) >= 6 for seed in range(2, 100, 3))


@pytest.mark.parametrize("bug", BUGS)
def test_a_planted_bug_is_caught(bug, monkeypatch):
    assert_caught(monkeypatch, BUGS[bug], dimmed_run)
