"""What a study plays: vehicles, prices and a cap over a row of slots."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from datetime import tzinfo

from aggregator.operator.peak.months import USUAL_WINDOW_S
from aggregator.pricing.vector import Vector
from simulator.batteries import ROAD_PRICE, Batteries
from simulator.study.building import Building
from simulator.wired_site import WiredSite
from valleyfill.model.limits import Limits
from valleyfill.model.needs import Needs
from valleyfill.model.sessions import ChargingSession
from valleyfill.model.slots import HOUR_S

NO_CAP = "There is no cap. Give one with --cap, or ask for the smallest with --find-cap."

Charging = dict[int, float]
"""One vehicle's kWh from the grid, by slot."""
Progress = Callable[[float], None]
"""Takes the share of the work that is done."""


@dataclass(frozen=True, slots=True, eq=False)
class Routine:
    """What a vehicle does. Vehicles that do the same share one, and so share the work of planning for it."""

    needs: Needs  # what really happens
    limits: Limits
    stated: Needs  # what its driver says, which is all that a policy but foresight may know
    miles: tuple[float, ...] = ()  # in each hour of the day, for a driving case


@dataclass(frozen=True, slots=True)
class Vehicle:
    """One vehicle of a study, which the fleet learns of at `report_s`."""

    name: str
    report_s: float
    routine: Routine
    session: ChargingSession | None = None  # in a case of plug-ins


@dataclass(frozen=True, slots=True, eq=False)
class Scenario:
    """The whole input of a study.

    Slot `first` + i has `prices[i]` and `cap_w[i]`. Vehicles are in the order in which they report.
    """

    zone: tzinfo
    slot_s: int
    first: int
    prices: Sequence[float]
    cap_w: Sequence[int]
    vehicles: Sequence[Vehicle]
    past_sessions: Sequence[ChargingSession] = ()
    past_days: Sequence[Routine] = ()
    other_load_kw: Vector | None = None
    clusters: int = 37  # the paper's
    seed: int = 0
    price_slot_s: int = HOUR_S  # of the schedule that is written
    notes: list[str] = field(default_factory=list)
    batteries: Batteries | None = None  # with these, the vehicles of one name are the stays of one car
    missing_price: float | None = None  # of a kWh that a car leaves without
    site: WiredSite | None = None  # with this, each vehicle has a session at one of its stations
    building: Building | None = None
    peak_price: float = 0.0  # of each kW of each month's highest mean
    peak_window_s: int = USUAL_WINDOW_S

    @property
    def sessions(self) -> list[ChargingSession]:
        return [vehicle.session for vehicle in self.vehicles if vehicle.session]

    @property
    def road_price(self) -> float:
        return ROAD_PRICE if self.missing_price is None else self.missing_price

    @property
    def slots(self) -> range:
        return range(self.first, self.first + len(self.prices))

    @property
    def start_s(self) -> int:
        return self.first * self.slot_s

    @property
    def slot_h(self) -> float:
        return self.slot_s / HOUR_S

    @property
    def uncapped_w(self) -> int:
        """A cap that could never bind."""
        return sum(vehicle.routine.limits.max_w for vehicle in self.vehicles) + max(self.building_under_cap_w)

    @property
    def building_under_cap_w(self) -> list[int]:
        """What the building takes of the cap, by slot."""
        if not (self.building and self.building.under_the_cap):
            return [0] * len(self.prices)
        return [math.ceil(kw * 1000 - 1e-6) for kw in self.building.import_kw.tolist()]

    def less_building(self) -> "Scenario":
        """With the cap that the building leaves the vehicles."""
        if not (self.building and self.building.under_the_cap):
            return self
        cap_w = [max(0, cap_w - watts) for cap_w, watts in zip(self.cap_w, self.building_under_cap_w, strict=True)]
        return replace(self, cap_w=cap_w, building=replace(self.building, under_the_cap=False))

    @property
    def is_driving(self) -> bool:
        return bool(self.vehicles[0].routine.miles)


def session_vehicle(session: ChargingSession) -> Vehicle:
    limits = Limits(round(session.min_kw * 1000), round(session.max_kw * 1000))
    return Vehicle(session.vehicle, session.arrive_s, Routine(session.needs(), limits, session.stated_needs()), session)
