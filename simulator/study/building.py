"""All else behind the site's meter: a building's load, less what its panels give."""

import math
from dataclasses import dataclass, replace
from datetime import datetime, tzinfo
from pathlib import Path

import numpy as np

from aggregator.pricing.vector import Vector
from aggregator.wiring.circuits import LINES
from simulator import case_files
from simulator.wired_site import WiredSite
from valleyfill.model.errors import InputError
from valleyfill.model.slots import DAY_S
from valleyfill.model.tables import Table
from valleyfill.parsing.caps.cap_file import CapFile
from valleyfill.parsing.text import spoken

_LEAST_AMPS = 0.1  # of a circuit that the building fills. No car can use that, and nothing is divided by zero


@dataclass(frozen=True, slots=True, eq=False)
class Building:
    """Its power in each slot of a study, and the limit that it shares with the vehicles."""

    net_kw: Vector  # negative where there is a surplus
    export_price: float = 0.0
    under_the_cap: bool = False  # the cap is that of the whole supply
    circuit: str = ""  # or else it hangs on this one, spread evenly over the lines that have chargers
    lines: tuple[str, ...] = ()
    amps_per_kw: float = 0.0

    @property
    def import_kw(self) -> Vector:
        """What it takes of its limit. A surplus adds no room, since no trip may depend on the sun."""
        return np.maximum(0, self.net_kw)

    @property
    def surplus_kw(self) -> Vector:
        return np.maximum(0, -self.net_kw)

    def on_circuit(self, site: WiredSite, circuit: str) -> "Building":
        stations = site.stations.values()
        used = {line for station in stations for line in station.connection.lines or LINES}
        between_to_neutral = 2 if len(used) == 2 else math.sqrt(3)
        volts = min(s.volts / between_to_neutral if s.connection.between_lines else s.volts for s in stations)
        return replace(self, circuit=circuit, lines=tuple(sorted(used)), amps_per_kw=1000 / volts / len(used))

    def amps(self, index: int) -> float:
        """On each of its lines, in one slot."""
        return max(0.0, float(self.net_kw[index])) * self.amps_per_kw

    def left_of(self, site: WiredSite, index: int) -> WiredSite:
        """The site, with the amps that the building leaves in one slot."""
        left = {
            circuit.name: replace(circuit, amps=max(_LEAST_AMPS, circuit.amps - self.amps(index)))
            for circuit in site.wiring.path(self.circuit)
            if circuit.amps is not None
        }
        return replace(site, circuits={**site.circuits, **left})


def by_slot(file: CapFile, path: Path, zone: tzinfo, slots: range, slot_s: int, notes: list[str]) -> Vector:
    """A table's mean kW in each slot. For times that it lacks, its own days stand in, at the same local time."""
    table = file.table
    notes += file.notes
    means = [table.mean(slot * slot_s, (slot + 1) * slot_s) for slot in slots]
    if None not in means:
        return np.array(means)
    start_s = table.spans[0].start_s
    days = int((table.spans[-1].end_s - start_s) // DAY_S)
    own_offset_s = _offset_s(case_files.zone_of(path) or zone, start_s)
    for index, slot in enumerate(slots):
        if means[index] is None and days:
            local_s = slot * slot_s + _offset_s(zone, slot * slot_s)
            at_s = start_s + (local_s - own_offset_s - start_s) % (days * DAY_S)
            means[index] = _mean_of_part(table, at_s, at_s + slot_s)
        if means[index] is None:
            cause = f"it has no value for {spoken(slot * slot_s, zone)}, and no whole days that could stand in"
            raise InputError(str(path), cause, "Give the study's own times, or at least one day with no gap.")
    notes.append(f"{path} does not cover all times. There its own days stand in, in turn and at the same local time.")
    return np.array(means)


def _mean_of_part(table: Table, start_s: float, end_s: float) -> float | None:
    spans = table.clipped(start_s, end_s)
    seconds = sum(span.end_s - span.start_s for span in spans)
    return sum(span.value * (span.end_s - span.start_s) for span in spans) / seconds if seconds else None


def _offset_s(zone: tzinfo, utc_s: float) -> float:
    offset = datetime.fromtimestamp(utc_s, zone).utcoffset()
    return offset.total_seconds() if offset else 0.0
