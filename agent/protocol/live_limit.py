"""Under a site meter: tells the aggregator what the car draws, and holds the live limit that comes back."""

import math
from dataclasses import replace
from typing import NamedTuple

from firmware_bridge.charger import DRAWING_AMPS, ChargerInfo
from firmware_bridge.control.loop import Observation
from valleyfill.model.slots import MAX_POWER_W
from valleyfill.protocol.messages import LIVE_LIMIT_LASTS_S, MAX_AMPS, Draw, LiveLimit

REPORT_S = LIVE_LIMIT_LASTS_S / 3
"""Between reports, and between polls of the charger, while the car draws or would like to."""

STOPS_WITHIN_S = 30
"""Of losing its agent, or else a charger may use only what is safe with no site meter."""

_IDLE_REPORT_S = 30.0  # so that a lost meter is known of before the charge is due
_LEAST_GAP_S = 0.25
_WORTH_TELLING_AMPS = 0.3
_MISSED_S = 100.0  # without a live limit, before the plan counts on the safe share alone


class LiveSnapshot(NamedTuple):
    """How things stand under a site meter."""

    amps: float | None  # the live limit; None if there is none, or its meter is lost
    circuit: str  # that holds the car back, or whose meter is lost
    meter_lost: bool
    is_missed: bool  # for so long that the plan goes by the safe share
    safe_amps: float  # what may be drawn with no live limit. It is endless if the whole grant may


class LiveLink:
    """Nothing here is saved, so an agent starts with no live limit."""

    def __init__(self) -> None:
        self._limit: LiveLimit | None = None
        self._last: Draw | None = None
        self._first_sent_s = math.inf
        self._good_s = math.inf  # when it last had a live limit by all its meters, or needed none
        self.due_s = math.inf

    def limit(self, mono_s: float) -> LiveLimit | None:
        return self._limit if mono_s < self.lapses_s else None

    @property
    def lapses_s(self) -> float:
        return self._limit.draw_sent_s + LIVE_LIMIT_LASTS_S if self._limit else -math.inf

    def is_missed(self, mono_s: float) -> bool:
        return mono_s - self._good_s >= _MISSED_S

    def snapshot(self, safe_amps: float, mono_s: float) -> LiveSnapshot:
        limit = self.limit(mono_s)
        last = self._limit if mono_s < self.lapses_s + _IDLE_REPORT_S else None
        return LiveSnapshot(
            amps=limit.amps if limit and not limit.meter_lost else None,
            circuit=last.circuit if last else "",
            meter_lost=bool(last and last.meter_lost),
            is_missed=self.is_missed(mono_s),
            safe_amps=safe_amps,
        )

    def on_limit(self, limit: LiveLimit, mono_s: float) -> None:
        """It must name a report of this process, since the monotonic clock starts again at each boot."""
        is_ours = self._last is not None and self._first_sent_s <= limit.draw_sent_s <= self._last.sent_s
        if is_ours and (self._limit is None or limit.stamp > self._limit.stamp or mono_s >= self.lapses_s):
            self._limit = limit
            if not limit.meter_lost and mono_s < self.lapses_s:
                self._good_s = mono_s

    def rest(self) -> None:
        """No live limit is needed: there is no meter, or no car."""
        self._good_s = math.inf
        self.due_s = math.inf

    def report(self, draw: Draw, has_car: bool, connected: bool, mono_s: float) -> Draw | None:
        """The report to send now, if one is due."""
        last = self._last
        if not (has_car or _is_active(draw) or (last and _is_active(last))):
            self.rest()
            return None
        self._good_s = min(self._good_s, mono_s)
        due_s = mono_s
        if last:
            gap_s = _LEAST_GAP_S if _differs(draw, last) else REPORT_S if _is_active(draw) else _IDLE_REPORT_S
            due_s = last.sent_s + gap_s
        self.due_s = due_s if connected else math.inf
        if mono_s < self.due_s:
            return None
        self._last = replace(draw, sent_s=mono_s)
        self._first_sent_s = min(self._first_sent_s, mono_s)
        self.due_s = mono_s + (REPORT_S if _is_active(draw) else _IDLE_REPORT_S)
        return self._last


def has_quick_watchdog(info: ChargerInfo) -> bool:
    return 0 < info.watchdog_s <= STOPS_WITHIN_S


def draw_of(installation: str, seen: Observation | None, w_per_amp: float, wanted_amps: float, sun_amps: float) -> Draw:
    """A charger that is silent reports nothing, so whatever it gives counts as the building's."""
    wanted = round(min(wanted_amps, MAX_AMPS), 2), round(min(sun_amps, MAX_AMPS), 2)
    if seen is None or (reading := seen.reading) is None:
        return Draw(installation, 0.0, 0.0, 0, (), True, *wanted)
    amps = reading.amps
    power_w = reading.power_w
    if reading.estimated and reading.has_car and seen.may_draw_amps > seen.offered_amps:
        amps = seen.may_draw_amps  # the car takes some seconds to follow
        power_w = amps * w_per_amp
    power_w = round(min(max(0.0, power_w), MAX_POWER_W))
    phases = reading.on_phases or ()
    return Draw(installation, 0.0, round(min(amps, MAX_AMPS), 2), power_w, phases, reading.estimated, *wanted)


def _is_active(draw: Draw) -> bool:
    return draw.amps >= DRAWING_AMPS or draw.wanted_amps > 0 or draw.sun_amps > 0


def _differs(draw: Draw, last: Draw) -> bool:
    is_other = (draw.wanted_amps, draw.sun_amps, draw.phases) != (last.wanted_amps, last.sun_amps, last.phases)
    return is_other or abs(draw.amps - last.amps) >= _WORTH_TELLING_AMPS
