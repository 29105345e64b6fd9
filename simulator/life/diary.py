"""What has truly happened to one car. The judge goes by it, and a replay tells it."""

from typing import NamedTuple

from simulator.life.calendar import Calendar


class Upset(NamedTuple):
    """Something that no controller could have foreseen."""

    at_s: float
    what: str


class Spell(NamedTuple):
    """The time for which a notice, or the operator's warning of this car, stood."""

    key: str
    from_s: float
    until_s: float


class Diary:
    """The facts of one car's life that the agent is not given."""

    def __init__(self, calendar: Calendar, vehicle: str) -> None:
        self._calendar = calendar
        self.vehicle = vehicle
        self.entries: list[tuple[float, str]] = []
        self.upset = Upset(calendar.start_s, "the agent was installed")  # the latest
        self.acted_s = 0.0  # when the driver last did something about a notice
        self.mishaps: dict[str, float] = {}  # when each last happened; they only sort failures into kinds
        self.level_given_s = 0.0  # when the agent last had the true level
        self.unseen_kwh = 0.0  # since then, what the battery lacks and a charger that cannot see the car has hidden
        self.misread_kwh = 0.0  # and what a false reading has added that could have been true
        self._ended: list[Spell] = []
        self._standing_s: dict[str, float] = {}

    def note(self, text: str, mishap: str = "") -> None:
        self.entries.append((self._calendar.now_s, text))
        if mishap:
            self.mishaps[mishap] = self._calendar.now_s

    def note_upset(self, what: str) -> None:
        self.upset = Upset(self._calendar.now_s, what)

    def note_level_given(self) -> None:
        self.level_given_s = self._calendar.now_s
        self.unseen_kwh = 0.0
        self.misread_kwh = 0.0

    def is_standing(self, key: str) -> bool:
        return key in self._standing_s

    def raise_warning(self, key: str) -> None:
        self._standing_s.setdefault(key, self._calendar.now_s)

    def end_warning(self, key: str) -> None:
        if key in self._standing_s:
            self._ended.append(Spell(key, self._standing_s.pop(key), self._calendar.now_s))

    def warnings(self) -> list[Spell]:
        return self._ended + [Spell(key, from_s, float("inf")) for key, from_s in self._standing_s.items()]

    def story(self, from_s: float) -> tuple[str, ...]:
        return tuple(f"{self._calendar.words(at_s)}  {text}" for at_s, text in self.entries if at_s >= from_s)
