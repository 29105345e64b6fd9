"""An OpenEVSE controller with firmware 8.2, as its RAPI is described."""

import functools
import operator
import re

from simulator.devices.wallbox import Wallbox


class OpenEvse(Wallbox):
    def install(self) -> None:
        self.stored_amps, self.heartbeat = self.rating_amps, (0, 6)

    def boot(self) -> None:
        self.amps, self.sleeping, self.trigger = self.stored_amps, False, 0
        self._unasked = _framed("$AB 00 8.2.3")

    def timeout_s(self) -> float:
        return self.heartbeat[0]

    def on_starved(self) -> None:
        self.amps, self.trigger = min(self.amps, max(6, self.heartbeat[1])), 2

    def offers_amps(self) -> float:
        return 0.0 if self.sleeping else self.amps

    def serve(self, buffer: bytearray, tcp: bool) -> bytes:
        *lines, buffer[:] = buffer.split(b"\r")
        return b"".join(self._answer("$" + line.decode("latin-1").rpartition("$")[2]) for line in lines)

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
        unasked, self._unasked = self._unasked, b""
        if self._state() != before:
            self._unasked = _framed(f"$AT {self._state():02x} 03 {self.amps} {self._flags():04x}")
        return unasked + _framed(reply + (frame[4] or ""))

    def _obey(self, command: str, words: list[str]) -> str:
        outlet = self.outlet
        if command in ("FS", "FE"):
            self.sleeping = command == "FS"
            return "$OK"
        if command == "SC":
            if words[1:] != ["V"]:
                self.stored_amps, self.stored_writes = max(6, min(int(words[0]), 80)), self.stored_writes + 1
            self.amps = max(6, min(int(words[0]), self.stored_amps))
            return f"${'OK' if self.amps == int(words[0]) else 'NK'} {self.amps}"
        if command == "SY":
            if len(words) == 2:
                heartbeat = int(words[0]), int(words[1])
                self.stored_writes += heartbeat != self.heartbeat
                self.heartbeat, self.trigger = heartbeat, 0
            elif words == ["165"] and self.trigger == 2:
                self.amps, self.trigger = self.stored_amps, 1
            self.feed()
            return f"${'NK' if self.trigger == 2 else 'OK'} {self.heartbeat[0]} {self.heartbeat[1]} {self.trigger}"
        return {
            "GS": f"$OK {self._state():02x} 0 03 {self._flags():04x}",
            "GG": f"$OK {round(outlet.amps * 1000)} 240000",
            "GU": f"$OK {round(outlet.energy_wh * 3600)} {round(outlet.energy_wh)}",
            "GE": f"$OK {self.amps} 0001",
            "GC": f"$OK 6 80 {self.amps} {self.stored_amps}",
            "GV": "$OK 8.2.3 5.2.1",
        }.get(command, "$NK")

    def _state(self) -> int:
        return 0xFE if self.sleeping and not self.broken else {"A": 1, "B": 2, "C": 3, "F": 6}[self.letter]

    def _flags(self) -> int:
        return 0x0400 | 0x0100 * bool(self.outlet.car) | 0x0040 * bool(self.outlet.amps)


def _checksum(text: str) -> int:
    return functools.reduce(operator.xor, text.encode("latin-1"))


def _framed(text: str) -> bytes:
    return f"{text}^{_checksum(text):02X}\r".encode()
