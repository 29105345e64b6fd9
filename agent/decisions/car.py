"""Follows the car: whether it is there, and its level, from the meter and the scheduled trips."""

from agent.decisions.settings import Settings
from agent.decisions.state import CarState
from firmware_bridge.charger import Reading, State
from valleyfill.model.slots import DAY_S, HOUR_S
from valleyfill.model.trips import Journey, Schedule, journeys

_NO_TRIP_S = 600  # an absence this short is a replug
_UNSCHEDULED_S = 1800  # a longer one that the schedule does not explain was a drive of unknown length
_TYPED_GOOD_S = 12 * HOUR_S
_REFUSAL_S = 180
_REST_S = HOUR_S
_DRAWING_AMPS = 0.5
_NEARLY_FULL = 0.85
_COUNTER_STEP_KWH = 0.15


class Car:
    def __init__(self, settings: Settings, state: CarState) -> None:
        self._settings, self.state = settings, state
        self._read_s = state.known_s
        self._refusing_since_s: float | None = None
        self._has_drawn = False
        self.resting_until_s = 0.0  # the car took no power when offered; it gets another offer then

    def set_level(self, share: float, utc_s: float | None) -> None:
        """With no time to go by, the level is dated at the next reading."""
        self.state.level_kwh, self.state.source = share * self._settings.battery.capacity_kwh, "driver"
        self.state.known_s = utc_s or 0.0
        self.resting_until_s = 0.0

    def observe(self, reading: Reading, offered_amps: float, schedule: Schedule, utc_s: float) -> bool:
        """True if something happened that the plan must follow at once."""
        state = self.state
        state.known_s = state.known_s or utc_s
        if reading.state is State.FAULT:
            self._refusing_since_s = None
            return False
        changed = self.set_plugged(reading.state is not State.UNPLUGGED, schedule, utc_s)
        self._meter(reading, utc_s)
        return self._watch_for_refusal(reading, offered_amps, utc_s) or changed

    def set_plugged(self, plugged: bool, schedule: Schedule, utc_s: float) -> bool:
        state = self.state
        changed = plugged != state.plugged
        if plugged and utc_s - state.known_s >= _NO_TRIP_S:
            changed = self._count_absence(schedule, utc_s) or changed
        if changed:
            state.plugged, state.since_s = plugged, utc_s
            self._has_drawn, self.resting_until_s = False, 0.0
        if plugged:
            state.known_s = utc_s
        return changed

    def journeys_away(self, schedule: Schedule, utc_s: float) -> list[Journey]:
        """The scheduled journeys since the level was last known."""
        return journeys(schedule, self._settings.zone, max(self.state.known_s, utc_s - 30 * DAY_S), utc_s)

    def level_after_kwh(self, made: list[Journey]) -> float:
        new = [journey for journey in made if journey.leave_s > self.state.counted_s]
        return max(0.0, self.state.level_kwh - sum(map(self._settings.battery.used_kwh, new)))

    def _count_absence(self, schedule: Schedule, utc_s: float) -> bool:
        """The car is here after a time unseen: unplugged, or with the agent or the charger down."""
        state, away_s = self.state, utc_s - self.state.known_s
        made = self.journeys_away(schedule, utc_s)
        if state.plugged:
            # Nobody saw it leave. A journey that would still be under way has not been made.
            made = [j for j in made if j.leave_s > state.known_s and (j.back_s or j.leave_s) <= utc_s]
        if made:
            state.level_kwh, state.counted_s = self.level_after_kwh(made), made[-1].leave_s
            lost = any(journey.trip.distance_km is None for journey in made)
            state.source = "unknown" if state.source == "unknown" else "estimate"
        else:
            typed_since = state.source == "driver" and state.known_s >= state.since_s
            lost = not state.plugged and away_s > (_TYPED_GOOD_S if typed_since else _UNSCHEDULED_S)
        if lost:
            state.level_kwh, state.source = 0.0, "unknown"
        return bool(made)

    def _meter(self, reading: Reading, utc_s: float) -> None:
        state, settings = self.state, self._settings
        hours = max(0.0, utc_s - self._read_s) / HOUR_S
        most_kwh = 1.5 * settings.max_amps * settings.w_per_amp / 1000 * hours + _COUNTER_STEP_KWH
        kwh = -1.0
        if reading.energy_kwh is not None and state.counter_kwh is not None:
            kwh = reading.energy_kwh - state.counter_kwh
        if not 0 <= kwh <= most_kwh:
            # The counter is new, reset or wrong: go by power, and only over one poll.
            kwh = max(0.0, reading.power_w) / 1000 * min(hours, settings.traits.watchdog_s / HOUR_S)
        state.counter_kwh, self._read_s = reading.energy_kwh, utc_s
        state.metered_kwh += kwh
        if kwh and state.plugged:
            state.level_kwh = min(settings.battery.capacity_kwh, state.level_kwh + kwh * settings.battery.efficiency)
            state.source = "unknown" if state.source == "unknown" else "estimate"

    def _watch_for_refusal(self, reading: Reading, offered_amps: float, utc_s: float) -> bool:
        drawing = reading.amps >= _DRAWING_AMPS
        self._has_drawn |= drawing
        if drawing or not offered_amps or not self.state.plugged:
            self._refusing_since_s = None
            return False
        self._refusing_since_s = self._refusing_since_s or utc_s
        if utc_s - self._refusing_since_s < _REFUSAL_S:
            return False
        self._refusing_since_s = None
        state, capacity_kwh = self.state, self._settings.battery.capacity_kwh
        # A car that stops far below full has met a limit of its own, which says nothing new about the level.
        if self._has_drawn and (state.source == "unknown" or state.level_kwh >= _NEARLY_FULL * capacity_kwh):
            state.level_kwh, state.source = capacity_kwh, "car"
        else:
            self.resting_until_s = utc_s + _REST_S
        return True
