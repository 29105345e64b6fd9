"""The fleet at one instant. It is quick to take on the daemon's thread, and safe to read on any other."""

from dataclasses import dataclass
from datetime import tzinfo
from typing import NamedTuple

from aggregator.core import Fleet
from aggregator.operator.pushes import LoggedPush
from aggregator.pricing.reprice import Pricing
from valleyfill.model.limits import FailsafeReserve, Limits
from valleyfill.model.needs import Needs
from valleyfill.model.slots import Booking, Grid, PowerSchedule
from valleyfill.model.tables import Table
from valleyfill.protocol.messages import Clusters, Status


class VehicleSnapshot(NamedTuple):
    vehicle: str
    installation: str
    reachable: bool
    heard: Status | None
    cluster: int
    needs: Needs
    limits: Limits
    grant: Booking
    held: PowerSchedule
    failsafe: FailsafeReserve
    held_failsafes: tuple[FailsafeReserve, ...]
    served: bool  # the ledger knows that its grant meets what fits in its battery


class Sample(NamedTuple):
    utc_s: float
    cap_w: int
    booked_w: int
    metered_w: int


@dataclass(frozen=True, slots=True)
class FleetSnapshot:
    name: str
    zone: tzinfo
    utc_s: float
    grid: Grid
    listening: bool
    booking: bool  # the broker and the ledger's disk both work
    caps_w: list[int]  # by slot, from now
    booked_w: list[int]
    past: list[Sample]
    tariff: Table
    pricing: Pricing | None
    clusters: Clusters
    cars: list[VehicleSnapshot]
    trusted: frozenset[str]
    pushes: list[LoggedPush]
    problems: list[str]


def take_snapshot(
    name: str, fleet: Fleet, past: list[Sample], pushes: list[LoggedPush], problems: list[str], booking: bool
) -> FleetSnapshot:
    ledger = fleet.ledger
    statuses = fleet.handler.statuses
    cars = [
        VehicleSnapshot(
            *key,
            ledger.is_reachable(a),
            statuses.get(a.vehicle),
            a.cluster,
            a.needs,
            a.limits,
            a.grant,
            a.held,
            a.failsafe,
            a.held_failsafes,
            a.pending_grant is None and key not in ledger.waiting,
        )
        for key, a in ledger.accounts.items()
    ]
    return FleetSnapshot(
        name=name,
        zone=fleet.zone,
        utc_s=ledger.now.utc_s,
        grid=ledger.grid,
        listening=fleet.listening,
        booking=booking,
        caps_w=list(map(ledger.cap_w, ledger.slots)),
        booked_w=list(map(ledger.bound_w, ledger.slots)),
        past=past,
        tariff=fleet.tariff,
        pricing=fleet.pricing,
        clusters=fleet.forecast.clusters,
        cars=cars,
        trusted=ledger.trusted,
        pushes=pushes,
        problems=problems,
    )


def take_sample(fleet: Fleet) -> Sample:
    ledger = fleet.ledger
    metered_w = 0
    for vehicle, status in fleet.handler.statuses.items():
        if status.power_w and (account := ledger.accounts.get((vehicle, status.installation))):
            metered_w += status.power_w * ledger.is_reachable(account)
    return Sample(ledger.now.utc_s, ledger.cap_w(ledger.first), ledger.bound_w(ledger.first), metered_w)
