import pytest

from tests.files import BERLIN, at
from valleyfill.model.errors import InputError
from valleyfill.model.tables import Span
from valleyfill.parsing.prices.price_file import read_prices

CLEAN = "time,price\n2027-01-11T01:00+01:00,0.2\n2027-01-11T02:00+01:00,-0.1\n2027-01-11T04:00+01:00,0.15\n"
SPANS = (Span(at("1:00"), at("2:00"), 0.2), Span(at("2:00"), at("3:00"), -0.1), Span(at("4:00"), at("5:00"), 0.15))
HEADER, *ROWS = CLEAN.splitlines()


@pytest.mark.parametrize(
    "data",
    [
        pytest.param(CLEAN.encode(), id="clean, with a gap that stays one"),
        pytest.param(CLEAN.replace("\n", "\r\n").encode("utf-8-sig"), id="Notepad"),
        pytest.param(CLEAN.replace(",", "\t").encode("utf-16"), id="Excel's Unicode text"),
        pytest.param(("Börse\n\n" + CLEAN.replace(",", ";").replace(".", ",")).encode("cp1252"), id="German Excel"),
        pytest.param(CLEAN.replace("+01:00", "").replace("T", " ").upper().encode(), id="local times, capitals"),
        pytest.param("\n".join([HEADER, *ROWS[::-1], ROWS[0], ",", ""]).encode(), id="unsorted and repeated"),
        pytest.param((CLEAN + "2027-01-11T03:00+01:00,\n").encode(), id="a row with no price"),
        pytest.param((CLEAN + "2027-01-11T03:00+01:00,NaN\n").encode(), id="a data frame's gap"),
        pytest.param(
            b'[{"time": "2027-01-11T00:00Z", "price": 0.2}, {"time": "2027-01-11T01:00Z", "price": "-0.1"},'
            b'{"time": "2027-01-11T03:00Z", "end": "2027-01-11T04:00Z", "price": 0.15}]',
            id="JSON",
        ),
    ],
)
def test_the_same_prices_however_they_are_saved(data):
    assert read_prices(data, "p.csv", BERLIN).spans == SPANS


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (CLEAN.replace("-0.1", "cheap"), 'line 3: price is "cheap", not a number'),
        (CLEAN.replace("-0.1", "inf"), "line 3: price is"),
        (CLEAN.replace("0.2", "0,2"), "line 2: the row has more cells than the header"),
        (CLEAN.replace("0.2", '"1,200"'), "line 2: .* can be read in two ways"),
        (CLEAN + "2027-01-11T00:00Z,0.9\n", "line 5: this time has another value at p.csv, line 2"),
        ("time,price\n01/02/2027 00:00,1\n", "line 2: .* day or the month first"),
        ("time,price\n2026-10-25 02:00,1\n", "line 2: .* occurs twice in Europe/Berlin"),
        ("time,price\n2027-03-28 02:30,1\n", "line 2: .* does not exist"),
        ("when,cost\n", 'has the header "time,price"'),
        ("time,price\n", "no rows"),
        ("[" * 100_000, "nested too deeply"),
        ("PK\x03\x04\0\0", "cannot be unpacked"),
        ("\x7fELF\0\0", "not a text file"),
    ],
    ids=lambda value: value[-30:],
)
def test_a_wrong_table_is_refused_with_its_place(text, message):
    with pytest.raises(InputError, match=f"^p.csv.*{message}"):
        read_prices(text.encode(), "p.csv", BERLIN)
