"""A driver and the control loop against a simulated charger, over real frames and on a clock that the test moves."""

import contextlib
import tomllib
from dataclasses import replace

from firmware_bridge.address import parse_address
from firmware_bridge.charger import Supply
from firmware_bridge.control.loop import Controller
from firmware_bridge.modbus.profile import parse_profile
from firmware_bridge.models import Installed, load_model, model_of, open_charger
from simulator.devices.car import Car
from simulator.devices.models import MODELS
from simulator.devices.outlet import Outlet
from simulator.devices.server import DeviceServer

TIMEOUT_S = 0.4


def having(**attributes):
    """Prepares a charger that has booted with these attributes."""

    def prepare(device):
        vars(device).update(attributes)
        device.reboot()

    return prepare


class Rig(contextlib.ExitStack):
    """One simulated `device` with a car, and the real driver (`charger`) and `controller` connected to it."""

    def __init__(
        self,
        name,
        transport="on_tcp",
        prepare=None,
        watchdog_s=None,
        circuit_amps=16,
        meter=None,
        behind=None,
        options="",
        profile=None,
    ):
        super().__init__()
        self.name = name
        self.now_s = 0.0
        self.draws = []
        self.seen = None
        self.circuit_amps = circuit_amps
        self.car = Car(500, phases=3)
        self.device = MODELS[name](Outlet(230, 0, lambda *_: self.draws.append(round(self.amps, 2))), 16)
        self.device.outlet.plug(self.car)
        if prepare:
            prepare(self.device)
        self.server = self.enter_context(contextlib.closing(DeviceServer(lambda: self.now_s)))
        self.front = behind(self.device) if behind else self.device
        self.url = self.enter_context(getattr(self.server, transport)(self.front)) + options
        model = model_of(name, parse_profile(tomllib.loads(profile))) if profile else load_model(name)
        traits = replace(model.traits, watchdog_s=watchdog_s or model.traits.watchdog_s)
        model = replace(model, traits=replace(traits, min_amps=16) if model.is_contactor else traits)
        if model.profile:
            model = replace(model, profile=replace(model.profile, pace=replace(model.profile.pace, line_s=0)))
        # The gap between frames goes by the baud rate, which a pseudo-terminal ignores.
        address = parse_address(self.url, model.unit, replace(model.line, baud=115200))
        meter = meter and (meter, replace(address, unit=2))
        self.installed = Installed(model, address, Supply(circuit_amps, 3, 230), traits.watchdog_s, meter)
        self.start()

    def start(self):
        self.charger = open_charger(self.installed, lambda: self.now_s, TIMEOUT_S)
        self.callback(self.charger.close)
        self.controller = Controller(self.charger, self.installed.model.traits, self.circuit_amps, self.now_s)

    @property
    def amps(self):
        return self.device.outlet.amps

    def drive(self, amps, seconds):
        until_s = self.now_s + seconds
        while self.now_s < until_s:
            self.seen = self.controller.step(amps, self.now_s) or self.seen
            self.wait(max(0.0, min(self.controller.due_s, until_s, self.now_s + 1) - self.now_s))
        return self.seen

    def until_silent(self, amps):
        for _ in range(300):
            if self.drive(amps, 0.1).reading is None:
                return self.seen
        raise AssertionError("the charger still seems to answer")

    def wait(self, seconds):
        with self.server.lock:
            self.now_s += seconds
            self.device.advance(self.now_s)

    def tamper(self, change):
        """Each reply goes through `change`, until `del rig.device.serve`."""
        serve = self.device.serve
        self.device.serve = lambda *request: change(serve(*request))

    def log_writes(self):
        writes = []
        write_all = self.device.write_all
        self.device.write_all = lambda first, values: (write_all(first, values), writes.append((first, *values)))
        return writes
