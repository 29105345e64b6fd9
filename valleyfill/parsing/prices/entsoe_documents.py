"""Reads the XML in which ENTSO-E publishes prices: IEC 62325 market documents, with periods of numbered points."""

from collections.abc import Iterator, Sequence
from datetime import UTC, datetime
from typing import Any

from valleyfill.model.errors import InputError, quoted
from valleyfill.parsing import text
from valleyfill.parsing.sheets import duration_cells
from valleyfill.parsing.sheets.sheet import Sheet
from valleyfill.parsing.sheets.size_limits import SizeLimits

_LABELS = {
    "area": "in_Domain.mRID",
    "sequence": "classificationSequence_AttributeInstanceComponent.position",
    "contract": "contract_MarketAgreement.type",
    "auction": "auction.type",
    "business": "businessType",
}
_HEADER = ["start", "end", "price", "unit", *_LABELS, "resolution"]
_POINTS_ALONE = "A01"
_UNTIL_THE_NEXT_POINT = "A03"
_AGAIN = "Download it again."


def from_market_document(tree: dict[str, Any], source: str, limits: SizeLimits) -> Sheet | None:
    """The document's prices as a table, or None for any other XML."""
    name, document = next(iter(tree.items()))
    if not name.endswith("_MarketDocument"):
        return None
    periods = [(series, period) for series in _all(document, "TimeSeries") for period in _all(series, "Period")]
    if not periods:
        reasons = [_text(reason, "text") for reason in _all(document, "Reason")]
        cause = f"it has no prices, and says {quoted(reasons[0])}" if reasons else "it has no prices"
        raise InputError(source, cause, "Ask for day-ahead prices, document type A44, of days that are published.")
    places = [f"{source}, period {number}" for number in range(1, len(periods) + 1)]
    # One point can stand for any number of intervals.
    starts = [_starts_s(period, place) for (_, period), place in zip(periods, places, strict=True)]
    limits.check(source, sum(map(len, starts)), row_name="intervals")
    rows = [
        (number, row)
        for number, (series, period) in enumerate(periods)
        for row in _rows(series, period, starts[number], places[number])
    ]
    if not rows:
        raise InputError(source, "no period has a point", _AGAIN)
    columns: list[Sequence[str]] = list(zip(*(row for _, row in rows), strict=True))
    return Sheet(
        source=source,
        titles=[],
        header=list(_HEADER),
        columns=columns,
        numbers=[number + 1 for number, _ in rows],
        row_name="period",
    )


def _starts_s(period: Any, place: str) -> range:
    interval = next(iter(_all(period, "timeInterval")), None)
    start_s, end_s = (int(text.instant_s(_text(interval, edge), None, place)) for edge in ("start", "end"))
    step_s = int(duration_cells.seconds(_text(period, "resolution")) or 0)
    if step_s <= 0 or end_s <= start_s or (end_s - start_s) % step_s:
        raise InputError(place, f"it cannot be cut into steps of {quoted(_text(period, 'resolution'))}", _AGAIN)
    return range(start_s, end_s, step_s)


def _rows(series: Any, period: Any, starts_s: range, place: str) -> Iterator[list[str]]:
    curve = _text(series, "curveType") or _POINTS_ALONE
    if curve not in (_POINTS_ALONE, _UNTIL_THE_NEXT_POINT):
        raise InputError(place, f"its curve type is {quoted(curve)}", "Ask for type A01 or A03.")
    prices: dict[int, str] = {}
    for point in _all(period, "Point"):
        position = _text(point, "position")
        price = _text(point, "price.amount")
        if not price:
            raise InputError(place, "a point has no price", "Ask for day-ahead prices, document type A44.")
        fits = position.isdecimal() and len(position) < 9 and 1 <= int(position) <= len(starts_s)
        if not fits or prices.setdefault(int(position), price) != price:
            raise InputError(place, f"position {quoted(position)} is outside the period, or has two prices", _AGAIN)
    unit = f"{_text(series, 'currency_Unit.name')}/{_text(series, 'price_Measure_Unit.name')}"
    labels = [_text(series, "in_Domain.mRID")]
    labels += [f"{label} {_text(series, tag) or 'none'}" for label, tag in _LABELS.items() if label != "area"]
    labels.append(_text(period, "resolution"))
    price = ""
    for number, start_s in enumerate(starts_s, 1):
        price = prices.get(number, price if curve == _UNTIL_THE_NEXT_POINT else "")
        if price:
            edges = (datetime.fromtimestamp(at_s, UTC).isoformat() for at_s in (start_s, start_s + starts_s.step))
            yield [*edges, price, unit, *labels]


def _all(node: Any, name: str) -> list[Any]:
    found = node.get(name, []) if isinstance(node, dict) else []
    return found if isinstance(found, list) else [found]


def _text(node: Any, name: str) -> str:
    return next((found for found in _all(node, name) if isinstance(found, str)), "")
