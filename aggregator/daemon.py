"""The aggregator's shell: it commits what the decisions changed, and only then sends what they said."""

import json
import logging
import sqlite3
from collections.abc import Callable
from dataclasses import replace

from aggregator import report
from aggregator.config import FleetConfig, read_config
from aggregator.decisions.fleet import SUBSCRIPTIONS, Fleet
from aggregator.decisions.forecast import Forecast
from aggregator.decisions.pricing import Pricing, Snapshot, reprice
from aggregator.store import Store
from valleyfill.model import topics
from valleyfill.model.errors import FormatError, InputError, quoted
from valleyfill.model.topics import LinkEvent, Publish
from valleyfill.runtime.control import Json
from valleyfill.runtime.files import Watch, lock_folder
from valleyfill.runtime.link import Login
from valleyfill.runtime.loop import Host
from valleyfill.runtime.troubles import Troubles

_DISK_RETRY_S = 5.0
_log = logging.getLogger(__name__)


class FleetDaemon:
    def __init__(self, config: FleetConfig, host: Host) -> None:
        self._config, self._host = config, host
        self._tables, self._history = config.read_tables(), config.read_history()
        self._forecast = Forecast(self._history, config.zone)
        self._lock = lock_folder(config.state_dir)
        self._store = Store(config.state_dir, config.grid.slot_s)
        self._fleet = Fleet(
            config.grid, config.zone, self._tables, self._forecast, self._store.stored, host.clock.now()
        )
        self._watch = Watch([config.path, *config.files.values()])
        self._troubles = Troubles(_log)
        self._link = host.connect(Login(config.broker, config.fleet, "aggregator", SUBSCRIPTIONS))
        _log.info("Aggregator of fleet %s, with %d clusters", config.fleet, len(self._forecast.clusters.centroids))

    def handle(self, event: LinkEvent) -> None:
        self._troubles.follow_link(event, self._config.broker)
        try:
            self._fleet.on_link(event, self._host.clock.now())
        except FormatError as error:
            self._troubles.ignored(event, error, self._host.clock.now().mono_s)

    def answer(self, call: Json) -> Json:
        self.step()
        if call.get("command") == "status":
            return report.status(self._config.fleet, self._fleet, list(self._troubles.current.values()))
        if call.get("command") == "release":
            return self._release(str(call.get("vehicle")))
        return {"error": "The aggregator does not know this command."}

    def look_at_files(self) -> None:
        if not self._watch.changed():
            return
        try:
            config = read_config(self._config.path)
            # Watched even if they turn out wrong, so that mending them is noticed.
            self._watch.follow([config.path, *config.files.values()])
            tables, history = config.read_tables(), config.read_history()
        except InputError as error:
            self._troubles.report_anew("config", f"{error} The last good input stays in use.")
            return
        same = replace(config, cap_kw=self._config.cap_kw, files=self._config.files) == self._config
        restart = f"{config.path} has changes beyond its cap, prices and history. Restart to use them."
        self._troubles.report_anew("config", "" if same else restart)
        if (tables, history) != (self._tables, self._history):
            self._forecast = self._forecast if history == self._history else Forecast(history, self._config.zone)
            self._tables, self._history = tables, history
            self._fleet.configure(tables, self._forecast, self._host.clock.now())
            _log.info("The configured cap, prices or history have changed")

    def step(self) -> float:
        now = self._host.clock.now()
        outcome = self._fleet.step(now)
        try:
            self._store.commit(outcome)
        except sqlite3.Error as error:
            problem = (
                f"Cannot write the ledger in {self._config.state_dir} ({error}), so nothing is granted or recalled."
            )
            self._troubles.report("disk", problem)
            for message in outcome.messages:
                if message.topic == topics.OPERATOR_RESULT:
                    refusal = json.loads(message.payload) | {"ok": False, "message": f"{problem} It is retried."}
                    self._link.publish(Publish(message.topic, json.dumps(refusal).encode()))
            return now.mono_s + _DISK_RETRY_S
        self._troubles.report("disk", "")
        self._fleet.on_committed()
        for message in outcome.messages:
            self._link.publish(message)
            if message.topic == topics.OPERATOR_RESULT:
                _log.info("Push: %s", json.loads(message.payload)["message"])
        if snapshot := self._fleet.snapshot_to_price(now):
            self._host.in_background(lambda: self._reprice(snapshot))
        return self._fleet.due_s(now)

    def close(self) -> None:
        self._link.close()
        self._store.close()
        self._lock.close()

    def _reprice(self, snapshot: Snapshot) -> Callable[[], None]:
        """Runs off the daemon's thread."""
        pricing: Pricing | None = None
        try:
            pricing = reprice(snapshot)
        except Exception:
            # Prices only steer. Bookings must go on without them.
            _log.exception("Re-pricing failed")

        def finish() -> None:
            self._troubles.report("pricing", pricing.problem if pricing else "Re-pricing failed: see the log.")
            self._fleet.on_pricing(pricing, self._host.clock.now())

        return finish

    def _release(self, vehicle: str) -> Json:
        ledger, accounts = self._fleet.ledger, self._fleet.desk.installations(vehicle)
        silent = [account for account in accounts if not ledger.is_reachable(account)]
        if not accounts:
            return {"ok": False, "message": f"no vehicle is called {quoted(vehicle)}"}
        if not silent:
            return {"ok": False, "message": f"{vehicle} is in reach, and hands back by itself what it does not need"}
        for account in silent:
            ledger.release(account)
        self.step()
        if problem := self._troubles.current.get("disk"):
            return {"error": problem}
        _log.info("The operator has released the power of %s", vehicle)
        return {"ok": True, "message": f"The power that {vehicle} held while out of reach is free."}
