"""The aggregator's shell: it turns what happens into events for the core, and carries out the core's effects."""

import contextlib
import json
import logging
from collections import deque
from collections.abc import Callable
from dataclasses import replace

from aggregator import events, pricing_worker, status
from aggregator.config import FleetConfig
from aggregator.config_files import FleetFiles
from aggregator.core import SUBSCRIPTIONS, Fleet
from aggregator.events import FleetEffect, FleetEvent
from aggregator.feeds.caller import FeedCaller
from aggregator.ledger.clock_steps import ClockStep
from aggregator.operator import price_checks
from aggregator.operator.caps_and_prices import AHEAD_S, KEPT_S, digest
from aggregator.operator.dry_run import DryRun
from aggregator.operator.in_force import TariffChanged
from aggregator.operator.push_results import LoggedPush, result_message
from aggregator.operator.release import ReleaseAnswer
from aggregator.pricing.forecast import Forecast
from aggregator.pricing.reprice import Pricing, PricingInput
from aggregator.protocol.vehicle_limits import Roster
from aggregator.site_inputs import SiteInputs
from aggregator.site_meter.surplus import SolarShare
from aggregator.snapshot import FleetSnapshot, Sample
from aggregator.storage.records import recorder
from aggregator.storage.sqlite import SqliteStore
from aggregator.storage.store import Store, StoreError
from aggregator.stored import Changes
from valleyfill.model.slots import DAY_S, Now
from valleyfill.model.tables import Table
from valleyfill.protocol import topics
from valleyfill.protocol.link_events import LinkEvent, Publish, Received
from valleyfill.runtime.command_socket import Json
from valleyfill.runtime.fault_log import FaultLog
from valleyfill.runtime.files import lock_folder
from valleyfill.runtime.last_good import LastGood
from valleyfill.runtime.loop import Host
from valleyfill.runtime.mqtt_link import Login

_AWAITS_CLOCK = "The clock is not yet synchronised after a reboot, so the aggregator waits for it."
_SAMPLE_S = 300
_MAX_DRY_RUNS = 2
_MAX_AWAITED = 100
_log = logging.getLogger(__name__)


class FleetDaemon:
    """The core with its broker, its store, its config files and its meter records."""

    command = "valleyfill-fleet serve"

    def __init__(self, config: FleetConfig, host: Host, flood_filter: Callable[[str, int], bool] | None = None) -> None:
        self._config = config
        self._host = host
        self._fault_log = FaultLog(_log)
        self._meter_log = FaultLog(_log)  # the operator is shown these problems by the core
        with contextlib.ExitStack() as on_failure:
            self._lock = on_failure.enter_context(lock_folder(config.state_dir, self.command))
            self._store: Store = SqliteStore(config.state_dir, config.grid.slot_s)
            on_failure.callback(self._store.close)
            last_good = LastGood(config.state_dir, self.command, mode=0o750)  # the operator's commands read it too
            stored = self._store.stored
            self._files = FleetFiles(config, last_good, self._fault_log, has_stored_cap=bool(stored.inputs.config_cap))
            on_failure.pop_all()
        self._tables = self._files.tables
        self._history = self._files.history
        self._forecast = Forecast(self._history, config.zone)
        self._fleet = Fleet(
            grid=config.grid,
            zone=config.zone,
            config=self._tables,
            forecast=self._forecast,
            stored=stored,
            now=host.clock.now(),
            boot_id=host.clock.boot_id(),
            synchronised=host.clock.synchronised(),
        )
        self._recorder = recorder.Recorder(config.state_dir)
        self._tariff = Table()
        self._samples: deque[Sample] = deque(maxlen=DAY_S // _SAMPLE_S)
        self._sample_s = 0.0
        self._look_back_s = 0.0
        self._dry_runs = 0
        self._awaited: dict[str, Callable[[Json], None]] = {}  # who waits for each push's result, by its digest
        self._enrolled: tuple[Roster, dict[str, int]] | None = None
        self._follow_roster()
        optional = (topics.OPERATOR_PRICES, recorder.SUBSCRIPTION)
        login = Login(
            config.broker, config.fleet, "aggregator", SUBSCRIPTIONS, optional=optional, flood_filter=flood_filter
        )
        self._link = host.connect(login)
        self._site_inputs = SiteInputs(host, config, self._link, self._tell)
        self._site_inputs.follow(self._files.config.site_sources)
        self._feeds = FeedCaller(host, self._tell)
        self._feeds.follow(self._files.config.feeds)
        self._doubted_at_start = bool(doubt := self._doubt_prices())
        if doubt:
            _log.warning("%s", doubt)
        _log.info("Aggregator of fleet %s, with %d clusters", config.fleet, len(self._forecast.clusters.centroids))

    def handle(self, event: LinkEvent) -> None:
        self._fault_log.follow_link(event, self._config.broker)
        if self._site_inputs.take(event):
            return
        try:
            self._tell(event)
        except (ArithmeticError, LookupError, ValueError):
            if not (isinstance(event, Received) and event.topic == topics.OPERATOR_PRICES):
                raise
            # Prices are read before anything changes, and no file may stop the bookings.
            _log.exception("A price file could not be read")
            message = "The file could not be read: see the aggregator's log. Nothing was changed."
            self._publish(result_message({"ok": False, "message": message, "push": digest(event.payload)}))

    def answer(self, call: Json) -> Json:
        self.step()
        if call.get("command") == "status":
            return status.status(self.snapshot())
        if call.get("command") == "caps":
            snapshot = self._fleet.snapshot()
            end_s = snapshot.grid.end_s(snapshot.utc_s)
            return {"caps": status.caps(snapshot.inputs, snapshot.config, snapshot.utc_s, end_s, snapshot.zone)}
        if call.get("command") == "holding":
            return self._holding(str(call.get("vehicle")))
        if call.get("command") == "release":
            return self._release(str(call.get("vehicle")))
        return {"error": "The aggregator does not know this command."}

    def snapshot(self) -> FleetSnapshot:
        snapshot = self._fleet.snapshot()
        # The status words its own warning of prices that run out.
        problems = [problem for subject, problem in self._fault_log.current.items() if subject != "running out"]
        problems += filter(None, [*snapshot.alarms, self._store.warning(), snapshot.refusals])
        return replace(
            snapshot,
            name=self._config.fleet,
            booking=snapshot.connected and "disk" not in self._fault_log.current,
            past=tuple(self._samples),
            pushes=tuple(self._recorder.recent_pushes),
            feeds=self._feeds.reports(),
            problems=tuple(problems),
        )

    def push(self, topic: str, payload: bytes, on_result: Callable[[Json], None]) -> None:
        """A push from the dashboard. It is taken as if it had come from the broker, which need not be up."""
        self._awaited = dict(list(self._awaited.items())[-_MAX_AWAITED:]) | {digest(payload): on_result}
        self.handle(Received(topic, payload))

    def look_at_files(self) -> None:
        self._tell(events.ClockChecked(self._host.clock.synchronised()))
        self._files.look()
        self._follow_roster()
        tables = self._files.tables
        history = self._files.history
        changed = (tables, history) != (self._tables, self._history)
        if history is not self._history and history != self._history:
            self._forecast = Forecast(history, self._config.zone)
        # Kept even if equal, so that the next look finds the same objects and is spared a long comparison.
        self._tables = tables
        self._history = history
        if changed:
            self._tell(events.ConfigChanged(tables, self._forecast))
            self._look_back_s = 0.0
            _log.info("The configured cap, circuits, prices or history have changed")
            # Some currencies always look too high, so only a doubt that an edit has raised is a lasting warning.
            self._fault_log.report_anew("price unit", "" if self._doubted_at_start else self._doubt_prices())
            self._doubted_at_start &= bool(self._doubt_prices())
        self._site_inputs.follow(self._files.config.site_sources)
        self._feeds.follow(self._files.config.feeds)

    def step(self) -> float:
        poll_s = min(self._site_inputs.step(), self._feeds.step())
        self._tell(events.Tick())
        now = self._host.clock.now()
        for circuit, doubts in self._fleet.meter_doubts().items():
            self._meter_log.report_anew(circuit, doubts and f"Circuit {circuit}: {doubts}")
        if "disk" in self._fault_log.current:
            return min(self._fleet.due_s(now), poll_s)
        self._keep_records(now)
        return min(self._fleet.due_s(now), self._recorder.due_s(), self._sample_s, poll_s)

    def close(self) -> None:
        self._site_inputs.close()
        self._link.close()
        self._recorder.close()
        self._store.close()
        self._lock.close()

    def _tell(self, event: FleetEvent) -> list[FleetEffect]:
        """Give the core an event, and carry out what comes of it."""
        effects = self._fleet.handle(event, self._host.clock.now())
        for effect in effects:
            self._carry_out(effect)
        return effects

    def _carry_out(self, effect: FleetEffect) -> None:
        match effect:
            case Publish():
                self._publish(effect)
            case events.Commit(changes):
                self._tell(self._commit(changes))
            case events.Reprice(work):
                self._host.in_background(lambda: self._reprice(work))
            case DryRun():
                self._try(effect)
            case events.KeepRecords(vehicle, records):
                self._recorder.on_records(vehicle, records)
            case SolarShare():
                self._recorder.on_solar(effect)
            case LoggedPush():
                self._recorder.on_push(effect)
            case TariffChanged(tariff, since_s):
                utc_s = self._host.clock.now().utc_s
                recent = Table(tuple(tariff.within(utc_s - KEPT_S, utc_s + AHEAD_S)))
                self._recorder.on_tariff(recent, min(utc_s, since_s))
                self._tariff = tariff
            case events.MessageRefused(message, error):
                self._fault_log.ignored(message, error, self._host.clock.now().mono_s)
            case events.GrantsAdopted(count):
                _log.warning("The ledger lacked %d grants that vehicles hold. Check its caps and prices", count)
            case events.ClockAwaited(waiting):
                self._fault_log.report("clock", _AWAITS_CLOCK if waiting else "")
            case ClockStep(by_s):
                by = "an unknown time" if by_s is None else f"{by_s:+.0f} s"
                _log.warning("The clock has stepped by %s. Power stays held by the old time until vehicles confirm", by)
                self._sample_s = 0.0

    def _commit(self, changes: Changes) -> events.Committed | events.CommitFailed:
        try:
            self._store.commit(changes)
        except StoreError as error:
            problem = f"{error}, so nothing is granted."
            self._fault_log.report("disk", problem)
            return events.CommitFailed(problem)
        self._fault_log.report("disk", "")
        return events.Committed()

    def _publish(self, message: Publish) -> None:
        self._link.publish(message)
        if message.topic == topics.OPERATOR_RESULT:
            result = json.loads(message.payload)
            if on_result := self._awaited.pop(result["push"], None):
                on_result(result)

    def _doubt_prices(self) -> str:
        """A warning if the configured prices look wrong. They are used all the same, since nobody is there to ask."""
        prices = self._tables.prices
        zone = self._config.zone
        asked = price_checks.questions(prices, "", Table(), 0.0, zone) if prices.spans else []
        return f"{self._files.config.files.get('prices')}: {' '.join(asked)}" if asked else ""

    def _keep_records(self, now: Now) -> None:
        for receipt in self._recorder.write(now.mono_s):
            self._link.publish(receipt)
        self._fault_log.report("records", self._recorder.problem)
        running_out = price_checks.running_out(self._tariff, now.utc_s, self._config.zone, self._tables.has_price_feeds)
        self._fault_log.report("running out", running_out)
        if now.mono_s >= self._sample_s:
            # Away from the slots' edges, where one car has turned down and the next not yet up.
            self._sample_s = now.mono_s + _SAMPLE_S * 1.5 - now.utc_s % _SAMPLE_S
            self._samples.append(self._fleet.sample())
        if now.mono_s >= self._look_back_s and not self._recorder.problem:
            self._look_back_s = now.mono_s + DAY_S
            self._host.in_background(lambda: self._look_back(now.utc_s))

    def _look_back(self, utc_s: float) -> Callable[[], None]:
        """Prune the records, off the daemon's thread. With no configured history, they become the forecast's."""
        forecast = None
        try:
            sessions, weight = recorder.look_back(self._config.state_dir, utc_s, self._config.keep_days)
            forecast = Forecast(sessions, self._config.zone, weight=weight) if sessions and not self._history else None
        except Exception:
            _log.exception("The records could not be pruned or learned from")

        def finish() -> None:
            if forecast and not self._history:
                self._forecast = forecast
                self._tell(events.ConfigChanged(self._tables, forecast))

        return finish

    def _try(self, dry_run: DryRun) -> None:
        failure = dry_run.result | {"ok": False, "message": "The dry run could not be made. Try again in a moment."}
        if self._dry_runs >= _MAX_DRY_RUNS:
            self._publish(result_message(failure))
            return

        def work() -> Callable[[], None]:
            result = failure
            try:
                result = dry_run.run()
            except Exception:
                _log.exception("A dry run failed")

            def finish() -> None:
                self._dry_runs -= 1
                self._publish(result_message(result))

            return finish

        self._dry_runs += 1
        self._host.in_background(work)

    def _reprice(self, work: PricingInput) -> Callable[[], None]:
        """Runs off the daemon's thread."""
        pricing: Pricing | None = None
        try:
            pricing = pricing_worker.price(work, self._config.state_dir)
        except Exception:
            # Prices only steer. Bookings must go on without them.
            _log.exception("Re-pricing failed")

        def finish() -> None:
            self._fault_log.report("pricing", pricing.problem if pricing else "Re-pricing failed: see the log.")
            self._tell(events.Repriced(pricing))

        return finish

    def _follow_roster(self) -> None:
        enrolled = self._files.roster, self._files.config.fallbacks_w
        if enrolled != self._enrolled:
            self._tell(events.RosterChanged(*enrolled))
        self._enrolled = enrolled

    def _holding(self, vehicle: str) -> Json:
        """For `retire`, which has just changed the roster."""
        self._files.read_roster()
        self._follow_roster()
        self.step()
        return status.holding(self._fleet.holding(vehicle), self._config.zone)

    def _release(self, vehicle: str) -> Json:
        answer = next(effect for effect in self._tell(events.Release(vehicle)) if isinstance(effect, ReleaseAnswer))
        if answer.ok:
            self.step()
            if problem := self._fault_log.current.get("disk"):
                return {"error": problem}
            _log.info("The operator has released the power of %s", vehicle)
        return {"ok": answer.ok, "message": answer.message}
