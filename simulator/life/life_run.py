"""One run: a few households under one cap, for some weeks."""

import random
import traceback
from datetime import date, timedelta
from zoneinfo import ZoneInfo

from aggregator.protocol.vehicle_limits import Enrolled
from simulator.devices.models import MODELS
from simulator.life.broker import MemoryBroker
from simulator.life.calendar import Calendar
from simulator.life.cap_judge import CapJudge
from simulator.life.charger_survey import RATING_AMPS, Kit, survey
from simulator.life.departure_judge import DepartureJudge
from simulator.life.fleet_box import FleetBox
from simulator.life.household import Household, draw_household
from simulator.life.market import Dip, Market
from simulator.life.operator_watch import OperatorWatch
from simulator.life.tally import LifeTally
from simulator.life.true_driver import TrueDriver
from simulator.life.vehicle import LivedVehicle
from simulator.life.wallbox import RATED_VOLTS
from simulator.life.weather import use_by_day
from valleyfill.model.slots import DAY_S, HOUR_S

CARS = 8
_WEEKS = (2, 2, 2, 2, 2, 2, 4)  # by seed, in turn
# Each zone with a day in its winter, and the days on which its clocks go forward and back.
_PLACES = (
    ("Europe/Berlin", date(2027, 1, 17), date(2027, 3, 28), date(2027, 10, 31)),
    ("America/New_York", date(2027, 1, 17), date(2027, 3, 14), date(2027, 11, 7)),
    ("Australia/Adelaide", date(2027, 7, 11), date(2027, 10, 3), date(2027, 4, 4)),
)
# The minutes of a slot and the hours of the horizon, by seed in turn.
_GRIDS = ((60, 24), (60, 24), (30, 24), (60, 24), (60, 60))
_CAP_KW_EACH = (1.6, 2.3, 3.2)  # beside the failsafe reserves
_LEAST_CAP_KW = 11.1
_SHORT_NOTICE_S = 12 * HOUR_S
_UNMETERED = ("evse-din", "phoenix-ev-cc", "relay")
_KITS = (*map(Kit, MODELS), *(Kit(model, added_meter=True) for model in _UNMETERED))


class LifeRun:
    """The fleet and the weeks of one seed. Two seeds in a row, from an even one, have every kit between them."""

    def __init__(self, seed: int, days: int | None = None, every_poll: bool = False) -> None:
        """`days` ends the run early. With `every_poll`, the chargers are polled as often as real ones."""
        dice = random.Random(seed)
        zone, winter_day, *change_days = dice.choice(_PLACES)
        season = seed % 3
        first_day = (*change_days, winter_day)[season] - timedelta(3 + seed % 8)
        calendar = Calendar(seed, ZoneInfo(zone), first_day, 7 * _WEEKS[seed % len(_WEEKS)])
        if days:
            calendar.end_s = min(calendar.end_s, calendar.local_s(first_day + timedelta(days), 12))
        self._calendar = calendar
        self._tally = LifeTally()
        homes = [draw_household(calendar.dice(n), f"car-{n}", kit) for n, kit in enumerate(_kits(seed), 1)]
        cap_kw = round(max(_LEAST_CAP_KW, CARS * dice.choice(_CAP_KW_EACH)) + sum(map(_failsafe_kw, homes)), 1)
        broker = MemoryBroker(calendar)
        roster = {home.name: Enrolled(max(_full_kw(home), _failsafe_kw(home)), home.capacity_kwh) for home in homes}
        fleet = FleetBox(calendar, broker, _fleet_toml(dice, zone, cap_kw, *_GRIDS[seed % len(_GRIDS)]), roster)
        fleet.on_refusal = self._on_refusal
        self.vehicles = [LivedVehicle(calendar, broker, home, self._tally, every_poll) for home in homes]
        market = Market(calendar, broker, self._on_dip_pushed)
        CapJudge(calendar, self.vehicles, cap_kw * 1000, market.dips, fleet.status, self._tally)
        self._operator = OperatorWatch(calendar, self.vehicles, fleet.status)
        self._judges = [DepartureJudge(calendar, vehicle, self._tally) for vehicle in self.vehicles]
        weather = use_by_day(calendar, winter=season == 2)
        for vehicle, judge in zip(self.vehicles, self._judges, strict=True):
            TrueDriver(calendar, vehicle, judge, weather)

    def run(self) -> LifeTally:
        calendar = self._calendar
        tally = self._tally
        try:
            calendar.run()
        except Exception as error:  # a crash of the decision code needs its seed as much as a broken promise does
            text = f"On {calendar.words(calendar.now_s)}: {error!r}."
            tally.fail(calendar.seed, "crash", type(error).__name__, text, tuple(traceback.format_exc().splitlines()))
        self._operator.count_false_alarms(self._judges, tally)
        tally.counts["runs"] = 1
        tally.counts["car_days"] = CARS * max(1, round((calendar.now_s - calendar.start_s) / DAY_S))
        return tally

    def _on_refusal(self, topic: str, cause: str) -> None:
        """No message of a sound agent is refused. Each cause counts once in a run."""
        calendar = self._calendar
        if all(failure.circumstance != cause for failure in self._tally.failures):
            diary = next(vehicle.diary for vehicle in self.vehicles if vehicle.home.name in topic.split("/"))
            text = f"On {calendar.words(calendar.now_s)} the aggregator refused a message on {topic}."
            self._tally.fail(calendar.seed, "refused", cause, text, diary.story(calendar.now_s - DAY_S))

    def _on_dip_pushed(self, dip: Dip) -> None:
        calendar = self._calendar
        period = " until ".join(map(calendar.words, dip))
        for vehicle in self.vehicles:
            vehicle.diary.note(f"A cap of zero is pushed, from {period}.")
            if dip.start_s - calendar.now_s < _SHORT_NOTICE_S:
                vehicle.diary.note_upset("the cap was lowered")


def _kits(seed: int) -> list[Kit]:
    deck = random.Random(seed // 2).sample(_KITS, len(_KITS))
    return [deck[(seed % 2 * CARS + n) % len(deck)] for n in range(CARS)]


def _full_kw(home: Household) -> float:
    return RATING_AMPS * RATED_VOLTS * home.wired_phases / 1000


def _failsafe_kw(home: Household) -> float:
    """An operator has to leave room for this, or the car gets nothing."""
    return survey(home.kit).info.failsafe_draw_amps * RATED_VOLTS * home.wired_phases / 1000


def _fleet_toml(dice: random.Random, zone: str, cap_kw: float, slot_minutes: int, horizon_hours: int) -> str:
    return f"""
fleet = "life"
timezone = "{zone}"
cap_kw = {cap_kw}
{dice.choice(("", f"hard_limit_kw = {cap_kw}"))}
slot_minutes = {slot_minutes}
horizon_hours = {horizon_hours}
broker.url = "mqtt://127.0.0.1"
"""
