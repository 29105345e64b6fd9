"""What the page shows. Its size does not grow with the fleet."""

import itertools
from collections import Counter
from collections.abc import Iterable
from datetime import tzinfo

from aggregator import status
from aggregator.snapshot import FleetSnapshot, VehicleSnapshot
from valleyfill.model.slots import DAY_S, HOUR_S
from valleyfill.model.tables import Span
from valleyfill.parsing.text import iso
from valleyfill.runtime.command_socket import Json

PAGE_ROWS = 25
_CIRCUITS_SHOWN = 12
_AHEAD_S = 30 * HOUR_S


class View:
    """One snapshot, worked up for the page. All who look at the page share it."""

    def __init__(self, snapshot: FleetSnapshot) -> None:
        self.snapshot = snapshot
        self.vehicles = status.vehicles(snapshot)
        self.status = status.summary(snapshot, [row for row, _ in self.vehicles])
        self._first = snapshot.grid.slot_at(snapshot.utc_s)
        self._slots = range(self._first, self._first + min(snapshot.grid.slots, _AHEAD_S // snapshot.grid.slot_s))
        in_trouble = any(row["trouble"] for row, _ in self.vehicles[:1])
        self._urgent = bool(in_trouble or snapshot.problems or snapshot.overloads_w)
        self._charts = {"load": self._load(), "prices": self._prices(), "clusters": self._clusters()}

    def page(self, search: str, offset: int) -> Json:
        search = search.strip().lower()
        found = [(row, car) for row, car in self.vehicles if search in row["vehicle"].lower()]
        offset = max(0, min(offset, (len(found) - 1) // PAGE_ROWS * PAGE_ROWS))
        rows = [row | {"plan": self._plan(car)} for row, car in found[offset : offset + PAGE_ROWS]]
        counts = {"total": len(self.vehicles), "found": len(found), "offset": offset, "page_rows": PAGE_ROWS}
        charging = sum(row["state"] == "charging" for row, _ in self.vehicles)
        rest = {"vehicles": rows, "charging": charging, "urgent": self._urgent, "next_day": None}
        if circuits := self.status.get("circuits"):
            rest |= {"circuits": circuits[:_CIRCUITS_SHOWN], "total_circuits": len(circuits)}
        return self.status | self._charts | counts | rest

    def _by_slot(self, values: Iterable[float | None], first: int | None = None) -> Json:
        slot_s = self.snapshot.grid.slot_s
        skipped = max(0, self._first - (first or self._first))
        pairs = zip(self._slots, itertools.islice(values, skipped, None), strict=False)
        spans = (Span(max(n * slot_s, self.snapshot.utc_s), (n + 1) * slot_s, v) for n, v in pairs if v is not None)
        return steps(spans, self.snapshot.zone)

    def _load(self) -> Json:
        snapshot = self.snapshot
        past = [s for s in self.snapshot.past if s.utc_s > self.snapshot.utc_s - DAY_S]
        ends_s = [*(sample.utc_s for sample in past[1:]), snapshot.utc_s]

        def so_far(name: str) -> Json:
            spans = (Span(s.utc_s, end_s, getattr(s, name) / 1000) for s, end_s in zip(past, ends_s, strict=False))
            return steps(spans, snapshot.zone)

        def joined(first: Json, second: Json) -> Json:
            return {axis: first[axis] + second[axis] for axis in "xy"}

        now = {"x": [_wall(snapshot.utc_s, snapshot.zone)], "y": [self.status["metered_kw"]]}
        cap = joined(so_far("cap_w"), self._by_slot(w / 1000 for w in snapshot.caps_w))
        if snapshot.config.has_only_circuits:
            no_cap_kw = snapshot.config.fallback_kw()
            cap["y"] = [None if kw is None or kw >= no_cap_kw else kw for kw in cap["y"]]
        return {
            "cap": cap,
            "booked": joined(so_far("booked_w"), self._by_slot(w / 1000 for w in snapshot.booked_w)),
            "metered": joined(so_far("metered_w"), now),
        }

    def _prices(self) -> Json:
        snapshot = self.snapshot
        pricing = self.snapshot.pricing
        start_s = max(snapshot.utc_s - DAY_S, snapshot.past[0].utc_s if snapshot.past else snapshot.utc_s)
        tariff = steps(snapshot.tariff.clipped(start_s, self._slots.stop * snapshot.grid.slot_s), snapshot.zone)
        if pricing is None:
            return {"tariff": tariff, "estimate": self._by_slot(()), "adjusted": self._by_slot(())}
        first = snapshot.grid.slot_at(pricing.utc_s)
        guessed = zip(pricing.tariff.prices, pricing.tariff.estimated, strict=True)
        estimate = self._by_slot((price if guess else None for price, guess in guessed), first)
        return {
            "tariff": tariff,
            "estimate": estimate,
            "adjusted": self._by_slot(pricing.common.round(5).tolist(), first),
        }

    def _clusters(self) -> list[Json]:
        counts = Counter(car.cluster for row, car in self.vehicles if car and (row["online"] or row["next_departure"]))
        rows = [
            {"cluster": n, "vehicles": counts[n], "kwh": round(sum(day[:24]), 1), "plugged": day[24:]}
            for n, day in enumerate(self.snapshot.clusters.centroids)
        ]
        return sorted(rows, key=lambda row: -counts[row["cluster"]])

    def _plan(self, car: VehicleSnapshot | None) -> Json:
        """Runs of [start, length, height], as shares of the next day and of the car's most power."""
        if car is None:
            return {"runs": [], "start": None}
        snapshot = self.snapshot
        count = DAY_S // self.snapshot.grid.slot_s
        slots = range(self._first, self._first + count)
        runs = []
        for watts, group in itertools.groupby(slots, car.grant.total_w):
            if watts:
                run = list(group)
                runs.append([(run[0] - self._first) / count, len(run) / count, min(1, watts / car.limits.max_w)])
        start = min((slot for slot in car.grant.total() if slot >= self._first), default=None)
        return {"runs": runs, "start": start and iso(max(snapshot.utc_s, start * snapshot.grid.slot_s), snapshot.zone)}


def steps(spans: Iterable[Span], zone: tzinfo) -> Json:
    """A line of steps by the fleet's own clock, broken at each gap."""
    points: list[tuple[float, float | None]] = []
    for span in spans:
        if points and points[-1] == (span.start_s, span.value):
            points[-1] = span.end_s, span.value
            continue
        if points and points[-1][0] < span.start_s:
            points.append((points[-1][0], None))
        points += [(span.start_s, span.value), (span.end_s, span.value)]
    return {"x": [_wall(at_s, zone) for at_s, _ in points], "y": [value for _, value in points]}


def _wall(utc_s: float, zone: tzinfo) -> str:
    return iso(utc_s, zone)[:19]
