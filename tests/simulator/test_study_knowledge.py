"""A study may know nothing that a live fleet does not."""

from dataclasses import replace
from datetime import UTC

import numpy as np
import pytest

from aggregator import events
from aggregator.core import Fleet
from aggregator.ledger.account import Entry
from aggregator.operator.caps_and_prices import Configured
from aggregator.pricing import sampling
from aggregator.pricing.forecast import Forecast
from aggregator.pricing.reprice import reprice
from aggregator.stored import Stored
from simulator.study import driving
from simulator.study.knowledge import Knowledge
from simulator.study.policies import POLICIES
from simulator.study.rolling import Rolling
from simulator.study.scenario import Scenario, Vehicle, session_vehicle
from tests.files import at
from tests.solver import solve_with
from valleyfill.model.errors import UnavailableError
from valleyfill.model.sessions import ChargingSession
from valleyfill.model.slots import HOUR_S, Grid, Now
from valleyfill.model.tables import Span, Table
from valleyfill.protocol import cluster_matching
from valleyfill.protocol.messages import Stamp

START_S = int(at("01:00"))  # a Monday's midnight in UTC
FIRST = START_S // HOUR_S
HOURS = 60
SPOT_PRICES = np.random.default_rng(0).uniform(0.1, 0.4, HOURS).round(3).tolist()
LIVE_POLICIES = [policy for policy in POLICIES if policy != "foresight"]


def session(arrive_h, depart_h, kwh=20, stated_h=None):
    stated_s = stated_h and START_S + stated_h * HOUR_S
    return ChargingSession(
        "car", START_S + arrive_h * HOUR_S, START_S + depart_h * HOUR_S, kwh, 7, stated_depart_s=stated_s
    )


def session_case(*sessions, prices=SPOT_PRICES):
    history = [session(day * 24 + hour, day * 24 + hour + 8, 12) for day in (-4, -5, -6) for hour in (9, 16)]
    return Scenario(
        zone=UTC,
        slot_s=HOUR_S,
        first=FIRST,
        prices=prices,
        cap_w=[7000] * len(prices),
        vehicles=list(map(session_vehicle, sessions)),
        past_sessions=[replace(past, vehicle="other") for past in history],
    )


def driving_case(*reports_h):
    day = tuple(30.0 if hour in (7, 17) else 0.0 for hour in range(24))
    routine = driving.routine_of(day, START_S, HOURS, UTC)
    vehicles = [Vehicle("car", START_S + hour * HOUR_S, routine) for hour in reports_h]
    return Scenario(
        zone=UTC,
        slot_s=HOUR_S,
        first=FIRST,
        prices=SPOT_PRICES,
        cap_w=[4000] * HOURS,
        vehicles=vehicles,
        past_days=[routine] * 3,
    )


def charged_before(hour, scenario, policy):
    plans = POLICIES[policy](scenario, lambda _: None)
    return [{slot - FIRST: kwh for slot, kwh in plan.items() if slot < FIRST + hour} for plan in plans]


def priced_live(case, hour, published_h):
    """By the daemon's own decisions, which are told only what an operator and the vehicles could have told them."""
    now = Now(START_S + hour * HOUR_S, 0.0)
    forecast = Forecast(case.past_sessions, UTC)
    prices = enumerate(case.prices[:published_h], FIRST)
    table = Table(tuple(Span(slot * HOUR_S, (slot + 1) * HOUR_S, price) for slot, price in prices))
    routines = [vehicle.routine for vehicle in case.vehicles if vehicle.report_s <= now.utc_s]
    entries = [
        Entry(
            vehicle=f"car-{number}",
            installation="card",
            stamp=Stamp(1, 1),
            cluster=cluster_matching.nearest(forecast.clusters, cluster_matching.day_of(routine.stated, UTC)),
            needs=routine.stated,
            limits=routine.limits,
        )
        for number, routine in enumerate(routines)
    ]
    config = Configured(prices=table, cap_kw=case.cap_w[0] / 1000)
    stored = Stored(1, entries=tuple(entries))
    fleet = Fleet(grid=Grid(HOUR_S, HOURS), zone=UTC, config=config, forecast=forecast, stored=stored, now=now)
    effects = fleet.handle(events.Tick(), now) + fleet.handle(events.Committed(), now)
    return reprice(next(effect.work for effect in effects if isinstance(effect, events.Reprice)))


@pytest.mark.parametrize(
    ("case", "hour", "published_h"),
    [
        pytest.param(driving_case(2, 2, 5, 9, 11), 2, 24, id="drivers yet to report"),
        pytest.param(
            session_case(session(12, 30), session(12, 20, stated_h=40), session(14, 22)), 12, 24, id="at noon"
        ),
        pytest.param(
            session_case(session(13, 55), session(13, 20), session(14, 22)), 13, 48, id="with tomorrow's prices"
        ),
    ],
)
def test_a_study_prices_as_the_daemon_would(case, hour, published_h):
    live = priced_live(case, hour, published_h)
    assert max(live.common - live.tariff.planning_prices()) > 0.01, "the cap binds"
    assert Rolling(case).published_by(FIRST + hour) == pytest.approx(live.common[: HOURS - hour], abs=1e-6)


def test_drivers_who_have_not_reported_change_nothing():
    few = driving_case(0, 0)
    many = driving_case(0, 0, *[30] * 6)
    assert all(early := charged_before(30, few, "rolling"))
    assert charged_before(30, many, "rolling")[:2] == early


@pytest.mark.parametrize("policy", LIVE_POLICIES)
def test_prices_that_are_not_yet_published_change_nothing(policy):
    cheap, dear = (session_case(session(1, 47), prices=SPOT_PRICES[:24] + [later] * 24) for later in (-1.0, 1.0))
    assert all(early := charged_before(13, dear, policy))
    assert charged_before(13, cheap, policy) == early


def test_a_car_takes_up_the_next_days_prices_once_they_are_published():
    case = session_case(session(12, 47, kwh=7), prices=[0.3] * 20 + [0.2] + [0.3] * 19 + [0.1] + [0.3] * 7)
    assert charged_before(48, replace(case, past_sessions=[]), "rolling") == [{40: 7}]


def test_a_tariff_that_repeats_is_known_in_advance():
    week = [0.2 if hour >= 120 else 0.3 + hour % 24 / 100 for hour in range(168)]
    assert Knowledge(session_case(session(0, 168), prices=week)).prices(FIRST, 168) == week


def test_the_end_of_a_log_does_not_give_away_the_last_departure():
    # The driver says 20:00 and leaves at 04:00. The car waits for hours that are estimated to be cheaper.
    case = session_case(session(0, 4, kwh=14, stated_h=20), prices=[0.1, 0.4, 0.4, 0.4])
    assert charged_before(4, replace(case, past_sessions=[]), "rolling") == [{0: 7}]


def test_a_history_that_overlaps_the_study_is_left_out_with_a_note():
    cars = session(0, 8, kwh=14), session(2, 6, kwh=28)
    blind = replace(session_case(*cars), past_sessions=[], notes=[])
    told = replace(blind, past_sessions=cars, notes=[])
    assert Rolling(told).published_by(FIRST) == Rolling(blind).published_by(FIRST)
    assert (blind.notes, ["are left out" in note for note in told.notes]) == ([], [True])


def test_of_a_large_fleet_a_study_sees_only_a_sample(monkeypatch):
    monkeypatch.setattr(sampling, "MOST_COUNTED", 100)
    entries = [Entry(f"car-{number}", "card", Stamp(1, 1), cluster=number % 10) for number in range(1000)]
    sample, weight = sampling.even_sample(entries)
    assert np.bincount([entry.cluster for entry in sample]) * weight == pytest.approx([100] * 10, abs=15)
    assert weight == pytest.approx(10, rel=0.03)
    assert sampling.even_sample(entries[:100]) == (entries[:100], 1)


@pytest.mark.parametrize("policy", ["rolling", "adjusted"])
def test_a_study_says_when_its_pricing_failed(policy, monkeypatch):
    solve_with(monkeypatch, ipm_iteration_limit=2)
    case = session_case(session(0, 8))
    assert sum(charged_before(8, case, policy)[0].values()) == pytest.approx(20)
    assert ["Re-pricing failed (iteration limit reached)" in note for note in case.notes] == [True]


def test_an_unfinished_solve_is_not_called_foresight(monkeypatch):
    solve_with(monkeypatch, ipm_iteration_limit=2)
    with pytest.raises(UnavailableError, match=r"no optimum for this case \(iteration limit reached\)"):
        charged_before(8, session_case(session(0, 8), session(1, 7)), "foresight")
