"""Text, numbers and times as people save and type them."""

import codecs
import re
import zoneinfo
from collections.abc import Callable
from datetime import datetime, tzinfo

from valleyfill.model.errors import InputError, quoted, suggest

TIME_FIX = "Write it like 2027-01-09T06:00+01:00."
ZONE_FIX = 'Give a name such as "Europe/Berlin".'
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)(e[+-]?\d{1,2})?", re.IGNORECASE | re.ASCII)
_YEAR_FIRST = re.compile(r"(\d{4})[-/.](\d\d?)[-/.](\d\d?)(?:T|\s+)(\d\d?)(:.*)", re.IGNORECASE)


def decode(data: bytes, source: str) -> str:
    """The text of a file, with "\\n" for every line end."""
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    if encoding is None and b"\0" in data[:2]:
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    try:
        text = data.decode(encoding or "utf-8")
    except UnicodeDecodeError:
        # Keys, numbers and times are ASCII, so the choice of code page cannot change them.
        text = "\0" if encoding else _japanese(data) or data.decode("cp1252", errors="replace")
    if "\0" in text:
        raise InputError(source, "this is not a text file", "Save it as plain text or CSV, in UTF-8.")
    text = text.lstrip("\ufeff").rstrip("\x1a")
    if "\r\r\n" in text:
        text = re.sub(r"(?<!\r)\r+\n", "\n", text)
    return text.replace("\r\n", "\n").replace("\r", "\n")


def _japanese(data: bytes) -> str:
    """The text as Shift-JIS, if it has kana or a sign for yen, whose bytes Western text does not have. Else empty."""
    try:
        text = data.decode("cp932")
    except UnicodeDecodeError:
        return ""
    return text if re.search("[\u3041-\u30fc]{2}|\u5186/", text) else ""


def number(text: str) -> float | None:
    """A finite number with a decimal point or comma, or None."""
    cleaned = text.strip().replace("\N{MINUS SIGN}", "-")
    if len(cleaned) > 40 or not _NUMBER.fullmatch(cleaned):
        return None
    return float(cleaned.replace(",", "."))


def may_group_thousands(text: str) -> bool:
    """Whether the comma in a number such as 1,200 could be read either way."""
    return re.fullmatch(r"[+-]?[1-9]\d{0,2},\d{3}", text.strip()) is not None


def instant_s(text: str, zone: tzinfo | None, place: str) -> float:
    """An ISO time in Unix seconds. One without an offset is in `zone`, unless a clock change makes it unclear."""
    cleaned = text.strip()
    if parts := _YEAR_FIRST.fullmatch(cleaned):
        year, month, day, hour, rest = parts.groups()
        cleaned = f"{year}-{month:0>2}-{day:0>2}T{hour:0>2}{rest.upper().replace(' ', '').replace('UTC', 'Z')}"
    try:
        moment = datetime.fromisoformat(cleaned)
    except ValueError:
        raise InputError(place, f"{quoted(text)} is not a date and time with the year first", TIME_FIX) from None
    if not 1990 <= moment.year <= 2200:
        raise InputError(place, f"{quoted(text)} is not between the years 1990 and 2200", TIME_FIX)
    if moment.tzinfo is not None:
        return moment.timestamp()
    if zone is None:
        raise InputError(place, f"{quoted(text)} has no UTC offset", TIME_FIX)
    first_s, second_s = (moment.replace(tzinfo=zone, fold=fold).timestamp() for fold in (0, 1))
    if first_s != second_s:
        what = "occurs twice" if first_s < second_s else "does not exist"
        raise InputError(place, f"{quoted(text)} {what} in {zone}, where the clocks change then", TIME_FIX)
    return first_s


def zone_called(name: str, error: Callable[[str], InputError]) -> zoneinfo.ZoneInfo:
    """The time zone of this name. For an unknown one, it raises what `error` makes of a suggested fix."""
    try:
        return zoneinfo.ZoneInfo(name)
    except (zoneinfo.ZoneInfoNotFoundError, ValueError, OSError, RecursionError):  # a dotted name is imported
        hint = suggest(name[:100], zoneinfo.available_timezones())
        raise error(hint if hint.startswith("Did") else ZONE_FIX) from None


def typed_zone(name: str) -> zoneinfo.ZoneInfo:
    """The value of an option --timezone."""
    return zone_called(name, lambda fix: InputError("--timezone", f"{quoted(name)} is not a time zone", fix))


def iso(utc_s: float, zone: tzinfo) -> str:
    return datetime.fromtimestamp(round(utc_s), zone).isoformat()


def spoken(utc_s: float, zone: tzinfo, year: bool = False) -> str:
    """A time for a sentence, like "Sat 09 Jan 06:00". An hour that comes twice gets the name of its zone."""
    local = datetime.fromtimestamp(round(utc_s), zone)
    twice = local.replace(fold=0).utcoffset() != local.replace(fold=1).utcoffset()
    day = "%a %d %b %Y" if year else "%a %d %b"
    clock = "%H:%M %Z" if twice else "%H:%M"
    return local.strftime(f"{day} {clock}")
