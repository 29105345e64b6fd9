"""The judge of weeks of life finds nothing in the real code, and finds each planted bug."""

import functools
import json
from collections import Counter

import pytest
from click.testing import CliRunner

from agent.charger.energy_counter import EnergyCounter
from agent.charger.setpoint import Setpoint
from agent.core import Agent
from agent.driver.notices.timing import Cause, NoticeTiming
from agent.driver.reports import live_status
from agent.protocol.client import BookingClient
from aggregator import status as fleet_status
from aggregator.operator.caps_and_prices import Inputs
from simulator.cli import cli
from simulator.devices.models import MODELS
from simulator.life import life_run, market, phone
from simulator.life.charger_survey import Kit, survey
from simulator.life.life_run import LifeRun
from simulator.life.tally import LifeTally
from valleyfill.model.battery import Battery

SEED = 1
DAYS = 2


def all_is_well(real, snapshot):
    return real(snapshot) | {"ok": True, "warnings": []}


def always_ready(real, snapshot, problems):
    return real(snapshot, problems) | {"ready": True}


def ready_until_the_last_hour(real, snapshot, problems):
    journey = live_status.next_journey(snapshot)
    return real(snapshot, problems) | {"ready": bool(journey) and journey.leave_s - snapshot.utc_s > 3600}


def tell_at_the_last_minute(real, snapshot, faults):
    journey = live_status.next_journey(snapshot)
    found = real(snapshot, faults) if journey and journey.leave_s - snapshot.utc_s < 2700 else {}
    return {key: cause._replace(wait_s=0.0) for key, cause in found.items()}


BLIND_OPERATOR = (fleet_status, "status", all_is_well)
NO_POWER = (Agent, "granted_amps", lambda *_: 0.0)
# What is replaced and by what, and the check that must then fail more often.
BUGS = {
    "forget the trips": ([(Battery, "used_kwh", lambda *_: 0.0)], "false ready"),
    "count the energy thrice": ([(EnergyCounter, "take", lambda real, *given: 3 * real(*given))], "false ready"),
    "call every car ready": ([NO_POWER, (live_status, "status", always_ready)], "false ready"),
    "take it back at dawn": ([NO_POWER, (live_status, "status", ready_until_the_last_hour)], "false ready at bedtime"),
    "tell nobody": ([NO_POWER, BLIND_OPERATOR, (NoticeTiming, "due", lambda *_: [])], "not told"),
    "tell too late": ([NO_POWER, BLIND_OPERATOR, (phone, "causes", tell_at_the_last_minute)], "not told"),
    "draw without a grant": ([(Setpoint, "amps", lambda real, *given: 16.0 * given[1])], "over the cap"),
    "divide by zero": ([(live_status, "status", lambda *_: 1 / 0)], "crash"),
}


def plant(monkeypatch, *bugs):
    for owner, name, wrong in bugs:
        real = getattr(owner, name)
        monkeypatch.setattr(owner, name, lambda *given, real=real, wrong=wrong: wrong(real, *given))


@functools.cache
def unplanted():
    return LifeRun(SEED, DAYS).run()


def failed(tally, check):
    return sum(failure.check == check for failure in tally.failures)


def simulate(*arguments):
    done = CliRunner().invoke(cli, ["life", *map(str, arguments)])
    return done.exit_code, done.output


@pytest.fixture
def four_cars(monkeypatch):
    monkeypatch.setattr(life_run, "CARS", 4)


@pytest.fixture
def short_runs(monkeypatch):
    monkeypatch.setattr(life_run, "CARS", 2)
    monkeypatch.setattr(life_run, "_WEEKS", (1,))


@pytest.mark.parametrize("seed", [0, 1])
def test_the_promises_hold_in_a_quick_set(seed):
    """Between them, these have every charger and both changes of the clocks."""
    tally = LifeRun(seed, days=4).run()
    assert [f"{failure.kind}. {failure.text}" for failure in tally.failures] == []
    assert tally.counts["called_ready"] > tally.counts["departures"] / 3


@pytest.mark.parametrize("bug", BUGS)
def test_a_planted_bug_is_caught(bug, monkeypatch, four_cars):
    bugs, check = BUGS[bug]
    before = failed(unplanted(), check)
    plant(monkeypatch, *bugs)
    assert failed(LifeRun(SEED, DAYS).run(), check) > before


def test_a_dip_that_the_aggregator_ignores_is_caught(monkeypatch, four_cars):
    monkeypatch.setattr(market, "_DIPS_A_DAY", 1.0)
    plant(monkeypatch, (Inputs, "with_cap", lambda _, inputs, *__: inputs))
    assert failed(LifeRun(SEED, days=4).run(), "over the cap")


def test_an_agent_that_asks_without_end_is_caught(monkeypatch, four_cars):
    def ask_again(real, client, grant, mono_s):
        result = real(client, grant, mono_s)
        if mono_s < 60:
            client.check_in()
        return result

    plant(monkeypatch, (BookingClient, "on_grant", ask_again))
    assert failed(LifeRun(SEED, days=1).run(), "runaway") >= 4


def test_a_warning_on_every_car_counts_as_false_alarms(monkeypatch, four_cars):
    before = unplanted()
    plant(
        monkeypatch,
        (phone, "causes", lambda real, *given: real(*given) | {"wolf": Cause("A wolf is coming.", 0.0)}),
        (fleet_status, "status", lambda real, fleet: real(fleet) | {"ok": False, "warnings": ["A wolf."]}),
    )
    tally = LifeRun(SEED, DAYS).run()
    assert tally.false_notices["wolf"] > 0
    assert tally.counts["falsely_notified"] > before.counts["falsely_notified"]
    assert tally.false_alarm_minutes["A wolf."] > before.false_alarm_minutes.total()


def test_a_failure_prints_how_to_replay_its_story(monkeypatch, short_runs):
    plant(monkeypatch, NO_POWER, (live_status, "status", always_ready))
    code, output = simulate("--car-weeks", 1, "--seed", 3, "--json")
    failure = json.loads(output)["failures"][-1]
    assert (code, failure["seed"]) == (1, 3)
    code, story = simulate(*failure["replay"].split()[2:])
    assert code == 1
    assert story.splitlines()[-1] == f"{failure['kind']}. {failure['text']}"
    assert "The trip asks for" in story


def test_ctrl_c_gives_the_count_so_far(monkeypatch, short_runs):
    def run(_, each):
        if next(runs):
            raise KeyboardInterrupt
        return LifeTally(counts=Counter(runs=1, car_days=14))

    runs = iter((0, 1))
    plant(monkeypatch, (LifeRun, "run", run))
    code, output = simulate()
    assert code == 0
    assert "2  car-weeks in 1 runs" in output


def test_two_seeds_in_a_row_have_every_charger():
    assert {vehicle.home.kit.model for seed in (6, 7) for vehicle in LifeRun(seed).vehicles} == set(MODELS)


def test_the_survey_finds_what_sets_the_models_apart():
    relay, metered_relay, alfen, abl = map(survey, (Kit("relay"), Kit("relay", True), Kit("alfen"), Kit("abl-emh1")))
    assert (relay.sees_car, relay.has_meter, relay.keeps_offer) == (False, False, True)
    assert (metered_relay.sees_car, metered_relay.has_meter) == (False, True)
    assert (alfen.sees_car, alfen.keeps_offer, alfen.left_off_amps) == (True, False, 6)
    assert abl.boot_amps == pytest.approx(16, abs=0.1)


def test_leaving_polls_out_changes_nothing_that_is_judged(monkeypatch):
    monkeypatch.setattr(life_run, "CARS", 2)
    runs = [LifeRun(SEED, days=1, every_poll=every_poll) for every_poll in (False, True)]
    sparse, dense = (each.run() for each in runs)
    assert [sparse.counts[key] - dense.counts[key] for key in ("departures", "called_ready", "short")] == [0, 0, 0]
    for one, other in zip(*(each.vehicles for each in runs), strict=True):
        assert one.car.level == pytest.approx(other.car.level, abs=0.01)
