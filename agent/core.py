"""The agent's decisions in one place: events and the time go in, commands and a current come out."""

import math
import zlib
from dataclasses import dataclass, replace

from agent.charger.limits import ChargerView
from agent.charger.setpoint import Setpoint
from agent.planning.prices import FleetPrices
from agent.protocol.client import BookingClient
from agent.protocol.clock import AgentClock
from agent.protocol.meter_log import MeterLog
from agent.protocol.requests import RequestPolicy
from agent.protocol.status import StatusReporter
from agent.settings import Settings
from agent.state import AgentState
from agent.vehicle.needs import needs_now
from agent.vehicle.soc import SocEstimator
from firmware_bridge.control.loop import Observation
from valleyfill.model.needs import SHORT_KWH, Needs, gains_kwh, shortfalls_kwh, useful_soc_kwh
from valleyfill.model.slots import Now
from valleyfill.model.trips import Schedule
from valleyfill.protocol import cluster_matching, codec, topics
from valleyfill.protocol.link_events import Connected, LinkEvent, Publish, Received, Refused, Subscribing
from valleyfill.protocol.messages import Busy, Clusters, Grant, Presence, Prices
from valleyfill.protocol.metering import Receipt

_ANSWERS: tuple[type[Grant | Busy], ...] = (Grant, Busy)
_PRICES_WAIT_S = 5.0  # before booking without them
_AFTER_GRANT_S = 1.0
_REVIEW_S = 60.0  # while charging
_LAST_LOOK_S = 10.0  # before turning down for an edge, so that a slow car can go on without a break
_SAVE_S = 300.0  # of the meter, which spares the SD card
_MAX_SPREAD_S = 600.0
_OUTAGE_S = 60.0  # with no answer, before the fallback is drawn
_SHORT_CHECK_IN_S = 300.0
_PAST_S = 1e-3  # a timer fires just after its instant, whatever the rounding


@dataclass(frozen=True, slots=True)
class Save:
    """Write this durably, then call `on_saved`."""

    state: AgentState


@dataclass(frozen=True, slots=True)
class Follow:
    """Listen to this price topic in place of the last."""

    topic: str


Command = Publish | Save | Follow


class Agent:
    def __init__(self, settings: Settings, schedule: Schedule, state: AgentState, boot_id: str) -> None:
        self.settings = settings
        self.schedule = replace(schedule, changes=state.driver.changes)
        self._identity = replace(state, boot_id=boot_id)
        self.time = AgentClock(state.clock_offset_s if boot_id and state.boot_id == boot_id else None, state.heard)
        self.car = SocEstimator(settings, replace(state.car), replace(state.driver))
        self.booking_client = BookingClient(state)
        self.meter = MeterLog(state.installation, state.meter)
        self.fleet_prices = FleetPrices(settings.jitter)
        self.view = ChargerView(settings)
        self._request_policy = RequestPolicy(self.fleet_prices)
        self._status_reporter = StatusReporter()
        self.cluster: int | None = None
        self.shortfall_kwh = 0.0
        self._goal_kwh = 0.0
        self._classified_as: object = None
        self._review_s = 0.0
        self._prices_awaited_s = 0.0
        self._save_s = 0.0
        self._saved_metered_kwh = state.car.metered_kwh
        self._commands: list[Command] = []
        self._outage_s: float | None = None  # when the aggregator's silence becomes an outage
        self.has_twin = False

    @property
    def charger(self) -> Observation | None:
        return self.view.seen

    def on_link(self, event: LinkEvent, now: Now) -> None:
        """Raises FormatError for a payload that is no message, and then changes nothing."""
        if isinstance(event, Subscribing | Refused):
            return
        if not isinstance(event, Received):
            self.booking_client.on_connection(isinstance(event, Connected))
            self._status_reporter.last = None
            self._prices_awaited_s = now.mono_s + _PRICES_WAIT_S
            if self.booking_client.connected:
                self._commands.append(self.presence(online=True))
                self.meter.on_connected()
        elif event.topic == topics.CLUSTERS:
            self.fleet_prices.clusters = codec.unpack(event.payload, Clusters)
            self._review_by(now.mono_s)
        elif event.topic == topics.vehicle(self.settings.vehicle, "grant"):
            answer = codec.unpack(event.payload, *_ANSWERS)
            if isinstance(answer, Busy):
                self.booking_client.on_busy(answer, now.mono_s)
            else:
                self._on_grant(answer, now)
        elif event.topic == topics.vehicle(self.settings.vehicle, "receipt"):
            self.meter.on_receipt(codec.unpack(event.payload, Receipt))
        elif self.cluster is not None and event.topic == topics.prices(self.cluster):
            prices = codec.unpack(event.payload, Prices)
            first = self.fleet_prices.prices is None
            self.fleet_prices.hear_prices(prices, self.booking_client.booking)
            if self.booking_client.failsafe.watts:
                left_on = self._request_policy.declared_left_on
                self.fleet_prices.count_own_failsafe(
                    prices, self.booking_client.booking, self.booking_client.failsafe, left_on
                )
            self._review_by(now.mono_s + (0 if first else self.settings.jitter * min(prices.spread_s, _MAX_SPREAD_S)))

    def on_charger(self, seen: Observation, now: Now) -> None:
        if seen.reading and seen.reading.phases > self.settings.phases:
            self._rewire(seen.reading.phases)
        if self.view.observe(seen, self.car.driver.learnt.most_amps, now.mono_s):
            self._review_s = 0.0
        if self._status_reporter.lags_charger(self.view):
            self._publish_status()
        if self.time.trusted:
            self._follow_car(seen, now)

    def set_soc(self, share: float, now: Now) -> None:
        self.car.set_soc(share, self.time.corrected(now).utc_s if self.time.trusted else None)
        self._review_s = 0.0
        self._save_s = 0.0

    def hear_soc(self, share: float, now: Now, dated: bool = True, relayed: bool = False) -> None:
        utc_s = self.time.corrected(now).utc_s if self.time.trusted else 0.0
        if self.car.hear_soc(share, utc_s, dated, relayed):
            # A reader may speak every few seconds.
            self._save_s = min(self._save_s, now.mono_s + _SAVE_S)
            self._review_by(now.mono_s + _AFTER_GRANT_S)

    def set_schedule(self, schedule: Schedule) -> None:
        self.schedule = replace(schedule, changes=self.car.driver.changes)
        self.on_driver_change()

    def on_driver_change(self) -> None:
        self._review_s = 0.0
        self._save_s = 0.0

    def set_kernel_synchronised(self, synchronised: bool, now: Now) -> None:
        if self.time.set_kernel_synchronised(synchronised, now):
            self._on_time_change(now)

    def on_saved(self, state: AgentState) -> None:
        self.booking_client.on_saved(state.stamp)
        self._saved_metered_kwh = state.car.metered_kwh
        self.meter.on_saved(state.meter)
        self._status_reporter.disk_fails = False

    def on_save_failed(self, now: Now) -> None:
        self._save_s = now.mono_s + _REVIEW_S
        self._status_reporter.disk_fails = True

    def step(self, now: Now) -> list[Command]:
        now = self.time.corrected(now)
        if now.mono_s >= self._review_s:
            self._review(now)
        if now.mono_s >= self._save_s:
            self._save_s = math.inf
            self._commands.append(Save(self.state()))
            self._publish_status()
        if self.booking_client.can_send_confirmation and (
            confirm := self.booking_client.confirmation(self.setpoint(now.utc_s).has_fallen())
        ):
            self._send("request", confirm)
        if question := self.booking_client.question(now.mono_s):
            self._send("request", question)
        self._outage_s = (self._outage_s or now.mono_s + _OUTAGE_S) if self.booking_client.out_of_reach else None
        commands = [*self._commands, *self.records(now.mono_s)]
        self._commands = []
        return commands

    def records(self, mono_s: float) -> list[Publish]:
        """The meter's records, if any are due."""
        records = self.meter.to_send(mono_s) if self.booking_client.connected else None
        return [Publish(topics.vehicle(self.settings.vehicle, "meter"), codec.pack(records))] if records else []

    def setpoint(self, utc_s: float) -> Setpoint:
        return Setpoint(self.settings, self.booking_client, self.time, self.view, utc_s)

    def granted_amps(self, now: Now) -> float:
        return self.setpoint(self.time.corrected(now).utc_s).amps(self._wants_power(), self.fallback_w(now))

    def fallback_w(self, now: Now) -> int:
        """The standing fallback, in an outage that leaves the car short or the time unknown."""
        if not self.booking_client.fallback_w or self._outage_s is None or now.mono_s < self._outage_s:
            return 0
        if self.time.trusted:
            needed = self._wants_power() and self.shortfall_kwh > 0
        else:
            needed = self.view.activity() in ("plugged", "charging")
        return self.booking_client.fallback_w if needed else 0

    def due_s(self, now: Now) -> float:
        """The monotonic time of the next timer, or of the next instant at which the current may change."""
        edge_s = now.mono_s + self.setpoint(self.time.corrected(now).utc_s).lasts_s() + _PAST_S
        records_s = self.meter.due_s() if self.booking_client.connected else math.inf
        return min(edge_s, self._review_s, self._save_s, self.booking_client.due_s, records_s)

    def needs(self, utc_s: float) -> Needs:
        return needs_now(self.settings, self.schedule, self.car, self.view.limits, self.booking_client.grid, utc_s)

    def state(self) -> AgentState:
        booking_client = self.booking_client
        return replace(
            self._identity,
            car=replace(self.car.state),
            driver=replace(self.car.driver),
            seq=booking_client.seq,
            stamp=booking_client.stamp,
            grid=booking_client.grid,
            booking=booking_client.booking,
            clock_offset_s=self.time.offset_s,
            failsafe=booking_client.failsafe,
            meter=self.meter.state,
            fallback_w=booking_client.fallback_w,
            heard=self.time.heard,
        )

    def presence(self, online: bool) -> Publish:
        payload = codec.pack(Presence(self._identity.installation, online))
        return Publish(topics.vehicle(self.settings.vehicle, "online"), payload, retain=True)

    def _follow_car(self, seen: Observation, now: Now) -> None:
        now = self.time.corrected(now)
        utc_s = now.utc_s
        wanted_power = self._wants_power()
        if seen.reading is not None:
            # What a car takes while something else controls the charger says nothing about the car.
            offered_amps = 0.0 if seen.contested else seen.offered_amps
            changed = self.car.observe(seen.reading, offered_amps, self.schedule, now, seen.unoffered_share)
        else:
            # On a vehicle, the charger falls silent when the car drives off.
            watchdog_s = (seen.box and seen.box.watchdog_s) or self.settings.traits.watchdog_s
            gone = self.settings.on_vehicle and seen.silent_s > watchdog_s
            changed = gone and self.car.set_plugged(False, self.schedule, utc_s)
            self.car.state.lost |= changed
        if seen.reading is not None or changed:
            car = self.car.state
            drawing = seen.reading is not None and seen.reading.power_w > 0
            if self.meter.observe(car.metered_kwh, car.plugged, drawing, self.view.limits.max_w, utc_s):
                self._save_s = 0.0
        if seen.resume_s > now.mono_s and self.car.resting_until_s < utc_s + seen.resume_s - now.mono_s - 1:
            self.car.resting_until_s = utc_s + seen.resume_s - now.mono_s
            changed = True
        if changed or wanted_power != self._wants_power():
            self._review_s = 0.0
            self._save_s = 0.0
        elif self.car.state.metered_kwh != self._saved_metered_kwh:
            self._save_s = min(self._save_s, now.mono_s + _SAVE_S)
            self._review_by(now.mono_s + _REVIEW_S)

    def _on_grant(self, grant: Grant, now: Now) -> None:
        booking_client = self.booking_client
        if not booking_client.is_for_us(grant):
            return
        answer = booking_client.is_answer(grant)
        epoch = booking_client.stamp.epoch
        drawn = booking_client.drawable
        slot_s = booking_client.grid.slot_s
        if booking_client.has_twin(grant):
            self._part_from_twin(grant, now)
            return
        if grant.stamp >= booking_client.stamp or grant.clock == self.time.heard.clock:
            if self.time.hear(grant, booking_client.asked_s if answer else None, now):
                self._on_time_change(now)
            if grant.clock != self.time.heard.clock:
                # The old grant by the old time is what the ledger has allowed for.
                booking_client.check_in()
                return
        result = booking_client.on_grant(grant, now.mono_s)
        if answer:
            if result.taken:
                self._request_policy.on_taken()
            else:
                self._request_policy.on_forgotten()
                self._review_s = 0.0
        if result.applied:
            self._save_s = 0.0
            self._review_by(now.mono_s + _AFTER_GRANT_S)
            if grant.stamp.epoch != epoch:
                self._request_policy.on_forgotten()
            else:
                self._request_policy.on_drawn(drawn, self.view.limits, slot_s, self.time.corrected(now).utc_s)
        elif not answer:
            return
        self._review_by(now.mono_s + _REVIEW_S)
        self.fleet_prices.hear_room(grant.time_s, grant.grid, grant.room_w)

    def _part_from_twin(self, grant: Grant, now: Now) -> None:
        """The grant stays with the twin, and this agent goes on as a new installation."""
        name = f"{grant.installation[:8]}{zlib.crc32(repr((grant.time_s, now.mono_s)).encode()):08x}"
        self._identity = replace(self._identity, installation=name)
        self.booking_client = BookingClient(AgentState(name, self._identity.owner, grid=self.booking_client.grid))
        self.meter = MeterLog(name, self.meter.state)
        self._request_policy.on_forgotten()
        self.has_twin = True
        self._review_s = 0.0
        self._save_s = 0.0
        self.on_link(Connected(), now)

    def _rewire(self, phases: int) -> None:
        """The meter shows more phases than the config, so each amp is more power."""
        settings = self.settings
        self.settings = replace(settings, phases=phases, w_per_amp=settings.w_per_amp * phases / settings.phases)
        self.car = SocEstimator(self.settings, self.car.state, self.car.driver)
        self.view = ChargerView(self.settings)
        self._status_reporter.rewired = True

    def _on_time_change(self, now: Now) -> None:
        if self.charger is not None:
            self.on_charger(self.charger, now)  # it was of no use without the time
        self._review_s = 0.0
        self._save_s = 0.0

    def _review(self, now: Now) -> None:
        """Work out the needs afresh, and ask for another plan if they have changed or it would be a real gain."""
        self._review_s = self._next_review_s(now)
        if not self.time.trusted or self.charger is None:
            return
        needs = self.needs(now.utc_s)
        booking_client = self.booking_client
        self._goal_kwh = useful_soc_kwh(needs) * self.car.battery.efficiency if needs.current_stay else 0.0
        gains = gains_kwh(needs, self.view.limits, booking_client.drawable, booking_client.grid.slot_s)
        self.shortfall_kwh = sum(shortfalls_kwh(needs, gains)) if needs.fuel_price is None else 0.0
        if needs.stays:
            self._review_by(now.mono_s + max(needs.stays[0].end_s - now.utc_s, 0) + _PAST_S)
        if self.car.resting_until_s > now.utc_s:
            self._review_by(now.mono_s + self.car.resting_until_s - now.utc_s + _PAST_S)
        if self._request_policy.declared_left_on:
            # Its floor goes back as soon as its last slot has ended.
            self._review_by(now.mono_s + -now.utc_s % booking_client.grid.slot_s + _PAST_S)
        self._classify(needs)
        if self._status_reporter.lags_plan(self.view, booking_client, self.shortfall_kwh):
            self._publish_status()
        if self.fleet_prices.prices is None and now.mono_s < self._prices_awaited_s:
            self._review_by(self._prices_awaited_s)
        elif booking_client.free_to_ask:
            self._request_policy.review(
                booking_client, needs, self.view, self.car.state, self.cluster or 0, self.settings.w_per_amp
            )
            if self.car.state.plugged and self.shortfall_kwh > SHORT_KWH:
                # Offers go only to vehicles in reach, and a late last will can make this one seem gone.
                if now.mono_s >= booking_client.asked_s + _SHORT_CHECK_IN_S:
                    booking_client.check_in()
                self._review_by(now.mono_s + _SHORT_CHECK_IN_S)
        elif booking_client.in_step:
            self._review_by(now.mono_s + _AFTER_GRANT_S)

    def _classify(self, needs: Needs) -> None:
        clusters = self.fleet_prices.clusters
        # Not as the level rises: each change of cluster costs a subscription.
        basis = (
            clusters and clusters.version,
            self.schedule,
            self.car.state.plugged,
            [s.end_s for s in needs.stays[:1]],
        )
        if clusters is None or basis == self._classified_as:
            return
        self._classified_as = basis
        kind = "battery" if needs.fuel_price is None else "hybrid"
        cluster = cluster_matching.nearest(clusters, cluster_matching.day_of(needs, self.settings.zone), kind)
        if cluster != self.cluster:
            self.cluster = cluster
            self._commands.append(Follow(topics.prices(cluster)))

    def _next_review_s(self, now: Now) -> float:
        slot_s = self.booking_client.grid.slot_s
        wait_s = (-now.utc_s - self.view.limits.lead_s - _LAST_LOOK_S) % slot_s
        return now.mono_s + (wait_s if wait_s > 1 else wait_s + slot_s)

    def _review_by(self, mono_s: float) -> None:
        self._review_s = min(self._review_s, mono_s)

    def _wants_power(self) -> bool:
        return self.car.state.plugged and self.car.soc_kwh < self._goal_kwh - 1e-6

    def _publish_status(self) -> None:
        if self.booking_client.connected:
            status = self._status_reporter.status(
                self.view, self.booking_client, self.car.state.metered_kwh, self.shortfall_kwh
            )
            self._send("status", status, retain=True)

    def _send(self, leaf: str, message: codec.Tagged, retain: bool = False) -> None:
        self._commands.append(Publish(topics.vehicle(self.settings.vehicle, leaf), codec.pack(message), retain))
