"""A charger in memory, behind the real control loop. What its outlet draws is what the promises are checked against."""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

from firmware_bridge.charger import ChargerError, ChargerInfo, Job, ReadBack, Reading, State, Supply
from simulator.devices.outlet import Outlet
from simulator.faults.world import World

VOLTS = 230
PHASES = 3
MAX_AMPS = 16
WATCHDOG_S = 30
STOPS = ChargerInfo(MAX_AMPS, WATCHDOG_S)
FAILSAFE = ChargerInfo(MAX_AMPS, WATCHDOG_S, failsafe_amps=6, boot_amps=6)
SLOW_WATCHDOG = ChargerInfo(MAX_AMPS, 2 * WATCHDOG_S)
NO_WATCHDOG = ChargerInfo(MAX_AMPS, 0)
_T = TypeVar("_T")


class Build(NamedTuple):
    """How a charger is fed, and what its meter can tell."""

    phases: int = PHASES
    volts: int = VOLTS
    reads_each_phase: bool = False

    @property
    def w_per_amp(self) -> int:
        return self.phases * self.volts


class MemoryCharger:
    """A `Charger` with a watchdog and an outlet, which can be cut off, rebooted or overruled."""

    def __init__(self, world: World, info: ChargerInfo, build: Build, on_power: Callable[[float, float], None]) -> None:
        self._world = world
        self.info = info
        self.build = build
        self.outlet = Outlet(build.volts, world.time_s, on_power)
        self.cut_off = False
        self.heard_s = world.time_s
        self.on_its_own = False  # the current that flows is one that no agent chose
        self.turned_up = False  # by a second controller, and not stopped since
        self._setpoint_amps = 0.0
        self._watching = False
        self._rebooted = False  # since it was last told a current

    def settle(self) -> None:
        self.outlet.advance(self._world.time_s)
        self.on_its_own &= self.outlet.amps > self._setpoint_amps or self.outlet.pilot_amps > self._setpoint_amps
        self.turned_up &= bool(self._setpoint_amps or self.outlet.amps or self.outlet.pilot_amps)

    def overrule(self, amps: float) -> None:
        """A second controller writes a current, which feeds the watchdog too."""
        turned_up = self.turned_up or amps > self._setpoint_amps
        self._hear(amps)
        self.turned_up = turned_up

    def reboot(self) -> None:
        self._setpoint_amps = 0.0
        self._rebooted = True
        self._offer(self.info.boot_amps)
        self.on_its_own |= self.info.boot_amps > 0

    def stop(self) -> None:
        self._hear(0.0)

    def set_amps(self, amps: float, afresh: bool) -> Job[None]:
        self._hear(amps)
        return _done(None)

    def arm(self) -> Job[ChargerInfo]:
        self._hear()
        return _done(self.info)

    survey = arm

    def feed(self) -> Job[None]:
        self._hear()
        return _done(None)

    def read(self) -> Job[Reading]:
        self._hear()
        outlet = self.outlet
        state = State.UNPLUGGED if outlet.car is None else State.CHARGING
        currents = [outlet.amps]
        if self.build.reads_each_phase:
            currents = [outlet.amps if outlet.car and phase < outlet.car.phases else 0.0 for phase in range(PHASES)]
        supply = Supply(MAX_AMPS, self.build.phases, self.build.volts)
        return _done(supply.reading(state, currents, outlet.power_w, outlet.energy_wh / 1000, outlet.pilot_amps))

    def holds(self) -> Job[ReadBack]:
        self._hear()
        return _done(ReadBack(not self._rebooted, self._setpoint_amps, restarted=self._rebooted))

    def advice(self) -> str:
        return ""

    def close(self) -> None:
        """There is no port."""

    def _hear(self, amps: float | None = None) -> None:
        """Take a request. Any request feeds the watchdog, and revives the last setpoint."""
        if self.cut_off:
            raise ChargerError("no answer")
        self.heard_s = self._world.time_s
        self._setpoint_amps = self._setpoint_amps if amps is None else amps
        self._rebooted &= amps is None
        self._offer(self._setpoint_amps)
        if self.info.watchdog_s and not self._watching:
            self._watching = True
            self._world.after(self.info.watchdog_s, self._watch)

    def _watch(self) -> None:
        if (left_s := self.heard_s + self.info.watchdog_s - self._world.time_s) > 1e-6:
            self._world.after(left_s, self._watch)
            return
        self._watching = False
        self._offer(self.info.failsafe_amps)
        self.on_its_own |= self.info.failsafe_amps > 0

    def _offer(self, amps: float) -> None:
        self.settle()
        if amps != self.outlet.pilot_amps:
            self.outlet.offer(amps)
            if self.outlet.car:
                self._world.after(self.outlet.car.reaction_s + 1e-6, self.settle)


def _done(value: _T) -> Job[_T]:
    yield from ()
    return value
