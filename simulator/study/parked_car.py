"""One vehicle as a study steps it through the slots."""

import functools
import math
from dataclasses import replace

from simulator.study.scenario import Charging, Routine, Vehicle
from valleyfill.model.needs import SHORT_KWH, Needs, Stay, useful_soc_kwh
from valleyfill.model.slots import HOUR_S


class ParkedCar:
    """A vehicle's state of charge, and the charging that it has had, as a policy goes through the slots in order."""

    def __init__(self, vehicle: Vehicle, slot_s: int) -> None:
        self.vehicle = vehicle
        self._slot_s = slot_s
        self.limits = vehicle.routine.limits
        self.charging: Charging = {}
        needs = vehicle.routine.needs
        self._needs = needs
        self.soc_kwh = needs.soc_kwh
        self._index = 0
        self.gone_s = needs.stays[-1].end_s
        self._useful_kwh = _useful_socs_kwh(vehicle.routine)

    def hours_in(self, slot: int) -> float:
        """Move on to a slot, making the trips before it, and say how long the car is plugged in during it."""
        stays = self._needs.stays
        start_s = slot * self._slot_s
        while self._index < len(stays) and stays[self._index].end_s <= start_s:
            self.soc_kwh = max(0.0, self.soc_kwh - stays[self._index].use_kwh)
            self._index += 1
        if self._index == len(stays):
            return 0.0
        stay = stays[self._index]
        return max(0.0, min(stay.end_s, start_s + self._slot_s) - max(stay.start_s, start_s)) / HOUR_S

    def wanted_kwh(self, until_full: bool = False) -> float:
        return (self._needs.capacity_kwh if until_full else self._useful_kwh[self._index]) - self.soc_kwh

    def wants_more(self) -> bool:
        """Whether it can use more energy, now or in a later stay."""
        return self._index + 1 < len(self._needs.stays) or self.wanted_kwh() > SHORT_KWH

    def charge(self, slot: int, watts: float, until_full: bool = False) -> float:
        hours = self.hours_in(slot)
        kwh = min(watts / 1000 * hours, self.wanted_kwh(until_full))
        if kwh <= 1e-9:
            return 0.0
        self.charging[slot] = kwh
        self.soc_kwh += kwh
        return kwh

    def stated_needs(self, slot: int) -> Needs:
        """The needs as its agent sees them. Past the departure that its driver stated, a short car charges at once."""
        self.hours_in(slot)
        stated = self.vehicle.routine.stated
        at_s = slot * self._slot_s
        stays = stated.stays[self._index :]
        if stays and stays[0].end_s <= at_s:
            lacking_kwh = self.wanted_kwh()
            ready_s = at_s + math.ceil(2 * lacking_kwh * 1000 / self.limits.max_w) * HOUR_S
            stays = (Stay(at_s, ready_s, stays[0].need_kwh, urgent=True),) if lacking_kwh > SHORT_KWH else ()
        return replace(stated, at_s=at_s, soc_kwh=min(self.soc_kwh, stated.capacity_kwh), stays=stays)


@functools.lru_cache(maxsize=20_000)
def _useful_socs_kwh(routine: Routine) -> list[float]:
    """The highest useful state of charge for each stay, and for the time after the last."""
    needs = routine.needs
    return [useful_soc_kwh(replace(needs, stays=needs.stays[index:])) for index in range(len(needs.stays) + 1)]
