"""The charger as last seen, and the limits that it and the car set to a plan."""

import math

from agent.charger.activity import ChargerActivity, activity_of
from agent.charger.draw_tracker import DrawTracker
from agent.charger.phase_tracker import PhaseTracker
from agent.settings import Settings
from firmware_bridge.control.loop import Observation
from valleyfill.model.phases import PhaseUse
from valleyfill.model.slots import PowerSchedule


class ChargerView:
    """The last poll of the charger, and the least and the most power that can be planned for."""

    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self._draw_tracker = DrawTracker()
        self._phase_tracker = PhaseTracker(settings.phases)
        self._least_amps = 0.0
        self.ceiling_amps = math.inf  # the safe share, while a site meter has long given no live limit
        self.seen: Observation | None = None
        self.limits = settings.limits(settings.max_amps)
        self.w_per_amp = settings.w_per_amp  # on the phases that the car uses

    def observe(
        self, seen: Observation, usual_amps: float, least_amps: float, least_phases: int, mono_s: float
    ) -> bool:
        """True if the limits were worked out anew.

        `usual_amps` is what the car took in earlier stays, and `least_amps` the least that it seems to start on.
        At least `least_phases` stay booked.
        """
        before = self.seen
        self.seen = seen
        draw_tracker = self._draw_tracker
        # While something else sets the current, a car that takes less than the offer has not chosen to.
        offered_amps = 0.0 if seen.contested else seen.offered_amps
        draw_changed = seen.reading and draw_tracker.observe(seen.reading, offered_amps, mono_s, usual_amps)
        draw_changed = (
            seen.reading and self._phase_tracker.observe(seen.reading, mono_s, least_phases)
        ) or draw_changed
        if before and not draw_changed and least_amps == self._least_amps and _has_same_limits(before, seen):
            return False
        self._least_amps = least_amps
        self._set_limits(seen)
        return True

    def set_ceiling(self, amps: float) -> bool:
        """True if it has changed."""
        if amps == self.ceiling_amps:
            return False
        self.ceiling_amps = amps
        if self.seen:
            self._set_limits(self.seen)
        return True

    def within_ceiling(self, power: PowerSchedule) -> PowerSchedule:
        if self.ceiling_amps == math.inf:
            return power
        return self.limits.held_to(power, self.ceiling_amps * self.w_per_amp)

    @property
    def phases(self) -> float:
        """Those that the limits count on."""
        return self._phase_tracker.phases

    @property
    def phase_use(self) -> PhaseUse:
        tracker = self._phase_tracker
        return PhaseUse(self.w_per_amp, self._settings.w_per_amp, tracker.shown, tracker.may_show_fewer)

    @property
    def contested(self) -> str:
        """What to tell the driver while something else controls the charger."""
        return self.seen.contested if self.seen else ""

    def activity(self) -> ChargerActivity:
        return activity_of(self.seen)

    def _set_limits(self, seen: Observation) -> None:
        settings = self._settings
        watchdog_s = seen.info.watchdog_s if seen.info else 0.0
        least_amps = max(self._least_amps, settings.min_amps)
        most_amps = min(seen.rating_amps, max(self._draw_tracker.most_amps, least_amps))
        if self.ceiling_amps >= least_amps:  # or else the booking is kept for when the meter is back
            most_amps = min(most_amps, self.ceiling_amps)
        self.limits = settings.limits(most_amps, watchdog_s, self.phases, self._least_amps)
        self.w_per_amp = settings.w_per_amp * self.phases / settings.phases


def _has_same_limits(a: Observation, b: Observation) -> bool:
    if (a.contested, a.imposed_amps) != (b.contested, b.imposed_amps):
        return False
    return a.info is b.info and a.rating_amps == b.rating_amps and (a.reading is None) == (b.reading is None)
