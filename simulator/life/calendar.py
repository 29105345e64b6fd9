"""The true time of one run: its queue of events, its local days, and its random numbers."""

import heapq
import itertools
import math
import random
from collections.abc import Callable, Iterator
from datetime import date, datetime, time, timedelta
from zoneinfo import ZoneInfo

Script = Iterator[float]
"""Something that happens over time. It yields each instant at which it goes on."""


class Calendar:
    """Runs events in the order of their times, which are Unix times."""

    def __init__(self, seed: int, zone: ZoneInfo, first_day: date, days: int) -> None:
        self.seed = seed
        self.zone = zone
        self.days = [first_day + timedelta(number) for number in range(days)]
        self.start_s = self.local_s(first_day, 12)
        self.end_s = self.local_s(first_day + timedelta(days), 12)
        self.now_s = self.start_s
        self._events: list[tuple[float, int, Callable[[], None]]] = []
        self._order = itertools.count()

    def dice(self, *purpose: object) -> random.Random:
        """Each purpose has numbers of its own, so that a seed gives the same life whatever the daemons do."""
        return random.Random(" ".join(map(str, (self.seed, *purpose))))

    def local_s(self, day: date, hour: float) -> float:
        """When the clocks show that hour of that day. From 24 on, it is of the next day."""
        return (datetime.combine(day, time(), self.zone) + timedelta(minutes=round(hour * 60))).timestamp()

    def local(self, utc_s: float) -> datetime:
        return datetime.fromtimestamp(utc_s, self.zone)

    def hour(self, utc_s: float) -> float:
        shown = self.local(utc_s)
        return shown.hour + shown.minute / 60 + shown.second / 3600

    def words(self, utc_s: float) -> str:
        return f"{self.local(utc_s):%a %d %b %H:%M:%S}"

    def at(self, utc_s: float, event: Callable[[], None]) -> None:
        heapq.heappush(self._events, (max(utc_s, self.now_s), next(self._order), event))

    def after(self, seconds: float, event: Callable[[], None]) -> None:
        self.at(self.now_s + seconds, event)

    def play(self, script: Script) -> None:
        def go_on() -> None:
            if (utc_s := next(script, None)) is not None:
                self.at(utc_s, go_on)

        self.after(0.0, go_on)

    def run(self) -> None:
        while self._events and self._events[0][0] <= self.end_s:
            self.now_s, _, event = heapq.heappop(self._events)
            event()


class Alarm:
    """One timer, which can be set anew before it rings."""

    def __init__(self, calendar: Calendar, ring: Callable[[], None]) -> None:
        self._calendar = calendar
        self._ring = ring
        self._due_s = math.inf
        self._queued_s = math.inf

    def set(self, utc_s: float) -> None:
        self._due_s = max(utc_s, self._calendar.now_s)
        if self._due_s < self._queued_s:
            self._queued_s = self._due_s
            self._calendar.at(self._due_s, self._on_event)

    def set_by(self, utc_s: float) -> None:
        self.set(min(utc_s, self._due_s))

    def _on_event(self) -> None:
        now_s = self._calendar.now_s
        if now_s < self._queued_s:
            return
        self._queued_s = math.inf
        if now_s < self._due_s:
            self.set(self._due_s)
        else:
            self._due_s = math.inf
            self._ring()
