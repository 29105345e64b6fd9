"""Estimates the car's state of charge, from what it is told, the meter and the scheduled trips."""

from agent.charger.energy_counter import EnergyCounter
from agent.settings import Settings
from agent.state import CarState, DriverState, SocSource
from agent.vehicle.absence import could_be_driven, is_explained
from agent.vehicle.car_snapshot import CarSnapshot
from agent.vehicle.learning import Learner
from agent.vehicle.refusals import RefusalTracker
from firmware_bridge.charger import DRAWING_AMPS, Reading, State
from firmware_bridge.control.loop import Observation
from valleyfill.model.battery import Battery
from valleyfill.model.slots import HOUR_S, Now
from valleyfill.model.trips import Schedule

_NO_TRIP_S = 600  # an absence this short is a replug
_UNSCHEDULED_S = 1800  # a longer one that the schedule does not explain was a drive of unknown length
_TYPED_GOOD_S = 12 * HOUR_S  # how long a state of charge that was given for an unplugged car is believed
_LAST_SHARE = 0.01  # of a battery that slows down near full: it counts as filled only when the car stops
_TOLD = (SocSource.DRIVER, SocSource.READER)


class SocEstimator:
    """Follows the car: whether it is plugged in, and how much is in its battery.

    It changes `state` and `driver` in place, and the core saves copies of them.
    """

    def __init__(self, settings: Settings, state: CarState, driver: DriverState | None = None) -> None:
        self._settings = settings
        self.state = state
        self.driver = driver or DriverState()
        self.refusals = RefusalTracker(settings, state)
        self._learner = Learner(settings, self.driver)
        self._counter = EnergyCounter(settings, state)
        self._read_s = state.known_s

    @property
    def battery(self) -> Battery:
        return self._learner.battery

    @property
    def soc_kwh(self) -> float:
        return self._settings.battery.capacity_kwh if self.refusals.counts_as_full else self.state.soc_kwh

    @property
    def source(self) -> str:
        return SocSource.CAR if self.refusals.counts_as_full else self.state.source

    def snapshot(self) -> CarSnapshot:
        state = self.state
        return CarSnapshot(
            zone=self._settings.zone,
            battery=self.battery,
            full_amps=self._learner.full_amps,
            plugged=state.plugged,
            since_s=state.since_s,
            soc_kwh=self.soc_kwh,
            source=self.source,
            stored_soc_kwh=state.soc_kwh,
            known_s=state.known_s,
            counted_s=state.counted_s,
            told_s=state.told_s,
            metered_kwh=state.metered_kwh,
            charge_now=self.driver.charge_now,
            burnt_l=self.driver.burnt_l,
            notices=self.driver.told,
            has_drawn=self.refusals.has_drawn,
            refusals=self.refusals.count,
            seemed_full=self.refusals.seemed_full,
            resting_until_s=self.refusals.resting_until_s,
        )

    def set_soc(self, share: float, utc_s: float | None) -> None:
        """Take the state of charge that the driver typed. With no time, it is dated at the next reading."""
        self.state.soc_kwh = share * self._settings.battery.capacity_kwh
        self.state.source = SocSource.DRIVER
        self.state.known_s = utc_s or 0.0
        self.state.told_s = utc_s or 0.0
        self.refusals.forget_refusals()
        self._on_soc_told(fresh=True)

    def hear_soc(self, share: float, utc_s: float, dated: bool, relayed: bool) -> bool:
        """Take a state of charge from the car's reader, unless it seems old. True if it is taken.

        A `relayed` one may be repeated long after it was read, and one that is not `dated` may be of any age.
        """
        state = self.state
        soc_kwh = share * self._settings.battery.capacity_kwh
        if relayed and share == state.reported:
            return False
        driven = state.counted_s > state.told_s or (state.source == SocSource.UNKNOWN and state.reported is not None)
        if not dated and soc_kwh > state.soc_kwh and (driven or state.source == SocSource.DRIVER):
            return False
        state.soc_kwh = soc_kwh
        state.source = SocSource.READER
        state.reported = share
        state.known_s = utc_s
        state.told_s = utc_s if dated else 0.0
        self._on_soc_told(dated)
        return True

    def on_charger(self, seen: Observation, schedule: Schedule, now: Now) -> bool:
        """Take one poll of the charger, answered or not. True if the plan must follow at once."""
        if seen.reading is not None:
            # What a car takes while something else controls the charger says nothing about the car.
            offered_amps = 0.0 if seen.contested else seen.offered_amps
            return self.observe(seen.reading, offered_amps, schedule, now, seen.unoffered_share)
        # An agent that is mounted on the vehicle stops hearing the charger when the car drives off.
        watchdog_s = (seen.info and seen.info.watchdog_s) or self._settings.traits.watchdog_s
        if self._settings.on_vehicle and seen.silent_s > watchdog_s and self.set_plugged(False, schedule, now.utc_s):
            self.state.lost = True
            return True
        return False

    def observe(
        self, reading: Reading, offered_amps: float, schedule: Schedule, now: Now, unoffered_share: float = 0.0
    ) -> bool:
        """Take one reading. True if the plan must follow at once.

        `unoffered_share` of its energy was let flow by another controller: it reaches the battery, but is not billed.
        """
        state = self.state
        utc_s = now.utc_s
        state.known_s = state.known_s or utc_s
        if reading.state is State.FAULT:
            self.refusals.on_charger_fault()
            return False
        state.lost = False
        changed = self.set_plugged(reading.state is not State.UNPLUGGED, schedule, utc_s)
        soc_share = None if state.source == SocSource.UNKNOWN else state.soc_kwh / self._settings.battery.capacity_kwh
        self._learner.observe(reading, offered_amps, utc_s - self._read_s, soc_share)
        self._add_energy(reading, utc_s, unoffered_share)
        return self.refusals.observe(reading.amps >= DRAWING_AMPS, offered_amps, schedule, now) or changed

    def set_plugged(self, plugged: bool, schedule: Schedule, utc_s: float) -> bool:
        """True if a stay has begun or ended, which it may also have done while the agent was not looking."""
        state = self.state
        changed = plugged != state.plugged
        if changed and self.refusals.seemed_full > 1:
            state.soc_kwh = self._settings.battery.capacity_kwh
            state.source = SocSource.CAR
        if plugged and utc_s - state.known_s >= _NO_TRIP_S:
            changed = self._count_absence(schedule, utc_s) or changed
        if changed:
            if state.plugged:
                self.driver.charge_now = False
            if state.plugged or utc_s - state.told_s >= _NO_TRIP_S:
                self._learner.start_stay()
            self.refusals.start_stay()
            state.plugged = plugged
            state.since_s = utc_s
        if plugged:
            state.known_s = utc_s
        return changed

    def _on_soc_told(self, fresh: bool) -> None:
        self.refusals.forget_seeming_full()
        if fresh:
            self._learner.hear_soc(self.state.soc_kwh, self.state.metered_kwh)

    def _count_absence(self, schedule: Schedule, utc_s: float) -> bool:
        """Subtract the trips made while the car was unplugged, or the agent or the charger was down. True if any."""
        state = self.state
        before = self.snapshot()
        away_s = utc_s - state.known_s
        made = [journey for journey in before.journeys_away(schedule, utc_s) if journey.leave_s > state.counted_s]
        if state.plugged:
            # Nobody saw it leave. When in doubt the trip counts, since that errs towards charging more.
            made = [j for j in made if j.leave_s > state.since_s and could_be_driven(j, away_s)]
        typed_since = state.source in _TOLD and state.known_s >= state.since_s
        if made:
            unexplained = not is_explained(made, state.known_s, utc_s, _TYPED_GOOD_S if typed_since else 0)
            self.driver.burnt_l = before.burnt_after_l(made)
            self._estimate(before.soc_after_kwh(made))
            state.counted_s = made[-1].leave_s
        else:
            unexplained = not state.plugged and away_s > (_TYPED_GOOD_S if typed_since else _UNSCHEDULED_S)
        if unexplained:
            state.soc_kwh = 0.0
            state.source = SocSource.UNKNOWN
        return bool(made)

    def _add_energy(self, reading: Reading, utc_s: float, unoffered_share: float) -> None:
        """Add what has flowed since the last reading, to the meter's total and to the battery."""
        state = self.state
        hours = max(0.0, utc_s - self._read_s) / HOUR_S if self._read_s else 0.0
        kwh = self._counter.take(reading, hours * HOUR_S)
        self._read_s = utc_s
        state.metered_kwh += kwh * (1 - unoffered_share)
        # A state of charge that was given during a gap in the readings may already include this energy.
        told_since = state.source in _TOLD and hours * HOUR_S > self._settings.traits.watchdog_s
        if kwh and state.plugged and not told_since:
            battery = self.battery
            full_kwh = battery.capacity_kwh
            if battery.taper_above < 1 and not reading.estimated:
                full_kwh *= 1 - _LAST_SHARE
            self._estimate(max(state.soc_kwh, min(full_kwh, state.soc_kwh + kwh * battery.efficiency)))

    def _estimate(self, soc_kwh: float) -> None:
        """An estimate that starts from an unknown state of charge is still only a lower bound."""
        self.state.soc_kwh = soc_kwh
        if self.state.source != SocSource.UNKNOWN:
            self.state.source = SocSource.ESTIMATE
