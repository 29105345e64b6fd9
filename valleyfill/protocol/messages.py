"""The messages between agent and aggregator. Their field names are the format: see docs/protocol.md."""

from dataclasses import dataclass, field
from typing import ClassVar

from valleyfill.model.limits import NO_DRAW, NO_RESERVE, FailsafeDraw, FailsafeReserve, Limits
from valleyfill.model.needs import OPEN_END_S, Needs
from valleyfill.model.phases import ALL_THREE, PhaseUse
from valleyfill.model.slots import MAX_POWER_W, Booking, Grid, PowerSchedule
from valleyfill.protocol.codec import Series
from valleyfill.protocol.topics import is_name

FEATURES = 48
MAX_CLUSTERS = 200
MAX_AMPS = 1000.0
LIVE_LIMIT_LASTS_S = 6.0


@dataclass(frozen=True, slots=True, order=True)
class Stamp:
    """A grant's version. It orders one vehicle's grants, across ledgers too."""

    epoch: int = 0
    revision: int = 0


@dataclass(frozen=True, slots=True)
class Holdings:
    """What an agent believes that it may draw. A ledger that has lost track starts from this."""

    stamp: Stamp = Stamp()
    slot_s: int = Grid().slot_s
    power: PowerSchedule = field(default_factory=dict)
    failsafe: FailsafeReserve = field(default=NO_RESERVE, metadata={"key": "floor"})
    phases: PhaseUse | None = None  # that the power is for
    safe_amps: float = 0.0

    def __post_init__(self) -> None:
        Grid(self.slot_s)
        _check_amps(self.safe_amps)


@dataclass(frozen=True, slots=True, order=True)
class Run:
    """Identifies one process of an agent, by the aggregator's clock at the first answer that it got.

    A process that hears of a later run under its own installation has a twin: a copy that is running too.
    """

    clock: int = 0
    since_s: float = 0.0


@dataclass(frozen=True, slots=True)
class Hello:
    """An agent asks for its current grant and the time."""

    TAG: ClassVar[str] = "hello"
    installation: str
    nonce: int
    holdings: Holdings
    run: Run = Run()


@dataclass(frozen=True, slots=True)
class Request:
    """An agent asks to book its whole power schedule, and reports its needs."""

    TAG: ClassVar[str] = "request"
    installation: str
    nonce: int
    seq: int
    basis: Stamp  # the grant that this plan started from
    cluster: int
    plugged: bool
    needs: Needs
    limits: Limits
    firm: PowerSchedule
    optional: PowerSchedule
    failsafe_draw: FailsafeDraw = field(default=NO_DRAW, metadata={"key": "unattended"})
    run: Run = Run()
    phases: PhaseUse | None = None  # told only once a grant has named some
    has_cut_grant: bool = False  # the agent has given up some of its grant for other phases, and needs a new one


@dataclass(frozen=True, slots=True)
class Confirm:
    """The agent has saved this grant, and its charger draws no more than it."""

    TAG: ClassVar[str] = "confirm"
    installation: str
    stamp: Stamp


@dataclass(frozen=True, slots=True)
class Grant:
    """The aggregator's statement of all that a vehicle holds.

    With a nonce it answers a question. Without one it is a recall or an offer.
    """

    TAG: ClassVar[str] = "grant"
    installation: str
    stamp: Stamp
    seq: int  # of the last request taken
    nonce: int
    taken: bool  # whether the request that it answers was taken; a stale one is not
    time_s: float
    grid: Grid
    booking: Booking
    room_w: Series  # what else is free, from the slot of `time_s`
    confirm: bool  # the agent owes a `Confirm`
    failsafe: FailsafeReserve = field(default=NO_RESERVE, metadata={"key": "floor"})
    fallback_w: int = 0  # may be drawn at any time; the failsafe reserve holds the room for it
    clock: int = 0  # changes when the aggregator's clock steps. The slots count only by that clock's time
    synchronised: bool = True  # the aggregator's kernel says that this clock is synchronised
    run: Run = Run()  # the agent's latest process that has spoken under this installation
    cut_down: str = ""  # why the last request was cut down, for the driver
    failsafe_room_w: int | None = None  # if its failsafe reserve does not fit: the largest that would
    pulse_s: float = 0.0  # how often to repeat its `Presence` while its car is still to charge; 0 for never
    turn_comes: bool = False  # what it lacks for its next departure is set aside, after other chargers' reserves
    # The rest is only for a fleet with circuits.
    phases: PhaseUse | None = None  # that the booking is for
    balance_counts: bool = False  # a circuit on its way limits unbalance, so a car on all three phases should say so
    circuit_prices: Series = ()  # what its circuits add to the adjusted prices, from the slot of `time_s`
    full_circuit: str = ""  # the one that holds it back most, if one does
    safe_amps: float | None = None  # its safe share: the most that it may draw with no `LiveLimit`. None under no meter


@dataclass(frozen=True, slots=True)
class Draw:
    """Under a site meter, an agent says what its car draws and would like to. Each is answered by a `LiveLimit`."""

    TAG: ClassVar[str] = "draw"
    installation: str
    sent_s: float  # by the agent's monotonic clock
    amps: float = 0.0  # on the busiest phase
    power_w: int = 0
    phases: tuple[int, ...] = ()  # those of the charger that carry current; none if it does not say
    estimated: bool = False  # nothing was measured
    wanted_amps: float = 0.0  # what its grant allows now
    sun_amps: float = 0.0  # what its grant allows as far as there is surplus for it

    def __post_init__(self) -> None:
        _check_amps(self.amps, self.wanted_amps, self.sun_amps)
        if self.power_w > MAX_POWER_W or self.phases != tuple(phase for phase in ALL_THREE if phase in self.phases):
            raise ValueError("the power or the phases are out of range")


@dataclass(frozen=True, slots=True)
class LiveLimit:
    """The most that a vehicle may draw by the site meters. It is never saved, and never allows more than the grant.

    It lapses `LIVE_LIMIT_LASTS_S` after the `Draw` that it names was sent, so a delay can only shorten it.
    """

    TAG: ClassVar[str] = "live"
    installation: str
    stamp: Stamp  # orders the live limits, and has nothing to do with that of a grant
    draw_sent_s: float
    amps: float = 0.0
    circuit: str = ""  # the one that holds it below what it wants, if one does
    meter_lost: bool = False  # of that circuit, so only the safe share may be drawn


@dataclass(frozen=True, slots=True)
class Busy:
    """The aggregator has dropped a question: it is overloaded, or it has `refused` it."""

    TAG: ClassVar[str] = "busy"
    retry_s: float  # before asking again
    refused: str = ""  # the reason, for the driver


@dataclass(frozen=True, slots=True)
class Clusters:
    """The fleet's typical days. An agent listens to the prices of the one nearest to its own day."""

    TAG: ClassVar[str] = "clusters"
    version: int
    centroids: tuple[Series, ...]
    kinds: tuple[str, ...]
    scales: Series  # each feature's weight in the distance
    timezone: str = ""  # in which the hours of the centroids are counted

    def __post_init__(self) -> None:
        if not 1 <= len(self.centroids) == len(self.kinds) <= MAX_CLUSTERS:
            raise ValueError("centroids and kinds do not match")
        if any(len(row) != FEATURES for row in (*self.centroids, self.scales)):
            raise ValueError(f"a day has {FEATURES} features")


@dataclass(frozen=True, slots=True)
class Prices:
    """The prices and the load that one cluster plans by, over the horizon from the slot of `time_s`."""

    TAG: ClassVar[str] = "prices"
    clusters_version: int
    time_s: float
    grid: Grid
    adjusted: Series
    tariff: Series
    estimated: Series  # 1 where the tariff is an estimate
    cap_w: Series
    booked_w: Series
    expected_w: Series  # of vehicles yet to announce themselves
    spread_s: float  # the time over which agents spread their re-plans
    early_share: float = 0.0  # of drivers who leave over an hour before the time that they stated
    missing_price: float = 0.0  # of a kWh that a car leaves without; 0 if the operator has set none
    surplus_w: Series = ()  # what each vehicle can expect of the site's own panels; none if there are none
    export_price: float | None = None  # of that

    def __post_init__(self) -> None:
        series = (self.adjusted, self.tariff, self.estimated, self.cap_w, self.booked_w, self.expected_w)
        if any(len(values) != self.grid.slots for values in series):
            raise ValueError("a series does not cover the horizon")


class Quirk:
    """The words of `Status.quirks`. Others are ignored."""

    PHASES = "phases"
    OVERDRAW = "overdraw"
    DISK = "disk"
    CONTESTED = "contested"


class Mounted:
    """The words of `Status.mounted`."""

    AT_CHARGER = "charger"
    ON_VEHICLE = "vehicle"


@dataclass(frozen=True, slots=True)
class Status:
    """An agent's report of what its charger and car are doing, and of what it holds."""

    TAG: ClassVar[str] = "status"
    installation: str
    state: str
    power_w: int
    metered_kwh: float  # since installation
    shortfall_kwh: float
    holdings: Holdings
    estimated: bool = False  # the charger has no meter
    quirks: tuple[str, ...] = ()
    mounted: str = ""  # where the agent is; empty if it does not say
    to_charge: bool | None = None  # a car is plugged in and has charging left to do; None if it does not say
    pulse_s: float = 0.0  # until its next status, the agent speaks at least this often; 0 promises nothing
    guest: bool = False  # another car has the charger. `shortfall_kwh` then covers both
    first_short_s: float = 0.0  # the first departure that is short; 0 if it does not say

    def __post_init__(self) -> None:
        if not is_name(self.state):
            raise ValueError("a state is one word")
        if not 0 <= self.first_short_s <= OPEN_END_S:
            raise ValueError("a departure is out of range")


@dataclass(frozen=True, slots=True)
class Presence:
    """Whether an agent is connected. The broker sends the offline one, as the agent's last will."""

    TAG: ClassVar[str] = "presence"
    installation: str
    online: bool


def _check_amps(*currents: float) -> None:
    if not all(0 <= amps <= MAX_AMPS for amps in currents):
        raise ValueError("a current is out of range")
