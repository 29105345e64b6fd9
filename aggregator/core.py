"""The aggregator's decisions in one place: events and the time go in; what to commit and to send comes out."""

import contextlib
import itertools
import math
from dataclasses import dataclass, field, replace
from datetime import tzinfo

from aggregator.allocation import time_slicing
from aggregator.allocation.dry_run import named
from aggregator.ledger.account import Entry, Key
from aggregator.ledger.clock_steps import ClockEpoch, FleetClock, Step, keeping_caps
from aggregator.ledger.ledger import Ledger
from aggregator.operator.caps_and_prices import AHEAD_S, Configured, Inputs
from aggregator.operator.pushes import LoggedPush, Pushes, caps_w, result_message
from aggregator.pricing import publishing, sampling
from aggregator.pricing.forecast import Forecast
from aggregator.pricing.reprice import Pricing, PricingInput
from aggregator.protocol.admission import Admission, RefusedQuestionError
from aggregator.protocol.handler import RequestHandler
from valleyfill.model.errors import FormatError
from valleyfill.model.slots import DAY_S, Grid, Now
from valleyfill.model.tables import Table
from valleyfill.protocol import codec, topics
from valleyfill.protocol.link_events import Connected, Disconnected, LinkEvent, Publish, Received, Refused, Subscribing
from valleyfill.protocol.messages import Busy, Confirm, Hello, Presence, Request, Stamp, Status
from valleyfill.protocol.metering import Records

SUBSCRIPTIONS = (*(topics.vehicle("+", leaf) for leaf in ("request", "status", "online")), topics.OPERATOR_CAP)
"""Without any one of these, a grant could pass the cap."""
_LISTEN_QUIET_S = 1.5  # after connecting, retained statuses are read until they stop for this long
_LISTEN_MOST_S = 10.0
_SLOW_BROKER_S = 4.0  # at most this much longer, for a broker that was slow to grant the subscriptions
QUESTIONS_AT_ONCE = 250
_REPRICE_PAUSE_S = 120.0  # between re-pricings for vehicles that come up short
_RECHECK_S = 2.0  # while the cap is exceeded or a promise is open
_ASK_AGAIN_S = 20.0  # after a refusal, which the operator may be mending
_PAST_S = 1e-3


@dataclass(frozen=True, slots=True)
class Stored:
    epoch: int = 0
    inputs: Inputs = field(default_factory=Inputs)
    entries: tuple[Entry, ...] = ()
    clock_epoch: ClockEpoch | None = None


@dataclass(frozen=True, slots=True)
class Outcome:
    """Commit all but the messages, call `on_committed`, and only then send."""

    epoch: int | None
    inputs: Inputs | None
    entries: list[Entry]
    messages: list[Publish]
    clock_epoch: ClockEpoch | None
    closed: list[Key]  # to delete, before the entries are written


class Fleet:
    def __init__(
        self,
        grid: Grid,
        zone: tzinfo,
        config: Configured,
        forecast: Forecast,
        stored: Stored,
        now: Now,
        boot_id: str = "",
        synchronised: bool = True,
    ) -> None:
        self.zone = zone
        # Nothing marks a restored backup, so every start is taken for one: a higher epoch, and listening first.
        self.ledger = Ledger(grid, max(stored.epoch + 1, int(now.utc_s)), stored.entries, now)
        self.handler = RequestHandler(self.ledger)
        self.handler.forget_presences()
        self.clock = FleetClock(stored.clock_epoch, boot_id, synchronised, now)
        self.clock_step: Step | None = None  # the last; for its reader to reset
        self._stored_clock_epoch = stored.clock_epoch
        self._saved = {(e.vehicle, e.installation): e for e in stored.entries}
        self.admission = Admission(self.handler)
        self.metered: list[tuple[str, Records]] = []  # for its reader to empty
        self.pushes = Pushes(self.handler, zone)
        self.inputs = stored.inputs
        self.tariff = Table()  # with fees and tax; a new object whenever it changes
        self.tariff_since_s = math.inf  # the earliest time that a push has priced anew; for its reader to reset
        self._tariff_basis: object = None
        self.pricing: Pricing | None = None
        self.listening = True
        self._stored_epoch = stored.epoch
        self._stored_inputs = stored.inputs
        self._listen_until_s = self._listen_last_s = math.inf
        self._subscribing_s = math.inf  # since when the broker has had the login, and not yet granted every filter
        self._quiet_s = _LISTEN_QUIET_S
        self._has_listened = False
        self.connected = False
        self._pricing_runs = False
        self._reprice_s = 0.0
        self._repriced_s = -math.inf
        self._priced_short: set[Key] = set()
        self._cap_change_s = 0.0
        self._messages: list[Publish] = []
        self._price_throttle = publishing.PriceThrottle()
        self._held_back: dict[str, Hello | Request | Confirm] = {}
        self.forecast = forecast
        self._follow_clock(now)
        self.configure(config, forecast, now)

    def configure(self, config: Configured, forecast: Forecast, now: Now) -> None:
        config = self.inputs.completed(config)
        self.config = config
        self.forecast = forecast
        self._follow_clock(now)
        self.ledger.trust(config.trusted)
        edited = self.inputs.with_config(config, now.utc_s)
        if ended := self.inputs.pushes_ended_by(edited, now.utc_s):
            message = f"It has replaced all or part of {named(ended)}."
            self.pushes.log.append(
                LoggedPush(now.utc_s, edited.config_cap, "cap", "an edit of the config", True, message)
            )
        self._set_inputs(edited, now)
        self._publish_clusters()

    def on_link(self, event: LinkEvent, now: Now) -> None:
        """Raises FormatError for a vehicle's message that the gate refuses, and then changes nothing."""
        self._set_time(now)
        if not isinstance(event, Received):
            self._on_connection(event, now)
        elif event.topic in (topics.OPERATOR_PRICES, topics.OPERATOR_CAP):
            if change := self.pushes.take(event, self.inputs, self.config):
                self.tariff_since_s = min(self.tariff_since_s, change.since_s)
                self._set_inputs(change.inputs, now)
        elif event.payload:  # an empty one only clears a retained message
            self._on_vehicle(event, now)

    def on_pricing(self, pricing: Pricing | None, now: Now) -> None:
        """None if the work failed."""
        self._set_time(now)
        self._pricing_runs = False
        if pricing is None:
            return
        self.pricing = pricing
        self.handler.outlook = publishing.outlook_of(pricing, self.ledger)
        if self.connected and pricing.clusters_version == self.forecast.clusters.version:
            prices = publishing.price_messages(pricing, self.ledger, self.handler.early_departures.early_share)
            self._messages += self._price_throttle.to_send(prices, now.mono_s)

    def on_committed(self, outcome: Outcome) -> None:
        for key in outcome.closed:
            self._saved.pop(key, None)
        self._saved.update(((entry.vehicle, entry.installation), entry) for entry in outcome.entries)
        self.ledger.unsaved.clear()
        self.ledger.closed = []
        self.handler.frozen = False
        self._stored_epoch = self.ledger.epoch
        self._stored_inputs = self.inputs
        self._stored_clock_epoch = self.clock.clock_epoch

    def on_commit_failed(self, outcome: Outcome) -> list[Publish]:
        """The grants that may go out all the same. Nothing in them is more than the disk knows of."""
        handler = self.handler
        ledger = self.ledger
        was_frozen = self.handler.frozen
        if self._stored_clock_epoch is None or self._stored_clock_epoch.number != self.clock.clock_epoch.number:
            handler.frozen = False  # what is held by the old time must be saved before any word of the new
            return []
        if was_frozen:
            return [message for message in outcome.messages if message.topic != topics.OPERATOR_RESULT]
        handler.frozen = True
        for key, account in list(ledger.unsaved.items()):
            ledger.undo(account, self._saved.get(key) or Entry(*key, Stamp(ledger.epoch, 0)))
        handler.learn_again()
        if self.listening:
            return []
        handler.settle()
        return self._grants()

    def step(self, now: Now) -> Outcome:
        self._set_time(now)
        if self.listening and now.mono_s >= self._listen_until_s and not self.clock.in_doubt:
            self.listening = False
            self._has_listened = True
            self.handler.settle()
        if not self.listening:
            for _ in range(min(len(self._held_back), 0 if self.handler.recalling else QUESTIONS_AT_ONCE)):
                with contextlib.suppress(FormatError):  # it asks again, and is then refused in the open
                    self.handler.on_request(*self._held_back.popitem())
            self.admission.recall_retired()
            self.handler.settle()
            soonest_s = self._repriced_s + _REPRICE_PAUSE_S
            latest = itertools.islice(reversed(self.ledger.waiting), time_slicing.SMALL_FLEET)
            if soonest_s < self._reprice_s and not self._priced_short.issuperset(latest):
                self._reprice_s = soonest_s
            self._messages[:0] = self._grants()
        elif self._may_only_recall(now):
            self.handler.shed()
            self._messages[:0] = self._grants()
        self.pushes.follow()
        messages = [*self._messages, *map(result_message, self.pushes.results)]
        self._messages = []
        self.pushes.results = []
        return Outcome(
            epoch=self.ledger.epoch if self.handler.frozen or self.ledger.epoch != self._stored_epoch else None,
            inputs=self.inputs if self.inputs is not self._stored_inputs else None,
            entries=[account.entry() for account in self.ledger.unsaved.values()],
            messages=messages,
            clock_epoch=self.clock.clock_epoch if self.clock.clock_epoch != self._stored_clock_epoch else None,
            closed=list(self.ledger.closed),
        )

    def pricing_input(self, now: Now) -> PricingInput | None:
        """Work for `pricing.reprice`, if any is due. Hand its result to `on_pricing`."""
        if self._pricing_runs or now.mono_s < self._reprice_s:
            return None
        self._set_time(now)
        self._pricing_runs = True
        self._reprice_s = math.inf
        self._repriced_s = now.mono_s
        ledger = self.ledger
        self._priced_short = set(self.ledger.waiting)
        caps_w = [ledger.cap_w(slot) for slot in ledger.slots]
        large = len(ledger.accounts) > time_slicing.SMALL_FLEET
        members = None if large else sampling.members_of(ledger.accounts.values(), now.utc_s)
        tariff = Table(tuple(self.tariff.within(-math.inf, now.utc_s + AHEAD_S)))
        return PricingInput(
            now.utc_s, ledger.grid, self.zone, tariff, caps_w, self.forecast, members, self.config.policy
        )

    def due_s(self, now: Now) -> float:
        ledger = self.ledger
        change_s = min((ledger.first + 1) * ledger.grid.slot_s, self._cap_change_s)
        timers = [now.mono_s + change_s - now.utc_s + _PAST_S]
        if self.clock.in_doubt:
            timers.append(now.mono_s + _RECHECK_S)
        else:
            timers.append(self._listen_until_s if self.listening else self.handler.due_s())
            timers += [now.mono_s] * bool(self._held_back and not self.listening)
        if self.handler.shedding and self._may_only_recall(now):
            timers.append(now.mono_s)
        if not self._pricing_runs:
            timers.append(self._reprice_s)
        if ledger.pending or ledger.over_slots():
            timers.append(now.mono_s + _RECHECK_S)
        return min(timers)

    def _grants(self) -> list[Publish]:
        grants = ((name, self.admission.with_own_room(name, grant)) for name, grant in self.handler.grants())
        return [Publish(topics.vehicle(name, "grant"), codec.pack(grant)) for name, grant in grants]

    def _follow_clock(self, now: Now) -> bool:
        if step := self.clock.check(now):
            self.ledger.follow_step(step.by_s, now)
            self.clock_step = step
            if step.by_s is not None and step.by_s < 0:
                self.inputs = keeping_caps(self.inputs, now.utc_s - step.by_s, now.utc_s)
        self.handler.clock_epoch = self.clock.clock_epoch
        return step is not None

    def _set_time(self, now: Now) -> None:
        stepped = self._follow_clock(now)
        turned = self.ledger.set_time(now)
        if stepped or turned or now.utc_s >= self._cap_change_s:
            self._set_inputs(self.inputs, now)
        if turned and not self.listening:
            self.handler.prune()

    def _set_inputs(self, inputs: Inputs, now: Now) -> None:
        ledger = self.ledger
        self.inputs = inputs
        ledger.set_time(now)
        ledger.set_caps(caps_w(inputs, self.config, ledger))
        self._cap_change_s = inputs.next_cap_change_s(now.utc_s)
        self._reprice_s = 0.0
        basis = (
            inputs.prices,
            inputs.weekly_prices,
            self.config.fee_per_kwh,
            self.config.tax_share,
            now.utc_s // DAY_S,
        )
        if basis != self._tariff_basis:
            self.tariff = inputs.tariff(now.utc_s).mapped(self.config.gross)
            self._tariff_basis = basis

    def _on_connection(self, event: Subscribing | Refused | Connected | Disconnected, now: Now) -> None:
        if isinstance(event, Subscribing):
            self.listening = True
            self._subscribing_s = now.mono_s
            self.handler.forget_presences()
        elif isinstance(event, Connected):
            slowness_s = min(max(0.0, now.mono_s - self._subscribing_s), _SLOW_BROKER_S)
            self.connected = True
            self.listening = True
            self._subscribing_s = math.inf
            self._quiet_s = _LISTEN_QUIET_S + slowness_s
            self._listen_until_s = now.mono_s + self._quiet_s
            self._listen_last_s = now.mono_s + _LISTEN_MOST_S
            # The broker may have come back empty.
            self._publish_clusters()
            self._reprice_s = 0.0
            self._price_throttle = publishing.PriceThrottle()
        elif isinstance(event, Disconnected):
            self.connected = False
            self._subscribing_s = math.inf
            self._listen_until_s = math.inf

    def _may_only_recall(self, now: Now) -> bool:
        """The broker withholds a subscription. A ledger that has heard the vehicles before can still lower them."""
        return self._has_listened and now.mono_s - self._subscribing_s > _LISTEN_QUIET_S and not self.clock.in_doubt

    def _listen_longer(self, event: Received, now: Now) -> None:
        until_s = now.mono_s + self._quiet_s
        if event.retained:
            # However long a large fleet's take to come, none may be missed.
            self._listen_last_s = max(self._listen_last_s, until_s)
        self._listen_until_s = min(until_s, self._listen_last_s)

    def _on_vehicle(self, event: Received, now: Now) -> None:
        try:
            vehicle, message = self.admission.admit(event, self.listening)
        except RefusedQuestionError as error:
            answer = codec.pack(Busy(_ASK_AGAIN_S, refused=str(error)))
            self._messages.append(Publish(topics.vehicle(error.vehicle, "grant"), answer))
            raise
        if self.connected and (isinstance(message, Status) or (event.retained and isinstance(message, Presence))):
            self._listen_longer(event, now)
        if isinstance(message, Presence):
            self.handler.on_presence(vehicle, message)
        elif isinstance(message, Status):
            self.handler.on_status(vehicle, message)
        elif isinstance(message, Records):
            self.metered.append((vehicle, message))
        elif self.listening and isinstance(message, Request):
            self._held_back[vehicle] = message
        elif not (self.clock.in_doubt and isinstance(message, Confirm)):
            self.handler.on_request(vehicle, message)

    def _publish_clusters(self) -> None:
        if self.connected:
            clusters = replace(self.forecast.clusters, timezone=str(self.zone))
            self._messages.append(Publish(topics.CLUSTERS, codec.pack(clusters), retain=True))
