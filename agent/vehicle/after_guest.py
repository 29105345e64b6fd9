"""What the driver's own car could still get, once a guest has left the charger. Nothing is booked for it until then."""

from dataclasses import replace
from typing import NamedTuple

from agent.settings import Settings
from agent.vehicle.car_snapshot import CarSnapshot
from agent.vehicle.needs import journeys_near, needs_now
from firmware_bridge.control.loop import Observation
from valleyfill.model.battery import needs_of
from valleyfill.model.limits import Limits
from valleyfill.model.needs import Needs, gains_kwh
from valleyfill.model.slots import HOUR_S, Grid, PowerSchedule
from valleyfill.model.trips import Schedule
from valleyfill.protocol.messages import Prices


class AfterGuest(NamedTuple):
    """The best case for the driver's own car: it is plugged in at `free_s`, and gets all that the cap allows."""

    free_s: float
    needs: Needs
    limits: Limits
    gains_kwh: list[float]


def after_guest(
    settings: Settings,
    schedule: Schedule,
    car: CarSnapshot,
    seen: Observation | None,
    prices: Prices | None,
    grid: Grid,
    utc_s: float,
) -> AfterGuest:
    # The limits in use are those of the guest's car, which may be slower or faster.
    rating_amps = seen.rating_amps if seen else settings.max_amps
    limits = settings.limits(min(rating_amps, car.full_amps), 0.0, car.phases or settings.phases)
    free_s = _free_s(car, settings.limits(rating_amps).max_w, utc_s)
    needs = needs_now(settings, schedule, car._replace(resting_until_s=0.0), limits, grid, utc_s, car.phases)
    stays = list(needs.stays)
    lately = journeys_near(schedule, car, utc_s, utc_s)
    if (
        stays
        and stays[0].start_s == stays[0].end_s
        and not car.paused
        and all(j.trip.charger_after for j in lately[-1:])
    ):
        stays[0] = replace(stays[0], start_s=0.0)  # it is not expected, but may be waiting beside the guest
    stays = [replace(stay, start_s=min(max(stay.start_s, free_s), stay.end_s)) for stay in stays]
    needs = needs_of(car.battery, needs.soc_kwh * car.battery.efficiency, stays, utc_s, limits.max_w)
    return AfterGuest(
        free_s, needs, limits, gains_kwh(needs, limits, _allowed(limits, prices, grid, utc_s), grid.slot_s)
    )


def _free_s(car: CarSnapshot, max_w: int, utc_s: float) -> float:
    """When the guest leaves, or else when it can have had its amount. One that gave neither may leave at once."""
    guest = car.guest
    if guest is None:
        return utc_s
    if guest.until_s > utc_s:
        return guest.until_s
    left_kwh = max(0.0, guest.kwh - max(0.0, car.metered_kwh - guest.from_kwh))
    return utc_s + left_kwh * 1000 / max_w * HOUR_S


def _allowed(limits: Limits, prices: Prices | None, grid: Grid, utc_s: float) -> PowerSchedule:
    """The most that one car could be given in each slot. Where the cap is not known, that is its full power."""
    caps_w = dict(enumerate(prices.cap_w, grid.slot_at(prices.time_s))) if prices and prices.grid == grid else {}
    first = grid.slot_at(utc_s)
    return {slot: limits.round_down_w(caps_w.get(slot, limits.max_w)) for slot in range(first, first + grid.slots + 1)}
