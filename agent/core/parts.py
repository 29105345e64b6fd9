"""All that the agent's core keeps. Only the modules of this folder may touch it."""

import math
from dataclasses import replace

from agent.charger.limits import ChargerView
from agent.charger.outage_fallback import OutageFallback
from agent.charger.setpoint import Setpoint
from agent.core.timers import AgentTimers
from agent.effects import AgentEffect
from agent.planning.cluster import ClusterChoice
from agent.planning.prices import FleetPrices
from agent.protocol.client import BookingClient
from agent.protocol.clock import AgentClock
from agent.protocol.live_limit import LiveLink, has_quick_watchdog
from agent.protocol.meter_log import MeterLog
from agent.protocol.requests import RequestPolicy
from agent.protocol.status import StatusReporter
from agent.settings import Settings
from agent.state import AgentState
from agent.vehicle.soc import SocEstimator
from agent.vehicle.stay_log import StayLog
from valleyfill.model.phases import PhaseUse
from valleyfill.model.slots import Now, PowerSchedule
from valleyfill.model.trips import Schedule


class AgentParts:
    """The parts of one agent, and the figures that follow from several of them together."""

    def __init__(
        self, settings: Settings, schedule: Schedule, state: AgentState, boot_id: str, cluster: int | None
    ) -> None:
        same_boot = bool(boot_id) and state.boot_id == boot_id
        self.settings = settings
        self.schedule = schedule
        self.loaded = replace(state, boot_id=boot_id)  # each save takes the owner and the origin from here
        self.clock = AgentClock(state.clock_offset_s if same_boot else None, state.heard)
        self.car = SocEstimator(settings, replace(state.car), replace(state.driver))
        self.set_schedule(schedule)
        self.stay_log = StayLog(state.habits)
        self.charger = ChargerView(settings)
        self.booking_client = BookingClient(state)
        self.meter_log = MeterLog(state.installation, state.meter)
        self.fleet_prices = FleetPrices(settings.jitter, settings.zone)
        self.cluster = ClusterChoice(settings.zone, cluster)
        self.request_policy = RequestPolicy(self.fleet_prices, state.sun_slots)
        self.live_link = LiveLink()
        self.status_reporter = StatusReporter(settings.on_vehicle)
        self.fallback = OutageFallback()
        self.timers = AgentTimers()
        self.shortfall_kwh = 0.0
        self.likely_short_kwh = 0.0
        self.goal_kwh = 0.0  # the state of charge beyond which more serves no trip
        self.sun_goal_kwh = 0.0  # and that beyond which surplus is not wanted
        self.preheat_s = (0.0, 0.0)  # from when, and until when
        self.prices_awaited_s = 0.0
        self.saved_metered_kwh = state.car.metered_kwh
        self.has_twin = False
        self.effects: list[AgentEffect] = []

    def set_schedule(self, schedule: Schedule) -> None:
        by_habit = schedule.learn and self.settings.can_learn
        self.schedule = replace(schedule, changes=self.car.driver.changes, by_habit=by_habit)

    def wants_power(self) -> bool:
        """For its battery."""
        car = self.car
        if guest := car.driver.guest:
            return (
                car.state.plugged and self.goal_kwh > 0 and not 0 < guest.kwh <= car.state.metered_kwh - guest.from_kwh
            )
        return car.state.plugged and car.soc_kwh < self.goal_kwh - 1e-6

    def wants_sun(self) -> bool:
        car = self.car
        return car.state.plugged and not car.driver.paused and car.soc_kwh < self.sun_goal_kwh - 1e-6

    def wanted_amps(self, now: Now) -> float:
        """What the grant allows and the car has a use for, leaving aside a site meter. `now` is corrected."""
        if self.car.driver.paused:
            return 0.0
        preheating = self.is_preheating(now.utc_s)
        amps = self.setpoint(now.utc_s).amps(self.wants_power() or preheating, self.is_on_fallback(now))
        return min(amps, self.charger.limits.min_w / self.charger.w_per_amp) if preheating else amps

    @property
    def stops_by_itself(self) -> bool | None:
        """Whether the charger may be given more than its safe share. None until it has answered."""
        info = self.charger.seen.info if self.charger.seen else None
        return has_quick_watchdog(info) if info else None

    def safe_amps(self, utc_s: float) -> float:
        """The most that may be drawn with no live limit."""
        client = self.booking_client
        if client.safe_amps is None or not (self.stops_by_itself or (client.phases and client.phases.obeys_live_limit)):
            return math.inf  # all of its grant is counted as safe
        return max(client.safe_amps, self.setpoint(utc_s).reserved_amps())

    def has_fallen(self, now: Now) -> bool:
        """Whether the charger surely keeps to the latest grant."""
        setpoint = self.setpoint(now.utc_s)
        if self.booking_client.safe_amps is None:
            return setpoint.has_fallen()
        limit = self.live_link.limit(now.mono_s)
        most_amps = math.inf if limit and not limit.meter_lost and self.stops_by_itself else self.safe_amps(now.utc_s)
        return setpoint._replace(drawable=self.booking_client.drawable).has_fallen(most_amps)

    def is_preheating(self, utc_s: float) -> bool:
        """Whether power is on offer only to warm the car."""
        return self.may_heat(utc_s) and not self.wants_power()

    def may_heat(self, utc_s: float) -> bool:
        return self.preheat_s[0] <= utc_s < self.preheat_s[1] and self.car.state.plugged

    def is_on_fallback(self, now: Now) -> bool:
        if not self.booking_client.fallback_w or self.car.driver.paused:
            return False
        short = self.wants_power() and (self.shortfall_kwh > 0 or self.stay_log.may_run_out)
        return self.fallback.is_needed(now.mono_s, self.clock.trusted, short, self.charger.activity())

    def phases_to_ask(self) -> PhaseUse | None:
        disk_fails = self.status_reporter.disk_fails
        return self.booking_client.phases_to_ask(self.charger.phase_use, disk_fails, self.stops_by_itself)

    def setpoint(self, utc_s: float) -> Setpoint:
        client = self.booking_client
        return Setpoint(
            settings=self.settings,
            view=self.charger,
            grid=client.grid,
            drawable=self._drawable_with_no_sun(),
            reserve=client.failsafe,
            fallback_w=client.fallback_w,
            phases=client.phases,
            utc_s=utc_s,
            time_trusted=self.clock.trusted,
            doubt_s=self.clock.doubt_s(utc_s),
        )

    def state(self) -> AgentState:
        client = self.booking_client
        return replace(
            self.loaded,
            installation=client.installation,
            car=replace(self.car.state),
            driver=replace(self.car.driver),
            seq=client.seq,
            stamp=client.stamp,
            grid=client.grid,
            booking=client.booking,
            clock_offset_s=self.clock.offset_s,
            failsafe=client.failsafe,
            meter=self.meter_log.state,
            fallback_w=client.fallback_w,
            heard=self.clock.heard,
            habits=self.stay_log.state,
            phases=client.phases,
            safe_amps=client.safe_amps,
            sun_slots=self.request_policy.sun_slots,
        )

    def _drawable_with_no_sun(self) -> PowerSchedule:
        client = self.booking_client
        if not (sunny := [slot for slot in self.request_policy.sun_slots if slot in client.booking.optional]):
            return client.drawable
        power = client.drawable | {slot: client.booking.firm.get(slot, 0) for slot in sunny}
        return {slot: watts for slot, watts in power.items() if watts}
