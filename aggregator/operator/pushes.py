"""The aggregator's side of a push: whether it applies, and what the operator and the log are told."""

import json
from dataclasses import dataclass, replace
from datetime import tzinfo

from aggregator.allocation import dry_run
from aggregator.allocation.dry_run import DryRun, Result, ShedReport
from aggregator.ledger.ledger import Ledger
from aggregator.operator.caps_and_prices import Configured, Inputs, digest
from aggregator.operator.envelope import Envelope, InputChange, change_cap, change_prices, open_envelope
from aggregator.protocol.handler import RequestHandler
from valleyfill.model.errors import InputError
from valleyfill.protocol import topics
from valleyfill.protocol.link_events import Publish, Received

_MAX_FOLLOWED = 20


@dataclass(frozen=True, slots=True)
class LoggedPush:
    """A later entry with the same time and digest takes the place of the first."""

    time_s: float
    push: str
    what: str
    by: str
    ok: bool
    message: str


def caps_w(inputs: Inputs, config: Configured, ledger: Ledger) -> list[int]:
    return inputs.caps_w(config.fallback_kw(), ledger.slots, ledger.grid.slot_s, ledger.now.utc_s, config.hard_limit_kw)


def result_message(result: Result) -> Publish:
    return Publish(topics.OPERATOR_RESULT, json.dumps(result).encode())


class Pushes:
    """Whoever runs this empties `results`, `log` and `dry_runs`."""

    def __init__(self, handler: RequestHandler, zone: tzinfo) -> None:
        self._handler = handler
        self._ledger = handler.ledger
        self._zone = zone
        self.results: list[Result] = []
        self.log: list[LoggedPush] = []
        self.dry_runs: list[DryRun] = []
        self._followed: list[tuple[ShedReport, LoggedPush, bool]] = []

    def take(self, event: Received, inputs: Inputs, config: Configured) -> InputChange | None:
        """The change that it makes, if any. A new cap is in the ledger by then."""
        push = digest(event.payload)
        ledger = self._ledger
        envelope = Envelope()
        if event.retained and push in inputs.pushes:
            return None
        try:
            envelope, data = open_envelope(event.payload, event.topic)
            if event.topic == topics.OPERATOR_PRICES:
                change = change_prices(data, inputs, ledger.now.utc_s, self._zone)
            else:
                change = change_cap(envelope, data, inputs, config, ledger.now.utc_s, self._zone)
        except InputError as error:
            self._answer(event, envelope, {"ok": False, "message": f"{error} Nothing was changed.", "push": push})
            return None
        result: Result = {"ok": True, "message": change.message, "push": push}
        if change.questions and not envelope.confirmed:
            how = 'If it is right, push it with "valleyfill-fleet prices push --yes".'
            message = f"{' '.join(change.questions)} Nothing was changed. {how}"
            self._answer(event, envelope, result | {"ok": False, "message": message, "questions": change.questions})
            return None
        if envelope.dry_run:
            self._try(event, result, caps_w(change.inputs, config, ledger))
            return None
        if event.topic == topics.OPERATOR_CAP:
            self._set_cap(event, envelope, result, caps_w(change.inputs, config, ledger))
        else:
            self._answer(event, envelope, result)
        return replace(change, inputs=change.inputs.with_push(push))

    def follow(self) -> None:
        """Call once the desk has settled."""
        for followed in list(self._followed):
            shed, logged, wanted = followed
            if result := shed.report(self._handler.shedding):
                self._followed.remove(followed)
                self.log.append(replace(logged, message=result["message"]))
                self.results += [result] * wanted

    def _set_cap(self, event: Received, envelope: Envelope, result: Result, new_caps_w: list[int]) -> None:
        self._ledger.set_caps(new_caps_w)
        if not (excess_kw := dry_run.excess_w(self._ledger) / 1000):
            nothing = {"shed_kw": 0.0, "seconds": 0.0, "unconfirmed": [], "over_cap_kw": 0.0}
            self._answer(
                event, envelope, result | nothing | {"message": f"{result['message']} Nothing had to be shed."}
            )
            return
        followed = len(self._followed) < _MAX_FOLLOWED
        message = f"{result['message']} Up to {excess_kw:g} kW is being recalled."
        self._answer(event, envelope, result | {"message": message, "final": not (envelope.report and followed)})
        if followed:
            self._followed.append((ShedReport(self._ledger, result), self.log[-1], envelope.report))

    def _try(self, event: Received, result: Result, new_caps_w: list[int]) -> None:
        ledger = self._ledger
        if event.topic == topics.OPERATOR_PRICES:
            self.results.append(result | {"message": f"Dry run, so nothing is changed. {result['message']}"})
            return
        entries = [account.entry() for account in ledger.accounts.values()]
        away = {key for key, account in ledger.accounts.items() if not ledger.is_reachable(account)}
        outlook = self._handler.outlook
        self.dry_runs.append(
            DryRun(result, ledger.grid, ledger.epoch, ledger.now, entries, away, ledger.trusted, outlook, new_caps_w)
        )

    def _answer(self, event: Received, envelope: Envelope, result: Result) -> None:
        self.results.append(result)
        if not envelope.dry_run:
            what = event.topic.split("/")[-1]
            by = envelope.by or "an MQTT client"
            self.log.append(
                LoggedPush(self._ledger.now.utc_s, result["push"], what, by, result["ok"], result["message"])
            )
