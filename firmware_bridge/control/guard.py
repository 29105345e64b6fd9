"""The one guard, which every current passes on its way to a charger. It can only lower a current, and says why."""

import math
from typing import NamedTuple

from firmware_bridge.charger import MIN_AMPS


class Verdict(NamedTuple):
    """The current that may be offered, and what limits it."""

    amps: float
    reason: str


def guard(
    granted_amps: float,
    circuit_amps: float,
    rating_amps: float,
    step_amps: float,
    fresh: bool,
    min_amps: float = MIN_AMPS,
) -> Verdict:
    """`rating_amps` is what the charger and its cable are rated for; `fresh`, whether it has answered lately."""
    if not fresh:
        return Verdict(0.0, "the charger has not answered lately")
    bounds = ((granted_amps, "the grant"), (circuit_amps, "the circuit"), (rating_amps, "the charger's rating"))
    if not all(0 <= amps < math.inf for amps, _ in bounds):
        return Verdict(0.0, "a limit is not a usable current")
    amps, reason = min(bounds, key=lambda bound: bound[0])
    amps = round(math.floor(amps / step_amps + 1e-6) * step_amps, 3)
    return Verdict(amps, reason) if amps >= min_amps else Verdict(0.0, f"{reason} is below {min_amps:g} A")
