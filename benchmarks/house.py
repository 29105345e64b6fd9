"""Two cars share a 40 A fuse with a real house, and with real panels: python -m benchmarks.house [winter] [sun]

It runs the daemons' cores and the real control loop, over a broker in memory. The cars take 5 s to follow a current.
"""

import csv
import itertools
import math
import os
import random
import sys
from dataclasses import replace
from datetime import date, datetime
from pathlib import Path
from zoneinfo import ZoneInfo

from agent.config import read_config as read_agent_config
from agent.core import Agent
from agent.driver import controls
from agent.driver.schedule.file import ScheduleText
from agent.runner import AgentRunner
from agent.state import AgentState
from aggregator import events
from aggregator.config import read_config
from aggregator.core import SUBSCRIPTIONS, Fleet
from aggregator.pricing.forecast import Forecast
from aggregator.pricing.reprice import reprice
from aggregator.site_meter.readings import MeterRead, MeterReading
from aggregator.stored import Stored
from firmware_bridge.charger import ChargerInfo
from firmware_bridge.control.loop import Controller
from simulator.devices.car import Car
from simulator.faults.memory_charger import Build, MemoryCharger
from simulator.life.broker import MemoryBroker
from simulator.life.calendar import Alarm, Calendar
from simulator.life.config_text import read_text
from valleyfill.model.slots import Now
from valleyfill.model.tables import Span, Table
from valleyfill.protocol import topics
from valleyfill.protocol.link_events import Connected, Publish, Subscribing

FUSE_AMPS = 40
VOLTS = 230
NIGHT_PRICE = 0.16  # from 22:00 to 06:00
DAY_PRICE = 0.25
EXPORT_PRICE = 0.05
CAPACITY_KWH = 60
KWH_PER_KM = 0.2
READY_SHARE = 0.6
ZONE = ZoneInfo("Europe/Paris")
FIRST_DAY = date(2027, 1, 4)
COMMUTERS = {"first": (7.5, 17.5, 60), "second": (8.0, 19.0, 90)}  # leaves, is back, km
ONE_AT_HOME = {"first": (18.0, 21.0, 60), "second": (8.0, 19.0, 90)}
_TICK_S = 1e-3
_IDLE_POLL_S = 10  # while no car draws, to save time

FLEET = """fleet = "house"
timezone = "Europe/Paris"
horizon_hours = 48
{keys}
broker = {{ url = "mqtt://127.0.0.1:1" }}
[[circuit]]
name = "main"
lines = 1
chargers = {{ first = "L1", second = "L1" }}
{circuit}
"""
METER = f'amps = {FUSE_AMPS}\nmeter = {{ model = "sdm630", url = "tcp://127.0.0.1:1" }}'
AGENT = f"""vehicle = "{{name}}"
fleet = "house"
timezone = "Europe/Paris"
broker = {{{{ url = "mqtt://127.0.0.1:1" }}}}
battery = {{{{ capacity_kwh = {CAPACITY_KWH}, consumption = "20 kWh/100km", efficiency = 1, taper_above = "100%" }}}}
charger = {{{{ model = "heidelberg", url = "tcp://127.0.0.1:1", max_amps = 32, phases = 1, volts = {VOLTS} }}}}
"""


class Clock(Calendar):
    @property
    def time_s(self):
        return self.now_s

    def now(self):
        return Now(self.now_s, self.now_s - self.start_s + 100)

    def utc_s(self, mono_s):
        return max(self.now_s, mono_s - 100 + self.start_s) + _TICK_S


class Aggregator:
    def __init__(self, clock, broker, keys, circuit):
        self._clock = clock
        self._broker = broker
        config = read_text(read_config, "fleet.toml", FLEET.format(keys=keys, circuit=circuit))
        hours_s = range(int(clock.start_s), int(clock.end_s) + 3 * 86400, 3600)
        prices = Table(tuple(Span(at_s, at_s + 3600, price_at(clock, at_s)) for at_s in hours_s))
        tables = config.read_tables()
        self._fleet = Fleet(
            grid=config.grid,
            zone=ZONE,
            config=replace(tables, prices=prices),
            forecast=Forecast([], ZONE),
            stored=Stored(),
            now=clock.now(),
        )
        self._alarm = Alarm(clock, self._tick)
        for topic in SUBSCRIPTIONS:
            broker.subscribe(topic, self.take)
        self.take(Subscribing())
        self.take(Connected())

    def take(self, event):
        self._tell(event)
        self._alarm.set_by(self._clock.now_s)

    def _tick(self):
        self._tell(events.Tick())
        self._alarm.set(self._clock.utc_s(self._fleet.due_s(self._clock.now())))

    def _tell(self, event):
        for effect in self._fleet.handle(event, self._clock.now()):
            if isinstance(effect, Publish):
                self._broker.publish(effect)
            elif isinstance(effect, events.Commit):
                self._tell(events.Committed())
            elif isinstance(effect, events.Reprice):
                self._tell(events.Repriced(reprice(effect.work)))
                self._tell(events.Tick())


class Vehicle:
    """A car, its charger and its agent. The driver gives the level at each plug-in."""

    def __init__(self, clock, broker, name, trip):
        self._clock = clock
        self._broker = broker
        self.trace = []  # the time and the watts of each change
        self.short_kwh = []
        self.car = Car(CAPACITY_KWH * (1 - READY_SHARE) + trip[2] * KWH_PER_KM, reaction_s=5)
        self.box = MemoryCharger(clock, ChargerInfo(32, 15), Build(1, VOLTS), lambda *change: self.trace.append(change))
        settings = read_text(read_agent_config, "agent.toml", AGENT.format(name=name)).settings
        leave, back = (f"{int(hour):02}:{round(hour % 1 * 60):02}" for hour in trip[:2])
        text = f'[[trip]]\ndays = "daily"\nleave = "{leave}"\nback = "{back}"\ndistance = "{trip[2]} km"\n'
        schedule = ScheduleText.of(f'{text}charge_to = "{READY_SHARE:.0%}"\n', "schedule.toml").schedule()
        self._agent = Agent(settings, schedule, AgentState(name, "owner"), "boot")
        self._agent.on_kernel_clock(True, clock.now())
        controller = Controller(self.box, settings.traits, settings.max_amps, clock.now().mono_s)
        self._runner = AgentRunner(self._agent, controller, self)
        self._alarm = Alarm(clock, self._step)
        for topic in (topics.CLUSTERS, topics.vehicle(name, "grant")):
            broker.subscribe(topic, self._on_message)
        self._on_message(Connected())
        clock.play(self._drive(*trip))

    @property
    def watts(self):
        self.box.settle()
        return self.box.outlet.power_w

    def now(self):
        return self._clock.now()

    def save(self, state):
        return True

    def publish(self, message):
        if not message.topic.endswith("meter"):
            self._broker.publish(message)

    def follow(self, price_topic):
        self._broker.subscribe(price_topic, self._on_message)

    def on_poll(self, seen):
        """Nothing is logged."""

    def _drive(self, leave_h, back_h, km):
        clock = self._clock
        if not leave_h < clock.hour(clock.start_s) < back_h:
            yield from self._plug_in()
        for day in clock.days:
            if (leave_s := clock.local_s(day, leave_h)) > clock.start_s:
                yield leave_s
                self.box.settle()
                self.short_kwh.append(max(0.0, self.car.space_kwh - CAPACITY_KWH * (1 - READY_SHARE)))
                self.box.outlet.plug(None)
                self.car.space_kwh = min(CAPACITY_KWH, self.car.space_kwh + km * KWH_PER_KM)
            if (back_s := clock.local_s(day, back_h)) > clock.start_s:
                yield back_s
                yield from self._plug_in()

    def _plug_in(self):
        self.box.settle()
        self.box.outlet.plug(self.car)
        yield self._clock.now_s + 30
        percent = 100 * (1 - self.car.space_kwh / CAPACITY_KWH)
        controls.carry_out(self._agent, {"command": "soc", "percent": percent}, self.now())
        self._step()

    def _on_message(self, message):
        self._agent.on_link(message, self.now())
        self._step()

    def _step(self):
        self._runner.step()
        self._alarm.set(self._clock.utc_s(self._runner.due_s(self.now())))


def price_at(clock, utc_s):
    return DAY_PRICE if 6 <= clock.hour(utc_s) < 22 else NIGHT_PRICE


def minutes(path, column):
    """One value for each minute from midnight of the file's first day, by its own clock."""
    with path.open() as file:
        rows = list(csv.DictReader(file))
    first = datetime.fromisoformat(rows[0]["time"])
    return [0.0] * (60 * first.hour + first.minute) + [float(row[column]) for row in rows]


def play(name, building_amps, building_w, trips, keys="", circuit=METER):
    """The building's figures are for each minute from midnight."""
    clock = Clock(0, ZONE, FIRST_DAY, math.ceil(len(building_w) / 1440))
    clock.start_s = clock.now_s = clock.local_s(FIRST_DAY, 0)
    clock.end_s = clock.start_s + 60 * len(building_w) - 1
    broker = MemoryBroker(clock)
    aggregator = Aggregator(clock, broker, keys, circuit)
    vehicles = [Vehicle(clock, broker, *each) for each in trips.items()]

    def read_meter():
        noise = random.Random(0)
        yield clock.start_s + 0.7  # just before a minute's step, which is the worst case
        while True:
            minute = int((clock.now_s - clock.start_s) // 60)
            cars_w = sum(vehicle.watts for vehicle in vehicles)
            is_idle = not (cars_w or any(vehicle.box.outlet.pilot_amps for vehicle in vehicles))
            amps = (building_amps[minute] + cars_w / VOLTS,)
            reading = MeterReading(amps, building_w[minute] + cars_w, _IDLE_POLL_S + 3, (noise.random(),))
            aggregator.take(MeterRead("main", reading))
            yield clock.now_s + (_IDLE_POLL_S if is_idle else 1)

    if "meter" in circuit:
        clock.play(read_meter())
    clock.run()
    print(f"{name:26}", score(clock, building_amps, building_w, vehicles), flush=True)


def score(clock, building_amps, building_w, vehicles):
    changes = [(clock.start_s + 60 * minute, None, minute) for minute in range(len(building_w))]
    changes += [(at_s, vehicle, watts) for vehicle in vehicles for at_s, watts in vehicle.trace]
    now = {}
    over_s = longest_s = run_s = highest_amps = cost = kwh = surplus_kwh = used_kwh = 0.0
    changes = [*sorted(changes, key=lambda change: change[0]), (clock.end_s, None, 0)]
    for (at_s, source, value), (until_s, _, _) in itertools.pairwise(changes):
        now[source] = value
        if until_s <= at_s:
            continue
        hours = (until_s - at_s) / 3600
        cars_w = sum(now.get(vehicle, 0.0) for vehicle in vehicles)
        amps = building_amps[now[None]] + cars_w / VOLTS
        highest_amps = max(highest_amps, amps)
        run_s = run_s + until_s - at_s if amps > FUSE_AMPS else 0.0
        over_s += (until_s - at_s) * (amps > FUSE_AMPS)
        longest_s = max(longest_s, run_s)
        surplus_w = max(0.0, -building_w[now[None]])
        solar_w = min(cars_w, surplus_w)
        cost += hours * (solar_w * EXPORT_PRICE + (cars_w - solar_w) * price_at(clock, at_s)) / 1000
        kwh += hours * cars_w / 1000
        surplus_kwh += hours * surplus_w / 1000
        used_kwh += hours * solar_w / 1000
    traces = ([(0, 0.0), *vehicle.trace] for vehicle in vehicles)
    starts = sum(bool(b and not a) for trace in traces for (_, a), (_, b) in itertools.pairwise(trace))
    short = [each for vehicle in vehicles for each in vehicle.short_kwh if each > 0.1]
    sun = f"  surplus {surplus_kwh:.1f} kWh, {used_kwh / surplus_kwh:.0%} used" if surplus_kwh else ""
    return (
        f"over {over_s:.0f} s, at most {longest_s:.0f} s on end  highest {highest_amps:.1f} A  starts {starts}"
        f"  {kwh:.1f} kWh for {cost:.2f}  short {len(short)} ({sum(short):.1f} kWh){sun}"
    )


def winter(folder):
    amps, kw = (minutes(folder / "load-house-france-1min.csv", column) for column in ("amps", "load_kw"))
    watts = [1000 * each for each in kw]
    play("a meter", amps, watts, COMMUTERS)
    for cap_amps in (int(FUSE_AMPS - max(amps)), 16):
        play(f"no meter, {cap_amps} A for the cars", amps, watts, COMMUTERS, circuit=f"amps = {cap_amps}")


def sun(folder):
    load_kw = minutes(folder / "load-house-france-1min.csv", "load_kw")
    for sky, file in (("cloudy", "pv-nrel-west-cloudy-1min.csv"), ("clear", "pv-nrel-east-clear-1min.csv")):
        watts = [1000 * (load - pv) for load, pv in zip(load_kw, minutes(folder / file, "pv_kw"), strict=False)]
        amps = [each / VOLTS for each in watts]
        play(f"{sky}, export_price", amps, watts, ONE_AT_HOME, f"export_price = {EXPORT_PRICE}")
        play(f"{sky}, no meter, 16 A", amps, watts, ONE_AT_HOME, circuit="amps = 16")


def main(names):
    if not (data := os.environ.get("VALLEYFILL_DATA")):
        sys.exit("Skipped: VALLEYFILL_DATA does not name the folder with the house's load.")
    for part in (winter, sun):
        if part.__name__ in names or not names:
            part(Path(data) / "data" / "site")


if __name__ == "__main__":
    main(sys.argv[1:])
