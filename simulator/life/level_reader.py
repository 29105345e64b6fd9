"""Something that reads the level from the car. It sleeps, repeats old figures, and gives some that cannot be true."""

from simulator.life.agent_box import AgentBox
from simulator.life.calendar import Calendar, Script
from simulator.life.diary import Diary
from simulator.life.true_car import TrueCar
from simulator.life.wallbox import Wallbox
from valleyfill.model.slots import DAY_S, HOUR_S

_EVERY_S = 600.0
_SLEEPS_A_DAY = 0.15
_LIES_A_DAY = 0.4
_REPEATS = 0.02  # of the looks at which nothing has changed


class LevelReader:
    """A service that publishes on a topic, or an OBD adapter, which the agent hears only while the car is at home."""

    def __init__(
        self, calendar: Calendar, diary: Diary, kind: str, car: TrueCar, box: Wallbox, agent: AgentBox
    ) -> None:
        self._calendar = calendar
        self._diary = diary
        self._kind = kind
        self._car = car
        self._box = box
        self._agent = agent
        self._dice = calendar.dice(diary.vehicle, "repeats")
        self._wakes_s = 0.0
        self._given: list[int] = []
        self._plugged_s = 0.0
        if kind:
            calendar.play(self._look_on())
            calendar.play(self._misbehave())

    def on_plug_in(self) -> None:
        self._plugged_s = self._calendar.now_s
        self._calendar.after(20, lambda: self.look(asked=self._kind == "obd"))

    def on_agent_start(self) -> None:
        if self._kind == "topic" and self._given:
            self._diary.note(f"The broker has kept the reader's {self._given[-1]}%.")
            self._agent.hear_level(self._given[-1], retained=True)

    def look(self, asked: bool = False) -> None:
        if not self._is_heard():
            return
        percent = round(100 * self._car.level)
        last = self._given[-1] if self._given else None
        if self._calendar.now_s < self._wakes_s:
            if self._kind == "topic" and last is not None and self._dice.random() < _REPEATS:
                self._agent.hear_level(last)
        elif asked or (percent != last and (self._kind == "topic" or self._box.power_w)):
            if last is None or abs(percent - last) > 4:
                self._diary.note(f"The reader gives {percent}%, which is true.")
            if self._agent.is_alive:
                self._diary.note_level_given()
            self._give(percent)

    def _is_heard(self) -> bool:
        return self._kind == "topic" or (self._kind == "obd" and self._box.has_own_car)

    def _give(self, percent: int) -> None:
        self._given.append(percent)
        self._agent.hear_level(percent)

    def _look_on(self) -> Script:
        while True:
            yield self._calendar.now_s + _EVERY_S
            self.look()

    def _misbehave(self) -> Script:
        calendar = self._calendar
        dice = calendar.dice(self._diary.vehicle, "reader")
        while True:
            yield calendar.now_s + dice.expovariate((_SLEEPS_A_DAY + _LIES_A_DAY) / DAY_S)
            lies = dice.random() < _LIES_A_DAY / (_SLEEPS_A_DAY + _LIES_A_DAY)
            true = round(100 * self._car.level)
            old = self._given[-20:][0] if self._given else 0
            percent = dice.choice((0, 100, 255, old, min(99, true + dice.randint(20, 50)), max(1, true - 30)))
            # A false figure is often a car's last word before it sleeps.
            sleep_s = dice.choice((0, 1, 10) if lies else (6, 20, 50)) * HOUR_S
            if lies and self._is_heard():
                self._lie(percent)
            if sleep_s:
                self._wakes_s = max(self._wakes_s, calendar.now_s + sleep_s)
                self._diary.note(f"The reader sleeps until {calendar.words(self._wakes_s)}.", "a reader that slept")

    def _lie(self, percent: int) -> None:
        diary = self._diary
        level = self._car.level
        diary.note(f"The reader gives {percent}%, and the truth is {level:.1%}.", "a false reading")
        # A car that has been off the cable since its last true level could have charged elsewhere.
        watched = self._box.has_own_car and diary.level_given_s > self._plugged_s
        if percent <= 100 and not watched:
            diary.misread_kwh = max(diary.misread_kwh, (percent / 100 - level) * self._car.build.capacity_kwh)
        self._give(percent)
