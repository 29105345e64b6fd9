"""The driver for OpenEVSE."""

import math
import time
from typing import NamedTuple

from firmware_bridge import ports
from firmware_bridge.address import Address
from firmware_bridge.charger import (
    MIN_AMPS,
    ChargerError,
    ChargerInfo,
    Job,
    MonoClock,
    ReadBack,
    Reading,
    RefusedError,
    State,
    Supply,
)
from firmware_bridge.openevse.rapi import Rapi

_STATES = {1: State.UNPLUGGED, 2: State.PLUGGED, 3: State.CHARGING}
_FAULTS = {
    0x04: "the car asks for ventilation",
    0x05: "the diode check failed",
    0x06: "a ground fault",
    0x07: "no earth",
    0x08: "a stuck relay",
    0x09: "the ground-fault test failed",
    0x0A: "too hot",
    0x0B: "too much current",
    0x0E: "the relay did not close",
}
_WAKING = 0x00
_SLEEPING = 0xFE
_LEVEL_UNKNOWN = 0x0001
_HARD_FAULT = 0x0002
_CAR_CONNECTED = 0x0100
_TIMER_ON = 0x1000
_BOOT_LOCK = 0x4000
_MISSED_PULSE = 2
_LEVEL_2_AMPS = 24  # stored as shipped
_RETRY_S = 300.0  # how long the firmware waits after a trip, unless it is put to sleep and woken
_MOST_TIMER_WRITES = 3  # each wears its memory
_FAILSAFE_ADVICE = "It boots at its stored maximum current: lower that in its own menu."
_LEVEL_ADVICE = (
    "It has booted with a car plugged in, so it cannot show its stored maximum for 240 V, which it may jump to. "
    "In its own menu, set the service level to 2 in place of automatic."
)


class _RapiStatus(NamedTuple):
    code: int
    flags: int

    @property
    def has_car(self) -> bool:
        return bool(self.flags & _CAR_CONNECTED)


class OpenEvseDriver:
    """A `Charger` for an OpenEVSE controller, over RAPI. Nothing waits on pacing, so each job ends in one step."""

    def __init__(
        self,
        address: Address,
        watchdog_s: float,
        supply: Supply,
        timeout_s: float = ports.TIMEOUT_S,
        clock: MonoClock = time.monotonic,
    ) -> None:
        self._rapi = Rapi(address, timeout_s)
        self._watchdog_s = round(watchdog_s)
        self._supply = supply
        self._clock = clock
        self._amps = 0
        self._enabled = False
        self._missed_pulse = False
        self._disarmed = False
        self._state_base = 0
        self._surveyed = (0, 0)  # the stored maximum, and the flag of an unknown service level
        self._fault: _RapiStatus | None = None  # the last one, until the charger shows a normal state
        self._asleep_until_s = -math.inf
        self._timer = ""
        self._timer_is_on = False
        self._timer_writes = 0

    def stop(self) -> None:
        """Put the charger to sleep. That overwrites a fault's state, so the state is read first."""
        self._amps = 0
        self._enabled = False
        try:
            if self._status().code in _FAULTS:
                self._asleep_until_s = self._clock() + _RETRY_S
        finally:
            self._rapi.ask("FS")

    def set_amps(self, amps: float, afresh: bool) -> Job[None]:
        yield from ()
        self._amps = int(amps)
        self._limit()
        if (afresh or not self._enabled) and self._clock() >= self._asleep_until_s:
            self._rapi.ask("FE")
            self._enabled = True

    def arm(self) -> Job[ChargerInfo]:
        self._rapi.has_booted = False
        self._missed_pulse = False
        self._disarmed = False
        self._state_base = 0
        # This clears a missed heartbeat too. Acknowledging one would jump to the stored maximum.
        if self._rapi.numbers(f"SY {self._watchdog_s} {MIN_AMPS:.0f}", 2)[0] != self._watchdog_s:
            raise ChargerError("the charger does not keep its watchdog settings, so it gets no current")
        self._limit()
        info = yield from self.survey()
        if self._may_clear_timer():
            self._timer_writes += 1
            self._timer_is_on = not self._rapi.exchange("ST 0 0 0 0")[0]
            # It may have acted since the last write.
            self._rapi.ask("FE" if self._enabled else "FS")
        if self._status().flags & _BOOT_LOCK:
            self._rapi.ask("SB")
        return ChargerInfo(
            rating_amps=info.rating_amps,
            watchdog_s=self._watchdog_s,
            failsafe_amps=MIN_AMPS,
            boot_amps=info.boot_amps,
            needs_heartbeat=True,
            advice=info.advice,
        )

    def survey(self) -> Job[ChargerInfo]:
        yield from ()
        level_unknown = self._status().flags & _LEVEL_UNKNOWN
        most_amps, stored_amps = self._limits_amps()
        self._surveyed = stored_amps, level_unknown
        watchdog_s, fallback_amps, trigger, *_ = self._rapi.numbers("GY", 3, optional=True) or (0, 0, 0)
        timer = self._rapi.numbers("GD", 4, optional=True)
        self._timer_is_on = any(timer)
        if self._timer_is_on:
            self._timer = "{:02}:{:02} to {:02}:{:02}".format(*timer)
        return ChargerInfo(
            rating_amps=min(most_amps, stored_amps),
            watchdog_s=watchdog_s,
            failsafe_amps=max(MIN_AMPS, fallback_amps) if watchdog_s else 0.0,
            boot_amps=max(stored_amps, self._supply.amps, _LEVEL_2_AMPS) if level_unknown else stored_amps,
            needs_heartbeat=True,
            advice=_LEVEL_ADVICE if level_unknown else _FAILSAFE_ADVICE,
            lapsed=trigger == _MISSED_PULSE,
        )

    def feed(self) -> Job[None]:
        yield from ()
        taken, values = self._rapi.exchange("SY")
        self._missed_pulse |= not taken
        self._disarmed = len(values) > 1 and values[:2] != [str(self._watchdog_s), f"{MIN_AMPS:.0f}"]

    def read(self) -> Job[Reading]:
        yield from ()
        state = self._state(self._status())
        milliamps = (self._rapi.numbers("GG", 1, optional=True) or [-1])[0]
        if milliamps < 0:
            return self._supply.reading(state, (), None, None, self._amps)
        # Its own energy count assumes a voltage and one phase, so energy goes by the current.
        return self._supply.reading(state, [milliamps / 1000], None, None, self._amps)

    def holds(self) -> Job[ReadBack]:
        yield from ()
        code, flags = self._status()
        offered_amps = self._rapi.numbers("GE", 1)[0]
        stored_amps = self._limits_amps()[1]
        self._timer_is_on |= bool(flags & _TIMER_ON)
        other_failsafe = stored_amps > self._surveyed[0] or flags & _LEVEL_UNKNOWN != self._surveyed[1]
        if self._rapi.has_booted or self._missed_pulse or other_failsafe or flags & _BOOT_LOCK:
            return ReadBack(False, restarted=True)
        if self._amps and not self._enabled:
            return ReadBack(self._clock() < self._asleep_until_s, restarted=True)
        amps = 0 if code == _SLEEPING else offered_amps if code in (_WAKING, *_STATES) else self._amps
        return ReadBack(amps == self._amps and not (self._disarmed or self._may_clear_timer()), amps, self._disarmed)

    def advice(self) -> str:
        sentences = []
        if self._fault:
            sentences.append(f"The charger has reported a fault: {_FAULTS[self._fault.code]}.")
            sentences.append("While it is paused, it cannot show whether that is over.")
        if self._timer_is_on and not self._timer_writes:
            sentences.append(f"Its delay timer is set ({self._timer}). The agent will switch that off.")
        elif self._timer_is_on:
            sentences.append(f"The charger's delay timer ({self._timer}) fights the agent: switch it off in its menu.")
        elif self._timer_writes:
            sentences.append(f"The agent has switched off the charger's delay timer ({self._timer}).")
        return " ".join(sentences)

    def close(self) -> None:
        self._rapi.close()

    def _may_clear_timer(self) -> bool:
        return self._timer_is_on and self._timer_writes < _MOST_TIMER_WRITES

    def _limit(self) -> None:
        """Set the current. Without V it would be written to EEPROM. A clamped value is refused, but applied."""
        amps = max(self._amps, int(MIN_AMPS))
        taken, values = self._rapi.exchange(f"SC {amps} V")
        if not taken and not (values and values[0].isdecimal() and int(values[0]) <= amps):
            raise RefusedError(f"{self._rapi.address} refuses {amps} A")

    def _limits_amps(self) -> tuple[int, int]:
        """The hardware's maximum, and the stored one."""
        limits = self._rapi.numbers("GC", 2)
        return limits[1], limits[3] if len(limits) > 3 else limits[1]

    def _status(self) -> _RapiStatus:
        try:
            if not self._state_base:
                self._state_base = 16 if int(self._rapi.ask("GV")[1].split(".")[0]) >= 5 else 10
            values = self._rapi.ask("GS")
            # Old firmware has no flags, and so does not say whether a car is there while it sleeps.
            status = _RapiStatus(
                int(values[0], self._state_base), int(values[3], 16) if len(values) > 3 else _CAR_CONNECTED
            )
        except (ValueError, IndexError):
            raise ChargerError(f"{self._rapi.address} sent a state that cannot be read") from None
        if status.code in _FAULTS:
            self._fault = status
        elif self._fault and (status.code in _STATES or (self._fault.has_car and not status.has_car)):
            # The firmware, too, ends its wait at an unplug.
            self._fault = None
            self._asleep_until_s = -math.inf
        return status

    def _state(self, status: _RapiStatus) -> State:
        if status.flags & _HARD_FAULT or self._clock() < self._asleep_until_s:
            return State.FAULT
        # Behind its boot lock it has not looked for a car yet.
        if status.code in (_WAKING, _SLEEPING) and not status.flags & _BOOT_LOCK:
            return State.PLUGGED if status.has_car else State.UNPLUGGED
        return _STATES.get(status.code, State.FAULT)
