"""What the agent's decisions need to know of its vehicle and charger."""

import zlib
from dataclasses import dataclass
from datetime import tzinfo

from firmware_bridge.charger import CAR_REACTION_S, MIN_AMPS, Traits
from firmware_bridge.guard import guard
from valleyfill.model.battery import Battery
from valleyfill.model.limits import Limits, whole_w

CLOCK_SKEW_S = 2.0
_STAGGER_S = (1.0, 8.0)


@dataclass(frozen=True, slots=True)
class Settings:
    vehicle: str
    zone: tzinfo
    battery: Battery
    max_amps: float
    w_per_amp: float
    traits: Traits
    on_vehicle: bool = False

    @property
    def luck(self) -> float:
        """A fixed number from 0 to 1, so that vehicles do not all do the same at once."""
        return zlib.crc32(self.vehicle.encode()) / 2**32

    @property
    def stagger_s(self) -> float:
        return _STAGGER_S[0] + self.luck * (_STAGGER_S[1] - _STAGGER_S[0])

    @property
    def lead_s(self) -> float:
        """Even an agent that dies just before it would turn down then overlaps nobody."""
        return self.traits.watchdog_s + CLOCK_SKEW_S + CAR_REACTION_S

    def limits(self, box_amps: float) -> Limits:
        step_amps = self.traits.step_amps
        most_amps = max(MIN_AMPS, guard(self.max_amps, self.max_amps, box_amps, step_amps, fresh=True).amps)
        return Limits(
            min_w=whole_w(MIN_AMPS * self.w_per_amp),
            max_w=whole_w(most_amps * self.w_per_amp),
            step_w=step_amps * self.w_per_amp,
            lag_s=self.stagger_s + CAR_REACTION_S,
            lead_s=self.lead_s,
        )
