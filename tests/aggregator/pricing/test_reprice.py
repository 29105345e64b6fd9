from dataclasses import replace
from datetime import UTC

import numpy as np
import pytest

from aggregator.pricing.clustering import k_means
from aggregator.pricing.forecast import Forecast
from aggregator.pricing.groups import Member, reported_groups
from aggregator.pricing.reprice import PricingInput, reprice
from aggregator.pricing.solver import Program, SolverError
from tests.files import BERLIN, at
from tests.solver import solve_with
from valleyfill.model.limits import Limits
from valleyfill.model.sessions import ChargingSession
from valleyfill.model.slots import Grid
from valleyfill.model.tables import Span, Table

START_S = at("00:00")
PRICES = (0.30, 0.10, 0.15, 0.30)


def car(kwh, from_h=0, until_h=4, day=0):
    return ChargingSession("car", at(f"{from_h}:00", day), at(f"{until_h}:00", day), kwh, 10)


def members(cars):
    return [Member(0, session.needs(), Limits(0, 10_000)) for session in cars]


def snapshot_of(cars, cap_kw, history=()):
    table = Table(tuple(Span(at(f"{hour}:00"), at(f"{hour + 1}:00"), price) for hour, price in enumerate(PRICES)))
    reported = [(member, {}) for member in members(cars)]
    return PricingInput(
        utc_s=START_S,
        grid=Grid(3600, 4),
        zone=BERLIN,
        prices=table,
        caps_w=[cap_kw * 1000] * 4,
        forecast=Forecast(history, BERLIN),
        members=reported,
    )


def priced(cars, cap_kw, history=()):
    pricing = reprice(snapshot_of(cars, cap_kw, history))
    assert not pricing.problem
    return pricing


@pytest.mark.parametrize(
    ("cars", "adjusted"),
    [
        pytest.param([], PRICES, id="nobody"),
        pytest.param([car(4), car(4)], PRICES, id="a loose cap leaves the tariff"),
        pytest.param([car(8), car(8)], (0.30, 0.15, 0.15, 0.30), id="a full slot costs as much as the next best"),
        pytest.param([car(12), car(12)], (0.30,) * 4, id="two full slots"),
    ],
)
def test_the_adjusted_price_is_the_tariff_plus_the_caps_dual(cars, adjusted):
    assert priced(cars, 10).common == pytest.approx(adjusted, abs=0.011)


def test_a_slot_that_the_program_fills_wins_its_tie_with_a_dearer_one():
    adjusted = priced([car(8), car(8)], 10).common
    assert adjusted[1] < adjusted[2] - 0.005


@pytest.mark.parametrize("cap_kw", [0, 1])
def test_an_overloaded_fleet_gets_high_but_finite_prices(cap_kw):
    adjusted = priced([car(15, until_h=2)], cap_kw).common
    assert all(0.6 < price < 0.8 for price in adjusted[:2])


@pytest.mark.parametrize("corner", [False, True])
@pytest.mark.parametrize(
    ("cost", "most", "total", "ending"),
    [
        pytest.param(1, 1, (5, 5), "infeasible", id="two shares of at most 1 cannot make 5"),
        pytest.param(-1, np.inf, (5, np.inf), "unbounded", id="a gain without end"),
        pytest.param(1, 1, (np.inf, np.inf), "refused", id="a bound that is no number"),
    ],
)
def test_a_program_with_no_optimum_gives_no_solution(cost, most, total, ending, corner):
    program = Program()
    program.put(program.rows(*total), program.columns([cost, cost], 0, most), 1)
    with pytest.raises(SolverError, match=ending):
        program.solve(corner=corner)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"ipm_iteration_limit": 2}, "iteration limit reached"),
        ({"time_limit": 0.0}, "time limit reached"),
        (
            {"ipm_optimality_tolerance": 0.1, "dual_feasibility_tolerance": 0.1, "primal_feasibility_tolerance": 0.1},
            "the solution is not precise enough",
        ),
    ],
)
def test_an_unfinished_solve_is_reported_and_leaves_the_tariff(options, cause, monkeypatch):
    endings = solve_with(monkeypatch, **options)
    pricing = reprice(snapshot_of([car(8), car(8), car(3, 1, 3)], 10))
    if "time_limit" in options and endings == ["Optimal"]:
        pytest.skip("this HiGHS, like 1.11, ignores a time limit that has passed before it starts")
    assert pricing.problem == f"Re-pricing failed ({cause}), so vehicles plan by the tariff alone."
    assert pricing.common.tolist() == list(PRICES)


def test_a_solve_that_just_misses_the_solvers_own_tolerance_is_used(monkeypatch):
    cars = [car(8), car(8), car(3, 1, 3)]
    exact = priced(cars, 10).common
    endings = solve_with(monkeypatch, ipm_optimality_tolerance=1e-4, optimality_tolerance=1e-10)
    assert (priced(cars, 10).common, endings) == (pytest.approx(exact, abs=1e-4), ["Unknown"])


def test_arrivals_from_history_count_until_they_are_announced():
    history = [car(8, from_h=1, day=day) for day in (-3, -4, -5) for _ in range(2)]
    for announced in range(3):
        pricing = priced([car(8, from_h=1)] * announced, 10, history)
        assert pricing.expected_w.sum() == pytest.approx(8000 * (2 - announced), rel=0.1)
        assert pricing.common[1] > 0.12


def test_the_program_does_not_grow_with_the_fleet():
    cars = [car(5, until_h=1 + number % 20) for number in range(3000)]
    groups = reported_groups(members(cars), START_S + 3600 * np.arange(25.0), 50)
    assert len(groups) == 20
    assert sum(group.least_kwh[-1] for group in groups) == pytest.approx(15_000)


def test_k_means_finds_what_is_there_and_no_more():
    random = np.random.default_rng(1)
    points = np.repeat([[0.0, 0], [10, 0], [0, 10]], 50, axis=0)
    found = k_means(points + random.normal(0, 0.1, points.shape), 3, random)
    assert sorted(found.round().tolist()) == [[0, 0], [0, 10], [10, 0]]
    assert len(k_means(points, 10, random)) == 3


def test_one_evening_that_runs_past_midnight_is_one_day_of_history():
    history = [ChargingSession("car", at(f"{hour}:30", -7), at("32:00", -7), 10, 7) for hour in range(15, 26)]
    scenarios = Forecast(history, UTC).scenarios(at("12:00"), at("12:00", 1), np.empty((0, 2)))
    totals = [sum(group.weight @ group.kwh for group in scenario) for scenario in scenarios]
    assert (np.mean(totals), min(totals) < 110 < max(totals)) == (pytest.approx(110), True)


def test_little_history_makes_a_weak_price_and_the_operator_can_price_a_missing_kwh():
    def added(days, **more):
        history = [car(20, 1, 3, -day) for day in range(1, days + 1) for _ in range(5)]
        pricing = reprice(replace(snapshot_of([car(5)], 10, history), **more))
        return max(pricing.common - PRICES)

    assert 0 < added(1) < 0.3 * np.mean(PRICES) < added(21) < added(21, missing_price=5.0)
