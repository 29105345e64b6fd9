"""Unpacks a file and tells its kind: lines of text, JSON, XML, or a workbook, whose cells it also reads."""

import gzip
import io
import itertools
import re
import warnings
import zipfile
import zlib
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import datetime, time, timedelta
from typing import Literal

from valleyfill.model.errors import InputError
from valleyfill.parsing import text
from valleyfill.parsing.sheets import size_limits
from valleyfill.parsing.sheets.size_limits import CUT_DOWN, SizeLimits

SNIFFED = 20_000  # how much of a file's start is looked at to tell its kind
_TOML = re.compile(r"""\s*(\[\[\s*band\s*\]\]|["']?(price|kw|timezone)["']?\s*=)""", re.IGNORECASE)
_MAX_MEMBERS = 1000
_MAX_COLUMNS = 400
_MAX_BOOK_ROWS = 4 * 1_048_576  # four full sheets
_DAY_ZERO = datetime(1899, 12, 31)  # noqa: DTZ001


@dataclass(frozen=True, slots=True)
class OpenedFile:
    """An unpacked file: its text, or the bytes of a workbook."""

    kind: Literal["workbook", "json", "xml", "lines"]
    content: str = ""
    workbook: bytes = b""


def opened(data: bytes, source: str, limits: SizeLimits) -> OpenedFile:
    """A file, or the one file in a zip or gzip archive, once it is known to be within the limits."""
    if len(data) > limits.unpacked_bytes:
        raise InputError(source, f"it is over {limits.unpacked_bytes // 10**6} MB", CUT_DOWN)
    try:
        data = _unpacked(data, source, limits.unpacked_bytes)
        if is_zip(data):
            size_limits.check_workbook(_archive(data, source, limits.unpacked_bytes), source, limits)
            return OpenedFile("workbook", workbook=data)
    except (zipfile.BadZipFile, zlib.error, EOFError, RuntimeError, ValueError, OSError, OverflowError) as error:
        raise InputError(source, f"it cannot be unpacked ({error})", "Download or save it again.") from None
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(source, "this is an old or locked Excel file", "Save it as .xlsx or CSV, with no password.")
    start = data[:SNIFFED].replace(b"\0", b"").lstrip(b"\xef\xbb\xbf\xff\xfe \t\r\n")
    if start[:1] == b"<":
        size_limits.check_xml(data, source, limits)
        return OpenedFile("xml", text.decode(data, source))
    if start[:1] == b"{" or (start[:1] == b"[" and not start[1:2].isalpha()):
        size_limits.check_json(data, source, limits)
        return OpenedFile("json", text.decode(data, source))
    size_limits.check_lines(data, source, limits)
    return OpenedFile("lines", text.decode(data, source))


def _unpacked(data: bytes, source: str, max_bytes: int) -> bytes:
    if data.startswith(b"\x1f\x8b"):
        # Its stated size may be false, so it is measured first, with nothing kept.
        size = 0
        with gzip.GzipFile(fileobj=io.BytesIO(data)) as stream:
            while block := stream.read(size_limits.BLOCK):
                size += len(block)
                if size > max_bytes:
                    raise _too_large(source, max_bytes)
            stream.rewind()
            return stream.read(size)
    if not is_zip(data):
        return data
    archive = _archive(data, source, max_bytes)
    if "xl/workbook.xml" in archive.namelist():
        return data
    files = [info for info in archive.infolist() if not info.filename.endswith("/") and "__MACOSX" not in info.filename]
    if len(files) != 1:
        raise InputError(source, f"it holds {len(files)} files", "Give one CSV, JSON, XML or .xlsx file.")
    with archive.open(files[0]) as member:
        return member.read(max_bytes)


def _archive(data: bytes, source: str, max_bytes: int) -> zipfile.ZipFile:
    if data.count(b"PK\x01\x02") > _MAX_MEMBERS:  # opening it would load its whole directory
        raise InputError(source, f"it holds over {_MAX_MEMBERS} files", "Give one CSV, JSON, XML or .xlsx file.")
    archive = zipfile.ZipFile(io.BytesIO(data))
    # zipfile yields no more of a member than its stated size.
    if sum(info.file_size for info in archive.infolist()) > max_bytes:
        raise _too_large(source, max_bytes)
    if any(info.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED) for info in archive.infolist()):
        raise NotImplementedError("its compression is unusual")
    return archive


def _too_large(source: str, max_bytes: int) -> InputError:
    return InputError(source, f"it is over {max_bytes // 10**6} MB, unpacked", CUT_DOWN)


def is_zip(data: bytes) -> bool:
    return data.startswith(b"PK\x03\x04")


def is_toml(content: str) -> bool:
    """Whether a text is a weekly tariff or cap, going by its keys."""
    return any(map(_TOML.match, content[:SNIFFED].split("\n")))


def worksheets(data: bytes, source: str) -> Iterator[tuple[str, Iterator[tuple[int, list[str]]]]]:
    """Each visible sheet's name, and its rows with their numbers."""
    try:
        import openpyxl
    except ImportError:
        raise InputError(source, "workbooks need openpyxl", "Save it as CSV, or run: pip install openpyxl") from None

    def damaged(error: Exception) -> InputError:
        return InputError(source, f"the workbook cannot be read ({str(error)[:80]})", "Save it again, or as CSV.")

    counted = itertools.count(1)  # over all sheets, with the empty rows that a file can claim at no cost

    def rows(cells: Iterator[tuple[object, ...]]) -> Iterator[tuple[int, list[str]]]:
        try:
            for number, row in enumerate(cells, 1):
                if next(counted) > _MAX_BOOK_ROWS or len(row) > _MAX_COLUMNS:
                    raise ValueError("a sheet is too large")
                yield number, [_text(value) for value in row]
        except Exception as error:  # openpyxl lets the errors of its parsers through
            raise damaged(error) from None

    with warnings.catch_warnings(action="ignore"):  # about styles, which do not matter here
        try:
            book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
        except Exception as error:
            raise damaged(error) from None
    for sheet in book.worksheets:
        if sheet.sheet_state == "visible":
            sheet.reset_dimensions()  # some writers state them wrongly
            yield sheet.title, rows(sheet.iter_rows(values_only=True))


def _text(value: object) -> str:
    if isinstance(value, datetime):
        # Excel holds times as fractions of a day, so 24:00 and longer durations fall on its first days.
        if value.year > 1900:
            return (value + timedelta(seconds=0.5)).replace(microsecond=0).isoformat()
        value = value.replace(tzinfo=None) - _DAY_ZERO
    if isinstance(value, time):
        value = timedelta(hours=value.hour, minutes=value.minute, seconds=value.second + value.microsecond / 1e6)
    if isinstance(value, timedelta):
        minutes, seconds = divmod(round(value.total_seconds()), 60)
        return "{}:{:02}".format(*divmod(minutes, 60)) + (f":{seconds:02}" if seconds else "")
    return "" if value is None else re.sub(r"\s+", " ", value) if isinstance(value, str) else str(value)
