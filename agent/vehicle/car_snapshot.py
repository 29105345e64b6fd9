"""What is known of the car at one instant, and what the trips since it was last seen have taken from it."""

from datetime import tzinfo
from typing import NamedTuple

from agent.state import Guest, Notice
from agent.vehicle.soc_range import SocRange
from valleyfill.model.battery import Battery
from valleyfill.model.slots import DAY_S
from valleyfill.model.trips import Journey, Schedule, journeys


class CarSnapshot(NamedTuple):
    """A frozen copy of what `SocEstimator` knows. `CarState`, `DriverState` and `RefusalTracker` explain the fields."""

    zone: tzinfo
    battery: Battery  # corrected by what has been learnt
    full_amps: float  # the most that it takes
    phases: float  # that it used last time; 0 if that is not known, or is all that are wired
    phases_unchecked: bool  # the charger measures one, and nothing has shown that the car uses the others
    plugged: bool  # False while a guest has its place
    since_s: float  # when it was unplugged, or when its stay began
    soc: SocRange
    soc_kwh: float  # to plan by: the low end, or the estimate while the car will take no more
    source: str  # of `soc`: a SocSource
    stored: SocRange  # leaving aside a stop that is yet to be confirmed
    unchecked_kwh: float
    trip_doubt: float  # the share by which a trip may take more than `battery` says
    has_reader: bool
    sees_car: bool  # the charger knows whether a car is there
    can_check: bool  # the charger would show the car ending its charge
    waits: tuple[float, ...]  # see `own_timer`
    stops_at: float  # the car's own limit; 0 if it is not known
    has_stopped: bool  # it seems to have ended its own charge
    is_done: bool  # and that was no pause
    limit_unknown: bool  # it has done so before, at a state of charge that nobody gave
    maybe_swapped: bool
    passed_over: float | None  # the reader's last share, if it cannot be true
    known_s: float
    counted_s: float
    told_s: float
    metered_kwh: float
    charge_now: bool
    paused: bool
    guest: Guest | None
    burnt_l: float
    notices: tuple[Notice, ...]
    has_drawn: bool
    ended_charge: bool  # it stopped drawing while current was on offer
    refusals: int
    resting_until_s: float

    def journeys_away(self, schedule: Schedule, utc_s: float) -> list[Journey]:
        """The scheduled journeys since the state of charge was last known."""
        if not self.known_s:
            return []  # it was given before the time was known, and is dated at the next reading
        return journeys(schedule, self.zone, max(self.known_s, utc_s - 30 * DAY_S), utc_s)

    def journeys_ended(self, schedule: Schedule, utc_s: float) -> list[Journey]:
        """The journeys that a car that is still away should have finished."""
        away = [] if self.plugged else self.journeys_away(schedule, utc_s)
        return [journey for journey in away if (journey.back_s or 0) <= utc_s]

    def soc_after(self, made: list[Journey]) -> SocRange:
        used_kwh = self.used_kwh(made)
        return self.stored.after(used_kwh, self.trip_doubt * used_kwh)

    def burnt_after_l(self, made: list[Journey]) -> float:
        """What is missing from a hybrid's tank after these journeys."""
        battery = self.battery
        burnt_l = self.burnt_l + battery.fuel_l(max(0.0, self.used_kwh(made) - self.stored.best_kwh))
        return min(burnt_l, battery.fuel.tank_l) if battery.fuel else 0.0

    def used_kwh(self, made: list[Journey]) -> float:
        return sum(self.battery.used_kwh(journey) for journey in made if journey.leave_s > self.counted_s)
