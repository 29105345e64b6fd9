"""What a smart meter says on its P1 port, be that read directly or through a HomeWizard."""

from collections.abc import Sequence

from firmware_bridge.site_meters.measurement import (
    MOST_AMPS,
    MOST_VOLTS,
    MOST_WATTS,
    Measurement,
    MeterError,
    good_for_s,
    needed,
    number,
    signed,
)

SLOW_PERIOD_S = 10.0
_FAST_VERSION = 50
_USUAL_VOLTS = 230.0
_LOWEST_VOLTS = 207.0
_HIGHEST_VOLTS = 253.0
_LIVE_VOLTS = 90.0


def period_s(version: object) -> float:
    """How often a meter speaks. `version` is like 42 for DSMR 4.2; one that gives none is taken to be slow."""
    return 1.0 if (number(version, 1000) or 0) >= _FAST_VERSION else SLOW_PERIOD_S


def of_lines(
    amps: Sequence[object], watts: Sequence[object], volts: Sequence[object], total_w: object, version: object
) -> Measurement:
    power_w = needed(total_w, MOST_WATTS, "power")
    currents = [needed(value, MOST_AMPS, f"current for L{line}") for line, value in enumerate(amps, 1)]
    if list(watts) == [None]:
        watts = [power_w]  # a meter of one line need not repeat its total
    powers = [needed(value, MOST_WATTS, f"power for L{line}") for line, value in enumerate(watts, 1)]
    voltages = [number(value, MOST_VOLTS) for value in volts]
    return Measurement(
        amps=tuple(_refined(*line) for line in zip(currents, powers, voltages, strict=True)),
        power_w=power_w,
        good_for_s=good_for_s(period_s(version)),
        other_values=(*powers, *(value for value in voltages if value is not None)),
    )


def of_total(total_w: object, lines: int) -> Measurement:
    """For DSMR 2.2 and 3, which give only the power of all lines together."""
    power_w = needed(total_w, MOST_WATTS, "power")
    if lines > 1:
        fix = "give the circuit lines = 1 if the supply has one line, or else fit a meter with clamps"
        raise MeterError(f"it gives only the total power, as meters before DSMR 4 do: {fix}")
    # The voltage is not known, so take the one that leaves the least room.
    amps = power_w / (_LOWEST_VOLTS if power_w > 0 else _HIGHEST_VOLTS)
    return Measurement((needed(amps, MOST_AMPS, "power"),), power_w, good_for_s(SLOW_PERIOD_S))


def _refined(amps: float, watts: float, volts: float | None) -> float:
    """Whole amps have lost their fraction. Power over volts has it, but misses reactive current, so take the larger."""
    if amps.is_integer():
        by_power = watts / (volts if volts and volts > _LIVE_VOLTS else _USUAL_VOLTS)
        amps = max(abs(amps), abs(needed(by_power, MOST_AMPS, "power")))
    return signed(amps, watts)
