"""A study with a peak charge, a building and solar panels."""

import json
from dataclasses import replace

import numpy as np
import pytest
from click.testing import CliRunner

from simulator.cli import cli
from simulator.study.loading import Options, load
from simulator.study.policies import play
from simulator.study.scoring import score
from tests.files import at, iso, price_table
from valleyfill.model.errors import InputError

HOURS = range(8, 16)


def hourly(heading, kw_by_hour, day=0):
    return f"time,{heading}\n" + "".join(f"{iso(at(f'{h}:00', day))},{kw_by_hour.get(h, 0)}\n" for h in range(24))


@pytest.fixture
def case(tmp_path):
    """Two cars need 12 kWh each from 8:00 to 16:00. The first hour is cheap, and the building is busy in the second."""
    rows = "".join(f"{name},{iso(at('8:00'))},{iso(at('16:00'))},12,11,{name}\n" for name in "ab")
    (tmp_path / "sessions.csv").write_text(f"vehicle,arrive,depart,kwh,max_kw,station\n{rows}")
    (tmp_path / "prices.csv").write_text(price_table({(at("8:00"), at("9:00")): 0.1}, hours=24))
    (tmp_path / "building.csv").write_text(hourly("load_kw", dict.fromkeys(HOURS, 1) | {9: 4}))
    (tmp_path / "roof.csv").write_text(hourly("pv_kw", {12: 5, 13: 3}, day=-100))
    return tmp_path


def study(case, *options):
    return CliRunner().invoke(cli, ["study", str(case), *map(str, options)])


def figures(case, *options):
    done = study(case, *options, "--json")
    assert done.exit_code == 0, done.output
    return {row["policy"]: row for row in json.loads(done.stdout)["policies"]}


def test_every_policy_is_scored_on_the_whole_bill_and_foresight_has_the_least(case):
    site = ("--load", case / "building.csv", "--solar", case / "roof.csv", "--export-price", 0.05, "--cap", 30)
    rows = figures(case, "--compare", "--peak-price", 10, *site)
    # On arrival: 22 kWh beside 1 kW in the cheap hour, and 2 kWh after it.
    assert (rows["standard"]["site_peak_kw"], rows["standard"]["cost"]) == (23, pytest.approx(230 + 2.2 + 0.6))
    # Level at 4 kW there is room for 3 + 0 + 3 + 3 + 8 + 6 + 3 + 3 kWh, with all 6 kWh of the surplus.
    best = rows["foresight"]
    assert (best["site_peak_kw"], best["surplus_kwh"], best["surplus_used_percent"]) == (4, 6, 100)
    assert best["cost"] == pytest.approx(40 + 3 * 0.1 + 6 * 0.05 + 15 * 0.3)
    assert best["cost"] <= rows["rolling"]["cost"] < 0.4 * rows["least-laxity"]["cost"]
    assert rows["rolling"]["short"] == 0


def test_a_longer_window_takes_the_mean_of_its_slots(case):
    (case / "sessions.csv").write_text(f"arrive,depart,kwh,max_kw\n{iso(at('8:45'))},{iso(at('9:30'))},6,8\n")
    for minutes, kw in ((15, 8), (20, 8), (60, 4)):
        rows = figures(case, "--policy", "standard", "--peak-price", 10, "--peak-minutes", minutes)
        assert rows["standard"]["peak_cost"] == pytest.approx(10 * kw)
    rows = figures(case, "--policy", "foresight", "--peak-price", 10, "--peak-minutes", 60)
    assert (rows["foresight"]["short"], rows["foresight"]["site_peak_kw"]) == (0, pytest.approx(4))


@pytest.mark.parametrize("limit", ["cap", "circuit"])
@pytest.mark.parametrize("policy", ["rolling", "foresight", "least-laxity", "standard"])
def test_the_building_counts_against_the_supply(case, limit, policy):
    if limit == "circuit":
        (case / "circuits.csv").write_text("circuit,parent,amps\nmain,,20\n")
        (case / "stations.csv").write_text("station,circuit,lines,volts\na,main,L1,250\nb,main,L1,250\n")
    scenario = load(case, Options(cap="5" if limit == "cap" else None, load=case / "building.csv", peak_price=0.1))
    scored = score(scenario, play(scenario, policy))
    over_kw = (scored.load_kw + np.array([1, 4, 1, 1, 1, 1, 1, 1])).max() - 5
    shown_kw = scored.figures["over_cap_kw"] if limit == "cap" else scored.figures["over_line_amps"] / 4
    assert shown_kw == pytest.approx(max(0, over_kw), abs=0.01)
    assert (over_kw > 0.01, scored.figures["short"]) == (policy == "standard", 0)


def test_cars_with_batteries_are_scored_and_planned_on_the_peak_too(case):
    (case / "cars.csv").write_text("vehicle,capacity_kwh\na,40\nb,40\n")
    rows = figures(case, "--batteries", "--compare", "--peak-price", 10)
    assert rows["standard"]["peak_cost"] == pytest.approx(220)
    assert rows["foresight"]["cost"] <= rows["rolling"]["cost"] < rows["standard"]["cost"]


def test_a_load_beside_a_cap_changes_no_figure_as_before(case):
    before = figures(case, "--cap", 5, "--policy", "least-laxity")["least-laxity"]
    (case / "building.csv").rename(case / "load.csv")
    after = figures(case, "--cap", 5, "--policy", "least-laxity")["least-laxity"]
    assert after == before | {"peak_increase_kw": 5, "peak_increase_percent": 125}


def test_rolling_knows_nothing_of_the_buildings_future(case):
    scenario = load(case, Options(cap="8", load=case / "building.csv", peak_price=10))
    later = replace(scenario.building, net_kw=scenario.building.net_kw + np.array([0] * 5 + [3] * 3))
    for policy, is_same in (("rolling", True), ("foresight", False)):
        loads = [score(each, play(each, policy)).load_kw[:5] for each in (scenario, replace(scenario, building=later))]
        assert np.allclose(*loads) == is_same


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("", ("--peak-minutes", 15), "Add --peak-price"),
        ("", ("--peak-price", -1), "--peak-price"),
        ("", ("--export-price", 0.1), "nothing is exported"),
        (hourly("pv_kw", {12: -5}), (), "positive kW"),
        (hourly("pv", {12: 5}), (), "solar_kw"),
        (f"time,pv_kw\n{iso(at('8:00'))},1\n{iso(at('9:00'))},1\n", (), "no value for Mon 11 Jan 10:00"),
    ],
)
def test_bad_input_is_refused(case, text, options, message):
    if text:
        (case / "solar.csv").write_text(text)
    done = study(case, *options)
    assert isinstance(done.exception, InputError)
    assert message in str(done.exception)


def test_real_files_of_other_dates_and_places_stand_in_at_the_same_local_time(case, real_data):
    folder = real_data / "data/site"
    options = Options(load=folder / "load-house-france-1min.csv", solar=folder / "pv-nrel-east-clear-1min.csv")
    scenario = load(case, options)
    assert scenario.building.surplus_kw.min() > 0  # by its own offset, the panels would be in the dark
    assert sum("its own days stand in" in note for note in scenario.notes) == 2


def test_rolling_moves_charging_into_the_surplus_that_it_has_seen_on_earlier_days(case):
    rows = "".join(f"a,{iso(at('8:00', day))},{iso(at('16:00', day))},8,4\n" for day in range(3))
    (case / "sessions.csv").write_text(f"vehicle,arrive,depart,kwh,max_kw\n{rows}")
    (case / "prices.csv").write_text(price_table({(at("8:00", d), at("10:00", d)): 0.25 for d in range(3)}, hours=72))
    (case / "roof.csv").write_text(hourly("pv_kw", {12: 4, 13: 4}, day=-100))
    rolling = figures(case, "--solar", case / "roof.csv", "--export-price", 0.05, "--cap", 30)["rolling"]
    assert rolling["short"] == 0
    assert rolling["surplus_used_percent"] == pytest.approx(100 * 2 / 3, abs=3)  # the first day's is not foreseen
