"""Stands before a real broker, and does what MQTT 3.1.1 allows but Mosquitto never does."""

import contextlib
import socket
import threading

CONNACK = 2
PUBLISH = 3
SUBSCRIBE = 8
SUBACK = 9


def read_packet(stream):
    """Its first byte and its body, or None at the end."""
    if not (first := stream.read(1)):
        return None
    length = 0
    shift = 0
    while (byte := stream.read(1)[0]) & 0x80:
        length = length | (byte & 0x7F) << shift
        shift = shift + 7
    return first[0], stream.read(length | byte << shift)


def packet(first, body):
    length = len(body)
    digits = []
    while length >= 0x80:
        digits.append(length & 0x7F | 0x80)
        length >>= 7
    return bytes([first, *digits, length]) + body


def filters_of(body):
    at = 2
    names = []
    while at < len(body):
        end = at + 2 + int.from_bytes(body[at : at + 2])
        names.append(body[at + 2 : end].decode())
        at = end + 1
    return names


class BrokerProxy(contextlib.ExitStack):
    """Filters are named by their endings. Each setting may be changed while clients are connected."""

    def __init__(self, broker_port):
        super().__init__()
        self.refused = set()
        self.unanswered = set()
        self.hung_up_on = set()
        self.suback_delay_s = 0.0
        self.in_place_of_connack = None
        self.silent = False
        self.asked = []
        self.published = []
        self.connections = 0
        self._broker_port = broker_port
        self._open = []
        self._server = self.enter_context(socket.create_server(("127.0.0.1", 0)))
        self.port = self._server.getsockname()[1]
        self.url = f"mqtt://127.0.0.1:{self.port}"
        self.callback(self.hang_up)
        self.callback(_shut, self._server)
        threading.Thread(target=self._accept, daemon=True).start()

    def hang_up(self):
        while self._open:
            _shut(self._open.pop())

    def _accept(self):
        with contextlib.suppress(OSError):
            while True:
                client = self._server.accept()[0]
                broker = socket.create_connection(("127.0.0.1", self._broker_port))
                self._open += [client, broker]
                self.connections += 1
                threading.Thread(target=self._serve, args=(client, broker), daemon=True).start()

    def _serve(self, client, broker):
        refusals = {}
        lock = threading.Lock()

        def to_client(data):
            with lock, contextlib.suppress(OSError):
                client.sendall(data)

        def from_client(first, body):
            if first >> 4 == PUBLISH:
                self.published.append(body[2 : 2 + int.from_bytes(body[:2])].decode())
            if first >> 4 == SUBSCRIBE:
                names = filters_of(body)
                self.asked += names
                if any(name.endswith(tuple(self.hung_up_on)) for name in names):
                    raise OSError
                if any(name.endswith(tuple(self.unanswered)) for name in names):
                    return
                refused = [name.endswith(tuple(self.refused)) for name in names]
                refusals[body[:2]] = refused
                sent = [b"nothing" if no else name.encode() for name, no in zip(names, refused, strict=True)]
                body = body[:2] + b"".join(len(name).to_bytes(2) + name + b"\1" for name in sent)
            broker.sendall(packet(first, body))

        def from_broker(first, body):
            if first >> 4 == SUBACK:
                codes = bytes(0x80 if no else code for code, no in zip(body[2:], refusals[body[:2]], strict=True))
                if self.suback_delay_s:
                    threading.Timer(self.suback_delay_s, to_client, [packet(first, body[:2] + codes)]).start()
                    return
                body = body[:2] + codes
            to_client((first >> 4 == CONNACK and self.in_place_of_connack) or packet(first, body))

        def carry(source, handle):
            with contextlib.suppress(OSError, IndexError), source.makefile("rb") as stream:
                while found := read_packet(stream):
                    if not self.silent:
                        handle(*found)
            _shut(client)
            _shut(broker)

        back = threading.Thread(target=carry, args=(broker, from_broker), daemon=True)
        with client, broker:
            back.start()
            carry(client, from_client)
            back.join()


def _shut(stream):
    with contextlib.suppress(OSError):
        stream.shutdown(socket.SHUT_RDWR)
