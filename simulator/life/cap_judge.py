"""Checks the cap against what the chargers draw, at every change of either."""

from collections.abc import Callable, Sequence

from simulator.life.calendar import Calendar
from simulator.life.market import Dip
from simulator.life.tally import LifeTally
from simulator.life.vehicle import LivedVehicle
from valleyfill.runtime.command_socket import Json

_NOISE_W = 1.0
_TAKES_OVER_S = 10.0  # an agent that has just started, until the car has followed it
_SHOWN_WITHIN_S = 300.0
_STORY_S = 12 * 3600.0


class CapJudge:
    """Counts one failure or exception for each time that the cap comes to be passed."""

    def __init__(
        self,
        calendar: Calendar,
        vehicles: Sequence[LivedVehicle],
        cap_w: float,
        dips: Sequence[Dip],
        status: Callable[[], Json],
        tally: LifeTally,
    ) -> None:
        self._calendar = calendar
        self._vehicles = vehicles
        self._cap_w = cap_w
        self._dips = dips
        self._status = status
        self._tally = tally
        self._verdict = ""
        for vehicle in vehicles:
            vehicle.box.on_power = self._check
        for dip in dips:
            calendar.at(dip.start_s, self._check)
            calendar.at(dip.end_s, self._check)

    def _check(self) -> None:
        verdict = self._find()
        if verdict == self._verdict:
            return
        self._verdict = verdict
        if verdict == "live":
            self._fail("by chargers whose agents run")
        elif verdict == "dead":
            self._fail("with a charger whose agent is dead")
        elif verdict == "unbooked":
            self._tally.exceptions["over the cap: a car that a dead agent had not expected"] += 1
        elif verdict == "dip":
            self._tally.exceptions["over the cap: a dead agent's charger drew in a dip"] += 1
            self._calendar.after(_SHOWN_WITHIN_S, self._check_shown)

    def _find(self) -> str:
        now_s = self._calendar.now_s
        in_dip = any(dip.start_s <= now_s < dip.end_s for dip in self._dips)
        cap_w = (0.0 if in_dip else self._cap_w) + _NOISE_W
        drawing = [vehicle for vehicle in self._vehicles if vehicle.box.power_w]
        if _draw_w(drawing) <= cap_w:
            return ""
        if _draw_w([vehicle for vehicle in drawing if self._is_attended(vehicle)]) > cap_w:
            return "live"
        if in_dip:
            return "dip"
        return "dead" if _draw_w([v for v in drawing if not self._lacks_reserve(v)]) > cap_w else "unbooked"

    def _is_attended(self, vehicle: LivedVehicle) -> bool:
        return vehicle.agent.is_alive and self._calendar.now_s - vehicle.agent.started_s > _TAKES_OVER_S

    def _lacks_reserve(self, vehicle: LivedVehicle) -> bool:
        """Its car came while the agent was dead, and was not expected."""
        disk = vehicle.agent.disk
        reserved_w = disk.failsafe.at(disk.grid.slot_at(self._calendar.now_s))
        alone = not self._is_attended(vehicle) and (vehicle.box.self_started or vehicle.agent.is_alive)
        return alone and not reserved_w and vehicle.box.plugged_s > vehicle.agent.died_s - _TAKES_OVER_S

    def _check_shown(self) -> None:
        if self._verdict == "dip" and self._status()["ok"]:
            self._fail("in a dip, while the operator's status was ok")

    def _fail(self, circumstance: str) -> None:
        calendar = self._calendar
        drawing = [vehicle for vehicle in self._vehicles if vehicle.box.power_w]
        draws = ", ".join(f"{v.home.name} ({v.home.kit.model}) {v.box.power_w:.0f} W" for v in drawing)
        text = f"On {calendar.words(calendar.now_s)} these drew: {draws}. Outside dips the cap is {self._cap_w:.0f} W."
        story = tuple(f"{v.home.name}  {line}" for v in drawing for line in v.diary.story(calendar.now_s - _STORY_S))
        self._tally.fail(calendar.seed, "over the cap", circumstance, text, story)


def _draw_w(vehicles: Sequence[LivedVehicle]) -> float:
    return sum(vehicle.box.power_w for vehicle in vehicles)
