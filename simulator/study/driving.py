"""Vehicles from days of driving. The paper gives no figures for its cars, so these are ours."""

import functools
import itertools
from collections.abc import Sequence
from datetime import tzinfo

from simulator.study.scenario import Routine, Vehicle
from valleyfill.model.limits import Limits
from valleyfill.model.needs import Needs, Stay
from valleyfill.model.slots import HOUR_S
from valleyfill.protocol.cluster_matching import local_hour

KWH_PER_MILE = 0.30 / 0.90  # from the grid, at 90% charging efficiency
BATTERY_KWH = 24 / 0.90
HYBRID_KWH = 16 / 0.90
HYBRID_FROM_MILES = 70
MILES_PER_GALLON = 37.0
GALLON_PRICE = 3.78
TANK_GALLONS = 9.0
GALLONS_PER_KWH = 1 / (KWH_PER_MILE * MILES_PER_GALLON)
LIMITS = Limits(0, 3300)
_REPORTING_S = 12 * HOUR_S

Day = tuple[float, ...]
"""Miles in each of 24 local hours."""


@functools.lru_cache(maxsize=20_000)
def routine_of(day: Day, start_s: int, hours: int, zone: tzinfo) -> Routine:
    """A vehicle that repeats one day of driving. It starts full, and is plugged in during every hour at rest."""
    first_hour = int(local_hour(start_s, zone))
    stays = []
    parked_s = start_s
    at_s = start_s
    for drives, run in itertools.groupby((day[(first_hour + hour) % 24] for hour in range(hours)), key=bool):
        miles = list(run)
        if drives:
            stays.append(Stay(parked_s, at_s, sum(miles) * KWH_PER_MILE, sum(miles) * KWH_PER_MILE))
            parked_s = at_s + len(miles) * HOUR_S
        at_s += len(miles) * HOUR_S
    stays.append(Stay(parked_s, at_s, 0.0))
    hybrid = sum(day) >= HYBRID_FROM_MILES
    capacity_kwh = HYBRID_KWH if hybrid else BATTERY_KWH
    fuel_price = GALLON_PRICE * GALLONS_PER_KWH if hybrid else None
    needs = Needs(start_s, capacity_kwh, capacity_kwh, tuple(stays), fuel_price)
    return Routine(needs, LIMITS, needs, day)


def reporting_in_order(names: Sequence[str], routines: Sequence[Routine], start_s: int) -> list[Vehicle]:
    """Vehicles that report one after another, over the first twelve hours."""
    return [
        Vehicle(name, start_s + _REPORTING_S * index // len(names) // HOUR_S * HOUR_S, routine)
        for index, (name, routine) in enumerate(zip(names, routines, strict=True))
    ]
