"""The agent's core, which joins its protocol, vehicle, charger and planning. It does no I/O and reads no clock."""

import math
from collections.abc import Iterator

from agent.core import charger_polls, incoming, outgoing, plan_review, site_meter
from agent.core.parts import AgentParts
from agent.core.timers import PAST_S, SAVE_S, SOON_S
from agent.effects import AgentEffect, Save
from agent.protocol.live_limit import REPORT_S
from agent.settings import Settings
from agent.snapshot import AgentSnapshot
from agent.state import AgentState, Notice
from agent.vehicle import driver_commands
from firmware_bridge.control.loop import Observation
from valleyfill.model.slots import Now
from valleyfill.model.trips import Schedule
from valleyfill.protocol.link_events import Connected, Disconnected, LinkEvent, Received

_SAVE_RETRY_S = 60.0


class Agent:
    """Decides, for one vehicle, what to book and what current to draw.

    Events go in by the `on_*` methods, and effects come out of `step`. All other methods only
    read. Each `now` is as the machine's own clocks give it.
    """

    def __init__(
        self, settings: Settings, schedule: Schedule, state: AgentState, boot_id: str, cluster: int | None = None
    ) -> None:
        """`cluster` is for a shell that already listens to that cluster's prices."""
        self._parts = AgentParts(settings, schedule, state, boot_id, cluster)
        self._last_steps: Iterator[list[AgentEffect]] | None = None

    def on_link(self, event: LinkEvent, now: Now) -> None:
        """Raises FormatError for a payload that is no message, and then changes nothing."""
        if isinstance(event, Connected | Disconnected):
            incoming.on_connection(self._parts, isinstance(event, Connected), now)
        elif isinstance(event, Received):
            incoming.on_message(self._parts, event, now)

    def on_charger(self, seen: Observation, now: Now) -> None:
        """The charger has been polled."""
        charger_polls.on_charger(self._parts, seen, now)

    def on_driver(self, command: driver_commands.DriverCommand, now: Now) -> None:
        """Raises InputError for a command that cannot be carried out, and then changes nothing."""
        parts = self._parts
        utc_s = parts.clock.corrected(now).utc_s
        driver_commands.apply(command, parts.car, parts.schedule, utc_s, parts.clock.trusted)
        parts.meter_log.set_guest(parts.car.driver.guest is not None, parts.settings.traits.sees_car, utc_s)
        self.on_schedule(parts.schedule)

    def on_schedule(self, schedule: Schedule) -> None:
        self._parts.set_schedule(schedule)
        self._parts.timers.review_and_save_now()

    def on_soc_reading(self, share: float, now: Now, dated: bool = True, relayed: bool = False) -> None:
        """The car's reader has given its state of charge.

        A `relayed` one may be repeated long after it was read, and one that is not `dated` may be of any age.
        """
        parts = self._parts
        utc_s = parts.clock.corrected(now).utc_s if parts.clock.trusted else 0.0
        if parts.car.hear_soc(share, utc_s, dated, relayed):
            parts.timers.save_by(now.mono_s + SAVE_S)  # not at once, since a reader may speak every few seconds
            parts.timers.review_by(now.mono_s + SOON_S)

    def on_notices(self, standing: tuple[Notice, ...], just_sent: bool) -> None:
        """These notices have been sent and not taken back. They are saved, so that a restart repeats none."""
        self._parts.car.driver.told = standing
        if just_sent:
            self._parts.timers.review_and_save_now()

    def on_kernel_clock(self, synchronised: bool, now: Now) -> None:
        if self._parts.clock.set_kernel_synchronised(synchronised, now):
            charger_polls.on_time_change(self._parts, now)

    def on_saved(self, state: AgentState) -> None:
        parts = self._parts
        parts.booking_client.on_saved(state.stamp, state.phases)
        parts.saved_metered_kwh = state.car.metered_kwh
        parts.meter_log.on_saved(state.meter)
        parts.status_reporter.disk_fails = False

    def on_save_failed(self, now: Now) -> None:
        self._parts.timers.put_off_save(now.mono_s + _SAVE_RETRY_S)
        self._parts.status_reporter.disk_fails = True

    def on_stop(self, now: Now) -> None:
        """The agent is ending. Its last steps save the state and sign off, and keep the bookings for a restart."""
        self._parts.meter_log.seal()
        self._last_steps = outgoing.sign_off(self._parts, now.mono_s)

    def step(self, now: Now) -> list[AgentEffect]:
        """Do what is due, and return what the shell must do, in order."""
        if self._last_steps is not None:
            return next(self._last_steps, [])
        parts = self._parts
        now = parts.clock.corrected(now)
        client = parts.booking_client
        site_meter.report_if_due(parts, now)
        if now.mono_s >= parts.timers.review_s:
            plan_review.review(parts, now)
        if now.mono_s >= parts.timers.save_s:
            parts.timers.put_off_save()
            parts.effects.append(Save(parts.state()))
            outgoing.publish_status(parts)
        if client.can_send_confirmation and (confirm := client.confirmation(parts.has_fallen(now))):
            outgoing.send(parts, "request", confirm)
        if question := client.question(now.mono_s):
            outgoing.send(parts, "request", question)
        outgoing.pulse_if_due(parts, now.mono_s)
        parts.fallback.observe(client.out_of_reach, now.mono_s)
        effects = [*parts.effects, *outgoing.due_records(parts, now.mono_s)]
        parts.effects = []
        return effects

    def granted_amps(self, now: Now) -> float:
        """The current to offer the car."""
        parts = self._parts
        now = parts.clock.corrected(now)
        amps = parts.wanted_amps(now)
        return amps if parts.booking_client.safe_amps is None else site_meter.within_live_limit(parts, amps, now)

    def longest_poll_s(self, _now: Now) -> float:
        """While current is on offer. A site meter's reading is of use only beside a fresh one of the charger."""
        return math.inf if self._parts.booking_client.safe_amps is None else REPORT_S

    def due_s(self, now: Now) -> float:
        """The monotonic time of the next timer, or of the next instant at which the current may change."""
        parts = self._parts
        edge_s = now.mono_s + parts.setpoint(parts.clock.corrected(now).utc_s).lasts_s() + PAST_S
        records_s = parts.meter_log.due_s() if parts.booking_client.connected else math.inf
        send_s = min(parts.booking_client.due_s, records_s, parts.status_reporter.pulse_due_s())
        if parts.booking_client.safe_amps is not None:
            lapses_s = parts.live_link.lapses_s
            send_s = min(send_s, parts.live_link.due_s, lapses_s + PAST_S if lapses_s >= now.mono_s else math.inf)
        return min(edge_s, parts.timers.review_s, parts.timers.save_s, send_s)

    def snapshot(self, now: Now) -> AgentSnapshot:
        parts = self._parts
        clusters = parts.cluster.clusters
        live = None
        if parts.booking_client.safe_amps is not None:
            live = parts.live_link.snapshot(parts.safe_amps(parts.clock.corrected(now).utc_s), now.mono_s)
        return AgentSnapshot(
            settings=parts.settings,
            schedule=parts.schedule,
            utc_s=parts.clock.corrected(now).utc_s,
            time_trusted=parts.clock.trusted,
            car=parts.car.snapshot(),
            protocol=parts.booking_client.snapshot(),
            charger=parts.charger.seen,
            limits=parts.charger.limits,
            phases=parts.charger.phases,
            prices=parts.fleet_prices.prices,
            free_room=parts.fleet_prices.free_room,
            cluster=parts.cluster.number,
            fleet_timezone=clusters.timezone if clusters else "",
            shortfall_kwh=parts.shortfall_kwh,
            preheating=parts.is_preheating(parts.clock.corrected(now).utc_s),
            on_fallback=parts.is_on_fallback(now),
            has_twin=parts.has_twin,
            driver=parts.stay_log.driver,
            likely_leave_s=parts.request_policy.likely_leave_s,
            likely_short_kwh=parts.likely_short_kwh,
            live=live,
            sun_slots=parts.request_policy.sun_slots,
        )
