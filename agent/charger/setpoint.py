"""What the grant lets the charger be given at one instant."""

import math
from typing import NamedTuple

from agent.charger import failsafe
from agent.charger.limits import ChargerView
from agent.protocol.client import BookingClient
from agent.protocol.clock import AgentClock
from agent.settings import Settings
from valleyfill.model.limits import allowed_w


class Setpoint(NamedTuple):
    settings: Settings
    booking_client: BookingClient
    time: AgentClock
    view: ChargerView
    utc_s: float

    def amps(self, wants_power: bool, fallback_w: int) -> float:
        return min(max(self._booked_w() if wants_power else 0, fallback_w), self.ceiling_w()) / self.view.w_per_amp

    def ceiling_w(self) -> float:
        """What the booked floor allows."""
        if self.view.seen is None:
            return math.inf
        slot = self.booking_client.grid.slot_at(self.utc_s)
        return failsafe.ceiling_w(self.view.seen, self.booking_client.failsafe, slot, self.settings.w_per_amp)

    def has_fallen(self) -> bool:
        """Whether the charger surely draws no more than the grant, so that it can be confirmed."""
        seen = self.view.seen
        booking_client = self.booking_client
        if seen is None:
            return False
        allowed = max(self._booked_w(), booking_client.fallback_w)
        if seen.reading is None or seen.imposed_amps:
            allowed = max(allowed, booking_client.failsafe.at(booking_client.grid.slot_at(self.utc_s)))
        elif seen.box and seen.box.keeps_setpoint:
            allowed = min(allowed, booking_client.failsafe.watts)
        return seen.may_draw_amps * self.view.w_per_amp <= allowed + 1e-3

    def lasts_s(self) -> float:
        """Until the current may next change."""
        slot_s = self.booking_client.grid.slot_s
        (lag_s, lead_s) = self._margins_s()
        into_s = self.utc_s % slot_s
        return next(edge_s for edge_s in (lag_s, slot_s - lead_s, slot_s + lag_s) if edge_s > into_s) - into_s

    def _booked_w(self) -> int:
        if not self.time.trusted:
            return 0
        return allowed_w(self.booking_client.drawable, self.booking_client.grid.slot_s, self.utc_s, *self._margins_s())

    def _margins_s(self) -> tuple[float, float]:
        """After an edge, and before one."""
        doubt_s = self.time.doubt_s(self.utc_s)
        return self.settings.stagger_s + doubt_s, self.view.limits.lead_s + doubt_s
