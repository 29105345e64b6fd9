"""What the agent keeps of its driver and has learnt of its car. The field names are part of its state file's format."""

from dataclasses import dataclass

from valleyfill.model.trips import TripChange


@dataclass(frozen=True, slots=True)
class Learnt:
    """Each is 0 until it has been seen."""

    most_amps: float = 0.0  # of a car that takes less than the charger gives
    efficiency: float = 0.0
    taper_above: float = 0.0
    taper_rate: float = 0.0


@dataclass(frozen=True, slots=True)
class Notice:
    key: str
    text: str


@dataclass(slots=True)
class DriverState:
    changes: tuple[TripChange, ...] = ()
    charge_now: bool = False
    burnt_l: float = 0.0  # missing from a hybrid's tank
    learnt: Learnt = Learnt()
    told: tuple[Notice, ...] = ()  # sent, and not yet taken back
