"""A driver and its simulated meter, over a real socket or a pseudo-terminal, on a clock that the test moves."""

import contextlib
import socket
import threading
import time
from dataclasses import replace

from firmware_bridge.site_meters.buses import Buses
from firmware_bridge.site_meters.measurement import Measurement, MeterError, outcome
from firmware_bridge.site_meters.models import WEB_MODELS, PolledMeter, address_of, open_device
from simulator.devices.server import DeviceServer
from simulator.devices.site_meters.models import METERS


class Bench(contextlib.ExitStack):
    def __init__(self):
        super().__init__()
        self.now_s = 1_800_000_000.0
        self.amps = [15.7, -8.4, 0.0]
        self.server = self.enter_context(contextlib.closing(DeviceServer(lambda: self.now_s)))

    def build(self, model, version=None, **settings):
        self.model = model
        self.meter = METERS[model](lambda: self.amps, **({"version": version} if version else {}))
        vars(self.meter).update(settings)
        return self.meter

    def serve(self, pty=False, **setup):
        self.pty = pty
        url = self.enter_context(self.server.on_pty(self.meter) if pty else self.server.on_tcp(self.meter))
        self.open(url.replace("tcp:", "http:") if self.model in WEB_MODELS else url, **setup)

    def open(self, url, lines=None, ca_file=None, **setup):
        address = address_of(self.model, url)
        address = replace(address, ca_file=ca_file) if ca_file else address
        meter = PolledMeter(self.model, address, lines or len(self.amps), **setup)
        self.driver = self.enter_context(contextlib.closing(open_device(meter, Buses(), lambda: self.now_s)))

    def run_for(self, seconds):
        """Poll at the driver's own pace, and return all that it told."""
        told = []
        for _ in range(round(seconds / self.driver.poll_s)):
            self.now_s += self.driver.poll_s
            self.server.speak()
            told.append(outcome(self.driver))
            self._await_the_bridge()
        return [each for each in told if each is not None]

    def measured(self, seconds=2):
        last = self.run_for(seconds)[-1]
        assert isinstance(last, Measurement), last
        return last

    def problem(self, seconds=2):
        last = self.run_for(seconds)[-1]
        assert isinstance(last, MeterError), last
        return str(last)

    def answering(self, answer, wrap=lambda connection: connection):
        """The port of a server that gives each request, with its connection, to `answer`."""
        listener = self.enter_context(socket.create_server(("127.0.0.1", 0)))
        self.callback(listener.shutdown, socket.SHUT_RDWR)
        self.connections = 0

        def serve():
            with contextlib.suppress(OSError):
                while accepted := listener.accept()[0]:
                    self.connections += 1
                    with contextlib.suppress(OSError), accepted, wrap(accepted) as connection:
                        while request := connection.recv(4096):
                            answer(request, connection)

        threading.Thread(target=serve, daemon=True).start()
        return listener.getsockname()[1]

    def _await_the_bridge(self):
        """The clock must not run ahead of a connection that the server has yet to accept."""
        if self.meter.speaks_unasked and not self.pty:
            while bool(self.server.hearers.get(self.meter)) != (self.driver._port is not None):
                time.sleep(0.001)
