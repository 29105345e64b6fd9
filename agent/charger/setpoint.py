"""The current that the grant allows at one instant, with margins at the edges of its slots."""

import math
from typing import NamedTuple

from agent.charger import failsafe
from agent.charger.limits import ChargerView
from agent.settings import Settings
from valleyfill.model.limits import FailsafeReserve, allowed_w
from valleyfill.model.phases import PhaseUse
from valleyfill.model.slots import Grid, PowerSchedule


class Setpoint(NamedTuple):
    """The grant, the charger and the time, from which the current follows."""

    settings: Settings
    view: ChargerView
    grid: Grid
    drawable: PowerSchedule
    reserve: FailsafeReserve
    fallback_w: int
    phases: PhaseUse | None  # that the grant is for, in a fleet with circuits
    utc_s: float
    time_trusted: bool
    doubt_s: float  # how far the clock may be off, beyond the usual skew

    def amps(self, wants_power: bool, on_fallback: bool) -> float:
        amps = self._booked_amps() if wants_power else 0.0
        if on_fallback:
            amps = max(amps, self._reserve_amps(self.fallback_w))
        slot = self.grid.slot_at(self.utc_s)
        ceiling_w = failsafe.ceiling_w(self.view.seen, self.reserve, slot, self.settings.w_per_amp)
        return min(amps, self._reserve_amps(ceiling_w))

    def reserved_amps(self) -> float:
        return self._reserve_amps(self.reserve.at(self.grid.slot_at(self.utc_s)))

    def has_fallen(self, most_amps: float = math.inf) -> bool:
        """Whether the charger surely draws no more than the grant and `most_amps`, so that it can be confirmed."""
        seen = self.view.seen
        if seen is None:
            return False
        amps = max(min(self._booked_amps(), most_amps), self._reserve_amps(self.fallback_w))
        if seen.reading is None or seen.imposed_amps:
            amps = max(amps, self.reserved_amps())
        elif seen.info and seen.info.keeps_setpoint:
            amps = min(amps, self._reserve_amps(self.reserve.watts))
        return seen.may_draw_amps <= amps + 1e-6

    def lasts_s(self) -> float:
        """The seconds until the current may next change."""
        slot_s = self.grid.slot_s
        lag_s, lead_s = self._margins_s()
        into_s = self.utc_s % slot_s
        return next(edge_s for edge_s in (lag_s, slot_s - lead_s, slot_s + lag_s) if edge_s > into_s) - into_s

    def taken_power(self) -> PowerSchedule:
        """What the car gets of its grant. That is less if the grant is for more phases than it uses."""
        share = self.view.w_per_amp / self._granted_w_per_amp()
        power = self.drawable if share == 1 else {slot: int(watts * share) for slot, watts in self.drawable.items()}
        return self.view.within_ceiling(power)

    def _booked_amps(self) -> float:
        if self.phases and not self.phases.covers(self.view.phase_use):
            return 0.0
        return self._booked_w() / self._granted_w_per_amp()

    def _granted_w_per_amp(self) -> float:
        """With circuits, a car on fewer phases than its grant is for gets no more amps for its watts."""
        if self.phases is None:
            return self.view.w_per_amp
        return max(self.phases.w_per_amp, self.view.w_per_amp if self.phases.shown else self.settings.w_per_amp)

    def _reserve_amps(self, watts: float) -> float:
        """With circuits, a failsafe reserve is counted as spread over all phases."""
        if self.phases is None:
            return watts / self.view.w_per_amp
        return watts / max(self.settings.w_per_amp, self.phases.wired_w_per_amp)

    def _booked_w(self) -> int:
        if not self.time_trusted:
            return 0
        return allowed_w(self.drawable, self.grid.slot_s, self.utc_s, *self._margins_s())

    def _margins_s(self) -> tuple[float, float]:
        """How long after a slot's edge the current goes up, and how long before one it goes down."""
        return self.settings.stagger_s + self.doubt_s, self.view.limits.lead_s + self.doubt_s
