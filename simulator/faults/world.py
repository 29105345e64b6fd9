"""True time, the machines' own clocks, and the count of faults."""

import heapq
import itertools
import random
from collections import Counter
from collections.abc import Callable
from datetime import UTC, datetime

from valleyfill.model.slots import Now

START_S = datetime(2027, 1, 11, 20, tzinfo=UTC).timestamp()


class BreachError(Exception):
    """A promise is broken."""


class CrashError(Exception):
    """A process dies here, between two of its steps."""


class World:
    """The true time, the queue of events, and the random numbers of one run."""

    def __init__(self, seed: int) -> None:
        self.dice = random.Random(seed)
        self.time_s = 0.0
        self.faults: Counter[str] = Counter()
        self.exceptions: Counter[str] = Counter()  # the listed ones that a run with a site meter has met
        self.stormy = True  # faults are being injected
        self.steps = 0
        self.draw_w = 0.0  # of all chargers
        self._events: list[tuple[float, int, Callable[[], None]]] = []
        self._order = itertools.count()

    def after(self, seconds: float, event: Callable[[], None]) -> None:
        heapq.heappush(self._events, (self.time_s + seconds, next(self._order), event))

    def run_until(self, time_s: float, check: Callable[[], None]) -> None:
        while self._events and self._events[0][0] <= time_s:
            self.time_s, _, event = heapq.heappop(self._events)
            event()
            self.steps += 1
            check()
        self.time_s = time_s


class Machine:
    """One computer: its clocks, its disk's health, and the one timer of its process."""

    def __init__(self, world: World, step: Callable[[], None]) -> None:
        self._world = world
        self._step = step
        self.synchronised = True
        self.disk_full = False
        self.frozen = False
        self.boot_id = ""
        self.steps_to_live = -1
        self._rate = 1.0
        self._mono_s = 0.0
        self._at_s = 0.0
        self._wall_s = 0.0
        self._wake_s = -1.0
        self.reboot(True)

    def now(self) -> Now:
        mono_s = self._mono_s + (self._world.time_s - self._at_s) * self._rate
        return Now(mono_s + self._wall_s, mono_s)

    def reboot(self, synchronised: bool) -> None:
        """Start anew. Unless `synchronised`, it wakes up in the past, as a board with no battery for its clock does."""
        dice = self._world.dice
        self.boot_id = f"{dice.getrandbits(64):x}"
        self._mono_s = dice.uniform(5, 50)
        self._at_s = self._world.time_s
        self.synchronise()
        if not synchronised:
            self.jump(-dice.choice((dice.uniform(5, 4000), START_S - 10**6)))

    def synchronise(self) -> None:
        self.skew(0.0)
        self._wall_s = START_S + self._world.time_s - self._mono_s
        self.synchronised = True

    def skew(self, ppm: float) -> None:
        self._mono_s = self.now().mono_s
        self._at_s = self._world.time_s
        self._rate = 1 + ppm / 1e6
        self.synchronised = False

    def jump(self, seconds: float) -> None:
        self._wall_s += seconds
        self.synchronised = False

    def may_die(self) -> None:
        """Mark a point at which the process can crash. It does once `steps_to_live` has run out."""
        self.steps_to_live -= 1
        if self.steps_to_live == -1:
            raise CrashError

    def wake_at(self, mono_s: float) -> None:
        wait_s = max(1e-3, (mono_s - self.now().mono_s) / self._rate + 1e-6)
        if not self._world.time_s < self._wake_s <= self._world.time_s + wait_s:
            self._wake_s = self._world.time_s + wait_s
            self._world.after(wait_s, self._on_timer)

    def _on_timer(self) -> None:
        if self._world.time_s == self._wake_s:
            self._step()
