"""Fleets on one broker, the hub, and a site's broker bridged to it: the steps of docs/scale.md, with its samples."""

import contextlib
import re
import socket
import subprocess
import threading
from dataclasses import replace
from pathlib import Path

from aggregator.config import read_config
from tests.closed_fleet import operate
from tests.processes import tool, wait_for_mosquitto

SAMPLES = Path(__file__).parents[1] / "config"
HUB = "127.0.0.1"
SITE = "127.0.0.2"


def sample(name, edits):
    text = (SAMPLES / name).read_text()
    return re.sub("|".join(map(re.escape, edits)), lambda found: str(edits[found[0]]), text)


def append(path, text):
    path.write_text(path.read_text() + text)


def free_port():
    with socket.create_server((HUB, 0)) as probe:
        return probe.getsockname()[1]


class ManyFleets:
    def __init__(self, processes, **caps_kw):
        self.processes = processes
        self.ports = {}
        self.folders = {}
        for name, cap_kw in caps_kw.items():
            self._init(name, cap_kw)
        self.hub_conf = next(iter(self.folders.values())) / "mosquitto.conf"
        for name in list(caps_kw)[1:]:
            self._join(name)
        self.site_conf = processes.folder / "site.conf"
        self.site_conf.write_text(re.sub(r"(?m)^(listener \d+).*", rf"\1 {SITE}", self.hub_conf.read_text()))

    def config(self, fleet):
        return self.folders[fleet] / "fleet.toml"

    def bridge(self, fleet, port=None):
        """`port` is that of a Cable to the hub."""
        folder = self.folders[fleet]
        login = f"bridge@{fleet}"
        subprocess.run(
            [tool("mosquitto_passwd", "mosquitto"), "-b", folder / "mosquitto.passwd", login, "pw"], check=True
        )
        append(folder / "mosquitto.acl", sample("bridge.acl", {"depot": fleet}))
        edits = {"hub.example:8883": f"{HUB}:{port or self.ports[fleet]}", "/etc/valleyfill-fleet": folder}
        append(self.site_conf, sample("bridge.conf", edits | {"PASSWORD": "pw", "depot": fleet}))

    def broker(self, fleet, name, host):
        """The login of a vehicle, or of "aggregator"."""
        folder = self.folders[fleet]
        own = read_config(self.config(fleet)).broker
        if name != "aggregator":
            own = replace(own, username=name, password_file=folder / "vehicles" / name / "broker.password")
        return replace(own, host=host)

    def start_broker(self, conf):
        broker = self.processes.start(tool("mosquitto", "mosquitto"), "-c", conf)
        wait_for_mosquitto(broker)
        return broker

    def serve(self, fleet):
        return self.processes.start("valleyfill-fleet", "serve", cwd=self.folders[fleet])

    def _init(self, name, cap_kw):
        self.folders[name] = self.processes.folder / name
        self.ports[name] = free_port()
        options = ("--port", self.ports[name], "--cap-kw", cap_kw, "--timezone", "Europe/Berlin", "--host", SITE)
        operate(self.config(name), "init", "--fleet", name, *options)
        append(self.config(name), '\n[dashboard]\nlisten = "off"\n')

    def _join(self, name):
        folder = self.folders[name]
        for path in (folder / "fleet.toml", folder / "mosquitto.passwd"):
            path.write_text(
                re.sub(r'(?m)^(username = ")?(aggregator|operator)(?=[":])', rf"\g<0>@{name}", path.read_text())
            )
        (folder / "mosquitto.acl").write_text(sample("second-fleet.acl", {"yard": name}))
        edits = {"8884": f"{self.ports[name]} {HUB}", "/etc/valleyfill-yard": folder}
        append(self.hub_conf, sample("second-fleet.conf", edits))


class Cable(contextlib.AbstractContextManager):
    """Carries connections to one of the hub's ports. While it is cut, it refuses them.

    Accepting and closing them would hang Mosquitto 2.0.11: see docs/scale.md.
    """

    def __init__(self, to_port):
        self._to_port = to_port
        self._ends = []
        self.port = free_port()
        self._server = socket.create_server((HUB, self.port))  # a port that is named stays bound through a cut
        self.mend()

    def __exit__(self, *error):
        self.cut()
        self._server.close()

    def cut(self):
        with contextlib.suppress(OSError):
            self._server.shutdown(socket.SHUT_RDWR)
        self._acceptor.join()
        while self._ends:
            with contextlib.suppress(OSError), self._ends.pop() as end:
                end.shutdown(socket.SHUT_RDWR)

    def mend(self):
        self._server.listen()
        self._acceptor = threading.Thread(target=self._accept, daemon=True)
        self._acceptor.start()

    def _accept(self):
        with contextlib.suppress(OSError):
            while near := self._server.accept()[0]:
                far = socket.create_connection((HUB, self._to_port))
                self._ends += [near, far]
                for ends in ((near, far), (far, near)):
                    threading.Thread(target=self._carry, args=ends, daemon=True).start()

    @staticmethod
    def _carry(source, sink):
        with contextlib.suppress(OSError):
            while data := source.recv(65536):
                sink.sendall(data)
            sink.shutdown(socket.SHUT_RDWR)
