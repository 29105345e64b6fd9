"""Estimates the car's state of charge, from what it is told, the meter and the scheduled trips."""

import math
from dataclasses import replace

from agent.charger.energy_counter import EnergyCounter
from agent.settings import Settings
from agent.state import CarState, DriverState, Guest, SocSource
from agent.vehicle import own_limit, plugging, stop_evidence
from agent.vehicle.absence import GLITCH_S
from agent.vehicle.car_snapshot import CarSnapshot
from agent.vehicle.implausible_readings import ReadingCheck
from agent.vehicle.learning import Learner
from agent.vehicle.refusals import RefusalTracker
from agent.vehicle.soc_range import NEAR, SocRange
from agent.vehicle.trip_use import TripUseWatch
from firmware_bridge.charger import DRAWING_AMPS, Reading, State
from firmware_bridge.control.loop import Observation
from valleyfill.model.battery import Battery
from valleyfill.model.slots import Now
from valleyfill.model.trips import Schedule

_UNWATCHED_S = 600.0  # with no reading for this long, the car may have made a trip unseen
_LAST_SHARE = 0.01  # of a battery that slows down near full: it counts as filled only when the car stops
_TOLD = (SocSource.DRIVER, SocSource.READER)
_SAME_KWH = 1.5
_FALL_SHARE = 0.1  # of the battery
_LOOK_AGAIN_S = 3600.0
_HEATER_W = 3000.0
_FOLLOWS_AMPS = 1.0  # a car that draws no more than this above an offer has followed it


class SocEstimator:
    """Follows the car: whether it is plugged in, and how much is in its battery, as a range.

    It changes `state` and `driver` in place, and the core saves copies of them.
    """

    def __init__(self, settings: Settings, state: CarState, driver: DriverState | None = None) -> None:
        self._settings = settings
        self._capacity_kwh = settings.battery.capacity_kwh
        self.state = state
        self.driver = driver or DriverState()
        self.refusals = RefusalTracker(settings.max_amps, self.driver.learnt.least_amps)
        self._learner = Learner(settings, self.driver)
        self._counter = EnergyCounter(settings, state)
        self._readings = ReadingCheck()
        self._trip_use = TripUseWatch()
        self._read_s = state.known_s
        self._stop: SocRange | None = None  # if the car has ended its charge, and has not only paused
        self._can_check = settings.traits.sees_car
        self.may_heat = False  # it is the time to preheat, whether or not the battery still charges

    @property
    def battery(self) -> Battery:
        return self._learner.battery

    @property
    def soc(self) -> SocRange:
        return self._stop if self._stop and self.refusals.seemed_done > 1 else self._stored()

    @property
    def soc_kwh(self) -> float:
        """To plan by. While the car will take no more, asking for what it only may lack would keep room from others."""
        if self._stop and self.refusals.resting_until_s > self._read_s:
            return self._stop.best_kwh
        return self._stored().best_kwh if self.state.stopped else self._stored().low_kwh

    @property
    def source(self) -> str:
        return SocSource.CAR if self._stop else self.state.source

    def snapshot(self) -> CarSnapshot:
        state = self.state
        driver = self.driver
        plugged = state.plugged and not driver.guest
        soc = self.soc
        stops_at = own_limit.known_limit(self._settings.stops_at, driver.learnt)
        return CarSnapshot(
            zone=self._settings.zone,
            battery=self.battery,
            full_amps=self._learner.full_amps,
            phases=self._learner.phases,
            phases_unchecked=self._learner.are_phases_unchecked,
            plugged=plugged,
            since_s=plugging.since_s(state, plugged),
            soc=SocRange(soc.low_kwh, self._stop.best_kwh, self._stop.high_kwh) if self._stop else soc,
            soc_kwh=self.soc_kwh,
            source=self.source,
            stored=self._stored(),
            unchecked_kwh=state.unchecked_kwh,
            trip_doubt=self._learner.trip_doubt,
            sees_car=self._settings.traits.sees_car,
            has_reader=state.reported is not None and not state.typed,
            can_check=self._can_check,
            waits=driver.learnt.waits,
            stops_at=stops_at,
            has_stopped=plugged and (state.stopped or self._stop is not None),
            is_done=plugged and state.stopped,
            limit_unknown=driver.learnt.stops_at_least > 0 and not stops_at,
            maybe_swapped=state.maybe_swapped and plugged,
            passed_over=self._readings.passed_over,
            known_s=state.known_s,
            counted_s=state.counted_s,
            told_s=state.told_s,
            metered_kwh=state.metered_kwh,
            charge_now=driver.charge_now and state.plugged,
            paused=driver.paused,
            guest=driver.guest if state.plugged else None,
            burnt_l=driver.burnt_l,
            notices=driver.told,
            has_drawn=self.refusals.has_drawn,
            ended_charge=self.refusals.ended_charge,
            refusals=self.refusals.count,
            resting_until_s=self.refusals.resting_until_s,
        )

    def set_soc(self, share: float, utc_s: float | None) -> None:
        """Take the state of charge that the driver typed. With no time, it is dated at the next reading."""
        self._readings.forget()
        self._take_soc(share, SocSource.DRIVER, utc_s or 0.0, fresh=True)
        self.refusals.forget_refusals()

    def hear_soc(self, share: float, utc_s: float, dated: bool, relayed: bool) -> bool:
        """Take a state of charge from the car's reader, unless it seems old or cannot be true. True if it is taken.

        A `relayed` one may be repeated long after it was read, and one that is not `dated` may be of any age.
        """
        state = self.state
        if share == state.reported and self._is_unmoved_by_a_supposed_charge(share, dated):
            told_s = state.told_s
            self._take_soc(share, SocSource.READER, utc_s, fresh=False)
            state.told_s = told_s
            return True
        if relayed and share == state.reported:
            self._readings.passed_over = None  # the reader has gone back on it
            return False
        driven = state.counted_s > state.told_s or (state.source == SocSource.UNKNOWN and state.reported is not None)
        if not dated and share * self._capacity_kwh > state.soc_kwh and (driven or state.source == SocSource.DRIVER):
            return False
        if not self._readings.believes(share, state, self._capacity_kwh, self._learner.likely_efficiency, utc_s):
            return False
        self._take_soc(share, SocSource.READER, utc_s, fresh=dated)
        state.reported = share
        return True

    def lend(self, kwh: float, until_s: float, utc_s: float) -> None:
        """The car that is plugged in is a guest's. What it has drawn so far is taken off the driver's own car again."""
        guest = self.driver.guest
        if guest is None:
            from_kwh = plugging.undo_plug_in(self.state, self.driver, utc_s, self._settings.traits.sees_car)
            self.state.plugged = True
            guest = Guest(from_kwh=from_kwh)
            self.driver.guest = guest
            self._start_stay()
        self.driver.guest = Guest(kwh, until_s, guest.from_kwh)

    def end_lending(self, schedule: Schedule, utc_s: float) -> None:
        """The car that is plugged in is the driver's own after all."""
        if self.driver.guest and self.state.plugged:
            self.set_plugged(False, schedule, utc_s)
            self.driver.guest = None
            self.set_plugged(True, schedule, utc_s)

    def on_charger(self, seen: Observation, schedule: Schedule, now: Now, preheating: bool = False) -> bool:
        """Take one poll of the charger, answered or not. True if the plan must follow at once."""
        if seen.reading is not None:
            # What a car takes while something else controls the charger, or for its heater, says nothing about it.
            offered_amps = 0.0 if seen.contested or preheating else seen.offered_amps
            return self.observe(seen.reading, offered_amps, schedule, now, seen.unoffered_share, preheating)
        # An agent that is mounted on the vehicle stops hearing the charger when the car drives off.
        watchdog_s = (seen.info and seen.info.watchdog_s) or self._settings.traits.watchdog_s
        if self._settings.on_vehicle and seen.silent_s > watchdog_s and self.set_plugged(False, schedule, now.utc_s):
            self.state.lost = True
            return True
        return False

    def observe(
        self,
        reading: Reading,
        offered_amps: float,
        schedule: Schedule,
        now: Now,
        unoffered_share: float = 0.0,
        preheating: bool = False,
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
        self._can_check = self._settings.traits.sees_car or not reading.estimated
        changed = self.set_plugged(reading.state is not State.UNPLUGGED, schedule, utc_s)
        if not self.driver.guest:
            soc_share = None if state.source == SocSource.UNKNOWN else state.soc_kwh / self._capacity_kwh
            self._learner.observe(reading, offered_amps, utc_s - self._read_s, soc_share)
        rested = self._stop is not None and self._read_s < self.refusals.resting_until_s <= utc_s
        self._add_energy(reading, utc_s, unoffered_share, preheating)
        drawing = reading.amps >= DRAWING_AMPS
        if drawing and offered_amps:
            changed |= self._on_drawing(reading.amps, offered_amps, utc_s)
        if self.refusals.observe(drawing and not preheating, offered_amps if state.plugged else 0.0, now.mono_s):
            self._on_refusal(offered_amps, utc_s)
            return True
        return changed or rested

    def set_plugged(self, plugged: bool, schedule: Schedule, utc_s: float) -> bool:
        """True if a stay has begun or ended, which it may also have done while the agent was not looking."""
        state = self.state
        driver = self.driver
        changed = plugged != state.plugged
        if changed and not plugged:
            if self.refusals.seemed_done > 1 and self._stop and self._stop.low_kwh > self._stored().low_kwh:
                self._confirm_stop()
            self._stop = None
            self.refusals.forget_refusals()
            if not driver.guest:
                is_known = state.source != SocSource.UNKNOWN and state.doubt_kwh <= NEAR * self._capacity_kwh
                self._trip_use.on_leaving(state.soc_kwh if is_known else None)
            plugging.unplug(state, driver, utc_s)
        elif changed:
            if utc_s - state.since_s >= GLITCH_S:
                driver.charge_now &= not self._settings.traits.sees_car
                driver.guest = None
                self._start_stay()
            if driver.guest:
                state.plugged = True
                driver.guest = replace(driver.guest, replugged=True)
            else:
                self._check_trip_use(schedule, utc_s)
                plugging.plug_in(state, driver, self.snapshot(), schedule, utc_s)
        elif plugged and not driver.guest and utc_s - state.known_s >= _UNWATCHED_S:
            changed = plugging.count_unseen_trips(state, driver, self.snapshot(), schedule, utc_s)
            if changed:
                driver.charge_now = False
                self._start_stay()
        if plugged and not driver.guest:
            state.known_s = utc_s
        return changed

    def _stored(self) -> SocRange:
        return SocRange.of(self.state, self._capacity_kwh)

    def _check_trip_use(self, schedule: Schedule, utc_s: float) -> None:
        """Call it as the car comes back."""
        state = self.state
        if state.told_s <= state.since_s:
            return  # the next reading is checked against the estimate
        car = self.snapshot()
        away = plugging.whole_absence(car, schedule, utc_s)
        expected_kwh = 0.0 if away.unknown or away.other_km else sum(map(car.battery.used_kwh, away.made))
        self._trip_use.on_return(expected_kwh, state.metered_kwh)
        if utc_s - state.told_s < _UNWATCHED_S:
            self._learn_use(state.soc_kwh)

    def _learn_use(self, soc_kwh: float) -> None:
        state = self.state
        if use := self._trip_use.take(soc_kwh, state.metered_kwh, self._learner.likely_efficiency):
            self._learner.hear_use(*use)
        elif state.source != SocSource.UNKNOWN:
            self._learner.hear_use(state.unchecked_kwh, state.soc_kwh + state.excess_kwh - soc_kwh)

    def _is_unmoved_by_a_supposed_charge(self, share: float, dated: bool) -> bool:
        """With no meter and no sight of the car, a reader that repeats itself is the better guess: nothing flowed."""
        return dated and not self._can_check and self.state.soc_kwh > (share + _FALL_SHARE / 2) * self._capacity_kwh

    def _start_stay(self) -> None:
        self._stop = None
        self.state.stopped = False
        self._readings.forget()
        self._learner.start_stay(keep_told=self._read_s - self.state.told_s < _UNWATCHED_S)
        self.refusals.start_stay(0.0 if self.driver.guest else self.driver.learnt.least_amps)

    def _take_soc(self, share: float, source: SocSource, utc_s: float, fresh: bool) -> None:
        state = self.state
        soc_kwh = share * self._capacity_kwh
        if fresh and state.plugged and (self._stop or state.stopped):
            # A reader's sudden fall is believed, since that is safe, but is no evidence of a limit.
            metered_low_kwh = self._stored().low_kwh - (state.stop_added_kwh if state.stopped else 0.0)
            if source == SocSource.DRIVER or soc_kwh >= metered_low_kwh - _FALL_SHARE * self._capacity_kwh:
                self._learner.hear_stop(share, exact=True)
        elif fresh and state.plugged and not self.driver.guest:
            self._learn_use(soc_kwh)
        if fresh and not self.driver.guest:
            self._learner.hear_soc(soc_kwh, state.metered_kwh)
        # A reader that repeats the level of a stopped car must not start the offers all over.
        still_stopped = abs(soc_kwh - state.soc_kwh) < _SAME_KWH
        state.stopped = (state.stopped or self._stop is not None) and source == SocSource.READER and still_stopped
        state.stop_added_kwh = 0.0
        self._stop = None
        if self.refusals.seemed_done and not state.stopped:
            self.refusals.forget_refusals()
        state.source = source
        state.typed = source == SocSource.DRIVER
        state.told_s = utc_s if fresh else 0.0
        plugging.set_checked(state, soc_kwh, utc_s)

    def _on_drawing(self, amps: float, offered_amps: float, utc_s: float) -> bool:
        """True if the car had seemed to be done."""
        was_done = self._stop is not None or self.state.stopped
        self._stop = None
        if self.state.stopped:
            plugging.take_back_stop(self.state)
        if amps <= offered_amps + _FOLLOWS_AMPS:
            self.refusals.on_taken(offered_amps)
        if not self.driver.guest:
            self._learner.hear_least_amps(self.refusals.least_amps)
            self._learner.hear_start(self.refusals.waited_from_s, utc_s)
            if own_limit.has_passed(self.driver.learnt.stops_at, self._stored(), self._capacity_kwh):
                self._learner.hear_limit_passed()
        return was_done

    def _on_refusal(self, offered_amps: float, utc_s: float) -> None:
        state = self.state
        own_car = not self.driver.guest
        learnt = self.driver.learnt
        refusals = self.refusals
        is_awake = refusals.ended_charge or refusals.count > 0
        # A car with a limit of its own would stop whether or not it is full.
        has_limit = 0 < own_limit.known_limit(self._settings.stops_at, learnt) < 1
        reads_full = own_car and self._readings.passed_over == 1.0 and not has_limit
        if reads_full and is_awake and not stop_evidence.may_be_no_stop(self._settings, learnt, utc_s):
            # The reader was right after all.
            self._readings.forget()
            self._take_soc(1.0, SocSource.READER, utc_s, fresh=True)
            refusals.forget_refusals()
            return
        evidence = stop_evidence.weigh(state, self._settings, learnt, refusals.ended_charge, utc_s)
        higher_next = not (own_car and evidence.is_likely) and refusals.try_higher(offered_amps)
        seems_done = own_car and not higher_next and (refusals.ended_charge or state.stopped or evidence.is_likely)
        self._stop = evidence.soc if seems_done else None
        refusals.rest(utc_s, self._stop is not None, higher_next)
        if evidence.is_doubtful:
            refusals.rest_no_longer_than(_LOOK_AGAIN_S)
        elif self._stop and (evidence.is_expected or refusals.is_sure_of_stop):
            self._confirm_stop()
            refusals.rest_for_good()

    def _confirm_stop(self) -> None:
        if (stop := self._stop) is None:
            return
        state = self.state
        exact = own_limit.is_narrow(stop, self._capacity_kwh)
        # A limit that is known is good enough to learn the consumption by, though not to call a car ready.
        if stop.high_kwh == stop.best_kwh and state.source != SocSource.UNKNOWN and (exact or self.snapshot().stops_at):
            self._learner.hear_use(state.unchecked_kwh, state.soc_kwh + state.excess_kwh - stop.best_kwh)
        self._learner.hear_stop(stop.low_kwh / self._capacity_kwh, exact)
        plugging.set_stopped(state, self._stored(), stop)
        self._stop = None

    def _add_energy(self, reading: Reading, utc_s: float, unoffered_share: float, preheating: bool) -> None:
        """Add what has flowed since the last reading, to the meter's total and to the battery."""
        state = self.state
        seconds = max(0.0, utc_s - self._read_s) if self._read_s else 0.0
        kwh = self._counter.take(reading, seconds)
        power_w = reading.power_w
        if reading.phases_assumed and not self.driver.guest:
            kwh *= self._learner.phase_share
            power_w *= self._learner.phase_share
        self._read_s = utc_s
        state.metered_kwh += kwh * (1 - unoffered_share)
        # A state of charge that was given during a gap in the readings may already include this energy.
        told_since = state.source in _TOLD and seconds > self._settings.traits.watchdog_s
        if not kwh or not state.plugged or told_since or self.driver.guest:
            return
        battery = self.battery
        full_kwh = battery.capacity_kwh
        if not self._settings.traits.sees_car:
            full_kwh *= self._settings.stops_at or 1.0
        if battery.taper_above < 1 and not reading.estimated:
            full_kwh = min(full_kwh, battery.capacity_kwh * (1 - _LAST_SHARE))
        before = self._stored()
        gain_kwh = kwh * self._learner.likely_efficiency
        best_kwh = max(before.best_kwh, min(full_kwh, before.best_kwh + gain_kwh))
        state.excess_kwh += before.best_kwh + gain_kwh - best_kwh
        # The heater may take all that flows for it.
        sure_kwh = 0.0 if preheating else kwh * self._learner.sure_efficiency(power_w or math.inf)
        if self.may_heat and power_w:
            sure_kwh *= max(0.0, 1 - _HEATER_W / power_w)
        low_kwh = min(best_kwh, before.low_kwh + sure_kwh)
        plugging.set_estimate(state, low_kwh, best_kwh)
