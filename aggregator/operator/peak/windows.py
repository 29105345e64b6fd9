"""Takes the mean power of each window of the clock, and keeps each month's highest."""

from dataclasses import dataclass, replace
from datetime import tzinfo

from aggregator.operator.kept_records import MonthPeak
from aggregator.operator.peak.months import month_at, window_start_s

_KEPT_MONTHS = 120
_HIGH_VOLTS_SHARE = 0.1  # by this much chargers may draw more watts than are booked


@dataclass(slots=True)
class Window:
    """The one under way. Time in it that was not measured adds nothing to its mean."""

    start_s: int
    end_s: int
    measured_s: float = 0.0
    site_joules: float = 0.0
    fleet_joules: float = 0.0
    level_w: int = 0  # the highest that bookings were held to


class PeakWindows:
    """The peaks that are paid for. Those of another length of window are kept too, in case that comes back."""

    def __init__(self, peaks: tuple[MonthPeak, ...], zone: tzinfo) -> None:
        self.peaks = peaks
        self._zone = zone
        self._price = 0.0
        self._window_s = 0
        self.running: Window | None = None

    def configure(self, price: float, window_s: int, utc_s: float) -> None:
        if window_s != self._window_s or not price:
            self.running = None
        self._price = price
        self._window_s = window_s
        if price and (peak := self.of(month_at(utc_s, self._zone))).watts:
            self._keep(replace(peak, price=price))

    def of(self, month: str) -> MonthPeak:
        found = (peak for peak in self.peaks if (peak.month, peak.window_s) == (month, self._window_s))
        return next(found, None) or MonthPeak(month, self._window_s, self._price)

    def add(self, from_s: float, until_s: float, site_w: float, fleet_w: float, level_w: int) -> None:
        """Steady power over a period that follows on the last."""
        while from_s < until_s:
            if self.running and not self.running.start_s <= from_s < self.running.end_s:
                self.close()
            if self.running is None:
                start_s = window_start_s(from_s, self._window_s, self._zone)
                self.running = Window(start_s, start_s + self._window_s)
            window = self.running
            seconds = min(until_s, window.end_s) - from_s
            window.measured_s += seconds
            window.site_joules += max(0.0, site_w) * seconds
            window.fleet_joules += fleet_w * seconds
            window.level_w = max(window.level_w, level_w)
            from_s = window.end_s
            if until_s >= window.end_s:
                self.close()

    def close(self) -> None:
        """End the running window with what it has so far."""
        if (window := self.running) is None:
            return
        self.running = None
        peak = self.of(month_at(window.start_s, self._zone))
        mean_w = round(window.site_joules / self._window_s)
        # If what a high voltage adds to the level were booked in the next window, the peak would rise in every one.
        unaided_w = round(mean_w - _HIGH_VOLTS_SHARE * window.fleet_joules / self._window_s)
        peak = replace(peak, usable_w=max(peak.usable_w, min(mean_w, window.level_w), unaided_w))
        if mean_w > peak.watts:
            peak = replace(peak, start_s=window.start_s, watts=mean_w, price=self._price)
        if peak.watts:
            self._keep(peak)

    def _keep(self, peak: MonthPeak) -> None:
        if peak not in self.peaks:
            others = (old for old in self.peaks if (old.month, old.window_s) != (peak.month, peak.window_s))
            self.peaks = (*others, peak)[-_KEPT_MONTHS:]
