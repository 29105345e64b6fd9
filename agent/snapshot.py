"""A frozen copy of what the agent knows at one instant, for all who only read: reports, notices and simulations."""

import math
from typing import NamedTuple

from agent.charger import failsafe
from agent.charger.activity import ChargerActivity, activity_of
from agent.planning.by_chance import Driver
from agent.planning.closed_periods import closed_periods
from agent.planning.prices import FreeRoom, tariff_from_now
from agent.planning.sun import without_sun
from agent.protocol.client import BookingSnapshot
from agent.protocol.live_limit import LiveSnapshot
from agent.protocol.status import presence
from agent.settings import Settings
from agent.vehicle.after_guest import AfterGuest, after_guest
from agent.vehicle.car_snapshot import CarSnapshot
from agent.vehicle.needs import needs_now, needs_to_book
from firmware_bridge.control.loop import Observation
from valleyfill.model.limits import Limits
from valleyfill.model.needs import Needs
from valleyfill.model.slots import PowerSchedule
from valleyfill.model.tariff import Tariff
from valleyfill.model.trips import Schedule
from valleyfill.protocol.link_events import Publish
from valleyfill.protocol.messages import Prices


class AgentSnapshot(NamedTuple):
    """What `Agent.snapshot` returns. It shares values that never change, and works out the rest only when asked."""

    settings: Settings  # with the phases that the meter has shown
    schedule: Schedule  # with the driver's changes
    utc_s: float  # by the aggregator's clock, as far as that is known
    time_trusted: bool
    car: CarSnapshot
    protocol: BookingSnapshot
    charger: Observation | None  # None until the first poll
    limits: Limits
    phases: float  # that `limits` count on
    prices: Prices | None
    free_room: FreeRoom
    cluster: int | None
    fleet_timezone: str
    shortfall_kwh: float  # as of the last review of the plan
    preheating: bool
    on_fallback: bool
    has_twin: bool
    driver: Driver | None  # if the plan goes by their habits
    likely_leave_s: float | None  # by those, as of the last plan
    likely_short_kwh: float  # for the usual trip
    live: LiveSnapshot | None  # None under no site meter
    sun_slots: tuple[int, ...]  # whose optional power is only for surplus

    @property
    def activity(self) -> ChargerActivity:
        return activity_of(self.charger)

    @property
    def contested(self) -> bool:
        """Whether something else controls the charger."""
        return bool(self.charger and self.charger.contested)

    def needs(self) -> Needs:
        """Those of the driver's own car."""
        grid = self.protocol.grid
        closed = closed_periods(self.prices, self.limits.min_w)
        return needs_now(self.settings, self.schedule, self.car, self.limits, grid, self.utc_s, self.phases, closed)

    def booked_needs(self) -> Needs:
        """Those of whichever car has the charger."""
        grid = self.protocol.grid
        closed = closed_periods(self.prices, self.limits.min_w)
        return needs_to_book(self.settings, self.schedule, self.car, self.limits, self.phases, grid, self.utc_s, closed)

    def sure_power(self) -> PowerSchedule:
        """What is booked, without what waits for the sun or for a live limit that is missed."""
        power = without_sun(self.protocol.booking, self.sun_slots).total()
        if self.live is None or not self.live.is_missed or self.live.safe_amps == math.inf:
            return power
        w_per_amp = self.settings.w_per_amp * self.phases / self.settings.phases
        return self.limits.held_to(power, self.live.safe_amps * w_per_amp)

    def after_guest(self) -> AfterGuest:
        grid = self.protocol.grid
        return after_guest(self.settings, self.schedule, self.car, self.charger, self.prices, grid, self.utc_s)

    def tariff(self) -> Tariff | None:
        return tariff_from_now(self.prices, self.protocol.grid, self.utc_s, self.settings.zone)

    def ceiling_w(self) -> float:
        """The most that the failsafe reserve lets the charger be given."""
        slot = self.protocol.grid.slot_at(self.utc_s)
        return failsafe.ceiling_w(self.charger, self.protocol.failsafe, slot, self.settings.w_per_amp)

    def presence(self, online: bool) -> Publish:
        """The retained message that says whether the vehicle is connected. The offline one is its last will."""
        return presence(self.settings.vehicle, self.protocol.installation, online)
