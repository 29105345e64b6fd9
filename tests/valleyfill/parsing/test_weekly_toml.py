from datetime import datetime

import pytest

from tests.files import BERLIN, at
from valleyfill.model.errors import InputError
from valleyfill.model.tables import Span
from valleyfill.parsing.caps.cap_file import read_cap, read_load, room_beside
from valleyfill.parsing.prices.price_file import read_prices
from valleyfill.parsing.weekly_toml import is_weekly, read_weekly

TARIFF = """
price = 0.30
[[band]]
days = "Mon-Fri"
from = "22:00"
until = "6:10"
price = 0.10
[[band]]
season = "15 Nov - Feb"
from = "17:00"
until = "23:00"
price = 0.50
"""


@pytest.mark.parametrize(
    ("local", "price"),
    [
        pytest.param("2027-07-09 22:00", 0.1, id="Friday night, in summer time"),
        pytest.param("2027-07-10 06:09", 0.1, id="runs into Saturday"),
        pytest.param("2027-07-10 06:10", 0.3, id="and ends to the minute"),
        pytest.param("2027-07-12 05:00", 0.3, id="Sunday night is not in it"),
        pytest.param("2027-11-14 18:00", 0.3, id="before the season"),
        pytest.param("2027-11-15 22:30", 0.5, id="the later band wins"),
        pytest.param("2028-02-29 18:00", 0.5, id="the season runs over the new year"),
        pytest.param("2028-03-01 18:00", 0.3, id="after the season"),
    ],
)
def test_a_weekly_tariff(local, price):
    at_s = datetime.fromisoformat(local).replace(tzinfo=BERLIN).timestamp()
    assert is_weekly(TARIFF.encode("utf-16"))
    table = read_weekly(TARIFF.encode(), "t.toml", BERLIN, "price").table(at_s - 200_000, at_s + 200_000)
    assert table.mean(at_s, at_s + 60) == price


def test_a_night_band_is_an_hour_longer_when_the_clocks_go_back():
    start_s = datetime(2026, 10, 25, tzinfo=BERLIN).timestamp()
    weekly = read_weekly(b'kw = 9\n[[band]]\nfrom = "0:00"\nuntil = "6:00"\nkw = 20', "c.toml", BERLIN, "kw")
    assert weekly.table(start_s, start_s + 86_400).spans[0] == Span(start_s, start_s + 7 * 3600, 20)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('until = "6:10"', "", "band.until is missing"),
        ("Feb", "30 Feb", "line 9: band.season"),
        ("days", "dyas", "days"),
    ],
)
def test_a_wrong_tariff_is_refused_with_its_place(old, new, message):
    with pytest.raises(InputError, match=message):
        read_weekly(TARIFF.replace(old, new).encode(), "t.toml", BERLIN, "price")


def test_a_share_of_the_peak_less_the_other_load():
    data = b"time,Load (MW)\n2027-01-11 00:00,0.1\n2027-01-11 01:00,0.2\n"
    load = read_load(data, "l.csv", BERLIN)
    assert room_beside(load, "l.csv", 0.75, None).table.spans == (
        Span(at("0:00"), at("1:00"), 50),
        Span(at("1:00"), at("2:00"), 0),
    )
    assert [span.value for span in room_beside(load, "l.csv", 1, 300).table.spans] == [200, 100]
    with pytest.raises(InputError, match="load_kw or load_mw"):
        read_load(data.replace(b" (MW)", b""), "l.csv", BERLIN)


def test_the_papers_caps_follow_from_its_load(real_data):
    case = real_data / "cases" / "paper"
    for share in (100, 75):
        room = room_beside(read_load((case / "load.csv").read_bytes(), "load", None), "load", share / 100, None).table
        cap = read_cap((case / f"cap-{share}.csv").read_bytes(), "cap", None, 0)
        assert [span.value for span in room.spans] == pytest.approx([span.value for span in cap.spans], abs=1)


def test_a_weekly_tariff_is_named_where_a_table_is_needed():
    with pytest.raises(InputError, match=r"this is a weekly tariff.*for the coming week\.$"):
        read_prices(TARIFF.encode(), "t.toml", BERLIN)
