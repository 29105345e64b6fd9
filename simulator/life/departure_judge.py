"""Judges each departure of one car: what was called ready must be ready, and a short car must have been told of."""

from datetime import datetime
from typing import NamedTuple

from simulator.life.calendar import Calendar
from simulator.life.diary import Spell
from simulator.life.household import UsualTrip
from simulator.life.tally import LifeTally
from simulator.life.vehicle import LivedVehicle
from valleyfill.model.slots import DAY_S, HOUR_S

TOLERANCE = 0.02  # of the battery: levels are read and typed in whole percent
OPERATOR = "operator"  # the key of the operator's warnings in a diary
_TIME_TO_ACT_S = HOUR_S
_TIME_TO_NOTICE_S = 1800.0  # after something that nobody could foresee
_STORY_S = 3 * DAY_S
_CARS_DOING = (
    "its own limit",
    "its timer",
    "its least current",
    "its sleep",
    "its fewer phases",
    "its small charger",
    "its taper",
)
_MISLEADING = (
    *("a false reading", "a guest that was not declared", "a guest", "an agent that was dead", "its own limit"),
    *("an errand", "a car that was not plugged in", "a trip that was not made", "a reader that slept"),
)


class DueTrip(NamedTuple):
    """One trip, with the times that the agent has been given."""

    trip: UsualTrip
    leave_s: float
    back_s: float


class _Outlook(NamedTuple):
    """What the driver's status said once."""

    at_s: float
    for_s: float
    ready: bool
    already: bool  # it said that the car is ready now
    text: str
    level: float
    true_level: float
    hidden_kwh: tuple[float, float]  # from any controller: by an unseen absence, and by a false reading

    def calls_ready(self, due: DueTrip) -> bool:
        return self.ready and abs(self.for_s - due.leave_s) < 1


class DepartureJudge:
    """Reads the status when a driver would, and compares it with the true battery."""

    def __init__(self, calendar: Calendar, vehicle: LivedVehicle, tally: LifeTally) -> None:
        self._calendar = calendar
        self._vehicle = vehicle
        self._diary = vehicle.diary
        self._tally = tally
        self._bedtime: _Outlook | None = None
        self._last_look: _Outlook | None = None
        self._left_called_ready = False
        self.judged_s = calendar.start_s
        self.troubled: list[tuple[float, float]] = []  # the times that led up to a short or a rescued departure

    def look_at_bedtime(self) -> None:
        self._bedtime = self._look("At bedtime")

    def look_before_leaving(self) -> None:
        self._last_look = self._look("Before leaving")

    def judge(self, due: DueTrip) -> None:
        """Call it when the car leaves, or at the time that it is due to if that comes first."""
        vehicle = self._vehicle
        counts = self._tally.counts
        now_s = self._calendar.now_s
        if not vehicle.home.writes_trips:
            self._pass_unwritten(due)
            return
        asked = vehicle.home.asked(due.trip)
        lack = asked - vehicle.car.level
        self._diary.note(f"The trip asks for {asked:.1%}, and the battery is at {vehicle.car.level:.1%}.")
        last = self._last_look
        self._left_called_ready = bool(last and last.calls_ready(due))
        counts["departures"] += 1
        counts["called_ready"] += self._left_called_ready
        acted = self._diary.acted_s > self.judged_s
        if lack > TOLERANCE or acted:
            self.troubled.append((self.judged_s, now_s))
        if lack <= TOLERANCE:
            if not acted:
                self._count_false_alarms(due)
        elif lack - self._could_gain(due.leave_s - now_s) <= TOLERANCE and not (last and last.already):
            counts["short_by_leaving_early"] += 1
        else:
            counts["short"] += 1
            counts["missing_kwh"] += round(lack * vehicle.home.build.capacity_kwh)
            self._judge_short(due, lack)
        self.judged_s = now_s

    def on_run_out(self) -> None:
        if not self._vehicle.home.writes_trips:
            self._tally.counts["unwritten_ran_out"] += 1
            return
        self._tally.counts["ran_out"] += 1
        self._tally.counts["ran_out_called_ready"] += self._left_called_ready

    def on_errand_run_out(self) -> None:
        self._tally.counts["ran_out_on_errands"] += 1

    def _pass_unwritten(self, due: DueTrip) -> None:
        """Nothing was asked for, so nothing was promised. But a warning of a car that lacks its need is not false."""
        self._tally.counts["unwritten"] += 1
        if self._vehicle.home.asked(due.trip) - self._vehicle.car.level > TOLERANCE:
            self.troubled.append((self.judged_s, self._calendar.now_s))
        self.judged_s = self._calendar.now_s

    def _judge_short(self, due: DueTrip, lack: float) -> None:
        diary = self._diary
        now_s = self._calendar.now_s
        exceptions = self._tally.exceptions
        last = self._last_look
        bedtime = self._bedtime
        broken = []
        hidden_kwh = (diary.unseen_kwh, diary.misread_kwh)
        if last and last.calls_ready(due) and diary.upset.at_s <= last.at_s:
            broken.append(("false ready", f'The status said "{last.text}"'))
        elif bedtime and bedtime.calls_ready(due):
            untrue_then = bedtime.already and bedtime.true_level < self._vehicle.home.asked(due.trip) - TOLERANCE
            if diary.upset.at_s > bedtime.at_s and not untrue_then:
                exceptions[f"ready at bedtime, and then {diary.upset.what}"] += 1
            elif excuse := self._hidden_by(lack, *bedtime.hidden_kwh):
                exceptions[excuse] += 1
            else:
                broken.append(("false ready at bedtime", f'At bedtime the status said "{bedtime.text}"'))
        by_s = max(now_s - _TIME_TO_ACT_S, diary.upset.at_s + _TIME_TO_NOTICE_S)
        if not self._was_told(due, min(by_s, now_s)):
            if by_s > now_s:
                exceptions[f"too late to tell, since {diary.upset.what}"] += 1
            else:
                broken.append(("not told", "Neither the driver nor the operator was told in time."))
        if broken and (excuse := self._hidden_by(lack, *hidden_kwh)):
            exceptions[excuse] += 1
            return
        for check, said in broken:
            text = f"{diary.vehicle} was {lack:.1%} of its battery short on {self._calendar.words(now_s)}. {said}"
            story = (*self._vehicle.home.describe(), *diary.story(now_s - _STORY_S))
            self._tally.fail(self._calendar.seed, check, self._circumstance(check, lack), text, story)

    def _hidden_by(self, lack: float, unseen_kwh: float, misread_kwh: float) -> str:
        """What has kept the lack from any controller, if anything."""
        beyond_kwh = (lack - TOLERANCE) * self._vehicle.home.build.capacity_kwh
        if beyond_kwh > unseen_kwh + misread_kwh:
            return ""
        if misread_kwh > unseen_kwh:
            return "a false reading that could have been true"
        return "an absence that the charger cannot see"

    def _was_told(self, due: DueTrip, by_s: float) -> bool:
        """Whether a warning stood then, and one still does."""
        spells = [spell for spell in self._diary.warnings() if _concerns(spell, due)]
        return all(any(s.from_s <= at_s <= s.until_s for s in spells) for at_s in (by_s, self._calendar.now_s))

    def _could_gain(self, seconds: float) -> float:
        build = self._vehicle.home.build
        kw = build.max_amps * build.phases * self._vehicle.home.volts / 1000
        return kw * seconds / HOUR_S / build.capacity_kwh if self._vehicle.box.has_own_car else 0.0

    def _count_false_alarms(self, due: DueTrip) -> None:
        """The car is ready, and nobody did anything about it."""
        tally = self._tally
        tally.counts["ready_unaided"] += 1
        bedtime = self._bedtime
        if bedtime and abs(bedtime.for_s - due.leave_s) < 1:
            tally.counts["doubted_at_bedtime"] += not bedtime.ready
        tally.counts["doubted_on_leaving"] += bool(self._last_look and not self._left_called_ready)
        raised = [spell.key for spell in self._diary.warnings() if spell.from_s > self.judged_s]
        keys = [key for key in raised if key != OPERATOR]
        tally.counts["falsely_named"] += (
            OPERATOR in raised and self._vehicle.agent.started_s < self.judged_s and bool(self._last_look)
        )
        tally.counts["falsely_notified"] += bool(keys)
        tally.false_notices.update(key.rstrip(" 0123456789") for key in keys)

    def _circumstance(self, check: str, lack: float) -> str:
        """A guess at the cause, by which failures are sorted. No verdict rests on it."""
        diary = self._diary
        vehicle = self._vehicle
        if not (last := self._last_look):
            return "an agent that is dead"
        held_back = [what for what in _CARS_DOING if diary.mishaps.get(what, 0) > self.judged_s]
        look = self._bedtime if self._bedtime and check == "false ready at bedtime" else last
        if look.level - look.true_level < lack - TOLERANCE or (held_back and not (last.ready or look.already)):
            return f"a charge held back by {held_back[0] if held_back else 'something outside the car'}"
        if not vehicle.home.facts.sees_car:
            return "a level too high, at a charger that cannot see the car"
        since = (
            what for what in _MISLEADING if diary.mishaps.get(what, 0) > max(diary.level_given_s, last.at_s - _STORY_S)
        )
        return f"a level too high, after {next(since, 'use and losses above the config')}"

    def _look(self, when: str) -> _Outlook | None:
        status = self._vehicle.agent.status()
        if status is None:
            return None
        believed = f"{status['level_percent']}% ({status['level_source']})"
        self._diary.note(f'{when}: "{status["outlook"]}" It shows {believed}, of a true {self._vehicle.car.level:.1%}.')
        return _Outlook(
            at_s=self._calendar.now_s,
            for_s=datetime.fromisoformat(status["next_departure"]).timestamp() if status["next_departure"] else 0.0,
            ready=status["ready"] is True,
            already=status["ready"] is True and " is ready for" in status["outlook"],
            text=status["outlook"],
            level=status["level_percent"] / 100,
            true_level=self._vehicle.car.level,
            hidden_kwh=(self._diary.unseen_kwh, self._diary.misread_kwh),
        )


def _concerns(spell: Spell, due: DueTrip) -> bool:
    """A notice of a shortfall names its departure, and is no warning for another."""
    kind, _, leave_s = spell.key.partition(" ")
    return kind != "short" or abs(float(leave_s) - due.leave_s) < 1
