"""Keeps the record of the driver's stays, from the plug-ins of their own car."""

from dataclasses import replace

from agent.planning.by_chance import Driver
from agent.state import HabitState, OpenStay, SocSource
from agent.vehicle.car_snapshot import CarSnapshot
from agent.vehicle.own_limit import USUAL_LIMIT
from agent.vehicle.soc_range import WIDE
from valleyfill.model.habits import Habits, StayUnderWay
from valleyfill.model.needs import OPEN_END_S, Needs
from valleyfill.model.slots import HOUR_S
from valleyfill.model.trips import Schedule

_BRIEF_S = 600.0  # a shorter absence ends no stay, and a shorter stay is none
_REAL_CHANCE = 0.05
_UNWATCHED_S = 2 * HOUR_S  # with no sight of the car for this long, it may have come or gone at any time


class StayLog:
    """Follows the stay under way, and adds it to the record once it has surely ended."""

    def __init__(self, state: HabitState) -> None:
        self.state = state
        self.driver: Driver | None = None  # to plan by; None if the agent does not learn, or not just now
        self.lacks_for_usual_trip_kwh = 0.0  # of the car that is here, by the low end of its level
        self._habits: Habits | None = None

    @property
    def may_run_out(self) -> bool:
        """Whether the car that is here has too little for the trips that are likely, by the low end of its level."""
        if self.driver is None or self.driver.stay is None:
            return False
        return self.driver.habits.run_out_chance(self.driver.stay.soc_kwh) > _REAL_CHANCE

    def review(self, schedule: Schedule, car: CarSnapshot, needs: Needs, max_w: int) -> bool:
        """`needs` are those of the schedule. True if the record has changed."""
        record = self.state.record
        self.lacks_for_usual_trip_kwh = 0.0
        if not schedule.by_habit:
            self.state = HabitState()
            self.driver = None
            return bool(record)
        stay = self.state.stay
        if stay and not stay.left_s:
            stay = _after_absence(stay, car)
        if stay and stay.left_s and needs.at_s - stay.left_s >= _BRIEF_S:
            if stay.is_whole and stay.left_s - stay.since_s >= _BRIEF_S:
                habits = self._habits_of(car, max_w)
                self.state = HabitState(habits.record_after(_under_way(stay), stay.left_s, stay.written_s))
            stay = None
        if car.plugged:
            stay = _seen(stay or OpenStay(needs.at_s, car.metered_kwh), car, needs)
        self.state = replace(self.state, stay=stay)
        under_way = _under_way(stay) if stay and car.plugged else None
        self.driver = Driver(self._habits_of(car, max_w), under_way, schedule.caution)
        if under_way:
            self.lacks_for_usual_trip_kwh = max(0.0, self.driver.habits.usual_use_kwh - under_way.soc_kwh)
        if car.guest or car.paused:
            self.driver = None
        return self.state.record != record

    def _habits_of(self, car: CarSnapshot, max_w: int) -> Habits:
        """The same object for as long as it is true, since it keeps what it has worked out."""
        share = car.stops_at or (USUAL_LIMIT if car.limit_unknown else 1.0)
        capacity_kwh = car.battery.grid_kwh(share * car.battery.capacity_kwh)
        habits = Habits(self.state.record, car.zone, capacity_kwh, max_w / 1000)
        if self._habits is None or habits != self._habits:
            self._habits = habits
        return self._habits


def _after_absence(stay: OpenStay, car: CarSnapshot) -> OpenStay | None:
    """The stay, if the car is still here. Otherwise it has ended, or was never the driver's own."""
    if car.guest:
        return None
    if car.plugged and car.known_s - stay.seen_s > _UNWATCHED_S:
        return OpenStay(car.known_s, car.metered_kwh, is_whole=False)
    if car.plugged:
        return stay
    return replace(stay, left_s=car.since_s, is_whole=stay.is_whole and car.since_s - stay.seen_s <= _UNWATCHED_S)


def _seen(stay: OpenStay, car: CarSnapshot, needs: Needs) -> OpenStay:
    is_narrow = car.soc.best_kwh - car.soc.low_kwh <= WIDE * car.battery.capacity_kwh
    written_s = stay.written_s
    # One that has been kept to stays kept, however long the car stands after it.
    if not (written_s and written_s <= needs.at_s + _BRIEF_S):
        ends_s = (each.due_s or each.end_s for each in needs.stays[:1])
        written_s = next((end_s for end_s in ends_s if end_s < OPEN_END_S), None)
    return replace(
        stay,
        seen_s=car.known_s,
        left_s=0.0,
        metered_kwh=max(0.0, car.metered_kwh - stay.from_kwh),
        soc_kwh=min(needs.capacity_kwh, car.battery.grid_kwh(car.soc_kwh)),
        is_level_known=car.has_stopped or (car.source != SocSource.UNKNOWN and is_narrow),
        written_s=written_s,
    )


def _under_way(stay: OpenStay) -> StayUnderWay:
    return StayUnderWay(stay.since_s, stay.metered_kwh, stay.soc_kwh, stay.is_level_known)
