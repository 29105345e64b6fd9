"""The aggregator's shell: it commits what the decisions changed, and only then sends what they said."""

import contextlib
import json
import logging
import math
import sqlite3
from collections import deque
from collections.abc import Callable
from dataclasses import replace

from aggregator import pricing_worker
from aggregator.allocation.dry_run import DryRun
from aggregator.config import FleetConfig
from aggregator.config_files import FleetFiles
from aggregator.core import QUESTIONS_AT_ONCE, SUBSCRIPTIONS, Fleet, Outcome
from aggregator.operator import price_checks, status
from aggregator.operator.alarms import alarms
from aggregator.operator.caps_and_prices import AHEAD_S, KEPT_S, digest
from aggregator.operator.pushes import result_message
from aggregator.pricing.forecast import Forecast
from aggregator.pricing.reprice import Pricing, PricingInput
from aggregator.protocol import request_queue
from aggregator.protocol.vehicle_limits import Roster
from aggregator.snapshot import FleetSnapshot, Sample, take_sample, take_snapshot
from aggregator.storage.records import recorder
from aggregator.storage.sqlite import NAME, Store
from valleyfill.model.errors import FormatError, quoted
from valleyfill.model.slots import DAY_S, Now
from valleyfill.model.tables import Table
from valleyfill.protocol import topics
from valleyfill.protocol.link_events import LinkEvent, Publish, Received
from valleyfill.runtime.command_socket import Json
from valleyfill.runtime.fault_log import FaultLog
from valleyfill.runtime.files import damage_note, lock_folder
from valleyfill.runtime.last_good import LastGood
from valleyfill.runtime.loop import Host
from valleyfill.runtime.mqtt_link import Login

_DISK_RETRY_S = 5.0
_UNSAVED = "A lower cap is obeyed, but a restart would lose this push. Saving is retried."
_SAMPLE_S = 300
_MAX_DRY_RUNS = 2
_MAX_AWAITED = 100
_log = logging.getLogger(__name__)


class FleetDaemon:
    command = "valleyfill-fleet serve"

    def __init__(self, config: FleetConfig, host: Host, flood_filter: Callable[[str, int], bool] | None = None) -> None:
        self._config = config
        self._host = host
        self._fault_log = FaultLog(_log)
        with contextlib.ExitStack() as on_failure:
            self._lock = on_failure.enter_context(lock_folder(config.state_dir, self.command))
            self._store = on_failure.enter_context(contextlib.closing(Store(config.state_dir, config.grid.slot_s)))
            last_good = LastGood(config.state_dir, self.command, mode=0o750)  # the operator's commands read it too
            stored = self._store.stored
            self._files = FleetFiles(config, last_good, self._fault_log, has_stored_cap=bool(stored.inputs.config_cap))
            on_failure.pop_all()
        self._tables = self._files.tables
        self._history = self._files.history
        self._forecast = Forecast(self._history, config.zone)
        clock = host.clock.now(), host.clock.boot_id(), host.clock.synchronised()
        self._fleet = Fleet(config.grid, config.zone, self._tables, self._forecast, stored, *clock)
        self._enrolled: tuple[Roster, dict[str, int]] | None = None
        self._follow_roster()
        self._recorder = recorder.Recorder(config.state_dir)
        self._recorded_tariff = Table()
        self._samples: deque[Sample] = deque(maxlen=DAY_S // _SAMPLE_S)
        self._sample_s = 0.0
        self._look_back_s = 0.0
        self._dry_runs = 0
        self._requests = request_queue.RequestQueue()
        self._awaited: dict[str, Callable[[Json], None]] = {}
        optional = (topics.OPERATOR_PRICES, recorder.SUBSCRIPTION)
        login = Login(
            config.broker, config.fleet, "aggregator", SUBSCRIPTIONS, optional=optional, flood_filter=flood_filter
        )
        self._link = host.connect(login)
        self._doubted_at_start = bool(doubt := self._doubt_prices())
        if doubt:
            _log.warning("%s", doubt)
        _log.info("Aggregator of fleet %s, with %d clusters", config.fleet, len(self._forecast.clusters.centroids))

    def handle(self, event: LinkEvent) -> None:
        if not isinstance(event, Received):
            self._take(event)
        elif not request_queue.is_question(event) or self._fleet.listening:
            for each in (*self._requests.take_before(event), event):
                self._take(each)
        elif refusal := self._requests.enter(event, self._host.clock.now().mono_s):
            self._link.publish(refusal)

    def _take(self, event: LinkEvent) -> None:
        self._fault_log.follow_link(event, self._config.broker)
        try:
            self._fleet.on_link(event, self._host.clock.now())
            while self._fleet.metered:
                self._recorder.on_records(*self._fleet.metered.pop())
        except FormatError as error:
            self._fault_log.ignored(event, error, self._host.clock.now().mono_s)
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
            fleet = self._fleet
            utc_s = self._host.clock.now().utc_s
            return {"caps": status.caps(fleet.inputs, fleet.config, utc_s, self._config.grid.end_s(utc_s), fleet.zone)}
        if call.get("command") == "holding":
            return self._holding(str(call.get("vehicle")))
        if call.get("command") == "release":
            return self._release(str(call.get("vehicle")))
        return {"error": "The aggregator does not know this command."}

    def snapshot(self) -> FleetSnapshot:
        # The report has its own word on prices that run out.
        problems = [problem for subject, problem in self._fault_log.current.items() if subject != "running out"]
        problems += filter(None, [*alarms(self._fleet.handler), damage_note(self._config.state_dir / NAME)])
        problems += filter(None, [self._fleet.admission.warning()])
        booking = self._fleet.connected and "disk" not in self._fault_log.current
        snapshot = take_snapshot(
            self._config.fleet, self._fleet, list(self._samples), self._recorder.recent_pushes, problems, booking
        )
        return replace(snapshot, cars=[car for car in snapshot.cars if not self._fleet.admission.is_gone(car.vehicle)])

    def push(self, topic: str, payload: bytes, on_result: Callable[[Json], None]) -> None:
        """As if it had come from the broker, which need not be up."""
        self._awaited = dict(list(self._awaited.items())[-_MAX_AWAITED:]) | {digest(payload): on_result}
        self.handle(Received(topic, payload))

    def look_at_files(self) -> None:
        self._fleet.clock.synchronised = self._host.clock.synchronised()
        self._files.look()
        self._follow_roster()
        tables = self._files.tables
        history = self._files.history
        changed = (tables, history) != (self._tables, self._history)
        if history is not self._history and history != self._history:
            self._forecast = Forecast(history, self._config.zone)
        # Also where they are equal, so that the next look need not compare them.
        self._tables = tables
        self._history = history
        if changed:
            self._fleet.configure(tables, self._forecast, self._host.clock.now())
            self._look_back_s = 0.0
            _log.info("The configured cap, prices or history have changed")
            # Some currencies always look too high, so only a doubt that an edit has raised is a lasting warning.
            self._fault_log.report_anew("price unit", "" if self._doubted_at_start else self._doubt_prices())
            self._doubted_at_start &= bool(self._doubt_prices())

    def step(self) -> float:
        recalling = self._fleet.handler.recalling and not self._fleet.listening
        for event in self._requests.take(0 if recalling else QUESTIONS_AT_ONCE):
            self._take(event)
        now = self._host.clock.now()
        outcome = self._fleet.step(now)
        self._tell_of_faults()
        if problem := self._commit(outcome):
            return self._go_on_unsaved(outcome, problem, now)
        self._fleet.on_committed(outcome)
        for message in outcome.messages:
            self._publish(message)
        if snapshot := self._fleet.pricing_input(now):
            self._host.in_background(lambda: self._reprice(snapshot))
        while self._fleet.pushes.dry_runs:
            self._try(self._fleet.pushes.dry_runs.pop(0))
        self._keep_records(now)
        return now.mono_s if self._requests else min(self._fleet.due_s(now), self._recorder.due_s(), self._sample_s)

    def close(self) -> None:
        self._link.close()
        self._recorder.close()
        self._store.close()
        self._lock.close()

    def _commit(self, outcome: Outcome) -> str:
        """What went wrong, if anything."""
        # Each try writes all that is unsaved, which would slow a large fleet's recalls to a crawl.
        if not (self._fleet.handler.frozen and self._fleet.handler.shedding and not self._fleet.listening):
            try:
                self._store.commit(outcome)
                self._fault_log.report("disk", "")
            except sqlite3.Error as error:
                folder = self._config.state_dir.absolute()
                self._fault_log.report("disk", f"Cannot write the ledger in {folder} ({error}), so nothing is granted.")
        return self._fault_log.current.get("disk", "")

    def _go_on_unsaved(self, outcome: Outcome, problem: str, now: Now) -> float:
        fleet = self._fleet
        for message in fleet.on_commit_failed(outcome):
            self._publish(message)
        for message in outcome.messages:
            if message.topic == topics.OPERATOR_RESULT:
                refusal = {"ok": False, "message": f"{problem} {_UNSAVED}", "final": True}
                self._publish(result_message(json.loads(message.payload) | refusal))
        recalls_left = fleet.handler.frozen and not fleet.listening and (fleet.handler.shedding or fleet.ledger.untold)
        return now.mono_s if recalls_left or self._requests else now.mono_s + _DISK_RETRY_S

    def _publish(self, message: Publish) -> None:
        self._link.publish(message)
        if message.topic == topics.OPERATOR_RESULT:
            result = json.loads(message.payload)
            if on_result := self._awaited.pop(result["push"], None):
                on_result(result)

    def _tell_of_faults(self) -> None:
        fleet = self._fleet
        waits = "The clock is not yet synchronised after a reboot, so the aggregator waits for it."
        self._fault_log.report("clock", waits if fleet.clock.in_doubt else "")
        if step := fleet.clock_step:
            by = "an unknown time" if step.by_s is None else f"{step.by_s:+.0f} s"
            _log.warning("The clock has stepped by %s. Power stays held by the old time until vehicles confirm", by)
            fleet.clock_step = None
            self._sample_s = 0.0
        if fleet.handler.learned and not fleet.listening:
            _log.warning(
                "The ledger lacked %d grants that vehicles hold. Check its caps and prices", fleet.handler.learned
            )
            fleet.handler.learned = 0

    def _doubt_prices(self) -> str:
        """Nobody is there to answer for a configured file, so it is used, with a warning."""
        prices = self._tables.prices
        zone = self._config.zone
        asked = price_checks.questions(prices, "", Table(), 0.0, zone) if prices.spans else []
        return f"{self._files.config.files.get('prices')}: {' '.join(asked)}" if asked else ""

    def _keep_records(self, now: Now) -> None:
        fleet = self._fleet
        while fleet.pushes.log:
            self._recorder.on_push(fleet.pushes.log.pop(0))
        if fleet.tariff is not self._recorded_tariff:
            recent = Table(tuple(fleet.tariff.within(now.utc_s - KEPT_S, now.utc_s + AHEAD_S)))
            self._recorder.on_tariff(recent, min(now.utc_s, fleet.tariff_since_s))
            self._recorded_tariff = fleet.tariff
            fleet.tariff_since_s = math.inf
        for receipt in self._recorder.write(now.mono_s):
            self._link.publish(receipt)
        self._fault_log.report("records", self._recorder.problem)
        self._fault_log.report("running out", price_checks.running_out(fleet.tariff, now.utc_s, fleet.zone))
        if now.mono_s >= self._sample_s:
            # Away from the slots' edges, where one car has turned down and the next not yet up.
            self._sample_s = now.mono_s + _SAMPLE_S * 1.5 - now.utc_s % _SAMPLE_S
            self._samples.append(take_sample(fleet))
        if now.mono_s >= self._look_back_s and not self._recorder.problem:
            self._look_back_s = now.mono_s + DAY_S
            self._host.in_background(lambda: self._look_back(now.utc_s))

    def _look_back(self, utc_s: float) -> Callable[[], None]:
        """Runs off the daemon's thread. With no configured history, the fleet's own takes the place of the prior."""
        forecast = None
        try:
            sessions, weight = recorder.look_back(self._config.state_dir, utc_s, self._config.keep_days)
            forecast = Forecast(sessions, self._config.zone, weight=weight) if sessions and not self._history else None
        except Exception:
            _log.exception("The records could not be pruned or learned from")

        def finish() -> None:
            if forecast and not self._history:
                self._forecast = forecast
                self._fleet.configure(self._tables, forecast, self._host.clock.now())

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

    def _reprice(self, snapshot: PricingInput) -> Callable[[], None]:
        """Runs off the daemon's thread."""
        pricing: Pricing | None = None
        try:
            pricing = pricing_worker.price(snapshot, self._config.state_dir)
        except Exception:
            # Prices only steer. Bookings must go on without them.
            _log.exception("Re-pricing failed")

        def finish() -> None:
            self._fault_log.report("pricing", pricing.problem if pricing else "Re-pricing failed: see the log.")
            self._fleet.on_pricing(pricing, self._host.clock.now())

        return finish

    def _follow_roster(self) -> None:
        enrolled = self._files.roster, self._files.config.fallbacks_w
        if enrolled != self._enrolled:
            self._fleet.admission.set_roster(*enrolled)
        self._enrolled = enrolled

    def _holding(self, vehicle: str) -> Json:
        """For `retire`, which has just changed the roster."""
        self._files.read_roster()
        self._follow_roster()
        self.step()
        return status.holding(self._fleet, vehicle)

    def _release(self, vehicle: str) -> Json:
        ledger = self._fleet.ledger
        accounts = self._fleet.handler.installations(vehicle)
        silent = [account for account in accounts if not ledger.is_reachable(account)]
        if not accounts:
            return {"ok": False, "message": f"no vehicle is called {quoted(vehicle)}"}
        if self._fleet.listening and self._fleet.connected:
            return {"ok": False, "message": "the aggregator is still hearing who is there; try again in a moment"}
        if not silent:
            # A broker that was itself killed may show a dead vehicle as online.
            for account in accounts:
                ledger.ping(account)
            message = f"{vehicle} is in reach, and hands back by itself what it does not need"
            return {"ok": False, "message": f"{message}; if it is dead, try again in half a minute"}
        for account in silent:
            ledger.release(account)
        self.step()
        if problem := self._fault_log.current.get("disk"):
            return {"error": problem}
        _log.info("The operator has released the power of %s", vehicle)
        return {"ok": True, "message": f"The power that {vehicle} held while out of reach is free."}
