"""What the agent keeps across a restart. The field names are the format of its state file."""

from dataclasses import dataclass, field
from typing import ClassVar

from agent.protocol.clock import Heard
from agent.protocol.identity import Home
from agent.protocol.meter_log import MeterState
from agent.vehicle.driver_state import DriverState
from valleyfill.model.limits import NO_RESERVE, FailsafeReserve
from valleyfill.model.slots import Booking, Grid
from valleyfill.protocol.messages import Stamp


@dataclass(slots=True)
class CarState:
    soc_kwh: float = field(
        default=0.0, metadata={"key": "level_kwh"}
    )  # in the battery; a lower bound while the source is "unknown"
    source: str = "unknown"  # or "driver", "reader", "estimate", "car"
    known_s: float = 0.0  # the level counts every trip before this time
    counted_s: float = 0.0  # the departure of the last trip counted
    plugged: bool = False
    since_s: float = 0.0  # when `plugged` last changed
    counter_kwh: float | None = None  # the charger's, as last read
    metered_kwh: float = 0.0
    lost: bool = False  # taken to have driven off because its charger fell silent, with no unplug seen
    told_s: float = 0.0  # when the driver or the car last gave the level; 0 if that is not known
    reported: float | None = None  # the share that the car's reader last gave
    ahead_kwh: float = 0.0  # metered by power while the counter stood still, which its next step may hold


@dataclass(frozen=True, slots=True)
class AgentState:
    TAG: ClassVar[str] = "agentstate"
    installation: str
    owner: str  # fleet and vehicle: a card that turns up elsewhere starts afresh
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
    heard: Heard = field(default_factory=Heard)
    home: Home = field(default_factory=Home)
