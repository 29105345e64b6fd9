"""The agents that `rolling` plays: each knows only what a real one would, and plans with the real one's code."""

from collections import defaultdict, deque
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Protocol

from agent.planning import plan
from agent.planning.by_chance import ChancePlanner, Driver, Plan
from agent.planning.prices import FleetPrices
from simulator.batteries import SimulatedBattery, lived_through
from simulator.study.parked_car import ParkedCar
from simulator.study.scenario import Charging, Scenario, Vehicle
from valleyfill.model.habits import Habits, StayUnderWay
from valleyfill.model.limits import Limits
from valleyfill.model.needs import OPEN_END_S, SHORT_KWH, Needs, Stay
from valleyfill.model.sessions import ChargingSession
from valleyfill.model.slots import HOUR_S, Booking, Grid

_RESERVE_KWH = 2.5 * SHORT_KWH  # what the ledger takes for rounding must not strand a car


class StudyAgent(Protocol):
    """One agent and its car, from when the fleet first hears of it until it is gone for good."""

    report_s: float
    gone_s: float
    limits: Limits
    session: ChargingSession | None  # the latest plug-in, or else the first

    def begin(self, slot: int) -> float | None:
        """Move on to a slot. Returns when the car comes or goes, if that calls for a new plan in it."""

    def is_plugged(self) -> bool: ...

    def wants_more(self) -> bool: ...

    def day(self) -> Needs:
        """The needs by which it chooses its cluster."""

    def next_plan(self, held: Booking, grid: Grid, fleet_prices: FleetPrices, running: bool, news: bool) -> Plan: ...

    def has_told(self, needs: Needs, told: Needs, /) -> bool:
        """Whether the aggregator's picture of these needs is still good."""

    def charge(self, watts: int) -> bool:
        """Offer power in the current slot. True if the car takes any."""


def agents_of(scenario: Scenario) -> tuple[Sequence[StudyAgent], list[Charging]]:
    """The agents in the order in which they report, and the charging of each of the vehicles, which they fill in."""
    past: dict[str, list[ChargingSession]] = defaultdict(list)
    for session in sorted(scenario.past_sessions, key=lambda session: session.arrive_s):
        if session.depart_s <= scenario.start_s:
            past[session.vehicle].append(session)
    if scenario.batteries is None:
        cars = [ParkedCar(vehicle, scenario.slot_s) for vehicle in scenario.vehicles]
        if not any(session.stated_depart_s for session in scenario.sessions):
            return [ScheduledAgent(car, scenario.slot_s) for car in cars], [car.charging for car in cars]
        for session in scenario.sessions:
            past[session.vehicle].append(session)
        return [WaryAgent(car, scenario, past[car.vehicle.name]) for car in cars], [car.charging for car in cars]
    charging: list[Charging] = [{} for _ in scenario.vehicles]
    stays = defaultdict(list)
    for vehicle, its_charging in zip(scenario.vehicles, charging, strict=True):
        stays[vehicle.name].append((vehicle, its_charging))
    return [LearningAgent(scenario, its_stays, past[name]) for name, its_stays in stays.items()], charging


class ScheduledAgent:
    """Plans on the trips that its driver has written, and nothing else."""

    def __init__(self, car: ParkedCar, slot_s: int) -> None:
        self._car = car
        self._slot_s = slot_s
        self._slot = 0
        self.report_s = car.vehicle.report_s
        self.gone_s = car.gone_s
        self.limits = car.limits
        self.session = car.vehicle.session

    def begin(self, slot: int) -> float | None:
        self._slot = slot
        return None

    def is_plugged(self) -> bool:
        return True

    def wants_more(self) -> bool:
        return self._car.wants_more()

    def day(self) -> Needs:
        return self._car.vehicle.routine.stated

    def next_plan(self, held: Booking, grid: Grid, fleet_prices: FleetPrices, running: bool, news: bool) -> Plan:
        needs = _with_reserve(self._car.stated_needs(self._slot))
        return Plan(needs, plan.next_booking(held, needs, self.limits, grid, fleet_prices, running, news))

    def has_told(self, _needs: Needs, _told: Needs) -> bool:
        return True

    def charge(self, watts: int) -> bool:
        return bool(watts and self._car.charge(self._slot, watts))


class WaryAgent(ScheduledAgent):
    """Has one stay with a stated departure, and knows how its driver's earlier stays ended."""

    def __init__(self, car: ParkedCar, scenario: Scenario, sessions: Sequence[ChargingSession]) -> None:
        super().__init__(car, scenario.slot_s)
        capacity_kwh = max(car.vehicle.routine.needs.capacity_kwh, SHORT_KWH)
        ended = [session for session in sessions if session.vehicle and session.depart_s <= self.report_s]
        max_kw = self.limits.max_w / 1000
        record = lived_through(ended, scenario.zone, capacity_kwh)
        self._habits = Habits(record, scenario.zone, capacity_kwh, max_kw)
        self._planner = ChancePlanner()

    def next_plan(self, held: Booking, grid: Grid, fleet_prices: FleetPrices, running: bool, news: bool) -> Plan:
        needs = self._car.stated_needs(self._slot)
        stays = tuple(replace(stay, by_chance=True) for stay in needs.stays)
        needs = replace(needs, at_s=max(needs.at_s, self.report_s), stays=stays)
        driver = Driver(self._habits, StayUnderWay(self.report_s, needs.soc_kwh, needs.soc_kwh, True))
        return self._planner.next_plan(needs, driver, held, self.limits, grid, fleet_prices, running, news)

    def has_told(self, needs: Needs, told: Needs) -> bool:
        return _are_alike(needs, told)


@dataclass(slots=True)
class _Plugged:
    session: ChargingSession
    charging: Charging
    metered_kwh: float = 0.0
    has_stopped: bool = False  # by itself, with power on offer


class LearningAgent:
    """Stays with one car throughout. It has no schedule, and without a reader it never sees the battery."""

    def __init__(
        self, scenario: Scenario, stays: Sequence[tuple[Vehicle, Charging]], past: Sequence[ChargingSession]
    ) -> None:
        assert scenario.batteries
        first = stays[0][0]
        self.report_s = float(scenario.start_s)
        self.gone_s: float = scenario.slots.stop * scenario.slot_s
        self.limits = first.routine.limits
        self.session = first.session
        self._slot_s = scenario.slot_s
        self._at_s: float = self.report_s
        self._has_reader = scenario.batteries.has_reader
        self._battery = SimulatedBattery(scenario.batteries.capacities_kwh[first.name])
        self._coming = deque(stays)
        self._plugged: _Plugged | None = None
        capacity_kwh = self._battery.capacity_kwh
        record = lived_through(past, scenario.zone, capacity_kwh)
        self._habits = Habits(record, scenario.zone, capacity_kwh, self.limits.max_w / 1000)
        self._planner = ChancePlanner()
        self._needs = Needs(self._at_s, 0.0, capacity_kwh)
        self._has_news = False

    def begin(self, slot: int) -> float | None:
        start_s: float = slot * self._slot_s
        self._at_s = start_s
        news_s = start_s if self._has_news else None
        self._has_news = False
        if self._plugged and self._plugged.session.depart_s <= start_s:
            self._leave(self._plugged)
            news_s = start_s
        while self._coming and self._coming[0][0].report_s < start_s + self._slot_s:
            if self._plugged:
                self._leave(self._plugged)
            vehicle, charging = self._coming.popleft()
            assert vehicle.session
            self._battery.drive(vehicle.session.kwh)
            self._plugged = _Plugged(vehicle.session, charging)
            self.limits = vehicle.routine.limits
            self.session = vehicle.session
            self._at_s = vehicle.report_s
            news_s = vehicle.report_s
        return news_s

    def is_plugged(self) -> bool:
        return self._plugged is not None

    def wants_more(self) -> bool:
        if self._plugged is None:
            return bool(self._needs.stays) or self._at_s % HOUR_S == 0
        return self._stay(self._plugged).soc_kwh < self._battery.capacity_kwh - SHORT_KWH

    def day(self) -> Needs:
        return self._needs

    def next_plan(self, held: Booking, grid: Grid, fleet_prices: FleetPrices, running: bool, news: bool) -> Plan:
        stay = self._stay(self._plugged) if self._plugged else None
        written = Needs(self._at_s, 0.0, self._battery.capacity_kwh)
        if stay:
            written = replace(written, soc_kwh=stay.soc_kwh, stays=(Stay(self._at_s, OPEN_END_S, 0.0, by_chance=True),))
        driver = Driver(self._habits, stay)
        made = self._planner.next_plan(written, driver, held, self.limits, grid, fleet_prices, running, news)
        self._needs = made.needs
        return made

    def has_told(self, needs: Needs, told: Needs) -> bool:
        return _are_alike(needs, told)

    def charge(self, watts: int) -> bool:
        plugged = self._plugged
        if plugged is None or not watts:
            return False
        slot = int(self._at_s // self._slot_s)
        offered_kwh = watts / 1000 * plugged.session.hours_in(slot, self._slot_s)
        if kwh := self._battery.charge(offered_kwh):
            plugged.charging[slot] = kwh
            plugged.metered_kwh += kwh
        if kwh < offered_kwh:
            plugged.has_stopped = True
            self._has_news = True
        return kwh > 0

    def _stay(self, plugged: _Plugged) -> StayUnderWay:
        is_known = self._has_reader or plugged.has_stopped
        soc_kwh = min(self._battery.soc_kwh if is_known else plugged.metered_kwh, self._battery.capacity_kwh)
        return StayUnderWay(plugged.session.arrive_s, plugged.metered_kwh, soc_kwh, is_known)

    def _leave(self, plugged: _Plugged) -> None:
        record = self._habits.record_after(self._stay(plugged), plugged.session.depart_s, None)
        self._habits = replace(self._habits, record=record)
        self._plugged = None


def _are_alike(needs: Needs, told: Needs) -> bool:
    return [(stay.end_s, stay.need_kwh) for stay in needs.stays] == [(s.end_s, s.need_kwh) for s in told.stays]


def _with_reserve(needs: Needs) -> Needs:
    if needs.fuel_price is not None or not any(stay.use_kwh for stay in needs.stays):
        return needs
    stays = (replace(stay, need_kwh=stay.need_kwh + _RESERVE_KWH) if stay.use_kwh else stay for stay in needs.stays)
    return replace(needs, stays=tuple(stays))
