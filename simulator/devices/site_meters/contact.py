"""A Modbus input module, with the contact of a grid operator's control box on its first input."""

from simulator.devices.modbus_frames import ModbusDevice


class DimmingContact(ModbusDevice):
    """The contact shows as discrete input 0 and, as on some modules, as coil 16."""

    functions = (1, 2)

    def __init__(self) -> None:
        self.closed = False
        self.silent = False
        self.hangs_up = False

    def answers(self) -> bool:
        self.discrete_inputs = {0: int(self.closed), 1: 0}
        self.coils = {0: 0, 16: int(self.closed)}
        return not self.silent

    def serve(self, buffer: bytearray, tcp: bool) -> bytes:
        if self.hangs_up:
            raise ConnectionResetError
        return super().serve(buffer, tcp)
