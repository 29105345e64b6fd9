"""Fleets in a temporary folder with many logins each, and bare clients under those logins."""

import contextlib
import re
import resource
import ssl
import tempfile
from pathlib import Path

from aggregator.config import read_config
from benchmarks.bare_client import BareClient
from tests.closed_fleet import enrol_many
from tests.many_fleets import HUB, ManyFleets
from tests.processes import Processes
from valleyfill.protocol import codec
from valleyfill.protocol.messages import Hello, Holdings, Presence

_GONE = codec.pack(Presence("card", False))


class BareFleets(contextlib.ExitStack):
    """Fleets with their brokers, and a `BareClient` for any vehicle, aggregator or operator in them."""

    def __init__(self, vehicles, **caps_kw):
        super().__init__()
        most_files = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
        resource.setrlimit(resource.RLIMIT_NOFILE, (most_files, most_files))  # the brokers inherit it
        folder = Path(self.enter_context(tempfile.TemporaryDirectory()))
        self.fleets = ManyFleets(self.enter_context(Processes(folder)), **caps_kw)
        self._passwords = {}
        self._tls = {}
        for name in caps_kw:
            self._passwords[name] = enrol_many(self.fleets.config(name), [f"{name}-{n}" for n in range(vehicles + 1)])
            self._tls[name] = ssl.create_default_context(cafile=self.fleets.folders[name] / "ca.pem")
        self._spare = vehicles

    def without_tls(self):
        conf = self.fleets.hub_conf
        self._tls = {}
        conf.write_text(re.sub(r"(?m)^(certfile|keyfile) .*", "", conf.read_text()))

    def start_brokers(self, site=False):
        confs = [self.fleets.hub_conf]
        if site:
            confs.append(self.fleets.site_conf)
        return [self.fleets.start_broker(conf) for conf in confs]

    def vehicle(self, fleet, number, host, leaves, shared=()):
        """Log a vehicle in and subscribe it. Returns its client, and the start of its topics."""
        name = f"{fleet}-{number}"
        root = f"valleyfill/{fleet}/vehicle/{name}/"
        client = self._connect(fleet, host, name, self._passwords[fleet], (root + "online", _GONE))
        client.subscribe(*(root + leaf for leaf in leaves), *(f"valleyfill/{fleet}/{topic}" for topic in shared))
        return client, root

    def staff(self, fleet, role, host=HUB):
        config = read_config(self.fleets.config(fleet))
        login = config.operator if role == "operator" else config.broker
        return self._connect(fleet, host, login.username, login.password())

    def await_aggregator(self, fleet, host):
        """Wait until the aggregator answers a spare vehicle, which it does not while it starts."""
        client, root = self.vehicle(fleet, self._spare, host, ["grant"], ["clusters"])
        while not client.read():
            pass
        client.publish([(root + "online", codec.pack(Presence("card", True)))], retain=True)
        client.publish([(root + "request", codec.pack(Hello("card", 1, Holdings())))])
        while root + "grant" not in dict(client.read()):
            pass

    def _connect(self, fleet, host, name, password, will=None):
        client = BareClient((host, self.fleets.ports[fleet]), name, password, self._tls.get(fleet), will)
        self.callback(client.close)
        return client
