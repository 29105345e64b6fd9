"""What publishers' programs answer: JSON and XML, with no unit, several series, or a slip at a clock change."""

import json
from datetime import UTC, datetime

import pytest

from tests.files import BERLIN
from tests.valleyfill.parsing.prices.test_layouts import MWH, SPANS, T0, T1, T2, read
from valleyfill.model.errors import InputError
from valleyfill.model.tables import Span
from valleyfill.parsing.prices.price_file import Hints, read_price_file

HOUR = 3600


def utc(at_s):
    return f"{datetime.fromtimestamp(at_s, UTC):%FT%H:%M}Z"


def entries(time="time", price="price", values=(0.2, -0.1), **rest):
    return [{time: utc(at_s), price: value, **rest} for at_s, value in zip((T0, T1), values, strict=True)]


def market_document(*series, start_s=T0, end_s=T2):
    body = "".join(
        f"<TimeSeries><currency_Unit.name>EUR</currency_Unit.name><price_Measure_Unit.name>MWH</price_Measure_Unit.name>"
        f"{tags}<Period><timeInterval><start>{utc(start_s)}</start><end>{utc(end_s)}</end></timeInterval>"
        f"<resolution>{resolution}</resolution>"
        + "".join(f"<Point><position>{n}</position><price.amount>{p}</price.amount></Point>" for n, p in points.items())
        + "</Period></TimeSeries>"
        for tags, resolution, points in series
    )
    return f'<?xml version="1.0"?><Publication_MarketDocument xmlns="urn:x">{body}</Publication_MarketDocument>'


def sequence(number):
    tag = "classificationSequence_AttributeInstanceComponent.position"
    return f"<{tag}>{number}</{tag}>"


HOURLY = market_document(("", "PT60M", {1: 200, 2: -100}))
TWO_AUCTIONS = market_document((sequence(1), "PT60M", {1: 200, 2: -100}), (sequence(2), "PT60M", {1: 5, 2: 6}))
TWO_HOMES = {
    "homes": [{"plan": {"today": found[:1], "tomorrow": found[1:]}} for found in (entries(values=(7, 8)), entries())]
}
ACROSS = ";" + ";".join(map(str, range(1, 25)))
WHOLE_DAY = [200, -100, *[""] * 22]
ANSWERS = {
    "a market document": (HOURLY, {}),
    "one of two auctions": (TWO_AUCTIONS, {"series": ("sequence 1",)}),
    "other XML": (
        f'<day unit="EUR/MWh"><p from="{utc(T0)}"><price>200</price></p>'
        f'<p from="{utc(T1)}"><price>-100</price></p></day>',
        {},
    ),
    "one of two homes, over both days": (TWO_HOMES, {"series": ("homes.1",), "unit": "kWh"}),
    "a series deep within a dated wrapper": (
        {"data": [{"since": utc(T0), "unit": "$/MWh", "results": [{"rows": [[utc(T0), 200], [utc(T1), -100]]}]}]},
        {},
    ),
    "a date above its hours": (
        {"date": "2027-01-14", "rows": [{"hour": n, "EUR/MWh": p} for n, p in enumerate(WHOLE_DAY)]},
        {},
    ),
    "a key for each hour": (
        [{"values": {f"Hour{n:02}": p for n, p in enumerate(WHOLE_DAY, 1)}, "date": "2027-01-14"}],
        MWH,
    ),
    "a second late, beside an end under another name": (
        [{"market_time": utc(s + HOUR), "start": utc(s)[:-1] + ":01Z", "p/kWh": p} for s, p in ((T0, 20), (T1, -10))],
        {},
    ),
    "ends, as the range beside them shows": (
        "at,hours,EUR/MWh\n2027-01-14 01:00,00:00 - 01:00,200\n2027-01-14 02:00,01:00 - 02:00,-100",
        {},
    ),
    "starts, as the range beside them shows": (
        "at,hours,EUR/MWh\n2027-01-14 00:00,00:00 - 01:00,200\n2027-01-14 01:00,01:00 - 02:00,-100",
        {},
    ),
    "a local end beside that in UTC": (
        "Slot,UTCSlotEnd,EUR/MWh\n2027-01-14 01:00,2027-01-14 00:00,200\n2027-01-14 02:00,2027-01-14 01:00,-100",
        {"zone": None},
    ),
    "a column that names the zone": (
        "time,timezone,EUR/MWh\n2027-01-14 01:00,Europe/Helsinki,200\n2027-01-14 02:00,Europe/Helsinki,-100",
        {},
    ),
    "a column of offsets": ("time,offset,EUR/MWh\n2027-01-14 01:00,+02:00,200\n2027-01-14 02:00,+02:00,-100", {}),
    "a grade is no price": (entries(price="amount", price_level=3, unit="EUR/kWh"), {}),
    "a share is no price": (entries(price="per_kwh", renewables=30, unit="$/kWh"), {}),
    "no header, and the date in three columns": (
        "DAY;\n" + "".join(f"2027;01;14;{n};{p};\n" for n, p in enumerate(WHOLE_DAY, 1)) + "*",
        MWH,
    ),
    "the date in the title, and the hours across": (
        f"Market;Issued: 13/01/2027 - 13:00;14/01/2027\n\n{ACROSS}\nPrice (EUR/MWh);200;-100\nSold (MWh);5;6\n",
        {},
    ),
    "Shift-JIS, and hours under an unknown heading": (
        (
            "日付,コード,プライス(円/kWh)\n"
            + "".join(f"2027/1/14,{n},{p and p / 1000}\n" for n, p in enumerate(WHOLE_DAY, 1))
        ).encode("cp932"),
        {},
    ),
    "a table typed much like ours": (f"Timestamp,Price\n{utc(T0)},0.2\n{utc(T1)},-0.1", {}),
}


@pytest.mark.parametrize("name", ANSWERS)
def test_one_day_in_many_answers(name):
    content, hints = ANSWERS[name]
    assert read(content, **hints) == SPANS


@pytest.mark.parametrize(
    "content",
    [
        pytest.param(entries("startDate"), id="other keys"),
        pytest.param({"ok": True, "data": entries()}, id="our keys within an answer"),
        pytest.param({"prices": entries(values=(20, 10))}, id="our keys under one name, as high as cents"),
        pytest.param(entries(price="pricePerKwh", values=(20, 10)), id="a price per kWh, as high as cents"),
        pytest.param(entries(area="FI"), id="further keys"),
        pytest.param(entries(price="perKwh"), id="per kWh of no currency"),
        pytest.param(f"Timestamp,Price\n{utc(T0)},20\n{utc(T1)},10", id="much like ours, as high as cents"),
        pytest.param(f"In cents\ntime,price\n{utc(T0)},20\n{utc(T1)},10", id="ours, under a title that names a coin"),
    ],
)
def test_an_answer_that_names_no_unit_is_asked_about(content):
    with pytest.raises(InputError, match="Pass --unit"):
        read(content)


@pytest.mark.parametrize(
    "content",
    [entries(values=(20, 30)), entries("start", values=(20, 30)), f"time,price,note\n{utc(T0)},20,a\n{utc(T1)},30,b"],
)
def test_our_own_table_is_per_kwh_however_high(content):
    assert [span.value for span in read(content)] == [20, 30]


def test_one_message_asks_everything():
    table = "day,area,low,high\n01/02/2027 00:00,north,1,2\n01/02/2027 00:00,south,3,4\n"
    with pytest.raises(
        InputError, match=r'5 things open.*"north", "south".*"low", "high".*--unit.*--dates.*--timezone'
    ):
        read(table, zone=None)


@pytest.mark.parametrize(("curve", "hours"), [("A03", [0, 1, 2, 3]), ("A01", [0, 2])])
def test_a_missing_point_repeats_the_price_only_where_the_curve_says_so(curve, hours):
    document = market_document((f"<curveType>{curve}</curveType>", "PT1H", {1: 100, 3: 300}), end_s=T0 + 4 * HOUR)
    assert read(document) == tuple(Span(T0 + h * HOUR, T1 + h * HOUR, 0.1 if h < 2 else 0.3) for h in hours)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (TWO_AUCTIONS, '"sequence 1", "sequence 2"'),
        (json.dumps(TWO_HOMES), '"homes.0", "homes.1"'),
        (json.dumps({"buy": entries(), "sell": entries(price="rate")}), 'several tables.*"buy", "sell"'),
        (HOURLY.replace("?>", '?><!DOCTYPE a [<!ENTITY b "200">]>').replace(">200<", ">&b;<"), "has a DOCTYPE"),
        (HOURLY.replace("price.amount", "quantity"), "period 1: a point has no price"),
        (HOURLY.replace(">2<", ">3<"), 'position "3" is outside'),
        (HOURLY[:-40], "bad XML"),
        ("<a>" * 50, "nested too deeply"),
        ("<!DOCTYPE html><html><body>Log in", "a web page"),
        (
            "<Acknowledgement_MarketDocument><Reason><text>No data</text></Reason></Acknowledgement_MarketDocument>",
            "No data",
        ),
        (json.dumps({"error": {"code": 429, "retry": utc(T0)}}), "no rows with a date and a price"),
    ],
    ids=lambda value: value[:20],
)
def test_an_answer_that_is_unclear_or_wrong_gets_a_message(content, message):
    with pytest.raises(InputError, match=message):
        read(content)


@pytest.mark.parametrize(
    ("header", "night", "day"),
    [
        ("stop", "2027-01-14 06:00", "2027-01-15 00:00"),
        ("amaiera", "2027-01-14 06:00", "2027-01-15 00:00"),
        ("to", "06:00", "24:00"),
        ("duration", "360", "1080"),
        ("Duration (h)", "6", "18"),
    ],
)
def test_no_column_that_says_how_long_a_price_lasts_is_dropped(header, night, day):
    table = f"time,{header},EUR/kWh\n2027-01-14 00:00,{night},0.1\n2027-01-14 06:00,{day},0.3"
    assert read(table) == (Span(T0, T0 + 6 * HOUR, 0.1), Span(T0 + 6 * HOUR, T0 + 24 * HOUR, 0.3))


def test_a_date_beside_the_end_is_read():
    table = "Start date,Start time,End date,End time,EUR/kWh\n2027-01-14,00:00,2027-01-16,06:00,0.1"
    assert read(table) == (Span(T0, T0 + 54 * HOUR, 0.1),)


def test_an_amount_beside_the_price_is_pointed_out():
    file = read_price_file(f"time,price,tax\n{utc(T0)},0.2,0.1".encode(), "p", Hints())
    assert file.notes == ('The price is "price" alone, without "tax".',)


def on(day, *rows):
    return "\n".join(["start,end,price", *(row.replace("D", f"{day} ") for row in rows)])


@pytest.mark.parametrize(
    ("table", "hours", "prices", "note"),
    [
        (
            on("2027-03-28", "D00:00,D01:00,1", "D01:00,2027-03-27 02:00,2", "D03:00,D04:00,3"),
            [0, 1, 2],
            [1, 2, 3],
            "line 3: its end",
        ),
        (
            on("2027-03-28", "D00:00,D01:00,1", "D01:00,D05:00,2", "D03:00,D04:00,3"),
            [0, 1, 2],
            [1, 2, 3],
            "line 3: its end",
        ),
        (
            on("2027-03-28", "D00:00,,1", "D01:00,,2", "D02:00,,2", "D03:00,,3"),
            [0, 1, 2],
            [1, 2, 3],
            "line 4: the clocks",
        ),
        (
            on("2027-03-28", "D00:00,,1", "D01:00,,2", "D02:00,,3", "D04:00,,4"),
            [0, 1, 2, 3],
            [1, 2, 3, 4],
            "line 4: its time",
        ),
        (
            on("2026-10-25", "D00:00+02,,1", "D01:00+02,,2", "D02:00+02,,3", "D02:00+02,,4", "D03:00+01,,5"),
            [0, 1, 4],
            [1, 2, 5],
            "two prices",
        ),
    ],
    ids=["an end too early", "an end too late", "a filler", "named by the old clock", "a stale offset"],
)
def test_one_slip_at_a_clock_change_does_not_cost_the_file(table, hours, prices, note):
    file = read_price_file(table.encode(), "p", Hints(BERLIN))
    midnight_s = datetime.fromisoformat(table.split("\n")[1][:10]).replace(tzinfo=BERLIN).timestamp()
    starts_s = [midnight_s + hour * HOUR for hour in hours]
    assert file.table.spans == tuple(Span(s, s + HOUR, p) for s, p in zip(starts_s, prices, strict=True))
    assert note in " ".join(file.notes)


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (on("2027-03-21", "D00:00,D01:00,1", "D01:00,D00:00,2"), "ends before it starts"),
        (on("2027-03-28", "D01:00,,1", "D02:00,,2", "D03:00,,3"), "does not exist.*one offset all year"),
    ],
    ids=["on another day", "a market with no summer time"],
)
def test_other_slips_are_refused(table, message):
    with pytest.raises(InputError, match=message):
        read(table)
