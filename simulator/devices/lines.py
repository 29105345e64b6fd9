"""What may stand between an agent and a serial device: a network gateway, or an adapter that echoes."""

from collections.abc import Callable

from simulator.devices.modbus_frames import ModbusDevice, reply_to, tcp_frames, tcp_reply

NO_PATH = 0x0A
NO_ANSWER = 0x0B


class _Intermediary(ModbusDevice):
    """Something in front of a device, which passes time on to it."""

    def __init__(self, device: ModbusDevice) -> None:
        self.device = device

    def advance(self, to_s: float) -> None:
        self.device.advance(to_s)

    def settle(self) -> None:
        self.device.settle()


class TransparentGateway(_Intermediary):
    """Passes bytes between TCP and the line as they are."""

    def serve(self, buffer: bytearray, tcp: bool) -> bytes:
        return self.device.serve(buffer, tcp=False)


class EchoingAdapter(_Intermediary):
    """An adapter whose receiver stays on while it sends, so each request comes back before its answer."""

    def serve(self, buffer: bytearray, tcp: bool) -> bytes:
        return bytes(buffer) + self.device.serve(buffer, tcp=False)


class ConvertingGateway(_Intermediary):
    """Speaks Modbus TCP, and answers with an exception of its own when the device does not.

    `fails` is shown each request, and may return an exception code to send in place of passing it on.
    """

    def __init__(self, device: ModbusDevice) -> None:
        super().__init__(device)
        self.fails: Callable[[bytes], int | None] = lambda _: None

    def serve(self, buffer: bytearray, tcp: bool) -> bytes:
        replies = b""
        if buffer.startswith(b":"):
            buffer.clear()  # Modbus ASCII is not for it
        for frame in tcp_frames(buffer):
            request = frame[7:]
            code = self.fails(request)
            if not code and not (frame[6] == self.device.unit and self.device.answers()):
                code = NO_ANSWER
            replies += tcp_reply(frame, bytes([request[0] | 0x80, code]) if code else reply_to(self.device, request))
        return replies
