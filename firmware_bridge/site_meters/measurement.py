"""`SiteMeter`, the interface of every site meter's driver, and the checks that all their values pass."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

from firmware_bridge.charger import ChargerError

GOOD_FOR_S = 3.0
"""How long a measurement stands, of a meter that measures at least once a second."""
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


class SiteMeter(Protocol):
    """One meter. It reopens by itself after a failure, and one thread at a time may use it."""

    poll_s: float

    def poll(self) -> Measurement | None:
        """None if it has measured nothing new. Raises ChargerError, and returns within seconds whatever happens."""

    def close(self) -> None: ...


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


def of_lines(
    amps: Sequence[object], watts: Sequence[object], volts: Sequence[object], good_for_s: float = GOOD_FOR_S
) -> Measurement:
    """A measurement from the values of each line, as they came. Only the volts may be absent."""
    currents = [needed(value, MOST_AMPS, f"current for L{line}") for line, value in enumerate(amps, 1)]
    powers = [needed(value, MOST_WATTS, f"power for L{line}") for line, value in enumerate(watts, 1)]
    voltages = [found for value in volts if (found := number(value, MOST_VOLTS)) is not None]
    return Measurement(
        amps=tuple(signed(*pair) for pair in zip(currents, powers, strict=True)),
        power_w=sum(powers),
        good_for_s=good_for_s,
        other_values=(*powers, *voltages),
    )
