"""Keeps the archive for a running aggregator. A fault here is a warning: agents hold their records meanwhile."""

import contextlib
import logging
import math
import sqlite3
from pathlib import Path

from aggregator.operator.push_results import LoggedPush
from aggregator.site_meter.surplus import SolarShare
from aggregator.storage.records.archive import NAME, Archive
from valleyfill.model.errors import InputError
from valleyfill.model.sessions import ChargingSession
from valleyfill.model.slots import DAY_S
from valleyfill.model.tables import Table
from valleyfill.protocol import codec, topics
from valleyfill.protocol.link_events import Publish
from valleyfill.protocol.metering import Receipt, Records

SUBSCRIPTION = topics.vehicle("+", "meter")
_PAUSE_S = (1.0, 10.0)  # between writes, and after one that failed
_RECENT_PUSHES = 10
_MAX_WAITING = 5000
_HISTORY_S = 56 * DAY_S
_ENOUGH_STAYS = 20
_MOST_STAYS = 50_000
_log = logging.getLogger(__name__)


class Recorder:
    """Gathers meter records, pushes and tariffs, and writes them to the archive in batches."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._archive: Archive | None = None
        self._metered: dict[str, Records] = {}
        self._pushes: list[LoggedPush] = []
        self._solar: dict[float, SolarShare] = {}  # by its start
        self._tariff: tuple[Table, float] | None = None
        self._write_s = -math.inf
        self.recent_pushes: list[LoggedPush] = []
        self.problem = ""

    def on_records(self, vehicle: str, batch: Records) -> None:
        if len(self._metered) < _MAX_WAITING:
            self._metered[vehicle] = batch  # replacing is safe: a batch starts at the oldest record with no receipt

    def on_push(self, logged: LoggedPush) -> None:
        _log.info("Push of %s by %s: %s", logged.what, logged.by, logged.message)
        self._pushes = [*self._pushes[-_MAX_WAITING:], logged]

    def on_solar(self, solar: SolarShare) -> None:
        if len(self._solar) < _MAX_WAITING:
            self._solar[solar.start_s] = solar

    def on_tariff(self, tariff: Table, since_s: float) -> None:
        self._tariff = tariff, min(since_s, self._tariff[1] if self._tariff else math.inf)

    def due_s(self) -> float:
        is_waiting = self._metered or self._pushes or self._solar or self._tariff or self.problem
        return self._write_s if is_waiting else math.inf

    def write(self, mono_s: float) -> list[Publish]:
        """Write what has gathered, if that is due. Returns the receipts for the records that are now on disk."""
        if mono_s < self.due_s() and (self.problem or not (self._pushes or self._tariff)):
            return []
        try:
            if self._archive is None:
                self._archive = Archive(self._folder, writable=True)
            archive = self._archive
            archive.add(self._metered.items(), self._pushes)
            if self._solar:
                archive.add_solar(self._solar.values())
            if self._tariff:
                archive.set_tariff(*self._tariff)
            self.recent_pushes = archive.pushes(_RECENT_PUSHES)
        except (sqlite3.Error, InputError) as error:
            self.close()
            self.problem = (
                f"Cannot write {self._folder / NAME} ({error}). Vehicles keep their meter records meanwhile. "
                "If the file is damaged, move it away."
            )
            self._write_s = mono_s + _PAUSE_S[1]
            return []
        metered = self._metered
        self._metered = {}
        self._pushes = []
        self._solar = {}
        self._tariff = None
        self._write_s = mono_s + _PAUSE_S[0]
        self.problem = ""
        receipts = {name: Receipt(batch.installation, batch.records[-1].number) for name, batch in metered.items()}
        return [Publish(topics.vehicle(name, "receipt"), codec.pack(receipt)) for name, receipt in receipts.items()]

    def close(self) -> None:
        if self._archive:
            self._archive.close()
        self._archive = None


def look_back(folder: Path, utc_s: float, keep_days: float) -> tuple[list[ChargingSession], int]:
    """Prune the archive, and return a sample of recent sessions and how many each stands for.

    The sample is empty if there are too few to go by. This is slow, and may run on any thread.
    """
    with contextlib.closing(Archive(folder, writable=True)) as archive:
        archive.prune(utc_s - keep_days * DAY_S)
        weight = 1 + archive.count_stays(utc_s - _HISTORY_S) // _MOST_STAYS
        sessions = archive.sessions(utc_s - _HISTORY_S, weight)
    return sessions if len(sessions) >= _ENOUGH_STAYS else [], weight
