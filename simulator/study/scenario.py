"""What a study plays: vehicles, prices and a cap over a row of slots."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from datetime import tzinfo

from aggregator.pricing.vector import Vector
from simulator.batteries import ROAD_PRICE, Batteries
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
        return sum(vehicle.routine.limits.max_w for vehicle in self.vehicles)

    @property
    def is_driving(self) -> bool:
        return bool(self.vehicles[0].routine.miles)


def session_vehicle(session: ChargingSession) -> Vehicle:
    limits = Limits(round(session.min_kw * 1000), round(session.max_kw * 1000))
    return Vehicle(session.vehicle, session.arrive_s, Routine(session.needs(), limits, session.stated_needs()), session)
