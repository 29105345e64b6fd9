"""One household, drawn at random: its car, its charger, its week, and the two files that it has written."""

import random
from dataclasses import asdict, dataclass, replace
from typing import NamedTuple
from zoneinfo import ZoneInfo

from simulator.life.charger_survey import RATING_AMPS, ChargerFacts, Kit, survey
from simulator.life.true_car import CarBuild

_DAY_NAMES = ("Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun")
_WEEKDAYS = (0, 1, 2, 3, 4)
_DAILY = (*_WEEKDAYS, 5, 6)


class UsualTrip(NamedTuple):
    """A weekly trip, in local hours. A `back_h` from 24 on is on the next day."""

    days: tuple[int, ...]
    leave_h: float
    back_h: float
    km: int
    charge_to: float = 0.0


@dataclass(frozen=True, slots=True)
class Household:
    """All that stays the same for one vehicle through a run."""

    name: str
    kit: Kit
    build: CarBuild
    wired_phases: int
    volts: float
    trips: tuple[UsualTrip, ...]
    wake_h: float
    bed_h: float
    reader: str  # "topic", "obd" or none
    types_level: float  # the chance that the driver does so on coming home, unasked
    heeds: float  # the chance that the driver acts on a notice
    thirst: float  # the car's use in mild weather, against what is written
    # The rest is what the files say.
    capacity_kwh: float
    kwh_per_km: float
    reserve: float
    writes_trips: bool  # if not, the agent has only what it learns
    preheats: bool
    battery_lines: tuple[str, ...]
    schedule_lines: tuple[str, ...]

    @property
    def facts(self) -> ChargerFacts:
        return survey(self.kit)

    def asked(self, trip: UsualTrip) -> float:
        """The level that the schedule asks for at a trip's departure."""
        return min(1.0, max(trip.charge_to, trip.km * self.kwh_per_km / self.capacity_kwh + self.reserve))

    def agent_toml(self, zone: ZoneInfo) -> str:
        lines = [
            f'vehicle = "{self.name}"\nfleet = "life"\ntimezone = "{zone}"\n[broker]\nurl = "mqtt://127.0.0.1"',
            f'[battery]\ncapacity_kwh = {self.capacity_kwh}\nconsumption = "{self.kwh_per_km * 100:.0f} kWh/100km"',
            *self.battery_lines,
            f'[charger]\nmodel = "{self.kit.model}"\nurl = "tcp://127.0.0.1:502"',
            f"max_amps = {RATING_AMPS}\nphases = {self.wired_phases}",
        ]
        if self.kit.added_meter:
            lines.append('[meter]\nmodel = "sdm630"\nurl = "tcp://127.0.0.1:503"')
        if self.reader == "topic":
            lines.append('[level]\nsource = "teslamate"')
        elif self.reader == "obd":
            lines.append('[level]\nsource = "elm327"\nurl = "serial:///dev/ttyUSB1"\nprofile = "standard"')
        return "\n".join(lines)

    def schedule_toml(self) -> str:
        lines = [f'reserve = "{self.reserve:.0%}"', *self.schedule_lines]
        for trip in self.trips if self.writes_trips else ():
            lines.append(f'[[trip]]\ndays = "{", ".join(_DAY_NAMES[day] for day in trip.days)}"')
            lines.append(f'leave = "{clock(trip.leave_h)}"\nback = "{clock(trip.back_h)}"\ndistance = "{trip.km} km"')
            if trip.charge_to:
                lines.append(f'charge_to = "{trip.charge_to:.0%}"')
        return "\n".join(lines)

    def describe(self) -> tuple[str, ...]:
        """The opening of a story."""
        meter = " with a meter added" if self.kit.added_meter else ""
        truth = ", ".join(f"{key} {_brief(value)}" for key, value in asdict(self.build).items())
        stated = "; ".join(
            (f"capacity_kwh = {self.capacity_kwh}", f"phases = {self.wired_phases}", *self.battery_lines)
        )
        return (
            f"The charger is a {self.kit.model}{meter}, and the reader is {self.reader or 'none'}.",
            f"The car: {truth}.",
            f"agent.toml: {stated}; {self.kwh_per_km * 100:.0f} kWh/100km",
            f"schedule.toml: {'; '.join(self.schedule_toml().splitlines())}",
        )


def _brief(value: object) -> str:
    return f"{value:.3g}" if isinstance(value, float) else str(value)


def clock(hour: float) -> str:
    minutes = round(hour * 60)
    return f"{minutes // 60 % 24:02}:{minutes % 60:02}"


def draw_household(dice: random.Random, name: str, kit: Kit) -> Household:
    facts = survey(kit)
    capacity_kwh = dice.choice((40, 52, 60, 77))
    kwh_per_km = dice.choice((15, 17, 19, 22)) / 100
    wired_phases = dice.choice((3, 3, 3, 3, 3, 1))
    trips, wake_h, bed_h = _week(dice, capacity_kwh / kwh_per_km * (1 if wired_phases == 3 else 0.7))
    build = _build(dice, facts, capacity_kwh, wired_phases, trips[0].leave_h)
    # Without a meter nothing could ever show these, so there the driver has to state them.
    states = dice.random() < 0.5 or not facts.has_meter
    battery_lines = []
    if states and build.own_limit < 1:
        battery_lines.append(f'stops_at = "{build.own_limit:.0%}"')
    if states and build.min_amps > 6:
        battery_lines.append(f"min_amps = {build.min_amps:g}")
    wishes = {'top_up = "80%"': 0.2, 'minimum = "25%"': 0.15, 'limit = "80%"': 0.3, 'preheat = "30 min"': 0.2}
    wishes["learn = true"] = 0.3
    schedule_lines = tuple(line for line, share in wishes.items() if dice.random() < share)
    household = Household(
        name=name,
        kit=kit,
        build=build,
        wired_phases=wired_phases,
        volts=dice.uniform(222, 230),
        trips=trips,
        wake_h=wake_h,
        bed_h=bed_h,
        reader=dice.choice(("", "", "", "topic", "topic", "obd")),
        types_level=dice.choice((0.0, 0.0, 0.1, 0.5)),
        heeds=dice.choice((0.5, 0.9, 1.0)),
        thirst=dice.uniform(0.9, 1.05),
        capacity_kwh=capacity_kwh,
        kwh_per_km=kwh_per_km,
        reserve=dice.choice((0.15, 0.2, 0.2)),
        writes_trips=True,
        preheats=any(line.startswith("preheat") for line in schedule_lines),
        battery_lines=tuple(battery_lines),
        schedule_lines=schedule_lines,
    )
    if "learn = true" in schedule_lines and facts.sees_car and dice.random() < 0.4:
        return replace(household, writes_trips=False, preheats=False)
    return household


def _build(dice: random.Random, facts: ChargerFacts, capacity_kwh: float, phases: int, leave_h: float) -> CarBuild:
    """Where nothing is metered, the config has the car's true phases and amps, as the manual asks."""
    fewer_phases = dice.choice((3, 3, 3, 3, 2, 1))
    fewer_amps = dice.choice((16, 16, 16, 16, 13, 10))
    timer_h = dice.choice([None] * 7 + [((leave_h - 6.5) % 24, (leave_h + 2) % 24)])
    oversleeps = dice.choice((0.0, 0.0, 0.0, 0.3))
    shows_draw = facts.has_meter or facts.sees_car
    return CarBuild(
        capacity_kwh=capacity_kwh * dice.uniform(0.93, 1.0),
        phases=min(phases, fewer_phases) if facts.has_meter else phases,
        max_amps=fewer_amps if facts.has_meter else RATING_AMPS,
        min_amps=dice.choice((6, 6, 6, 6, 8)),
        efficiency=dice.uniform(0.89, 0.96),
        overhead_w=dice.uniform(120, 300),
        taper_from=dice.choice((0.8, 0.86, 0.9, 0.96)),
        own_limit=dice.choice((1.0, 1.0, 1.0, 0.9, 0.8, 0.8, 0.7)),
        timer_h=timer_h if shows_draw else None,
        oversleeps=oversleeps if shows_draw else 0.0,
        drain_a_day=dice.choice((0.0, 0.002, 0.005)),
        reaction_s=dice.uniform(1, 4.9),
    )


def _week(dice: random.Random, range_km: float) -> tuple[tuple[UsualTrip, ...], float, float]:
    """The trips, and the hours at which the driver gets up and goes to bed."""

    def km(least: float, most: float) -> int:
        return round(range_km * dice.uniform(least, most))

    shift_h = dice.randrange(-6, 7) / 12
    charge_to = dice.choice((0.0, 0.0, 0.0, 0.7, 0.8))
    outing = UsualTrip((dice.choice((5, 6)),), 9.5, 17, km(0.2, 0.5), dice.choice((0.0, 0.0, 0.9, 1.0)))
    commute = UsualTrip(_WEEKDAYS, 7.25 + shift_h, 17.5 + shift_h, km(0.1, 0.3), charge_to)
    weeks: list[tuple[tuple[UsualTrip, ...], float, float]] = [
        ((commute,), 5.75, 22.5),
        ((commute, outing), 5.75, 22.5),
        ((commute, outing), 5.75, 23.0),
        ((UsualTrip(_DAILY, 6.5 + shift_h, 15.5, km(0.25, 0.4), charge_to),), 5.0, 21.5),
        ((UsualTrip(_DAILY, 4.5 + shift_h, 12.0, km(0.1, 0.25), charge_to),), 3.25, 19.5),
        ((UsualTrip(_DAILY, 21.5 + shift_h, 30.5, km(0.1, 0.25), charge_to),), 15.0, 8.5),
        ((UsualTrip(_WEEKDAYS, 8, 11.5, km(0.05, 0.15)), UsualTrip(_WEEKDAYS, 15.5, 18, km(0.05, 0.15))), 6.5, 22.5),
    ]
    return dice.choice(weeks)
