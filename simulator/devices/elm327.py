"""An ELM327 adapter in a car, as its data sheet describes it."""

from simulator.devices.modbus_frames import ModbusDevice

_WAITS_S = 0.2  # for the car, until ATST sets another time


class Elm327(ModbusDevice):
    """A simulated adapter. `replies` maps a request to the CAN frames that answer it, each with its id."""

    def __init__(self, replies: dict[str, list[str]], volts: float = 14.2) -> None:
        self.replies = replies
        self.volts = volts
        self.heard_by_car: list[str] = []
        self.delay_s = 0.0  # before the car answers
        self._echo = True
        self._waits_s = _WAITS_S

    def serve(self, buffer: bytearray, tcp: bool) -> bytes:
        *lines, buffer[:] = buffer.split(b"\r")
        return b"".join(self._answer(line.decode().upper().replace(" ", "")).encode() for line in lines)

    def _answer(self, command: str) -> str:
        echo = f"{command}\r" if self._echo else ""
        self._echo = command == "ATZ" or (self._echo and command != "ATE0")
        if command == "ATZ" or command.startswith("ATST"):
            self._waits_s = int(command[4:] or "0", 16) * 0.004 or _WAITS_S
        if command.startswith("AT"):
            text = {"ATZ": "ELM327 v1.5", "ATI": "ELM327 v1.5", "ATRV": f"{self.volts}V"}.get(command, "OK")
        else:
            self.heard_by_car.append(command)
            frames = self.replies.get(command) if self.delay_s <= self._waits_s else None
            text = "\r".join(["SEARCHING...", *(frames or ["NO DATA"])])
        return f"{echo}{text}\r\r>"
