"""Follows the car: whether it is there, and its level, from the meter and the scheduled trips."""

from agent.charger.energy_counter import EnergyCounter
from agent.settings import Settings
from agent.state import CarState, DriverState
from agent.vehicle.absence import could_be_driven, is_explained
from agent.vehicle.learning import Learner
from firmware_bridge.charger import DRAWING_AMPS, Reading, State
from valleyfill.model.battery import Battery
from valleyfill.model.slots import DAY_S, HOUR_S, Now
from valleyfill.model.trips import Journey, Schedule, journeys

_NO_TRIP_S = 600  # an absence this short is a replug
_UNSCHEDULED_S = 1800  # a longer one that the schedule does not explain was a drive of unknown length
_TYPED_GOOD_S = 12 * HOUR_S
_REFUSAL_S = 180
_RESTS_S = (300.0, 900.0, HOUR_S)  # between offers to a car that sleeps: a fresh offer is what wakes one
_LAST_SHARE = 0.01  # of a battery that slows down, which only the car can call filled
_NEARLY_FULL = 0.85
_SURELY_FULL = 0.95
_RECHECKS_S = (1200.0, 2.0 * HOUR_S)  # a car that seems full may only have paused


class SocEstimator:
    def __init__(self, settings: Settings, state: CarState, driver: DriverState | None = None) -> None:
        self._settings = settings
        self.state = state
        self.driver = driver or DriverState()
        self.zone = settings.zone
        self.learner = Learner(settings, self.driver)
        self._counter = EnergyCounter(settings, state)
        self.seemed_full = 0  # times in a row
        self._full_until_s = 0.0  # it counts as full until then, while `state` keeps what is certain
        self._read_s = state.known_s
        self._refusing_since_s: float | None = None  # monotonic, so that a step of the clock is no refusal
        self.has_drawn = False
        self.refusals = 0
        self.resting_until_s = 0.0  # the car took no power when offered; it gets another offer then

    @property
    def battery(self) -> Battery:
        return self.learner.battery

    @property
    def soc_kwh(self) -> float:
        return self._settings.battery.capacity_kwh if self._full_until_s else self.state.soc_kwh

    @property
    def source(self) -> str:
        return "car" if self._full_until_s else self.state.source

    def set_soc(self, share: float, utc_s: float | None) -> None:
        """With no time to go by, the level is dated at the next reading."""
        self.state.soc_kwh = share * self._settings.battery.capacity_kwh
        self.state.source = "driver"
        self.state.known_s = self.state.told_s = utc_s or 0.0
        self.resting_until_s = 0.0
        self.refusals = 0
        self._on_soc_told(fresh=True)

    def hear_soc(self, share: float, utc_s: float, dated: bool, relayed: bool) -> bool:
        """A level from the car's reader. True if it is taken.

        A `relayed` one may be repeated long after it was read, and one that is not `dated` may be of any age.
        """
        state = self.state
        soc_kwh = share * self._settings.battery.capacity_kwh
        if relayed and share == state.reported:
            return False
        driven = state.counted_s > state.told_s or (state.source == "unknown" and state.reported is not None)
        if not dated and soc_kwh > state.soc_kwh and (driven or state.source == "driver"):
            return False
        state.soc_kwh = soc_kwh
        state.source = "reader"
        state.reported = share
        state.known_s = utc_s
        state.told_s = utc_s if dated else 0.0
        self._on_soc_told(dated)
        return True

    def _on_soc_told(self, fresh: bool) -> None:
        self.seemed_full = 0
        self._full_until_s = 0.0
        if fresh:
            self.learner.hear_soc(self.state.soc_kwh, self.state.metered_kwh)

    def observe(
        self, reading: Reading, offered_amps: float, schedule: Schedule, now: Now, unoffered_share: float = 0.0
    ) -> bool:
        """True if the plan must follow at once. `unoffered_share` of the energy reaches the battery, but no bill."""
        state = self.state
        utc_s = now.utc_s
        state.known_s = state.known_s or utc_s
        state.lost = state.lost and reading.state is State.FAULT
        if reading.state is State.FAULT:
            self._refusing_since_s = None
            return False
        changed = self.set_plugged(reading.state is not State.UNPLUGGED, schedule, utc_s)
        soc_share = None if state.source == "unknown" else state.soc_kwh / self._settings.battery.capacity_kwh
        self.learner.observe(reading, offered_amps, utc_s - self._read_s, soc_share)
        self._meter(reading, utc_s, unoffered_share)
        if self._full_until_s and (utc_s >= self._full_until_s or reading.amps >= DRAWING_AMPS):
            self._full_until_s = 0.0
            changed = True
        return self._watch_for_refusal(reading, offered_amps, schedule, now) or changed

    def set_plugged(self, plugged: bool, schedule: Schedule, utc_s: float) -> bool:
        state = self.state
        changed = plugged != state.plugged
        if changed and self.seemed_full > 1:
            state.soc_kwh = self._settings.battery.capacity_kwh
            state.source = "car"
        if plugged and utc_s - state.known_s >= _NO_TRIP_S:
            changed = self._count_absence(schedule, utc_s) or changed
        if changed:
            if state.plugged:
                self.driver.charge_now = False
            if state.plugged or utc_s - state.told_s >= _NO_TRIP_S:
                self.learner.start_stay()
            self.seemed_full = 0
            self._full_until_s = 0.0
            state.plugged = plugged
            state.since_s = utc_s
            self.has_drawn = False
            self.resting_until_s = 0.0
            self.refusals = 0
        if plugged:
            state.known_s = utc_s
        return changed

    def journeys_away(self, schedule: Schedule, utc_s: float) -> list[Journey]:
        """The scheduled journeys since the level was last known."""
        if not self.state.known_s:
            return []  # it was told before the time was known, and is dated at the next reading
        return journeys(schedule, self._settings.zone, max(self.state.known_s, utc_s - 30 * DAY_S), utc_s)

    def ended(self, schedule: Schedule, utc_s: float) -> list[Journey]:
        """Those of them that are over, if the car is not here."""
        away = [] if self.state.plugged else self.journeys_away(schedule, utc_s)
        return [journey for journey in away if (journey.back_s or 0) <= utc_s]

    def soc_after_kwh(self, made: list[Journey]) -> float:
        return max(0.0, self.state.soc_kwh - self._used_kwh(made))

    def burnt_after_l(self, made: list[Journey]) -> float:
        """What is then missing from a hybrid's tank."""
        battery = self._settings.battery
        burnt_l = self.driver.burnt_l + battery.fuel_l(max(0.0, self._used_kwh(made) - self.state.soc_kwh))
        return min(burnt_l, battery.fuel.tank_l) if battery.fuel else 0.0

    def _used_kwh(self, made: list[Journey]) -> float:
        return sum(self._settings.battery.used_kwh(j) for j in made if j.leave_s > self.state.counted_s)

    def _count_absence(self, schedule: Schedule, utc_s: float) -> bool:
        """The car is here after a time unseen: unplugged, or with the agent or the charger down."""
        state = self.state
        away_s = utc_s - self.state.known_s
        made = [journey for journey in self.journeys_away(schedule, utc_s) if journey.leave_s > state.counted_s]
        if state.plugged:
            # Nobody saw it leave. When in doubt the trip counts, since that errs towards a fuller battery.
            made = [j for j in made if j.leave_s > state.since_s and could_be_driven(j, away_s)]
        typed_since = state.source in ("driver", "reader") and state.known_s >= state.since_s
        if made:
            lost = not is_explained(made, state.known_s, utc_s, _TYPED_GOOD_S * typed_since)
            self.driver.burnt_l = self.burnt_after_l(made)
            state.soc_kwh = self.soc_after_kwh(made)
            state.counted_s = made[-1].leave_s
            state.source = "unknown" if state.source == "unknown" else "estimate"
        else:
            lost = not state.plugged and away_s > (_TYPED_GOOD_S if typed_since else _UNSCHEDULED_S)
        if lost:
            state.soc_kwh = 0.0
            state.source = "unknown"
        return bool(made)

    def _meter(self, reading: Reading, utc_s: float, unoffered_share: float) -> None:
        state = self.state
        settings = self._settings
        hours = max(0.0, utc_s - self._read_s) / HOUR_S if self._read_s else 0.0
        kwh = self._counter.take(reading, hours * HOUR_S)
        self._read_s = utc_s
        state.metered_kwh += kwh * (1 - unoffered_share)
        # A level told while the meter was out of sight may already hold this energy.
        told_since = state.source in ("driver", "reader") and hours * HOUR_S > settings.traits.watchdog_s
        if kwh and state.plugged and not told_since:
            battery = self.battery
            full_kwh = battery.capacity_kwh * (1 - _LAST_SHARE * (battery.taper_above < 1 and not reading.estimated))
            state.soc_kwh = max(state.soc_kwh, min(full_kwh, state.soc_kwh + kwh * battery.efficiency))
            state.source = "unknown" if state.source == "unknown" else "estimate"

    def _watch_for_refusal(self, reading: Reading, offered_amps: float, schedule: Schedule, now: Now) -> bool:
        drawing = reading.amps >= DRAWING_AMPS
        self.has_drawn |= drawing
        self.refusals *= not drawing
        self.seemed_full *= not drawing
        if drawing or self._full_until_s or not offered_amps or not self.state.plugged:
            self._refusing_since_s = None
            return False
        if self._refusing_since_s is None:
            self._refusing_since_s = now.mono_s
        if now.mono_s - self._refusing_since_s < _REFUSAL_S:
            return False
        self._refusing_since_s = None
        state = self.state
        capacity_kwh = self._settings.battery.capacity_kwh
        utc_s = now.utc_s
        # A car that stops far below full has met a limit of its own, which says nothing new about the level.
        if self.has_drawn and (state.source == "unknown" or state.soc_kwh >= _NEARLY_FULL * capacity_kwh):
            if self.seemed_full < len(_RECHECKS_S) and state.soc_kwh < _SURELY_FULL * capacity_kwh:
                self._full_until_s = utc_s + _RECHECKS_S[self.seemed_full]
                self.seemed_full += 1
            else:
                state.soc_kwh = capacity_kwh
                state.source = "car"
                self.seemed_full = 0
            return True
        # One that has charged and stopped is awake, so a single further offer is enough.
        rests_s = _RESTS_S[-1:] if self.has_drawn else _RESTS_S
        ahead = (j.leave_s for j in journeys(schedule, self._settings.zone, utc_s, utc_s + DAY_S) if j.leave_s > utc_s)
        tries_left = self.refusals < len(rests_s)
        self.resting_until_s = utc_s + rests_s[self.refusals] if tries_left else next(ahead, utc_s + DAY_S)
        self.refusals += 1
        return True
