"""All that the agent's core keeps. Only the modules of this folder may touch it."""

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
from agent.protocol.meter_log import MeterLog
from agent.protocol.requests import RequestPolicy
from agent.protocol.status import StatusReporter
from agent.settings import Settings
from agent.state import AgentState
from agent.vehicle.soc import SocEstimator
from agent.vehicle.stay_log import StayLog
from valleyfill.model.phases import PhaseUse
from valleyfill.model.slots import Now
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
        self.request_policy = RequestPolicy(self.fleet_prices)
        self.status_reporter = StatusReporter(settings.on_vehicle)
        self.fallback = OutageFallback()
        self.timers = AgentTimers()
        self.shortfall_kwh = 0.0
        self.likely_short_kwh = 0.0
        self.goal_kwh = 0.0  # the state of charge beyond which more serves no trip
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
        return self.booking_client.phases_to_ask(self.charger.phase_use, self.status_reporter.disk_fails)

    def setpoint(self, utc_s: float) -> Setpoint:
        client = self.booking_client
        return Setpoint(
            settings=self.settings,
            view=self.charger,
            grid=client.grid,
            drawable=client.drawable,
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
        )
