"""The device's side of Modbus, from the specification, so that a driver's frames meet code that it does not share."""

import struct
from collections.abc import Iterator

ILLEGAL_FUNCTION = 1
ILLEGAL_ADDRESS = 2
ILLEGAL_VALUE = 3
BUSY = 6
_READ_COILS = 1
_READ_DISCRETE = 2
_WRITE_COIL = 5
_READ_HOLDING = 3
_READ_INPUT = 4
_WRITE_ONE = 6
_WRITE_MANY = 16


class RefusalError(Exception):
    """The device answers with this Modbus exception code."""

    def __init__(self, code: int) -> None:
        self.code = code


class ModbusDevice:
    """The base of every simulated device. It refuses any function or register that it does not list."""

    unit = 1
    functions: tuple[int, ...] = (_READ_HOLDING, _READ_INPUT, _WRITE_ONE, _WRITE_MANY)
    one_client = False
    neighbours: tuple["ModbusDevice", ...] = ()  # on the same line
    speaks_unasked = False
    coils: dict[int, int]
    discrete_inputs: dict[int, int]

    def advance(self, to_s: float) -> None:
        """Let time pass."""

    def settle(self) -> None:
        """Act on what a request has changed."""

    def unasked(self) -> bytes:
        """What it sends now of its own accord."""
        return b""

    def answers(self) -> bool:
        return True

    def busy_after_drop_s(self) -> float:
        return 0.0

    def serve(self, buffer: bytearray, tcp: bool) -> bytes:
        """Take the whole requests off the front of `buffer`, and return their replies."""
        return (_serve_tcp if tcp else _serve_rtu)(self, buffer)

    def read(self, function: int, first: int, count: int) -> list[int]:
        registers = self.read_input() if function == _READ_INPUT else self.read_holding()
        return [registers[address] for address in range(first, first + count)]

    def read_input(self) -> dict[int, int]:
        return {}

    def read_holding(self) -> dict[int, int]:
        return {}

    def write_all(self, first: int, values: tuple[int, ...]) -> None:
        for address, value in enumerate(values, first):
            self.write(address, value)

    def write(self, address: int, value: int) -> None:
        raise RefusalError(ILLEGAL_ADDRESS)


def _addressed(device: ModbusDevice, unit: int) -> ModbusDevice | None:
    if unit != device.unit:
        return next((other for other in device.neighbours if other.unit == unit and other.answers()), None)
    return device if device.answers() else None


def tcp_frames(buffer: bytearray) -> Iterator[bytes]:
    """Takes the whole Modbus TCP requests off the front of `buffer`."""
    while len(buffer) >= 6 and len(buffer) >= (size := 6 + int.from_bytes(buffer[4:6])):
        frame = bytes(buffer[:size])
        del buffer[:size]
        if size >= 8:
            yield frame


def tcp_reply(frame: bytes, reply: bytes) -> bytes:
    return frame[:4] + struct.pack(">HB", len(reply) + 1, frame[6]) + reply


def _serve_tcp(device: ModbusDevice, buffer: bytearray) -> bytes:
    replies = b""
    for frame in tcp_frames(buffer):
        if asked := _addressed(device, device.unit if frame[6] == 255 else frame[6]):
            replies += tcp_reply(frame, reply_to(asked, frame[7:]))
    return replies


def _serve_rtu(device: ModbusDevice, buffer: bytearray) -> bytes:
    """Answer RTU requests. A pseudo-terminal keeps no gaps between frames, so they are found by length and checksum."""
    replies = b""
    while len(buffer) >= 8:
        size = 9 + buffer[6] if buffer[1] == _WRITE_MANY else 8
        if len(buffer) < size:
            break
        frame = bytes(buffer[:size])
        if frame[-2:] != _crc(frame[:-2]):
            buffer.clear()
            break
        del buffer[:size]
        if asked := _addressed(device, frame[0]):
            reply = frame[:1] + reply_to(asked, frame[1:-2])
            replies += reply + _crc(reply)
    return replies


def reply_to(device: ModbusDevice, request: bytes) -> bytes:
    function = request[0]
    try:
        if function not in device.functions:
            raise RefusalError(ILLEGAL_FUNCTION)
        first, count = struct.unpack_from(">HH", request, 1)
        if function in (_READ_COILS, _WRITE_COIL) and first not in device.coils:
            raise RefusalError(ILLEGAL_ADDRESS)
        if function == _READ_COILS:
            return bytes([function, 1, device.coils[first]])
        if function == _READ_DISCRETE:
            return bytes([function, 1, device.discrete_inputs[first]])
        if function == _WRITE_COIL:
            device.coils[first] = int(count == 0xFF00)
            return request[:5]
        if function in (_WRITE_ONE, _WRITE_MANY):
            values = (count,) if function == _WRITE_ONE else struct.unpack_from(f">{count}H", request, 6)
            device.write_all(first, values)
            return request[:5]
        if not 1 <= count <= 125:
            raise RefusalError(ILLEGAL_VALUE)
        return struct.pack(f">BB{count}H", function, 2 * count, *device.read(function, first, count))
    except KeyError:
        code = ILLEGAL_ADDRESS
    except struct.error:
        code = ILLEGAL_VALUE
    except RefusalError as refusal:
        code = refusal.code
    return bytes([function | 0x80, code])


def _crc(data: bytes) -> bytes:
    crc = 0xFFFF
    for byte in data:
        crc ^= byte
        for _ in range(8):
            crc = (crc >> 1) ^ 0xA001 if crc & 1 else crc >> 1
    return crc.to_bytes(2, "little")
