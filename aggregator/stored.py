"""What the aggregator keeps across a restart, and what one commit changes in it."""

from collections.abc import Sequence
from dataclasses import dataclass, field

from aggregator.ledger.account import Entry, Key
from aggregator.ledger.clock_steps import ClockEpoch
from aggregator.operator.caps_and_prices import Inputs
from aggregator.site_meter.building_forecast import BuildingHistory


@dataclass(frozen=True, slots=True)
class Stored:
    epoch: int = 0
    inputs: Inputs = field(default_factory=Inputs)
    entries: tuple[Entry, ...] = ()
    clock_epoch: ClockEpoch | None = None
    building: BuildingHistory = field(default_factory=BuildingHistory)


@dataclass(frozen=True, slots=True)
class Changes:
    """None stands for a value that has not changed."""

    epoch: int | None = None
    inputs: Inputs | None = None
    clock_epoch: ClockEpoch | None = None
    closed: Sequence[Key] = ()  # to delete, before the entries are written
    entries: Sequence[Entry] = ()
    building: BuildingHistory | None = None

    def __bool__(self) -> bool:
        return bool(self.epoch or self.inputs or self.clock_epoch or self.closed or self.entries or self.building)
