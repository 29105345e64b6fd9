"""Random wirings, and a plain sum of true currents to hold the ledger's linear limits against."""

import itertools
import math
from collections import Counter

from aggregator.wiring.circuits import LINES, Circuit, Connection, Wiring
from valleyfill.model.phases import ALL_THREE, PhaseUse

ROTATIONS = list(itertools.permutations(LINES))
NOISE = 1e-3


def random_wiring(dice, vehicles, unbalance=True):
    """The wiring as it is, and as it is written: with some chargers of unknown lines, and some left out."""
    circuits = {}
    for name in "abcd"[: dice.randint(1, 4)]:
        amps, kw = dice.choice(((1, None), (1, None), (1, 1), (None, 1)))
        circuits[name] = Circuit(
            name,
            dice.choice(["", *circuits, *circuits]),
            amps and dice.choice((16, 25, 32.5, 63)),
            kw and dice.choice((7.4, 11, 30)),
            dice.choice((None, None, 20)) if unbalance else None,
        )
    true = {}
    for name in vehicles:
        count, between_lines = dice.choice(((3, False), (3, False), (1, False), (2, False), (2, True), (2, True)))
        true[name] = Connection(dice.choice(list(circuits)), dice.choice(ROTATIONS)[:count], between_lines)
    written = {name: each if dice.random() < 0.85 else Connection(each.circuit) for name, each in true.items()}
    return Wiring(circuits, true), Wiring(circuits, {n: each for n, each in written.items() if dice.random() < 0.9})


def volts(connection):
    return 208 if connection.between_lines else 230


def wired_phases(connection):
    return 1 if connection.between_lines else len(connection.lines)


def random_use(dice, connection):
    wired = wired_phases(connection)
    shown = ALL_THREE[: dice.randint(0, wired)]
    return PhaseUse(volts(connection) * (len(shown) or wired), volts(connection) * wired, shown)


def true_loads(wiring, draws):
    """By circuit, and by line or "kw". Each draw is a vehicle, its amps, and on how many phases."""
    to_neutral = Counter()
    on_pairs = Counter()
    loads = Counter()
    for vehicle, amps, phases in draws:
        connection = wiring.chargers[vehicle]
        name = connection.circuit
        while name:
            loads[name, "kw"] += amps * phases * volts(connection) / 1000
            if connection.between_lines:
                on_pairs[name, frozenset(connection.lines)] += amps
            else:
                to_neutral.update({(name, line): amps for line in connection.lines[:phases]})
            name = wiring.circuits[name].parent
    for name, line in itertools.product(wiring.circuits, LINES):
        x, y = (on_pairs[name, frozenset((line, other))] for other in LINES if other != line)
        loads[name, line] = to_neutral[name, line] + math.sqrt(x * x + x * y + y * y)
    return loads


def fullness(wiring, draws, unbalance=True):
    """The largest share that the draws take of any limit."""
    loads = true_loads(wiring, draws)
    shares = [0.0]
    for name, circuit in wiring.circuits.items():
        amps = [loads[name, line] for line in LINES]
        figures = [(max(amps), circuit.amps), (loads[name, "kw"], circuit.kw)]
        figures += [(max(amps) - min(amps), circuit.unbalance_amps)] if unbalance else []
        shares += [figure / limit for figure, limit in figures if limit]
    return max(shares)
