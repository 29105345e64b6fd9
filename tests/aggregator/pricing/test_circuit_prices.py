"""What the lines add to the prices of four hours, which are 0.30, 0.10, 0.15 and 0.30. Each car can take 10 kW."""

from dataclasses import replace

import pytest

from aggregator.pricing.groups import Member
from aggregator.pricing.reprice import reprice
from aggregator.wiring.circuits import Circuit, Connection, Wiring
from aggregator.wiring.loading import Loadings
from tests.aggregator.pricing.test_reprice import PRICES, car, snapshot_of
from valleyfill.model.limits import Limits
from valleyfill.model.phases import PhaseUse

ONE_PHASE = PhaseUse(250, 250)
CIRCUITS = (Circuit("main", amps=60), Circuit("left", "main", amps=40), Circuit("right", "main", amps=40))
CHARGERS = {"a": "left L1", "b": "left L1", "c": "left L2", "d": "right L1", "e": "right L3", "f": "right L3"}
WIRING = Wiring({c.name: c for c in CIRCUITS}, {name: Connection.of(*at.split()) for name, at in CHARGERS.items()})


def added(needs_kwh, history=(), wiring=WIRING):
    members = [(Member(0, car(kwh).needs(), Limits(0, 10_000), 1, n, ONE_PHASE), {}) for n, kwh in needs_kwh.items()]
    pricing = reprice(replace(snapshot_of([], 1000, history), members=members, wiring=wiring))
    assert not pricing.problem
    assert pricing.common == pytest.approx(PRICES)
    loadings = Loadings(wiring)
    paths = {
        n: pricing.circuits.on_path(loadings, loadings.of(n, ONE_PHASE), pricing.circuits.first)
        for n in wiring.chargers
    }
    return {name: prices for name, prices in paths.items() if prices}


@pytest.mark.parametrize(
    ("needs_kwh", "dearer"),
    [
        pytest.param({"a": 8, "c": 8, "e": 8}, "", id="cars on lines of their own pay nothing"),
        pytest.param({"a": 7, "b": 7, "c": 8}, "ab", id="a full line costs only those on it"),
        pytest.param({"a": 9, "d": 9, "e": 8}, "abd", id="a parent's line costs all below it"),
    ],
)
def test_a_full_line_costs_a_little_less_than_the_next_best_hour(needs_kwh, dearer):
    prices = added(needs_kwh)
    assert "".join(prices) == dearer
    for on_path in prices.values():
        assert on_path == pytest.approx((0, 0.042), abs=0.004)


def test_arrivals_are_expected_on_the_lines_that_they_came_to():
    history = [replace(car(7, 1, 4, day), vehicle=name) for day in range(-56, 0) for name in "ef"]
    assert set(added({"a": 8}, history)) == {"e", "f"}


def test_a_site_with_more_full_lines_than_the_program_takes_prices_the_most_crowded():
    circuits = {f"row-{n}": Circuit(f"row-{n}", amps=20 + n / 10) for n in range(60)}
    wiring = Wiring(circuits, {name: Connection.of(name, "L1") for name in circuits})
    assert list(added(dict.fromkeys(circuits, 8), wiring=wiring)) == list(circuits)[:48]
