"""Checks the meter's clamps and a charger's wiring, by what the meter shows when one car starts."""

import math
from collections import deque
from collections.abc import Iterable, Mapping
from typing import NamedTuple

from aggregator.site_meter.gauge import SKEW_S
from aggregator.wiring.circuits import LINES, Connection
from valleyfill.protocol.messages import Draw

_LEAST_AMPS = 4.0
_CHANGE_AMPS = 1.0
_SHOWN = (0.6, 1.4)  # of the car's current: a line that moves by so much carries it
_UNMOVED = 0.3
_SETTLED_S = SKEW_S + 1
_LONGEST_START_S = 60.0
_AGAIN = "It is checked again when that car next starts."


class Finding(NamedTuple):
    """What the meter showed of one car's start."""

    ok: bool
    text: str
    seen_on: tuple[str, ...]
    is_miswired: bool = False  # those are not the lines that its wiring gives
    reversed_on: tuple[str, ...] = ()


class _Start(NamedTuple):
    vehicle: str
    began_s: float
    before_amps: tuple[float, ...]


class ClampCheck:
    """Watches one meter. A start counts only if no other car changed its current at about the same time."""

    def __init__(self) -> None:
        self.findings: dict[str, Finding] = {}  # the last of each vehicle
        self._readings: deque[tuple[float, tuple[float, ...]]] = deque()
        self._draws: dict[str, Draw] = {}  # as of each one's last real change
        self._changed_s = -math.inf
        self._start: _Start | None = None

    def on_draw(self, vehicle: str, draw: Draw, mono_s: float) -> None:
        last = self._draws.setdefault(vehicle, draw)
        if abs(draw.amps - last.amps) < _CHANGE_AMPS and draw.phases == last.phases:
            return
        self._draws[vehicle] = draw
        if self._start and self._start.vehicle != vehicle:
            self._start = None
        elif not self._start and last.amps < _CHANGE_AMPS and not draw.estimated:
            before = [each for each in self._readings if self._changed_s + SKEW_S < each[0] <= mono_s - SKEW_S]
            self._start = _Start(vehicle, mono_s, before[-1][1]) if before else None
        self._changed_s = mono_s

    def on_reading(self, amps: tuple[float, ...], chargers: Mapping[str, Connection], mono_s: float) -> bool:
        """True if there is a new finding."""
        self._readings.append((mono_s, amps))
        while len(self._readings) > 2 and self._readings[1][0] < mono_s - 2 * SKEW_S:
            self._readings.popleft()
        start = self._start
        if start is None or mono_s < self._changed_s + _SETTLED_S:
            return False
        self._start = None
        draw = self._draws[start.vehicle]
        if draw.amps < _LEAST_AMPS or mono_s - start.began_s > _LONGEST_START_S:
            return False
        moved = {
            line: (now - then) / draw.amps for line, now, then in zip(LINES, amps, start.before_amps, strict=False)
        }
        finding = _judge(start.vehicle, chargers.get(start.vehicle) or Connection(""), draw, moved)
        if finding:
            # A clamp that has since been turned round is right for all.
            righted = set(finding.seen_on) - set(finding.reversed_on)
            self.forget([name for name, old in self.findings.items() if righted.intersection(old.reversed_on)])
            self.findings[start.vehicle] = finding
        return finding is not None

    def forget(self, vehicles: Iterable[str]) -> None:
        """Their wiring has been corrected."""
        for vehicle in vehicles:
            del self.findings[vehicle]

    def forget_readings(self) -> None:
        self._readings.clear()
        self._start = None


def _judge(vehicle: str, connection: Connection, draw: Draw, moved: dict[str, float]) -> Finding | None:
    """`moved` is each line's change, as a share of the car's current. None if the building has hidden the answer."""
    least, most = _SHOWN
    seen = tuple(line for line, share in moved.items() if least <= abs(share) <= most)
    if any(abs(share) > _UNMOVED for line, share in moved.items() if line not in seen):
        return None
    wired = connection.lines
    expected = wired if connection.between_lines else wired[: len(seen) or 1]
    if draw.phases and not connection.between_lines:
        expected = tuple(wired[phase - 1] for phase in draw.phases if phase <= len(wired))
    missing = [line for line in expected if line not in seen]
    others = [line for line in seen if line not in expected] if wired else []
    fell = tuple(line for line in seen if moved[line] < 0)
    if not others and (not any(moved.values()) or any(moved.get(line) == 0 for line in missing)):
        return None  # the meter may be frozen
    began = f"When {vehicle} started with {draw.amps:.0f} A"
    if others and fell:
        fix = "Two clamps seem to be on each other's lines: put each on the line whose voltage it is paired with."
        cause = f"the meter's {_both(fell)} fell, where {_both(expected)} should have risen"
        return Finding(False, f"{began}, {cause}. {fix}", seen, True, fell)
    if others:
        word = f', which may be "{_rotated(wired, seen[0])}"' if len(seen) == 1 and draw.phases in ((), (1,)) else ""
        cause = f"the meter showed it on {_both(seen)}, and its wiring {connection.text} says {_both(expected)}"
        return Finding(False, f"{began}, {cause}. Correct its wiring in fleet.toml{word}.", seen, True)
    if missing or not seen:
        fix = "Check that each clamp is closed round its line, on the supply's side of the chargers."
        return Finding(
            False, f"{began}, the meter did not show it on {_both(missing or LINES)}. {fix}", seen, True, fell
        )
    if fell:
        fix = "Turn that clamp round." if len(fell) == 1 else "Those clamps are reversed, or on each other's lines."
        return Finding(False, f"{began}, the meter's {_both(fell)} fell by as much. {fix} {_AGAIN}", seen, False, fell)
    return Finding(True, f"{began}, the meter showed it on {_both(seen)}.", seen)


def _rotated(wired: tuple[str, ...], first: str) -> str:
    at = LINES.index(first)
    return "".join((LINES[at:] + LINES[:at])[: len(wired)])


def _both(lines: tuple[str, ...] | list[str]) -> str:
    return " and ".join(filter(None, (", ".join(lines[:-1]), *lines[-1:])))
