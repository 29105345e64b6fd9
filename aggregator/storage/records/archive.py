"""The meter records, tariff and pushes on disk.

They have a file of their own, so that their size and their faults never touch the ledger.
"""

import contextlib
import sqlite3
from collections.abc import Iterable, Iterator
from dataclasses import astuple
from pathlib import Path

from aggregator.operator.push_results import LoggedPush
from aggregator.site_meter.surplus import SolarShare
from aggregator.storage.sqlite_read_only import read_only
from valleyfill.model.errors import InputError, UnavailableError
from valleyfill.model.sessions import ChargingSession
from valleyfill.model.slots import DAY_S
from valleyfill.model.tables import Span, Table
from valleyfill.parsing.logs.sessions import MAX_STAY_DAYS
from valleyfill.protocol.metering import Record, Records

NAME = "records.sqlite"
VERSION = 1
_SCHEMA = f"""
BEGIN;
CREATE TABLE stays (
    id INTEGER PRIMARY KEY, vehicle TEXT, installation TEXT, arrive_s REAL, depart_s REAL,
    last_s REAL DEFAULT 0, kwh REAL DEFAULT 0, max_w INTEGER DEFAULT 0, UNIQUE (vehicle, installation, arrive_s)
);
CREATE INDEX stays_by_time ON stays (last_s);
CREATE TABLE records (
    stay INTEGER, start_s REAL, number INTEGER, end_s REAL, kwh REAL, PRIMARY KEY (stay, start_s, number)
) WITHOUT ROWID;
CREATE TABLE tariff (start_s REAL PRIMARY KEY, end_s REAL, price REAL) WITHOUT ROWID;
CREATE TABLE pushes (
    time_s REAL, push TEXT, what TEXT, by TEXT, ok INTEGER, message TEXT, PRIMARY KEY (time_s, push)
) WITHOUT ROWID;
PRAGMA user_version = {VERSION};
COMMIT;
"""
# Made only once a site has used surplus. A release that does not know it passes it by.
_SOLAR = "CREATE TABLE IF NOT EXISTS solar (start_s REAL PRIMARY KEY, end_s REAL, share REAL, price REAL) WITHOUT ROWID"
_MAX_LEARNED = 300  # the most stays of one vehicle that go into the history
_PRUNED_AT_ONCE = 200  # stays, so that the lock is soon free again


class Archive:
    """The SQLite file of records. Use it from one thread. It raises sqlite3.Error if the disk fails."""

    def __init__(self, folder: Path, writable: bool) -> None:
        path = folder.absolute() / NAME
        with contextlib.ExitStack() as opened:
            self._db = opened.enter_context(
                contextlib.closing(sqlite3.connect(path, timeout=1.0)) if writable else read_only(path)
            )
            version = self._db.execute("PRAGMA user_version").fetchone()[0]
            if version > VERSION:
                cause = f"format {version} is newer than this release's {VERSION}"
                raise InputError(str(path), cause, "Upgrade valleyfill. The file is untouched.")
            if writable:
                self._db.execute("PRAGMA journal_mode = WAL")
                self._db.execute("PRAGMA synchronous = FULL")
                self._db.executescript("" if version else _SCHEMA)
            self._opened = opened.pop_all()

    def close(self) -> None:
        self._opened.close()

    def add(self, metered: Iterable[tuple[str, Records]], pushes: Iterable[LoggedPush]) -> None:
        with self._db as db:
            db.executemany("REPLACE INTO pushes VALUES (?, ?, ?, ?, ?, ?)", map(astuple, pushes))
            for vehicle, batch in metered:
                for record in batch.records:
                    stay = self._stay_of(vehicle, batch.installation, record)
                    row = (stay, record.start_s, record.number, record.end_s, record.kwh)
                    if db.execute("INSERT OR IGNORE INTO records VALUES (?, ?, ?, ?, ?)", row).rowcount:
                        db.execute(
                            "UPDATE stays SET kwh = kwh + ?, last_s = max(last_s, ?), max_w = max(max_w, ?),"
                            " depart_s = coalesce(?, depart_s) WHERE id = ?",
                            (record.kwh, record.end_s, record.max_w, record.end_s if record.left else None, stay),
                        )

    def _stay_of(self, vehicle: str, installation: str, record: Record) -> int:
        """A guest is announced after it has plugged in, so its stay moves, with the records that came before."""
        guest = f"{vehicle} (guest)"
        find = "SELECT id FROM stays WHERE vehicle IN (?, ?) AND installation = ? AND arrive_s = ?"
        found = self._db.execute(find, (vehicle, guest, installation, record.arrive_s)).fetchone()
        if found is None:
            add = "INSERT INTO stays (vehicle, installation, arrive_s) VALUES (?, ?, ?)"
            found = (self._db.execute(add, (vehicle, installation, record.arrive_s)).lastrowid,)
        if record.guest:
            self._db.execute("UPDATE stays SET vehicle = ? WHERE id = ?", (guest, found[0]))
        return int(found[0])

    def set_tariff(self, tariff: Table, since_s: float) -> None:
        """Store the tariff. Before `since_s` it only fills gaps: a new fee does not change last week's bill."""
        if not tariff.spans:
            return
        old = self.tariff(tariff.spans[0].start_s, tariff.spans[-1].end_s)
        new = tariff.overlaid(old).overlaid(tariff.between(since_s, tariff.spans[-1].end_s))
        before = set(old.spans)
        after = set(new.spans)
        with self._db as db:
            db.executemany("DELETE FROM tariff WHERE start_s = ?", ((span.start_s,) for span in before - after))
            db.executemany(
                "REPLACE INTO tariff VALUES (?, ?, ?)", ((s.start_s, s.end_s, s.value) for s in after - before)
            )

    def tariff(self, start_s: float, end_s: float) -> Table:
        rows = self._db.execute("SELECT * FROM tariff WHERE end_s > ? AND start_s < ? ORDER BY 1", (start_s, end_s))
        return Table(tuple(Span(*row) for row in rows))

    def add_solar(self, shares: Iterable[SolarShare]) -> None:
        with self._db as db:
            db.execute(_SOLAR)
            db.executemany("REPLACE INTO solar VALUES (?, ?, ?, ?)", map(astuple, shares))

    @property
    def has_solar(self) -> bool:
        return bool(self._db.execute("SELECT 1 FROM sqlite_master WHERE name = 'solar'").fetchone())

    def solar(self, start_s: float, end_s: float) -> list[SolarShare]:
        query = "SELECT * FROM solar WHERE start_s > ? AND start_s < ? ORDER BY 1"
        return [SolarShare(*row) for row in self._db.execute(query, (start_s - DAY_S, end_s))]

    def pushes(self, most: int) -> list[LoggedPush]:
        """The latest pushes, newest first. A negative `most` gives all."""
        return [
            LoggedPush(*row) for row in self._db.execute("SELECT * FROM pushes ORDER BY time_s DESC LIMIT ?", (most,))
        ]

    def stays(self, start_s: float, end_s: float) -> Iterator[tuple[str, float, float | None, int, list[Span]]]:
        """The stays that touch a period: vehicle, arrival, departure, most power, and the kWh of each record."""
        query = "SELECT id, vehicle, arrive_s, depart_s, max_w FROM stays WHERE last_s >= ? AND arrive_s < ?"
        for stay, vehicle, arrive_s, depart_s, max_w in self._db.execute(f"{query} ORDER BY 2, 3", (start_s, end_s)):
            rows = self._db.execute("SELECT start_s, end_s, kwh FROM records WHERE stay = ? AND kwh > 0", (stay,))
            yield vehicle, arrive_s, depart_s, max_w, [Span(*row) for row in rows]

    def count_stays(self, since_s: float) -> int:
        return int(self._db.execute("SELECT count(*) FROM stays WHERE last_s >= ?", (since_s,)).fetchone()[0])

    def sessions(self, since_s: float, one_in: int = 1) -> list[ChargingSession]:
        """The stays that have ended and drew something, and no more of one vehicle's than are plausible."""
        rows = self._db.execute(
            "SELECT vehicle, arrive_s, depart_s, min(kwh, most_kwh), max_w / 1000.0 FROM ("
            " SELECT *, max_w * (depart_s - arrive_s + 3600) / 3.6e6 AS most_kwh,"
            " row_number() OVER (PARTITION BY vehicle ORDER BY arrive_s DESC) AS latest FROM stays"
            " WHERE last_s >= ? AND depart_s > arrive_s AND depart_s < arrive_s + ? AND kwh > 0 AND max_w > 0"
            " AND id % ? = 0"
            ") WHERE latest <= ? ORDER BY 2, 1",
            (since_s, MAX_STAY_DAYS * DAY_S, one_in, -(-_MAX_LEARNED // one_in)),
        )
        return [ChargingSession(*row) for row in rows]

    def prune(self, before_s: float) -> None:
        query = "SELECT id FROM stays WHERE last_s < ? LIMIT ?"
        while old := self._db.execute(query, (before_s, _PRUNED_AT_ONCE)).fetchall():
            with self._db as db:
                db.executemany("DELETE FROM records WHERE stay = ?", old)
                db.executemany("DELETE FROM stays WHERE id = ?", old)
        with self._db as db:
            first_s = db.execute("SELECT min(arrive_s) FROM stays").fetchone()[0] or before_s
            db.execute("DELETE FROM tariff WHERE end_s < ?", (min(before_s, first_s),))
            if self.has_solar:
                db.execute("DELETE FROM solar WHERE end_s < ?", (min(before_s, first_s),))
            db.execute("DELETE FROM pushes WHERE time_s < ?", (before_s,))


@contextlib.contextmanager
def reading(folder: Path) -> Iterator[Archive]:
    """Open the archive read-only, for a command. The aggregator need not be running."""
    try:
        with contextlib.closing(Archive(folder, writable=False)) as archive:
            yield archive
    except sqlite3.Error as error:
        fix = "Run this on the aggregator's machine, as a user of its group, once it has served."
        raise UnavailableError(f"{folder / NAME} cannot be read ({error}). {fix}") from None
