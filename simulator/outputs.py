"""The files that the demo and a study write."""

import csv
import math
from collections import defaultdict
from collections.abc import Iterable
from datetime import tzinfo
from pathlib import Path

from valleyfill.model.errors import InputError
from valleyfill.parsing.text import iso


def check_writable(path: Path | None, inputs: Iterable[Path]) -> None:
    """Refuse a path that cannot be written, or is an input. Call it first, so that a slip costs no long run."""
    if path is None:
        return
    if path.is_dir() or not path.parent.is_dir():
        raise InputError(str(path), "no file can be written there", "Name a file in a folder that exists.")
    if path.exists() and any(other.exists() and path.samefile(other) for other in inputs):
        raise InputError(str(path), "it is also an input", "Write to another file.")


def write_schedule(path: Path, rows: Iterable[tuple[str, float, float]], zone: tzinfo) -> None:
    """CSV `vehicle,time,kwh`, with one row for each vehicle and slot."""
    energy: dict[tuple[str, float], float] = defaultdict(float)
    for vehicle, start_s, kwh in rows:
        energy[vehicle, start_s] += kwh
    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(("vehicle", "time", "kwh"))
        for (vehicle, start_s), kwh in energy.items():
            if kwh >= 1e-6:
                # A spreadsheet would run a name that looks like a formula.
                name = f"'{vehicle}" if vehicle.startswith(("=", "+", "-", "@")) else vehicle
                time = iso(start_s, zone)
                # Rounded down, so that no sum passes the cap.
                shown = f"{math.floor(kwh * 1e6 + 1e-3) / 1e6:.6f}"
                writer.writerow((name, time[:16] + time[19:] if start_s % 60 == 0 else time, shown))
