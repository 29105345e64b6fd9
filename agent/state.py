"""What the agent keeps across a restart. These classes' field names are the format of its state file."""

from dataclasses import dataclass, field
from enum import StrEnum
from typing import ClassVar

from valleyfill.model.habits import PastStay
from valleyfill.model.limits import NO_RESERVE, FailsafeReserve
from valleyfill.model.phases import PhaseUse
from valleyfill.model.slots import Booking, Grid
from valleyfill.model.trips import TripChange
from valleyfill.protocol.messages import Stamp
from valleyfill.protocol.metering import Record


class SocSource(StrEnum):
    """Where a state of charge comes from. The values are stored, and shown as `level_source`."""

    UNKNOWN = "unknown"  # nowhere, so it is only a lower bound
    DRIVER = "driver"
    READER = "reader"
    ESTIMATE = "estimate"  # an earlier one, plus what was metered and less the trips
    CAR = "car"  # the car ended its own charge


@dataclass(frozen=True, slots=True)
class Learnt:
    """What the meter has shown of the car. Each figure is 0 until it has been seen."""

    most_amps: float = 0.0  # of a car that takes less than the charger gives
    efficiency: float = 0.0
    taper_above: float = 0.0
    taper_rate: float = 0.0
    least_amps: float = 0.0  # of a car that has refused less
    phases: float = 0.0  # of a car that uses fewer than are wired
    most_phases: int = 0  # that it has ever drawn on
    use_factor: float = 0.0  # what its trips really take, against the configured consumption
    stops_at: float = 0.0  # the share at which it has ended its own charge
    stops_at_least: float = 0.0  # what a stop is sure to mean, since a driver may change that limit
    waits: tuple[float, ...] = ()  # from and until which second of the day it has refused power, as on a timer


@dataclass(frozen=True, slots=True)
class BeforePlugIn:
    """What was known just before the last plug-in, in case that turns out to have been another car's."""

    soc_kwh: float = 0.0
    doubt_kwh: float = 0.0
    source: str = SocSource.UNKNOWN
    known_s: float = 0.0
    counted_s: float = 0.0
    unchecked_kwh: float = 0.0
    stay_s: float = 0.0
    lent_s: float = 0.0
    metered_kwh: float = 0.0
    burnt_l: float = 0.0
    learnt: Learnt = Learnt()


@dataclass(frozen=True, slots=True)
class Guest:
    """Another car than the driver's is plugged in."""

    kwh: float = 0.0  # that it is to get; 0 for all that it takes
    until_s: float = 0.0
    from_kwh: float = 0.0  # the meter's total when it came
    replugged: bool = False  # the plug has been out, too briefly to end its stay


@dataclass(slots=True)
class CarState:
    """What is known of the car and its meter."""

    soc_kwh: float = field(default=0.0, metadata={"key": "level_kwh"})  # in the battery, as best known
    source: str = SocSource.UNKNOWN  # stored as text, so that a source of a later release still loads
    known_s: float = 0.0  # `soc_kwh` includes every trip before this time
    counted_s: float = 0.0  # the departure of the last trip counted
    plugged: bool = False
    since_s: float = 0.0  # when `plugged` last changed
    counter_kwh: float | None = None  # the charger's, as last read
    metered_kwh: float = 0.0
    lost: bool = False  # taken to have driven off because its charger fell silent, with no unplug seen
    told_s: float = 0.0  # when the driver or the car last gave the state of charge; 0 if that is not known
    reported: float | None = None  # the share that the car's reader last gave
    ahead_kwh: float = 0.0  # counted from the power while the counter stood still, so as not to count it twice
    doubt_kwh: float = 0.0  # how far below `soc_kwh` the truth may lie
    unchecked_kwh: float = 0.0  # what scheduled trips have taken since the state of charge was last checked
    excess_kwh: float = 0.0  # what the car has taken since then beyond what the estimate had space for
    unseen_s: float = 0.0  # for how long since then it was unplugged or not watched, up to its last plug-in
    typed: bool = False  # the last one to give the state of charge was the driver
    stay_s: float = 0.0  # when the stay began. An absence that was no trip does not end one
    left_s: float = 0.0  # when the driver's own car was last unplugged
    lent_s: float = 0.0  # for how long a guest has had its place since
    stopped: bool = False  # the car has ended its own charge in this stay
    stop_added_kwh: float = 0.0  # by how much that raised the low end
    maybe_swapped: bool = False  # the cable was out just long enough to have gone to another car
    before_plug_in: BeforePlugIn | None = None


@dataclass(frozen=True, slots=True)
class Notice:
    """A message to the driver. The key names its cause."""

    key: str
    text: str


@dataclass(slots=True)
class DriverState:
    """What the driver has asked for and been told, and what has been learnt of the car."""

    changes: tuple[TripChange, ...] = ()
    charge_now: bool = False
    burnt_l: float = 0.0  # missing from a hybrid's tank
    learnt: Learnt = Learnt()
    told: tuple[Notice, ...] = ()  # sent, and not yet taken back
    paused: bool = False
    guest: Guest | None = None


@dataclass(frozen=True, slots=True)
class OpenStay:
    """The stay that is not yet in the record: the car is here, or has been gone for only minutes."""

    since_s: float
    from_kwh: float  # the meter's total then
    is_whole: bool = True  # the agent has watched all of it
    seen_s: float = 0.0  # when the car was last seen here. The next three are as of then
    metered_kwh: float = 0.0
    soc_kwh: float = 0.0  # on the grid's side of the losses
    is_level_known: bool = False
    written_s: float | None = None  # the departure that the driver had written for it
    left_s: float = 0.0


@dataclass(frozen=True, slots=True)
class HabitState:
    """What an agent that learns has seen of its driver."""

    record: tuple[PastStay, ...] = ()
    stay: OpenStay | None = None


@dataclass(frozen=True, slots=True)
class HeardClock:
    """What is known of the aggregator's clock. It stays true across a reboot."""

    clock: int = 0  # see Grant.clock
    at_s: float = 0.0
    kernel_behind_s: float | None = 0.0  # how far a synchronised kernel is behind it; None if that is not known


@dataclass(frozen=True, slots=True)
class StateOrigin:
    """The board and the folder in which a state file was written."""

    boards: tuple[str, ...] = ()  # the serial number, or else the addresses built into its network ports
    folder: str = ""
    inode: str = ""  # of the folder


@dataclass(frozen=True, slots=True)
class MeterState:
    """The meter's records that have no receipt yet.

    They are saved in one write with the meter's total, so that a restart counts nothing twice.
    """

    counted_kwh: float = 0.0  # of the meter's total, what is in a record already
    seen_s: float = 0.0
    arrive_s: float | None = None  # of the stay under way
    last_number: int = 0
    growing: Record | None = None  # still being added to, and not yet numbered
    unsent: tuple[Record, ...] = ()
    guest: bool = False  # the stay under way is a guest's


@dataclass(frozen=True, slots=True)
class AgentState:
    """The whole state file."""

    TAG: ClassVar[str] = "agentstate"
    installation: str
    owner: str  # fleet and vehicle; a file with another owner is not used
    car: CarState = field(default_factory=CarState)
    driver: DriverState = field(default_factory=DriverState)
    seq: int = 0
    stamp: Stamp = field(default_factory=Stamp)
    grid: Grid = field(default_factory=Grid)
    booking: Booking = field(default_factory=Booking)
    boot_id: str = ""
    clock_offset_s: float | None = None  # the aggregator's time less the monotonic clock, in that boot
    failsafe: FailsafeReserve = field(default=NO_RESERVE, metadata={"key": "floor"})
    meter: MeterState = field(default_factory=MeterState)
    fallback_w: int = 0
    heard: HeardClock = field(default_factory=HeardClock)
    origin: StateOrigin = field(default_factory=StateOrigin, metadata={"key": "home"})
    habits: HabitState = HabitState()
    phases: PhaseUse | None = None  # that the booking is for, in a fleet with circuits
    safe_amps: float | None = None  # the safe share that came with it, under a site meter
    sun_slots: tuple[int, ...] = ()  # whose optional power is only for surplus
