"""An OpenEVSE controller, as the source of its firmware 8.2 behaves."""

import functools
import math
import operator
import re
import time

from simulator.devices.base_charger import BaseCharger

NO_EARTH = 0x07
STUCK_RELAY = 0x08
_GROUND_FAULT = 0x06
_SLEEPING = 0xFE
_TIMER_CHECK_S = 1.0
_RETRY_S = 300.0
_LEVEL_1_AMPS = 12


class OpenEvse(BaseCharger):
    detects_level = False  # as US firmware does, except while a car is plugged in
    locks_at_boot = False
    self_test_s = 0.0  # of real time, for which it is deaf before it closes the relay

    def install(self) -> None:
        self.stored_amps = self.rating_amps
        self.heartbeat = (0, 6)
        self.timer = (0, 0, 0, 0)  # the hour and minute of its start and of its end; time 0 is midnight
        self.has_earth = True  # which it can tell only with the relay closed

    def boot(self) -> None:
        self.level_skipped = self.detects_level and self.outlet.car is not None
        self.amps = self._most_amps()
        self.sleeping = False
        self.trigger = 0
        self.locked = self.locks_at_boot
        self.hot = False
        self.hard_fault = 0  # its state code; only a reboot ends it
        self._tripped_s = -math.inf
        self._testing = False
        self._unasked = _framed("$AB 00 8.2.3")

    def timeout_s(self) -> float:
        return self.heartbeat[0]

    def on_starved(self) -> None:
        self.amps = min(self.amps, max(6, self.heartbeat[1]))
        self.trigger = 2

    def offers_amps(self) -> float:
        return 0.0 if self.sleeping or self.locked or self._fault() else self.amps

    def heat(self, hot: bool) -> None:
        """Overheat, or cool down. Either resets the current from its stored maximum, whatever it was offering."""
        self.hot = hot
        self.amps = max(6, self._most_amps() // 2) if hot else self._most_amps()

    def advance(self, to_s: float) -> None:
        while (any(self.timer) or self.level_skipped or not self.has_earth) and self.outlet.now_s < to_s:
            next_s = math.floor(self.outlet.now_s) + _TIMER_CHECK_S
            super().advance(min(to_s, next_s))
            if next_s <= to_s:
                self._check()
        super().advance(to_s)

    def serve(self, buffer: bytearray, tcp: bool) -> bytes:
        *lines, buffer[:] = buffer.split(b"\r")
        if lines and self._testing:
            self._testing = False
            time.sleep(self.self_test_s)
        return b"".join(self._answer("$" + line.decode("latin-1").rpartition("$")[2]) for line in lines)

    def _check(self) -> None:
        if self.outlet.amps and self.outlet.pilot_amps and not self.has_earth:
            self._tripped_s = self.outlet.now_s
        elif self.outlet.amps and self.level_skipped:
            self.level_skipped = False
            self.amps = self._most_amps()
        if any(self.timer) and (self.sleeping or not self._fault()):
            start, end = (self.timer[at] * 60 + self.timer[at + 1] for at in (0, 2))
            self.sleeping = (self.outlet.now_s // 60 - start) % 1440 >= (end - start) % 1440

    def _most_amps(self) -> int:
        return _LEVEL_1_AMPS if self.level_skipped else self.stored_amps

    def _fault(self) -> int:
        if self.broken:
            return _GROUND_FAULT
        return NO_EARTH if self.outlet.now_s < self._tripped_s + _RETRY_S else self.hard_fault

    def _answer(self, line: str) -> bytes:
        if len(line) > 31 or not self.answers():
            return b""
        frame = re.fullmatch(r"(\$(\w\w)((?: \w+)*)( :[0-9A-Fa-f]{2})?)\^([0-9A-Fa-f]{2})", line)
        if not frame or int(frame[5], 16) != _checksum(frame[1]):
            return _framed("$NK")
        before = self._state()
        try:
            reply = self._obey(frame[2], frame[3].split())
        except (ValueError, IndexError):
            reply = "$NK"
        self.settle()
        unasked = self._unasked
        self._unasked = b""
        if self._state() != before:
            self._unasked = _framed(f"$AT {self._state():02x} 03 {self.amps} {self._flags():04x}")
        return unasked + _framed(reply + (frame[4] or ""))

    def _obey(self, command: str, words: list[str]) -> str:
        if command == "FS":
            self.sleeping = True
        elif command == "FE" and self.sleeping:
            # Its wait after a trip goes by the state, which the sleep has overwritten.
            self.sleeping = False
            self._tripped_s = -math.inf
            self._testing = True
        elif command == "ST":
            start_hour, start_minute, end_hour, end_minute = map(int, words)
            self.timer = start_hour, start_minute, end_hour, end_minute
            self.stored_writes += 1
        elif command == "SB" and self.locks_at_boot:
            self.locked = False
            return "$OK 0"
        elif command == "SC":
            return self._set_current(int(words[0]), stores=words[1:] != ["V"])
        elif command == "SY":
            return self._supervise(words)
        elif command != "FE":
            return self._get(command)
        return "$OK"

    def _set_current(self, amps: int, stores: bool) -> str:
        if stores:
            self.stored_amps = max(6, min(amps, 80))
            self.stored_writes += 1
        self.amps = max(6, min(amps, self.amps if self.hot else self._most_amps()))
        return f"${'OK' if self.amps == amps else 'NK'} {self.amps}"

    def _supervise(self, words: list[str]) -> str:
        if len(words) == 2:
            heartbeat = int(words[0]), int(words[1])
            if self.trigger and not heartbeat[0]:
                self.amps = self._most_amps()
            if heartbeat != self.heartbeat:
                self.stored_writes += 1
            self.heartbeat = heartbeat
            self.trigger = 0
        elif words == ["165"] and self.trigger == 2:
            self.amps = self._most_amps()
            self.trigger = 1
        self.feed()
        return f"${'NK' if self.trigger == 2 else 'OK'} {self.heartbeat[0]} {self.heartbeat[1]} {self.trigger}"

    def _get(self, command: str) -> str:
        outlet = self.outlet
        return {
            "GS": f"$OK {self._state():02x} 0 03 {self._flags():04x}",
            "GG": f"$OK {round(outlet.amps * 1000)} 240000",
            "GU": f"$OK {round(outlet.energy_wh * 3600)} {round(outlet.energy_wh)}",
            "GE": f"$OK {self.amps} 0001",
            "GC": f"$OK 6 {24 if self.level_skipped else 80} {self.amps} {self._most_amps()}",
            "GD": f"$OK {' '.join(map(str, self.timer))}",
            "GY": f"$OK {self.heartbeat[0]} {self.heartbeat[1]} {self.trigger}",
            "GV": "$OK 8.2.3 5.2.1",
        }.get(command, "$NK")

    def _state(self) -> int:
        if self.sleeping:
            return _SLEEPING
        return self._fault() or (0 if self.locked else {"A": 1, "B": 2, "C": 3}[self.letter])

    def _flags(self) -> int:
        flags = {
            0x0001: self.level_skipped,
            0x0002: self.hard_fault,
            0x0040: self.outlet.amps,
            0x0100: self.outlet.car,
            0x0400: True,
            0x1000: any(self.timer),
            0x4000: self.locked,
        }
        return sum(flag for flag, is_set in flags.items() if is_set)


def _checksum(text: str) -> int:
    return functools.reduce(operator.xor, text.encode("latin-1"))


def _framed(text: str) -> bytes:
    return f"{text}^{_checksum(text):02X}\r".encode()
