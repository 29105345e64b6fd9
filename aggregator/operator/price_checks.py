"""What to ask, and what to point out, before prices are used."""

import statistics
from datetime import tzinfo

from valleyfill.model.slots import HOUR_S
from valleyfill.model.tables import Table
from valleyfill.parsing.text import spoken

RUN_OUT_WARNING_S = 9 * HOUR_S  # day-ahead prices come at about 13:00, when 11 hours of the last ones are left
FED_RUN_OUT_WARNING_S = 4 * HOUR_S  # a feed needs nobody to act, and the last publisher leaves 7 hours
_TIMES_OFF = 200  # a thousandfold slip, on prices that have really moved fivefold the other way
_SPIKE = 500
_MISSING_TIMES_OFF = 50
_NEAR_ZERO = 0.02  # beside lower prices, an ordinary one is many times the usual
_LARGE_CURRENCIES = ("EUR", "USD", "GBP", "AUD", "NZD", "CAD", "CHF")
_GAPS_NAMED = 5


def questions(table: Table, currency: str, in_use: Table, utc_s: float, zone: tzinfo) -> list[str]:
    found = []
    if table.spans[-1].end_s <= utc_s:
        found.append(f"All of its times are past: it ends on {spoken(table.spans[-1].end_s, zone, year=True)}.")
    usual = _usual(table)
    before = _usual(in_use)
    if usual and before:
        if usual > _TIMES_OFF * max(before, _NEAR_ZERO) or usual < min(before / _TIMES_OFF, _NEAR_ZERO / 10):
            found.append(f"Its usual price is {usual:.4g} per kWh, and that in use is {before:.4g}. Check the unit.")
    elif usual > (5 if currency in _LARGE_CURRENCIES else 50):
        found.append(f"Its usual price is {usual:.4g} per kWh, which looks like a price per MWh. Check the unit.")
    worst = max(table.spans, key=lambda span: abs(span.value))
    if abs(worst.value) > _SPIKE * max(usual, _NEAR_ZERO):
        when = spoken(worst.start_s, zone, year=True)
        found.append(f"The price on {when} is {worst.value:g} per kWh, where the usual one is {usual:.4g}.")
    return found


def gaps_note(table: Table, zone: tzinfo, start_s: float = 0.0, end_s: float = float("inf")) -> str:
    if not table.spans:
        return ""
    gaps = list(table.gaps(max(start_s, table.spans[0].start_s), min(end_s, table.spans[-1].end_s)))
    named = [f"from {spoken(a, zone)} until {spoken(b, zone)}" for a, b in gaps[:_GAPS_NAMED]]
    more = f", and in {len(gaps) - _GAPS_NAMED} more gaps" if len(gaps) > _GAPS_NAMED else ""
    return f"There is a gap: no price {', '.join(named)}{more}. Plans use estimates there." if gaps else ""


def running_out(table: Table, utc_s: float, zone: tzinfo, has_feeds: bool = False) -> str:
    if not table.spans and has_feeds:
        return "No feed has given prices yet, so cars charge early."
    if not table.spans:
        return 'There are no prices, so cars charge early. Push some with "valleyfill-fleet prices push".'
    if (end_s := table.spans[-1].end_s) <= utc_s:
        return "The prices have run out, so plans go by estimates."
    if end_s - utc_s < (FED_RUN_OUT_WARNING_S if has_feeds else RUN_OUT_WARNING_S):
        return f"The prices run out on {spoken(end_s, zone)}. After that, plans go by estimates."
    return ""


def missing_price_note(missing_price: float, table: Table) -> str:
    """A warning, if `missing_price_per_kwh` is so high that it may be a price per MWh."""
    usual = _usual(table) if missing_price else 0.0
    if not usual or missing_price <= _MISSING_TIMES_OFF * max(usual, _NEAR_ZERO):
        return ""
    return (
        f"missing_price_per_kwh is {missing_price:.15g}, over {_MISSING_TIMES_OFF} times the usual price of "
        f"{usual:.4g} per kWh, so cars charge early at almost any price. "
        f"If that is per MWh, write {missing_price / 1000:.15g} in fleet.toml."
    )


def _usual(table: Table) -> float:
    return statistics.median_low([abs(span.value) for span in table.spans if span.value] or [0.0])
