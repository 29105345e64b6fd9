"""An operator who keeps an eye on the fleet's status, and does nothing about it."""

import re
from collections.abc import Callable, Sequence

from simulator.life.calendar import Calendar, Script
from simulator.life.departure_judge import OPERATOR, DepartureJudge
from simulator.life.tally import LifeTally
from simulator.life.vehicle import LivedVehicle
from valleyfill.runtime.command_socket import Json

_EVERY_MINUTES = 15
_FIRST_S = 420.0  # away from the edges of the slots
_PARTICULARS = re.compile(r"car-\d+|\b(Mon|Tue|Wed|Thu|Fri|Sat|Sun) \d+ \w+ [\d:]+|\d[\d.]*")


class OperatorWatch:
    """Notes in each car's diary when the status names it, and counts the time for which it was not ok in vain."""

    def __init__(self, calendar: Calendar, vehicles: Sequence[LivedVehicle], status: Callable[[], Json]) -> None:
        self._calendar = calendar
        self._vehicles = vehicles
        self._status = status
        self._looks: list[tuple[float, str]] = []  # with the first warning; only while every agent ran
        calendar.play(self._watch())

    def count_false_alarms(self, judges: Sequence[DepartureJudge], tally: LifeTally) -> None:
        """All was well if every agent ran, and every car went on to leave ready with nothing done about it."""
        judged_s = min(judge.judged_s for judge in judges)
        troubled = [period for judge in judges for period in judge.troubled]
        for at_s, warning in self._looks:
            if at_s < judged_s and not any(from_s <= at_s <= until_s for from_s, until_s in troubled):
                tally.counts["well_minutes"] += _EVERY_MINUTES
                if warning:
                    tally.false_alarm_minutes[_PARTICULARS.sub("_", warning)[:70]] += _EVERY_MINUTES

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
            named = (warning for warning in status["warnings"] if diary.vehicle in warning)
            trouble = "" if status["ok"] else troubles.get(diary.vehicle) or next(named, "")
            if trouble and not diary.is_standing(OPERATOR):
                diary.note(f'The operator sees: "{trouble}"')
                diary.raise_warning(OPERATOR)
            elif not trouble and diary.is_standing(OPERATOR):
                diary.note("The operator sees no trouble with this car any more.")
                diary.end_warning(OPERATOR)
        if all(vehicle.agent.is_alive for vehicle in self._vehicles):
            self._looks.append((self._calendar.now_s, "" if status["ok"] else status["warnings"][0]))
