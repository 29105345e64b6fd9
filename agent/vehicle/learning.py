"""Learns a car's real rate, phases, taper, losses, consumption and own limit."""

import math
from dataclasses import replace
from typing import Any

from agent.settings import Settings
from agent.state import DriverState
from agent.vehicle import own_limit, own_timer
from agent.vehicle.soc_range import TRIP_DOUBT
from firmware_bridge.charger import DRAWING_AMPS, Reading
from valleyfill.model.battery import Battery

_UNUSED_AMPS = 0.7  # with this much of the offer left, it is the car that sets the pace
_MODEST_AMPS = 2.0
_GAP_S = 60.0
_EVIDENCE_S = 600.0
_LONGEST_STEP_S = 120.0
_SLOWER = 0.85  # of the full rate
_TAPERS_FROM = 0.7  # a car that is slow below this state of charge is slow for another reason
_LATER_TAPER = 0.02
_TAPER_MARGIN = 0.9  # plans count on this share of the rate seen in the taper
_EVIDENCE_SHARE = 0.2  # of the battery, between two states of charge that were given
_PLAUSIBLE_EFFICIENCY = (0.6, 1.0)
_USUAL_EFFICIENCY = 0.87
_PHASES_DOUBT = 0.45
_PHASES_S = 120.0  # of drawing, since some cars start on one phase
_USE_EVIDENCE_SHARE = 0.1  # of the battery, driven between two checks
_PLAUSIBLE_USE = (0.5, 2.0)  # times what was expected; beyond that, the car was charged or driven elsewhere


class Learner:
    """Watches each stay for evidence, and keeps what it learns in the driver's state."""

    def __init__(self, settings: Settings, state: DriverState) -> None:
        self._settings = settings
        self._state = state
        self._told: tuple[float, float] | None = None  # a state of charge, and the meter then
        self._phases_assumed = False
        self.start_stay(keep_told=False)

    @property
    def battery(self) -> Battery:
        """The configured battery, corrected by what has been learnt."""
        battery = self._settings.battery
        learnt = self._state.learnt
        if learnt.efficiency or self._settings.overhead_w:
            battery = replace(battery, efficiency=round(self.sure_efficiency(self._full_w), 3))
        if learnt.taper_rate:
            battery = replace(battery, taper_above=learnt.taper_above, taper_rate=learnt.taper_rate * _TAPER_MARGIN)
        if learnt.use_factor:
            battery = replace(battery, kwh_per_km=battery.kwh_per_km * learnt.use_factor)
        return battery

    @property
    def full_amps(self) -> float:
        return self._state.learnt.most_amps or self._settings.max_amps

    @property
    def phases(self) -> float:
        """Those that the car uses, if they are fewer than are wired. Otherwise 0."""
        learnt = self._state.learnt
        phases = learnt.phases if learnt.most_phases else self._settings.car_phases or learnt.phases
        return phases if phases < self._settings.phases else 0.0

    @property
    def are_phases_unchecked(self) -> bool:
        """Whether the charger counts energy for phases that the car may not use."""
        return self._phases_assumed and not (self._state.learnt.most_phases or self._settings.car_phases)

    @property
    def phase_share(self) -> float:
        """Of the wired phases."""
        return self.phases / self._settings.phases or 1.0

    @property
    def likely_efficiency(self) -> float:
        return self._state.learnt.efficiency or self._settings.battery.efficiency

    @property
    def trip_doubt(self) -> float:
        """The share by which a trip may take more than the battery says. Half of it is spent on what was learnt."""
        return max(TRIP_DOUBT / 2, (1 + TRIP_DOUBT) / (self._state.learnt.use_factor or 1.0) - 1)

    def sure_efficiency(self, watts: float) -> float:
        """The share of a power that surely reaches the battery. Plans count on that of the car's full power."""
        overhead_w = self._settings.overhead_w
        efficiency = self.likely_efficiency - overhead_w / max(1.0, min(watts, self._full_w))
        if self._state.learnt.efficiency:
            efficiency += overhead_w / self._full_w  # what was measured includes it
        return max(efficiency, min(self.likely_efficiency, _PLAUSIBLE_EFFICIENCY[0]))

    @property
    def _full_w(self) -> float:
        return self.full_amps * self._settings.w_per_amp * self.phase_share

    def start_stay(self, keep_told: bool) -> None:
        """A state of charge that was given just before the plug-in belongs to the new stay."""
        if not keep_told:
            self._told = None
        self._peak_phases = 0
        self._drawn_s = 0.0
        self._peak_amps = 0.0
        self._modest_s = 0.0
        self._gap_s = 0.0
        self._slow_from = 0.0
        self._slow_s = 0.0
        self._slow_amp_s = 0.0

    def hear_soc(self, soc_kwh: float, metered_kwh: float) -> None:
        """Learn the losses, or the phases, from two states of charge in one stay and the energy metered between."""
        if self._told is not None:
            drawn_kwh = metered_kwh - self._told[1]
            battery = self.battery
            share = self.phase_share if self._phases_assumed else 1.0
            if drawn_kwh < _EVIDENCE_SHARE * battery.capacity_kwh * share:
                return
            seen = (soc_kwh - self._told[0]) / drawn_kwh
            if self._phases_assumed and self._learn_phases(seen * share):
                seen = 0.0
            elif drawn_kwh < _EVIDENCE_SHARE * battery.capacity_kwh:
                return
            if _PLAUSIBLE_EFFICIENCY[0] <= seen <= _PLAUSIBLE_EFFICIENCY[1]:
                # A lower efficiency is taken as it is, and a higher one only halfway, so that plans err towards ready.
                self._learn(efficiency=min(seen, (seen + battery.efficiency) / 2))
        self._told = soc_kwh, metered_kwh

    def hear_use(self, expected_kwh: float, more_kwh: float) -> None:
        """Learn the consumption from a check that finds `more_kwh` gone than the trips since the last one explain.

        It rises fast and falls slowly, and never below the config's, so that plans err towards ready.
        """
        if expected_kwh < _USE_EVIDENCE_SHARE * self._settings.battery.capacity_kwh:
            return
        if _PLAUSIBLE_USE[0] <= (seen := 1 + more_kwh / expected_kwh) <= _PLAUSIBLE_USE[1]:
            factor = (self._state.learnt.use_factor or 1.0) * (1 + (seen - 1) * (0.5 if seen > 1 else 0.25))
            factor = round(min(factor, _PLAUSIBLE_USE[1]), 2)
            self._learn(use_factor=factor if factor > 1 else 0.0)

    def hear_stop(self, share: float, exact: bool) -> None:
        """The car has ended its own charge at this share, or at least at it."""
        self._state.learnt = own_limit.learnt_from_stop(self._state.learnt, share, exact)

    def hear_limit_passed(self) -> None:
        if self._state.learnt.stops_at:
            self._learn(stops_at=1.0)

    def hear_start(self, waited_from_s: float, utc_s: float) -> None:
        """The car draws. If it had been refusing, that was since `waited_from_s`."""
        zone = self._settings.zone
        waits = self._state.learnt.waits
        if waited_from_s and utc_s - waited_from_s >= own_timer.EVIDENCE_S:
            hours = (own_timer.second_of_day(waited_from_s, zone), own_timer.second_of_day(utc_s, zone))
            self._learn(waits=hours)
        elif waits and own_timer.is_disproved(waits, utc_s, zone):
            self._learn(waits=())

    def hear_least_amps(self, amps: float) -> None:
        if amps != self._state.learnt.least_amps:
            self._learn(least_amps=amps)

    def observe(self, reading: Reading, offered_amps: float, step_s: float, soc_share: float | None) -> None:
        """Learn the rate and the taper from a reading. `soc_share` is from 0 to 1, or None if it is unknown."""
        self._phases_assumed = reading.phases_assumed
        if reading.estimated:
            self._told = None
        if reading.estimated or reading.amps < DRAWING_AMPS or step_s > _LONGEST_STEP_S:
            return
        if not reading.phases_assumed:
            self._watch_phases(reading.phases, step_s)
        amps = reading.amps
        most_amps = self._state.learnt.most_amps
        self._peak_amps = max(self._peak_amps, amps)
        if most_amps and amps > most_amps + _UNUSED_AMPS:
            self._modest_s = 0.0
            self._learn(most_amps=0.0)
        # Many cars take a little less than any offer, so only a wide gap counts as the car holding back.
        # A narrower one does not end that, since the offer is lowered to follow the car.
        if amps < offered_amps - _MODEST_AMPS:
            self._gap_s += step_s
        if amps > offered_amps - _UNUSED_AMPS:
            self._gap_s = 0.0
        if soc_share is not None and soc_share >= _TAPERS_FROM:
            self._watch_taper(amps, step_s, soc_share)
        elif self._gap_s >= _GAP_S and amps > _SLOWER * self._peak_amps:
            self._modest_s += step_s
            if self._modest_s >= _EVIDENCE_S and self._peak_amps < self._settings.max_amps - _MODEST_AMPS:
                self._learn(most_amps=self._peak_amps)

    def _learn_phases(self, gained_share: float) -> bool:
        """From the share of the energy on all wired phases that reached the battery. True if they have changed."""
        wired = self._settings.phases
        seen = gained_share / _USUAL_EFFICIENCY * wired
        phases = round(seen)
        if not 1 <= phases <= math.ceil(wired) or abs(seen - phases) > _PHASES_DOUBT:
            return False
        before = self.phases
        self._learn(phases=phases if phases < wired else 0.0, most_phases=max(phases, self._state.learnt.most_phases))
        return self.phases != before

    def _watch_phases(self, phases: int, step_s: float) -> None:
        self._peak_phases = max(self._peak_phases, phases)
        self._drawn_s += step_s
        if phases > self._state.learnt.most_phases:
            self._learn(most_phases=phases)
        learnt = self._state.learnt.phases
        fewer = self._peak_phases if self._peak_phases < self._settings.phases else 0
        if fewer != learnt and (self._drawn_s >= _PHASES_S or self._peak_phases > learnt > 0):
            self._learn(phases=fewer)

    def _watch_taper(self, amps: float, step_s: float, soc_share: float) -> None:
        # In whole percent, since each change of a learnt figure sends a new request.
        soc_share = min(0.99, int(100 * soc_share) / 100)
        learnt = self._state.learnt
        if amps >= _SLOWER * self.full_amps:
            self._slow_s = 0.0
            if learnt.taper_rate and soc_share > learnt.taper_above + _LATER_TAPER:
                self._learn(taper_above=soc_share)
        elif self._gap_s and amps < _SLOWER * self._peak_amps:
            if not self._slow_s:
                self._slow_from = soc_share
                self._slow_amp_s = 0.0
            self._slow_s += step_s
            self._slow_amp_s += amps * step_s
            if self._slow_s >= _EVIDENCE_S:
                rate = max(0.1, round(20 * self._slow_amp_s / self._slow_s / self.full_amps) / 20)
                self._learn(taper_above=self._slow_from, taper_rate=rate)

    def _learn(self, **figures: Any) -> None:
        self._state.learnt = replace(self._state.learnt, **figures)
