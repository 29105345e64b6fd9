"""Tells the building from the chargers, in one figure of a meter: the amps of a line, or the power.

The meter and the chargers are read at different moments. A change of a car's current that only one of them has shown
yet would look like a step of the building, and be answered by a needless cut.
"""

import math
from collections import deque

SKEW_S = 3.0
"""A charger's report and the meter show the same change within this time."""

LONGEST_CALM_S = 960.0
_STEADY_S = 6.0
_USUAL_LAG_S = 1.0  # of a report, behind the meter
_STEP_SHARE = 0.02  # of the rating


class Gauge:
    """The building's part of one figure, as the meter less the chargers."""

    def __init__(self) -> None:
        self.rating = 0.0
        self.target = 0.0  # what cuts and raises aim at
        self.measured = 0.0
        self.building: float | None = None  # by the last reading that the chargers' reports have caught up with
        self._latest = 0.0  # by the last reading of all. It is too high if a car has risen and not yet said so
        self._by_last_reports = 0.0  # too high as well if a car has fallen and the meter is late
        self._step = -math.inf, 0.0  # the time and the reading of the last rise beyond the rating
        self._stepped_to = -math.inf  # the building then, by reports from before any cut could show in them
        self._drawn: deque[tuple[float, float]] = deque([(-math.inf, 0.0)])  # each change of the chargers' sum
        self._unsettled: deque[tuple[float, float]] = deque()
        self._settled: deque[tuple[float, float]] = deque()
        self._highs: deque[tuple[float, float]] = deque()  # each higher than all after it

    @property
    def drawn(self) -> float:
        return self._drawn[-1][1]

    def rate(self, rating: float, target: float) -> None:
        self.rating = rating
        self.target = max(0.0, target)

    def on_drawn(self, total: float, mono_s: float) -> None:
        if total != self.drawn:
            self._drawn.append((mono_s, total))
        keep_s = (self._unsettled[0][0] if self._unsettled else mono_s) - SKEW_S
        while len(self._drawn) > 1 and self._drawn[1][0] < keep_s:
            self._drawn.popleft()

    def take_for_building(self, drawn: float) -> None:
        """A charger has fallen silent. Its last report must not hide, for some seconds more, that it goes on."""
        self._drawn = deque((at_s, max(0.0, round(total - drawn, 3))) for at_s, total in self._drawn)
        self._latest += drawn
        self._by_last_reports += drawn

    def on_reading(self, measured: float, mono_s: float) -> None:
        if measured > max(self.rating, self.measured + _STEP_SHARE * self.rating):
            self._step = mono_s, measured
        step_s, stepped = self._step
        if mono_s - step_s <= _USUAL_LAG_S:
            self._stepped_to = stepped - self.drawn
        elif mono_s - step_s > 2 * SKEW_S:
            self._stepped_to = -math.inf
        self.measured = measured
        self._by_last_reports = measured - self.drawn
        self._latest = measured - self._most_drawn(mono_s - SKEW_S, mono_s)
        while self._unsettled and self._unsettled[0][0] <= mono_s - SKEW_S:
            at_s, then = self._unsettled.popleft()
            self.building = then - self._most_drawn(at_s + _USUAL_LAG_S, at_s + _USUAL_LAG_S)
            self._settle(then - self._most_drawn(at_s - SKEW_S, at_s + SKEW_S), at_s)
        self._unsettled.append((mono_s, measured))

    def forget_readings(self) -> None:
        """The meter is lost, so what it said last counts for nothing. Its highs are still a warning."""
        self.building = None
        self._unsettled.clear()
        self._settled.clear()

    def building_to_cut_by(self) -> float:
        """The latest figure only while the rating is really passed. Otherwise there is time to be sure."""
        if self.measured > self.rating:
            # A car that has fallen leaves the building no smaller than it seemed just before.
            highest = max((measured for _, measured in self._unsettled), default=self.measured)
            return min(max(self._latest + highest - self.measured, self._stepped_to), self._by_last_reports)
        return min(self._latest, min((value for _, value in self._settled), default=self._latest))

    def highest_building(self, from_s: float) -> float:
        return max(self._latest, next((value for at_s, value in self._highs if at_s >= from_s), self._latest))

    def _settle(self, building: float, at_s: float) -> None:
        """`building` is the least that it can have been."""
        self._settled.append((at_s, building))
        while self._settled[0][0] < at_s - _STEADY_S + SKEW_S:
            self._settled.popleft()
        while self._highs and self._highs[-1][1] <= building:
            self._highs.pop()
        self._highs.append((at_s, building))
        while self._highs[0][0] < at_s - LONGEST_CALM_S:
            self._highs.popleft()

    def _most_drawn(self, from_s: float, until_s: float) -> float:
        most = 0.0
        for at_s, total in reversed(self._drawn):
            if at_s <= until_s:
                most = max(most, total)
            if at_s <= from_s:
                break
        return most
