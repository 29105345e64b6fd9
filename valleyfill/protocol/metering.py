"""The meter's records, which an agent keeps until they are acknowledged. The field names are the format."""

from dataclasses import dataclass
from typing import ClassVar

from valleyfill.model.needs import MAX_ENERGY_KWH

MAX_BATCH = 500
_LAST_S = 7e9


@dataclass(frozen=True, slots=True)
class Record:
    """Energy drawn within one stay. It never changes once it has a number, so a repeat can be told from news."""

    number: int
    arrive_s: float
    start_s: float
    end_s: float
    kwh: float
    max_w: int  # the most that the car could have drawn
    left: bool = False  # the stay ended at `end_s`
    guest: bool = False  # the whole stay was another car's, and is billed apart

    def __post_init__(self) -> None:
        if not (0 <= self.start_s <= self.end_s <= _LAST_S and 0 <= self.arrive_s <= _LAST_S):
            raise ValueError("a record's times are out of range")
        if not 0 <= self.kwh <= MAX_ENERGY_KWH:
            raise ValueError("a record's energy is out of range")


@dataclass(frozen=True, slots=True)
class Records:
    """A batch of an agent's meter records, oldest first."""

    TAG: ClassVar[str] = "records"
    installation: str
    records: tuple[Record, ...]

    def __post_init__(self) -> None:
        if not 1 <= len(self.records) <= MAX_BATCH:
            raise ValueError("too few or too many records")


@dataclass(frozen=True, slots=True)
class Receipt:
    """The aggregator's acknowledgement: the records up to this number are on its disk."""

    TAG: ClassVar[str] = "receipt"
    installation: str
    number: int
