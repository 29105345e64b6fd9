"""What the agent's decisions need to know of its vehicle and charger."""

import math
import zlib
from dataclasses import dataclass, replace
from datetime import tzinfo

from firmware_bridge.charger import CAR_REACTION_S, Traits
from firmware_bridge.control.guard import guard
from valleyfill.model.battery import Battery
from valleyfill.model.limits import Limits, whole_w

CLOCK_SKEW_S = 2.0
_STAGGER_S = (1.0, 8.0)


@dataclass(frozen=True, slots=True)
class Settings:
    """The fixed facts of one vehicle and its charger, from agent.toml."""

    vehicle: str
    zone: tzinfo
    battery: Battery
    max_amps: float
    w_per_amp: float
    traits: Traits
    on_vehicle: bool = False
    phases: float = 1.0
    min_amps: float = 0.0  # the least that the car charges on; 0 for whatever the charger gives
    stops_at: float = 0.0  # the limit that is set in the car itself; 0 if nobody has said
    car_phases: int = 0  # that the car charges on; 0 if nobody has said
    overhead_w: float = 0.0  # that the car's electronics may take while it charges, on top of its losses

    @property
    def can_learn(self) -> bool:
        """A hybrid cannot run out, and a charger that cannot see the car has nothing to learn from."""
        return self.traits.sees_car and not self.battery.fuel

    @property
    def jitter(self) -> float:
        """A fixed number from 0 to 1, so that vehicles do not all do the same at once."""
        return zlib.crc32(self.vehicle.encode()) / 2**32

    @property
    def stagger_s(self) -> float:
        """How long after a slot's edge this vehicle turns its current up."""
        return _STAGGER_S[0] + self.jitter * (_STAGGER_S[1] - _STAGGER_S[0])

    def with_phases(self, phases: float) -> "Settings":
        return replace(self, phases=phases, w_per_amp=self.w_per_amp * phases / self.phases)

    def limits(
        self, charger_amps: float, watchdog_s: float = 0.0, phases: float = 0.0, least_amps: float = 0.0
    ) -> Limits:
        """The limits that a plan must keep to.

        `watchdog_s` and `phases` are as the charger has shown them. Where one is 0, the configured value counts.
        `least_amps` is what the car seems to need.
        """
        traits = self.traits
        w_per_amp = self.w_per_amp * (phases or self.phases) / self.phases
        most_amps = max(traits.min_amps, guard(self.max_amps, self.max_amps, charger_amps, traits.step_amps, True).amps)
        least_amps = math.ceil(max(self.min_amps, least_amps) / traits.step_amps - 1e-6) * traits.step_amps
        return Limits(
            min_w=whole_w(max(traits.min_amps, min(least_amps, most_amps)) * w_per_amp),
            max_w=whole_w(most_amps * w_per_amp),
            step_w=max(1.0, traits.step_amps * w_per_amp),
            lag_s=self.stagger_s + traits.change_s + CAR_REACTION_S,
            # Early enough for the watchdog to end the charge within the slot, should the agent die just then.
            lead_s=(watchdog_s or traits.watchdog_s) + traits.change_s + CLOCK_SKEW_S + CAR_REACTION_S,
        )
