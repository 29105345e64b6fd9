"""OpenEVSE, by its RAPI protocol."""

import functools
import operator
import re

from firmware_bridge import wire
from firmware_bridge.address import Address
from firmware_bridge.charger import MIN_AMPS, Box, ChargerError, Job, Kept, Reading, RefusedError, State, Supply

_STATES = {1: State.UNPLUGGED, 2: State.PLUGGED, 3: State.CHARGING}
_SLEEPING, _CAR_CONNECTED = 0xFE, 0x0100
_REPLY = re.compile(rb"(\$(OK|NK)((?: [^ :^]+)*)(?: :([0-9A-Fa-f]{2}))?)\^([0-9A-Fa-f]{2})")
_ADVICE = "It boots at its stored maximum current: lower that in its own menu."


class OpenEvse:
    """Nothing here waits on pacing, so each job ends in one step."""

    def __init__(self, address: Address, watchdog_s: float, supply: Supply, timeout_s: float = wire.TIMEOUT_S) -> None:
        self._lines, self._watchdog_s, self._supply = wire.Lines(address, timeout_s), round(watchdog_s), supply
        self._sequence, self._amps, self._enabled = 0, 0, False
        self._upset = False  # it has rebooted, or missed a heartbeat
        self._state_base = 0

    def stop(self) -> None:
        self._amps, self._enabled = 0, False
        self._ask("FS")

    def set_amps(self, amps: float, afresh: bool) -> Job[None]:
        yield from ()
        self._amps = int(amps)
        self._limit()
        if afresh or not self._enabled:
            self._ask("FE")
            self._enabled = True

    def arm(self) -> Job[Box]:
        self._upset, self._state_base = False, 0
        # This clears a missed heartbeat too. Acknowledging one would jump to the stored maximum.
        if self._numbers(f"SY {self._watchdog_s} {MIN_AMPS:.0f}", 2)[0] != self._watchdog_s:
            raise ChargerError("the charger does not keep its watchdog settings, so it gets no current")
        self._limit()
        box = yield from self.survey()
        return Box(box.rating_amps, self._watchdog_s, MIN_AMPS, box.boot_amps, True, _ADVICE)

    def survey(self) -> Job[Box]:
        """Its heartbeat cannot be read without feeding it, and is off as shipped."""
        yield from ()
        limits = self._numbers("GC", 2)
        stored_amps = limits[3] if len(limits) > 3 else limits[1]
        return Box(min(limits[1], stored_amps), 0.0, 0.0, stored_amps, True, _ADVICE)

    def feed(self) -> Job[None]:
        yield from ()
        self._upset |= not self._exchange("SY")[0]

    def read(self) -> Job[Reading]:
        yield from ()
        state = self._state()[0]
        milliamps = self._numbers("GG", 1, optional=True)[0]
        if milliamps < 0:
            return self._supply.reading(state, (), None, None, self._amps)
        # Its own energy count assumes a voltage and one phase, so energy goes by the current.
        return self._supply.reading(state, [milliamps / 1000], None, None, self._amps)

    def holds(self) -> Job[Kept]:
        yield from ()
        code, offered_amps = self._state()[1], self._numbers("GE", 1)[0]
        amps = offered_amps if code in _STATES else 0 if code == _SLEEPING else self._amps
        return Kept(not self._upset and amps == self._amps, amps, restarted=self._upset)

    def advice(self) -> str:
        return ""

    def close(self) -> None:
        self._lines.close()

    def _limit(self) -> None:
        """Without V it would be written to EEPROM. A clamped value is refused, but applied."""
        amps = max(self._amps, int(MIN_AMPS))
        taken, values = self._exchange(f"SC {amps} V")
        if not taken and not (values and values[0].isdecimal() and int(values[0]) <= amps):
            raise RefusedError(f"{self._lines.address} refuses {amps} A")

    def _state(self) -> tuple[State, int]:
        try:
            if not self._state_base:
                self._state_base = 16 if int(self._ask("GV")[1].split(".")[0]) >= 5 else 10
            values = self._ask("GS")
            code = int(values[0], self._state_base)
            if code == _SLEEPING:
                # Old firmware does not say whether a car is there while it sleeps.
                there = len(values) < 4 or int(values[3], 16) & _CAR_CONNECTED
                return State.PLUGGED if there else State.UNPLUGGED, code
        except (ValueError, IndexError):
            raise ChargerError(f"{self._lines.address} sent a state that cannot be read") from None
        return _STATES.get(code, State.FAULT), code

    def _numbers(self, command: str, least: int, optional: bool = False) -> list[int]:
        taken, values = self._exchange(command)
        if optional and not taken:
            return [-1] * least
        if not taken or len(values) < least or not all(re.fullmatch(r"-?\d{1,10}", v) for v in values[:least]):
            raise RefusedError(f"{self._lines.address} refuses ${command[:2]}: check its firmware")
        return [int(value) for value in values if re.fullmatch(r"-?\d{1,10}", value)]

    def _ask(self, command: str) -> list[str]:
        taken, values = self._exchange(command)
        if not taken:
            raise RefusedError(f"{self._lines.address} refuses ${command[:2]}: check its firmware")
        return values

    def _exchange(self, command: str) -> tuple[bool, list[str]]:
        self._sequence = self._sequence % 255 + 1
        frame = f"${command} :{self._sequence:02X}".encode()
        self._upset |= b"$AB" in self._lines.send(b"%s^%02X\r" % (frame, _checksum(frame)))
        while True:
            line = self._lines.receive(b"\r")
            self._upset |= b"$AB" in line
            reply = _REPLY.search(line)
            if reply and int(reply[5], 16) == _checksum(reply[1]) and int(reply[4] or b"0", 16) == self._sequence:
                return reply[2] == b"OK", reply[3].decode("ascii", "replace").split()


def _checksum(data: bytes) -> int:
    return functools.reduce(operator.xor, data)
