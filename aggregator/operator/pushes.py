"""The aggregator's side of a push of prices or a cap: whether it applies, and what the operator is told."""

from dataclasses import replace
from datetime import tzinfo
from typing import NamedTuple

from aggregator.allocation.allocator import Allocator
from aggregator.ledger.headroom import worst_overload_w
from aggregator.ledger.ledger import Ledger
from aggregator.operator.at_risk import AtRisk
from aggregator.operator.caps_and_prices import SlotLimits, digest
from aggregator.operator.dry_run import DryRun
from aggregator.operator.envelope import Envelope, change_cap, change_prices, open_envelope
from aggregator.operator.in_force import InForce
from aggregator.operator.push_results import LoggedPush, Result
from aggregator.operator.shed_report import ShedReport, later_overload
from aggregator.wording import named
from valleyfill.model.errors import InputError
from valleyfill.protocol import topics
from valleyfill.protocol.link_events import Received

_MAX_FOLLOWED = 20


class _Followed(NamedTuple):
    report: ShedReport
    logged: LoggedPush
    operator_waits: bool


class Pushes:
    """Applies pushes. Their results, lines for the log and dry runs wait here until they are taken."""

    def __init__(self, ledger: Ledger, allocator: Allocator, in_force: InForce, zone: tzinfo) -> None:
        self._ledger = ledger
        self._allocator = allocator
        self._in_force = in_force
        self._zone = zone
        self._results: list[Result] = []
        self._log: list[LoggedPush] = []
        self._dry_runs: list[DryRun] = []
        self._followed: list[_Followed] = []

    def on_push(self, event: Received) -> bool:
        """True if it has been applied."""
        push = digest(event.payload)
        inputs = self._in_force.inputs
        utc_s = self._ledger.now.utc_s
        envelope = Envelope()
        if event.retained and push in inputs.pushes:
            return False
        try:
            envelope, data = open_envelope(event.payload, event.topic)
            if event.topic == topics.OPERATOR_PRICES:
                change = change_prices(data, inputs, self._in_force.config, utc_s, self._zone)
            else:
                change = change_cap(envelope, data, inputs, self._in_force.config, utc_s, self._zone)
        except InputError as error:
            self._answer(event, envelope, {"ok": False, "message": f"{error} Nothing was changed.", "push": push})
            return False
        result: Result = {"ok": True, "message": change.message, "push": push}
        if change.questions and not envelope.confirmed:
            how = 'If it is right, push it with "valleyfill-fleet prices push --yes".'
            message = f"{' '.join(change.questions)} Nothing was changed. {how}"
            self._answer(event, envelope, result | {"ok": False, "message": message, "questions": change.questions})
            return False
        if envelope.dry_run:
            self._try(event, result, self._in_force.limits(change.inputs))
            return False
        self._in_force.apply(change.inputs.with_push(push), change.since_s)
        if event.topic == topics.OPERATOR_CAP:
            self._answer_cap(event, envelope, result)
        else:
            self._answer(event, envelope, result)
        return True

    def log_edit(self, ended_pushes: list[str]) -> None:
        """An edit of the config has replaced pushed caps, which may have been curtailments."""
        logged = LoggedPush(
            time_s=self._ledger.now.utc_s,
            push=self._in_force.inputs.config_cap,
            what="cap",
            by="an edit of the config",
            ok=True,
            message=f"It has replaced all or part of {named(ended_pushes)}.",
        )
        self._log.append(logged)

    def take_results(self) -> list[Result]:
        """Call it once the allocator has settled, since it also looks whether lowered caps have been obeyed."""
        for followed in list(self._followed):
            if result := followed.report.report(self._allocator.shedding):
                result = AtRisk.of(self._ledger).added_to(result, self._zone)
                self._followed.remove(followed)
                self._log.append(replace(followed.logged, message=result["message"]))
                if followed.operator_waits:
                    self._results.append(result)
        results = self._results
        self._results = []
        return results

    def take_dry_runs_and_log(self) -> list[DryRun | LoggedPush]:
        taken: list[DryRun | LoggedPush] = [*self._dry_runs, *self._log]
        self._dry_runs = []
        self._log = []
        return taken

    def _answer_cap(self, event: Received, envelope: Envelope, result: Result) -> None:
        if not (excess_kw := worst_overload_w(self._ledger.headroom) / 1000):
            nothing = {"shed_kw": 0.0, "seconds": 0.0, "unconfirmed": [], "over_cap_kw": 0.0}
            message = f"{result['message']} Nothing had to be shed."
            result |= nothing | {"message": message}
            self._answer(event, envelope, AtRisk.of(self._ledger).added_to(result, self._zone))
            return
        followed = len(self._followed) < _MAX_FOLLOWED
        later = later_overload(self._ledger, self._zone)
        booked = f" that is booked from {later}" if later else ""
        message = f"{result['message']} Up to {excess_kw:g} kW{booked} is being recalled."
        self._answer(event, envelope, result | {"message": message, "final": not (envelope.report and followed)})
        if followed:
            self._followed.append(
                _Followed(ShedReport(self._ledger, result, self._zone), self._log[-1], envelope.report)
            )

    def _try(self, event: Received, result: Result, limits: SlotLimits) -> None:
        if event.topic == topics.OPERATOR_PRICES:
            self._results.append(result | {"message": f"Dry run, so nothing is changed. {result['message']}"})
        else:
            self._dry_runs.append(DryRun.of(result, self._ledger, self._allocator.outlook, limits, self._zone))

    def _answer(self, event: Received, envelope: Envelope, result: Result) -> None:
        self._results.append(result)
        if not envelope.dry_run:
            logged = LoggedPush(
                time_s=self._ledger.now.utc_s,
                push=result["push"],
                what=event.topic.split("/")[-1],
                by=envelope.by or "an MQTT client",
                ok=result["ok"],
                message=result["message"],
            )
            self._log.append(logged)
