"""All that can happen to the aggregator's core, and all that the core can ask its shell to do."""

from collections.abc import Mapping
from dataclasses import dataclass

from aggregator.ledger.clock_steps import ClockStep
from aggregator.operator.caps_and_prices import Configured
from aggregator.operator.dry_run import DryRun
from aggregator.operator.fed import FeedRead
from aggregator.operator.in_force import TariffChanged
from aggregator.operator.push_results import LoggedPush
from aggregator.operator.release import ReleaseAnswer
from aggregator.pricing.forecast import Forecast
from aggregator.pricing.reprice import Pricing, PricingInput
from aggregator.protocol.vehicle_limits import Roster
from aggregator.site_meter.readings import DimmingRead, MeterRead
from aggregator.site_meter.surplus import SolarShare
from aggregator.stored import Changes
from valleyfill.model.errors import FormatError
from valleyfill.protocol.link_events import LinkEvent, Publish, Received
from valleyfill.protocol.metering import Records


@dataclass(frozen=True, slots=True)
class Tick:
    """Do what is due. Send it after each batch of other events, and at `Fleet.due_s`."""


@dataclass(frozen=True, slots=True)
class Committed:
    """The changes of a `Commit` are on disk."""


@dataclass(frozen=True, slots=True)
class CommitFailed:
    problem: str


@dataclass(frozen=True, slots=True)
class ConfigChanged:
    config: Configured
    forecast: Forecast


@dataclass(frozen=True, slots=True)
class RosterChanged:
    roster: Roster
    fallbacks_w: Mapping[str, int]


@dataclass(frozen=True, slots=True)
class ClockChecked:
    synchronised: bool  # by the kernel's word


@dataclass(frozen=True, slots=True)
class Repriced:
    pricing: Pricing | None  # None if the work failed


@dataclass(frozen=True, slots=True)
class Release:
    """The operator frees a silent vehicle's power. A `ReleaseAnswer` comes back."""

    vehicle: str


FleetEvent = (
    LinkEvent
    | MeterRead
    | DimmingRead
    | FeedRead
    | Tick
    | Committed
    | CommitFailed
    | ConfigChanged
    | RosterChanged
    | ClockChecked
    | Repriced
    | Release
)


@dataclass(frozen=True, slots=True)
class Commit:
    """Save these changes. The very next event must be `Committed` or `CommitFailed`, which gives the grants to send."""

    changes: Changes


@dataclass(frozen=True, slots=True)
class Reprice:
    """Run `pricing.reprice` on this, on any thread, and answer with `Repriced`."""

    work: PricingInput


@dataclass(frozen=True, slots=True)
class KeepRecords:
    vehicle: str
    records: Records


@dataclass(frozen=True, slots=True)
class MessageRefused:
    """A vehicle's message has changed nothing."""

    message: Received
    error: FormatError


@dataclass(frozen=True, slots=True)
class GrantsAdopted:
    """Vehicles held grants that the ledger lacked, so it was lost or restored from a backup."""

    count: int


@dataclass(frozen=True, slots=True)
class ClockAwaited:
    """After a reboot nothing is granted until NTP has set the clock."""

    waiting: bool


FleetEffect = (
    Publish
    | Commit
    | Reprice
    | DryRun
    | KeepRecords
    | SolarShare
    | LoggedPush
    | TariffChanged
    | ReleaseAnswer
    | MessageRefused
    | GrantsAdopted
    | ClockStep
    | ClockAwaited
)
