"""The aggregator's core. It does no I/O and reads no clock, so the daemon and the simulations run the same one."""

import contextlib
import math
from dataclasses import replace
from datetime import tzinfo

from aggregator import events
from aggregator.allocation.allocator import Allocator
from aggregator.events import FleetEffect, FleetEvent
from aggregator.ledger.clock_steps import FleetClock
from aggregator.ledger.ledger import Ledger
from aggregator.operator.alarms import alarms
from aggregator.operator.at_risk import AtRisk
from aggregator.operator.caps_and_prices import AHEAD_S, Configured
from aggregator.operator.circuit_loads import CircuitLoads, under_the_cap
from aggregator.operator.dimming import Dimming
from aggregator.operator.fed import FeedRead
from aggregator.operator.fleet_power import FleetPower
from aggregator.operator.in_force import InForce
from aggregator.operator.meter_reports import MeterReports
from aggregator.operator.peak.charge import PeakCharge
from aggregator.operator.push_results import Result, result_message
from aggregator.operator.pushes import Pushes
from aggregator.operator.release import release
from aggregator.pricing.forecast import Forecast
from aggregator.protocol import request_queue
from aggregator.protocol.admission import Admission, RefusedQuestionError
from aggregator.protocol.handler import RequestHandler
from aggregator.protocol.link_states import FleetLink, FleetLinkState
from aggregator.protocol.price_publisher import PricePublisher
from aggregator.site_meter.readings import DimmingRead, MeterRead
from aggregator.site_meter.site_meters import SiteMeters
from aggregator.snapshot import FleetSnapshot, Holding, Sample, VehicleSnapshot
from aggregator.stored import Changes, Stored
from valleyfill.model.errors import FormatError
from valleyfill.model.slots import Grid, Now
from valleyfill.model.tables import Table
from valleyfill.protocol import codec, topics
from valleyfill.protocol.link_events import Connected, Disconnected, Publish, Received, Refused, Subscribing
from valleyfill.protocol.messages import Busy, Confirm, Draw, Presence, Request, Status
from valleyfill.protocol.metering import Records

SUBSCRIPTIONS = (*(topics.vehicle("+", leaf) for leaf in ("request", "status", "online")), topics.OPERATOR_CAP)
"""The subscriptions that the broker must have granted before any power is, since the cap depends on each."""

_QUESTIONS_AT_ONCE = 250
_RECHECK_S = 2.0  # while the cap is exceeded, a grant is pending or the clock is awaited
_DISK_RETRY_S = 5.0
_ASK_AGAIN_S = 20.0  # after a refusal, which the operator may be mending
_PAST_S = 1e-3  # a timer fires just after its instant, whatever the rounding
_UNSAVED = "A lower cap is obeyed, but a restart would lose this push. Saving is retried."


class Fleet:
    """All of the aggregator's decisions for one fleet.

    Events go in through `handle`, which returns the effects for a shell to carry out. The other methods only read, and
    give frozen values. A grant comes out only once the shell has said how the commit before it went.
    """

    def __init__(
        self,
        *,
        grid: Grid,
        zone: tzinfo,
        config: Configured,
        forecast: Forecast,
        stored: Stored,
        now: Now,
        boot_id: str = "",
        synchronised: bool = True,
    ) -> None:
        self._zone = zone
        # Nothing marks a restored backup, so every start is taken for one, and gets a higher epoch.
        ledger = Ledger(grid, max(stored.epoch + 1, int(now.utc_s)), stored.entries, now)
        self._ledger = ledger
        self._clock = FleetClock(stored.clock_epoch, boot_id, synchronised, now)
        self._link = FleetLink()
        self._allocator = Allocator(ledger)
        self._handler = RequestHandler(ledger, self._allocator)
        self._admission = Admission(ledger)
        self._questions = request_queue.RequestQueue()
        self._in_force = InForce(ledger, stored.inputs)
        self._pushes = Pushes(ledger, self._allocator, self._in_force, zone)
        self._prices = PricePublisher(ledger, self._allocator, self._handler.early_departures, forecast, zone)
        self._site = SiteMeters(ledger, self._handler.statuses, zone, stored.building)
        self._power = FleetPower(ledger, self._handler.statuses)
        self._dimming = Dimming(ledger, self._in_force, self._power, self._count_vehicles, zone)
        self._peak = PeakCharge(ledger, self._allocator, zone, stored.inputs.peaks)
        self._watches_power = False  # only a dimming signal and a peak charge need it
        self._held_back: dict[str, Request] = {}  # until the vehicles have been heard
        self._effects: list[FleetEffect] = []
        self._messages: list[Publish] = []  # these and the results wait for the next commit
        self._results: list[Result] = []
        self._saved = Stored(stored.epoch, stored.inputs, (), stored.clock_epoch, stored.building)
        self._committing = Changes()
        self._disk_problem = ""
        self._awaits_clock = False
        self._handler.forget_presences()
        self._configure(config, forecast, now)

    def handle(self, event: FleetEvent, now: Now) -> list[FleetEffect]:
        match event:
            case Received():
                self._on_received(event, now)
            case events.Tick():
                self._on_tick(now)
            case MeterRead():
                self._set_time(now)
                self._peak.on_meter(self._site.on_read(event))
            case DimmingRead():
                self._set_time(now)
                self._dimming.on_read(event)
                self._watch_power()
            case FeedRead():
                self._set_time(now)
                if self._in_force.take_feed(event):
                    self._site.configure(self._in_force.config.export_price, self._in_force.solar())
                    self._prices.reprice_now()
            case events.Committed():
                self._on_committed()
            case events.CommitFailed(problem):
                self._on_commit_failed(problem)
            case Subscribing() | Refused() | Connected() | Disconnected():
                self._on_connection(event, now)
            case events.ConfigChanged(config, forecast):
                self._configure(config, forecast, now)
            case events.RosterChanged(roster, fallbacks_w):
                self._admission.set_roster(roster)
                self._handler.set_fallbacks(self._admission.without_retired(fallbacks_w))
            case events.ClockChecked(synchronised):
                self._clock.set_synchronised(synchronised)
            case events.Repriced(pricing):
                self._set_time(now)
                self._peak.on_pricing(pricing)
                sent = self._prices.finish(pricing, self._link.connected)
                self._messages += [message for _, message in sent]
                self._handler.circuit_news.on_prices(pricing.circuits if pricing else None, bool(sent))
            case events.Release(vehicle):
                self._effects.append(release(self._ledger, vehicle, self._link.state is FleetLinkState.LISTENING))
        effects = self._effects
        self._effects = []
        return effects

    def due_s(self, now: Now) -> float:
        """The monotonic time of the next `Tick`."""
        ledger = self._ledger
        allocator = self._allocator
        granting = self._link.granting
        if self._questions:
            return now.mono_s
        if self._disk_problem:
            recalls_left = allocator.recalls_only and granting and (allocator.shedding or ledger.untold)
            return now.mono_s if recalls_left else min(now.mono_s + _DISK_RETRY_S, self._site.due_s())
        change_s = min((ledger.first + 1) * ledger.grid.slot_s, self._in_force.next_cap_change_s)
        timers = [now.mono_s + change_s - now.utc_s + _PAST_S, self._prices.due_s(), self._site.due_s()]
        if self._watches_power:
            timers += [self._dimming.due_s(), self._peak.measure_due_s() + _PAST_S]
        if self._clock.in_doubt:
            timers.append(now.mono_s + _RECHECK_S)
        elif granting:
            timers.append(self._peak.settle_due_s())
            timers += [self._handler.due_s(), allocator.due_s(), now.mono_s if self._held_back else math.inf]
        else:
            timers.append(self._link.quiet_at_s())
        if self._hears_vehicles:
            timers.append(self._handler.silences.due_s())
        if allocator.shedding and self._may_only_recall(now):
            timers.append(now.mono_s)
        if ledger.pending or ledger.headroom.overloads_w():
            timers.append(now.mono_s + _RECHECK_S)
        return min(timers)

    def snapshot(self) -> FleetSnapshot:
        """The whole fleet as it is now. The time that this takes grows with the fleet."""
        ledger = self._ledger
        statuses = self._handler.statuses
        full_circuits = self._handler.circuit_news.full_circuits
        gone = self._admission.gone()
        return FleetSnapshot(
            zone=self._zone,
            now=ledger.now,
            grid=ledger.grid,
            epoch=ledger.epoch,
            link=self._link.state,
            awaits_clock=self._clock.in_doubt,
            shedding=self._allocator.shedding,
            recalls_only=self._allocator.recalls_only,
            config=self._in_force.config,
            inputs=self._in_force.inputs,
            caps_w=tuple(map(ledger.headroom.cap_w, ledger.slots)),
            booked_w=tuple(map(ledger.headroom.bound_w, ledger.slots)),
            taken_w=tuple(map(ledger.headroom.taken_w, ledger.slots)),
            overloads_w=ledger.headroom.overloads_w(),
            cap_overloads_w=under_the_cap(ledger).overloads_w(),
            circuits=CircuitLoads.of(ledger),
            meters=MeterReports.of(self._site, ledger),
            at_risk=AtRisk.of(ledger),
            tariff=self._in_force.tariff,
            pricing=self._prices.pricing,
            clusters=self._prices.forecast.clusters,
            cars=tuple(
                VehicleSnapshot.of(account, ledger, statuses.get(account.vehicle), full_circuits.get(account.key, ""))
                for account in ledger.accounts.values()
                if account.vehicle not in gone
            ),
            never_heard=tuple(self._admission.never_heard()),
            alarms=tuple(filter(None, [self._dimming.warning(), *alarms(ledger, self._handler)])),
            peak=self._peak.summary(),
            refusals=self._admission.warning(),
        )

    def sample(self) -> Sample:
        """The cap, and the booked and the metered load, as they are now."""
        ledger = self._ledger
        metered_w = 0
        for vehicle, status in self._handler.statuses.items():
            account = ledger.accounts.get((vehicle, status.installation)) if status.power_w else None
            if account and ledger.is_reachable(account) and not account.silence:
                metered_w += status.power_w
        headroom = ledger.headroom
        return Sample(ledger.now.utc_s, headroom.cap_w(ledger.first), headroom.bound_w(ledger.first), metered_w)

    def meter_doubts(self) -> dict[str, str]:
        """By circuit. It is empty text for a meter that seems right."""
        return {name: meter.doubts for name, meter in self._site.meters.items()}

    def holding(self, vehicle: str) -> Holding:
        """How much power one vehicle still counts for, and until when."""
        ledger = self._ledger
        holders = ledger.holders(vehicle)
        powers = [ledger.bound(account) for account in holders]
        ends = bool(holders) and not any(account.held_failsafes for account in holders)
        owing = any(account.confirm_owed and ledger.is_reachable(account) for account in holders)
        return Holding(
            known=not self._link.granting or bool(ledger.installations(vehicle)),
            most_w=sum(max(power.values()) for power in powers),
            until_s=(max(map(max, powers)) + 1) * ledger.grid.slot_s if ends else None,
            confirming=owing or self._link.state is FleetLinkState.LISTENING,
        )

    def _configure(self, config: Configured, forecast: Forecast, now: Now) -> None:
        self._prices.set_forecast(forecast)
        self._follow_clock(now)
        self._ledger.trust(config.spared_a_reserve)
        self._ledger.set_time(now)
        self._ledger.rewire(config.wiring)
        if ended_pushes := self._in_force.configure(config):
            self._pushes.log_edit(ended_pushes)
        self._site.configure(config.export_price, self._in_force.solar())
        self._dimming.configure()
        self._peak.configure(config)
        self._watches_power = bool(config.dims or config.peak_price)
        self._watch_power()
        self._prices.reprice_now()
        if self._link.connected:
            self._messages.append(self._prices.clusters_message())

    def _on_connection(self, event: Subscribing | Refused | Connected | Disconnected, now: Now) -> None:
        self._set_time(now)
        self._link.on_connection(event, now.mono_s)
        if isinstance(event, Subscribing):
            self._handler.forget_presences()
        elif isinstance(event, Connected):
            self._messages.append(self._prices.clusters_message())
            self._prices.on_connected()

    def _on_received(self, event: Received, now: Now) -> None:
        """Questions wait in a queue for the next tick, so that whatever frees power goes first."""
        if not (self._link.granting and request_queue.is_question(event)):
            for each in (*self._questions.take_before(event), event):
                self._read(each, now)
        elif busy := self._questions.enter(event, now.mono_s):
            self._effects.append(busy)

    def _read(self, event: Received, now: Now) -> None:
        self._set_time(now)
        if event.topic in (topics.OPERATOR_PRICES, topics.OPERATOR_CAP):
            if self._pushes.on_push(event):
                self._prices.reprice_now()
        elif event.payload:  # an empty one only clears a retained message
            try:
                self._on_vehicle(event, now)
            except FormatError as error:
                self._effects.append(events.MessageRefused(event, error))
                if isinstance(error, RefusedQuestionError):
                    answer = codec.pack(Busy(_ASK_AGAIN_S, refused=str(error)))
                    self._messages.append(Publish(topics.vehicle(error.vehicle, "grant"), answer))

    def _on_vehicle(self, event: Received, now: Now) -> None:
        holding_back = not self._link.granting
        vehicle, message = self._admission.admit(event, holding_back)
        if holding_back and (isinstance(message, Status) or (event.retained and isinstance(message, Presence))):
            self._link.listen_longer(event.retained, now.mono_s)
        if isinstance(message, Presence):
            self._handler.on_presence(vehicle, message, event.retained)
        elif isinstance(message, Status):
            self._handler.on_status(vehicle, message, event.retained)
        elif isinstance(message, Draw):
            self._site.on_draw(vehicle, message)
        elif isinstance(message, Records):
            self._effects.append(events.KeepRecords(vehicle, message))
        elif holding_back and isinstance(message, Request):
            self._held_back[vehicle] = message
        elif not (self._clock.in_doubt and isinstance(message, Confirm)):
            self._handler.on_request(vehicle, message)
        if self._watches_power:
            self._power.on_heard(vehicle)

    def _on_tick(self, now: Now) -> None:
        allocator = self._allocator
        # While recalls are being made, no question is taken.
        if not (allocator.recalling and self._link.granting):
            for event in self._questions.take(_QUESTIONS_AT_ONCE):
                self._read(event, now)
        self._set_time(now)
        self._follow_meters()
        if not self._clock.in_doubt and self._link.stop_listening_if_quiet(now.mono_s):
            allocator.settle()
        if self._hears_vehicles:
            self._handler.silences.look()
        if self._link.granting:
            self._book()
        elif self._may_only_recall(now):
            allocator.shed()
            self._messages[:0] = self._grants()
        self._results = self._pushes.take_results()
        if self._awaits_clock != self._clock.in_doubt:
            self._awaits_clock = self._clock.in_doubt
            self._effects.append(events.ClockAwaited(self._awaits_clock))
        if allocator.recalls_only and allocator.shedding and self._link.granting:
            # Each try at saving writes all that is unsaved, which would slow a large fleet's recalls to a crawl.
            self._on_commit_failed(self._disk_problem)
        else:
            self._committing = self._changes()
            self._effects.append(events.Commit(self._committing))

    def _follow_meters(self) -> None:
        """Live limits go out before the commit, since they are never saved and a fuse cannot wait for a disk."""
        site = self._site
        limits = site.live_limits()
        if self._link.connected:
            self._effects += [Publish(topics.vehicle(name, "grant"), codec.pack(limit)) for name, limit in limits]
        self._effects += site.take_solar_shares()
        if site.follow_forecast():
            self._peak.set_building(site.building_w())
            self._prices.set_surplus(site.surplus_w(), self._in_force.config.export_price)

    def _book(self) -> None:
        if not self._allocator.recalling:
            for _ in range(min(len(self._held_back), _QUESTIONS_AT_ONCE)):
                with contextlib.suppress(FormatError):  # it asks again, and is then told why
                    self._handler.on_request(*self._held_back.popitem())
        self._admission.recall_retired()
        self._allocator.settle()
        if self._peak.settle():
            self._prices.reprice_now()
        self._prices.follow_waiting_list()
        self._messages[:0] = self._grants()
        if adopted := self._handler.take_adopted():
            self._effects.append(events.GrantsAdopted(adopted))

    def _changes(self) -> Changes:
        entries, closed = self._ledger.changes()
        # After a failure the epoch is written even if it is the same, to find out whether the disk works again.
        write_epoch = self._allocator.recalls_only or self._ledger.epoch != self._saved.epoch
        return Changes(
            epoch=self._ledger.epoch if write_epoch else None,
            inputs=None if self._in_force.inputs is self._saved.inputs else self._in_force.inputs,
            clock_epoch=None if self._clock.clock_epoch == self._saved.clock_epoch else self._clock.clock_epoch,
            closed=closed,
            entries=entries,
            building=None if self._site.history is self._saved.building else self._site.history,
        )

    def _on_committed(self) -> None:
        ledger = self._ledger
        in_force = self._in_force
        ledger.mark_saved(self._committing.entries)
        self._saved = Stored(ledger.epoch, in_force.inputs, (), self._clock.clock_epoch, self._site.history)
        self._disk_problem = ""
        self._allocator.resume_granting()
        self._send(self._messages, self._results)
        if ledger.now.mono_s >= self._prices.due_s():
            tariff = Table(tuple(in_force.tariff.within(-math.inf, ledger.now.utc_s + AHEAD_S)))
            work = self._prices.start(tariff, in_force.config.policy, in_force.config.missing_price, self._peak.terms())
            self._effects.append(events.Reprice(work))
        self._effects += self._pushes.take_dry_runs_and_log()
        self._effects += self._dimming.take_log()
        if tariff_change := in_force.take_tariff_change():
            self._effects.append(tariff_change)

    def _on_commit_failed(self, problem: str) -> None:
        """Recalls go out all the same. None of them exceeds the vehicle's last saved grant."""
        self._disk_problem = problem
        refusal = {"ok": False, "message": f"{problem} {_UNSAVED}", "final": True}
        self._send(self._safe_without_saving(), [result | refusal for result in self._results])

    def _safe_without_saving(self) -> list[Publish]:
        saved_clock = self._saved.clock_epoch
        if saved_clock is None or saved_clock.number != self._clock.clock_epoch.number:
            # The clock has stepped, and the ledger now holds power by the old time too. Going back to the disk would
            # forget that, so nothing is undone or blocked, and nothing is sent until a commit succeeds.
            self._allocator.resume_granting()
            return []
        if self._allocator.recalls_only:
            return self._messages
        self._allocator.stop_granting()
        self._ledger.undo_unsaved()
        self._handler.after_undo()
        if not self._link.granting:
            return []
        self._allocator.settle()
        return self._grants()

    def _send(self, messages: list[Publish], results: list[Result]) -> None:
        self._effects += [*messages, *map(result_message, results)]
        self._messages = []
        self._results = []
        self._committing = Changes()

    def _grants(self) -> list[Publish]:
        grants = ((name, self._admission.with_own_room(name, grant)) for name, grant in self._handler.grants())
        return [Publish(topics.vehicle(name, "grant"), codec.pack(grant)) for name, grant in grants]

    @property
    def _hears_vehicles(self) -> bool:
        return self._link.state is FleetLinkState.BOOKING

    def _may_only_recall(self, now: Now) -> bool:
        return self._link.may_only_recall(now.mono_s) and not self._clock.in_doubt

    def _set_time(self, now: Now) -> None:
        stepped = self._follow_clock(now)
        turned = self._ledger.set_time(now)
        if stepped or turned or now.utc_s >= self._in_force.next_cap_change_s:
            self._in_force.apply(self._in_force.inputs)
            self._prices.reprice_now()
        if turned and self._link.granting:
            self._handler.prune()
        self._watch_power()

    def _watch_power(self) -> None:
        """Call it before anything changes what the chargers or the meters are known to show."""
        if not self._watches_power:
            return
        if self._dimming.follow():
            self._prices.reprice_now()
        if self._peak.price:
            self._peak.measure(self._power.watts, not self._clock.in_doubt)
            if self._peak.peaks is not self._in_force.inputs.peaks:
                self._in_force.keep(replace(self._in_force.inputs, peaks=self._peak.peaks))
        self._power.follow(self._link.connected)

    def _count_vehicles(self) -> int:
        return len(self._ledger.by_vehicle.keys() - self._admission.gone())

    def _follow_clock(self, now: Now) -> bool:
        """True if the clock has stepped."""
        if step := self._clock.check(now):
            self._ledger.follow_step(step.by_s, now)
            self._effects.append(step)
            if step.by_s is not None and step.by_s < 0:
                self._in_force.follow_step_back(step.by_s)
        self._handler.set_clock_epoch(self._clock.clock_epoch)
        return step is not None
