"""The agent as a process, in real time: its start, memory and processor, and how soon a plug-in is booked."""

import compileall
import contextlib
import os
import queue
import re
import socket
import statistics
import subprocess
import sys
import tempfile
import time
import urllib.request
import venv
from importlib import metadata
from pathlib import Path

import trustme
from packaging.requirements import Requirement

from agent.driver import client
from benchmarks.agent_planning import Problem
from benchmarks.figure import Figure, peak_mb
from simulator.devices.car import Car
from simulator.devices.heidelberg import Heidelberg
from simulator.devices.outlet import Outlet
from simulator.devices.server import DeviceServer
from tests.files import price_table, write_agent, write_fleet
from tests.processes import Processes, wait_for
from valleyfill.model.slots import Grid
from valleyfill.protocol import codec, topics
from valleyfill.protocol.link_events import Connected, Publish, Received
from valleyfill.protocol.messages import Status
from valleyfill.runtime.broker_config import Broker
from valleyfill.runtime.mqtt_link import Login, MqttLink

_AGENT = "from agent.cli import main; main()"
_LIBRARIES = "import numpy, paho.mqtt.client, pymodbus.client, serial, msgpack; print(flush=True); input()"
_ENV = {}  # no tuning from the shell that runs this
_STARTS = 9
_CHARGE_S = 90
_FSYNCS = 5  # file and folder for the plug-in, the aggregator's commit, file and folder for the grant
_MOST_MB = 50
_MOST_CORE_SHARE = 0.005


class _TimedCharger(Heidelberg):
    """Notes when it is written to, and when its state is read."""

    def __init__(self):
        self.writes_s = queue.SimpleQueue()
        self.polls_s = queue.SimpleQueue()
        super().__init__(Outlet(230, time.monotonic(), lambda *_: None), 32)

    def write(self, address, value):
        self.writes_s.put(time.monotonic())
        super().write(address, value)

    def read(self, function, first, count):
        if first <= 5 < first + count:
            self.polls_s.put(time.monotonic())
        return super().read(function, first, count)


class _AgentSetup(contextlib.ExitStack):
    def __init__(self, folder):
        super().__init__()
        self.folder = folder
        self.processes = self.enter_context(Processes(folder))
        self.server = self.enter_context(contextlib.closing(DeviceServer(time.monotonic)))

    def start_fleet(self):
        authority = trustme.CA()
        pem = self.folder / "broker.pem"
        authority.cert_pem.write_to_path(self.folder / "ca.pem")
        authority.issue_cert("127.0.0.1").private_key_and_cert_chain_pem.write_to_path(pem)
        with socket.create_server(("127.0.0.1", 0)) as probe:
            port = probe.getsockname()[1]
        self.tls = f'"mqtts://127.0.0.1:{port}"\nca_file = "../ca.pem"'
        plain = f"allow_anonymous true\nset_tcp_nodelay true\nlistener {self.processes.port} 127.0.0.1\n"
        self.processes.mosquitto(f"{plain}listener {port} 127.0.0.1\ncertfile {pem}\nkeyfile {pem}\n")
        prices = price_table({}, start_s=time.time() // 3600 * 3600)
        fleet = write_fleet(
            self.folder / "fleet", self.processes.broker_url, prices, cap_kw=100, dashboard={"listen": "off"}
        )
        self.processes.start("valleyfill-fleet", "serve", "--config", fleet)

    def start_agent(self, name, url, python=sys.executable, tls=False, **config):
        path = write_agent(self.folder / name, _schedule(), self.processes.broker_url, url, timezone="UTC", **config)
        if tls:
            path.write_text(path.read_text().replace(f'"{self.processes.broker_url}"', self.tls))
        return self.processes.start(python, "-c", _AGENT, "run", "--config", path, env=_ENV, cwd=self.folder)

    def import_libraries(self):
        """The seconds that it took, and the megabytes."""
        start_s = time.monotonic()
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
        with subprocess.Popen([sys.executable, "-c", _LIBRARIES], env=_ENV, **pipes) as process:
            process.stdout.readline()
            cost = time.monotonic() - start_s, peak_mb(process.pid)
            process.communicate(b"\n")
        return cost

    def listen(self, name, topic, deliver):
        """`deliver` gets each message's payload."""
        login = Login(Broker("127.0.0.1", self.processes.port), "depot", name, [topic])
        events = queue.SimpleQueue()
        link = MqttLink(
            login, lambda event: deliver(event.payload) if isinstance(event, Received) else events.put(event)
        )
        self.callback(link.close)
        while not isinstance(events.get(timeout=10), Connected):
            pass
        return link


def compile_sources():
    """As pip does for all but an editable install. Compiling at each start would cost time and memory."""
    for package in ("agent", "firmware_bridge", "valleyfill"):
        compileall.compile_dir(Path(__file__).parents[1] / package, quiet=1)


def _schedule():
    """Ten trips in the horizon, and a minimum that keeps the car charging whatever the hour."""
    hours = [time.strftime("%H:00", time.gmtime(time.time() + 3600 * ahead)) for ahead in (9, 13, 16, 20)]
    trip = '[[trip]]\ndays = "daily"\nleave = "{}"\nback = "{}"\ndistance = "60 km"\n'
    return 'minimum = "30%"\n' + trip.format(*hours[:2]) + trip.format(*hours[2:])


def _base_install(folder):
    """The Python of an environment that holds valleyfill and what it requires, with no extra."""
    venv.create(folder, symlinks=True)
    site = next(folder.glob("lib/*/site-packages"))
    names = ["valleyfill"]
    entries = set()
    while names:
        package = metadata.distribution(names.pop())
        entries |= {package.locate_file(file.parts[0]) for file in package.files if file.parts[0] != ".."}
        wanted = map(Requirement, package.requires or ())
        names += [each.name for each in wanted if not each.marker or each.marker.evaluate({"extra": ""})]
    for entry in entries:
        (site / entry.name).symlink_to(entry)
    return folder / "bin/python"


def _processor_s(pid):
    fields = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()
    return (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")


def _first_command_s(bench):
    wallbox = _TimedCharger()
    with bench.server.on_pty(wallbox) as url:
        start_s = time.monotonic()
        agent = bench.start_agent("starter", url)
        took_s = wallbox.writes_s.get(timeout=60) - start_s
        agent.terminate()
        agent.wait()
    return took_s


def _start(bench):
    rounds = [(_first_command_s(bench), bench.import_libraries()[0]) for _ in range(_STARTS)]
    agent_ms, import_ms = (1000 * statistics.median(column) for column in zip(*rounds, strict=True))
    ratio = agent_ms / import_ms
    baseline = f"importing five libraries {import_ms:.0f} ms"
    return Figure(
        "Start to first charger command", f"{agent_ms:.0f} ms", baseline, ratio=ratio, target="2x", met=ratio <= 2
    )


class _Sessions:
    """From the poll that first shows the car to the status that the agent sends once it has saved a newer grant."""

    def __init__(self, bench):
        self._bench = bench
        self._wallbox = _TimedCharger()
        self._problem = Problem(Grid())
        self._statuses = []
        self._echoes = queue.SimpleQueue()
        bench.listen(
            "watcher", topics.vehicle("visitor", "status"), lambda data: self._statuses.append((time.monotonic(), data))
        )
        mirror = bench.listen("mirror", "ping", lambda data: mirror.publish(Publish("pong", data)))
        self._caller = bench.listen("caller", "pong", self._echoes.put)
        url = bench.enter_context(bench.server.on_tcp(self._wallbox))
        bench.start_agent("visitor", url, charger={"watchdog_s": 6})  # for quick polls
        wait_for(lambda: self._statuses and self._stamp(-1).revision, 60, "its first grant")
        self.took_s = []
        self.baseline_s = []

    def once(self):
        time.sleep(1.5)  # for what follows an unplug
        seen_s = self._plug(Car(50, reaction_s=0.1))
        time.sleep(1)
        before = max(index for index, (heard_s, _) in enumerate(self._statuses) if heard_s < seen_s)
        later = (index for index in range(before, len(self._statuses)) if self._stamp(index) > self._stamp(before))
        self.took_s.append(self._statuses[next(later)][0] - seen_s)
        self.baseline_s.append(self._bare_s())
        self._plug(None)

    def _stamp(self, index):
        return codec.unpack(self._statuses[index][1], Status).holdings.stamp

    def _plug(self, car):
        """Returns when a poll first showed it."""
        with self._bench.server.lock:
            self._wallbox.advance(since_s := time.monotonic())
            self._wallbox.outlet.plug(car)
        while (polled_s := self._wallbox.polls_s.get(timeout=30)) < since_s:
            pass
        return polled_s

    def _bare_s(self):
        start_s = time.monotonic()
        self._problem.classify_and_book()
        self._caller.publish(Publish("ping", bytes(1000)))
        self._echoes.get(timeout=10)
        with (self._bench.folder / "fsyncs").open("ab", buffering=0) as file:
            for _ in range(_FSYNCS):
                file.write(bytes(1000))
                os.fsync(file.fileno())
        return time.monotonic() - start_s

    def figure(self):
        took_ms, bare_ms = (1000 * statistics.median(each) for each in (self.took_s, self.baseline_s))
        name = f"Plug-in seen to grant saved, median of {len(self.took_s)}"
        ratio = took_ms / bare_ms
        baseline = f"an echo, a plan and {_FSYNCS} fsyncs {bare_ms:.1f} ms"
        return Figure(name, f"{took_ms:.1f} ms", baseline, ratio=ratio, target="3x", met=ratio <= 3)


def _charging(bench):
    """Agents charge side by side, while another's car comes and goes."""
    page = {"page": {"listen": "127.0.0.1:0"}}
    kinds = {
        "base install": ("heidelberg", {"python": _base_install(bench.folder / "base")}),
        "full install": ("heidelberg", {}),
        "with the driver's page": ("heidelberg", page),
        "with the page, TLS and Home Assistant": ("heidelberg", page | {"tls": True, "home_assistant": {}}),
        "an Alfen over TCP": ("alfen", {}),
    }
    agents = {}
    wallboxes = []
    for number, (kind, (model, config)) in enumerate(kinds.items()):
        line = [] if model == "alfen" else ["--pty"]
        wallboxes.append(bench.processes.charger("--phases", 1, "--max-amps", 32, *line, model=model))
        charger = {"model": model, "max_amps": 32, "volts": 230}
        agents[kind] = bench.start_agent(f"car-{number}", wallboxes[-1].url, charger=charger, **config)
        wait_for(lambda: wallboxes[-1].kw, 60, "it charges")
    plug_ins = _Sessions(bench)
    start_s = time.monotonic()
    before_s = {kind: _processor_s(agent.pid) for kind, agent in agents.items()}
    while time.monotonic() < start_s + _CHARGE_S:
        plug_ins.once()
    shares = {kind: (_processor_s(agents[kind].pid) - s) / (time.monotonic() - start_s) for kind, s in before_s.items()}
    assert all(wallbox.kw for wallbox in wallboxes), "a car has stopped charging"
    for number, agent in enumerate(agents.values()):
        _look_at(agent, bench.folder / f"car-{number}/state")
    libraries_mb = bench.import_libraries()[1]
    for kind, agent in agents.items():
        mb = peak_mb(agent.pid)
        baseline = f"importing five libraries {libraries_mb:.1f} MB"
        yield Figure(
            f"Peak memory, {kind}",
            f"{mb:.1f} MB",
            baseline,
            ratio=mb / libraries_mb,
            target=f"{_MOST_MB} MB",
            met=mb <= _MOST_MB,
        )
    for kind, share in shares.items():
        yield Figure(
            f"Processor, {kind}",
            f"{share:.2%} of a core",
            target=f"{_MOST_CORE_SHARE:.1%}",
            met=share <= _MOST_CORE_SHARE,
        )
    yield plug_ins.figure()


def _look_at(agent, state_dir):
    """As a driver would, since that costs memory too."""
    client.ask(state_dir, "status")
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    for url in re.findall(r"page is at (\S+)", agent.log.read_text()) * 200:
        opener.open(url).close()


def figures():
    with tempfile.TemporaryDirectory() as name, _AgentSetup(Path(name)) as bench:
        bench.start_fleet()
        compile_sources()
        yield from _charging(bench)
        yield _start(bench)
