"""The device's side of Modbus, from the specification, so that a driver's frames meet code that it does not share."""

import struct
from typing import Protocol

ILLEGAL_FUNCTION, ILLEGAL_ADDRESS, ILLEGAL_VALUE = 1, 2, 3
_READ_HOLDING, _READ_INPUT, _WRITE_ONE, _WRITE_MANY = 3, 4, 6, 16


class RefusalError(Exception):
    def __init__(self, code: int) -> None:
        self.code = code


class Device(Protocol):
    @property
    def unit(self) -> int: ...

    def advance(self, to_s: float) -> None: ...

    def answers(self) -> bool: ...

    def read_input(self) -> dict[int, int]: ...

    def read_holding(self) -> dict[int, int]: ...

    def write(self, address: int, value: int) -> None: ...


def serve_tcp(device: Device, buffer: bytearray) -> bytes:
    """Take the whole requests off the front of `buffer`, and return their replies."""
    replies = b""
    while len(buffer) >= 6 and len(buffer) >= (size := 6 + int.from_bytes(buffer[4:6])):
        frame = bytes(buffer[:size])
        del buffer[:size]
        if size >= 8 and frame[6] in (device.unit, 255) and device.answers():
            reply = _reply(device, frame[7:])
            replies += frame[:4] + struct.pack(">HB", len(reply) + 1, frame[6]) + reply
    return replies


def serve_rtu(device: Device, buffer: bytearray) -> bytes:
    """A pseudo-terminal keeps no gaps between frames, so they are found by their length and checksum."""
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
        if frame[0] == device.unit and device.answers():
            reply = frame[:1] + _reply(device, frame[1:-2])
            replies += reply + _crc(reply)
    return replies


def _reply(device: Device, request: bytes) -> bytes:
    function = request[0]
    try:
        if function not in (_READ_HOLDING, _READ_INPUT, _WRITE_ONE, _WRITE_MANY):
            raise RefusalError(ILLEGAL_FUNCTION)
        first, count = struct.unpack_from(">HH", request, 1)
        if function in (_WRITE_ONE, _WRITE_MANY):
            values = (count,) if function == _WRITE_ONE else struct.unpack_from(f">{count}H", request, 6)
            for address, value in enumerate(values, first):
                device.write(address, value)
            return request[:5]
        if not 1 <= count <= 125:
            raise RefusalError(ILLEGAL_VALUE)
        registers = device.read_input() if function == _READ_INPUT else device.read_holding()
        return struct.pack(f">BB{count}H", function, 2 * count, *(registers[a] for a in range(first, first + count)))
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
