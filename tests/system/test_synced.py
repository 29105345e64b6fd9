"""Whatever a real process acknowledges would outlast a power cut at that very moment."""

import collections
import contextlib
import json
import sqlite3
import time

import pytest

from agent.driver import client
from agent.state import AgentState
from aggregator.storage import sqlite
from tests.closed_fleet import operate
from tests.files import due, write_agent, write_fleet
from tests.power_cut import Traced, files_in, write_out
from tests.processes import Processes, wait_for
from valleyfill.protocol import codec
from valleyfill.protocol.messages import Confirm, Grant, Hello, Request
from valleyfill.protocol.metering import Receipt, Records

_PUBLISH = 3


def published(said, leaf):
    """The payloads of the MQTT messages whose topic ends so, each with its files."""
    for packet, files in said:
        if len(packet) > 4 and packet[0] >> 4 == _PUBLISH:
            start = next(at for at in range(1, len(packet)) if packet[at] < 128) + 1
            end = start + 2 + int.from_bytes(packet[start : start + 2])
            if packet[start + 2 : end].endswith(f"/{leaf}".encode()):
                yield packet[end + (2 if packet[0] & 6 else 0) :], files


@pytest.fixture(scope="module")
def said(tmp_path_factory):
    """By daemon. A car charges, is given a level and recalled, and its meter record is received."""
    with Processes(tmp_path_factory.mktemp("synced")) as processes:
        processes.mosquitto()
        charger = processes.charger("--phases", 1)
        url = processes.broker_url
        fleet = write_fleet(processes.folder / "fleet", url, cap_kw=10, dashboard={"listen": "off"})
        schedule = due(time.time() + 3600, 80)
        car = write_agent(processes.folder / "car", schedule, url, charger.url, charger={"max_amps": 16, "volts": 230})
        daemons = {
            "aggregator": Traced(processes, fleet.parent, "valleyfill-fleet", "serve"),
            "agent": Traced(processes, car.parent, "valleyfill", "run"),
        }
        wait_for(lambda: charger.kw, 90, "it charges")
        client.ask(car.with_name("state"), "soc", percent=12)
        wait_for(lambda: client.ask(car.with_name("state"), "status")["metered_kwh"], 60, "the meter counts")
        operate(fleet, "cap", "set", 0)
        daemons["agent"].process.terminate()
        wait_for(lambda: "car" in operate(fleet, "export"), 30, "its record arrives")
        daemons["aggregator"].process.terminate()
        return {name: list(daemon.said()) for name, daemon in daemons.items()}


@pytest.fixture
def state_after_the_cut(tmp_path_factory):
    return lambda files: write_out(files, tmp_path_factory.mktemp("cut")) / "state"


def test_a_grant_is_in_the_ledger(said, state_after_the_cut):
    granted_w = []
    for payload, files in published(said["aggregator"], "grant"):
        grant = codec.unpack(payload, Grant)
        with contextlib.closing(sqlite.SqliteStore(state_after_the_cut(files), grant.grid.slot_s)) as ledger:
            (entry,) = ledger.stored.entries
        # A later grant may be saved before this one has left.
        assert entry.stamp > grant.stamp or (entry.stamp, entry.grant) == (grant.stamp, grant.booking)
        granted_w.append(max(grant.booking.total().values(), default=0))
    assert (max(granted_w), granted_w[-1]) == (3680, 0)


def test_a_push_that_is_answered_is_in_the_ledger(said, state_after_the_cut):
    payload, files = next(published(said["aggregator"], "result"))
    assert json.loads(payload)["ok"]
    caps = operate(state_after_the_cut(files).with_name("fleet.toml"), "cap", "show", "--json")
    assert json.loads(caps[caps.index("[") :])[-1]["kw"] == 0


def test_a_record_that_has_a_receipt_is_in_the_archive(said, state_after_the_cut):
    receipts = list(published(said["aggregator"], "receipt"))
    assert receipts
    for payload, files in receipts:
        with contextlib.closing(sqlite3.connect(state_after_the_cut(files) / "records.sqlite")) as db:
            assert (codec.unpack(payload, Receipt).number,) in db.execute("SELECT number FROM records").fetchall()


def test_the_agent_has_saved_what_it_confirms_reports_or_tells_the_driver(said):
    def saved(files):
        return codec.unpack(next(data for path, data in files.items() if path.name == "agent.msgpack"), AgentState)

    checked = collections.Counter()
    for payload, files in published(said["agent"], "request"):
        if isinstance(message := codec.unpack(payload, Confirm, Hello, Request), Confirm):
            assert (saved(files).installation, saved(files).stamp >= message.stamp) == (message.installation, True)
            checked["confirmations"] += 1
    for payload, files in published(said["agent"], "meter"):
        assert saved(files).meter.last_number >= codec.unpack(payload, Records).records[-1].number
        checked["records"] += 1
    for answer, files in said["agent"]:
        if b"The level is now 12%" in answer:
            assert saved(files).car.soc_kwh == pytest.approx(6, abs=0.1)
            checked["levels"] += 1
    assert checked.keys() == {"confirmations", "records", "levels"}


def change(processes, root, *command):
    """Runs a command, and checks that its first word of success comes when all its work is on the disk."""

    def lasting(files):
        return {path: data for path, data in files.items() if not path.name.startswith(".")}

    before = files_in(root)
    _, files = next(each for each in Traced(processes, root, *command).said() if each[0].strip())
    assert lasting(files) == lasting(files_in(root)) != lasting(before), command


def test_the_roster_the_logins_and_backups_are_saved_before_a_command_says_so(processes):
    (root := processes.folder / "disk").mkdir()
    (root / "backups").mkdir()
    config = ("--config", "etc/depot/fleet.toml")
    for command in (["init"], ["enrol", "van-07"], ["retire", "van-07"], ["renew"]):
        change(processes, root, "valleyfill-fleet", *command, *config)
    (root / "etc/depot/state").mkdir()
    sqlite.SqliteStore(root / "etc/depot/state", 900).close()
    for command in ("backup", "restore"):
        change(processes, root, "valleyfill-fleet", command, "backups/today", *config)


def test_the_drivers_files_are_saved_before_a_command_says_so(processes):
    (root := processes.folder / "disk").mkdir()
    config = ("--config", "etc/agent.toml")
    car = ("--vehicle", "car", "--timezone", "UTC", "--capacity-kwh", 60)
    change(processes, root, "valleyfill", "init", *car, "--model", "alfen", "--max-amps", 16, "--phases", 1, *config)
    change(processes, root, "valleyfill", "trip", "add", "--days", "Sat", "--leave", "9:00", "--charge-to", 90, *config)
