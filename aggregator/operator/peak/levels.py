"""The level that the site's power is held to in each month, and the peak caps that this leaves the vehicles."""

import contextlib
import math
from collections.abc import Iterator, Mapping, Sequence
from datetime import tzinfo
from typing import NamedTuple

from aggregator.ledger.ledger import Ledger
from aggregator.operator.peak.months import month_at, month_end_s
from aggregator.operator.peak.windows import PeakWindows
from valleyfill.model.slots import PowerSchedule


class Month(NamedTuple):
    """One that the horizon touches."""

    name: str
    slots: range  # of the horizon
    end_s: float


class RestOfWindow(NamedTuple):
    """For the running window's mean to stay at a level, the vehicles may now draw `gain` times that, less `used_w`."""

    end_s: float
    gain: float
    used_w: float


class Levels:
    """A level is never below the peak that its month has already paid for."""

    def __init__(self, ledger: Ledger, windows: PeakWindows, zone: tzinfo) -> None:
        self._ledger = ledger
        self._windows = windows
        self._zone = zone
        self._aims_w: dict[str, int] = {}
        self._building_w: Sequence[int] = ()
        self._building_first = 0
        self._extra_w = 0  # on trial
        self.rest_of_window: RestOfWindow | None = None
        self.months: list[Month] = []
        self.caps_w: Mapping[int, int] = {}
        self.now_w = 0  # the present month's level

    def of(self, month: Month) -> int:
        return max(self._windows.of(month.name).usable_w, self._aims_w.get(month.name, 0))

    def aim(self, month: Month, watts: int) -> None:
        self._aims_w[month.name] = watts

    def set_building(self, building_w: Sequence[int]) -> None:
        self._building_w = tuple(building_w)
        self._building_first = self._ledger.first

    def building_w(self, slot: int) -> int:
        """Past the forecast's end its last value holds."""
        if not self._building_w:
            return 0
        return self._building_w[max(0, min(slot - self._building_first, len(self._building_w) - 1))]

    def needed_w(self, month: Month, power: PowerSchedule) -> int:
        """The level under which some power of the vehicles fits."""
        return max([0, *(power[slot] + self.building_w(slot) for slot in month.slots if power.get(slot, 0) > 0)])

    def apply(self) -> None:
        """Give the ledger its peak caps. Call it after any change, and in each new slot."""
        ledger = self._ledger
        if not self.months or self.months[0].slots.start != ledger.first:
            self.months = list(self._months())
            self._aims_w = {month.name: self._aims_w.get(month.name, 0) for month in self.months}
        caps_w: dict[int, int] = {}
        for month in self.months:
            level_w = self.of(month) + self._extra_w
            caps_w |= {slot: max(0, level_w - self.building_w(slot)) for slot in month.slots}
        self.now_w = self.of(self.months[0])
        if (rest := self.rest_of_window) and ledger.now.utc_s < rest.end_s:
            room_w = max(0, math.floor((self.highest_mean_w() + self._extra_w) * rest.gain - rest.used_w))
            caps_w |= {slot: min(caps_w[slot], room_w) for slot in self.slots_until(rest.end_s)}
        self.caps_w = caps_w
        ledger.set_peak_caps(caps_w)

    def highest_mean_w(self) -> int:
        """That the running window may reach."""
        return max(self.now_w, self._windows.of(self.months[0].name).watts)

    def slots_until(self, end_s: float) -> range:
        return range(self._ledger.first, math.ceil(end_s / self._ledger.grid.slot_s))

    @contextlib.contextmanager
    def on_trial(self, extra_w: int) -> Iterator[None]:
        """Raise all levels for a while. Each then keeps only as much of that as has been booked meanwhile."""
        ledger = self._ledger
        before = self.drawn_w()
        self._extra_w = extra_w
        self.apply()
        try:
            yield
        finally:
            gained = {slot: watts for slot, watts in self.drawn_w().items() if watts > before.get(slot, 0)}
            for month in self.months if gained and ledger.first == self.months[0].slots.start else ():
                level_w = self.of(month)
                self.aim(month, max(level_w, min(level_w + extra_w, self.needed_w(month, gained))))
            self._extra_w = 0
            self.apply()

    def drawn_w(self) -> PowerSchedule:
        return {slot: self._ledger.headroom.drawn_w(slot) for slot in self._ledger.slots}

    def _months(self) -> Iterator[Month]:
        slot_s = self._ledger.grid.slot_s
        slots = self._ledger.slots
        while slots:
            end_s = month_end_s(slots.start * slot_s, self._zone)
            stop = min(slots.stop, math.ceil(end_s / slot_s))
            yield Month(month_at(slots.start * slot_s, self._zone), range(slots.start, stop), end_s)
            slots = range(stop, slots.stop)
