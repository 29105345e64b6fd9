"""A site with a building and a simulated meter, judged by the true amps on each line."""

import itertools
import re

from simulator.devices.car import Car
from simulator.devices.site_meters.eastron import Sdm630
from tests.files import at, due, price_table, write_fleet

LINES = ("L1", "L2", "L3")
HURRY = due(at("23:00"), 100)  # more than any car can get


class MeteredSite:
    """`true_wiring` is how the chargers really hang, if that differs from what the config says."""

    def __init__(self, site, chargers, amps=40, building=(10,), true_wiring=None, start="22:00", keys=(), **config):
        self.site = site
        self.wiring = true_wiring or chargers
        self.steps = [(0, building)]
        self.meter = Sdm630(self.true_amps, volts=250)
        site.open(at(start), cap_kw=0)
        site.stop_fleet()
        self.url = site.enter_context(site.server.on_tcp(self.meter))
        self.circuit = {"name": "main", "amps": amps, "lines": len(building), "chargers": chargers, **dict(keys)}
        self.config = {"prices": price_table({}), "horizon_hours": 24} | config
        self.write(meter={"model": "sdm630", "url": self.url})
        site.start_fleet()
        site.run_for(10)

    def write(self, **keys):
        write_fleet(self.site.folder / "fleet", self.site.broker, circuit=[self.circuit | keys], **self.config)

    def add(self, name, schedule=HURRY, percent=20, phases=1, car_phases=1, amps=32, model="heidelberg", **charger):
        car = Car(50 - percent / 2, phases=car_phases, reaction_s=5)
        charger = {"phases": phases, "max_amps": amps} | charger
        return self.site.add_car(name, schedule, percent, car=car, charger=charger, model=model)

    def step(self, *building):
        self.steps.append((self.site.now_s, building))

    def true_amps(self):
        amps = [*self.steps[-1][1], 0, 0][:3]
        for car in self.site.cars:
            car.box.advance(self.site.now_s)
            for line in self._lines_of(car)[: car.car.phases]:
                amps[line] += car.box.outlet.amps
        return amps

    def history(self):
        """Each time at which a current changed, with the amps then on the fullest line."""
        changes = [(at_s, None, dict(enumerate(amps))) for at_s, amps in self.steps]
        for car in self.site.cars:
            changes += [(at_s, car, dict(zip(self._lines_of(car), amps, strict=False))) for at_s, amps in car.currents]
        on_lines = {}
        for at_s, together in itertools.groupby(sorted(changes, key=lambda each: each[0]), lambda each: each[0]):
            on_lines |= {source: amps for _, source, amps in together}
            yield at_s, max(sum(each.get(line, 0) for each in on_lines.values()) for line in range(3))

    def seconds_over(self):
        steps = itertools.pairwise([*self.history(), (self.site.now_s, 0)])
        return sum(end_s - start_s for (start_s, amps), (end_s, _) in steps if amps > self.circuit["amps"] + 1e-6)

    def shown(self):
        return self.site.fleet_status()["circuits"][0]["meter"]

    def warns_of(self, words):
        return any(words in warning for warning in self.site.fleet_status()["warnings"])

    def _lines_of(self, car):
        return [LINES.index(line) for line in re.findall("L.", self.wiring[car.path.parent.name])]


def amps_of(*cars):
    return [round(car.box.outlet.amps, 1) for car in cars]
