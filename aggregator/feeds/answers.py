"""Reads a publisher's answer as spans of time. One that is not as expected is refused whole."""

import contextlib
import itertools
import json
import math
from collections.abc import Iterable, Mapping
from datetime import UTC, datetime
from typing import Any

from aggregator.feeds.publisher import AnswerShape
from aggregator.feeds.web import MAX_BYTES, FeedError
from valleyfill.model.errors import quoted
from valleyfill.model.needs import OPEN_END_S
from valleyfill.model.slots import HOUR_S
from valleyfill.model.tables import Span, Table
from valleyfill.parsing.prices.entsoe_documents import from_market_document
from valleyfill.parsing.prices.price_file import MAX_PRICE
from valleyfill.parsing.sheets.size_limits import SizeLimits
from valleyfill.parsing.sheets.xml_tree import parse_xml
from valleyfill.parsing.text import decode

MAX_PRICES = 20_000
_LATEST_S = 1e10  # a larger number is of milliseconds
_MAIN_AUCTION = ("sequence 1", "sequence none")
_DAYLIGHT_STEP_S = 2 * HOUR_S  # a longer step of a solar forecast is the night


def unexpected(what: str) -> FeedError:
    return FeedError(f"Its answer is not as expected: {what}.")


def tree_of(body: bytes) -> Any:
    try:
        return json.loads(body)
    except (ValueError, RecursionError):
        raise unexpected("it is not JSON") from None


def at(tree: Any, path: str) -> Any:
    """None where the tree has nothing."""
    for name in path.split(".") if path else ():
        tree = tree.get(name) if isinstance(tree, dict) else None
    return tree


def json_spans(tree: Any, shape: AnswerShape, values: Mapping[str, object]) -> list[Span]:
    """In the publisher's own unit. A price of null is a gap."""
    price = shape.price.format(**values)
    rows = _rows(tree, shape, price, values)
    if rows and all(price.partition(".")[0] not in row for row in rows):
        raise unexpected(f"it has no {price}")
    wanted = values.get("currency")
    for found in {str(at(row, shape.currency) or wanted) for row in rows} if shape.currency and wanted else ():
        check_currency(found, str(wanted))
    if shape.minutes:
        ends_s = [_instant_s(at(row, shape.end)) for row in rows]
        starts_s = [end_s - 60 * _number(at(row, shape.minutes)) for row, end_s in zip(rows, ends_s, strict=True)]
    else:
        starts_s = [_instant_s(at(row, shape.start)) for row in rows]
        ends_s = [_end_s(row, shape.end) for row in rows] if shape.end else _ends_s(starts_s)
    prices = (at(row, price) for row in rows)
    spans = zip(starts_s, ends_s, prices, strict=True)
    return [Span(start_s, end_s, _number(value)) for start_s, end_s, value in spans if value is not None]


def entsoe_table(body: bytes, currency: str) -> tuple[Table, int]:
    """The main auction's prices, in the finest steps that each time has, and the number of series in the answer."""
    source = "Its answer"
    tree = parse_xml(decode(body, source), source)
    if (cells := from_market_document(tree, source, SizeLimits(MAX_BYTES, MAX_PRICES, 20 * MAX_PRICES))) is None:
        raise unexpected("it is no market document")
    by_step: dict[float, list[Span]] = {}
    for each in zip(*cells.columns, strict=True):
        row = dict(zip(cells.header, each, strict=True))
        if row["sequence"] in _MAIN_AUCTION:
            check_currency(row["unit"].partition("/")[0] or currency, currency)
            span = Span(_instant_s(row["start"]), _instant_s(row["end"]), _number(row["price"]))
            by_step.setdefault(span.end_s - span.start_s, []).append(span)
    table = Table()
    for step_s in sorted(by_step, reverse=True):
        table = table.overlaid(table_of(by_step[step_s]))
    series = at(next(iter(tree.values())), "TimeSeries")
    return table, len(series) if isinstance(series, list) else 1


def solar_spans(tree: Any) -> list[Span]:
    """The mean watts between each two instants that it names."""
    if not isinstance(watts := at(tree, "result.watts"), dict) or len(watts) > MAX_PRICES:
        raise unexpected("it has no result.watts")
    points = sorted((_instant_s(time), max(0.0, _number(value, 1e9))) for time, value in watts.items())
    return [
        Span(start_s, end_s, (first + second) / 2 if end_s - start_s <= _DAYLIGHT_STEP_S else 0.0)
        for (start_s, first), (end_s, second) in itertools.pairwise(points)
    ]


def table_of(spans: Iterable[Span]) -> Table:
    """A row may come twice, as on two pages. But no time may have two prices."""
    ordered = sorted(set(spans), key=lambda span: span.start_s)
    if len(ordered) > MAX_PRICES:
        raise unexpected(f"it has over {MAX_PRICES:,} rows")
    if any(span.end_s <= span.start_s for span in ordered):
        raise unexpected("a row ends before it starts")
    if any(first.end_s > second.start_s for first, second in itertools.pairwise(ordered)):
        raise unexpected("it has two values for one time")
    return Table(tuple(ordered))


def check_currency(found: str, wanted: str) -> None:
    if found and wanted and found.upper() != wanted:
        fix = "Nothing is converted, so choose another feed, or give all money in fleet.toml in that currency."
        raise FeedError(f"Its prices are in {quoted(found)}, and not in {wanted}. {fix}", needs_a_person=True)


def _rows(tree: Any, shape: AnswerShape, price: str, values: Mapping[str, object]) -> list[dict[str, Any]]:
    names = shape.rows or [shape.start, price]
    lists = [at(tree, name) for name in names]
    if not isinstance(lists[0], list) or any(not isinstance(each, list | None) for each in lists):
        raise unexpected(f"it has no list {quoted(names[0])}" if names[0] else "it is no list")
    if sum(len(each or ()) for each in lists) > 2 * MAX_PRICES:
        raise unexpected(f"it has over {MAX_PRICES:,} rows")
    if not shape.rows:
        if len(lists[0]) != len(lists[1] or ()):
            raise unexpected("it has not as many prices as times")
        return [dict(zip(names, pair, strict=True)) for pair in zip(lists[0], lists[1] or (), strict=True)]
    rows = [row for each in lists for row in each or ()]
    if not all(isinstance(row, dict) for row in rows):
        raise unexpected("a row is no object")
    for name, allowed in shape.where.items():
        words = [None, *(word.format(**values) for word in allowed)]
        rows = [row for row in rows if row.get(name) in words]
    return rows


def _end_s(row: Mapping[str, Any], name: str) -> float:
    """A tariff that is still in force has an end of null."""
    if name not in row:
        raise unexpected(f"it has no {name}")
    return OPEN_END_S if row[name] is None else _instant_s(row[name])


def _ends_s(starts_s: list[float]) -> list[float]:
    """Each lasts no longer than the step before it or after it, so that a missing row stays a gap."""
    ordered = sorted(set(starts_s))
    steps_s = [math.inf, *(later - earlier for earlier, later in itertools.pairwise(ordered)), math.inf]
    ends_s = {start_s: start_s + min(HOUR_S, *steps_s[index : index + 2]) for index, start_s in enumerate(ordered)}
    return [ends_s[start_s] for start_s in starts_s]


def _instant_s(value: Any) -> float:
    """A time with no offset is in UTC."""
    if not isinstance(value, str):
        number = _number(value, 1000 * _LATEST_S)
        return number / 1000 if number > _LATEST_S else number
    try:
        time = datetime.fromisoformat(value)
        return (time if time.tzinfo else time.replace(tzinfo=UTC)).timestamp()
    except (ValueError, OverflowError):
        raise unexpected(f"{quoted(value)} is no time") from None


def _number(value: Any, most: float = MAX_PRICE) -> float:
    with contextlib.suppress(ValueError, OverflowError):
        if isinstance(value, int | float | str) and not isinstance(value, bool) and abs(float(value)) <= most:
            return float(value)
    raise unexpected(f"{quoted(value)} is no usable number")
