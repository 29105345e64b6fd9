"""The files that a running aggregator follows. A broken one leaves its last good content in use."""

import logging
from collections import deque
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

from aggregator.config import FEES, FleetConfig, read_config
from aggregator.operator.caps_and_prices import Configured
from aggregator.protocol.vehicle_limits import Roster
from aggregator.setup import folder
from aggregator.storage.roster import read_roster, roster_path
from aggregator.storage.sqlite import check_slots
from valleyfill.model.errors import InputError
from valleyfill.model.sessions import ChargingSession
from valleyfill.model.tables import Table
from valleyfill.model.weekly import Weekly
from valleyfill.parsing.prices.price_file import MAX_FILE_BYTES
from valleyfill.runtime.fault_log import FaultLog
from valleyfill.runtime.files import Watch, check_state_dir
from valleyfill.runtime.last_good import LastGood

_STAYS = "The last good input stays in use."
_HISTORY = "history"
_SOLAR = "solar"
_KEPT_CONFIG = Path("fleet.toml")  # only lends its name to the roster's copy
_ROSTER = roster_path(_KEPT_CONFIG).name
_log = logging.getLogger(__name__)


def read_config_to_run(path: Path) -> FleetConfig:
    return _checked(read_config(path))


def _checked(config: FleetConfig) -> FleetConfig:
    """An edit that parses, but that the aggregator could not start with, is a broken one too."""
    config.broker.check_secrets()
    check_state_dir(config.state_dir)
    check_slots(config.state_dir, config.grid.slot_s)
    return config


class FleetFiles:
    """fleet.toml and the files that it names, as last read without a fault.

    Across a restart the ledger keeps the last good cap and prices, and the other files have copies.
    """

    def __init__(self, config: FleetConfig, last_good: LastGood, fault_log: FaultLog, has_stored_cap: bool) -> None:
        """Raises InputError for a cap or a roster that has never been good, since nothing safe can stand in."""
        self._started_with = config
        self._last_good = last_good
        self._fault_log = fault_log
        self._watch = Watch([config.path, *config.files.values()])
        self._roster_watch = Watch([roster_path(config.path)])
        self._noted: deque[str] = deque(maxlen=100)
        self._kept: dict[str, Configured] = {}
        self.config = config
        self.roster: Roster = {}
        if not has_stored_cap:
            self._read_cap()
        try:
            self.roster = self._read_roster()
        except InputError:
            kept = last_good.recall(_ROSTER, lambda copy: read_roster(copy.with_name(_KEPT_CONFIG.name)))
            if kept is None:
                raise
            self.roster = kept
            self.read_roster()
        self._read_config()
        self.tables = self._read_tables()
        self.history = self._read_history(lambda: last_good.recall(_HISTORY, self._parse_history) or [])

    def look(self) -> None:
        """Read what has been edited since the last look."""
        if self._roster_watch.changed():
            self.read_roster()
        if self._watch.changed():
            self._read_config()
            self.tables = self._read_tables()
            self.history = self._read_history(lambda: self.history)

    def read_roster(self) -> None:
        try:
            self.roster = self._read_roster()
            self._fault_log.report("roster", "")
        except InputError as error:
            self._fault_log.report_anew("roster", f"{error} The last good list stays in use.")

    def _read_roster(self) -> Roster:
        path = roster_path(self.config.path)
        if not path.exists():
            self._last_good.forget(_ROSTER)
            return {}
        return self._last_good.read(_ROSTER, path, folder.MAX_BYTES, lambda _: read_roster(self.config.path))

    def _read_config(self) -> None:
        path = self.config.path
        try:
            self.config = self._last_good.read_config(path, self._parse_config)
        except InputError as error:
            self._fault_log.report_anew("config", f"{error} {_STAYS}")
        else:
            restart = f"{path} has changes beyond its caps, circuits, meters, prices and history. Restart to use them."
            self._fault_log.report_anew("config", "" if self.config == self._started_with else restart)
            self._watch.follow([path, *self.config.files.values()])

    def _parse_config(self, path: Path) -> FleetConfig:
        config = read_config(path)
        config.site_sources.check_secrets(but=self.config.site_sources)
        # An edit of the cap alone is followed whatever else has happened to this machine's files.
        return config if config == self._started_with else _checked(config)

    def _read_tables(self) -> Configured:
        try:
            tables = self._read_cap()
            self._fault_log.report("cap file", "")
        except InputError as error:
            self._fault_log.report_anew("cap file", f"{error} {_STAYS}")
            tables = replace(self.config.figures, cap_unreadable=True)
        tables = replace(tables, solar=self._read_solar(), weekly_fees=self._read_fees())
        try:
            prices = self._only("prices").read_tables(self._note)
            self._fault_log.report("price file", "")
        except InputError as error:
            self._fault_log.report_anew("price file", f"{error} {_STAYS}")
            return replace(tables, prices_unreadable=True)
        return replace(tables, prices=prices.prices, weekly_prices=prices.weekly_prices)

    def _read_solar(self) -> Table:
        return self._read_kept(_SOLAR, "solar file").solar

    def _read_fees(self) -> Weekly | None:
        return self._read_kept(FEES, "fee file").weekly_fees

    def _read_kept(self, key: str, subject: str) -> Configured:
        """With the table of one file, or else of its last good copy."""

        def parse(path: Path) -> Configured:
            return replace(self.config, files={key: path}).read_tables(self._note)

        try:
            if path := self.config.files.get(key):
                self._kept[key] = self._last_good.read(key, path, MAX_FILE_BYTES, parse)
            else:
                self._kept[key] = Configured()
                self._last_good.forget(key)
            self._fault_log.report(subject, "")
        except InputError as error:
            self._fault_log.report_anew(subject, f"{error} {_STAYS}")
            if key not in self._kept:
                self._kept[key] = self._last_good.recall(key, parse) or Configured()
        return self._kept[key]

    def _read_cap(self) -> Configured:
        return self._only("cap").read_tables(self._note)

    def _read_history(self, last_good: Callable[[], list[ChargingSession]]) -> list[ChargingSession]:
        history: list[ChargingSession] = []
        try:
            if path := self.config.files.get(_HISTORY):
                history = self._last_good.read(_HISTORY, path, MAX_FILE_BYTES, self._parse_history)
            else:
                self._last_good.forget(_HISTORY)
        except InputError as error:
            self._fault_log.report_anew("history file", f"{error} {_STAYS}")
            return last_good()
        self._fault_log.report("history file", "")
        return history

    def _parse_history(self, path: Path) -> list[ChargingSession]:
        return replace(self.config, files={_HISTORY: path}).read_history(self._note)

    def _note(self, remarks: list[str]) -> None:
        """Log each note only once, though an edit of one file has all of them read again."""
        for remark in remarks:
            if remark not in self._noted:
                self._noted.append(remark)
                _log.warning("%s", remark)

    def _only(self, key: str) -> FleetConfig:
        return replace(self.config, files={name: path for name, path in self.config.files.items() if name == key})
