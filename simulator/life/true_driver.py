"""A driver who keeps to the schedule only roughly, and acts on a notice only when awake and after a while."""

import random
from collections.abc import Generator, Iterator, Mapping
from datetime import date
from functools import partial

from agent.state import Notice
from simulator.life.calendar import Calendar, Script
from simulator.life.departure_judge import DepartureJudge, DueTrip
from simulator.life.household import clock
from simulator.life.true_car import CarBuild, TrueCar
from simulator.life.vehicle import LivedVehicle
from valleyfill.model.slots import DAY_S, HOUR_S

_MINUTE_S = 60.0
_LAST_LOOK_S = 120.0  # at the status, before the time of a departure
_HEATS_S = 20 * _MINUTE_S
_LONGEST_CHORE_S = 3.2 * HOUR_S


class TrueDriver:
    """Plays one household's weeks."""

    def __init__(
        self, calendar: Calendar, vehicle: LivedVehicle, judge: DepartureJudge, use_by_day: Mapping[date, float]
    ) -> None:
        self._calendar = calendar
        self._vehicle = vehicle
        self._home = vehicle.home
        self._diary = vehicle.diary
        self._judge = judge
        self._use_by_day = use_by_day
        self._moods = calendar.dice(self._home.name, "notices")
        self._busy = False  # on the road, or with a guest on the cable
        self._paused = False
        vehicle.agent.phone.on_notice = self._on_notice
        calendar.play(self._live())
        calendar.play(self._go_to_bed())

    def _live(self) -> Script:
        calendar = self._calendar
        self._plug_in()
        yield calendar.now_s + 5 * _MINUTE_S
        if calendar.dice(self._home.name, "start").random() < 0.7:
            self._type_level()
        for due in self._trips():
            yield from self._stay_and_go(due, calendar.dice(self._home.name, due.leave_s))

    def _trips(self) -> Iterator[DueTrip]:
        calendar = self._calendar
        for day in calendar.days:
            for trip in self._home.trips:
                due = DueTrip(trip, calendar.local_s(day, trip.leave_h), calendar.local_s(day, trip.back_h))
                if day.weekday() in trip.days and due.leave_s > calendar.start_s:
                    yield due

    def _stay_and_go(self, due: DueTrip, dice: random.Random) -> Script:
        calendar = self._calendar
        agent = self._vehicle.agent
        way = dice.choices(("on time", "early", "late", "not at all"), (72, 10, 11, 7))[0]
        tells = dice.random() < 0.4 and self._home.writes_trips and HOUR_S * 4 < due.leave_s - calendar.now_s < DAY_S
        late_min = {"early": -dice.randint(10, 75), "late": dice.randint(5, 60)}.get(way, dice.uniform(0, 4))
        leave_s = max(due.leave_s + late_min * _MINUTE_S, calendar.now_s)
        if tells and way == "early" and agent.command("leave", at=clock(calendar.hour(leave_s))):
            due = due._replace(leave_s=leave_s)
        elif tells and way == "not at all":
            agent.command("skip", departure=calendar.local(due.leave_s).isoformat())
        yield from self._do_chores(min(leave_s, due.leave_s) - HOUR_S, dice)
        if way == "not at all":
            yield due.leave_s
            self._diary.note("The driver stays at home.", "a trip that was not made")
            return
        if self._home.preheats:
            yield min(leave_s, due.leave_s) - _HEATS_S
            self._heat(True)
        yield min(leave_s, due.leave_s - _LAST_LOOK_S)
        self._judge.look_before_leaving()
        yield min(leave_s, due.leave_s)
        self._judge.judge(due)
        self._heat(False)
        self._vehicle.box.should_be_home = False
        if leave_s > calendar.now_s + 10 * _MINUTE_S and dice.random() < 0.3:
            yield from self._pull_plug(dice)
        yield leave_s
        self._vehicle.car.own_limit = self._home.build.own_limit
        yield from self._make_trip(due, dice)

    def _make_trip(self, due: DueTrip, dice: random.Random) -> Script:
        km = float(due.trip.km)
        back_s = due.back_s + dice.uniform(-20, 20) * _MINUTE_S
        if (chance := dice.random()) < 0.08:
            detour_km = dice.uniform(10, 35)
            km += detour_km
            back_s = due.back_s + detour_km * 3 * _MINUTE_S
            self._diary.note(f"The driver will come home by a detour of {detour_km:.0f} km.", "an errand")
            self._hide(detour_km)
        elif chance < 0.14:
            back_s -= dice.uniform(0.1, 0.4) * (due.back_s - due.leave_s)
        self._calendar.at(due.back_s, partial(setattr, self._vehicle.box, "should_be_home", True))
        if not (yield from self._drive(km, back_s, dice)):
            self._judge.on_run_out()
        yield from self._come_home(dice)

    def _drive(self, km: float, back_s: float, dice: random.Random) -> Generator[float, None, bool]:
        """There and back. False if the battery ran out."""
        calendar = self._calendar
        car = self._vehicle.car
        self._busy = True
        self._unplug()
        self._diary.note(f"The car leaves for {km:.0f} km with {car.level:.1%}.")
        kwh = self._kwh(km) * dice.uniform(0.93, 1.07)
        leave_s = calendar.now_s
        leg_s = min(km / 2 / 50 * HOUR_S, (back_s - leave_s) / 2)
        lasted = True
        for at_s in (leave_s + leg_s / 2, leave_s + leg_s, back_s - leg_s / 2, back_s):
            yield at_s
            lasted &= car.drive(kwh / 4)
            self._vehicle.reader.look()
        self._diary.note(f"The car is back with {car.level:.1%}{'' if lasted else ', and ran out on the way'}.")
        return lasted

    def _come_home(self, dice: random.Random) -> Script:
        forgets = dice.random() < 0.05
        types = dice.random() < self._home.types_level
        yield self._calendar.now_s + dice.uniform(0.5, 3) * _MINUTE_S
        self._busy = False
        if forgets:
            self._diary.note("The driver forgets to plug in.", "a car that was not plugged in")
            return
        self._plug_in()
        yield self._calendar.now_s + _MINUTE_S
        if types:
            self._type_level()

    def _do_chores(self, until_s: float, dice: random.Random) -> Script:
        """What else happens while the car is at home."""
        calendar = self._calendar
        chores = (self._run_errand, self._pull_plug, self._lend, self._pause, self._charge_now)
        at_s = calendar.now_s
        while (at_s := at_s + dice.expovariate(1 / (10 * HOUR_S))) < until_s - _LONGEST_CHORE_S:
            chore = dice.choices(chores, (10, 5, 4, 2, 1))[0]
            own_dice = random.Random(dice.random())
            if at_s > calendar.now_s and self._is_awake(at_s) and self._is_awake(at_s + 2 * HOUR_S):
                yield at_s
                yield from chore(own_dice)

    def _run_errand(self, dice: random.Random) -> Script:
        minutes = dice.choice((15, 25, 45, 90, 150))
        km = min(minutes * dice.uniform(0.2, 0.7), 50)
        self._diary.note(f"The driver runs an errand of {minutes} minutes.", "an errand")
        self._diary.note_upset("the driver took the car")
        if not (yield from self._drive(km, self._calendar.now_s + minutes * _MINUTE_S, dice)):
            self._judge.on_errand_run_out()
        self._hide(km)
        yield from self._come_home(dice)

    def _pull_plug(self, dice: random.Random) -> Script:
        box = self._vehicle.box
        if box.has_own_car:
            self._diary.note("The plug is pulled for some seconds.", "a pulled plug")
            box.plug(None)
            yield self._calendar.now_s + dice.uniform(4, 40)
            if not box.car:
                box.plug(self._vehicle.car)

    def _lend(self, dice: random.Random) -> Script:
        calendar = self._calendar
        vehicle = self._vehicle
        says_so = dice.random() < 0.5
        guest = TrueCar(calendar, CarBuild(60, self._home.wired_phases), dice.uniform(0.1, 0.6))
        self._busy = True
        self._unplug()
        yield calendar.now_s + dice.uniform(1, 4) * _MINUTE_S
        self._diary.note("A guest's car is plugged in.", "a guest" if says_so else "a guest that was not declared")
        vehicle.box.plug(guest)
        yield calendar.now_s + _MINUTE_S
        vehicle.agent.command("guest" if says_so else "charge-now")
        yield calendar.now_s + dice.uniform(0.7, 3) * HOUR_S
        self._diary.note("The guest leaves.")
        vehicle.box.plug(None)
        if dice.random() < 0.85 and not self._home.facts.sees_car:
            vehicle.agent.command("guest" if says_so else "charge-now", on=False)
        yield from self._come_home(dice)

    def _pause(self, dice: random.Random) -> Script:
        if self._vehicle.agent.command("pause"):
            self._paused = True
            self._diary.note("Charging is paused.", "a pause")
            self._diary.note_upset("the driver paused")
            yield self._calendar.now_s + dice.uniform(0.5, 2) * HOUR_S
            if dice.random() < 0.6:
                self._resume()

    def _charge_now(self, dice: random.Random) -> Script:
        if self._vehicle.box.has_own_car and self._vehicle.agent.command("charge-now"):
            yield self._calendar.now_s + dice.uniform(0.3, 2) * HOUR_S
            self._vehicle.agent.command("charge-now", on=False)

    def _go_to_bed(self) -> Script:
        for day in self._calendar.days:
            if (bed_s := self._calendar.local_s(day, self._home.bed_h)) > self._calendar.now_s:
                yield bed_s
                if not self._busy:
                    self._judge.look_at_bedtime()

    def _on_notice(self, notice: Notice) -> None:
        at_s = self._calendar.now_s
        while not self._is_awake(at_s):
            at_s += 5 * _MINUTE_S
        if self._moods.random() < self._home.heeds:
            self._calendar.at(at_s + self._moods.uniform(5, 60) * _MINUTE_S, partial(self._act_on, notice))

    def _act_on(self, notice: Notice) -> None:
        """Do what the notice says, if it still stands."""
        calendar = self._calendar
        box = self._vehicle.box
        if not self._diary.is_standing(notice.key):
            return
        if self._busy or not self._is_awake(calendar.now_s):
            calendar.after(20 * _MINUTE_S, partial(self._act_on, notice))
            return
        text = notice.text.lower()
        if "pause" in text and self._paused:
            self._resume()
        elif "plug" in text and not box.car:
            self._plug_in()
        elif "plug it in again" in text:
            calendar.play(self._pull_plug(self._moods))
        elif ("raise the car's own" in text or "check the car's own" in text) and self._vehicle.car.own_limit < 1:
            self._diary.note("The driver lifts the car's own limit, until the next trip.")
            self._vehicle.car.own_limit = 1.0
            box.let_car_follow()
        elif "valleyfill soc" not in text:
            return
        self._diary.acted_s = calendar.now_s
        if "valleyfill soc" in text:
            self._type_level()

    def _is_awake(self, utc_s: float) -> bool:
        home = self._home
        return (self._calendar.hour(utc_s) - home.wake_h) % 24 < (home.bed_h - home.wake_h) % 24

    def _kwh(self, km: float) -> float:
        day = min(self._calendar.local(self._calendar.now_s).date(), self._calendar.days[-1])
        return km * self._home.kwh_per_km * self._home.thirst * self._use_by_day[day]

    def _hide(self, km: float) -> None:
        """A drive that is in no schedule leaves no trace at a charger that cannot see the car."""
        if not self._home.facts.sees_car:
            self._diary.unseen_kwh += self._kwh(km)

    def _plug_in(self) -> None:
        self._diary.note("The car is plugged in.")
        self._diary.note_upset("the car was plugged in")
        self._vehicle.box.plug(self._vehicle.car)
        self._vehicle.reader.on_plug_in()

    def _unplug(self) -> None:
        if self._vehicle.box.car:
            self._vehicle.box.plug(None)

    def _heat(self, on: bool) -> None:
        if self._home.preheats:
            self._vehicle.car.heat(on)
            self._vehicle.box.let_car_follow()

    def _resume(self) -> None:
        if self._vehicle.agent.command("pause", on=False):
            self._paused = False
            self._diary.note_upset("the driver paused")

    def _type_level(self) -> None:
        if self._vehicle.agent.command("soc", percent=round(100 * self._vehicle.car.level)):
            self._diary.note_level_given()
