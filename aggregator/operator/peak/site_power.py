"""The power at the site's supply, where its meters show it."""

import math

from aggregator.site_meter.readings import MeterRead
from aggregator.wiring.circuits import Wiring


class SitePower:
    """The sum of the meters of the top circuits, if each of those has one."""

    def __init__(self) -> None:
        self._tops: frozenset[str] = frozenset()
        self._read: dict[str, tuple[float, float]] = {}  # watts, and the monotonic time until which they count

    @property
    def is_metered(self) -> bool:
        return bool(self._tops)

    def configure(self, wiring: Wiring) -> None:
        tops = [circuit for circuit in wiring.circuits.values() if not circuit.parent]
        has_meters = all(top.safe_amps is not None for top in tops)
        self._tops = frozenset(top.name for top in tops if has_meters)
        self._read = {name: read for name, read in self._read.items() if name in self._tops}

    def on_meter(self, event: MeterRead, mono_s: float) -> None:
        if event.reading and event.circuit in self._tops:
            self._read[event.circuit] = event.reading.power_w, mono_s + event.reading.good_for_s
        else:
            self._read.pop(event.circuit, None)

    def good_until_s(self) -> float:
        if not self._tops or len(self._read) < len(self._tops):
            return -math.inf
        return min(until_s for _, until_s in self._read.values())

    def watts(self) -> float:
        """Negative for export. It counts only before `good_until_s`."""
        return sum(watts for watts, _ in self._read.values())
