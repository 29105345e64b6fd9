"""The driver's commands as events for the core, and what each changes. `agent/driver/controls` makes them."""

from dataclasses import dataclass, replace
from typing import assert_never

from agent.state import DriverState
from agent.vehicle.soc import SocEstimator
from valleyfill.model.errors import InputError
from valleyfill.model.slots import DAY_S
from valleyfill.model.trips import Schedule, TripChange

_MAX_CHANGES = 50
_KEPT_S = 30 * DAY_S  # past changes still tell which trips a car that is away has made


@dataclass(frozen=True, slots=True)
class SetSoc:
    """The battery is this full, from 0 to 1."""

    share: float


@dataclass(frozen=True, slots=True)
class SetTank:
    """A hybrid's tank is this full, from 0 to 1."""

    share: float


@dataclass(frozen=True, slots=True)
class ChargeNow:
    """Charge at once whatever the price, or go back to the plan."""

    on: bool


@dataclass(frozen=True, slots=True)
class Pause:
    """Charge nothing until this is taken back."""

    on: bool


@dataclass(frozen=True, slots=True)
class StartGuest:
    """The car that is plugged in is another's. Either figure is 0 if it was not given."""

    kwh: float
    until_s: float


@dataclass(frozen=True, slots=True)
class EndGuest:
    """The car that is plugged in is the driver's own."""


@dataclass(frozen=True, slots=True)
class ChangeTrip:
    """Move, skip or add one departure. `change` names it by its present time, even if it was moved before."""

    change: TripChange


@dataclass(frozen=True, slots=True)
class UndoTripChanges:
    """Go back to the trips of the schedule."""


DriverCommand = SetSoc | SetTank | ChargeNow | Pause | StartGuest | EndGuest | ChangeTrip | UndoTripChanges


def apply(command: DriverCommand, car: SocEstimator, schedule: Schedule, utc_s: float, time_trusted: bool) -> None:
    """Raises InputError for a command that cannot be carried out, and then changes nothing."""
    match command:
        case SetSoc(share):
            car.set_soc(share, utc_s if time_trusted else None)
        case SetTank(share):
            _set_tank(car, share, schedule, utc_s)
        case ChargeNow(on):
            car.driver.charge_now = on
            if on:
                car.driver.paused = False
                car.refusals.offer_again_now()
        case Pause(on):
            car.driver.paused = on
            if on:
                car.driver.charge_now = False
        case StartGuest(kwh, until_s):
            car.lend(kwh, until_s, utc_s)
        case EndGuest():
            car.end_lending(schedule, utc_s)
        case ChangeTrip(change):
            _change_trip(car.driver, change, utc_s)
        case UndoTripChanges():
            # Past changes stay, or a skipped trip would count as driven.
            since_s = car.snapshot().since_s if car.state.plugged else utc_s
            car.driver.changes = tuple(change for change in car.driver.changes if _last_s(change) < since_s)
        case _:
            assert_never(command)


def _set_tank(car: SocEstimator, share: float, schedule: Schedule, utc_s: float) -> None:
    fuel = car.battery.fuel
    if fuel is None:
        raise InputError("fuel", "this car has no tank", "For a hybrid, add [hybrid] to agent.toml.")
    # Trips that have ended are subtracted when the car is next seen, but the driver's figure already includes them.
    filled = car.snapshot()._replace(burnt_l=0.0)
    car.driver.burnt_l = fuel.tank_l * (1 - share) - filled.burnt_after_l(filled.journeys_ended(schedule, utc_s))


def _change_trip(driver: DriverState, change: TripChange, utc_s: float) -> None:
    kept = [other for other in driver.changes if _last_s(other) > utc_s - _KEPT_S]
    if earlier := next((other for other in kept if other.leave_s == change.usual_s != 0), None):
        kept.remove(earlier)
        change = replace(change, usual_s=earlier.usual_s)
    if sum(_last_s(other) > utc_s for other in kept) >= _MAX_CHANGES:
        raise InputError("The trip", f"{_MAX_CHANGES} are changed already", "Undo them, and edit the schedule.")
    kept = kept[-4 * _MAX_CHANGES :]
    if change.usual_s != change.leave_s:
        kept.append(change)
    driver.changes = tuple(kept)


def _last_s(change: TripChange) -> float:
    """When both the usual departure and the changed one are past."""
    return max(change.usual_s, change.leave_s)
