"""A closed fleet in real time, each part of which may come from the release or from today's code."""

import json
import re
import signal
import socket
import subprocess
import time
import urllib.request

from simulator.demo.score import load_kw
from tests.files import due, price_table
from tests.processes import tool, wait_for, wait_for_mosquitto

FULL_KW = 11.04


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return probe.getsockname()[1]


def answer(program, *arguments, cwd, codes=(0,)):
    """What a command prints with --json."""
    done = subprocess.run([program, *map(str, arguments), "--json"], capture_output=True, text=True, cwd=cwd)
    assert done.returncode in codes, f"{program} {arguments}: {done.stderr}"
    return json.loads(done.stdout)


class Depot:
    """`bin` is where the operator's commands come from. The broker's config and ACL are always the release's."""

    def __init__(self, processes, released, cap_kw):
        self.processes = processes
        self.bin = released
        self.folder = processes.folder / "depot"
        self.folder.mkdir()
        self.chargers = {}
        self.daemons = {}
        self.page_port = free_port()
        self.fleet("init", "--port", processes.port, "--cap-kw", cap_kw, "--timezone", "Europe/Berlin")
        config = self.folder / "fleet.toml"
        without_page = re.sub(r"(?ms)^\[dashboard\].*?(?=^\[|\Z)", "", config.read_text())
        config.write_text(f'{without_page}\n[dashboard]\nlisten = "127.0.0.1:{self.page_port}"\n')
        (self.folder / "prices.csv").write_text(price_table({}, start_s=time.time() // 3600 * 3600))

    def fleet(self, *arguments, **options):
        return answer(self.bin / "valleyfill-fleet", *arguments, cwd=self.folder, **options)

    def van(self, name, bin, *arguments, **options):
        return answer(bin / "valleyfill", *arguments, cwd=self.folder / "vehicles" / name, **options)

    def enrol(self, name):
        """Its car needs more than it can get in time, so it takes all that it is allowed."""
        self.chargers[name] = self.processes.charger()
        self.fleet("enrol", name, "--url", self.chargers[name].url, "--max-kw", 11)
        (self.folder / "vehicles" / name / "schedule.toml").write_text(due(time.time() + 7200, 90))

    def start_broker(self):
        broker = self.processes.start(tool("mosquitto", "mosquitto"), "-c", self.folder / "mosquitto.conf")
        wait_for_mosquitto(broker)

    def start_aggregator(self, bin):
        self.bin = bin
        self._start("aggregator", bin / "valleyfill-fleet", "serve", self.folder)

    def start_agent(self, name, bin):
        self._start(name, bin / "valleyfill", "run", self.folder / "vehicles" / name)

    def stop(self, name):
        daemon = self.daemons.pop(name)
        daemon.send_signal(signal.SIGTERM)
        assert daemon.wait(20) == 0
        assert "Traceback" not in daemon.log.read_text()

    def kw(self):
        return sum(charger.kw for charger in self.chargers.values())

    def peak_kw(self):
        return max(span.value for span in load_kw([charger.trace() for charger in self.chargers.values()]).spans)

    def get(self, route):
        opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        with opener.open(f"http://127.0.0.1:{self.page_port}{route}", timeout=20) as reply:
            return reply.read().decode()

    def _start(self, name, program, command, folder):
        self.daemons[name] = self.processes.start(program, command, cwd=folder)
        wait_for(lambda: list(folder.glob(f"state/{program.name}.sock")), 60, f"{name} starts")
