"""A file past a limit is refused before it is loaded."""

import gzip
import io
import tracemalloc
import zipfile

import pytest

from tests.valleyfill.parsing.prices.test_layouts import T0, workbook, zipped
from tests.valleyfill.parsing.prices.test_publishers_answers import market_document
from valleyfill.model.errors import InputError
from valleyfill.parsing.caps.cap_file import read_cap
from valleyfill.parsing.logs.sessions import read_sessions
from valleyfill.parsing.prices.price_file import MAX_ROWS, read_prices
from valleyfill.parsing.sheets import unpacking
from valleyfill.parsing.sheets.size_limits import SizeLimits

OVER = MAX_ROWS + 1
ROW = b"1800000000,1\n"


def with_sheet(rows, before=b""):
    saved = io.BytesIO()
    with (
        zipfile.ZipFile(io.BytesIO(workbook([["time"]]))) as old,
        zipfile.ZipFile(saved, "w", zipfile.ZIP_DEFLATED) as new,
    ):
        for name in old.namelist():
            sheet = before + b"<worksheet><sheetData>" + rows + b"</sheetData></worksheet>"
            new.writestr(name, sheet if name.endswith("sheet1.xml") else old.read(name))
    return saved.getvalue()


def many_members():
    saved = io.BytesIO()
    with zipfile.ZipFile(saved, "w") as archive:
        for number in range(1001):
            archive.writestr(str(number), "")
    return saved.getvalue()


FILES = {
    "CSV": (lambda: b"time,price\n" + ROW * OVER, "over 2,000,000 rows"),
    "CSV with the line ends of old Macs": (lambda: b"time,price\r" + b"1,1\r" * OVER, "over 2,000,000 rows"),
    "UTF-16": (lambda: ("time,price\n" + "1,1\n" * OVER).encode("utf-16"), "over 2,000,000 rows"),
    "one line": (lambda: b"1," * OVER, "a line is over 1 MB"),
    "wide rows": (lambda: (b"," * 1000 + b"1\n") * 20_001, "over 20,000,000 cells"),
    "JSON objects": (lambda: b"[" + b"{}," * OVER + b"{}]", "over 2,000,000 entries"),
    "JSON's parallel lists": (lambda: b'{"price": [' + b"1," * MAX_ROWS + b"1]}", "over 2,000,000 entries"),
    "XML": (lambda: b"<a>" + b"<b/>" * OVER + b"</a>", "over 2,000,000 XML elements"),
    "one point for a century": (
        lambda: market_document(("<curveType>A03</curveType>", "PT1M", {1: 1}), end_s=T0 + 3 * 10**9).encode(),
        "over 2,000,000 intervals",
    ),
    "a workbook of one wide row": (lambda: with_sheet(b"<row>" + b"<c/>" * 10**6 + b"</row>"), "too wide"),
    "a workbook with entities": (lambda: with_sheet(b"", b'<!DOCTYPE a [<!ENTITY b "c">]>'), "XML entities"),
    "a zip of many files": (many_members, "over 1000 files"),
    "a gzip that unpacks too far": (lambda: gzip.compress(bytes(10**6)) * 129, "over 128 MB, unpacked"),
}


def peak_bytes(read, message):
    tracemalloc.start()
    try:
        with pytest.raises(InputError, match=message):
            read()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("name", FILES)
def test_prices_past_a_limit_are_never_loaded(name):
    make, message = FILES[name]
    data = make()
    assert peak_bytes(lambda: read_prices(data, "p", None), message) < 8e6


@pytest.mark.parametrize("pack", [zipped, gzip.compress])
def test_an_archive_of_too_many_rows_is_only_unpacked(pack):
    plain = b"time,price\n" + b"1,1\n" * OVER
    data = pack(plain)
    assert peak_bytes(lambda: read_prices(data, "p", None), "over 2,000,000 rows") < 4 * len(plain)


def test_logs_and_caps_past_their_limit_are_never_loaded():
    lines = b"time,kw\n" + ROW * 200_001
    book = with_sheet(b"<row><c><v>1</v></c></row>" * 200_100)
    for data in (lines, book):
        assert peak_bytes(lambda data=data: read_sessions(data, "log", None), "over 200,000 rows") < 12e6
    assert peak_bytes(lambda: read_cap(lines, "cap", None, 0), "over 200,000 rows") < 1e6


def test_a_cap_of_very_many_columns_is_refused():
    with pytest.raises(InputError, match="over 400 columns"):
        read_cap(b"kw," * 5000 + b"\n" + b"1," * 5000, "cap", None, 0)


def test_a_file_just_at_the_limit_is_read():
    content = "time,price\n# a remark\n" + "1,1\n,\n\n" * 10
    assert unpacking.opened(content.encode(), "p", SizeLimits(1000, 10, 100)).content == content
    with pytest.raises(InputError, match="over 9 rows"):
        unpacking.opened(content.encode(), "p", SizeLimits(1000, 9, 100))
