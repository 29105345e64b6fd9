"""What every charger driver offers."""

from dataclasses import dataclass
from enum import Enum
from typing import Protocol

MIN_AMPS = 6.0
CAR_REACTION_S = 5.0
"""IEC 61851 gives a car this long to follow a lower current."""


class ChargerError(Exception):
    """The charger did not answer, or not as it should. Trying again may help."""


class SetupError(ValueError):
    """An address or a profile is wrong. Trying again will not help."""


class State(Enum):
    UNPLUGGED = "unplugged"
    PLUGGED = "plugged"
    CHARGING = "charging"  # the car asks for power
    FAULT = "fault"  # hides whether a car is there


@dataclass(frozen=True, slots=True)
class Reading:
    state: State
    amps: float  # on the busiest phase
    power_w: float
    energy_kwh: float | None  # a counter, which may jump or fall back


@dataclass(frozen=True, slots=True)
class Traits:
    """What is known of a model without asking it."""

    step_amps: float
    watchdog_s: float


class Charger(Protocol):
    """Every method returns within a few seconds, or raises ChargerError."""

    def set_amps(self, amps: float) -> None:
        """0 stops."""

    def arm(self) -> float:
        """Make the start-up writes, see that the watchdog is armed, and return the most amps that the box gives."""

    def read(self) -> Reading: ...

    def holds(self, amps: float) -> bool:
        """Whether this setpoint and the watchdog are still in force. A reboot may have lost them."""

    def close(self) -> None: ...
