"""The ledger on disk: SQLite, one durable transaction for each group of changes."""

import contextlib
import logging
import sqlite3
from pathlib import Path

from aggregator.ledger.account import Entry
from aggregator.ledger.clock_steps import ClockEpoch
from aggregator.operator.caps_and_prices import Inputs
from aggregator.site_meter.building_forecast import BuildingHistory
from aggregator.storage.sqlite_read_only import read_only
from aggregator.storage.store import StoreError
from aggregator.stored import Changes, Stored
from valleyfill.model.errors import FormatError, InputError, NewerFormatError, UnavailableError
from valleyfill.protocol import codec
from valleyfill.runtime.files import damage_note, set_aside

VERSION = 1
NAME = "ledger.sqlite"
_SCHEMA = f"""
BEGIN;
CREATE TABLE settings (name TEXT PRIMARY KEY, value NOT NULL) WITHOUT ROWID;
CREATE TABLE accounts (vehicle TEXT, installation TEXT, entry BLOB NOT NULL, PRIMARY KEY (vehicle, installation));
PRAGMA user_version = {VERSION};
COMMIT;
"""
# A row keeps its place, so that a sample of the rows stays the same vehicles.
_UPSERT = (
    "INSERT INTO accounts VALUES (?, ?, ?) ON CONFLICT (vehicle, installation) DO UPDATE SET entry = excluded.entry"
)
_MAX_INPUTS_BYTES = 10**9
_log = logging.getLogger(__name__)


def stored_inputs(folder: Path) -> Inputs:
    """The caps and prices in the ledger's file, for a command that finds no aggregator running."""
    path = folder.absolute() / NAME
    if not path.exists():
        return Inputs()
    try:
        with read_only(path) as db:
            row = db.execute("SELECT value FROM settings WHERE name = 'inputs'").fetchone()
        return codec.unpack(row[0], Inputs, max_bytes=_MAX_INPUTS_BYTES) if row else Inputs()
    except (sqlite3.Error, FormatError) as error:
        raise UnavailableError(f"{path} cannot be read ({error}). Start the aggregator, and try again.") from None


def check_slots(folder: Path, slot_s: int) -> None:
    """Raises InputError if the folder has a ledger that is booked in slots of another length."""
    path = folder.absolute() / NAME
    with contextlib.suppress(sqlite3.Error), read_only(path) as db:  # the store deals with a missing or damaged one
        for (stored_s,) in db.execute("SELECT value FROM settings WHERE name = 'slot_s'"):
            _require_slots(path, stored_s, slot_s)


def _require_slots(path: Path, stored_s: int, slot_s: int) -> None:
    if stored_s != slot_s:
        cause = f"its bookings are in slots of {stored_s // 60} minutes"
        raise InputError(str(path), cause, "Set slot_minutes back to that, or use a new state_dir.")


def sample_entries(folder: Path, most: int) -> tuple[list[Entry], float]:
    """About `most` accounts, and how many each stands for. Safe while the aggregator writes."""
    with read_only(folder / NAME) as db:
        (count,) = db.execute("SELECT count(*) FROM accounts").fetchone()
        # Scattered by the golden ratio, since vehicles may have been enrolled in a pattern.
        query = "SELECT entry FROM accounts WHERE rowid * 2654435769 % 4294967296 * ? < 4294967296 * ?"
        rows = db.execute(query, (count, most)).fetchall()
    return [codec.unpack(row, Entry) for (row,) in rows], count / max(len(rows), 1)


class SqliteStore:
    """The `Store` in one SQLite file. A damaged file is set aside, and a new one is begun."""

    _db: sqlite3.Connection

    def __init__(self, folder: Path, slot_s: int) -> None:
        self._path = folder.absolute() / NAME
        self._slot_s = slot_s
        emptied = self._path.is_file() and not self._path.stat().st_size  # SQLite would take it for a new one
        try:
            if emptied:
                raise FormatError("it is empty")
            self.stored = self._open()
        except NewerFormatError as error:
            raise InputError(str(self._path), str(error), "Upgrade valleyfill. The file is untouched.") from None
        except sqlite3.OperationalError as error:
            raise UnavailableError(f"{self._path} cannot be opened ({error}). Check the disk and its rights.") from None
        except (sqlite3.DatabaseError, FormatError) as error:
            if not emptied:
                self._db.close()
            for path in sorted(folder.glob(f"{self._path.name}-???")):
                set_aside(path)
            aside = set_aside(self._path)
            _log.error("%s is damaged (%s). It is kept as %s. Push prices and caps again", self._path, error, aside)
            self.stored = self._open()

    def commit(self, changes: Changes) -> None:
        if not changes:
            return
        records = {"inputs": changes.inputs, "era": changes.clock_epoch, "building": changes.building}
        settings = {"epoch": changes.epoch} | {name: record and codec.pack(record) for name, record in records.items()}
        changed = [(name, value) for name, value in settings.items() if value is not None]
        rows = ((entry.vehicle, entry.installation, codec.pack(entry)) for entry in changes.entries)
        try:
            with self._db:
                self._db.executemany("REPLACE INTO settings VALUES (?, ?)", changed)
                self._db.executemany("DELETE FROM accounts WHERE vehicle = ? AND installation = ?", changes.closed)
                self._db.executemany(_UPSERT, rows)
        except sqlite3.Error as error:
            raise StoreError(f"Cannot write the ledger in {self._path.parent} ({error})") from None

    def warning(self) -> str:
        return damage_note(self._path)

    def close(self) -> None:
        self._db.close()

    def _open(self) -> Stored:
        db = sqlite3.connect(self._path)
        self._db = db
        version = db.execute("PRAGMA user_version").fetchone()[0]
        if version > VERSION:
            raise NewerFormatError(f"format {version} is newer than this release's {VERSION}")
        db.execute("PRAGMA journal_mode = WAL")
        db.execute("PRAGMA synchronous = FULL")
        if version == 0:
            db.executescript(_SCHEMA)
        with db:
            db.execute("INSERT OR IGNORE INTO settings VALUES ('slot_s', ?)", (self._slot_s,))
        settings = dict(db.execute("SELECT name, value FROM settings"))
        _require_slots(self._path, settings["slot_s"], self._slot_s)
        inputs = (
            codec.unpack(settings["inputs"], Inputs, max_bytes=_MAX_INPUTS_BYTES) if "inputs" in settings else Inputs()
        )
        rows = db.execute("SELECT entry FROM accounts ORDER BY vehicle, installation")
        clock_epoch = codec.unpack(settings["era"], ClockEpoch) if "era" in settings else None
        entries = tuple(codec.unpack(row, Entry) for (row,) in rows)
        building = BuildingHistory()
        if "building" in settings:
            building = codec.unpack(settings["building"], BuildingHistory, max_bytes=_MAX_INPUTS_BYTES)
        return Stored(settings.get("epoch", 0), inputs, entries, clock_epoch, building)
