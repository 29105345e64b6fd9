"""Energy and cost over a period, at the tariff, beside what charging on arrival would have cost."""

import csv
import io
from collections.abc import Iterable, Sequence
from datetime import tzinfo

from aggregator.storage.records.archive import Archive
from valleyfill.model.needs import OPEN_END_S
from valleyfill.model.slots import HOUR_S
from valleyfill.model.tables import Span, Table
from valleyfill.parsing.text import iso
from valleyfill.runtime.command_socket import Json

AMOUNTS = ("kwh", "cost", "cost_on_arrival", "saving", "unpriced_kwh")
COLUMNS = {"stay": ("vehicle", "arrive", "depart", *AMOUNTS), "vehicle": ("vehicle", "stays", *AMOUNTS)}
SOLAR = "solar_kwh"
"""A further column, at a site that has used surplus."""
_INSTANT_S = 1e-3


def by_stay(archive: Archive, start_s: float, end_s: float, zone: tzinfo) -> list[Json]:
    tariff = archive.tariff(0, OPEN_END_S)
    has_solar = archive.has_solar
    rows = []
    for vehicle, arrive_s, depart_s, max_w, records in archive.stays(start_s, end_s):
        drawn = list(map(_as_kw, records))
        inside = _cut(drawn, start_s, end_s)
        if not (kwh := _kwh(inside)):
            continue
        cost, unpriced_kwh = _cost(inside, tariff)
        solar_kwh = 0.0
        for period in archive.solar(max(start_s, arrive_s), max(span.end_s for span in inside)) if has_solar else ():
            # Surplus costs what it would have earned, in place of the tariff.
            part = _cut(inside, period.start_s, period.end_s)
            part_cost, part_unpriced_kwh = _cost(part, tariff)
            solar_kwh += period.share * _kwh(part)
            cost += period.share * (period.export_price * _kwh(part) - part_cost)
            unpriced_kwh -= period.share * part_unpriced_kwh
        # Charging on arrival is priced for the same kWh of the stay, so that a stay's periods add up to the whole.
        kw = max(max_w / 1000, 0.1)
        before_kwh = _kwh(_cut(drawn, 0, start_s))
        at_once = Span(arrive_s + before_kwh / kw * HOUR_S, arrive_s + (before_kwh + kwh) / kw * HOUR_S, kw)
        plain, plain_unpriced_kwh = _cost([at_once], tariff)
        known = max(unpriced_kwh, plain_unpriced_kwh) < 1e-6
        amounts = (kwh, cost, plain if known else None, plain - cost if known else None, unpriced_kwh)
        times = {"arrive": iso(arrive_s, zone), "depart": depart_s and iso(depart_s, zone)}
        rows.append({"vehicle": vehicle} | times | dict(zip(AMOUNTS, map(_rounded, amounts), strict=True)))
        if has_solar:
            rows[-1][SOLAR] = _rounded(solar_kwh)
    return rows


def by_vehicle(stays: Iterable[Json]) -> list[Json]:
    """The stays summed for each vehicle. A stay whose saving is unknown counts as having saved nothing."""
    totals: dict[str, Json] = {}
    for stay in stays:
        total = totals.setdefault(stay["vehicle"], {"vehicle": stay["vehicle"], "stays": 0} | dict.fromkeys(AMOUNTS, 0))
        known = stay if stay["saving"] is not None else stay | {"cost_on_arrival": stay["cost"], "saving": 0}
        total |= {"stays": total["stays"] + 1} | {key: _rounded(total[key] + known[key]) for key in AMOUNTS}
        if SOLAR in stay:
            total[SOLAR] = _rounded(total.get(SOLAR, 0) + stay[SOLAR])
    return list(totals.values())


def as_csv(rows: Iterable[Json], columns: Sequence[str]) -> str:
    def cell(value: object) -> object:
        if isinstance(value, float):
            return f"{value:.6f}"
        # A spreadsheet would run text that starts like a formula.
        return f"'{value}" if isinstance(value, str) and value.lstrip()[:1] in ("=", "+", "-", "@") else value

    out = io.StringIO()
    csv.writer(out, lineterminator="\n").writerows([columns, *([cell(row[key]) for key in columns] for row in rows)])
    return out.getvalue()


def _as_kw(record: Span) -> Span:
    end_s = max(record.end_s, record.start_s + _INSTANT_S)
    return Span(record.start_s, end_s, record.value * HOUR_S / (end_s - record.start_s))


def _cut(spans: Iterable[Span], start_s: float, end_s: float) -> list[Span]:
    """The spans clipped to a period. Unlike a table's, they may overlap, where a vehicle's clock was set back."""
    return [
        Span(max(s.start_s, start_s), min(s.end_s, end_s), s.value)
        for s in spans
        if s.end_s > start_s and s.start_s < end_s
    ]


def _kwh(spans: Iterable[Span]) -> float:
    return sum(span.value * (span.end_s - span.start_s) for span in spans) / HOUR_S


def _cost(spans: Iterable[Span], tariff: Table) -> tuple[float, float]:
    """The cost of these spans of kW, and the kWh that have no price, which are never billed at an estimate."""
    cost = 0.0
    unpriced_kwh = 0.0
    for span in spans:
        cost += span.value * _kwh(tariff.clipped(span.start_s, span.end_s))
        unpriced_kwh += span.value * sum(b - a for a, b in tariff.gaps(span.start_s, span.end_s)) / HOUR_S
    return cost, unpriced_kwh


def _rounded(value: float | None) -> float | None:
    return None if value is None else round(value, 6) + 0.0
