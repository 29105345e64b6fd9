"""Plain price and cap tables: `time,price` and `time,kw`, as CSV or JSON."""

import itertools
from collections import Counter
from datetime import tzinfo

from valleyfill.model.errors import InputError
from valleyfill.model.needs import OPEN_END_S
from valleyfill.model.slots import HOUR_S
from valleyfill.model.tables import Span, Table
from valleyfill.tariffs.rows import Row, read_rows

MAX_PRICE = 1e6
MAX_CAP_KW = 1e7
_TIME = {"time": ("start", "timestamp", "datetime")}
_END = {"end": ()}

_Entry = tuple[float, Row, float]


def read_prices(data: bytes, source: str, zone: tzinfo | None) -> Table:
    """A row lasts one step, so a missing row, or one with no price, is a gap."""
    rows = read_rows(data, source, _TIME | {"price": ()}, _END)
    priced = [row for row in rows if row.cells.get("price")]
    if not priced:
        raise InputError(source, "no row has a price", "Give a price per kWh beside each time.")
    entries = _in_order([(r.instant_s("time", zone), r, r.number("price", -MAX_PRICE, MAX_PRICE)) for r in priced])
    starts = [start_s for start_s, _, _ in entries]
    unpriced = [row.instant_s("time", zone) for row in rows if not row.cells.get("price")]
    step_s = _step_s(sorted({*starts, *unpriced}))
    ends = [min(start_s + step_s, next_s) for start_s, next_s in itertools.pairwise([*starts, OPEN_END_S])]
    return _table(entries, ends, zone)


def read_cap(data: bytes, source: str, zone: tzinfo | None, now_s: float) -> Table:
    """A row lasts until the next, the last for one step. A lone row has no end, and without a time starts now."""
    rows = read_rows(data, source, {"kw": ("cap", "cap_kw")}, _TIME | _END)
    from_now = len(rows) == 1 and "time" not in rows[0].cells
    entries = _in_order(
        [(now_s if from_now else row.instant_s("time", zone), row, row.number("kw", 0, MAX_CAP_KW)) for row in rows]
    )
    starts = [start_s for start_s, _, _ in entries]
    return _table(entries, [*starts[1:], starts[-1] + _step_s(starts) if starts[1:] else OPEN_END_S], zone)


def _in_order(entries: list[_Entry]) -> list[_Entry]:
    by_start: dict[float, _Entry] = {}
    for start_s, row, value in entries:
        _, first, first_value = by_start.setdefault(start_s, (start_s, row, value))
        if value != first_value:
            raise InputError(row.place, f"this time has another value at {first.place}", "Keep one of the two.")
    return [by_start[start_s] for start_s in sorted(by_start)]


def _step_s(starts: list[float]) -> float:
    """The usual spacing; the shorter of two that are as common."""
    counts = Counter(b - a for a, b in itertools.pairwise(starts))
    return min(counts, key=lambda step_s: (-counts[step_s], step_s), default=HOUR_S)


def _table(entries: list[_Entry], usual_ends: list[float], zone: tzinfo | None) -> Table:
    spans: list[Span] = []
    for (start_s, row, value), usual_end_s in zip(entries, usual_ends, strict=True):
        end_s = row.instant_s("end", zone) if row.cells.get("end") else usual_end_s
        if end_s <= start_s:
            raise InputError(row.place, "it ends before it starts", "Give a later end.")
        if spans and spans[-1].end_s > start_s:
            raise InputError(row.place, "it starts before the row ahead of it ends", "Remove the overlap.")
        spans.append(Span(start_s, end_s, value))
    return Table(tuple(spans))
