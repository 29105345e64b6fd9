"""From what an operator brings, in the terminal or on the dashboard, to a push."""

import json
import re
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta, tzinfo

from aggregator.operator import price_checks
from aggregator.operator.caps_and_prices import KEPT_S
from valleyfill.model.errors import InputError, quoted
from valleyfill.model.needs import OPEN_END_S
from valleyfill.model.tables import Table
from valleyfill.parsing import text
from valleyfill.parsing.caps.cap_file import MAX_CAP_KW, CapFile
from valleyfill.parsing.prices.price_file import MAX_FILE_BYTES, Hints, PriceFile, read_price_file
from valleyfill.parsing.sheets.rows import MAX_BYTES, Row
from valleyfill.parsing.typed_times import clock_time
from valleyfill.parsing.weekly_toml import is_weekly, names_its_zone, read_weekly

_WHEN_FIX = "Write a time of day like 17:00, or a date like 2027-01-09 or 2027-01-09T17:00."


@dataclass(frozen=True, slots=True)
class PriceDraft:
    file: PriceFile
    weekly: str = ""  # the file itself, if it is a weekly tariff; its table is then the coming week

    def notes(self, zone: tzinfo) -> list[str]:
        return list(filter(None, (*self.file.notes, price_checks.gaps_note(self.file.table, zone))))

    def questions(self, utc_s: float, zone: tzinfo) -> list[str]:
        return price_checks.questions(self.file.table, self.file.currency, Table(), utc_s, zone)

    def to_push(self, source: str, utc_s: float) -> str:
        """Less the old prices that the aggregator would not keep."""
        table = self.file.table
        return self.weekly or as_csv(table.since(min(utc_s, table.spans[-1].end_s) - KEPT_S), "price", source)


def draft_prices(data: bytes, source: str, hints: Hints, utc_s: float, max_bytes: int = MAX_FILE_BYTES) -> PriceDraft:
    if not is_weekly(data):
        return PriceDraft(read_price_file(data, source, hints, max_bytes))
    weekly = read_weekly(data, source, hints.zone, "price")
    zone = text.typed_zone(weekly.timezone)
    midnight = datetime.fromtimestamp(utc_s, zone).replace(hour=0, minute=0, second=0, microsecond=0)
    table = weekly.table(midnight.timestamp(), (midnight + timedelta(7)).timestamp())
    content = text.decode(data, source)
    named = names_its_zone(data, source)
    return PriceDraft(PriceFile(table, "price", zone=zone), content if named else f'timezone = "{zone}"\n{content}')


def cap_to_push(file: CapFile, source: str) -> str:
    """In the plainest form, which an aggregator of any release reads alike."""
    if not file.from_now:
        return as_csv(file.table, "kw", source)
    (span,) = file.table.spans
    return json.dumps({"kw": span.value} | ({"end": _utc(span.end_s)} if span.end_s < OPEN_END_S else {}))


def _utc(utc_s: float) -> str:
    return f"{text.iso(utc_s, UTC)[:19]}Z"


def as_csv(table: Table, column: str, source: str) -> str:
    # A cap lasts until the next row, so it needs no end there.
    implied = {span.start_s for span in table.spans} if column == "kw" else set()
    ends = ["" if span.end_s >= OPEN_END_S or span.end_s in implied else _utc(span.end_s) for span in table.spans]
    rows = (f"{_utc(span.start_s)},{end},{span.value!r}\n" for span, end in zip(table.spans, ends, strict=True))
    content = f"time,end,{column}\n{''.join(rows)}"
    if len(content) > MAX_BYTES * 0.97:
        raise InputError(source, f"its {len(table.spans)} rows are too many for one push", "Push a year at a time.")
    return content


def draft_cap(kw: str, start: str, end: str, utc_s: float, zone: tzinfo) -> str:
    value = Row("cap set", {"KW": re.sub(r"(?i)\s*kw$", "", kw)}).number("KW", 0, MAX_CAP_KW)
    times = dict(zip(("start", "end"), period(start, end, utc_s, zone), strict=True))
    return json.dumps({"kw": value} | {key: time for key, time in times.items() if time})


def period(start: str, end: str, utc_s: float, zone: tzinfo) -> tuple[str, str]:
    """As ISO times, empty where none is given. Times of day mean the period that is under way, or else the next."""
    ends_s = None
    yesterday_s = (datetime.fromtimestamp(utc_s, zone) - timedelta(1)).timestamp()  # at this time of day
    start_s = when_s(start, "--from", yesterday_s if end and _is_clock(end) else utc_s - 60, zone) if start else None
    if end:
        ends_s = when_s(end, "--until", start_s or utc_s, zone)
        if start and ends_s <= utc_s and _is_clock(start):
            start_s = when_s(start, "--from", utc_s, zone)
            ends_s = when_s(end, "--until", start_s, zone)
        if ends_s <= max(start_s or 0, utc_s):
            raise InputError("--until", f"{quoted(end)} is past, or not after the start", "Give a later time.")
    return text.iso(start_s, zone) if start_s else "", text.iso(ends_s, zone) if ends_s else ""


def when_s(typed: str, option: str, after_s: float, zone: tzinfo) -> float:
    """A date and time, or the first coming of a time of day."""
    if not _is_clock(typed):
        return text.instant_s(typed, zone, option)
    try:
        clock = clock_time("00:00" if typed.strip() == "24:00" else typed)
    except ValueError:
        raise InputError(option, f"{quoted(typed)} is not a time", _WHEN_FIX) from None
    local = datetime.combine(datetime.fromtimestamp(after_s, zone), clock)
    if local.replace(tzinfo=zone).timestamp() <= after_s:
        local += timedelta(1)
    return text.instant_s(local.isoformat(), zone, option)


def _is_clock(typed: str) -> bool:
    return re.search(r"\d{4}", typed) is None
