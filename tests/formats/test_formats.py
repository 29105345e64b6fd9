import contextlib
import dataclasses
import shutil
import sqlite3
from pathlib import Path

import msgpack
import pytest

from agent.state import AgentState
from aggregator.ledger.account import Entry
from aggregator.storage.records import archive
from aggregator.storage.roster import read_roster
from aggregator.storage.sqlite import SqliteStore
from tests.closed_fleet import operate
from tests.files import at, price_table, write_fleet
from tests.formats.record import SCHEDULE, STOPPED_S, on_the_same_board
from valleyfill.model.errors import InputError, NewerFormatError
from valleyfill.protocol import codec, messages, metering

SETS = sorted(path.parent for path in Path(__file__).parent.glob("*/messages"))
KINDS = [
    getattr(messages, name)
    for name in ["Hello", "Request", "Confirm", "Grant", "Busy", "Clusters", "Prices", "Status", "Presence"]
]
KINDS += [metering.Records, metering.Receipt]
each_set = pytest.mark.parametrize("kept", SETS, ids=lambda path: path.name)


def assert_nothing_is_lost(old, new):
    """A renamed field would be skipped as unknown, and silently take its default."""
    if isinstance(old, dict):
        for key in old.keys() - {"v"}:
            assert_nothing_is_lost(old[key], new[key])
    elif isinstance(old, list):
        for pair in zip(old, new, strict=True):
            assert_nothing_is_lost(*pair)
    else:
        assert old == new


@each_set
def test_every_message_and_stored_record_is_read_whole(kept, tmp_path):
    records = [(kind, (kept / "messages" / f"{kind.TAG}.msgpack").read_bytes()) for kind in KINDS]
    records.append((AgentState, (kept / "van/agent.msgpack").read_bytes()))
    with contextlib.closing(sqlite3.connect(shutil.copy(kept / "fleet/ledger.sqlite", tmp_path))) as db:
        records.append((Entry, db.execute("SELECT entry FROM accounts").fetchone()[0]))
    for kind, data in records:
        old = msgpack.unpackb(data)
        assert_nothing_is_lost(old, msgpack.unpackb(codec.pack(codec.unpack(data, kind))))
        assert codec.unpack(msgpack.packb(old | {"later": [1]}), kind)
        with pytest.raises(NewerFormatError):
            codec.unpack(msgpack.packb(old | {"v": codec.VERSION + 1}), kind)


def test_renaming_a_class_does_not_change_the_format():
    renamed = dataclasses.make_dataclass("Overloaded", [], bases=(messages.Busy,), frozen=True)
    assert codec.pack(renamed(2.5)) == (SETS[0] / "messages/busy.msgpack").read_bytes()
    assert codec.unpack(codec.pack(messages.Busy(2.5)), renamed) == renamed(2.5)


@each_set
@pytest.mark.parametrize("from_backup", [False, True])
@on_the_same_board
def test_both_daemons_carry_on_from_the_kept_state(site, kept, from_backup):
    for part in ("fleet", "van"):
        shutil.copytree(kept / part, site.folder / part / "state")
    shutil.copy(kept / "fleet.vehicles.json", site.folder / "fleet")
    if from_backup:
        operate(write_fleet(site.folder / "fleet", "mqtt://127.0.0.1:1", cap_kw=10), "restore", kept / "backup.sqlite")
    site.open(STOPPED_S + 30, price_table({(at("1:00"), at("4:00")): 0.1}, hours=24), cap_kw=10)
    assert (site.fleet_status()["cap_kw"], site.fleet_status()["booked_kw"]) == (8, 8)
    van = site.add_car("van", SCHEDULE, None)
    site.run_for(60)
    assert (van.kw, len(site.fleet_status()["vehicles"])) == (8, 1)
    assert 40 < van.ask("status")["level_percent"] < 50
    assert read_roster(site.fleet_path)["van"].max_kw == 22
    with archive.reading(site.folder / "fleet/state") as records:
        assert [stay[0] for stay in records.stays(0, 1e11)] == ["van"]
    assert not list(site.folder.rglob("*damaged*"))


@pytest.mark.parametrize("name", ["ledger.sqlite", "records.sqlite", "backup.sqlite", "fleet.vehicles.json"])
def test_a_newer_file_is_refused_and_untouched(tmp_path, name):
    config = write_fleet(tmp_path, "mqtt://127.0.0.1:1", cap_kw=10)
    path = Path(shutil.copy(next(SETS[-1].rglob(name)), tmp_path))
    if name.endswith("json"):
        path.write_text('{"v": 99, "cars": []}')
    else:
        with contextlib.closing(sqlite3.connect(path)) as db:
            db.execute("PRAGMA user_version = 99")
    before = path.read_bytes()
    read = {
        "ledger.sqlite": lambda: SqliteStore(tmp_path, 900),
        "records.sqlite": lambda: archive.Archive(tmp_path, writable=True),
        "backup.sqlite": lambda: operate(config, "restore", path),
        "fleet.vehicles.json": lambda: operate(config, "enrol", "van"),
    }
    with pytest.raises(InputError, match=r"newer.*Upgrade"):
        read[name]()
    assert path.read_bytes() == before
