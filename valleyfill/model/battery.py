"""Turns a car's battery and its coming journeys into the needs that the planner meets."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from valleyfill.model.needs import MAX_ENERGY_KWH, MAX_STAYS, OPEN_END_S, SHORT_KWH, Needs, Stay
from valleyfill.model.slots import HOUR_S
from valleyfill.model.trips import Journey, Schedule

_SURE_RATE = 0.8  # of a later stay's full rate, what is counted on before an earlier one is let pass a limit


@dataclass(frozen=True, slots=True)
class Fuel:
    """A plug-in hybrid's tank, consumption and fuel price."""

    tank_l: float
    l_per_km: float
    price_per_l: float


@dataclass(frozen=True, slots=True)
class Battery:
    """A car's battery: its size, its consumption, and how it takes a charge."""

    capacity_kwh: float
    kwh_per_km: float
    efficiency: float = 0.9
    taper_above: float = 0.9  # the share of the capacity above which the car charges more slowly
    taper_rate: float = 0.5  # the share of its full rate that the car takes above that
    fuel: Fuel | None = None  # a hybrid's

    def used_kwh(self, journey: Journey) -> float:
        return (journey.trip.distance_km or 0.0) * self.kwh_per_km

    def needed_kwh(self, journey: Journey, schedule: Schedule) -> float:
        """The state of charge needed at departure. It exceeds the capacity for a trip that is too long."""
        with_reserve_kwh = self.used_kwh(journey) + (0.0 if self.fuel else schedule.reserve) * self.capacity_kwh
        return max(with_reserve_kwh, journey.trip.charge_to * self.capacity_kwh)

    def grid_kwh(self, battery_kwh: float) -> float:
        """The energy from the grid that puts this much into the battery."""
        return min(battery_kwh / self.efficiency, MAX_ENERGY_KWH)

    def fuel_l(self, battery_kwh: float) -> float:
        """The litres of fuel that go as far as this energy. 0 unless the car is a hybrid."""
        return battery_kwh / self.kwh_per_km * self.fuel.l_per_km if self.fuel else 0.0


def stays_before(battery: Battery, schedule: Schedule, ahead: Sequence[Journey], plugged_from_s: float) -> list[Stay]:
    """One stay before each journey, and an open one after the last. A journey with no return ends the list."""
    wish_kwh = battery.grid_kwh(schedule.top_up * battery.capacity_kwh)
    stays: list[Stay] = []
    start_s = plugged_from_s
    charger = True
    for journey in ahead[: MAX_STAYS - 2]:
        need_kwh = battery.needed_kwh(journey, schedule)
        use_kwh = battery.used_kwh(journey)
        end_s = max(journey.leave_s, stays[-1].end_s if stays else 0.0)
        from_s = min(start_s, end_s) if charger else end_s
        stay = Stay(from_s, end_s, battery.grid_kwh(need_kwh), battery.grid_kwh(use_kwh), wish_kwh)
        stays.append(replace(stay, preheat_s=schedule.preheat_s) if schedule.preheat_s else stay)
        if journey.back_s is None:
            return stays
        start_s = max(start_s, journey.back_s, end_s)
        charger = journey.trip.charger_after
    if charger and start_s < OPEN_END_S:
        stays.append(Stay(start_s, OPEN_END_S, 0.0, wish_kwh=wish_kwh))
    return stays


def with_minimum(battery: Battery, stays: list[Stay], minimum: float) -> list[Stay]:
    """The same stays, with the first charging to `minimum`, a share of the battery, at once."""
    at_once_kwh = battery.grid_kwh(minimum * battery.capacity_kwh)
    return [replace(stay, at_once_kwh=at_once_kwh) for stay in stays[:1]] + stays[1:] if minimum else stays


def needs_of(battery: Battery, soc_kwh: float, stays: Sequence[Stay], at_s: float, max_w: int) -> Needs:
    """The needs for these stays. One that charges above the taper gets a lower average rate."""
    capacity_kwh = battery.grid_kwh(battery.capacity_kwh)
    fuel_price = battery.fuel_l(battery.efficiency) * battery.fuel.price_per_l if battery.fuel else None
    needs = Needs(at_s, min(capacity_kwh, battery.grid_kwh(soc_kwh)), capacity_kwh, (), fuel_price)
    arrival_kwh = needs.soc_kwh
    slowed = []
    for stay in stays:
        reach_kwh = arrival_kwh + (stay.end_s - needs.start_s(stay)) / HOUR_S * max_w / 1000
        target_kwh = max(arrival_kwh, min(stay.need_kwh, capacity_kwh, reach_kwh))
        slow_kwh = target_kwh - max(arrival_kwh, battery.taper_above * capacity_kwh)
        if slow_kwh > 1e-6:
            full_rate_kwh = target_kwh - arrival_kwh + slow_kwh * (1 / battery.taper_rate - 1)
            stay = replace(stay, rate_share=(target_kwh - arrival_kwh) / full_rate_kwh)
        slowed.append(stay)
        arrival_kwh = max(0.0, target_kwh - stay.use_kwh)
    return replace(needs, stays=tuple(slowed))


def with_limit(needs: Needs, limit_kwh: float, max_w: int, closed: Sequence[tuple[float, float]] = ()) -> Needs:
    """The same needs, charging no higher than a limit.

    A trip that needs more may pass it, in the last stay before that trip. An earlier stay passes it only by what the
    later ones have no time for, outside the periods that are `closed` to charging.
    """
    stays = []
    onward_kwh = 0.0  # what the next stay must begin with
    for stay in reversed(needs.stays):
        required_kwh = min(needs.capacity_kwh, max(stay.need_kwh, stay.use_kwh + onward_kwh))
        most_kwh = max(limit_kwh, required_kwh, SHORT_KWH)
        wish_kwh = min(stay.wish_kwh, most_kwh)
        stays.append(replace(stay, limit_kwh=most_kwh, wish_kwh=wish_kwh, at_once_kwh=min(stay.at_once_kwh, most_kwh)))
        start_s = needs.start_s(stay)
        closed_s = sum(max(0.0, min(stay.end_s, until_s) - max(start_s, from_s)) for from_s, until_s in closed)
        hours = (stay.end_s - start_s - closed_s) / HOUR_S
        onward_kwh = max(0.0, required_kwh - _SURE_RATE * stay.rate_share * hours * max_w / 1000)
    return replace(needs, stays=tuple(reversed(stays)))
