"""The current that the grant allows at one instant, with margins at the edges of its slots."""

from typing import NamedTuple

from agent.charger import failsafe
from agent.charger.limits import ChargerView
from agent.settings import Settings
from valleyfill.model.limits import FailsafeReserve, allowed_w
from valleyfill.model.slots import Grid, PowerSchedule


class Setpoint(NamedTuple):
    """The grant, the charger and the time, from which the current follows."""

    settings: Settings
    view: ChargerView
    grid: Grid
    drawable: PowerSchedule
    reserve: FailsafeReserve
    fallback_w: int
    utc_s: float
    time_trusted: bool
    doubt_s: float  # how far the clock may be off, beyond the usual skew

    def amps(self, wants_power: bool, on_fallback: bool) -> float:
        watts = self._booked_w() if wants_power else 0
        if on_fallback:
            watts = max(watts, self.fallback_w)
        slot = self.grid.slot_at(self.utc_s)
        ceiling_w = failsafe.ceiling_w(self.view.seen, self.reserve, slot, self.settings.w_per_amp)
        return min(watts, ceiling_w) / self.view.w_per_amp

    def has_fallen(self) -> bool:
        """Whether the charger surely draws no more than the grant, so that the grant can be confirmed."""
        seen = self.view.seen
        if seen is None:
            return False
        allowed = max(self._booked_w(), self.fallback_w)
        if seen.reading is None or seen.imposed_amps:
            allowed = max(allowed, self.reserve.at(self.grid.slot_at(self.utc_s)))
        elif seen.info and seen.info.keeps_setpoint:
            allowed = min(allowed, self.reserve.watts)
        return seen.may_draw_amps * self.view.w_per_amp <= allowed + 1e-3

    def lasts_s(self) -> float:
        """The seconds until the current may next change."""
        slot_s = self.grid.slot_s
        lag_s, lead_s = self._margins_s()
        into_s = self.utc_s % slot_s
        return next(edge_s for edge_s in (lag_s, slot_s - lead_s, slot_s + lag_s) if edge_s > into_s) - into_s

    def _booked_w(self) -> int:
        if not self.time_trusted:
            return 0
        return allowed_w(self.drawable, self.grid.slot_s, self.utc_s, *self._margins_s())

    def _margins_s(self) -> tuple[float, float]:
        """How long after a slot's edge the current goes up, and how long before one it goes down."""
        return self.settings.stagger_s + self.doubt_s, self.view.limits.lead_s + self.doubt_s
