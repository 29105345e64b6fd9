"""An ABL eMH1, as its vendor's document has it: Modbus ASCII, with replies that start with ">"."""

import math

from simulator.devices.base_charger import BaseCharger
from simulator.devices.modbus_frames import ILLEGAL_ADDRESS, RefusalError, reply_to

_DOZES_AFTER_S = 30.0
_BLOCKS = {(0x01, 2), (0x0F, 5), (0x2E, 5)}


class Abl(BaseCharger):
    functions = (3, 16)

    def boot(self) -> None:
        self.duty = self.rating_amps * 50 // 3
        self.disabled = False
        self._heard_s = -math.inf

    def offers_amps(self) -> float:
        return 0.0 if self.disabled or self.duty == 1000 else self.duty * 0.06

    def serve(self, buffer: bytearray, tcp: bool) -> bytes:
        *lines, buffer[:] = buffer.split(b"\r\n")
        return b"".join(self._answer(bytes(line).rpartition(b":")[2]) for line in lines)

    def read_holding(self) -> dict[int, int]:
        code = {"A": 0xA1, "B": 0xB2 if self.outlet.pilot_amps else 0xB1, "C": 0xC2, "F": 0xF3}[self.letter]
        currents = [round(amps * 10) if self.letter == "C" else 1000 for amps in self.currents_amps]
        status = (0x2E00 | (0xE0 if self.disabled else code), 0x1000 | self.duty, *currents)
        return (
            {1: 0x0100 | self.unit, 2: 0}
            | dict(enumerate((0x0F00, 0, 0, self.duty, 0), 0x0F))
            | dict(enumerate(status, 0x2E))
        )

    def write(self, address: int, value: int) -> None:
        if address == 0x14 and (80 <= value <= 533 or value == 1000):
            self.duty = value
        elif address == 0x05 and value in (0xE0E0, 0xA1A1):
            self.disabled = value == 0xE0E0
        else:
            raise RefusalError(4 if address in (0x05, 0x14) else ILLEGAL_ADDRESS)

    def _answer(self, digits: bytes) -> bytes:
        try:
            frame = bytes.fromhex(digits.decode())
        except ValueError:
            return b""
        if len(frame) < 7 or sum(frame) % 256 or frame[0] != self.unit or not self.answers():
            return b""
        dozing = self.outlet.now_s - self._heard_s > _DOZES_AFTER_S
        self._heard_s = self.outlet.now_s
        block = int.from_bytes(frame[2:4]), int.from_bytes(frame[4:6])
        if dozing or frame[1] not in self.functions or (frame[1] == 3 and block not in _BLOCKS):
            return b""
        reply = frame[:1] + reply_to(self, frame[1:-1])
        return f">{reply.hex()}{-sum(reply) % 256:02x}\r\n".upper().encode()
