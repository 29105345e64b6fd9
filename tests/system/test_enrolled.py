"""Real agents that differ from their enrolment, by what their chargers draw."""

import json

from aggregator.protocol.admission import Admission
from tests.closed_fleet import operate
from tests.files import at, due


def test_a_car_with_more_power_than_it_was_enrolled_with_is_slowed_and_still_ready(site, monkeypatch):
    site.open(at("0:00"), cap_kw=40)
    operate(site.fleet_path, "enrol", "van", "--max-kw", 5)
    site.look_at_files(site.fleet_seat)
    heard = []
    admit = Admission.admit
    monkeypatch.setattr(
        Admission, "admit", lambda admission, event, *rest: heard.append(event) or admit(admission, event, *rest)
    )
    van = site.add_car("van", due(at("0:30"), 45), 40)
    site.run_until(at("0:30"))
    assert (site.peak_kw(), van.kwh() >= 2.48) == (5.5, True)
    assert "van (it asks for more than the 5 kW" in json.dumps(site.fleet_status()["warnings"])
    assert sum(event.topic.endswith("request") for event in heard) < 60


def test_a_car_with_a_larger_battery_than_enrolled_is_told_that_it_is_short_and_stops_asking(site):
    site.open(at("0:00"), cap_kw=40)
    operate(site.fleet_path, "enrol", "van", "--max-kw", 10, "--capacity-kwh", 2)
    site.look_at_files(site.fleet_seat)
    van = site.add_car("van", due(at("7:00"), 90), 10)
    site.run_for(120)
    assert van.ask("status")["shortfall_kwh"] > 15
    assert van.seat.daemon._snapshot().protocol.seq < 15


def test_a_silent_vehicles_power_stays_held_after_it_is_retired_until_it_has_run_out(site):
    site.open(at("0:00"), cap_kw=10)
    van = site.add_car("van", due(at("0:30"), 49), 40)
    site.run_for(30)
    van.crash()
    site.run_for(1)
    operate(site.fleet_path, "retire", "van")
    site.look_at_files(site.fleet_seat)
    held = site.fleet_seat.daemon.answer({"command": "holding", "vehicle": "van"})
    assert (held["kw"], held["until"]) == (10, "2027-01-11T00:30:00+01:00")
    other = site.add_car("other", due(at("1:00"), 49), 40)
    site.run_until(at("1:00"))
    assert (other.kwh(0, at("0:15")), other.kwh() > 4.4) == (0, True)
    assert [row["vehicle"] for row in site.fleet_status()["vehicles"]] == ["other"]
