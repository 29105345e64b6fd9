"""A site with a building on its circuits, and the true current of each line."""

import random
from collections.abc import Iterable, Mapping
from dataclasses import replace

from aggregator.wiring.circuits import LINES, Wiring
from simulator.faults.agent_node import AgentNode
from simulator.faults.line_checks import ANGLES, directions
from simulator.faults.memory_charger import MAX_AMPS, VOLTS
from simulator.faults.random_site import RandomSite, upwards

_SAFE_SHARES = (0, 0, 0.2, 0.35, 0.5, 0.7)  # of the fuse


class BuildingSite(RandomSite):
    """The top circuit, an inner one or both have a meter. Each of those feeds a part of the building."""

    def __init__(self, dice: random.Random, reserves: Mapping[str, bool]) -> None:
        super().__init__(dice, reserves)
        circuits = dict(self.wiring.circuits)
        inner, *above = max((list(upwards(circuits, each.circuit)) for each in self.hookups.values()), key=len)
        self.with_building = list(dict.fromkeys([inner, *above[-1:]]))
        self._paths = {name: set(upwards(circuits, name)) for name in self.with_building}
        self.building_amps = {(name, line): 0.0 for name in self.with_building for line in LINES}
        for name in self.with_building:
            amps = (circuits[name].amps or MAX_AMPS) + dice.choice((6, 12, 20))
            circuits[name] = replace(circuits[name], amps=amps)
            for line in LINES:
                self.building_amps[name, line] = dice.uniform(0, 4)
        self.wiring = replace(self.wiring, circuits=circuits)
        for name in dice.sample(self.with_building, dice.randint(1, len(self.with_building))):
            self.wiring = self.with_safe_amps(name, self.any_safe_amps(name))

    def fuse_amps(self, name: str) -> float:
        return self.wiring.circuits[name].amps or 0.0

    def any_safe_amps(self, name: str) -> float:
        return round(self.fuse_amps(name) * self._dice.choice(_SAFE_SHARES))

    def with_safe_amps(self, name: str, safe_amps: float | None) -> Wiring:
        """None takes the meter out."""
        circuit = replace(self.wiring.circuits[name], safe_amps=safe_amps)
        return replace(self.wiring, circuits={**self.wiring.circuits, name: circuit})

    def feeds(self, name: str, other: str) -> bool:
        return name in self._paths[other]

    def chargers(self, name: str, vehicles: Iterable[AgentNode]) -> dict[str, complex]:
        """What some vehicles really draw through a circuit, as a phasor for each line."""
        currents = dict.fromkeys(LINES, 0j)
        for vehicle in vehicles:
            outlet = vehicle.wallbox.outlet
            if outlet.amps and outlet.car and name in self.fed_by[vehicle.name]:
                for line, direction in directions(self.hookups[vehicle.name], outlet.car.phases):
                    currents[line] += outlet.amps * direction
        return currents

    def currents(self, name: str, vehicles: Iterable[AgentNode]) -> dict[str, complex]:
        """The same with the building, which is what the fuse feels."""
        currents = self.chargers(name, vehicles)
        for (other, line), amps in self.building_amps.items():
            if self.feeds(name, other):
                currents[line] += amps * ANGLES[line]
        return currents

    def power_w(self, name: str, vehicles: Iterable[AgentNode]) -> float:
        building_amps = sum(amps for (other, _), amps in self.building_amps.items() if self.feeds(name, other))
        return VOLTS * building_amps + sum(each.draw_w for each in vehicles if name in self.fed_by[each.name])
