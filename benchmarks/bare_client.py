"""Just enough MQTT 3.1.1 on a bare socket to load a broker: paho holds only about 340 clients in a process."""

import socket

CONNECT = 1
CONNACK = 2
PUBLISH = 3
PUBACK = 4
SUBSCRIBE = 8
SUBACK = 9


def _sized(data):
    data = data.encode() if isinstance(data, str) else data
    return len(data).to_bytes(2) + data


def _packet(kind, flags, body):
    head = bytearray([kind << 4 | flags])
    left = len(body)
    while left > 127:
        head.append(left & 127 | 128)
        left >>= 7
    return bytes([*head, left]) + body


class BareClient:
    """One MQTT client, always with QoS 1 and a clean session. `will` is a topic and a payload, retained."""

    def __init__(self, address, name, password, tls=None, will=None):
        self.socket = socket.create_connection(address, 60)
        self.socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        if tls:
            self.socket = tls.wrap_socket(self.socket, server_hostname=address[0])
        self._unread = b""
        self._id = 0
        self.unacknowledged = 0
        flags = 0b11000010 | (0b101100 if will else 0)
        fields = b"".join(map(_sized, (name, *(will or ()), name, password)))
        self.socket.sendall(_packet(CONNECT, 0, _sized("MQTT") + bytes([4, flags]) + (3600).to_bytes(2) + fields))
        if self.socket.recv(4) != _packet(CONNACK, 0, b"\0\0"):
            raise ConnectionRefusedError(name)

    def subscribe(self, *topics):
        self.socket.sendall(_packet(SUBSCRIBE, 2, self._next_id() + b"".join(_sized(t) + b"\1" for t in topics)))

    def publish(self, messages, retain=False):
        """Send pairs of a topic and a payload."""
        packets = (_packet(PUBLISH, 2 | retain, _sized(topic) + self._next_id() + data) for topic, data in messages)
        self.socket.sendall(b"".join(packets))

    def settle(self):
        """Wait until the broker has acknowledged all that was sent."""
        heard = []
        while self.unacknowledged:
            heard += self.read()
        return heard

    def read(self):
        """Waits for bytes, then acknowledges and returns the whole messages among them."""
        if not (fresh := self.socket.recv(1 << 18)):
            raise ConnectionResetError
        data = self._unread + fresh
        at = 0
        messages = []
        acknowledgements = []
        while packet := _bounds(data, at):
            kind = data[at] >> 4
            start, at = packet
            if kind in (PUBACK, SUBACK):
                self.unacknowledged -= 1
            if kind == PUBLISH:
                end = start + 2 + int.from_bytes(data[start : start + 2])
                messages.append((data[start + 2 : end].decode(), data[end + 2 : at]))
                acknowledgements.append(_packet(PUBACK, 0, data[end : end + 2]))
        self._unread = data[at:]
        if acknowledgements:
            self.socket.sendall(b"".join(acknowledgements))
        return messages

    def close(self):
        self.socket.close()

    def _next_id(self):
        self._id = self._id % 65535 + 1
        self.unacknowledged += 1
        return self._id.to_bytes(2)


def _bounds(data, at):
    """Where the body of the packet at `at` starts and ends, if it is whole."""
    length = 0
    for place, byte in enumerate(data[at + 1 : at + 5]):
        length |= (byte & 127) << 7 * place
        if byte < 128:
            start = at + place + 2
            return (start, start + length) if start + length <= len(data) else None
    return None
