"""Studies and demos of cars with batteries."""

import csv

import pytest
from click.testing import CliRunner

from simulator.cli import cli
from simulator.study import summary
from simulator.study.loading import Options, load
from simulator.study.policies import play
from simulator.study.scoring import score
from tests.files import at, iso, price_table
from tests.processes import report


def rows(*stays):
    lines = (f"{name},{iso(from_s)},{iso(to_s)},{kwh},7.36,1.38\n" for name, from_s, to_s, kwh in stays)
    return "vehicle,arrive,depart,kwh,max_kw,min_kw\n" + "".join(lines)


@pytest.fixture
def case(tmp_path):
    """Two regular drivers. Tonight the small car stops too briefly to charge for its next trip."""
    past = [(name, at("20:00", day), at("04:00", day + 1), 8) for day in range(-14, 0) for name in ("big", "small")]
    tonight = ("big", at("20:00"), at("04:00", 1), 8), ("small", at("20:00"), at("20:15"), 15)
    files = {
        "history.csv": rows(*past),
        "sessions.csv": rows(*tonight, ("small", at("22:00"), at("04:00", 1), 10)),
        "cars.csv": "vehicle,capacity_kwh\nbig,50\nsmall,20\nabsent,30\n",
        "prices.csv": price_table({(at("00:00", 1), at("03:00", 1)): 0.2}, start_s=at("20:00"), hours=8),
        "cap.csv": f"time,kw\n{iso(at('00:00'))},8\n",
    }
    for name, content in files.items():
        (tmp_path / name).write_text(content)
    return tmp_path


def figures(folder, policy, **options):
    scenario = load(folder, Options(**options))
    return score(scenario, play(scenario, policy)).figures


def test_the_cost_is_the_bill_the_road_and_what_the_batteries_lack(case):
    road_kwh = 10 - (5 + 7.36 / 4)
    best, balancer = (figures(case, policy, level="reader") for policy in ("foresight", "load-balancer"))
    assert (balancer["ran_out"], balancer["road_kwh"]) == (1, pytest.approx(road_kwh))
    # Foresight fills the three cheap hours, and leaves the rest to the mean price.
    assert best["cost"] == pytest.approx(1.84 * 0.3 + road_kwh * 0.6 + 24 * 0.2 + 4 * (5 * 0.3 + 3 * 0.2) / 8)
    assert figures(case, "foresight", level="reader", missing_price=1.6)["cost"] == pytest.approx(
        best["cost"] + road_kwh
    )


@pytest.mark.parametrize("level", ["reader", "none"])
def test_the_study_and_the_real_daemons_agree(case, level):
    options = ("--batteries", "--level", level, "--schedule", case / "out.csv")
    demo = report("valleyfill-sim", "demo", "--case", case, "--headless", *options)
    (study,) = report("valleyfill-sim", "study", case, *options)["policies"]
    assert (study["over_cap_kw"], demo["over_cap_kw"], study["ran_out"]) == (0, 0, demo["ran_out"])
    assert study["cost"] == pytest.approx(demo["cost"], rel=0.03)
    assert study["cost"] < figures(case, "load-balancer", level=level)["cost"]
    written = csv.DictReader((case / "out.csv").read_text().splitlines())
    assert sum(float(row["kwh"]) for row in written) == pytest.approx(study["energy_kwh"], abs=0.01)


@pytest.mark.parametrize(("level", "differs"), [("reader", True), ("none", False)])
def test_without_a_reader_the_level_changes_nothing_until_the_car_stops(case, level, differs):
    first_slots = []
    for kwh in (10, 49):
        (case / "sessions.csv").write_text(rows(("big", at("20:00"), at("04:00", 1), kwh)))
        first_slots.append(min(play(load(case, Options(level=level)), "rolling")[0]))
    assert (first_slots[0] != first_slots[1]) == differs


@pytest.mark.parametrize(
    ("cars", "said"),
    [
        (None, "it has no cars.csv"),
        ("vehicle,kwh\nbig,50\n", "no column capacity_kwh"),
        ("vehicle,capacity_kwh\nbig,50\n", 'no row for "small"'),
        ("vehicle,capacity_kwh\nbig,50\nsmall,20\nbig,40\n", 'line 4: "big" is listed twice'),
        ("vehicle,capacity_kwh\nbig,50\nsmall,0\n", "line 3: capacity_kwh is 0"),
        ("vehicle,capacity_kwh\nbig,50\nsmall,lots\n", "not a number"),
    ],
)
def test_a_bad_list_of_cars_is_explained(case, cars, said):
    (case / "cars.csv").unlink()
    if cars:
        (case / "cars.csv").write_text(cars)
    done = CliRunner().invoke(cli, ["study", str(case), "--batteries"])
    assert done.exit_code
    assert said in done.output + str(done.exception)


@pytest.mark.parametrize(
    ("options", "said"),
    [
        ("--level none", "Add --batteries"),
        ("--policy load-balancer", "Add --batteries"),
        ("--batteries --policy least-laxity", "Choose from"),
        ("--batteries --fleets 2", "Leave out --fleets"),
        ("--missing-price nan", "not a number"),
    ],
)
def test_options_that_do_not_go_together_are_explained(case, options, said):
    done = CliRunner().invoke(cli, ["study", str(case), *options.split()])
    assert done.exit_code
    assert said in done.output + str(done.exception)


@pytest.mark.parametrize(
    ("site", "cost", "ratio", "ran_out"),
    [("carport", 87.82, 1.147, 0), ("courtyard", 106.36, 1.194, 0), ("garage", 481.94, 1.172, 3)],
)
def test_foresight_and_the_balancer_on_real_sites(real_data, site, cost, ratio, ran_out):
    best, balancer = (figures(real_data / "cases" / site, p, level="reader") for p in ("foresight", "load-balancer"))
    assert best["cost"] == pytest.approx(cost, abs=0.01)
    assert (balancer["cost"] / best["cost"], balancer["ran_out"]) == (pytest.approx(ratio, abs=0.001), ran_out)


@pytest.mark.parametrize("brief", [False, True])
def test_the_table_shows_the_trips_that_ran_out_and_what_the_road_cost(case, brief):
    row = figures(case, "load-balancer", level="reader") | {"policy": "load-balancer"}
    shown = dict(zip(*summary.table({"policies": [row]}, brief), strict=True))
    assert (shown["Trips run out"], shown["Road cost"], "Short" in shown) == ("1", "1.90", False)
