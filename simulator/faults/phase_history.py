"""What a charger's readings have shown of its car's phases, and so which of its lines must be booked."""

import math

from firmware_bridge.charger import CAR_REACTION_S, Reading, State
from simulator.faults.memory_charger import WATCHDOG_S, MemoryCharger

RETURN_S = WATCHDOG_S / 3 + CAR_REACTION_S
"""For how long a first return to more phases may last: until the next poll, and the car's reaction."""

STRUCK_RETURN_S = 2 * WATCHDOG_S + CAR_REACTION_S
"""The same if a fault strikes too. At worst a late poll feeds the watchdog, and the agent dies before it writes."""


class PhaseHistory:
    """Goes by the charger and its readings, and by nothing that the agent believes."""

    def __init__(self, wallbox: MemoryCharger) -> None:
        self._wallbox = wallbox
        self._last: Reading | None = None
        self._shown = 0  # in this stay; by the reading before the last, since the agent has had time to act on that
        self._most = 0  # since the agent started
        self._most_saved = 0
        self._changed_s = math.inf  # when current first flowed on other phases than were shown
        self._has_flowed = False
        self._before = 0

    def on_reading(self, reading: Reading | None, knows_time: bool) -> None:
        if reading is None:
            return
        if (last := self._last) and (last.phases or last.state is State.UNPLUGGED):
            self._shown = last.phases
            if knows_time and last.phases == reading.phases:
                self._most = max(self._most, last.phases)
        self._last = reading

    def on_start(self, is_new_installation: bool) -> None:
        self._last = None
        self._most_saved *= not is_new_installation
        self._most = self._most_saved

    def on_saved(self) -> None:
        self._most_saved = self._most

    def follow(self, time_s: float) -> None:
        """Call it after each step."""
        outlet = self._wallbox.outlet
        if not (outlet.car and (outlet.amps or outlet.pilot_amps)):
            self._changed_s = math.inf
        elif self._shown in (0, outlet.car.phases):
            self._changed_s = self._changed_s if time_s - self._changed_s <= STRUCK_RETURN_S else math.inf
        elif self._changed_s == math.inf or not self._has_flowed:
            # While a new car has yet to take what is offered, no reading can show its phases.
            self._has_flowed = outlet.amps > 0
            self._changed_s = time_s
            self._before = max(self._shown, self._most)

    def on_other_phases(self, time_s: float) -> None:
        """The car has changed its phases, or another has come. Seconds that are running are not started anew."""
        if time_s - self._changed_s > STRUCK_RETURN_S:
            self._changed_s = math.inf

    def has_just_changed(self, time_s: float, struck_s: float) -> bool:
        """`struck_s` is when the last fault that could delay a poll or a write ended."""
        lasts_s = STRUCK_RETURN_S if struck_s >= self._changed_s - WATCHDOG_S else RETURN_S
        return 0 <= time_s - self._changed_s <= lasts_s

    def is_returning(self, time_s: float, struck_s: float) -> bool:
        """The one exception: a car draws on more phases than any has shown here."""
        car = self._wallbox.outlet.car
        return car is not None and car.phases > self._before and self.has_just_changed(time_s, struck_s)

    def to_be_booked(self, time_s: float, struck_s: float) -> int:
        """On how many phases the charger may draw at any moment."""
        wallbox = self._wallbox
        assert wallbox.outlet.car
        if not wallbox.build.reads_each_phase or wallbox.info.keeps_setpoint:
            return wallbox.build.phases
        if self.has_just_changed(time_s, struck_s):
            return self._before
        return max(wallbox.outlet.car.phases, self._most)
