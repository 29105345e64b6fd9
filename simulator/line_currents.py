"""The current on each line of a case's circuits, by which a study or a demo is judged.

It shares no sums with the aggregator, whose limits are straight lines that lie inside the true ones.
"""

import itertools
import math
from collections import defaultdict
from collections.abc import Iterable, Iterator

from aggregator.wiring.circuits import LINES
from simulator.wired_site import WiredSite
from valleyfill.model.sessions import ChargingSession

Step = tuple[float, ChargingSession, float]
"""A time, a plug-in, and the watts by which its power changes then."""


def peak_amps(site: WiredSite, steps: Iterable[Step]) -> dict[str, float]:
    """The highest current that each circuit ever carries on one of its lines."""
    peaks = dict.fromkeys(site.circuits, 0.0)
    flows: dict[str, dict[frozenset[str], float]] = {name: defaultdict(float) for name in site.circuits}
    for _, at_once in itertools.groupby(sorted(steps, key=lambda step: step[0]), key=lambda step: step[0]):
        changed = set()
        for _, session, watts in at_once:
            station = site.stations[session.station]
            connection = station.connection
            phases = station.phases_of(session)
            ways = [frozenset([line]) for line in connection.lines[:phases] or LINES]
            if connection.between_lines:
                ways = [frozenset(connection.lines)]
            for name in _up_from(site, connection.circuit):
                changed.add(name)
                for way in ways:
                    flows[name][way] += watts / station.volts / phases
        for name in changed:
            peaks[name] = max(peaks[name], *(_on_line(flows[name], line) for line in LINES))
    return peaks


def over_line_amps(site: WiredSite, steps: Iterable[Step]) -> float:
    """The most by which any line ever passes its circuit's rating."""
    return max(0.0, *(amps - (site.circuits[name].amps or math.inf) for name, amps in peak_amps(site, steps).items()))


def _up_from(site: WiredSite, name: str) -> Iterator[str]:
    while name:
        yield name
        name = site.circuits[name].parent


def _on_line(flows: dict[frozenset[str], float], line: str) -> float:
    """The currents to the two other lines are 60 degrees apart. That to neutral is added in full, which errs high."""
    x, y = (flows[frozenset([line, other])] for other in LINES if other != line)
    return math.sqrt(x * x + y * y + x * y) + flows[frozenset([line])]
