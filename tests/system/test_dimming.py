"""A grid operator's dimming signal through the real daemons, judged by the simulated chargers' meters."""

import json
import re

import pytest

from aggregator.commands.status import _print_status
from aggregator.operator.dimming import paragraph_14a_kw
from aggregator.operator.kept_records import DIMMING
from tests.files import at, due, iso, price_table, write_fleet
from tests.system.test_driver import SLOW_POLLS
from tests.system.test_peak_charge import fleet_command
from valleyfill.protocol.link_events import Publish

TOPIC = "site/dimming"


def signal(site, payload):
    site.operator.link.publish_outside(Publish(TOPIC, payload.encode(), retain=True))
    site.run_for(0)


def open_with_two_cars(site, **dimming):
    site.open(at("18:00"), price_table({}), cap_kw=20, horizon_hours=24, dimming={"topic": TOPIC} | dimming)
    signal(site, "0")
    for name in ("a", "b"):
        site.add_car(name, due(at("23:00"), 100), 30, charger=SLOW_POLLS)
    site.run_until(at("18:02"))
    assert site.peak_kw() == 20


def log(site):
    return [row for row in json.loads(fleet_command(site, "pushes", "--json").stdout) if row["what"] == "dimming"]


def caps(site):
    return [
        (row["end"], row["kw"], row["source"]) for row in site.fleet_seat.daemon.answer({"command": "caps"})["caps"]
    ]


@pytest.mark.parametrize(("vehicles", "kw"), [(0, 4.2), (1, 4.2), (2, 7.56), (3, 10.5), (9, 19.32), (10, 21.21)])
def test_the_formula_of_paragraph_14a(vehicles, kw):
    assert paragraph_14a_kw(vehicles) == kw


def test_it_lowers_the_cap_at_once_outlasts_a_restart_and_is_logged(site, capsys):
    open_with_two_cars(site)
    signal(site, "1")
    site.run_until(at("18:08"))
    status = site.fleet_status()
    assert (status["cap_kw"], status["cap_source"], status["over_cap_kw"]) == (7.56, DIMMING, 0)
    assert status["dimming"] == {"since": iso(at("18:02")), "kw": 7.56}
    _print_status(status)
    assert f"The cap comes from {DIMMING}." in capsys.readouterr().out
    assert caps(site)[0] == (iso(at("20:15")), 7.56, DIMMING)
    assert max(slot["booked_kw"] for slot in status["next_day"][9:]) == 20
    site.stop_fleet()
    signal(site, "unavailable")  # so only the ledger can know of it
    site.run_for(120)
    site.start_fleet()
    site.run_until(at("18:20"))
    assert caps(site)[0] == (iso(at("20:30")), 7.56, DIMMING)
    signal(site, "0")
    site.run_for(30)
    assert 7 < site.peak_kw(at("18:02:10"), at("18:20")) <= 7.56
    assert (sum(car.kw for car in site.cars), site.fleet_status()["dimming"]) == (20, None)

    site.stop_fleet()
    began, ended = log(site)
    assert (began["time"], ended["time"]) == (iso(at("18:02")), iso(at("18:20")))
    assert began["message"].startswith("Dimming to 7.56 kW began. The chargers' power was under that after")
    figures = r"after ([\d.]+) s\. From then on it was ([\d.]+) kW at most, and ([\d.]+) kW on average"
    seconds, most_kw, mean_kw = map(float, re.search(figures, ended["message"]).groups())
    assert site.peak_kw(at("18:02") + seconds + 0.1, at("18:20")) == pytest.approx(most_kw, abs=0.01)
    assert 0 < seconds < 10
    # An agent that polls slowly reports a rise some seconds late.
    assert mean_kw == pytest.approx(sum(car.kwh(at("18:03"), at("18:20")) for car in site.cars) * 60 / 17, abs=0.25)
    assert "That leaves out" in ended["message"]


@pytest.mark.parametrize("after_s", [2.1, 3])
def test_a_car_that_was_just_starting_does_not_read_as_a_breach(site, after_s):
    site.open(at("18:00"), price_table({}), cap_kw=20, dimming={"topic": TOPIC, "kw": 4.2})
    signal(site, "0")
    car = site.add_car("a", due(at("23:00"), 100), 30)
    while not car.box.outlet.pilot_amps:
        site.run_for(0.1)
    site.run_for(after_s - 2)
    signal(site, "1")
    site.run_for(60)
    signal(site, "0")
    site.run_for(1)
    site.stop_fleet()
    assert float(re.search(r"it was ([\d.]+) kW at most", log(site)[-1]["message"])[1]) <= 4.2


def test_the_signals_own_figure_counts_first_and_none_raises_the_cap(site):
    open_with_two_cars(site, kw=5)
    for payload, kw in (("1", 5), ('{"active": true, "limit_w": 0}', 0), ('{"active": true, "limit_w": 90000}', 20)):
        signal(site, payload)
        site.run_for(30)
        assert (site.fleet_status()["cap_kw"], sum(car.kw for car in site.cars)) == (kw, kw)
    assert site.fleet_status()["cap_source"] == "fleet.toml: cap_kw"
    signal(site, "1")
    assert site.push("cap", '{"kw": 30}')["ok"]
    assert site.fleet_status()["cap_kw"] == 5
    write_fleet(site.folder / "fleet", site.broker, price_table({}), cap_kw=20, horizon_hours=24)
    site.look_at_files(site.fleet_seat)
    assert (site.fleet_status()["cap_kw"], "dimming" in site.fleet_status()) == (30, False)
    assert sum("began" in row["message"] for row in log(site)) == 4 == len(log(site)) / 2


def test_a_signal_that_cannot_be_read_dims_after_a_minute(site):
    open_with_two_cars(site, kw=5)
    for seconds, kw in ((55, 20), (55, 20), (65, 5)):
        signal(site, "0")
        signal(site, "unavailable")
        site.run_for(seconds)
        status = site.fleet_status()
        assert status["cap_kw"] == kw
        assert "dimming signal" in status["headline"]
    assert status["cap_source"] == f"{DIMMING}, which could not be read"
    signal(site, "0")
    site.run_for(30)
    assert site.fleet_status()["ok"]
    assert "since the signal could not be read" in log(site)[0]["message"]


def test_it_leaves_the_physical_limit_alone_and_logs_a_charger_that_does_not_follow(site):
    site.open(at("18:00"), price_table({}), cap_kw=20, horizon_hours=24, dimming={"topic": TOPIC, "kw": 1})
    signal(site, "0")
    car = site.add_car("relay", due(at("23:00"), 70), 30, model="relay", charger={"max_amps": 16})
    site.run_for(30)
    signal(site, "1")
    site.run_for(30)
    status = site.fleet_status()
    assert (car.kw, status["vehicles"][0]["floor_kw"]) == (0, 4)
    signal(site, "0")
    site.run_for(30)
    car.crash()
    signal(site, "1")
    site.run_for(120)
    signal(site, "0")
    message = log(site)[-1]["message"]
    assert (car.kw, "not seen to fall" in message, "4.00 kW at most" in message) == (4, True, True)
