"""Real daemons under a broker that refuses subscriptions, or answers them late."""

import json
import shutil
import time
import tomllib

import pytest

from agent.config import read_config
from tests.broker_proxy import BrokerProxy
from tests.closed_fleet import ClosedFleet
from tests.files import at, due, toml, write_agent, write_fleet
from tests.processes import report, run, wait_for


class ProxiedDepot:
    """Only the aggregator goes through the proxy, unless a test says otherwise. Each van takes 10 kW."""

    def __init__(self, processes):
        self.processes = processes
        processes.mosquitto()
        self.proxy = processes.enter_context(BrokerProxy(processes.port))
        self.config = write_fleet(processes.folder / "fleet", self.proxy.url, cap_kw=12, dashboard={"listen": "off"})

    def start(self):
        self.aggregator = self.processes.start("valleyfill-fleet", "serve", "--config", self.config)
        wait_for(self.status, 60, "the aggregator starts")

    def stop(self):
        self.aggregator.terminate()
        assert self.aggregator.wait(20) == 0

    def status(self):
        return report("valleyfill-fleet", "status", "--config", self.config)

    def van(self, name, broker=None, more=None):
        charger = self.processes.charger()
        path = write_agent(
            self.processes.folder / name,
            due(time.time() + 7200, 90),
            broker or self.processes.broker_url,
            charger.url,
            charger={"max_amps": 16, "phases": 3, "volts": 230},
        )
        path.write_text(path.read_text() + toml(more or {}))
        charger.config = path
        charger.agent = self.processes.start("valleyfill", "run", "--config", path)
        return charger


@pytest.fixture
def depot(processes):
    return ProxiedDepot(processes)


def warnings(van):
    return " ".join((report("valleyfill", "status", "--config", van.config) or {}).get("warnings", ()))


def test_with_no_ledger_and_the_statuses_refused_nothing_is_granted_twice(depot):
    depot.start()
    first = depot.van("first")
    wait_for(lambda: first.kw > 11, 60, "the first van charges")
    depot.stop()
    shutil.rmtree(depot.config.parent / "state")
    depot.proxy.refused = {"+/status"}
    depot.start()
    second = depot.van("second")
    wait_for(lambda: "Offering" in second.agent.log.read_text() or warnings(second), 60, "the second agent runs")
    asked = depot.proxy.asked.count("valleyfill/depot/vehicle/+/status")
    wait_for(lambda: depot.proxy.asked.count("valleyfill/depot/vehicle/+/status") > asked + 1, 30, "it asks again")
    assert second.kw == 0
    assert "subscription to valleyfill/depot/vehicle/+/status" in depot.status()["headline"]
    assert "vehicle/+/status" in depot.aggregator.log.read_text()

    depot.proxy.refused = set()
    wait_for(lambda: [row["online"] for row in depot.status()["vehicles"]] == [True, True], 30, "both are in reach")
    wait_for(lambda: report("valleyfill", "status", "--config", second.config)["fleet_reachable"], 60, "an answer")
    assert "subscription" not in " ".join(depot.status()["warnings"])
    assert first.kw + second.kw <= 12


def test_a_cap_is_obeyed_after_a_late_suback_and_while_a_filter_is_withheld(depot):
    depot.start()
    van = depot.van("van")
    wait_for(lambda: van.kw > 11, 60, "it charges")
    depot.stop()
    depot.proxy.suback_delay_s = 0.3
    depot.start()
    wait_for(lambda: "grants nothing" not in str(depot.status()["warnings"]), 30, "it has listened")
    assert [row["online"] for row in depot.status()["vehicles"]] == [True]
    assert report("valleyfill-fleet", "cap", "set", 5, "--config", depot.config)["unconfirmed"] == []
    assert van.kw <= 5

    depot.proxy.refused = {"+/online", "operator/result"}
    depot.proxy.hang_up()
    wait_for(lambda: "+/online" in depot.status()["headline"], 30, "the refusal is told")
    done = run("valleyfill-fleet", "cap", "set", 0, "--config", depot.config)
    assert done.returncode == 1
    assert "The push was sent, but its answer cannot be heard" in done.stderr
    wait_for(lambda: van.kw == 0, 30, "the van stops")


def test_a_vehicle_charges_without_its_optional_topics_and_says_so(depot):
    depot.proxy.refused = {"car/soc", "receipt", "+/meter", "operator/prices", *(f"prices/{n}" for n in range(100))}
    depot.start()
    van = depot.van("van", depot.proxy.url, {"level": {"source": "mqtt", "topic": "car/soc"}})
    wait_for(lambda: van.kw > 11, 60, "it charges")
    assert all(topic in warnings(van) for topic in ("car/soc", "van/receipt", "depot/prices/"))
    assert "vehicle/+/meter" in depot.status()["headline"]


def test_a_levels_own_broker_that_is_away_is_reported_and_tried_by_check(depot):
    away = {"url": "mqtt://127.0.0.1:1"}
    more = {"level": {"source": "mqtt", "topic": "car/soc", "broker": away}, "home_assistant": {"broker": away}}
    depot.start()
    van = depot.van("van", more=more)
    wait_for(lambda: van.kw > 11, 60, "it charges")
    assert "No connection to the battery level's broker at 127.0.0.1:1" in warnings(van)
    for _ in ("while the agent runs", "without it"):
        said = run("valleyfill", "check", "--config", van.config).stdout
        assert all(f"{part}: FAILED" in said for part in ("Level", "Home Assistant")), said
        assert "Broker: ok" in said
        van.agent.terminate()
        van.agent.wait(20)


def test_a_level_under_the_fleets_own_login_shares_its_link(processes):
    fleet = ClosedFleet(processes, "van")
    path = fleet.folder / "vehicles/van/agent.toml"
    login = tomllib.loads(path.read_text())["broker"]
    path.write_text(path.read_text() + toml({"level": {"source": "mqtt", "topic": "car/soc", "broker": login}}))
    assert read_config(path).soc_source.broker is None


def test_check_warns_of_another_zone_and_fails_a_fleet_that_nobody_serves(depot):
    depot.start()
    wait_for(lambda: "grants nothing" not in str(depot.status()["warnings"]), 30, "it has listened")

    def check(**top):
        path = write_agent(depot.processes.folder / "van", "", depot.processes.broker_url, **top)
        return json.loads(run("valleyfill", "check", "--json", "--config", path).stdout)["broker"]

    assert "the fleet is in Europe/Berlin time, but the trips are read in UTC" in check(timezone="UTC")["message"]
    same_time = check(timezone="Europe/Paris")
    assert (same_time["ok"], "Warning" in same_time["message"]) == (True, False)
    assert not check(fleet="Depot")["ok"]


def test_with_no_fleet_and_no_time_the_typed_level_and_the_true_reason_are_shown(site, monkeypatch):
    site.open(at("22:00"), cap_kw=10)
    site.stop_fleet()
    monkeypatch.setattr(site.world.clock, "synchronised", lambda: False)
    car = site.add_car("car", '[[trip]]\ndays = "daily"\nleave = "7:30"\nback = "17:00"\ndistance = "60 km"', 20)
    site.run_for(10)
    status = car.ask("status")
    assert (status["level_percent"], status["level_source"], status["state"]) == (20, "driver", "plugged")
    assert "the clock is not trusted" in car.ask("charge-now")["refused"]
    site.start_fleet()
    site.run_for(30)
    assert car.ask("status")["level_percent"] == pytest.approx(20, abs=1)
    assert "as fast as the cap allows" in car.ask("charge-now")["message"][:40]
    site.stop_fleet()
    car.ask("soc", percent=5)
    site.run_for(30)
    assert "only what is already booked" in car.ask("charge-now")["message"]
