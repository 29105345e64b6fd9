"""An inverter with a SunSpec meter behind it, from the SunSpec information models."""

import math
from collections.abc import Sequence

from simulator.devices.base_charger import coded
from simulator.devices.site_meters.base_meter import BaseMeter, TrueAmps

_NOT_IMPLEMENTED = 0x8000
_Group = Sequence[float | None]


class SunSpec(BaseMeter):
    """Its chain has the common model, an inverter, a second common model and then the meter."""

    functions = (3,)

    def __init__(self, true_amps: TrueAmps, volts: float = 230.0, seed: int = 0) -> None:
        super().__init__(true_amps, volts, seed)
        self.base = 40000
        self.floats = False
        self.import_is_negative = False  # as on a SolarEdge
        self.has_meter = True

    def read_holding(self) -> dict[int, int]:
        common = [0] * 66
        models = [(1, common), (113, [0] * 60) if self.floats else (103, [0] * 50), (1, common[:65])]
        words = list(coded(0, "I", int.from_bytes(b"SunS")).values())
        for model, points in [*models, *([self._meter()] if self.has_meter else []), (0xFFFF, [])]:
            words += [model, len(points), *points]
        return dict(enumerate(words, self.base))

    def _meter(self) -> tuple[int, list[int]]:
        lines = self.measure()
        sign = -1 if self.import_is_negative else 1

        def by_line(values: _Group, mean: bool = False) -> _Group:
            total = None if None in values else sum(filter(None, values)) / (len(values) if mean else 1)
            # A meter of one phase may leave all but its totals out.
            return [total, *(values if len(values) > 1 else ()), None, None, None][:4]

        groups = [
            by_line([line.amps for line in lines]),
            [*by_line([line.volts for line in lines], mean=True), *[None] * 4],  # to neutral, then between lines
            [50.0],
            by_line([sign * line.watts for line in lines]),
        ]
        points = [word for group in groups for word in (_floats if self.floats else _scaled)(group)]
        model, length = (210, 124) if self.floats else (200, 105)
        return model + len(lines), points + [0] * (length - len(points))


def _floats(group: _Group) -> list[int]:
    return list(coded(0, "f", *(math.nan if value is None else value for value in group)).values())


def _scaled(group: _Group) -> list[int]:
    """The points and their scale factor, which follows the largest of them from one request to the next."""
    largest = max(abs(value or 0) for value in group)
    exponent = next(power for power in range(-3, 10) if largest / 10**power < 32_000)
    counts = [_NOT_IMPLEMENTED if value is None else value / 10**exponent for value in group]
    return list(coded(0, "H", *counts, exponent).values())
