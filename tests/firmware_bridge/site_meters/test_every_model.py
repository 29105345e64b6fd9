"""What holds for every meter that is polled."""

import pytest

from firmware_bridge.site_meters.measurement import Measurement

VARIANTS = {
    "sdm630": ("sdm630", {}, {}),
    "sdm72 on a serial line": ("sdm72", {}, {"pty": True}),
    "sunspec in integers": ("sunspec", {}, {}),
    "sunspec in floats": ("sunspec", {"floats": True}, {}),
    "sunspec with import negative": ("sunspec", {"import_is_negative": True}, {"invert": True}),
    "shelly": ("shelly-pro-3em", {}, {}),
    "shelly, monophase, locked": (
        "shelly-pro-3em",
        {"monophase": True, "password": "pä ss"},
        {"secret": lambda: "pä ss"},
    ),
    "dsmr 5 on a serial line": ("dsmr", {}, {"pty": True}),
    "dsmr 5 on a bridge": ("dsmr", {}, {}),
    "homewizard v1": ("homewizard", {}, {}),
    "homewizard v2": ("homewizard", {"token": "A1B2"}, {"secret": lambda: "A1B2"}),
}


@pytest.fixture(params=VARIANTS)
def start(request, bench):
    model, settings, setup = VARIANTS[request.param]

    def start(**more):
        bench.build(model, **settings)
        bench.serve(**setup, **more)
        return bench.meter

    return start


def test_it_gives_signed_amps_and_follows_a_step_within_a_second(bench, start):
    start()
    measured = bench.measured()
    assert measured.amps == pytest.approx([15.7, -8.4, 0], abs=0.05)
    assert measured.power_w == pytest.approx(7.3 * 230, rel=0.02)
    assert measured.good_for_s == 3
    assert len(set(bench.run_for(3))) >= 3
    bench.amps = [-0.6, 163.2, 31.9]
    assert bench.measured(1).amps == pytest.approx(bench.amps, abs=0.1)


def test_a_reversed_clamp_shows_as_export_and_reactive_current_counts(bench, start):
    meter = start()
    meter.reversed_clamps = {1}
    meter.power_factor = 0.6
    bench.amps = [20, 30, -10]
    assert bench.measured().amps == pytest.approx([-20, 30, -10], abs=0.05)


def test_a_value_that_it_lacks_is_a_problem_and_never_zero(bench, start):
    meter = start()
    bench.measured()
    meter.lacking = {3}
    assert "no current for L3" in bench.problem()
    assert not any(isinstance(told, Measurement) for told in bench.run_for(2))
    meter.lacking = set()
    assert bench.measured().amps[2] == 0


def test_only_the_circuits_lines_are_needed(bench, start):
    start(lines=2).lacking = {3}
    assert bench.measured().amps == pytest.approx([15.7, -8.4], abs=0.05)


def test_a_supply_of_one_line(bench, start):
    bench.amps = [-12.5]
    start()
    assert bench.measured().amps == pytest.approx([-12.5], abs=0.05)


def test_a_frozen_meter_never_looks_alive(bench, start):
    meter = start()
    before = bench.measured()
    meter.frozen = True
    bench.amps = [40, 40, 40]
    assert {told for told in bench.run_for(4) if isinstance(told, Measurement)} <= {before}


@pytest.mark.parametrize("model", ["sdm630", "sunspec", "shelly-pro-3em", "dsmr", "homewizard"])
def test_a_lost_meter_is_reported_with_its_address_and_found_again(bench, model):
    meter = bench.build(model)
    bench.serve()
    bench.measured()
    meter.hangs_up = True
    assert "127.0.0.1:" in bench.problem(4)
    meter.hangs_up = False
    bench.amps = [1, 2, 3]
    assert bench.measured().amps == pytest.approx([1, 2, 3], abs=0.05)


@pytest.mark.parametrize("model", ["sdm630", "sunspec"])
def test_a_current_that_cannot_be_true_is_a_problem(bench, model):
    bench.build(model)
    bench.serve()
    bench.amps = [1, 3e6, 1]
    assert "current for L2 that cannot be true" in bench.problem()
