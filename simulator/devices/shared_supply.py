"""Lets a simulated meter see simulated chargers that run in other processes, through files in one folder."""

import contextlib
import json
import os
import re
import time
from pathlib import Path

from simulator.devices.outlet import Outlet

_FRESH_S = 2.0  # so that a charger that was killed draws nothing


def lines_of(wiring: str) -> list[int]:
    """From a word like L2L3L1, counted from 0. Raises ValueError."""
    word = wiring.upper()
    lines = [int(digit) - 1 for digit in re.findall(r"\d", word)]
    if not re.fullmatch(r"(L[123]){1,3}|L[123]-L[123]", word) or len(set(lines)) < len(lines):
        raise ValueError(wiring)
    return lines


def write_draw(folder: Path, wiring: str, outlet: Outlet) -> None:
    lines = lines_of(wiring)
    used = lines if "-" in wiring else lines[: outlet.car.phases if outlet.car else 0]
    unfinished = folder / f"{os.getpid()}.new"
    unfinished.write_text(json.dumps([outlet.amps if line in used else 0.0 for line in range(3)]))
    unfinished.replace(unfinished.with_suffix(".amps"))


def with_chargers(folder: Path | None, building_amps: list[float]) -> list[float]:
    total = list(building_amps)
    for path in folder.glob("*.amps") if folder else ():
        with contextlib.suppress(OSError, ValueError, TypeError):
            if time.time() - path.stat().st_mtime < _FRESH_S:
                total = [amps + drawn for amps, drawn in zip(total, json.loads(path.read_text()), strict=False)]
    return total
