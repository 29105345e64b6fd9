"""What a surplus and a peak charge do to the bill: as figures, and as part of foresight's programs.

It shares no sums with the aggregator's own measuring of the peak.
"""

from datetime import datetime
from typing import NamedTuple

import numpy as np

from aggregator.pricing.solver import Indices, Program
from aggregator.pricing.vector import Vector
from simulator.study.scenario import Scenario

_PIECE_S = 300  # every window is a whole number of these


class _Windows(NamedTuple):
    """One entry for each piece of a slot."""

    slot_of: Indices
    window_of: Indices
    share: float  # of its window
    month_of_window: Indices


def energy_cost(scenario: Scenario, load_kw: Vector) -> float:
    """Of the vehicles' energy. They take any surplus first, and it costs what it would have earned."""
    prices = np.array(scenario.prices)
    cost = float(prices @ (load_kw * scenario.slot_h))
    if building := scenario.building:
        cost += float((building.export_price - prices) @ np.minimum(load_kw, building.surplus_kw)) * scenario.slot_h
    return cost


def figures(scenario: Scenario, load_kw: Vector) -> dict[str, float]:
    found = {}
    building = scenario.building
    if building and (surplus_kw := float(building.surplus_kw.sum())):
        found["surplus_kwh"] = surplus_kw * scenario.slot_h
        found["surplus_used_percent"] = 100 * float(np.minimum(load_kw, building.surplus_kw).sum()) / surplus_kw
    if building or scenario.peak_price:
        windows = _windows(scenario)
        import_kw = np.maximum(0, load_kw + _net_kw(scenario))
        means_kw = np.bincount(windows.window_of, import_kw[windows.slot_of] * windows.share)
        peaks_kw = [means_kw[windows.month_of_window == month].max() for month in np.unique(windows.month_of_window)]
        found["site_peak_kw"] = float(max(peaks_kw))
        if scenario.peak_price:
            found["peak_cost"] = scenario.peak_price * float(sum(peaks_kw))
    return found


def add_to(program: Program, scenario: Scenario, slot_of: Indices, charge_kwh: Indices, scale: float) -> None:
    """Add both to the cost of a program's columns of energy, each of which belongs to one slot of the study."""
    building = scenario.building
    slots = len(scenario.prices)
    if building and building.surplus_kw.any():
        saving = (building.export_price - np.array(scenario.prices)) / scale
        used = program.columns(saving, 0, building.surplus_kw * scenario.slot_h)
        charged = program.rows(np.zeros(slots), np.inf)
        program.put(charged[slot_of], charge_kwh, 1)
        program.put(charged, used, -1)
    if scenario.peak_price:
        windows = _windows(scenario)
        import_kw = program.columns(np.zeros(slots), 0, np.inf)
        metered = program.rows(_net_kw(scenario), np.inf)
        program.put(metered, import_kw, 1)
        program.put(metered[slot_of], charge_kwh, -1 / scenario.slot_h)
        months = windows.month_of_window.max() + 1
        peaks_kw = program.columns(np.full(months, scenario.peak_price / scale), 0, np.inf)
        under = program.rows(np.zeros(len(windows.month_of_window)), np.inf)
        program.put(under, peaks_kw[windows.month_of_window], 1)
        pairs, pieces = np.unique([windows.window_of, windows.slot_of], axis=1, return_counts=True)
        program.put(under[pairs[0]], import_kw[pairs[1]], -pieces * windows.share)


def _net_kw(scenario: Scenario) -> Vector:
    return scenario.building.net_kw if scenario.building else np.zeros(len(scenario.prices))


def _windows(scenario: Scenario) -> _Windows:
    piece_s = np.gcd(_PIECE_S, scenario.slot_s)
    starts_s = np.arange(scenario.start_s, scenario.slots.stop * scenario.slot_s, piece_s)
    local = [datetime.fromtimestamp(int(start_s), scenario.zone) for start_s in starts_s]
    into_window_s = np.array([(time.minute * 60 + time.second) % scenario.peak_window_s for time in local])
    _, first_piece, window_of = np.unique(starts_s - into_window_s, return_index=True, return_inverse=True)
    months = np.array([local[piece].year * 12 + local[piece].month for piece in first_piece])
    slot_of = (starts_s - scenario.start_s) // scenario.slot_s
    return _Windows(slot_of, window_of, float(piece_s / scenario.peak_window_s), months - months[0])
