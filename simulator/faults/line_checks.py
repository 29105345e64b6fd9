"""Checks every line of every circuit. It adds true currents as phasors, and shares no sums with the ledger."""

import cmath
import math
from collections.abc import Callable, Iterable, Iterator, Mapping

from aggregator.ledger.account import Entry
from aggregator.wiring.circuits import LINES, Wiring
from simulator.faults.agent_node import MAX_W, AgentNode, MayDraw
from simulator.faults.memory_charger import MAX_AMPS
from simulator.faults.random_site import Hookup, RandomSite
from simulator.faults.world import BreachError, World

_NOISE = 0.01  # amps, or kW
ANGLES = {line: cmath.rect(1, -2 * math.pi / 3 * place) for place, line in enumerate(LINES)}


class Load:
    """What some chargers put on one circuit."""

    def __init__(self, has_meter: bool) -> None:
        """Under a meter, failsafe reserves count against `safe_amps`, and `MeterChecker` holds them to that."""
        self._has_meter = has_meter
        self._may_draw = dict.fromkeys(LINES, 0j)
        self._steady = dict.fromkeys(LINES, 0j)
        self._kw = 0.0

    def add(self, hookup: Hookup, draw: MayDraw) -> None:
        amps, phases, steady_phases, on_reserve = draw
        on_lines = 0 if on_reserve and self._has_meter else phases
        for currents, count in ((self._may_draw, on_lines), (self._steady, steady_phases)):
            for line, direction in directions(hookup, count):
                currents[line] += amps * direction
        self._kw += amps * hookup.build.volts * phases / 1000

    def figures(self) -> Iterator[tuple[str, str, float]]:
        """Each with the circuit's key that limits it, and its name."""
        for line, current in self._may_draw.items():
            yield "amps", f"A on {line}", abs(current)
        yield "kw", "kW", self._kw
        steady = [abs(current) for current in self._steady.values()]
        yield "unbalance_amps", "A of unbalance", max(steady) - min(steady)


class LineChecker:
    """Promise 1 for circuits. As with the cap, a vehicle that has yet to follow a recall goes by an earlier wiring."""

    def __init__(self, world: World, site: RandomSite) -> None:
        self._world = world
        self._hookups = site.hookups
        self._wiring = site.wiring
        self._past: list[tuple[float, Wiring]] = []  # each with the time until which it held
        self._fed = site.fed_by
        self._circuits = list(site.wiring.circuits)
        self._last_within: object = None

    def on_decided(self, wiring: Wiring, has_recalled: bool) -> None:
        """A limit that is raised holds at once, and one that is lowered when the ledger has made its recalls."""
        if wiring is not self._wiring:
            if has_recalled:
                self._past.append((self._world.time_s, self._wiring))
                self._wiring = wiring
                self._last_within = None
            else:
                self._past.append((self._world.time_s, wiring))

    def check(
        self,
        draws: Mapping[AgentNode, MayDraw],
        basis_s: Callable[[AgentNode], float],
        is_excused: Callable[[AgentNode], bool],
        unheard_until_s: Mapping[AgentNode, float],
    ) -> None:
        if draws == self._last_within:
            return
        if not any(self._breach(name, draws, [self._wiring], 0) for name in self._circuits):
            self._last_within = draws
            return
        bases_s = {vehicle: basis_s(vehicle) for vehicle in draws if not is_excused(vehicle)}
        for since_s in set(bases_s.values()):
            following = {vehicle: draws[vehicle] for vehicle, each_s in bases_s.items() if each_s >= since_s}
            wirings = [self._wiring, *(wiring for until_s, wiring in self._past if until_s >= since_s)]
            unheard = [vehicle.name for vehicle, until_s in unheard_until_s.items() if until_s >= since_s]
            for name in self._circuits:
                if breach := self._breach(name, following, wirings, sum(name in self._fed[each] for each in unheard)):
                    raise BreachError(f"promise 1: {breach}")

    def _breach(self, name: str, draws: Mapping[AgentNode, MayDraw], wirings: list[Wiring], unheard: int) -> str:
        """What passes the highest of some wirings' limits, beside all that vehicles unknown to the ledger can draw."""
        if not all(name in wiring.circuits for wiring in wirings):
            return ""
        load = Load(has_meter=any(wiring.circuits[name].safe_amps is not None for wiring in wirings))
        for vehicle, draw in draws.items():
            if name in self._fed[vehicle.name]:
                load.add(self._hookups[vehicle.name], draw)
        for key, unit, figure in load.figures():
            limits = [getattr(wiring.circuits[name], key) for wiring in wirings]
            if None not in limits:
                allowed = max(limits) + unheard * (MAX_W / 1000 if key == "kw" else MAX_AMPS)
                if figure > allowed + _NOISE:
                    return f"{name} carries {figure:.2f} {unit} where {allowed:.2f} is allowed"
        return ""


def check_booked(name: str, draw: MayDraw, entries: Iterable[Entry]) -> None:
    """A charger keeps to amps and phases that the ledger's disk holds for it. This needs no line to be full."""
    for entry in entries:
        if entry.vehicle == name:
            if entry.phases is None:
                return  # there were no circuits
            reserve_w = max((each.watts for each in entry.held_failsafes), default=0)
            on_phases = not entry.phases.shown or set(range(1, draw.phases + 1)) <= set(entry.phases.shown)
            held_w = max(entry.held.values(), default=0) if on_phases else 0
            if draw.amps <= max(held_w / entry.phases.w_per_amp, reserve_w / entry.phases.wired_w_per_amp) + _NOISE:
                return
    raise BreachError(f"promise 1: {name} may draw {draw.amps:g} A on {draw.phases} phases, which is not booked")


def directions(hookup: Hookup, phases: int) -> list[tuple[str, complex]]:
    """The current of one amp on each line. Between two lines it follows the voltage between them."""
    if not hookup.between_lines:
        return [(line, ANGLES[line]) for line in hookup.lines[:phases]]
    first, second = hookup.lines
    direction = (ANGLES[first] - ANGLES[second]) / math.sqrt(3)
    return [(first, direction), (second, -direction)] if phases else []
