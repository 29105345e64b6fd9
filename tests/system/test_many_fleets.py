"""Two fleets on one Mosquitto, and a second Mosquitto bridged to it, with real processes and the shipped samples."""

import json
import shutil
import signal
import time
from dataclasses import replace

import pytest

from tests.closed_fleet import Client, ClosedFleet, enrol_many, operate
from tests.files import due
from tests.many_fleets import HUB, SITE, Cable, ManyFleets
from tests.processes import wait_for
from valleyfill.protocol.link_events import Publish
from valleyfill.runtime.mqtt_link import Login


@pytest.fixture
def fleets(processes):
    return ManyFleets(processes, depot=4, yard=2.3)


@pytest.fixture
def login(fleets, processes):
    def connect(fleet, name, host, topics=("#",), will=None, **changes):
        broker = replace(fleets.broker(fleet, name, host), **changes)
        return processes.enter_context(Client(Login(broker, fleet, name, topics, will)))

    return connect


def enrol(fleets, fleet, vehicle, host):
    """Its charger, and how to start its agent. The car wants 3.68 kW for the next hour."""
    charger = fleets.processes.charger("--phases", 1)
    folder = fleets.folders[fleet] / "vehicles" / vehicle
    operate(fleets.config(fleet), "enrol", vehicle, "--max-kw", 3.7, "--url", charger.url)
    (folder / "schedule.toml").write_text(due(time.time() + 3600, 80))
    (folder / "agent.toml").write_text((folder / "agent.toml").read_text().replace(SITE, host))
    return charger, lambda: fleets.processes.start("valleyfill", "run", cwd=folder)


def status(fleets, fleet):
    return json.loads(operate(fleets.config(fleet), "status", "--json"))


def powers_kw(charger):
    return [watts / 1000 for _, watts in charger.trace()[:-1] if watts]


def test_each_fleet_keeps_its_own_cap_through_a_cut_bridge_and_a_lost_ledger(fleets, processes):
    cable = processes.enter_context(Cable(fleets.ports["depot"]))
    fleets.bridge("depot", cable.port)
    (far, start_far) = enrol(fleets, "depot", "far", SITE)
    (near, start_near) = enrol(fleets, "depot", "near", HUB)
    truck, start_truck = enrol(fleets, "yard", "truck", HUB)
    hub = fleets.start_broker(fleets.hub_conf)
    fleets.start_broker(fleets.site_conf)
    depot = fleets.serve("depot")
    fleets.serve("yard")
    start_far()
    start_truck()
    wait_for(lambda: (far.kw, truck.kw) == (3.68, 2.3), 60, "both fleets charge")

    operate(fleets.config("yard"), "cap", "set", 1.61)
    wait_for(lambda: truck.kw == 1.61, 10, "the yard follows its push")
    assert (status(fleets, "depot")["cap_kw"], far.kw) == (4, 3.68)

    cable.cut()
    cut_s = time.time()
    depot.kill()
    depot.wait()
    shutil.rmtree(fleets.folders["depot"] / "state")
    depot = fleets.serve("depot")
    _ = start_near()
    wait_for(lambda: "ledger lacked 1 grants" in depot.log.read_text(), 60, "the hub's retained status is read")

    def near_is_short():
        return any(row["vehicle"] == "near" and row["shortfall_kwh"] for row in status(fleets, "depot")["vehicles"])

    wait_for(near_is_short, 30, "the newcomer has asked")
    assert [watts for at_s, watts in far.trace()[:-1] if at_s > cut_s] == []

    cable.mend()
    operate(fleets.config("depot"), "cap", "set", 0)
    wait_for(lambda: far.kw == 0, 60, "a recall crosses the mended bridge")
    assert (max(powers_kw(far)), powers_kw(near), max(powers_kw(truck)), truck.kw) == (3.68, [], 2.3, 1.61)
    assert "already connected" not in hub.log.read_text()


def test_logins_stay_in_their_fleet_and_retained_messages_and_wills_cross_the_bridge(fleets, login):
    operate(fleets.config("yard"), "enrol", "truck")
    operate(fleets.config("depot"), "enrol", "van")
    fleets.bridge("yard")
    fleets.start_broker(fleets.hub_conf)
    at_the_yard = {"port": fleets.ports["yard"], "ca_file": fleets.folders["yard"] / "ca.pem"}
    assert "refused the login" in login("depot", "van", HUB, **at_the_yard).refusal
    aggregator = login("yard", "aggregator", HUB, ["vehicle/+/+", "operator/cap"])
    aggregator.link.publish(Publish("clusters", b"x", retain=True))
    for name, topic in (("aggregator", "operator/cap"), ("van", "vehicle/van/request")):
        login("depot", name, HUB).link._client.publish(f"valleyfill/yard/{topic}", b"x", 1).wait_for_publish(20)

    fleets.start_broker(fleets.site_conf)
    truck = login("yard", "truck", SITE, will=Publish("vehicle/truck/online", b"dead", retain=True))
    assert truck.heard_before("clusters") == []
    assert login("yard", "truck", SITE, ["clusters"]).events.get(timeout=20).retained  # and the first is knocked off
    assert aggregator.heard_before("vehicle/truck/online") == []
    assert login("yard", "aggregator", HUB, ["vehicle/+/online"]).events.get(timeout=20).retained


def test_a_site_that_was_reloaded_gives_its_statuses_to_a_hub_that_comes_back_empty(fleets, login):
    operate(fleets.config("yard"), "enrol", "truck")
    fleets.bridge("yard")
    hub = fleets.start_broker(fleets.hub_conf)
    site = fleets.start_broker(fleets.site_conf)
    with login("yard", "aggregator", HUB) as aggregator:
        site.send_signal(signal.SIGHUP)
        login("yard", "truck", SITE).link.publish(Publish("vehicle/truck/status", b"x", retain=True))
        assert aggregator.heard_before("vehicle/truck/status") == []
    hub.kill()
    hub.wait()
    fleets.start_broker(fleets.hub_conf)
    assert login("yard", "aggregator", HUB).heard_before("vehicle/truck/status") == []


def test_a_fleet_of_100_000_can_enrol_one_more(processes):
    fleet = ClosedFleet(processes)
    enrol_many(fleet.config, [f"a-van-with-a-long-name-{number}" for number in range(100_000)])
    operate(fleet.config, "enrol", "last")
    fleet.start_broker()
    assert fleet.login("last").refusal == ""
