"""What is known of the car at one instant, and what the trips since it was last seen have taken from it."""

from datetime import tzinfo
from typing import NamedTuple

from agent.state import Notice
from valleyfill.model.battery import Battery
from valleyfill.model.slots import DAY_S
from valleyfill.model.trips import Journey, Schedule, journeys


class CarSnapshot(NamedTuple):
    """A frozen copy of what `SocEstimator` knows. `CarState`, `DriverState` and `RefusalTracker` explain the fields."""

    zone: tzinfo
    battery: Battery  # corrected by what has been learnt
    full_amps: float  # the most that it takes
    plugged: bool
    since_s: float
    soc_kwh: float  # the whole capacity while the car counts as full
    source: str  # of `soc_kwh`: a SocSource
    stored_soc_kwh: float
    known_s: float
    counted_s: float
    told_s: float
    metered_kwh: float
    charge_now: bool
    burnt_l: float
    notices: tuple[Notice, ...]
    has_drawn: bool
    refusals: int
    seemed_full: int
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

    def soc_after_kwh(self, made: list[Journey]) -> float:
        return max(0.0, self.stored_soc_kwh - self._used_kwh(made))

    def burnt_after_l(self, made: list[Journey]) -> float:
        """What is missing from a hybrid's tank after these journeys."""
        battery = self.battery
        burnt_l = self.burnt_l + battery.fuel_l(max(0.0, self._used_kwh(made) - self.stored_soc_kwh))
        return min(burnt_l, battery.fuel.tank_l) if battery.fuel else 0.0

    def _used_kwh(self, made: list[Journey]) -> float:
        return sum(self.battery.used_kwh(journey) for journey in made if journey.leave_s > self.counted_s)
