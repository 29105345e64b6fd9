"""A site meter in memory, with its faults. It knows for how long what it has said may be believed."""

import math
from collections import deque
from collections.abc import Sequence
from functools import partial

from aggregator.site_meter.readings import MeterRead, MeterReading
from aggregator.wiring.circuits import LINES
from simulator.faults.agent_node import AgentNode
from simulator.faults.aggregator_node import AggregatorNode
from simulator.faults.building import BuildingSite
from simulator.faults.line_checks import ANGLES
from simulator.faults.memory_charger import VOLTS
from simulator.faults.world import World

SILENT = "meter silent"
FAILING = "meter's polls failing"
LACKING = "meter lacks a value"
FROZEN = "meter frozen"
LINE_FROZEN = "meter frozen on one line"
SLOW = "meter slow"
LATE = "meter late"
FLAPPING = "meter flapping"
METER_FAULTS = (SILENT, FAILING, LACKING, FROZEN, LINE_FROZEN, SLOW, LATE, FLAPPING)

NOISE_AMPS = 0.04
_SLOW_S = 10.0
_GOOD_FOR_S = 3.0
_SLOW_GOOD_FOR_S = 25.0
_MOVES_SEEN = 25  # before a value that stands still can be told from a steady load
_LONGEST_GAP_S = 12.0  # between those
_FOUND_FROZEN_S = 31.0  # once it has stood still for three such gaps, and for 10 s at least


class MemoryMeter:
    """The meter of one circuit. It is read only while the aggregator's config names it."""

    def __init__(
        self, world: World, aggregator: AggregatorNode, circuit: str, site: BuildingSite, vehicles: Sequence[AgentNode]
    ) -> None:
        self._world = world
        self._aggregator = aggregator
        self.circuit = circuit
        self._site = site
        self._vehicles = vehicles
        self._period_s = world.dice.choice((0.5, 1.0, 1.0, 1.0))
        self.gives_signs = False
        self.fault = ""
        self.line = LINES[0]  # that is frozen or lacking
        self.good_until_s = -math.inf  # by its last true reading
        self.frozen_s = math.inf  # since when
        self.found_frozen_within_s = math.inf
        self._late_s = 0.0
        self._flap_s = 0.0
        self._last: MeterReading | None = None
        self._read_s = -math.inf
        self._heard_s = -math.inf
        self._gaps_s: deque[float] = deque(maxlen=_MOVES_SEEN)
        self._reader: object = None
        world.after(world.dice.random(), self._poll)

    @property
    def works(self) -> bool:
        """Well enough for a step to be met in time."""
        return self.fault in ("", LATE) and self._world.time_s - self._heard_s <= _GOOD_FOR_S

    def strike(self, fault: str) -> None:
        dice = self._world.dice
        self.fault = fault
        self.line = dice.choice(LINES)
        self._late_s = dice.uniform(1, 2)
        self._flap_s = dice.uniform(4, 15)
        if fault == LINE_FROZEN and any((drawn := self._site.chargers(self.circuit, self._vehicles)).values()):
            self.line = max(drawn, key=lambda line: abs(drawn[line]))  # where it matters
        if fault in (FROZEN, LINE_FROZEN):
            self.frozen_s = self._world.time_s
            longest_s = max([*self._gaps_s, self._world.time_s - self._heard_s])
            if len(self._gaps_s) == _MOVES_SEEN and longest_s <= _LONGEST_GAP_S:
                self.found_frozen_within_s = max(10.0, 3 * longest_s) + _FOUND_FROZEN_S

    def mend(self) -> None:
        if self.fault == LINE_FROZEN:
            self._heard_s = min(self._heard_s, self.frozen_s)
        self.fault = ""
        self.frozen_s = math.inf
        self.found_frozen_within_s = math.inf

    def _poll(self) -> None:
        world = self._world
        world.after(self._period_s if world.stormy else 2.5, self._poll)
        aggregator = self._aggregator
        circuit = aggregator.config.wiring.circuits.get(self.circuit)
        reader = aggregator.fleet if circuit and circuit.safe_amps is not None else None
        if reader is not self._reader:
            self._reader = reader
            self._gaps_s.clear()
            self.found_frozen_within_s = math.inf
        fault = self.fault
        if reader is None or fault == SILENT or (fault == SLOW and world.time_s - self._read_s < _SLOW_S):
            return
        if fault == FAILING or (fault == FLAPPING and world.time_s // self._flap_s % 2):
            aggregator.read(MeterRead(self.circuit, None, "It does not answer."))
            return
        self._read_s = world.time_s
        world.after(
            self._late_s if fault == LATE else 0.0, partial(self._deliver, self._measure(), fault, world.time_s)
        )

    def _measure(self) -> MeterReading:
        dice = self._world.dice
        if self.fault == FROZEN and self._last:
            return self._last
        currents = self._site.currents(self.circuit, self._vehicles)
        amps = [round(abs(abs(each) + dice.uniform(-NOISE_AMPS, NOISE_AMPS)), 4) for each in currents.values()]
        if self.gives_signs:
            amps = [math.copysign(a, (currents[line] / ANGLES[line]).real) for a, line in zip(amps, LINES, strict=True)]
        power_w = self._site.power_w(self.circuit, self._vehicles)
        at = LINES.index(self.line)
        if self.fault == LINE_FROZEN and self._last:
            amps[at] = self._last.amps[at]
        good_for_s = _SLOW_GOOD_FOR_S if self.fault == SLOW else _GOOD_FOR_S
        self._last = MeterReading(tuple(amps), power_w, good_for_s, (VOLTS + dice.random(),))
        return MeterReading(tuple(amps[:at]), power_w, good_for_s) if self.fault == LACKING else self._last

    def _deliver(self, reading: MeterReading, fault: str, read_s: float) -> None:
        time_s = self._world.time_s
        if fault == LATE and self.fault != LATE and self._read_s > read_s:
            return  # a later one has come
        self._aggregator.read(MeterRead(self.circuit, reading))
        if fault in (FROZEN, LINE_FROZEN):
            if time_s - self.frozen_s < self.found_frozen_within_s:
                self.good_until_s = time_s + reading.good_for_s
        elif fault != LACKING:
            self.good_until_s = time_s + reading.good_for_s
            if not self._aggregator.machine.frozen:
                self._gaps_s.append(time_s - self._heard_s)
                self._heard_s = time_s
