"""What each site meter reads and has found, and who would be left with nothing by `safe_amps`."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from aggregator.ledger.account import Account
from aggregator.ledger.circuit_headroom import CircuitHeadroom
from aggregator.ledger.ledger import Ledger
from aggregator.site_meter.clamp_check import Finding
from aggregator.site_meter.readings import MeterReading
from aggregator.site_meter.site_meters import SiteMeters
from aggregator.wiring.loading import Kind


class MeterReport(NamedTuple):
    reading: MeterReading | None
    problem: str
    findings: Mapping[str, Finding]  # by vehicle


class LiveReport(NamedTuple):
    """One vehicle under a meter."""

    amps: float | None  # its live limit; None if it has none
    held_by: str  # the circuit that keeps it below its grant
    safe_amps: float


@dataclass(frozen=True, slots=True)
class MeterReports:
    """A site's meters at one instant."""

    meters: Mapping[str, MeterReport] = field(default_factory=dict)  # by circuit
    vehicles: Mapping[str, LiveReport] = field(default_factory=dict)
    left_out: Sequence[tuple[str, str]] = ()  # vehicles that must fit in a circuit's `safe_amps`, and do not

    @classmethod
    def of(cls, site: SiteMeters, ledger: Ledger) -> "MeterReports":
        if not site.meters or (circuits := ledger.circuits) is None:
            return cls()
        under = [account for account in ledger.accounts.values() if account.safe_amps is not None and account.online]
        vehicles = {}
        for account in under:
            car = site.cars.get(account.key)
            amps, held_by, is_lost = car.told if car and car.told and not car.is_silent else (None, "", False)
            vehicles[account.vehicle] = LiveReport(amps, "" if is_lost else held_by, account.safe_amps or 0.0)
        return cls(
            meters={n: MeterReport(m.reading, m.problem, dict(m.clamps.findings)) for n, m in site.meters.items()},
            vehicles=vehicles,
            left_out=[(each.vehicle, name) for each in under if (name := _left_out_by(ledger, circuits, each))],
        )


def _left_out_by(ledger: Ledger, circuits: CircuitHeadroom, account: Account) -> str:
    """The circuit whose `safe_amps` never holds a vehicle's least power, or does not beside what others have."""
    if not account.seq or account.grant.firm or account.grant.optional:
        return ""
    for place, per_w, per_reserve_w in zip(*circuits.loading(account), strict=True):
        limit = circuits.loadings.limits[place]
        if limit.kind is Kind.SAFE:
            least = max(account.limits.min_w * per_w, account.least_failsafe_w * per_reserve_w)
            has_reserve = account.failsafe.watts >= account.least_failsafe_w > 0
            is_crowded = account.key in ledger.waiting and not has_reserve and circuits.spares([place]).min() < least
            if least > limit.most or (least and is_crowded):
                return limit.circuit
    return ""
