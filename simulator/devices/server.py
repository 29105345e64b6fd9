"""Serves simulated devices from one thread, on loopback ports and pseudo-terminals."""

import contextlib
import math
import os
import selectors
import socket
import threading
import tty
from collections.abc import Callable, Iterator

from simulator.devices.modbus_frames import ModbusDevice as Device


class DeviceServer:
    """Answers requests to simulated devices. Hold `lock` to touch a device that is being served."""

    def __init__(self, now_s: Callable[[], float]) -> None:
        self.lock = threading.RLock()
        self._now_s = now_s
        self._selector = selectors.DefaultSelector()
        self._open = True
        self.hearers: dict[Device, set[int]] = {}  # the descriptors of each device that speaks unasked
        self._wake_sockets = socket.socketpair()
        self._selector.register(self._wake_sockets[0], selectors.EVENT_READ, lambda: None)
        self._thread = threading.Thread(target=self._run, daemon=True)
        self._thread.start()

    @contextlib.contextmanager
    def on_tcp(self, device: Device, port: int = 0) -> Iterator[str]:
        """Yields the device's URL."""
        connections: list[socket.socket] = []

        busy_until_s = -math.inf

        def accept() -> None:
            connection = listener.accept()[0]
            if (device.one_client and connections) or self._now_s() < busy_until_s:
                connection.close()
                return
            connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            connections.append(connection)
            self._watch(connection.fileno(), device, True, lambda: hang_up(connection))

        def hang_up(connection: socket.socket) -> None:
            nonlocal busy_until_s
            busy_until_s = self._now_s() + device.busy_after_drop_s()
            connections.remove(connection)
            self._forget(connection.fileno(), device)
            connection.close()

        with socket.create_server(("127.0.0.1", port)) as listener:
            with self.lock:
                self._selector.register(listener, selectors.EVENT_READ, accept)
            try:
                yield f"tcp://127.0.0.1:{listener.getsockname()[1]}"
            finally:
                with self.lock:
                    self._selector.unregister(listener)
                    for connection in list(connections):
                        hang_up(connection)

    @contextlib.contextmanager
    def on_pty(self, device: Device) -> Iterator[str]:
        """Yields the device's URL. A pseudo-terminal refuses even parity."""
        ours, theirs = os.openpty()
        tty.setraw(theirs)
        with self.lock:
            self._watch(ours, device, False, lambda: None)
        try:
            yield f"rtu://{os.ttyname(theirs)}?parity=N"
        finally:
            with self.lock:
                self._forget(ours, device)
                os.close(ours)
                os.close(theirs)

    def speak(self) -> None:
        """Send what devices say unasked. On a virtual clock, call this after each step."""
        with self.lock:
            for device, descriptors in self.hearers.items():
                device.advance(self._now_s())
                if data := device.unasked():
                    for descriptor in descriptors:
                        with contextlib.suppress(OSError):  # what nobody reads is lost
                            os.write(descriptor, data)

    def close(self) -> None:
        self._open = False
        self._wake_sockets[1].close()  # wakes the thread
        self._thread.join()
        self._wake_sockets[0].close()
        self._selector.close()

    def _watch(self, descriptor: int, device: Device, tcp: bool, on_end: Callable[[], None]) -> None:
        buffer = bytearray()

        def on_data() -> None:
            try:
                data = os.read(descriptor, 4096)
                buffer.extend(data)
                device.advance(self._now_s())
                replies = device.serve(buffer, tcp)
                device.settle()
                if replies:
                    os.write(descriptor, replies)
            except OSError:
                data = b""
            if not data:
                on_end()

        self._selector.register(descriptor, selectors.EVENT_READ, on_data)
        if device.speaks_unasked:
            os.set_blocking(descriptor, False)
            self.hearers.setdefault(device, set()).add(descriptor)

    def _forget(self, descriptor: int, device: Device) -> None:
        self._selector.unregister(descriptor)
        self.hearers.get(device, set()).discard(descriptor)

    def _run(self) -> None:
        while self._open:
            for key, _ in self._selector.select(0.1):
                with self.lock:
                    # It may have been closed since the select.
                    if self._selector.get_map().get(key.fd) is key:
                        key.data()
            if self.hearers:
                self.speak()
