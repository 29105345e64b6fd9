"""A charger in memory that behaves as the survey found its model to, with the cable and whichever car is on it."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import TypeVar

from firmware_bridge.charger import ChargerInfo, Job, ReadBack, Reading
from simulator.life.calendar import Alarm, Calendar
from simulator.life.charger_survey import ChargerFacts, Scene
from simulator.life.diary import Diary
from simulator.life.true_car import TrueCar
from valleyfill.model.slots import HOUR_S

RATED_VOLTS = 230.0
_T = TypeVar("_T")


class Wallbox:
    """A `Charger` for the real control loop. What flows through it is what the cap is checked against."""

    def __init__(
        self, calendar: Calendar, diary: Diary, facts: ChargerFacts, own_car: TrueCar, phases: int, volts: float
    ) -> None:
        self._calendar = calendar
        self._diary = diary
        self.facts = facts
        self._own_car = own_car
        self._phases = phases
        self._volts = volts
        self.car: TrueCar | None = None
        self.pilot_amps = 0.0
        self.power_w = 0.0
        self.plugged_s = calendar.now_s
        self.changed_s = calendar.now_s  # the plug or the offer
        self.self_started = False  # the offer is one that no agent chose
        self.should_be_home = True  # by the schedule
        self.before_plug: Callable[[], None] = lambda: None
        self.on_change: Callable[[], None] = lambda: None
        self.on_power: Callable[[], None] = lambda: None
        self._amps = 0.0
        self._kwh = 0.0
        self._counted_s = calendar.now_s
        self._reading: Reading | None = None
        self._car_alarm = Alarm(calendar, self.let_car_follow)
        self._watchdog = Alarm(calendar, self._starve)

    @property
    def has_own_car(self) -> bool:
        return self.car is self._own_car

    @property
    def is_idle(self) -> bool:
        return not (self.pilot_amps or self.power_w)

    def plug(self, car: TrueCar | None) -> None:
        self.before_plug()
        self._count()
        if self.car:
            self.car.take(0.0, self._volts)
        self.car = car
        self.plugged_s = self._calendar.now_s
        self._set_draw(0.0)
        if car:
            car.on_plug()
        self._on_news()
        self.on_change()

    def let_car_follow(self) -> None:
        if not (car := self.car):
            return
        self._count()
        drew = self._amps
        self._set_draw(car.take(self.pilot_amps, self._volts))
        if self._amps and not drew and car.build.phases < self._phases:
            car.show("its fewer phases")
        self._car_alarm.set(car.steady_until_s() if self.pilot_amps else math.inf)

    def abandon(self) -> None:
        """Its agent has died."""
        if not self.facts.keeps_offer:
            self._watchdog.set(self._calendar.now_s + self.facts.info.watchdog_s)

    def reboot(self) -> None:
        self._watchdog.set(math.inf)
        self._offer(self.facts.boot_amps, self_started=True)

    def stop(self) -> None:
        self._watchdog.set(math.inf)
        self._offer(0.0)

    def set_amps(self, amps: float, afresh: bool) -> Job[None]:
        self._watchdog.set(math.inf)
        self._offer(amps)
        return _done(None)

    def arm(self) -> Job[ChargerInfo]:
        return _done(self.facts.info)

    survey = arm

    def feed(self) -> Job[None]:
        return _done(None)

    def read(self) -> Job[Reading]:
        self._count()
        reading = self._reading or self._new_reading()
        if reading.energy_kwh is not None:
            step_kwh = self.facts.counter_step_kwh
            if (kwh := self._kwh // step_kwh * step_kwh) != reading.energy_kwh:
                reading = replace(reading, energy_kwh=kwh)
        self._reading = reading
        return _done(reading)

    def holds(self) -> Job[ReadBack]:
        return _done(ReadBack(intact=True, amps=self.pilot_amps))

    def advice(self) -> str:
        return ""

    def close(self) -> None:
        """There is no port."""

    def _new_reading(self) -> Reading:
        """The reading that the real driver gave in the same scene, with today's figures."""
        like = self.facts.readings[Scene(self.car is not None, self.pilot_amps > 0, self._amps * self.pilot_amps > 0)]
        if like.estimated:
            amps = self.pilot_amps if like.amps else 0.0
            return replace(like, amps=amps, power_w=amps * RATED_VOLTS * self._phases)
        if like.phases_assumed:
            amps = round(self._amps, 2)
            return replace(like, amps=amps, power_w=amps * RATED_VOLTS * self._phases, phases_assumed=self._phases > 1)
        phases = self._phases_in_use() if like.phases else 0
        return replace(like, amps=round(self._amps, 2), power_w=self.power_w, phases=phases, on_phases=None)

    def _phases_in_use(self) -> int:
        return self.car.build.phases if self.car else 0

    def _starve(self) -> None:
        self._offer(self.facts.left_on_amps if self.pilot_amps else self.facts.left_off_amps, self_started=True)

    def _offer(self, amps: float, self_started: bool = False) -> None:
        self.self_started = self_started and amps > 0
        if amps == self.pilot_amps:
            return
        self._count()
        self.pilot_amps = amps
        by_itself = " by itself" if self_started else ""
        self._diary.note(f"The charger offers {amps:g} A{by_itself}. The battery is at {self._own_car.level:.1%}.")
        self._on_news()

    def _on_news(self) -> None:
        self._reading = None
        self.changed_s = self._calendar.now_s
        if self.car:
            self._car_alarm.set_by(self.changed_s + self.car.build.reaction_s)

    def _set_draw(self, amps: float) -> None:
        if amps != self._amps:
            self._amps = amps
            self.power_w = amps * self._volts * self._phases_in_use()
            self._reading = None
            self.on_power()

    def _count(self) -> None:
        hours = (self._calendar.now_s - self._counted_s) / HOUR_S
        self._counted_s = self._calendar.now_s
        self._kwh += self.power_w / 1000 * hours
        if self.pilot_amps and self.should_be_home and not (self.has_own_car or self.facts.sees_car):
            seeming_w = self.power_w if self.facts.has_meter else self.pilot_amps * RATED_VOLTS * self._phases
            self._diary.unseen_kwh += seeming_w / 1000 * hours


def _done(value: _T) -> Job[_T]:
    yield from ()
    return value
