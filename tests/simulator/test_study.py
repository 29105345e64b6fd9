"""The policies, on cases small enough to check by eye or against foresight."""

from dataclasses import replace
from datetime import UTC

import numpy as np
import pytest

from simulator.street import write_street
from simulator.study import driving, paper_clusters, runs
from simulator.study.loading import Options, load
from simulator.study.policies import IGNORE_THE_CAP, POLICIES
from simulator.study.rolling import Rolling
from simulator.study.scenario import Scenario, session_vehicle
from simulator.study.scoring import score
from tests.files import at
from valleyfill.model.sessions import ChargingSession

START_S = int(at("01:00"))  # midnight in UTC


def charged(scenario, policy):
    return POLICIES[policy](scenario, lambda _: None)


def figures(scenario, policy):
    return score(scenario, charged(scenario, policy)).figures


def driving_case(days, prices, cap_w, empty=False):
    routines = [driving.routine_of((*day, *[0.0] * (24 - len(day))), START_S, len(prices), UTC) for day in days]
    if empty:
        routines = [replace(r, needs=(needs := replace(r.needs, soc_kwh=0)), stated=needs) for r in routines]
    vehicles = [
        replace(v, report_s=START_S) for v in driving.reporting_in_order(["car"] * len(days), routines, START_S)
    ]
    return Scenario(
        zone=UTC,
        slot_s=3600,
        first=START_S // 3600,
        prices=prices,
        cap_w=[cap_w] * len(prices),
        vehicles=vehicles,
        past_days=routines,
    )


def thinned(scenario, every):
    load_kw = None if scenario.other_load_kw is None else scenario.other_load_kw / every
    cap_w = [watts // every for watts in scenario.cap_w]
    past = scenario.past_sessions[::every]
    return replace(
        scenario, vehicles=scenario.vehicles[::every], past_sessions=past, cap_w=cap_w, other_load_kw=load_kw
    )


@pytest.fixture(scope="module")
def street(tmp_path_factory):
    write_street(folder := tmp_path_factory.mktemp("street"), homes=8, seed=3)
    return load(folder, Options())


def test_the_papers_two_vehicles():
    # Three miles take 1 kWh, which is the cap of each hour.
    case = driving_case([(0, 0, 3), (0, 3, 0)], [0.10, 0.12, 0.14], cap_w=1000, empty=True)
    assert charged(case, "first-come") == [{case.first: 1}, {}]
    assert charged(case, "adjusted") == [{case.first + 1: 1}, {case.first: 1}]
    assert [figures(case, policy)["short"] for policy in ("first-come", "adjusted")] == [1, 0]
    cars = [session_vehicle(ChargingSession("car", START_S, START_S + hours * 3600, 1, 3.3)) for hours in (2, 1)]
    assert figures(replace(case, vehicles=cars, past_days=()), "rolling")["short"] == 0


@pytest.mark.parametrize("policy", ["foresight", "rolling", "adjusted", "lowest-cost"])
@pytest.mark.parametrize(("price", "bought_kwh"), [(0.2, 6.6), (0.4, 0)])
def test_a_hybrid_charges_only_where_that_beats_fuel(policy, price, bought_kwh):
    case = driving_case([(60, 0, 0, 30)], [0.1, price, price, 0.1], cap_w=10_000)
    result = figures(case, policy)
    fuel_kwh = 30 - driving.HYBRID_KWH - bought_kwh
    assert (result["energy_kwh"], result["short"]) == (pytest.approx(bought_kwh, abs=1e-3), 0)
    assert result["fuel_gallons"] == pytest.approx(fuel_kwh * 3 / 37, abs=1e-3)
    expected = bought_kwh * price + driving.HYBRID_KWH * 0.1 + result["fuel_gallons"] * 3.78
    assert result["cost"] == pytest.approx(expected, abs=1e-3)


@pytest.mark.parametrize("policy", POLICIES)
def test_every_schedule_is_valid_and_none_beats_foresight(street, policy):
    charging = charged(street, policy)
    counted_w = dict.fromkeys(street.slots, 0)
    for vehicle, plan in zip(street.vehicles, charging, strict=True):
        (stay,) = vehicle.routine.needs.stays
        limits = vehicle.routine.limits
        assert sum(plan.values()) <= stay.need_kwh + 1e-6
        for slot, kwh in plan.items():
            assert stay.start_s <= slot * 900 < stay.end_s
            assert kwh * 4000 <= limits.max_w + 1e-3
            counted_w[slot] += max(kwh * 4000, 0 if policy == "foresight" else limits.min_w)
    assert (max(counted_w.values()) <= street.cap_w[0] + 1e-3) == (policy not in IGNORE_THE_CAP)
    result = score(street, charging).figures
    best = figures(street, "foresight")
    if policy not in IGNORE_THE_CAP and not result["short"]:
        assert result["cost"] >= best["cost"] - 1e-3
    if policy == "rolling":
        assert (result["short"], result["cost"] < 1.06 * best["cost"]) == (0, True)


def test_no_policy_but_foresight_knows_a_car_before_it_comes(street):
    last = street.vehicles[-1]
    without = replace(street, vehicles=street.vehicles[:-1])
    for policy in ("rolling", "least-laxity", "adjusted"):
        early = [
            [
                {slot: kwh for slot, kwh in plan.items() if slot * 900 < last.report_s}
                for plan in charged(case, policy)[:7]
            ]
            for case in (
                replace(street, prices=[0.3] * len(street.prices)),
                replace(without, prices=[0.3] * len(street.prices)),
            )
        ]
        assert any(early[0])
        assert early[0] == early[1]


def test_a_car_that_outstays_its_stated_time_goes_on_charging():
    car = session_vehicle(ChargingSession("car", START_S, START_S + 4 * 3600, 12, 6, stated_depart_s=START_S + 3600))
    case = Scenario(
        zone=UTC, slot_s=3600, first=START_S // 3600, prices=[0.3, 0.4, 0.1, 0.1], cap_w=[9000] * 4, vehicles=[car]
    )
    assert charged(case, "rolling") == [{case.first: 6, case.first + 1: 6}]


def test_the_smallest_cap_is_the_least_that_serves():
    cars = [session_vehicle(ChargingSession("car", START_S, START_S + hours * 3600, 8, 7)) for hours in (4, 2)]
    case = Scenario(
        zone=UTC, slot_s=3600, first=START_S // 3600, prices=[0.1, 0.1, 0.3, 0.3], cap_w=[0] * 4, vehicles=cars
    )
    found = [runs.smallest_cap_kw(case, policy, lambda _: None) for policy in ("rolling", "first-come", "standard")]
    assert found == pytest.approx([4, 8, 14], rel=0.025)


def test_the_metric_stops_falling_at_the_number_of_kinds_of_day():
    days = [tuple(9.0 if hour == kind else 0.0 for hour in range(24)) for kind in range(9)] * 5
    routines = [driving.routine_of(day, START_S, 24, UTC) for day in days]
    assert paper_clusters.chosen_k(paper_clusters.valuation(routines, 2, 0, lambda _: None)) == 9


def test_one_car_in_a_hundred_barely_moves_the_published_price(tmp_path):
    write_street(tmp_path, homes=100)
    case = load(tmp_path, Options())
    prices = []
    evening = replace(case, vehicles=[v for v in case.vehicles if v.report_s < case.start_s + 4 * 3600])
    for vehicles in (evening.vehicles, evening.vehicles[:20] + evening.vehicles[21:]):
        run = Rolling(replace(evening, vehicles=vehicles))
        prices.append(np.array(run.published_by(case.first + 16)))
    assert np.abs(prices[0] - case.prices[16:]).max() > 0.03, "the cap binds"
    assert np.abs(prices[0] - prices[1]).mean() < 0.02 * np.mean(case.prices)


def test_a_twentieth_of_the_papers_fleet(real_data):
    loose = thinned(load(real_data / "cases" / "paper", Options()), 20)
    adjusted = figures(loose, "adjusted")
    standard = figures(loose, "standard")
    assert (adjusted["cost"] < 0.72 * standard["cost"], adjusted["peak_increase_percent"] < 1e-9) == (True, True)
    assert standard["peak_increase_percent"] > 3


def test_a_tight_cap_on_a_twentieth_of_the_papers_fleet(real_data, monkeypatch):
    monkeypatch.setattr("simulator.study.rolling._REPLANNED_STAYS", 300)
    tight = thinned(load(real_data / "cases" / "paper", Options(cap="cap-tight.csv")), 20)
    rolling = figures(tight, "rolling")
    best = figures(tight, "foresight")
    assert rolling["short"] <= best["short"]
    assert (rolling["cost"] < 1.015 * best["cost"], rolling["over_cap_kw"] < 1e-6) == (True, True)


@pytest.mark.parametrize("sessions", ["sessions.csv", "sessions-stated.csv"])
def test_two_workplace_days_against_least_laxity(real_data, sessions):
    week = load(real_data / "cases" / "workplace" / sessions, Options())
    days = replace(week, vehicles=[v for v in week.vehicles if v.report_s < week.start_s + 40 * 3600])
    rolling = figures(days, "rolling")
    usual = figures(days, "least-laxity")
    assert rolling["unmet_percent"] <= usual["unmet_percent"] + 0.5
    assert rolling["short"] < usual["short"] or sessions != "sessions.csv"
