"""`Charger`, the interface of every driver, and the readings and errors that pass through it."""

from collections.abc import Callable, Generator, Sequence
from dataclasses import dataclass
from enum import Enum
from typing import Protocol, TypeVar

MIN_AMPS = 6.0
CAR_REACTION_S = 5.0
"""IEC 61851 gives a car this long to follow a lower current."""
DRAWING_AMPS = 0.5
_PLAUSIBLE_AMPS = 200.0
_PLAUSIBLE_W = 150_000.0

_T = TypeVar("_T")
MonoClock = Callable[[], float]
Job = Generator[float, None, _T]
"""An exchange with a device, as a generator. If the model needs a pause, it yields the monotonic time to go on at."""


class ChargerError(Exception):
    """The device did not answer, or not as it should. Trying again may help."""


class RefusedError(ChargerError):
    """The device answered, and said no."""


class ClosedError(ChargerError):
    """The port or the connection cannot be opened."""


class SetupError(ValueError):
    """An address or a profile is wrong. Trying again will not help."""


class State(Enum):
    """What a charger sees on its cable."""

    UNPLUGGED = "unplugged"
    PLUGGED = "plugged"
    CHARGING = "charging"  # the car asks for power
    FAULT = "fault"  # hides whether a car is there


@dataclass(frozen=True, slots=True)
class Reading:
    """One poll of a charger: its state and its meter."""

    state: State
    amps: float  # on the busiest phase
    power_w: float
    energy_kwh: float | None  # a counter, which may jump or fall back
    phases: int = 0  # how many carry current; 0 if not known
    estimated: bool = False  # nothing was measured: the car is taken to draw what it is offered
    on_phases: tuple[int, ...] | None = None  # which carry current, from 1; None unless each is measured
    phases_assumed: bool = False  # one current was measured, and the power counts it on all the phases that are wired

    @property
    def has_car(self) -> bool:
        return self.state in (State.PLUGGED, State.CHARGING)

    @property
    def is_drawing(self) -> bool:
        return self.state is State.CHARGING if self.estimated else self.amps >= DRAWING_AMPS


@dataclass(frozen=True, slots=True)
class Traits:
    """What is known of a model without asking it."""

    step_amps: float
    watchdog_s: float  # with no watchdog, how long a reading stays good
    min_amps: float = MIN_AMPS
    pause_s: float = 0.0  # the shortest pause between two charges
    change_s: float = 0.0  # the longest that a lower current waits on pacing
    audit_s: float = 60.0  # between read-backs of the settings
    sees_car: bool = True  # False for a bare contactor, which reports a car whether or not there is one


@dataclass(frozen=True, slots=True)
class ChargerInfo:
    """What one charger says of itself, and so what a dead agent or a reboot would leave."""

    rating_amps: float
    watchdog_s: float  # 0 for none
    failsafe_amps: float = 0.0
    boot_amps: float = 0.0
    needs_heartbeat: bool = False  # a read does not feed the watchdog
    advice: str = ""  # for the user: which setting would lower the failsafe draw
    lapsed: bool = False  # its watchdog has run out, so a charger that shows only the time left seems to have none
    slow_watchdog_s: float = 0.0  # the time of a watchdog that is too slow to count as one
    lacks_watchdog: bool = False  # unlike others of its model, so arming will not help

    @property
    def failsafe_draw_amps(self) -> float:
        """The failsafe draw: what it may come to offer without its agent, whatever it was last told."""
        return max(self.failsafe_amps, self.boot_amps)

    @property
    def keeps_setpoint(self) -> bool:
        return not self.watchdog_s


@dataclass(frozen=True, slots=True)
class ReadBack:
    """What reading a charger's settings back shows to be still in force."""

    intact: bool  # everything is as it was written
    amps: float | None = None  # what it offers, 0 if paused; None if the charger does not show it
    disarmed: bool = False  # its watchdog is weaker than it was armed
    restarted: bool = False  # the charger says why it differs, so nobody else is to blame


@dataclass(frozen=True, slots=True)
class Supply:
    """The circuit that feeds a charger."""

    amps: float
    phases: float
    volts: float

    def reading(
        self, state: State, currents: Sequence[float | None], power_w: float | None, kwh: float | None, offered: float
    ) -> Reading:
        """A reading, with what was not measured filled in.

        A value that no charger could show counts as not measured.
        """
        known = [abs(amps) for amps in currents if amps is not None and abs(amps) < _PLAUSIBLE_AMPS]
        if power_w is not None and not 0 <= power_w < _PLAUSIBLE_W:
            power_w = None
        if len(known) == 3:
            on_phases = tuple(phase for phase, amps in enumerate(known, 1) if amps >= DRAWING_AMPS)
            power_w = sum(known) * self.volts if power_w is None else power_w
            return Reading(state, max(known), power_w, kwh, len(on_phases), on_phases=on_phases)
        w_per_amp = self.volts * self.phases
        if known and power_w is None:
            return Reading(
                state, max(known), max(known) * w_per_amp, kwh, phases_assumed=self.phases > 1 and kwh is None
            )
        if known and power_w is not None:
            return Reading(state, max(known), power_w, kwh)
        if power_w is not None:
            return Reading(state, power_w / w_per_amp, power_w, kwh)
        amps = offered if state is State.CHARGING else 0.0
        return Reading(state, amps, amps * w_per_amp, kwh, estimated=True)


class Charger(Protocol):
    """A driver for one charger.

    No call, and no step of a job, takes more than a few seconds. Each raises ChargerError if it fails.
    """

    def stop(self) -> None:
        """Pause the charge now, whatever the pacing."""

    def set_amps(self, amps: float, afresh: bool) -> Job[None]:
        """Write a current, then enable. `afresh` takes nothing as still in force."""

    def arm(self) -> Job[ChargerInfo]:
        """Make the start-up writes, and see that the watchdog is armed."""

    def survey(self) -> Job[ChargerInfo]:
        """Like `arm`, but only reads: nothing is written."""

    def feed(self) -> Job[None]:
        """Send the heartbeat."""

    def read(self) -> Job[Reading]: ...

    def holds(self) -> Job[ReadBack]:
        """Read the settings back. A reboot or another controller may have changed them."""

    def advice(self) -> str:
        """Whole sentences on what its owner should know or mend, from what was last read. Sends nothing."""

    def close(self) -> None: ...
