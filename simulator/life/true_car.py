"""A car as it really is: its battery, its onboard charger, and the settings that its driver has made in it."""

import math
from dataclasses import dataclass
from datetime import timedelta

from simulator.life.calendar import Calendar
from simulator.life.diary import Diary
from valleyfill.model.slots import DAY_S, HOUR_S

_TAPER_STEP = 0.02  # of the battery, between two steps down of the current
_LAST_RATE = 0.2  # of its full current, just before it is full
_RESUMES_BELOW = 0.02  # under its limit, once it has stopped there
_DOZES_AFTER_S = HOUR_S
_HEATER_W = 2000.0


@dataclass(frozen=True, slots=True)
class CarBuild:
    """What a car is like. Its agent's config may say otherwise."""

    capacity_kwh: float
    phases: int = 3
    max_amps: float = 16.0
    min_amps: float = 6.0
    efficiency: float = 0.94  # of the onboard charger
    overhead_w: float = 250.0  # for pumps and computers while it charges, so that a slow charge loses more
    taper_from: float = 0.9
    own_limit: float = 1.0
    timer_h: tuple[float, float] | None = None  # it charges only between these local hours
    oversleeps: float = 0.0  # the chance that it misses an offer that comes after a long wait
    drain_a_day: float = 0.0  # share of the battery
    reaction_s: float = 2.0


class TrueCar:
    """The battery's true level, and the current that the car takes of an offer."""

    def __init__(self, calendar: Calendar, build: CarBuild, level: float, diary: Diary | None = None) -> None:
        """A guest's car has no diary."""
        self._calendar = calendar
        self._diary = diary
        self._dice = calendar.dice(diary and diary.vehicle, "sleep")
        self.build = build
        self.own_limit = build.own_limit  # the driver may raise it for a trip
        self._level = level
        self._level_s = calendar.now_s
        self._power_w = 0.0
        self._heating = False
        self._ended = False
        self._asleep = False
        self._offered = False
        self._busy_s = calendar.now_s  # when it was last plugged in or offered anything
        self._hindrance = ""
        self._shown: set[str] = set()

    @property
    def level(self) -> float:
        """From 0 to 1."""
        now_s = self._calendar.now_s
        self._level = min(1.0, max(0.0, self._level + self._rise_a_second() * (now_s - self._level_s)))
        self._level_s = now_s
        return self._level

    def drive(self, kwh: float) -> bool:
        """False if it ran out, and was given just enough on the road."""
        level = self.level - kwh / self.build.capacity_kwh
        self._level = level if level > 0 else 0.03
        return level > 0

    def heat(self, on: bool) -> None:
        self._level = self.level
        self._heating = on
        self._asleep = False

    def on_plug(self) -> None:
        self._ended = False
        self._asleep = False
        self._busy_s = self._calendar.now_s

    def take(self, pilot_amps: float, volts: float) -> float:
        """Follow an offer. Returns the amps on each of its phases."""
        build = self.build
        level = self.level
        self._follow_pilot(pilot_amps > 0)
        self._ended = level >= self.own_limit - (_RESUMES_BELOW if self._ended else 1e-6)
        amps, hindrance = self._charges_amps(pilot_amps, level) if pilot_amps else (0.0, "")
        if self._heating and pilot_amps >= build.min_amps:
            amps = max(amps, min(pilot_amps, (_HEATER_W + build.overhead_w) / build.efficiency / volts / build.phases))
        if hindrance != self._hindrance and hindrance:
            self.show(hindrance)
        self._hindrance = hindrance
        self._power_w = amps * volts * build.phases
        return amps

    def show(self, hindrance: str) -> None:
        """Something in the car holds its charge back. The first time, nobody could have known."""
        if self._diary:
            self._diary.note(f"The car is held back by {hindrance}, at {self.level:.1%}.", hindrance)
            if hindrance not in self._shown or self._asleep:
                self._diary.note_upset("the car did something new")
        self._shown.add(hindrance)

    def steady_until_s(self) -> float:
        """Until then it takes the same of the same offer."""
        build = self.build
        calendar = self._calendar
        until_s = math.inf
        if (rise := self._rise_a_second()) > 0 and not self._ended:
            level = self.level
            step = build.taper_from + _TAPER_STEP * max(0, self._taper_steps(level))
            until_s = calendar.now_s + (min(step, self.own_limit) - level) / rise + 0.01
        if build.timer_h:
            today = calendar.local(calendar.now_s).date()
            edges_s = (calendar.local_s(today + timedelta(days), hour) for days in (0, 1) for hour in build.timer_h)
            until_s = min(until_s, *(edge_s + 1 for edge_s in edges_s if edge_s >= calendar.now_s))
        return until_s

    def _follow_pilot(self, offered: bool) -> None:
        now_s = self._calendar.now_s
        if offered and not self._offered:
            dozing = self._asleep or now_s - self._busy_s > _DOZES_AFTER_S
            self._asleep = dozing and not self._heating and self._dice.random() < self.build.oversleeps
        if offered or self._offered:
            self._busy_s = now_s
        self._offered = offered

    def _charges_amps(self, pilot_amps: float, level: float) -> tuple[float, str]:
        """The current for the battery, and what keeps that below the offer."""
        build = self.build
        if self._ended:
            return 0.0, "its own limit" if self.own_limit < 1 else ""
        if self._asleep:
            return 0.0, "its sleep"
        if build.timer_h:
            from_h, until_h = build.timer_h
            if (self._calendar.hour(self._calendar.now_s) - from_h) % 24 >= (until_h - from_h) % 24:
                return 0.0, "its timer"
        if pilot_amps < build.min_amps:
            return 0.0, "its least current"
        tapered = max(0, self._taper_steps(level)) * _TAPER_STEP / (1 - build.taper_from)
        most_amps = build.max_amps * max(_LAST_RATE, 1 - (1 - _LAST_RATE) * tapered)
        if most_amps >= pilot_amps:
            return pilot_amps, ""
        return most_amps, "its taper" if tapered else "its small charger"

    def _taper_steps(self, level: float) -> int:
        return math.floor((level - self.build.taper_from) / _TAPER_STEP) + 1

    def _rise_a_second(self) -> float:
        build = self.build
        watts = max(0.0, self._power_w * build.efficiency - build.overhead_w)
        if self._heating:
            watts -= _HEATER_W
        return watts / 1000 / HOUR_S / build.capacity_kwh - build.drain_a_day / DAY_S
