"""A backup is one SQLite file: a copy of the ledger, with a table that says whose it is."""

import contextlib
import sqlite3
import tempfile
from collections.abc import Iterator
from pathlib import Path

from aggregator.config import FleetConfig
from aggregator.ledger.account import Entry
from aggregator.setup import folder
from aggregator.storage import sqlite
from aggregator.storage.sqlite_read_only import read_only
from valleyfill.model.errors import FormatError, InputError, NewerFormatError, UnavailableError, quoted
from valleyfill.protocol import codec
from valleyfill.runtime.files import lock_folder, sync_folder


def back_up(config: FleetConfig, out: Path) -> None:
    """Copy the ledger as it is at one instant. The aggregator may go on booking meanwhile."""
    ledger = config.state_dir / sqlite.NAME
    if not ledger.exists():
        raise UnavailableError(f"There is no ledger in {config.state_dir} yet.")
    if not out.parent.is_dir():
        raise InputError(str(out), "its folder does not exist", "Check the path.")
    if out.exists() and not _fleet_of(out):
        raise InputError(str(out), "it exists, and is no backup", "Choose another name.")
    try:
        with folder.replacing(out, folder.PRIVATE) as draft, _copy(ledger, draft) as db:
            _check(db)
            with db:
                db.execute("CREATE TABLE backup AS SELECT ? AS fleet", (config.fleet,))
    except (sqlite3.Error, FormatError) as error:
        raise UnavailableError(f"{ledger} cannot be copied to {out} ({error}). Nothing was written.") from None


def restore(config: FleetConfig, backup: Path) -> Path | None:
    """Returns where the ledger that it replaces is kept.

    Nothing need mark it as restored: at every start the aggregator takes a higher epoch, and hears the vehicles first.
    """
    if not (fleet := _fleet_of(backup)):
        raise InputError(str(backup), "it is not a readable backup", 'Give a file from "valleyfill-fleet backup".')
    if fleet != config.fleet:
        raise InputError(str(backup), f"it is of the fleet {quoted(fleet)}", f"Give a backup of {config.fleet}.")
    ledger = config.state_dir / sqlite.NAME
    with lock_folder(config.state_dir, "valleyfill-fleet serve"), folder.changing(config.state_dir):
        with folder.replacing(ledger, 0o660) as draft:
            try:
                with _copy(backup, draft) as db:
                    _check(db)
                    if db.execute("SELECT value FROM settings WHERE name = 'slot_s'").fetchone() != (
                        config.grid.slot_s,
                    ):
                        raise InputError(str(backup), "its slots are of another length", "Set slot_minutes back.")
                    db.executescript("DROP TABLE backup")
            except NewerFormatError as error:
                raise InputError(str(backup), str(error), "Upgrade valleyfill. Nothing was changed.") from None
            except (sqlite3.Error, FormatError) as error:
                raise InputError(str(backup), f"it is damaged ({error})", "Nothing was changed. Try another.") from None
            # The old ledger's journal moves with it, or SQLite would apply that to the restored file.
            old = sorted(config.state_dir.glob(f"{sqlite.NAME}-???"))
            if ledger.exists():
                old.append(ledger)
            if not old:
                return None
            kept = Path(tempfile.mkdtemp(prefix="before-restore-", dir=config.state_dir))
            for path in old:
                path.replace(kept / path.name)
            sync_folder(kept)
            sync_folder(config.state_dir)
        return kept


@contextlib.contextmanager
def _copy(source: Path, target: Path) -> Iterator[sqlite3.Connection]:
    with contextlib.closing(sqlite3.connect(target)) as copy:
        with read_only(source) as db:
            db.backup(copy)
        copy.execute("PRAGMA journal_mode = DELETE")
        yield copy


def _fleet_of(backup: Path) -> str:
    try:
        with read_only(backup) as db:
            return str(db.execute("SELECT fleet FROM backup").fetchone()[0])
    except (sqlite3.Error, TypeError):
        return ""


def _check(db: sqlite3.Connection) -> None:
    if (version := db.execute("PRAGMA user_version").fetchone()[0]) > sqlite.VERSION:
        raise NewerFormatError(f"format {version} is newer than this release's {sqlite.VERSION}")
    if db.execute("PRAGMA integrity_check").fetchone() != ("ok",):
        raise FormatError("it fails SQLite's check")
    for (row,) in db.execute("SELECT entry FROM accounts"):
        codec.unpack(row, Entry)
