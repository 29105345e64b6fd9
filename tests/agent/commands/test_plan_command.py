import json
import os
from datetime import datetime

import pytest

from tests.files import at, due, iso, price_table, write_agent
from tests.processes import run

DAILY_80 = '[[trip]]\ndays = "daily"\nleave = "{}"\ncharge_to = "80%"\n'


@pytest.fixture
def plan(tmp_path):
    def planned(schedule, prices, at_s, percent, env=None, **config):
        (tmp_path / "prices.csv").write_text(prices)
        options = ("--prices", tmp_path / "prices.csv", "--at", iso(at_s), "--soc", percent, "--json")
        done = run(
            "valleyfill", "plan", "--config", write_agent(tmp_path / "car", schedule, **config), *options, env=env
        )
        assert (done.returncode, done.stderr) == (0, "")
        return json.loads(done.stdout)

    return planned


def period(result):
    return result["slots"][0]["start"], result["slots"][-1]["end"]


def test_a_plan_made_alone_takes_a_weekly_tariff(plan):
    tariff = 'price = 0.3\n[[band]]\nfrom = "2:00"\nuntil = "3:00"\nprice = 0.1'
    result = plan(due(at("7:00"), 80), tariff, at("0:00"), 60)
    assert (period(result), result["cost"]) == ((iso(at("2:00")), iso(at("3:00"))), pytest.approx(1))


def test_f2_a_target_out_of_reach(plan):
    result = plan(DAILY_80.format("08:00"), price_table({}), at("07:45"), 55)
    assert (period(result), result["shortfall_kwh"]) == ((iso(at("07:45")), iso(at("08:00"))), 10)
    assert "08:00 the car will have 60%, 10.0 kWh short" in result["warnings"][0]


@pytest.mark.parametrize(
    ("evening", "utc_band"), [("2027-07-12T20:00+02:00", (22, 3)), ("2027-01-11T20:00+01:00", (23, 4))]
)
@pytest.mark.parametrize("computer_zone", ["UTC", "America/Los_Angeles"])
def test_f8_the_computers_zone_is_not_the_drivers(plan, evening, utc_band, computer_zone):
    start_s = datetime.fromisoformat(evening).timestamp()
    # Cheaper still after the departure, and in local times with no offset.
    bands = {(start_s + 4 * 3600, start_s + 9 * 3600): 0.1, (start_s + 11 * 3600, start_s + 14 * 3600): 0.01}
    prices = price_table(bands, start_s=start_s).replace(evening[-6:], "")
    schedule = DAILY_80.format("07:00").replace("80%", "100%")
    result = plan(schedule, prices, start_s, 0, env=os.environ | {"TZ": computer_zone})
    assert tuple(datetime.fromisoformat(time).utctimetuple().tm_hour for time in period(result)) == utc_band
    assert (result["timezone"], result["cost"]) == ("Europe/Berlin", 5)


def test_losses_and_the_reserve_are_bought_from_the_grid(plan):
    schedule = 'reserve = "20%"\n[[trip]]\ndate = 2027-01-12\nleave = "07:30"\nback = "17:45"\ndistance = "100 km"\n'
    prices = price_table({(at("02:00", 1), at("04:00", 1)): 0.1})
    result = plan(schedule, prices, at("22:07"), 20, battery={"efficiency": 0.8})
    assert sum(slot["kwh"] for slot in result["slots"]) == pytest.approx(25)
    assert result["cost"] == pytest.approx(20 * 0.1 + 5 * 0.3)
    assert (result["shortfall_kwh"], result["warnings"]) == (0, [])


def test_a_cheap_night_is_used_for_later_trips_too(plan):
    schedule = 'reserve = 0\n[[trip]]\ndays = "Mon-Fri"\nleave = "07:30"\nback = "17:45"\ndistance = "100 km"\n'
    result = plan(schedule, price_table({(at("23:00"), at("07:00", 1)): 0.1}), at("22:00"), 0)
    assert result["cost"] == pytest.approx(50 * 0.1 + 30 * 0.3)


def test_a_small_amount_is_charged_at_the_least_power(plan):
    (slot,) = plan(due(at("07:00", 1), 80), price_table({}), at("22:00"), 79.5)["slots"]
    assert (slot["kw"], slot["kwh"], slot["end"]) == (1.5, 0.25, iso(at("22:10")))


def test_the_taper_takes_time(plan):
    result = plan(due(at("07:00", 1), 100), price_table({}), at("22:00"), 80, battery={"taper_above": "90%"})
    assert period(result) == (iso(at("22:00")), iso(at("23:30")))


@pytest.mark.parametrize(
    ("arguments", "code", "message"),
    [
        (["plan", "--prices", "absent.csv"], 2, "absent.csv: cannot be read"),
        (["plan", "--soc", "50"], 2, "Add --prices"),
        (["soc", "-5"], 2, "Give a percentage from 0 to 100"),
        (["status"], 1, 'Start it with "valleyfill run"'),
    ],
)
def test_mistakes_get_a_message_and_no_traceback(tmp_path, arguments, code, message):
    done = run("valleyfill", *arguments, "--json", "--config", write_agent(tmp_path / "car", ""))
    assert (done.returncode, done.stdout) == (code, "")
    assert message in done.stderr
    assert "Traceback" not in done.stderr


def test_planning_with_no_soc_says_what_it_assumes(tmp_path):
    (tmp_path / "prices.csv").write_text(price_table({}))
    options = ("--prices", tmp_path / "prices.csv", "--at", iso(at("22:00")))
    done = run("valleyfill", "plan", "--config", write_agent(tmp_path / "car", due(at("07:00", -3), 50)), *options)
    assert "No --soc was given, so the battery counts as empty." in done.stdout
    assert "40.00 kWh for 12.00" in done.stdout, "a schedule that has run out gets the default"


def test_a_plan_made_alone_shows_preheat_and_doubts_a_fraction(plan):
    result = plan(f'preheat = "20 min"\n{due(at("7:00"), 80)}', price_table({}), at("0:00"), 0.45)
    assert result["preheat"] == [{"start": iso(at("6:40")), "end": iso(at("7:00"))}]
    assert result["warnings"] == ["--soc is read as 0.45%. That is nearly empty: if you meant 45%, give 45."]
