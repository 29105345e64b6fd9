"""Layouts of many publishers, each in a few rows, and what must be asked rather than guessed."""

import gzip
import io
import json
import random
import zipfile
from datetime import UTC, date, datetime, time
from zoneinfo import ZoneInfo

import openpyxl
import pytest

from tests.files import BERLIN, at
from valleyfill.model.errors import InputError
from valleyfill.model.tables import Span
from valleyfill.parsing.prices.price_file import Hints, read_price_file

T0, T1, T2 = (int(at(clock, 3)) for clock in ("0:00", "1:00", "2:00"))  # 14 January 2027
SPANS = (Span(T0, T1, 0.2), Span(T1, T2, -0.1))
MWH = {"unit": "EUR/MWh"}


def read(content, zone=BERLIN, max_bytes=10**6, **hints):
    content = json.dumps(content) if isinstance(content, dict | list) else content
    data = content.encode() if isinstance(content, str) else content
    return read_price_file(data, "p.csv", Hints(zone, **hints), max_bytes).table.spans


def workbook(*sheets):
    book = openpyxl.Workbook()
    saved = io.BytesIO()
    for rows in sheets:
        sheet = book.create_sheet()
        for row in rows:
            sheet.append(row)
    book.save(saved)
    return saved.getvalue()


def zipped(data):
    saved = io.BytesIO()
    with zipfile.ZipFile(saved, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("p.csv", data)
    return saved.getvalue()


PLAIN = "time,price\n2027-01-14 00:00,0.2\n2027-01-14 01:00,-0.1\n"
LAYOUTS = {
    "month names, am and pm": (
        "Start date;Price [€/MWh]\nJan 14, 2027 12:00 AM;200.00\nJan 14, 2027 1:00 AM;-100\n",
        {},
    ),
    "cents, a range of hours": ("Datum;Zeit;Preis ct/kWh\n14.01.27;00:00-01:00;20,0\n14.01.27;01:00-02:00;-10,0\n", {}),
    "from and to beside a date": ("Date,From,To,p/kWh\n14/01/2027,00:00,01:00,20\n14/01/2027,01:00,02:00,-10\n", {}),
    "hours from 1": ("Fecha;Hora;Precio €/MWh\n14/01/2027;1;200\n14/01/2027;2;-100\n", {}),
    "hours from 0": ("date,hour,price_eur_per_kwh\n20270114,0,0.2\n20270114,1,-0.1\n", {}),
    "interval ends": ("Interval Ending,LMP ($/MWh)\n01/14/2027 01:00,$200.00\n01/14/2027 02:00,($100.00)\n", {}),
    "ends that only the operator knows of": (
        PLAIN.replace("01:00", "02:00").replace("00:00", "01:00"),
        {"marks_end": True},
    ),
    "ends a second early": (
        "start,end,price\n2027-01-14 00:00,2027-01-14 00:59:59,0.2\n2027-01-14 01:00,2027-01-14 01:59:59,-0.1",
        {},
    ),
    "UTC beside local time, two currencies": (
        "HourUTC;HourDK;PriceArea;SpotPriceDKK;SpotPriceEUR\n2027-01-14 00:00;2027-01-14 01:00;DK1;-745,0;-100\n"
        "2027-01-13 23:00;2027-01-14 00:00;DK1;1.490,0;200\n2027-01-13 23:00;2027-01-14 00:00;DK2;7;1\n",
        MWH | {"series": ("dk1",)},
    ),
    "a nodal price beside its parts": (
        "Time Stamp,Time Zone,Name,PTID,LBMP ($/MWHr),Marginal Cost Losses ($/MWHr),Marginal Cost Congestion ($/MWHr)\n"
        "01/13/2027 18:00,EST,WEST,61752,200,1,2\n01/13/2027 19:00,EST,WEST,61752,-100,1,2\n",
        {},
    ),
    "units under the header, totals under the table": (
        "Report,2027-01-13\n\nDate,Day-ahead\n,EUR/MWh\n2027-01-14 00:00,200\n2027-01-14 01:00,-100\nAverage,50\n",
        {},
    ),
    "a column of units": ("time,value,unit\n2027-01-14 00:00,20,øre/kWh\n2027-01-14 01:00,-10,øre/kWh\n", {}),
    "no header": ("2027-01-13T23:00:00Z,23:00,A,20\n2027-01-14T00:00:00Z,00:00,A,-10\n", {"unit": "p/kWh"}),
    "a column for each hour": (
        f"Day,{','.join(f'Hour {h}' for h in range(1, 25))},Base\n14.01.2027,200,-100{',' * 23}50\n",
        MWH,
    ),
    "a spreadsheet's day numbers": ("time,price\n46401,0.2\n46401.0416667,-0.1\n", {}),
    "parallel lists": ({"unix_seconds": [T0, T1], "price": [200, -100], "unit": "EUR / MWh"}, {}),
    "pairs": ({"meta": {"version": 1}, "series": [[T0 * 1000, 200], [T1 * 1000, -100], [T2 * 1000, None]]}, MWH),
    "times as keys": ({"2027-01-14T00:00+01:00": 0.2, "2027-01-14T01:00+01:00": -0.1}, {}),
    "today and tomorrow": (
        {
            "data": {
                "today": [{"startsAt": "2027-01-13T23:00Z", "total": 0.2, "tax": 0}],
                "tomorrow": [{"startsAt": "2027-01-14T00:00Z", "total": -0.1, "tax": 0}],
            }
        },
        {"unit": "kWh", "series": ("total",)},
    ),
    "a workbook with a sheet a row": (
        workbook(
            [["About"]],
            *([["Day", "Time", "EUR/MWh"], [date(2027, 1, 14), time(h), p]] for h, p in ((0, 200), (1, -100))),
        ),
        {},
    ),
    "each line saved as one cell": ('"time,""price"""\n"2027-01-14 00:00,""0.2"""\n"2027-01-14 01:00,-0.1"', {}),
    "the day above its hours": ("MTU,NL\n,[EUR/MWh]\n14.01.2027,\n00:00 - 01:00,200\n01:00 - 02:00,-100", {}),
    "a data frame's series": (",0\n2027-01-14 00:00:00+01:00,200\n2027-01-14 01:00:00+01:00,-100", MWH),
    "a date in three columns": ("Year,Month,Day,Hour,EUR/MWh\n2027,1,14,0,200\n2027,1,14,1,-100", {}),
    "the currency in each cell": ("MTU,Price [Currency/MWh]\n14.01.2027 00:00,200 EUR\n14.01.2027 01:00,-100 EUR", {}),
    "zip": (zipped(PLAIN), {}),
    "gzip": (gzip.compress(PLAIN.encode()), {}),
}


@pytest.mark.parametrize("name", LAYOUTS)
def test_one_day_in_many_layouts(name):
    content, hints = LAYOUTS[name]
    assert read(content, **hints) == SPANS


@pytest.mark.parametrize(
    ("content", "hints", "message"),
    [
        (PLAIN, {"zone": None}, "Pass --timezone"),
        (PLAIN.replace("price", "RRP"), {}, "Pass --unit"),
        (PLAIN.replace("price", "price (?re/kWh)"), {}, "Pass --unit"),
        ("Prices per MWh, in cents/kWh below\nin EUR/MWh\nin p/kWh\n" + PLAIN, {}, "Pass --unit"),
        (PLAIN.replace("price", "p/kWh"), MWH, "--unit says otherwise"),
        (PLAIN, {"unit": "euros"}, "not a unit of price"),
        ("time,SE3,SE4\n2027-01-14 00:00,1,2\n", MWH, 'one of: "SE3", "SE4"'),
        ("time,SE3,SE4\n2027-01-14 00:00,1,2\n", MWH | {"series": ("SE5",)}, 'no series "SE5".*"SE3", "SE4"'),
        ("time,name,price\n2027-01-14 00:00,a,1\n2027-01-14 00:00,b,2\n", {}, 'one of: "a", "b"'),
        ("time,price\n01/02/2027 00:00,1\n01/02/2027 01:00,1\n", {}, "Pass --dates"),
        ("time;price\n2027-01-14 00:00;1,5\n2027-01-14 01:00;1.200\n", {}, "line 3: .* two ways"),
        ("date,period,price\n2027-01-14,1,5\n2027-01-14,2,5", MWH, "how long its periods are"),
        (PLAIN + "tomorrow,0.3\n", {}, 'line 4: "tomorrow" is not a date'),
        (PLAIN.replace("2027-01-14 00:00", "2027-13-14 00:00"), {}, "line 2"),
        (PLAIN.replace("2027-01-14 00:00", "today"), {}, 'line 2: "today" is not a date'),
        ("x" * 1_000_001, {}, "over 1 MB"),
        (zipped(b"0" * 1_000_001), {}, "over 1 MB, unpacked"),
        (gzip.compress(b"0" * 1_000_001), {}, "over 1 MB, unpacked"),
        (workbook([["x" * 30_000 + str(n)] for n in range(40)]), {}, "over 1 MB, unpacked"),
    ],
    ids=lambda value: value if isinstance(value, str) and len(value) < 40 else "",
)
def test_what_is_unclear_or_wrong_gets_a_message(content, hints, message):
    with pytest.raises(InputError, match=message):
        read(content, **hints)


def test_days_that_follow_each_other_settle_the_order_of_dates():
    for first, second in (("01/02/2027", "02/02/2027"), ("02/01/2027", "02/02/2027")):
        assert read(f"time,price\n{first} 23:00,1\n{second} 00:00,2\n")[0].start_s == at("23:00", 21)


@pytest.mark.parametrize("day", ["2026-10-25", "2027-03-28"])
@pytest.mark.parametrize("minutes", [5, 15, 60])
@pytest.mark.parametrize("style", ["starts", "newest first", "ends", "ranges", "numbered"])
def test_both_clock_changes_in_local_time(day, minutes, style):
    midnight = datetime.fromisoformat(day).replace(tzinfo=BERLIN)
    start_s = int(midnight.timestamp())
    step_s = minutes * 60
    starts_s = range(start_s, int(midnight.replace(day=midnight.day + 1).timestamp()), step_s)
    spans = tuple(Span(s, s + step_s, n) for n, s in enumerate(starts_s, 1))

    def local(utc_s):
        return f"{datetime.fromtimestamp(utc_s, BERLIN):%d.%m.%Y %H:%M}"

    header, label = {
        "ends": ("end", lambda span: local(span.end_s)),
        "ranges": ("time", lambda span: f"{local(span.start_s)} - {local(span.end_s)}"),
        "numbered": ("date,period", lambda span: f"{day},{span.value}"),
    }.get(style, ("time", lambda span: local(span.start_s)))
    rows = [f"{label(span)},{span.value}" for span in spans][:: -1 if style == "newest first" else 1]
    assert read("\n".join([f"{header},price", *rows]), unit="kWh") == spans


def test_a_repeated_hour_in_shuffled_rows_is_not_guessed():
    rows = [f"2026-10-25 {hour:02}:00,{price}" for price, hour in enumerate([*range(3), *range(2, 24)])]
    random.Random(0).shuffle(rows)
    with pytest.raises(InputError, match="occurs twice in Europe/Berlin"):
        read("\n".join(["time,price", *rows]))


def test_a_market_that_goes_from_hours_to_quarters_has_no_gaps():
    starts_s = [*range(T0, T0 + 86_400, 3600), *range(T0 + 86_400, T0 + 2 * 86_400, 900)]
    spans = read("time,price\n" + "".join(f"{datetime.fromtimestamp(s, UTC).isoformat()},1\n" for s in starts_s))
    assert [span.end_s for span in spans] == [*starts_s[1:], T0 + 2 * 86_400]


def test_the_files_own_zone_wins():
    assert read(PLAIN.replace("time", "time (CET/CEST)"), ZoneInfo("Europe/Helsinki"), unit="kWh") == SPANS


def test_no_damage_to_a_file_gives_anything_but_prices_or_a_message():
    dice = random.Random(0)
    pieces = [b"", b",", b";", b"\n", b'"', b"0", b"99", b"-", b"24:00", b"[", b"{}", b"null", b"\xb2", b" ", b"[]"]
    for content, hints in LAYOUTS.values():
        clean = (
            content
            if isinstance(content, bytes)
            else (content if isinstance(content, str) else json.dumps(content)).encode()
        )
        for _ in range(100):
            data = clean
            for _ in range(dice.randint(1, 3)):
                cut = dice.randrange(len(data) + 1)
                data = data[:cut] + dice.choice(pieces) + data[cut + dice.choice((0, 1, 2, 10)) :]
            try:
                spans = read(data, **hints)
            except InputError:
                continue
            assert spans
            assert all(span.start_s < span.end_s for span in spans)
