"""A commuter's month on the virtual clock: the agent's memory, its writes to the card and its MQTT traffic."""

import logging
import random
import re
import tempfile
from collections import Counter
from pathlib import Path
from typing import NamedTuple

from benchmarks.agent_apart import Apart
from benchmarks.agent_planning import spot_price
from benchmarks.agent_process import compile_sources
from benchmarks.figure import Figure
from simulator.demo.cpu_affinity import on_one_core
from tests.files import at, iso
from tests.processes import Processes
from tests.site import Site, Vehicle
from valleyfill.model.slots import DAY_S
from valleyfill.runtime.mqtt_link import _KEEPALIVE_S

_DAYS = 30
_NEIGHBOURS = 4
_NEIGHBOURS_FROM_DAY = 28
_CHARGER = {"max_amps": 32, "watchdog_s": 60}  # a quarter of the usual polls
_SCHEDULE = '[[trip]]\ndays = "Mon-Fri"\nleave = "07:30"\nback = "17:45"\ndistance = "{} km"\n'
_KM = 68
_KWH_PER_KM = 0.2
_FLAT_MB = 1
_MOST_WRITES = 50
_MOST_BYTES = 1e6
_PINGS = DAY_S // _KEEPALIVE_S  # at most; the virtual clock is too quick for any
_PING_BYTES = 4
_PING_SEGMENTS = 3
_HEADER_BYTES = 52
_TLS_BYTES = 22
_SEGMENT_BYTES = 1400


class _Day(NamedTuple):
    counts: Counter
    kwh: float
    idle: bool  # plugged in throughout, and drawing nothing
    resident_mb: float

    @property
    def writes(self):
        return self.counts["saves"] + self.counts["log_lines"]

    @property
    def mqtt_bytes(self):
        return self.counts["sent"] + self.counts["received"] + _PING_BYTES * _PINGS

    @property
    def billed_bytes(self):
        """To the segments seen come those of a real network's smaller size, each with its acknowledgement."""
        segments = self.counts["segments"] + 2 * self.mqtt_bytes / _SEGMENT_BYTES
        return self.mqtt_bytes + (_HEADER_BYTES + _TLS_BYTES) * (segments + _PING_SEGMENTS * _PINGS)


class _Commuter(Vehicle):
    def __init__(self, site, name, km):
        self.km = km
        super().__init__(site, name, _SCHEDULE.format(km), None, plugged=False, charger=_CHARGER)
        site.cars.append(self)

    def come_home(self):
        self.car.space_kwh = min(50, self.car.space_kwh + self.km * _KWH_PER_KM)
        self.plug(True)


class _Measured(_Commuter):
    def start(self):
        self.seat = self.site.world.start(lambda seat: Apart(self.site.world, seat, self.path))


def _day_ahead(day, chance):
    """Dearer at weekends, so that the car has days on which it draws nothing."""
    extra = 0.1 if day % 7 >= 5 else 0.0
    slots_s = range(int(at("00:00", day)), int(at("00:00", day + 1)), 900)
    return "time,price\n" + "".join(f"{iso(slot_s)},{spot_price(slot_s, chance) + extra:.5f}\n" for slot_s in slots_s)


def _play(site, broker_url):
    """What the agent did on each day, from noon to noon."""
    chance = random.Random(0)
    site.open(at("12:00"), _day_ahead(0, chance), broker_url, cap_kw=30, dashboard={"listen": "off"})
    car = _Measured(site, "commuter", _KM)
    agent = car.seat.daemon
    days = []
    for day in range(_DAYS):
        if day == _NEIGHBOURS_FROM_DAY:
            for number in range(_NEIGHBOURS):
                _Commuter(site, f"neighbour-{number}", chance.randrange(20, 120))
        before = agent.counts()
        site.run_until(at("13:00", day))
        assert site.push("prices", _day_ahead(day + 1, chance))["ok"]
        site.run_until(at("17:45", day))
        if day % 7 < 5:
            for each in site.cars:
                each.come_home()
        site.run_until(at("07:30", day + 1))
        if (day + 1) % 7 < 5:
            assert 50 - car.car.space_kwh >= _KM * _KWH_PER_KM, "the car is not ready"
            for each in site.cars:
                each.plug(False)
        site.run_until(at("12:00", day + 1))
        status = Path(f"/proc/{agent.process.pid}/status").read_text()
        resident_mb = int(re.findall(r"VmRSS:\s+(\d+)", status)[0]) * 1024 / 1e6
        counts = agent.counts() - before
        kwh = car.kwh(at("12:00", day))
        days.append(_Day(counts, kwh, not kwh and day % 7 == 5, resident_mb))
    return days


def _memory(days):
    week_mb = days[6].resident_mb
    month_mb = max(day.resident_mb for day in days[7:])
    name = f"Memory, the most from day 8 to {_DAYS}"
    flat = month_mb - week_mb <= _FLAT_MB
    yield Figure(
        name,
        f"{month_mb:.1f} MB",
        f"day 7: {week_mb:.1f} MB",
        ratio=month_mb / week_mb,
        target=f"+{_FLAT_MB} MB",
        met=flat,
    )


def _writes(days):
    idle = max((day for day in days if day.idle), key=lambda day: day.writes)
    measured = "saves: {saves}, log lines: {log_lines}".format_map(idle.counts)
    met = idle.writes < _MOST_WRITES
    yield Figure("Writes on an idle day, the most", measured, target=f"under {_MOST_WRITES}", met=met)
    night = max(days, key=lambda day: day.counts["saved_bytes"])
    saves = night.counts["saves"]
    saved_kb = night.counts["saved_bytes"] / 1e3
    block_kb = night.counts["block_bytes"] / 1e3
    measured = f"{saves} saves, {saved_kb:.0f} kB; {block_kb:.0f} kB in blocks"
    yield Figure(f"Writes on a day with a night's charge, the most ({night.kwh:.0f} kWh)", measured)


def _traffic(days):
    day = max(days, key=lambda day: day.mqtt_bytes)
    met = day.mqtt_bytes < _MOST_BYTES
    yield Figure("MQTT in a day, the most", f"{day.mqtt_bytes / 1e6:.2f} MB", target="under 1 MB", met=met)
    yield Figure("The same with TCP/IP and TLS, worked out", f"{day.billed_bytes / 1e6:.2f} MB")


def figures():
    compile_sources()
    with (
        tempfile.TemporaryDirectory() as name,
        on_one_core(),
        Processes(Path(name)) as processes,
        Site(Path(name)) as site,
    ):
        site.callback(logging.disable, logging.NOTSET)
        logging.disable(logging.WARNING)  # the aggregator's, each day, that its prices end at midnight
        processes.mosquitto()
        days = _play(site, processes.broker_url)
    return [*_memory(days), *_writes(days), *_traffic(days)]
