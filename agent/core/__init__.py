"""The agent's core, which joins its protocol, vehicle, charger and planning. It does no I/O and reads no clock."""

import math
from collections.abc import Iterator
from dataclasses import replace

from agent.charger.limits import ChargerView
from agent.charger.outage_fallback import OutageFallback
from agent.charger.setpoint import Setpoint
from agent.effects import AgentEffect, Follow, Save
from agent.planning.cluster import ClusterChoice
from agent.planning.prices import FleetPrices
from agent.protocol import identity
from agent.protocol.client import BookingClient
from agent.protocol.clock import AgentClock
from agent.protocol.meter_log import MeterLog
from agent.protocol.requests import RequestPolicy
from agent.protocol.status import StatusReporter, presence
from agent.settings import Settings
from agent.snapshot import AgentSnapshot
from agent.state import AgentState, Notice
from agent.core.timers import PAST_S, AgentTimers
from agent.vehicle import driver_commands
from agent.vehicle.needs import needs_now
from agent.vehicle.soc import SocEstimator
from firmware_bridge.control.loop import Observation
from valleyfill.model.needs import SHORT_KWH, Needs, gains_kwh, shortfalls_kwh, useful_soc_kwh
from valleyfill.model.slots import Now
from valleyfill.model.trips import Schedule
from valleyfill.protocol import codec, topics
from valleyfill.protocol.link_events import Connected, Disconnected, LinkEvent, Publish, Received
from valleyfill.protocol.messages import Busy, Clusters, Grant, Prices
from valleyfill.protocol.metering import Receipt

_ANSWERS: tuple[type[Grant | Busy], ...] = (Grant, Busy)
_PRICES_WAIT_S = 5.0  # after connecting, before booking without prices
_SOON_S = 1.0
_REVIEW_S = 60.0  # between reviews while charging
_SAVE_S = 300.0  # between saves while charging, to spare the SD card
_SAVE_RETRY_S = 60.0
_MAX_SPREAD_S = 600.0  # the longest that a review waits after new prices
_SHORT_CHECK_IN_S = 300.0


class Agent:
    """Decides, for one vehicle, what to book and what current to draw.

    Events go in by the `on_*` methods, and effects come out of `step`. `granted_amps`, `due_s` and `snapshot` only
    read. Each `now` is as the machine's own clocks give it.
    """

    def __init__(
        self, settings: Settings, schedule: Schedule, state: AgentState, boot_id: str, cluster: int | None = None
    ) -> None:
        """`cluster` is for a shell that already listens to that cluster's prices."""
        same_boot = bool(boot_id) and state.boot_id == boot_id
        self._settings = settings
        self._schedule = replace(schedule, changes=state.driver.changes)
        self._loaded = replace(state, boot_id=boot_id)  # each save takes the owner and the origin from here
        self._clock = AgentClock(state.clock_offset_s if same_boot else None, state.heard)
        self._car = SocEstimator(settings, replace(state.car), replace(state.driver))
        self._charger = ChargerView(settings)
        self._booking_client = BookingClient(state)
        self._meter_log = MeterLog(state.installation, state.meter)
        self._fleet_prices = FleetPrices(settings.jitter)
        self._cluster = ClusterChoice(settings.zone, cluster)
        self._request_policy = RequestPolicy(self._fleet_prices)
        self._status_reporter = StatusReporter()
        self._fallback = OutageFallback()
        self._timers = AgentTimers()
        self._shortfall_kwh = 0.0
        self._goal_kwh = 0.0  # the state of charge beyond which more serves no trip
        self._prices_awaited_s = 0.0
        self._saved_metered_kwh = state.car.metered_kwh
        self._has_twin = False
        self._effects: list[AgentEffect] = []
        self._last_steps: Iterator[list[AgentEffect]] | None = None

    def on_link(self, event: LinkEvent, now: Now) -> None:
        """Raises FormatError for a payload that is no message, and then changes nothing."""
        if isinstance(event, Connected | Disconnected):
            self._on_connection(isinstance(event, Connected), now)
        elif isinstance(event, Received):
            self._on_message(event, now)

    def on_charger(self, seen: Observation, now: Now) -> None:
        """The charger has been polled."""
        if seen.reading and seen.reading.phases > self._settings.phases:
            self._on_more_phases(seen.reading.phases)
        if self._charger.observe(seen, self._car.driver.learnt.most_amps, now.mono_s):
            self._timers.review_now()
        if self._status_reporter.lags_charger(self._charger):
            self._publish_status()
        if self._clock.trusted:
            self._follow_car(seen, self._clock.corrected(now))

    def on_driver(self, command: driver_commands.DriverCommand, now: Now) -> None:
        """Raises InputError for a command that cannot be carried out, and then changes nothing."""
        utc_s = self._clock.corrected(now).utc_s
        driver_commands.apply(command, self._car, self._schedule, utc_s, self._clock.trusted)
        self.on_schedule(self._schedule)

    def on_schedule(self, schedule: Schedule) -> None:
        self._schedule = replace(schedule, changes=self._car.driver.changes)
        self._timers.review_and_save_now()

    def on_soc_reading(self, share: float, now: Now, dated: bool = True, relayed: bool = False) -> None:
        """The car's reader has given its state of charge. See `SocEstimator.hear_soc`."""
        utc_s = self._clock.corrected(now).utc_s if self._clock.trusted else 0.0
        if self._car.hear_soc(share, utc_s, dated, relayed):
            self._timers.save_by(now.mono_s + _SAVE_S)  # not at once, since a reader may speak every few seconds
            self._timers.review_by(now.mono_s + _SOON_S)

    def on_notices(self, standing: tuple[Notice, ...], just_sent: bool) -> None:
        """These notices have been sent and not taken back. They are saved, so that a restart repeats none."""
        self._car.driver.told = standing
        if just_sent:
            self._timers.review_and_save_now()

    def on_kernel_clock(self, synchronised: bool, now: Now) -> None:
        if self._clock.set_kernel_synchronised(synchronised, now):
            self._on_time_change(now)

    def on_saved(self, state: AgentState) -> None:
        self._booking_client.on_saved(state.stamp)
        self._saved_metered_kwh = state.car.metered_kwh
        self._meter_log.on_saved(state.meter)
        self._status_reporter.disk_fails = False

    def on_save_failed(self, now: Now) -> None:
        self._timers.put_off_save(now.mono_s + _SAVE_RETRY_S)
        self._status_reporter.disk_fails = True

    def on_stop(self, now: Now) -> None:
        """The agent is ending. Its last steps save the state and sign off, and keep the bookings for a restart."""
        self._meter_log.seal()
        self._last_steps = self._sign_off(now.mono_s)

    def step(self, now: Now) -> list[AgentEffect]:
        """Do what is due, and return what the shell must do, in order."""
        if self._last_steps is not None:
            return next(self._last_steps, [])
        now = self._clock.corrected(now)
        client = self._booking_client
        if now.mono_s >= self._timers.review_s:
            self._review(now)
        if now.mono_s >= self._timers.save_s:
            self._timers.put_off_save()
            self._effects.append(Save(self._state()))
            self._publish_status()
        if client.can_send_confirmation and (confirm := client.confirmation(self._setpoint(now.utc_s).has_fallen())):
            self._send("request", confirm)
        if question := client.question(now.mono_s):
            self._send("request", question)
        self._fallback.observe(client.out_of_reach, now.mono_s)
        effects = [*self._effects, *self._due_records(now.mono_s)]
        self._effects = []
        return effects

    def granted_amps(self, now: Now) -> float:
        """The current to offer the car."""
        return self._setpoint(self._clock.corrected(now).utc_s).amps(self._wants_power(), self._is_on_fallback(now))

    def due_s(self, now: Now) -> float:
        """The monotonic time of the next timer, or of the next instant at which the current may change."""
        edge_s = now.mono_s + self._setpoint(self._clock.corrected(now).utc_s).lasts_s() + PAST_S
        records_s = self._meter_log.due_s() if self._booking_client.connected else math.inf
        return min(edge_s, self._timers.review_s, self._timers.save_s, self._booking_client.due_s, records_s)

    def snapshot(self, now: Now) -> AgentSnapshot:
        clusters = self._cluster.clusters
        return AgentSnapshot(
            settings=self._settings,
            schedule=self._schedule,
            utc_s=self._clock.corrected(now).utc_s,
            time_trusted=self._clock.trusted,
            car=self._car.snapshot(),
            protocol=self._booking_client.snapshot(),
            charger=self._charger.seen,
            limits=self._charger.limits,
            prices=self._fleet_prices.prices,
            free_room=self._fleet_prices.free_room,
            cluster=self._cluster.number,
            fleet_timezone=clusters.timezone if clusters else "",
            shortfall_kwh=self._shortfall_kwh,
            on_fallback=self._is_on_fallback(now),
            has_twin=self._has_twin,
        )

    def _on_connection(self, connected: bool, now: Now) -> None:
        self._booking_client.on_connection(connected)
        self._status_reporter.last = None
        self._prices_awaited_s = now.mono_s + _PRICES_WAIT_S
        if connected:
            self._effects.append(presence(self._settings.vehicle, self._booking_client.installation, online=True))
            self._meter_log.on_connected()

    def _on_message(self, message: Received, now: Now) -> None:
        if message.topic == topics.CLUSTERS:
            self._cluster.clusters = codec.unpack(message.payload, Clusters)
            self._timers.review_by(now.mono_s)
        elif message.topic == topics.vehicle(self._settings.vehicle, "grant"):
            answer = codec.unpack(message.payload, *_ANSWERS)
            if isinstance(answer, Busy):
                self._booking_client.on_busy(answer, now.mono_s)
            elif self._booking_client.is_for_us(answer):
                self._on_grant(answer, now)
        elif message.topic == topics.vehicle(self._settings.vehicle, "receipt"):
            self._meter_log.on_receipt(codec.unpack(message.payload, Receipt))
        elif self._cluster.number is not None and message.topic == topics.prices(self._cluster.number):
            self._on_prices(codec.unpack(message.payload, Prices), now)

    def _on_prices(self, prices: Prices, now: Now) -> None:
        client = self._booking_client
        first = self._fleet_prices.prices is None
        self._fleet_prices.hear_prices(prices, client.booking)
        if client.failsafe.watts:
            left_on = self._request_policy.declared_left_on
            self._fleet_prices.count_own_failsafe(prices, client.booking, client.failsafe, left_on)
        # Each vehicle waits a time of its own, so that new prices start no rush.
        wait_s = 0 if first else self._settings.jitter * min(prices.spread_s, _MAX_SPREAD_S)
        self._timers.review_by(now.mono_s + wait_s)

    def _on_grant(self, grant: Grant, now: Now) -> None:
        client = self._booking_client
        if client.has_twin(grant):
            self._part_from_twin(grant, now)
            return
        if grant.stamp >= client.stamp or grant.clock == self._clock.heard.clock:
            if self._clock.hear(grant, client.asked_s if client.is_answer(grant) else None, now):
                self._on_time_change(now)
            if grant.clock != self._clock.heard.clock:
                # The aggregator's clock has stepped. Until its new time is known, only the old grant is safe to draw.
                client.check_in()
                return
        before = client.snapshot()
        result = client.on_grant(grant, now.mono_s)
        if result.taken:
            self._request_policy.on_taken()
        elif result.answered:
            self._request_policy.on_forgotten()
            self._timers.review_now()
        if result.applied:
            self._timers.save_now()
            self._timers.review_by(now.mono_s + _SOON_S)
            if grant.stamp.epoch != before.stamp.epoch:
                self._request_policy.on_forgotten()
            else:
                utc_s = self._clock.corrected(now).utc_s
                self._request_policy.on_drawn(before.drawable, self._charger.limits, before.grid.slot_s, utc_s)
        if result.answered or result.applied:
            self._timers.review_by(now.mono_s + _REVIEW_S)
            self._fleet_prices.hear_room(grant.time_s, grant.grid, grant.room_w)

    def _part_from_twin(self, grant: Grant, now: Now) -> None:
        """A copy of this agent runs elsewhere. Leave it the grant, and go on as a new installation."""
        name = identity.name_apart_from_twin(grant, now.mono_s)
        self._booking_client = BookingClient(AgentState(name, self._loaded.owner, grid=self._booking_client.grid))
        self._meter_log = MeterLog(name, self._meter_log.state)
        self._request_policy.on_forgotten()
        self._has_twin = True
        self._timers.review_and_save_now()
        self._on_connection(True, now)

    def _on_more_phases(self, phases: int) -> None:
        """The meter shows more phases than the config, so each amp is more power."""
        self._settings = self._settings.with_phases(phases)
        self._car = SocEstimator(self._settings, self._car.state, self._car.driver)
        self._charger = ChargerView(self._settings)
        self._status_reporter.more_phases = True

    def _on_time_change(self, now: Now) -> None:
        if self._charger.seen is not None:
            self.on_charger(self._charger.seen, now)  # the last poll may have been set aside for lack of the time
        self._timers.review_and_save_now()

    def _follow_car(self, seen: Observation, now: Now) -> None:
        wanted_power = self._wants_power()
        changed = self._car.on_charger(seen, self._schedule, now)
        car = self._car.state
        if seen.reading is not None or changed:
            drawing = seen.reading is not None and seen.reading.power_w > 0
            if self._meter_log.observe(car.metered_kwh, car.plugged, drawing, self._charger.limits.max_w, now.utc_s):
                self._timers.save_now()
        paused = self._car.refusals.on_charger_pause(seen.resume_s, now)
        if changed or paused or wanted_power != self._wants_power():
            self._timers.review_and_save_now()
        elif car.metered_kwh != self._saved_metered_kwh:
            self._timers.save_by(now.mono_s + _SAVE_S)
            self._timers.review_by(now.mono_s + _REVIEW_S)

    def _review(self, now: Now) -> None:
        """Work out the needs afresh, and ask for another plan if they have changed or it would be a real gain."""
        client = self._booking_client
        limits = self._charger.limits
        self._timers.restart_review(now, client.grid.slot_s, limits.lead_s)
        if not self._clock.trusted or self._charger.seen is None:
            return
        car = self._car.snapshot()
        needs = needs_now(self._settings, self._schedule, car, limits, client.grid, now.utc_s)
        self._goal_kwh = useful_soc_kwh(needs) * car.battery.efficiency if needs.current_stay else 0.0
        gains = gains_kwh(needs, limits, client.drawable, client.grid.slot_s)
        self._shortfall_kwh = sum(shortfalls_kwh(needs, gains)) if needs.fuel_price is None else 0.0
        self._timers.review_when_needs_change(now, needs, car.resting_until_s)
        if self._request_policy.declared_left_on:
            # So that the failsafe reserve is handed back as soon as the last booked slot has ended.
            self._timers.review_at_next_slot(now, client.grid.slot_s)
        self._classify(needs)
        if self._status_reporter.lags_plan(self._charger, client, self._shortfall_kwh):
            self._publish_status()
        if self._fleet_prices.prices is None and now.mono_s < self._prices_awaited_s:
            self._timers.review_by(self._prices_awaited_s)
        elif client.free_to_ask:
            self._ask_if_due(needs, now.mono_s)
        elif client.in_step:
            self._timers.review_by(now.mono_s + _SOON_S)

    def _classify(self, needs: Needs) -> None:
        if (cluster := self._cluster.review(needs, self._schedule, self._car.state.plugged)) is not None:
            self._effects.append(Follow(topics.prices(cluster)))

    def _ask_if_due(self, needs: Needs, mono_s: float) -> None:
        client = self._booking_client
        car = self._car.state
        cluster = self._cluster.number or 0
        self._request_policy.review(client, needs, self._charger, car, cluster, self._settings.w_per_amp)
        if car.plugged and self._shortfall_kwh > SHORT_KWH:
            # Spare room is offered only to vehicles in reach, and a late last will can make this one seem gone.
            if mono_s >= client.asked_s + _SHORT_CHECK_IN_S:
                client.check_in()
            self._timers.review_by(mono_s + _SHORT_CHECK_IN_S)

    def _wants_power(self) -> bool:
        return self._car.state.plugged and self._car.soc_kwh < self._goal_kwh - 1e-6

    def _is_on_fallback(self, now: Now) -> bool:
        if not self._booking_client.fallback_w:
            return False
        short = self._wants_power() and self._shortfall_kwh > 0
        return self._fallback.is_needed(now.mono_s, self._clock.trusted, short, self._charger.activity())

    def _setpoint(self, utc_s: float) -> Setpoint:
        client = self._booking_client
        return Setpoint(
            settings=self._settings,
            view=self._charger,
            grid=client.grid,
            drawable=client.drawable,
            reserve=client.failsafe,
            fallback_w=client.fallback_w,
            utc_s=utc_s,
            time_trusted=self._clock.trusted,
            doubt_s=self._clock.doubt_s(utc_s),
        )

    def _state(self) -> AgentState:
        client = self._booking_client
        return replace(
            self._loaded,
            installation=client.installation,
            car=replace(self._car.state),
            driver=replace(self._car.driver),
            seq=client.seq,
            stamp=client.stamp,
            grid=client.grid,
            booking=client.booking,
            clock_offset_s=self._clock.offset_s,
            failsafe=client.failsafe,
            meter=self._meter_log.state,
            fallback_w=client.fallback_w,
            heard=self._clock.heard,
        )

    def _sign_off(self, mono_s: float) -> Iterator[list[AgentEffect]]:
        """The effects of the last two steps. They are two since a meter record is sent only once it is saved."""
        yield [Save(self._state())]
        offline = presence(self._settings.vehicle, self._booking_client.installation, online=False)
        yield [*self._due_records(mono_s), offline]

    def _due_records(self, mono_s: float) -> list[Publish]:
        records = self._meter_log.to_send(mono_s) if self._booking_client.connected else None
        return [Publish(topics.vehicle(self._settings.vehicle, "meter"), codec.pack(records))] if records else []

    def _publish_status(self) -> None:
        if self._booking_client.connected:
            metered_kwh = self._car.state.metered_kwh
            status = self._status_reporter.status(self._charger, self._booking_client, metered_kwh, self._shortfall_kwh)
            self._send("status", status, retain=True)

    def _send(self, leaf: str, message: codec.Tagged, retain: bool = False) -> None:
        self._effects.append(Publish(topics.vehicle(self._settings.vehicle, leaf), codec.pack(message), retain))
