"""`Polled`, the interface of the drivers here, what they return, and the checks that all their values pass."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

from firmware_bridge.charger import ChargerError

GOOD_FOR_S = 3.0
"""How long a measurement stands, of a meter that measures at least once a second."""
GOOD_FOR_PERIODS = 2.5
MOST_AMPS = 20_000.0
MOST_WATTS = 20e6
MOST_VOLTS = 1000.0
_ABSENT_FIX = "check the meter's clamps and settings, and that lines in the circuit is what the supply has"


class MeterError(ChargerError):
    """A meter or a contact cannot be read. The text gives the cause and the fix, and no secret."""


@dataclass(frozen=True, slots=True)
class Measurement:
    """What a meter has just measured. Import is positive."""

    amps: tuple[float, ...]  # on each line that was asked for
    power_w: float
    good_for_s: float
    other_values: tuple[float, ...] = ()


@dataclass(frozen=True, slots=True)
class Signal:
    """What the grid operator's dimming signal says."""

    active: bool
    limit_w: float | None = None


Outcome = Measurement | Signal | MeterError


class Polled(Protocol):
    """A meter or a contact. It reopens by itself after a failure, and one thread at a time may use it."""

    poll_s: float

    def poll(self) -> Measurement | Signal | None:
        """None if it has measured nothing new. Raises ChargerError. Each of its requests has a time limit."""

    def close(self) -> None: ...


class Repeats:
    """Tells a new measurement from the copy that a device serves until it has the next."""

    def __init__(self) -> None:
        self._last: object = None
        self._last_s = -math.inf

    def is_new(self, said: object, mono_s: float, period_s: float) -> bool:
        if said == self._last and mono_s < self._last_s + period_s:
            return False
        self._last = said
        self._last_s = mono_s
        return True


def outcome(device: Polled) -> Outcome | None:
    try:
        return device.poll()
    except ChargerError as error:
        return MeterError(str(error))


def good_for_s(period_s: float) -> float:
    return max(GOOD_FOR_S, GOOD_FOR_PERIODS * period_s)


def number(value: object, most: float) -> float | None:
    """The value if it is a number that can be true. NaN fails the comparison."""
    if isinstance(value, int | float) and not isinstance(value, bool) and abs(value) <= most:
        return float(value)
    return None


def needed(value: object, most: float, what: str) -> float:
    if value is None:
        raise MeterError(f"it gives no {what}: {_ABSENT_FIX}")
    if (found := number(value, most)) is None:
        raise MeterError(f"it gives a {what} that cannot be true: check the model, and the meter's settings")
    return found


def signed(amps: float, watts: float) -> float:
    """Meters differ in whether a current has a sign, so the power's is taken. No power counts as import."""
    return -abs(amps) if watts < 0 else abs(amps)


def of_lines(amps: Sequence[object], watts: Sequence[object], volts: Sequence[object]) -> Measurement:
    """A measurement from the values of each line, as they came. Only the volts may be absent."""
    currents = [needed(value, MOST_AMPS, f"current for L{line}") for line, value in enumerate(amps, 1)]
    powers = [needed(value, MOST_WATTS, f"power for L{line}") for line, value in enumerate(watts, 1)]
    voltages = [found for value in volts if (found := number(value, MOST_VOLTS)) is not None]
    return Measurement(
        amps=tuple(signed(*pair) for pair in zip(currents, powers, strict=True)),
        power_w=sum(powers),
        good_for_s=GOOD_FOR_S,
        other_values=(*powers, *voltages),
    )
