"""Shares the sun's surplus among the cars that want it, and keeps count of how much of their energy it was."""

import math
import statistics
from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass

_SAMPLE_S = 10.0
_FOLLOWED_S = 20.0
_TO_START_S = 180.0  # over which the surplus must cover a car's least power
_TO_STOP_S = 300.0
_WORTH_GOING_ON = 0.6  # of its least power. The grid gives the rest, which costs less than a worn contactor
_LEAST_RUN_S = 600.0
_LEAST_REST_S = 600.0
_STEP_AMPS = 0.5
_PERIOD_S = 900
_TOLD_EVERY_S = 120.0


@dataclass(eq=False, slots=True)
class SunTaker:
    """One car, as the surplus sees it."""

    base_amps: float = 0.0  # what it draws with no sun
    most_amps: float = 0.0
    least_amps: float = 0.0
    w_per_amp: float = 1.0
    amps: float = 0.0  # with its share of the surplus; 0 if it has none
    switched_s: float = -math.inf  # when the surplus last started or stopped it


@dataclass(frozen=True, slots=True)
class SolarShare:
    """The share of the chargers' energy in one period that would otherwise have been exported."""

    start_s: float
    end_s: float
    share: float
    export_price: float


class Surplus:
    """Follows a running car closely, but starts and stops it only for a lasting change."""

    def __init__(self) -> None:
        self._samples: deque[tuple[float, float]] = deque()
        self._lately_w: list[float] = []  # since the last sample

    def on_surplus(self, watts: float | None, mono_s: float) -> bool:
        """What would be exported if no car charged, or None if that is not known. True if it is time to `share`."""
        if watts is None:
            had_samples = bool(self._samples)
            self._samples.clear()
            return had_samples
        self._lately_w.append(watts)
        if self._samples and mono_s < self._samples[-1][0] + _SAMPLE_S:
            return False
        # The median, since the meter and a charger disagree for a moment whenever a current changes.
        self._samples.append((mono_s, statistics.median(self._lately_w)))
        self._lately_w = []
        while self._samples[0][0] < mono_s - _TO_STOP_S:
            self._samples.popleft()
        return True

    def share(self, takers: Sequence[SunTaker], mono_s: float) -> None:
        """Set each one's `amps`. Those that come first are served first."""
        used_w = sum(taker.base_amps * taker.w_per_amp for taker in takers)
        running = []
        for taker in sorted(takers, key=lambda each: not each.amps):
            least_w = 0.0 if taker.base_amps else taker.least_amps * taker.w_per_amp
            runs = bool(self._samples) and taker.most_amps >= max(taker.least_amps, taker.base_amps + _STEP_AMPS)
            if runs and not taker.base_amps:
                runs = self._runs(taker, least_w, used_w, mono_s)
                if runs != bool(taker.amps):
                    taker.switched_s = mono_s
            taker.amps = (taker.base_amps or taker.least_amps) if runs else 0.0
            if runs:
                used_w += least_w
                running.append(taker)
        for taker in running:
            more_amps = max(0.0, self._mean_w(_FOLLOWED_S) - used_w) / taker.w_per_amp // _STEP_AMPS * _STEP_AMPS
            more_amps = min(more_amps, taker.most_amps - taker.amps)
            taker.amps += more_amps
            used_w += more_amps * taker.w_per_amp

    def _runs(self, taker: SunTaker, least_w: float, used_w: float, mono_s: float) -> bool:
        if taker.amps:
            is_worth_it = max(self._mean_w(_TO_STOP_S), self._mean_w(_FOLLOWED_S)) - used_w >= _WORTH_GOING_ON * least_w
            return is_worth_it or mono_s < taker.switched_s + _LEAST_RUN_S
        is_known = self._samples[-1][0] - self._samples[0][0] >= _TO_START_S - _SAMPLE_S
        has_lasted = is_known and min(self._mean_w(_TO_START_S), self._mean_w(_FOLLOWED_S)) - used_w >= least_w
        return has_lasted and mono_s >= taker.switched_s + _LEAST_REST_S

    def _mean_w(self, seconds: float) -> float:
        lately_w = [watts for at_s, watts in self._samples if at_s > self._samples[-1][0] - seconds]
        return sum(lately_w) / len(lately_w)


class SolarAccount:
    """Sums, for each quarter of an hour, what the chargers drew and how much of that was surplus."""

    def __init__(self) -> None:
        self._start_s = 0.0
        self._drawn_j = 0.0
        self._solar_j = 0.0
        self._last_s = math.inf
        self._told_s = 0.0

    def add(self, drawn_w: float, surplus_w: float, export_price: float, utc_s: float) -> list[SolarShare]:
        """Returns what is to be recorded. A period is told several times, so that a restart loses little."""
        told = []
        start_s = utc_s // _PERIOD_S * _PERIOD_S
        if self._solar_j and (start_s != self._start_s or abs(utc_s - self._told_s) >= _TOLD_EVERY_S):
            self._told_s = utc_s
            share = self._solar_j / self._drawn_j
            told.append(SolarShare(self._start_s, self._start_s + _PERIOD_S, share, export_price))
        if start_s != self._start_s:
            self._start_s = start_s
            self._drawn_j = 0.0
            self._solar_j = 0.0
        seconds = min(max(0.0, utc_s - self._last_s), _TOLD_EVERY_S)
        self._last_s = utc_s
        self._drawn_j += drawn_w * seconds
        self._solar_j += min(drawn_w, max(0.0, surplus_w)) * seconds
        return told
