"""The power side of any charger: pilot, car and meter, exact between the instants at which it is asked."""

import math
from collections.abc import Callable

from simulator.devices.car import Car


class Outlet:
    """A charger's socket: the current that it offers, the car that follows it, and the energy that flows."""

    def __init__(self, volts: float, now_s: float, on_power: Callable[[float, float], None]) -> None:
        """`on_power` gets the time and the watts of every change."""
        self.volts = volts
        self.car: Car | None = None
        self.pilot_amps = 0.0
        self.amps = 0.0
        self.energy_wh = 0.0
        self.now_s = now_s
        self._on_power = on_power
        self._follows_s = math.inf

    @property
    def power_w(self) -> float:
        return self.amps * self.volts * self.car.phases if self.car else 0.0

    def plug(self, car: Car | None) -> None:
        self._draw(0.0)
        self.car = car
        self._follows_s = self.now_s + car.reaction_s if car else math.inf

    def offer(self, pilot_amps: float) -> None:
        if pilot_amps != self.pilot_amps and self.car:
            self._follows_s = min(self._follows_s, self.now_s + self.car.reaction_s)
        self.pilot_amps = pilot_amps

    def advance(self, to_s: float) -> None:
        while self.car:
            power_w = self.power_w
            full_s = self.now_s + self.car.space_kwh * 3.6e6 / power_w if power_w else math.inf
            next_s = min(to_s, full_s, self._follows_s)
            drawn_wh = power_w * (next_s - self.now_s) / 3600
            self.energy_wh += drawn_wh
            self.car.space_kwh = 0.0 if next_s == full_s else self.car.space_kwh - drawn_wh / 1000
            self.now_s = next_s
            if next_s not in (full_s, self._follows_s):
                break
            self._follows_s = math.inf
            self._draw(self.car.draws_amps(self.pilot_amps))
        self.now_s = to_s

    def _draw(self, amps: float) -> None:
        if amps != self.amps:
            self.amps = amps
            self._on_power(self.now_s, self.power_w)
