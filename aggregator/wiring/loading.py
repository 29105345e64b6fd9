"""Turns the wiring into linear limits, and says how much of each a vehicle's watt takes.

Figures are whole numbers, so that what is added can be taken out again exactly. A limit in amps is counted in
nanoamps, and one in kW in microwatts.
"""

import math
from collections import defaultdict
from enum import Enum
from typing import NamedTuple

from aggregator.wiring.circuits import LINES, Circuit, Connection, Wiring
from valleyfill.model.limits import Limits
from valleyfill.model.phases import ALL_THREE, PhaseUse

PER_AMP = 10**9
PER_W = 10**6
USUAL_VOLTS = 230.0
_LEAST_VOLTS = 208.0
_MOST_VOLTS = 240.0
_ABOVE_ANY_VOLTS = 300.0  # between a line and neutral
_LEAST_AMPS = 6
# With x and y amps on the two pairs that touch it, a line carries the root of x² + xy + y². That is no more than the
# larger of x + 0.733y and 0.733x + y, and at most 3.6% less.
_OTHER_PAIR = 0.733

UNREPORTED = PhaseUse(_LEAST_VOLTS, _LEAST_VOLTS)
"""For a vehicle that has not said how it uses its phases. All its watts may be on any one of them."""


class Kind(Enum):
    LINE = "line"
    POWER = "power"
    UNBALANCE = "unbalance"
    SAFE = "safe_amps"  # on one line of a circuit with a meter: all that could be drawn with no live limit


class Limit(NamedTuple):
    """One sum that must stay within a circuit's rating."""

    circuit: str
    kind: Kind
    line: str
    most: int
    full_pair: str = ""  # of the two other lines, the one whose line-to-line chargers count in full


class Loading(NamedTuple):
    """What one watt of a vehicle takes of each limit on its way to the supply."""

    limits: tuple[int, ...]  # as places in `Loadings.limits`
    per_w: tuple[int, ...]
    per_reserve_w: tuple[int, ...]  # a failsafe reserve is on all the lines that are wired


class Loadings:
    """The limits of one wiring, and each vehicle's loading of them."""

    def __init__(self, wiring: Wiring) -> None:
        self.wiring = wiring
        self.limits: list[Limit] = []
        self._of_circuit: dict[str, range] = {}
        self._known: dict[tuple[Connection | None, PhaseUse], Loading] = {}
        pairs: dict[str, set[frozenset[str]]] = defaultdict(set)
        for connection in {each for each in wiring.chargers.values() if each.between_lines}:
            for circuit in wiring.path(connection.circuit):
                pairs[circuit.name].add(frozenset(connection.lines))
        for circuit in wiring.circuits.values():
            start = len(self.limits)
            self.limits += _limits(circuit, pairs[circuit.name])
            self._of_circuit[circuit.name] = range(start, len(self.limits))
        self._balanced = {  # the circuits at or below a limit on unbalance
            name for name in wiring.circuits if any(each.unbalance_amps is not None for each in wiring.path(name))
        }
        self._meters: dict[Connection | None, tuple[str, ...]] = {}
        self.metered = tuple(name for name, circuit in wiring.circuits.items() if circuit.safe_amps is not None)

    def of(self, vehicle: str, use: PhaseUse | None) -> Loading:
        """A vehicle that is on no circuit counts on every line of every one."""
        key = self.wiring.chargers.get(vehicle), use or UNREPORTED
        if key not in self._known:
            if len(self._known) > 8 * (len(self.wiring.chargers) + 100):
                self._known.clear()
            self._known[key] = self._loading(*key)
        return self._known[key]

    def usual(self, vehicle: str) -> Loading:
        """Of a car on all of its charger's lines, at the usual voltage."""
        connection = self.wiring.chargers[vehicle]
        w_per_amp = _LEAST_VOLTS if connection.between_lines else USUAL_VOLTS * (len(connection.lines) or 3)
        return self.of(vehicle, PhaseUse(w_per_amp, w_per_amp, obeys_live_limit=True))

    def meters_above(self, vehicle: str) -> tuple[str, ...]:
        """As the wiring says, but looked up only once."""
        connection = self.wiring.chargers.get(vehicle)
        if connection not in self._meters:
            self._meters[connection] = self.wiring.meters_above(vehicle)
        return self._meters[connection]

    def of_circuit(self, name: str) -> range:
        """The places of a circuit's limits."""
        return self._of_circuit[name]

    def of_safe_share(self, vehicle: str, use: PhaseUse | None) -> list[tuple[int, int]]:
        """The limits that a safe share counts against, on all wired lines, and what an amp of it takes of each."""
        loading = self.of(vehicle, use)
        w_per_amp = (use or UNREPORTED).wired_w_per_amp
        on_path = zip(loading.limits, loading.per_reserve_w, strict=True)
        return [(at, int(per_w * w_per_amp)) for at, per_w in on_path if per_w and self.limits[at].kind is Kind.SAFE]

    def limits_unbalance(self, vehicle: str) -> bool:
        """Whether a car on all three phases takes less of some limit than one that may be on fewer."""
        connection = self.wiring.chargers.get(vehicle)
        return bool(self._balanced) and (connection is None or connection.circuit in self._balanced)

    def _loading(self, connection: Connection | None, use: PhaseUse) -> Loading:
        if connection is None:
            places = list(range(len(self.limits)))
            connection = Connection("")
        else:
            places = [place for each in self.wiring.path(connection.circuit) for place in self._of_circuit[each.name]]
            if _has_more_phases(connection, use):
                connection = Connection(connection.circuit)
        rows = []
        for place in places:
            limit = self.limits[place]
            if limit.kind is Kind.POWER:
                rows.append((place, PER_W, PER_W))
                continue
            per_w = math.floor(PER_AMP * _share(limit, connection, use.shown) / use.w_per_amp)
            if limit.kind is Kind.SAFE and use.obeys_live_limit:
                per_w = 0
            # Unbalance trips no fuse, so it keeps no room for a charger whose agent may die. Under a meter, that room
            # is kept within `safe_amps`, which the building leaves at all times.
            keeps_room = Kind.LINE if self.wiring.circuits[limit.circuit].safe_amps is None else Kind.SAFE
            reserve_share = _share(limit, connection, ()) if limit.kind is keeps_room else 0.0
            per_reserve_w = math.floor(PER_AMP * reserve_share / use.wired_w_per_amp)
            if per_w or per_reserve_w:
                rows.append((place, per_w, per_reserve_w))
        return Loading(*(tuple(row[column] for row in rows) for column in range(3)))


def guessed_use(limits: Limits) -> PhaseUse:
    """For an agent of release 0.1, which books only watts. Its least power shows the voltage, if that is for 6 A."""
    voltages = (limits.min_w / _LEAST_AMPS / phases for phases in (1, 2, 3))
    volts = next((volts for volts in voltages if 100 <= volts <= _MOST_VOLTS), _LEAST_VOLTS)
    return PhaseUse(volts, volts)


def _has_more_phases(connection: Connection, use: PhaseUse) -> bool:
    """Whether a vehicle says that it may draw on more lines than are written. Nobody then knows which they are."""
    lines = len(connection.lines)
    return bool(lines) and (max(use.shown, default=0) > lines or use.w_per_amp > lines * _ABOVE_ANY_VOLTS)


def _limits(circuit: Circuit, pairs: set[frozenset[str]]) -> list[Limit]:
    limits = []
    for kind, amps in ((Kind.LINE, circuit.amps), (Kind.SAFE, circuit.safe_amps)):
        for line in LINES if amps is not None else ():
            others = [other for other in LINES if frozenset((line, other)) in pairs]
            most = round((amps or 0) * PER_AMP)
            limits += [Limit(circuit.name, kind, line, most, other) for other in (others if others[1:] else [""])]
    if circuit.kw is not None:
        limits.append(Limit(circuit.name, Kind.POWER, "", round(circuit.kw * 1000 * PER_W)))
    if circuit.unbalance_amps is not None:
        most = round(circuit.unbalance_amps * PER_AMP)
        limits += [Limit(circuit.name, Kind.UNBALANCE, line, most) for line in LINES]
    return limits


def _share(limit: Limit, connection: Connection, shown: tuple[int, ...]) -> float:
    """How much of a charger's current counts against a limit in amps."""
    lines = connection.lines
    if connection.between_lines:
        if limit.line not in lines:
            return 0.0
        return _OTHER_PAIR if limit.full_pair and limit.full_pair not in lines else 1.0
    if limit.kind is Kind.UNBALANCE and shown == ALL_THREE and len(lines) in (0, 3):
        return 0.0
    if not lines:
        return 1.0
    if shown:
        lines = tuple(lines[phase - 1] for phase in shown)
    elif limit.kind is Kind.UNBALANCE:
        # Nobody can count on another car to fill the lowest line. One that is not balanced is on the first phases.
        lines = lines[:2]
    return float(limit.line in lines)
