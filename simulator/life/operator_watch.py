"""An operator who keeps an eye on the fleet's status, and does nothing about it."""

import re
import textwrap
from collections.abc import Callable, Sequence
from typing import NamedTuple

from simulator.life.calendar import Calendar, Script
from simulator.life.departure_judge import OPERATOR, DepartureJudge
from simulator.life.tally import LifeTally
from simulator.life.vehicle import LivedVehicle
from valleyfill.runtime.command_socket import Json

_EVERY_MINUTES = 15
_FIRST_S = 420.0  # away from the edges of the slots
_PARTICULARS = re.compile(r"car-\d+|\b(Mon|Tue|Wed|Thu|Fri|Sat|Sun) \d+ \w+ [\d:]+|\d[\d.]*")


class _Look(NamedTuple):
    at_s: float
    warning: str  # the first
    named: list[str]
    names_the_dead: bool


class OperatorWatch:
    """Notes in each car's diary when the status names it, and counts the time for which it was not ok in vain."""

    def __init__(self, calendar: Calendar, vehicles: Sequence[LivedVehicle], status: Callable[[], Json]) -> None:
        self._calendar = calendar
        self._vehicles = vehicles
        self._status = status
        self._looks: list[_Look] = []
        calendar.play(self._watch())

    def count_false_alarms(self, judges: Sequence[DepartureJudge], tally: LifeTally) -> None:
        """A warning is in vain unless it names a car whose agent is dead, or that goes on to be short or helped."""
        judged_s = min(judge.judged_s for judge in judges)
        troubled = {vehicle.home.name: judge.troubled for vehicle, judge in zip(self._vehicles, judges, strict=True)}
        for look in self._looks:
            if look.at_s > judged_s:
                break
            tally.counts["watched_minutes"] += _EVERY_MINUTES
            rightly = any(start_s <= look.at_s <= end_s for name in look.named for start_s, end_s in troubled[name])
            if look.warning and not (rightly or look.names_the_dead):
                kind = textwrap.shorten(_PARTICULARS.sub("N", look.warning), 90, placeholder=" ...")
                tally.false_alarm_minutes[kind] += _EVERY_MINUTES

    def _watch(self) -> Script:
        yield self._calendar.now_s + _FIRST_S
        while True:
            self._look()
            yield self._calendar.now_s + _EVERY_MINUTES * 60

    def _look(self) -> None:
        status = self._status()
        troubles = {row["vehicle"]: row["trouble"] for row in status["vehicles"]}
        for vehicle in self._vehicles:
            diary = vehicle.diary
            # A car that is named as a risk to the cap is not thereby said to be short.
            named = (text for text in status["warnings"] if diary.vehicle in text and "over the cap" not in text)
            trouble = "" if status["ok"] else troubles.get(diary.vehicle) or next(named, "")
            if trouble and not diary.is_standing(OPERATOR):
                diary.note(f'The operator sees: "{trouble}"')
                diary.raise_warning(OPERATOR)
            elif not trouble and diary.is_standing(OPERATOR):
                diary.note("The operator sees no trouble with this car any more.")
                diary.end_warning(OPERATOR)
        flagged = [vehicle for vehicle in self._vehicles if vehicle.diary.is_standing(OPERATOR)]
        look = _Look(
            at_s=self._calendar.now_s,
            warning="" if status["ok"] else status["warnings"][0],
            named=[vehicle.home.name for vehicle in flagged],
            names_the_dead=not all(vehicle.agent.is_alive for vehicle in flagged),
        )
        self._looks.append(look)
