"""What readers get of the aggregator's core: frozen values, quick to take on its thread and safe to read on any."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import tzinfo
from typing import NamedTuple

from aggregator.ledger.account import Account, LastWord, Silence
from aggregator.ledger.account_states import IN_REACH, AccountState
from aggregator.ledger.ledger import Ledger
from aggregator.operator.at_risk import AtRisk
from aggregator.operator.caps_and_prices import Configured, Inputs
from aggregator.operator.circuit_loads import CircuitLoads
from aggregator.operator.fed import FeedReport
from aggregator.operator.meter_reports import MeterReports
from aggregator.operator.peak.charge import PeakSummary
from aggregator.operator.push_results import LoggedPush
from aggregator.pricing.reprice import Pricing
from aggregator.protocol.link_states import CONNECTED, GRANTING, FleetLinkState
from valleyfill.model.limits import FailsafeReserve, Limits
from valleyfill.model.needs import Needs
from valleyfill.model.slots import Booking, Grid, Now, PowerSchedule
from valleyfill.model.tables import Table
from valleyfill.protocol.messages import Clusters, Stamp, Status


class VehicleSnapshot(NamedTuple):
    """One account. `ledger/account.py` says what its kinds of power are."""

    vehicle: str
    installation: str
    state: AccountState
    heard: Status | None  # the vehicle's last status, which may be from another installation
    cluster: int
    needs: Needs
    limits: Limits
    stamp: Stamp
    grant: Booking
    held: PowerSchedule
    failsafe: FailsafeReserve
    held_failsafes: tuple[FailsafeReserve, ...]
    served: bool  # its grant meets as much of its needs as fits in its battery
    last_word: LastWord
    silence: Silence | None  # also while it is only offline, as after the aggregator has connected anew
    full_circuit: str = ""  # as it was last told
    turn_comes: bool = False  # it lacks a booking only until other chargers have handed their reserves on

    @classmethod
    def of(cls, account: Account, ledger: Ledger, heard: Status | None, full_circuit: str = "") -> "VehicleSnapshot":
        return cls(
            vehicle=account.vehicle,
            installation=account.installation,
            state=ledger.state(account),
            heard=heard,
            cluster=account.cluster,
            needs=account.needs,
            limits=account.limits,
            stamp=account.stamp,
            grant=account.grant,
            held=account.held,
            failsafe=account.failsafe,
            held_failsafes=account.held_failsafes,
            served=account.pending_grant is None and account.key not in ledger.waiting,
            last_word=account.last_word,
            silence=account.silence or (None if account.online else ledger.silence(account, None)),
            full_circuit=full_circuit,
            turn_comes=account.turn.comes,
        )

    @property
    def reachable(self) -> bool:
        return self.state in IN_REACH


class Sample(NamedTuple):
    """The fleet's load at one instant, for the dashboard's chart."""

    utc_s: float
    cap_w: int
    booked_w: int
    metered_w: int


class Holding(NamedTuple):
    """What one vehicle still counts for."""

    known: bool  # or may yet turn out to be, since the aggregator is still listening
    most_w: int
    until_s: float | None  # None if it holds nothing, or a failsafe reserve, which has no end
    confirming: bool


@dataclass(frozen=True, slots=True)
class FleetSnapshot:
    """The whole fleet at one instant."""

    zone: tzinfo
    now: Now
    grid: Grid
    epoch: int
    link: FleetLinkState
    awaits_clock: bool
    shedding: bool  # recalls for a lowered cap are still being made
    recalls_only: bool  # the ledger cannot be saved
    config: Configured
    inputs: Inputs
    caps_w: Sequence[int]  # these three by slot, from now
    booked_w: Sequence[int]
    taken_w: Sequence[int]  # booked, or set aside for pending grants
    overloads_w: PowerSchedule  # of the cap, or of any circuit
    cap_overloads_w: PowerSchedule
    circuits: CircuitLoads | None  # None if the site has none
    meters: MeterReports
    at_risk: AtRisk
    tariff: Table
    pricing: Pricing | None
    clusters: Clusters
    cars: Sequence[VehicleSnapshot]  # but not retired ones that hold nothing
    never_heard: Sequence[str]  # enrolled vehicles with no account
    alarms: Sequence[str]
    refusals: str  # a warning of vehicles whose messages were refused or cut down
    peak: PeakSummary | None = None  # None if no peak is charged for
    # The rest is known only to the daemon, which fills it in.
    name: str = ""
    booking: bool = False  # the broker and the ledger's disk both work
    past: Sequence[Sample] = ()
    pushes: Sequence[LoggedPush] = ()
    feeds: Sequence[FeedReport] = ()
    problems: Sequence[str] = ()  # its own, with the alarms and the refusals

    @property
    def utc_s(self) -> float:
        return self.now.utc_s

    def has_cap(self, index: int = 0) -> bool:
        """False if so many slots from now only the circuits limit the fleet, and the cap stands for what they carry."""
        config = self.config
        return not config.has_only_circuits or self.caps_w[index] < config.fallback_kw() * 1000

    @property
    def connected(self) -> bool:
        return self.link in CONNECTED

    @property
    def listening(self) -> bool:
        """It has yet to hear what the vehicles hold, so it grants nothing."""
        return self.link not in GRANTING
