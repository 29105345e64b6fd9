"""The circuits of a fault run: what the operator has written, and where each charger really hangs."""

import itertools
import math
import random
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import NamedTuple

from aggregator.wiring.circuits import LINES, Circuit, Connection, Wiring
from firmware_bridge.charger import MIN_AMPS
from simulator.faults.memory_charger import MAX_AMPS, VOLTS, Build

_VOLTS_BETWEEN_LINES = 208
_PHASES = (3, 3, 3, 3, 3, 3, 3, 1, 1, 2)
_SHARES = (0.25, 0.35, 0.5)  # of what the chargers behind a limit could draw
_LEAST_AMPS = 10


class Hookup(NamedTuple):
    """The truth about one charger. The operator may have written less."""

    circuit: str
    lines: tuple[str, ...]
    between_lines: bool
    build: Build


class RandomSite:
    """One or two trees of tight limits. Each leaves any one car its least current beside all failsafe reserves."""

    def __init__(self, dice: random.Random, reserves: Mapping[str, bool]) -> None:
        """`reserves` says of each vehicle whether it will need one."""
        self._dice = dice
        self._reserves = reserves
        circuits: dict[str, Circuit] = {}
        for number in range(dice.randint(1, 2 + len(reserves) // 3)):
            parent = dice.choice(list(circuits)) if circuits and dice.random() < 0.9 else ""
            circuits[f"circuit-{number}"] = Circuit(f"circuit-{number}", parent)
        share_between_lines = dice.choice((0, 0, 0, 0.2, 0.2, 0.8))
        # An installer who rotates nothing, or always alike, puts all one-phase cars on one line.
        self._rotations = dice.sample(list(itertools.permutations(LINES)), dice.choice((1, 3, 6, 6)))
        self.hookups = {name: self._hookup(dice.choice(list(circuits)), share_between_lines) for name in reserves}
        chargers = {}
        for name, hookup in self.hookups.items():
            if (luck := dice.random()) < 0.1:
                chargers[name] = Connection(hookup.circuit)
            elif luck < 0.93:
                chargers[name] = Connection(hookup.circuit, hookup.lines, hookup.between_lines)
        self.fed_by = {name: set(upwards(circuits, hookup.circuit)) for name, hookup in self.hookups.items()}
        self.share = dice.choice(_SHARES)
        self.wiring = Wiring({name: self._rated(circuit, chargers) for name, circuit in circuits.items()}, chargers)

    def with_a_lower_limit(self) -> Wiring:
        circuit = self._dice.choice(list(self.wiring.circuits.values()))
        share = self._dice.choice((0.2, 0.5, 0.8))
        amps, kw, unbalance_amps = (
            each and each * share for each in (circuit.amps, circuit.kw, circuit.unbalance_amps)
        )
        safe_amps = circuit.safe_amps and min(circuit.safe_amps, amps or 0.0)
        lowered = replace(circuit, amps=amps, kw=kw, unbalance_amps=unbalance_amps, safe_amps=safe_amps)
        return replace(self.wiring, circuits={**self.wiring.circuits, circuit.name: lowered})

    def _hookup(self, circuit: str, share_between_lines: float) -> Hookup:
        dice = self._dice
        lines = dice.choice(self._rotations)
        reads_each_phase = dice.random() < 0.8
        if dice.random() < share_between_lines:
            return Hookup(circuit, lines[:2], True, Build(1, _VOLTS_BETWEEN_LINES, reads_each_phase))
        phases = dice.choice(_PHASES)
        return Hookup(circuit, lines[:phases], False, Build(phases, VOLTS, reads_each_phase))

    def _rated(self, circuit: Circuit, chargers: Mapping[str, Connection]) -> Circuit:
        """A vehicle that the operator has left out counts behind every circuit, and one of unknown lines on each."""
        behind = [name for name in self.hookups if name not in chargers or circuit.name in self.fed_by[name]]
        lines = {name: (name in chargers and chargers[name].lines) or LINES for name in behind}
        reserved = [name for name in behind if self._reserves[name]]

        def amps_for(names: list[str]) -> float:
            kept_amps = MIN_AMPS * sum(name in reserved for name in names)
            return math.ceil(max(_LEAST_AMPS, self.share * MAX_AMPS * len(names)) + kept_amps)

        amps = max(amps_for([name for name in behind if line in lines[name]]) for line in LINES)
        kw = amps_for(behind) * max((self.hookups[name].build.w_per_amp for name in behind), default=VOLTS) / 1000
        has_amps, has_kw = self._dice.choice(((True, False), (True, False), (True, True), (False, True)))
        return replace(
            circuit,
            amps=amps if has_amps else None,
            kw=kw if has_kw else None,
            unbalance_amps=math.ceil(0.8 * amps) if self._dice.random() < 0.25 else None,
        )


def upwards(circuits: Mapping[str, Circuit], name: str) -> Iterator[str]:
    """Not by `Wiring.path`, so that a mistake there is not made here too."""
    while name:
        yield name
        name = circuits[name].parent
