"""What the release's own daemons stored opens, whole."""

import contextlib
import json
import shutil
import sqlite3
import subprocess
import sys
import time
from pathlib import Path

import msgpack
import pytest

from agent.state import AgentState
from aggregator.ledger.account import Entry
from aggregator.ledger.clock_steps import ClockEpoch
from aggregator.operator.caps_and_prices import Inputs
from tests.files import iso
from tests.formats.test_formats import assert_nothing_is_lost
from tests.processes import BIN, wait_for
from tests.release.depot import Depot
from valleyfill.protocol import codec

WEEKLY = 'price = 0.3\n[[band]]\nfrom = "22:00"\nuntil = "06:00"\nprice = 0.2\n'


def in_hours(hours):
    return iso(time.time() // 3600 * 3600 + hours * 3600)


def stored_records(depot):
    yield AgentState, (depot.folder / "vehicles/van/state/agent.msgpack").read_bytes()
    with contextlib.closing(sqlite3.connect(depot.folder / "state/ledger.sqlite")) as db:
        settings = dict(db.execute("SELECT name, value FROM settings"))
        yield from ((Inputs, settings["inputs"]), (ClockEpoch, settings["era"]))
        yield from ((Entry, entry) for (entry,) in db.execute("SELECT entry FROM accounts"))


def operators_view(depot):
    """Less what moves with the clock."""
    caps = depot.fleet("cap", "show")
    status = depot.fleet("status")
    return {
        "caps": [(row["end"], row["kw"], row["source"]) for row in caps[:-1]],
        "last cap": caps[-1]["kw"],
        "booked": [(row["vehicle"], row["booked_kw"], row["next_departure"]) for row in status["vehicles"]],
        "has prices": status["prices_until"] is not None,
    }


def test_state_folders_and_backups_open_whole(processes, released):
    depot = Depot(processes, released, cap_kw=20)
    depot.enrol("van")
    depot.fleet("enrol", "gone")
    depot.fleet("retire", "gone")
    config = depot.folder / "fleet.toml"
    config.write_text('cap = "cap.csv"\nprices = "tariff.toml"\n' + config.read_text())
    (depot.folder / "cap.csv").write_text(f"time,end,kw\n{in_hours(10)},{in_hours(30)},15\n")
    (depot.folder / "tariff.toml").write_text(WEEKLY)
    depot.start_broker()
    depot.start_aggregator(released)
    depot.start_agent("van", released)
    wait_for(depot.kw, 60, "it charges")
    depot.van("van", released, "soc", 37)
    depot.van("van", released, "charge-now")
    depot.fleet("prices", "push", "prices.csv")
    depot.fleet("cap", "set", 6.9, "--until", in_hours(5))
    depot.fleet("cap", "set", 3, "--from", in_hours(12), "--until", in_hours(14))  # on top of the file's
    wait_for(lambda: depot.kw() == 6.9, 60, "it turns down")
    wait_for(lambda: depot.van("van", released, "status")["metered_kwh"], 30, "the meter counts")
    driver = depot.van("van", released, "status")
    depot.stop("van")
    bills = wait_for(lambda: depot.fleet("export"), 30, "a bill")
    view = operators_view(depot)
    pushes = depot.fleet("pushes")
    depot.fleet("backup", "backup.sqlite")
    depot.stop("aggregator")

    for kind, data in stored_records(depot):
        today = codec.pack(codec.unpack(data, kind, max_bytes=10**7))
        assert_nothing_is_lost(msgpack.unpackb(data), msgpack.unpackb(today))
    depot.bin = BIN
    assert_nothing_is_lost(bills, depot.fleet("export"))
    assert_nothing_is_lost(pushes, depot.fleet("pushes"))

    depot.start_agent("van", BIN)
    wait_for(lambda: depot.kw() == 6.9, 60, "it carries out its grant, with no aggregator")
    after = depot.van("van", BIN, "status")
    assert after["level_percent"] == pytest.approx(driver["level_percent"], abs=1)
    assert after["metered_kwh"] >= driver["metered_kwh"]
    assert (after["charge_now"], after["next_departure"]) == (True, driver["next_departure"])

    depot.start_aggregator(BIN)
    assert operators_view(depot) == view
    assert "gone" not in str(depot.fleet("status")["vehicles"])
    depot.stop("aggregator")
    assert not list(depot.folder.rglob("*damaged*"))

    shutil.rmtree(depot.folder / "state")
    depot.stop("van")
    depot.fleet("restore", "backup.sqlite")
    depot.start_aggregator(BIN)
    assert operators_view(depot) == view


def test_every_sent_or_stored_field_keeps_its_key_and_its_default(released, tmp_path):
    """A field at its default is in no recorded sample, so only this would notice that it was renamed."""
    script = Path(__file__).with_name("list_fields.py")
    before, today = (
        json.loads(subprocess.check_output([python, "-P", script], cwd=tmp_path))
        for python in (released / "python", sys.executable)
    )
    assert before["agentstate.floor.watts"] == "0"
    assert {key: today.get(key) for key in before} == before
