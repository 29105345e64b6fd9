"""Finds out how each charger model behaves, by trying its real driver on its simulated device, over loopback."""

import contextlib
import functools
from dataclasses import dataclass, replace
from typing import NamedTuple

from agent.config import read_config
from firmware_bridge.charger import ChargerInfo, Reading
from firmware_bridge.control.loop import Controller, Observation
from firmware_bridge.models import Installed, load_model, open_charger
from simulator.devices.bare_controllers import EvseDin
from simulator.devices.car import Car
from simulator.devices.eastron import Eastron
from simulator.devices.models import MODELS
from simulator.devices.outlet import Outlet
from simulator.devices.server import DeviceServer
from simulator.life.config_text import read_text

RATING_AMPS = 16
_BOOT_CURRENT = 2000  # an EVSE DIN's register
_SETTLE_S = 45.0
_SILENCE_S = 400.0
_TIMEOUT_S = 1.0
_COUNTER_STEPS_KWH = (0.1, 0.01, 0.001)
_CONFIG = """
vehicle = "survey"
fleet = "survey"
timezone = "UTC"
broker.url = "mqtt://127.0.0.1"
battery = {{ capacity_kwh = 60, consumption = "18 kWh/100km" }}
charger = {{ model = "{model}", url = "{url}", max_amps = {amps}, phases = 3 }}
"""


class Kit(NamedTuple):
    """A charger model, with or without a meter added."""

    model: str
    added_meter: bool = False


class Scene(NamedTuple):
    """What there is for a charger to see."""

    has_car: bool
    offering: bool
    drawing: bool


@dataclass(frozen=True, slots=True)
class ChargerFacts:
    """What the driver of one kit reports, and what the device does when it is left alone."""

    info: ChargerInfo
    readings: dict[Scene, Reading]
    counter_step_kwh: float
    keeps_offer: bool  # once its agent is silent; if not, it gives one of these two
    left_on_amps: float
    left_off_amps: float
    boot_amps: float

    @property
    def sees_car(self) -> bool:
        return not self.readings[Scene(False, False, False)].has_car

    @property
    def has_meter(self) -> bool:
        return not self.readings[Scene(True, True, True)].estimated


@functools.cache
def survey(kit: Kit) -> ChargerFacts:
    with _Bench(kit) as bench:
        outlet = bench.device.outlet
        readings = {}
        counts_kwh = []
        for has_car, drawing in ((False, False), (True, False), (True, True)):
            outlet.plug(Car(1000.0 if drawing else 0.0, phases=3) if has_car else None)
            for amps in (0.0, bench.test_amps):
                seen = bench.drive(amps)
                assert seen.reading, f"the simulated {kit.model} does not answer: {seen.problem}"
                readings[Scene(has_car, amps > 0, drawing and amps > 0)] = seen.reading
        for _ in range(3):
            seen = bench.drive(bench.test_amps)
            counts_kwh.append((seen.reading and seen.reading.energy_kwh) or 0.0)
        assert seen.info
        left_on_amps = bench.leave_alone()
        bench.drive(0.0)
        left_off_amps = bench.leave_alone()
        bench.device.reboot()
        return ChargerFacts(
            info=seen.info,
            readings=readings,
            counter_step_kwh=next((step for step in _COUNTER_STEPS_KWH if _are_multiples(counts_kwh, step)), 1e-6),
            keeps_offer=abs(left_on_amps - bench.test_amps) < 0.1,
            left_on_amps=left_on_amps,
            left_off_amps=left_off_amps,
            boot_amps=min(RATING_AMPS, bench.leave_alone()),
        )


def _are_multiples(values: list[float], step: float) -> bool:
    return all(abs(value / step - round(value / step)) < 1e-4 for value in values)


class _Bench(contextlib.ExitStack):
    """One device with the real driver and control loop on it, on a clock of its own."""

    def __init__(self, kit: Kit) -> None:
        super().__init__()
        self._now_s = 0.0
        self.device = MODELS[kit.model](Outlet(230, 0.0, lambda *_: None), RATING_AMPS)
        if isinstance(self.device, EvseDin):
            self.device.stored[_BOOT_CURRENT] = 6  # as the manual says to
        self._server = self.enter_context(contextlib.closing(DeviceServer(lambda: self._now_s)))
        url = self.enter_context(self._server.on_tcp(self.device))
        profile = load_model(kit.model).profile
        if profile and profile.framing != "standard":
            url += "?framing=rtu"  # or the driver would first wait for an answer in Modbus TCP
        text = _CONFIG.format(model=kit.model, url=url, amps=RATING_AMPS)
        if kit.added_meter:
            url = self.enter_context(self._server.on_tcp(Eastron(self.device.outlet, 3)))
            text += f'meter = {{ model = "sdm630", url = "{url}" }}'
        installed = _without_real_pauses(read_text(read_config, "agent.toml", text).charger)
        charger = open_charger(installed, lambda: self._now_s, _TIMEOUT_S)
        self.callback(charger.close)
        traits = installed.model.traits
        self.test_amps = max(10.0, traits.min_amps)
        self._controller = Controller(charger, traits, RATING_AMPS, self._now_s)

    def drive(self, amps: float) -> Observation:
        """Offer a current until the charger and the car have settled."""
        until_s = self._now_s + _SETTLE_S
        give_up_s = until_s + _SILENCE_S
        seen = None
        while self._now_s < min(until_s, give_up_s) or seen is None:
            seen = self._controller.step(amps, self._now_s) or seen
            # On a busy machine an answer may come too late, and some models must rest before a charge.
            if seen and (seen.reading is None or (amps and seen.resume_s > self._now_s)):
                until_s = self._now_s + _SETTLE_S
            self._wait(max(0.01, self._controller.due_s - self._now_s))
        return seen

    def leave_alone(self) -> float:
        """What it offers after a long silence."""
        self._wait(_SILENCE_S)
        return self.device.outlet.pilot_amps

    def _wait(self, seconds: float) -> None:
        with self._server.lock:
            self._now_s += seconds
            self.device.advance(self._now_s)


def _without_real_pauses(installed: Installed) -> Installed:
    model = installed.model
    if model.profile is None:
        return installed
    profile = replace(model.profile, pace=replace(model.profile.pace, line_s=0))
    return replace(installed, model=replace(model, profile=profile))
