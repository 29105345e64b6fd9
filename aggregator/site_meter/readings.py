"""What a site meter and a dimming signal say, whatever their models."""

from dataclasses import dataclass, field


@dataclass(frozen=True, slots=True)
class MeterReading:
    """All that flows through one circuit, the chargers too. Import is positive, and export negative."""

    amps: tuple[float, ...]  # on L1 and on each further line that the circuit has. None is ever filled in
    power_w: float  # net over the lines
    # After this long with no further reading, the meter counts as lost. It varies even if the meter is frozen.
    good_for_s: float = field(compare=False)
    # Whatever else it said, such as volts. A meter that is alive seldom says all the same twice.
    other_values: tuple[float, ...] = ()


@dataclass(frozen=True, slots=True)
class MeterRead:
    """An event: the meter of a circuit has just measured this, or cannot be read."""

    circuit: str
    reading: MeterReading | None
    problem: str = ""  # whole sentences for the operator, with the cause and the fix


@dataclass(frozen=True, slots=True)
class DimmingRead:
    """An event: the grid operator's signal has just been read, or cannot be."""

    active: bool | None  # None if it cannot be read
    limit_kw: float | None = None  # if the signal names one
    problem: str = ""
