"""The real daemons, broker and Modbus sockets on the demo's virtual clock, for tests that span hours."""

import contextlib
import itertools
import json
import math

import agent.config
import aggregator.config
from agent.daemon import AgentDaemon
from aggregator.daemon import FleetDaemon
from simulator.demo.broker import embedded_broker
from simulator.demo.lockstep import Lockstep
from simulator.demo.score import load_kw
from simulator.devices.car import Car
from simulator.devices.models import MODELS
from simulator.devices.outlet import Outlet
from simulator.devices.server import DeviceServer
from tests.files import write_agent, write_fleet
from valleyfill.protocol.link_events import Publish, Received
from valleyfill.protocol.topics import OPERATOR_RESULT
from valleyfill.runtime.last_good import config_in_use
from valleyfill.runtime.mqtt_link import Login


class Site(contextlib.ExitStack):
    def __init__(self, folder):
        super().__init__()
        self.world = None
        self.folder = folder
        self.cars = []
        self.fleet_seat = None
        self.results = []

    def __exit__(self, *error):
        for seat in list(self.world.seats) if self.world else ():
            self.world.stop(seat)
        return super().__exit__(*error)

    def open(self, start_s, prices=None, broker=None, **config):
        self.broker = broker or self.enter_context(embedded_broker())
        self.world = Lockstep(start_s - 10)
        self.server = self.enter_context(contextlib.closing(DeviceServer(lambda: self.now_s)))
        self.fleet_path = write_fleet(self.folder / "fleet", self.broker, prices, **config)
        self.operator = self.world.start(lambda host: _Operator(self, host)).daemon
        self.start_fleet()
        self.run_until(start_s)

    @property
    def now_s(self):
        return self.world.clock.now().utc_s

    def start_fleet(self):
        config = config_in_use(self.fleet_path, aggregator.config.read_config, FleetDaemon.command)
        self.fleet_seat = self.world.start(lambda host: FleetDaemon(config, host))

    def stop_fleet(self):
        self.world.stop(self.fleet_seat)

    def fleet_status(self):
        return self.fleet_seat.daemon.answer({"command": "status"})

    def publish(self, topic, payload, retain=False):
        self.operator.link.publish(Publish(topic, payload, retain))
        self.run_for(0)

    def push(self, what, payload):
        self.publish(f"operator/{what}", payload.encode())
        return self.results[-1]

    def add_car(self, name, schedule, percent=None, **options):
        self.cars.append(Vehicle(self, name, schedule, percent, **options))
        return self.cars[-1]

    def run_until(self, utc_s):
        self.world.run_until(utc_s)
        with self.server.lock:
            for car in self.cars:
                car.box.advance(self.now_s)

    def run_for(self, seconds):
        self.run_until(self.now_s + seconds)

    def look_at_files(self, seat):
        for _ in range(2):
            seat.daemon.look_at_files()
        self.world.poke(seat)
        self.run_for(3)

    def peak_kw(self, from_s=0, until_s=math.inf):
        load = load_kw([car.closed_trace() for car in self.cars])
        return max([0.0, *(span.value for span in load.within(from_s, until_s))])


class Vehicle:
    """A simulated charger and car, and the agent that drives them."""

    def __init__(
        self, site, name, schedule, percent, car=None, plugged=True, prepare=None, model="heidelberg", **config
    ):
        self.site = site
        self.trace = []
        self.currents = []  # the time of each change, and the amps on each of the phases in use
        self.car = car or Car(50 * (1 - (percent or 0) / 100), max_amps=40)
        config["charger"] = {"model": model} | dict(config.get("charger", ()))
        outlet = Outlet(250, site.now_s, self._on_power)
        self.box = MODELS[model](outlet, 40 if model == "heidelberg" else config["charger"].get("max_amps", 40))
        self.box.outlet.plug(self.car if plugged else None)
        if prepare:
            prepare(self.box)
        url = site.enter_context(site.server.on_tcp(self.box))
        self.path = write_agent(site.folder / name, schedule, site.broker, url, **config)
        self.start()
        if percent is not None:
            self.ask("soc", percent=percent)

    def _on_power(self, at_s, watts):
        self.trace.append((at_s, watts))
        outlet = self.box.outlet
        self.currents.append((at_s, [outlet.amps] * outlet.car.phases if outlet.car else []))

    def start(self):
        config = agent.config.read_config(self.path)
        self.seat = self.site.world.start(lambda host: AgentDaemon(config, host))

    def stop(self):
        self.site.world.stop(self.seat)

    def crash(self):
        """The agent ends with no word to the charger or the fleet."""
        daemon = self.seat.daemon
        self.seat.daemon = None
        self.stop()
        self.seat.close()
        daemon._lock.close()
        daemon._charger.close()

    def ask(self, command, **arguments):
        answer = self.seat.daemon.answer({"command": command, **arguments})
        self.site.world.poke(self.seat)
        return answer

    def plug(self, plugged):
        with self.site.server.lock:
            self.box.outlet.plug(self.car if plugged else None)

    def switch_phases(self, phases):
        """The car goes on at the same amps, on more or fewer phases."""
        with self.site.server.lock:
            self.car.phases = phases
            self._on_power(self.site.now_s, self.box.outlet.power_w)

    @property
    def kw(self):
        return self.box.outlet.power_w / 1000

    def closed_trace(self):
        return [*self.trace, (self.site.now_s, 0.0)]

    def kwh(self, from_s=0, until_s=math.inf):
        spans = load_kw([self.closed_trace()]).clipped(from_s, until_s)
        return sum(span.value * (span.end_s - span.start_s) / 3600 for span in spans)

    def runs(self):
        """The start and end of each unbroken charge."""
        changes = itertools.pairwise([(0, 0.0), *self.closed_trace()])
        flips = [at_s for (_, before), (at_s, after) in changes if bool(before) != bool(after)]
        return list(zip(flips[::2], flips[1::2], strict=True))


class _Operator:
    def __init__(self, site, host):
        self.site = site
        broker = aggregator.config.read_config(site.fleet_path).broker
        self.link = host.connect(Login(broker, "depot", "operator", [OPERATOR_RESULT]))

    def handle(self, event):
        if isinstance(event, Received):
            self.site.results.append(json.loads(event.payload))

    def step(self):
        return math.inf

    def close(self):
        self.link.close()
