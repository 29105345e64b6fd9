"""Each publisher's questions and answers, over HTTP on loopback."""

import gzip
import json
import logging
import statistics
import time
from datetime import UTC, datetime
from email.utils import formatdate

import pytest

from aggregator.config import read_config
from aggregator.feeds import web
from aggregator.feeds.fetch import fetch
from aggregator.feeds.web import FeedError
from tests.files import at, iso, write_fleet
from tests.publisher import energy_charts, publishing
from valleyfill.model.errors import InputError

TOKEN = "s3cret-T0KEN-0123456789"
NOON = at("12:00")
ROOF = {"source": "Forecast.Solar", "latitude": 52.5, "longitude": 13.4, "tilt": 35, "azimuth": -90, "kwp": 9.8}
CHARTS = {"source": "energy-charts", "zone": "de_lu"}
ENTSOE = {"source": "ENTSO-E", "zone": "DE-LU", "token_file": "token"}
TIBBER = {"source": "tibber", "token_file": "token"}
AMBER = {"source": "amber", "token_file": "token"}
OCTOPUS = {"source": "octopus", "zone": "c"}
ACKNOWLEDGEMENT = "<Acknowledgement_MarketDocument><Reason><text>{}</text></Reason></Acknowledgement_MarketDocument>"


@pytest.fixture
def ask(tmp_path):
    def ask(feed, answer, utc_s=NOON, path="", **config):
        (tmp_path / "token").write_text(f"\ufeff{TOKEN}\r\n")
        with publishing(answer) as publisher:
            ask.calls = publisher.calls
            feeds = [feed | {"url": publisher.url + path}]
            fleet = write_fleet(tmp_path, "mqtt://127.0.0.1:1", cap_kw=9, export_price=0, feed=feeds, **config)
            return fetch(read_config(fleet).feeds[0], utc_s)

    return ask


def noon_of(day):
    return datetime.fromisoformat(f"{day}T12:00Z").timestamp()


def utc(utc_s):
    return datetime.fromtimestamp(utc_s, UTC).isoformat().replace("+00:00", "Z")


def values(table):
    return [span.value for span in table.spans]


@pytest.mark.parametrize(
    ("feed", "file", "day", "count", "mean"),
    [
        (CHARTS, "site/feeds/energy_charts_DE-LU_2024-12-08.json", "2024-12-08", 24, 0.09907),
        (CHARTS, "more-prices/energy_charts.json", "2024-12-10", 48, 0.208236),
        (ENTSOE, "site/feeds/entsoe_DE-LU_2024_two_sequences.xml", "2024-10-06", 48, 0.069309),
        (ENTSOE, "site/feeds/entsoe_ES_2025_hourly_then_15min.xml", "2025-10-01", 240, 0.08349),
        ({"source": "energyzero"}, "site/feeds/energyzero_2025-12-17_15min.json", "2025-12-17", 288, 0.09275),
        (TIBBER, "site/feeds/tibber_2025-05-18.json", "2025-05-18", 48, 0.2809),
        (TIBBER, "more-prices/tibber_15min.json", "2025-09-19", 192, 0.272952),
        (OCTOPUS, "more-prices/octopus_unit_rates.json", "2025-05-13", 46, 0.196174),
    ],
)
def test_recorded_answers(ask, real_data, feed, file, day, count, mean):
    table = ask(feed, (real_data / "data" / file).read_bytes(), noon_of(day))
    assert (len(table.spans), statistics.mean(values(table))) == (count, pytest.approx(mean, abs=5e-5))
    assert not list(table.gaps(table.spans[0].start_s, table.spans[-1].end_s))


def test_a_recorded_day_of_23_hours(ask, real_data):
    body = (real_data / "data/prices/awattar_AT_2024-03-31.json").read_bytes()
    table = ask({"source": "aWATTar", "zone": "AT"}, body, noon_of("2024-03-31"))
    assert values(table) == pytest.approx([row["marketprice"] / 1000 for row in json.loads(body)["data"]])
    assert int(ask.calls[0].query["end"]) - int(ask.calls[0].query["start"]) == 47 * 3_600_000


def test_a_recorded_solar_forecast_gives_the_energy_that_it_names(ask, real_data):
    body = (real_data / "data/site/feeds/forecast_solar_2024-04-26.json").read_bytes()
    table = ask(ROOF, body, noon_of("2024-04-26"))
    kwh = sum(span.value * (span.end_s - span.start_s) for span in table.spans) / 3600
    assert kwh == pytest.approx(sum(json.loads(body)["result"]["watt_hours_day"].values()) / 1000, rel=0.01)
    assert ask.calls[0].path == "/estimate/52.5/13.4/35/-90/9.8"


@pytest.mark.parametrize(
    ("feed", "file", "status", "words", "wait_s"),
    [
        (TIBBER, "tibber_bad_token.json", 200, "refuses the token", 0),
        (TIBBER, "tibber_no_subscription.json", 200, "no home with a running contract", 0),
        ({"source": "energyzero"}, "energyzero_error.json", 400, "refuses the question", 0),
        (ROOF, "forecast_solar_429.json", 429, "less often", 46_133),
    ],
)
def test_recorded_refusals(ask, real_data, feed, file, status, words, wait_s):
    with pytest.raises(FeedError, match=words) as caught:
        ask(feed, (status, (real_data / "data/site/feeds" / file).read_bytes()), noon_of("2024-04-26"))
    assert (caught.value.wait_s, caught.value.needs_a_person) == (wait_s, not wait_s)


@pytest.mark.parametrize(
    ("feed", "answer", "path", "query"),
    [
        (CHARTS, (404,), "/price", {"bzn": "DE-LU", "start": "2027-01-11", "end": "2027-01-12"}),
        (
            ENTSOE,
            (
                400,
                ACKNOWLEDGEMENT.format("No matching data found for Data item ENERGY_PRICES"),
            ),
            "/api",
            {"securityToken": TOKEN, "in_Domain": "10Y1001A1001A82H", "periodStart": "202701102300"},
        ),
        ({"source": "awattar", "zone": "de"}, {"data": []}, "/v1/marketdata", {"start": str(int(at("0:00")) * 1000)}),
        (
            {"source": "Energi Data Service", "zone": "dk1"},
            {"records": []},
            "/dataset/DayAheadPrices",
            {"filter": '{"PriceArea":["DK1"]}', "end": "2027-01-13"},
        ),
        ({"source": "energyzero"}, (404,), "/public/v1/prices", {"date": "11-01-2027"}),
        (
            OCTOPUS,
            {"results": [], "next": None},
            "/v1/products/AGILE-24-10-01/electricity-tariffs/E-1R-AGILE-24-10-01-C/standard-unit-rates/",
            {"period_from": "2027-01-11T00:00:00Z"},
        ),
    ],
)
def test_each_is_asked_in_its_own_way_and_not_yet_is_no_fault(ask, feed, answer, path, query):
    assert ask(feed, answer).spans == ()
    assert (ask.calls[0].path, query.items() <= ask.calls[0].query.items()) == (path, True)


@pytest.mark.parametrize(("currency", "price"), [(None, 0.746), ("EUR", 0.1)])
def test_danish_times_have_no_z_and_come_in_two_currencies(ask, currency, price):
    times = [utc(NOON + 900 * n)[:-1] for n in range(3)]
    row = {"PriceArea": "DK1", "DayAheadPriceEUR": 100, "DayAheadPriceDKK": 746}
    records = [row | {"TimeUTC": each} for each in times] + [row | {"TimeUTC": utc(NOON - 900), "PriceArea": "DK2"}]
    table = ask({"source": "energi-data-service", "zone": "DK1"}, {"records": records}, currency=currency)
    assert (table.spans[0].start_s, table.spans[-1].end_s, values(table)) == (NOON, NOON + 2700, [price] * 3)


def test_a_null_or_a_missing_row_stays_a_gap(ask):
    answer = {"unix_seconds": [NOON + 900 * n for n in (0, 1, 2, 3, 5, 6)], "price": [1, None, 3, 4, 5, 6]}
    gaps = ask(CHARTS, answer).gaps(NOON, NOON + 6300)
    assert list(gaps) == [(NOON + 900, NOON + 1800), (NOON + 3600, NOON + 4500)]


def test_pages_are_followed_on_the_same_host_and_a_tariff_may_have_no_end(ask):
    def rate(start_s, end_s, pence, method=None):
        return {"valid_from": utc(start_s), "valid_to": end_s and utc(end_s), "value_inc_vat": pence} | {
            "payment_method": method
        }

    def answer(call):
        if "page" in call.query:
            return {"results": [rate(NOON, NOON + 1800, -2.1)], "next": None}
        rates = [rate(NOON + 1800, None, 30, "DIRECT_DEBIT"), rate(NOON + 1800, None, 32, "NON_DIRECT_DEBIT")]
        return {"results": rates, "next": f"https://octopus.invalid{call.path}?page=2"}

    assert values(ask(OCTOPUS, answer)) == [-0.021, 0.3]


def test_entsoe_is_asked_again_after_a_hundred_series(ask):
    def series(hour):
        period = f"<start>{utc(NOON + 3600 * hour)}</start><end>{utc(NOON + 3600 * (hour + 1))}</end>"
        point = f"<Point><position>1</position><price.amount>{hour + 1}</price.amount></Point>"
        steps = f"<timeInterval>{period}</timeInterval><resolution>PT60M</resolution>"
        return f"<TimeSeries><Period>{steps}{point}</Period></TimeSeries>"

    def answer(call):
        hours = range(100, 103) if "offset" in call.query else range(100)
        return f"<Publication_MarketDocument>{''.join(map(series, hours))}</Publication_MarketDocument>"

    assert values(ask(ENTSOE, answer)) == pytest.approx([n / 1000 for n in range(1, 104)])


def test_amber_finds_the_site_and_leaves_out_feed_in(ask):
    def interval(number, cents, channel="general"):
        start_s = NOON + 300 * number
        return {"startTime": utc(start_s + 1), "endTime": utc(start_s + 300), "duration": 5} | {
            "perKwh": cents,
            "channelType": channel,
        }

    def answer(call):
        if call.path == "/v1/sites":
            return [{"id": "OLD", "status": "closed"}, {"id": "HOME", "status": "active"}]
        return [interval(0, 24.5), interval(1, 31), interval(0, -5, "feedIn")]

    table = ask(AMBER, answer)
    assert (table.spans[0].start_s, table.mean(NOON, NOON + 600)) == (NOON, pytest.approx(0.2775))
    call = ask.calls[1]
    assert (call.path, call.headers["Authorization"]) == ("/v1/sites/HOME/prices/current", f"Bearer {TOKEN}")


def test_of_several_homes_none_is_guessed_and_another_currency_is_refused(ask):
    def home(name, total):
        today = [{"startsAt": iso(NOON), "total": total, "currency": "NOK"}]
        return {"id": name, "currentSubscription": {"priceInfo": {"today": today, "tomorrow": []}}}

    answer = {"data": {"viewer": {"homes": [home("flat", 1.5), home("cabin", 0.5)]}}}
    with pytest.raises(FeedError, match=r'several homes.*"flat", "cabin"'):
        ask(TIBBER, answer)
    assert values(ask(TIBBER | {"home": "cabin"}, answer)) == [0.5]
    assert "QUARTER_HOURLY" in json.loads(ask.calls[0].body)["query"]
    with pytest.raises(FeedError, match='in "NOK", and not in EUR'):
        ask(TIBBER | {"home": "cabin"}, answer, currency="EUR")


def test_any_url_is_read_like_a_file_and_may_redirect(ask):
    table = f"Zeit;Preis\r\n{iso(NOON)};101,5\r\n{iso(NOON + 3600)};99\r\n".encode("utf-16")

    def answer(call):
        packed = 200, gzip.compress(table), {"Content-Encoding": "gzip"}
        return packed if call.path == "/new.csv" else (302, "", {"Location": "/new.csv"})

    with pytest.raises(FeedError, match=r"Give unit in its \[\[feed\]\]"):
        ask({}, answer, path="/old.csv?key=1")
    assert values(ask({"unit": "EUR/MWh"}, answer, path="/old.csv")) == [0.1015, 0.099]
    with pytest.raises(FeedError, match="looks like a price per MWh"):
        ask({"unit": "EUR/kWh"}, answer, path="/old.csv")
    assert values(ask({}, "price = 0.31\n", path="/tariff.toml")) == [0.31]


def test_prices_of_a_kwh_are_not_taken_for_those_of_a_mwh(ask):
    with pytest.raises(FeedError, match=r"only 0.0003 per kWh.*Check unit"):
        ask({"unit": "EUR/MWh"}, f"time,price\n{iso(NOON)},0.1\n{iso(NOON + 3600)},0.3\n", path="/prices.csv")


def test_one_feeds_currency_holds_for_the_others(tmp_path):
    with publishing(f"time,price (GBP/MWh)\n{iso(NOON)},100\n{iso(NOON + 3600)},90\n") as publisher:
        feeds = [{"url": f"{publisher.url}/prices.csv"}, CHARTS | {"url": publisher.url}]
        config = read_config(write_fleet(tmp_path, "mqtt://127.0.0.1:1", cap_kw=9, feed=feeds))
        with pytest.raises(FeedError, match='in "GBP", and not in EUR'):
            fetch(config.feeds[0], NOON)


@pytest.mark.parametrize("said", ["120", formatdate(NOON + 120, usegmt=True)])
@pytest.mark.parametrize("status", [429, 503, 404])
def test_retry_after_is_passed_on(ask, said, status):
    with pytest.raises(FeedError) as caught:
        ask(CHARTS, (status, "", {"Retry-After": said}))
    assert caught.value.wait_s == 120


def trickle(socket):
    socket.write(b"HTTP/1.1 200 OK\r\n\r\n")
    while True:
        socket.write(b" ")
        time.sleep(0.02)


def flood(socket):
    socket.write(b"HTTP/1.1 200 OK\r\n\r\n")
    while True:
        socket.write(b" " * 100_000)


GOOD = energy_charts(NOON, 2)


@pytest.mark.parametrize(
    ("answer", "words"),
    [
        (lambda _: trickle, "does not answer in time"),
        (lambda _: flood, "over the limit of 4 MB"),
        ((200, gzip.compress(bytes(20_000_000)), {"Content-Encoding": "gzip"}), "over the limit of 4 MB"),
        ((200, json.dumps(GOOD)[:60], {"Content-Length": 999}), "broke off"),
        (lambda _: lambda socket: socket.write(b"220 mail ready\r\n"), "not HTTP"),
        ((302, "", {"Location": "/price"}), "redirects over 3 times"),
        ("<html>Log in to this network</html>", "not JSON"),
        ("[" * 100_000, "not JSON"),
        ({"error": "try later"}, "no list"),
        (GOOD | {"price": [1]}, "not as many prices as times"),
        (GOOD | {"price": [float("nan")] * 8}, "no usable number"),
        (GOOD | {"price": [True] * 8}, "no usable number"),
        ({"unix_seconds": [NOON, NOON], "price": [1, 2]}, "two values for one time"),
        (GOOD | {"price": [100_000] * 8}, "look wrong"),
        ((500, "oops"), "has a fault"),
    ],
    ids=lambda value: value if isinstance(value, str) and len(value) < 40 else "",
)
def test_a_bad_answer_is_refused_whole(ask, monkeypatch, answer, words):
    monkeypatch.setattr(web, "WITHIN_S", 1.0 if "in time" in words else 60.0)
    with pytest.raises(FeedError, match=words):
        ask(CHARTS, answer)


@pytest.mark.parametrize(
    "answer",
    [
        (401, TOKEN),
        (500, TOKEN),
        ACKNOWLEDGEMENT.format(f"Bad {TOKEN}"),
        (302, "", {"Location": f"/api?securityToken={TOKEN}"}),
    ],
)
def test_no_message_and_no_log_holds_the_token(ask, caplog, answer):
    caplog.set_level(logging.DEBUG)
    with pytest.raises(FeedError) as caught:
        ask(ENTSOE, answer)
    assert TOKEN not in f"{caught.value} {caplog.text}"


@pytest.mark.parametrize(
    ("feeds", "config", "words"),
    [
        ([{"source": "energycharst"}], {}, r'line \d+: feed.source is "energycharst". Did you mean "energy-charts"'),
        ([{"source": "energy-charts"}], {}, 'feed.zone is missing. Write it like "DE-LU"'),
        ([CHARTS | {"zone": "DE&x=1"}], {}, "feed.zone is"),
        ([OCTOPUS | {"product": "../../x"}], {}, "feed.product is"),
        ([ENTSOE | {"zone": "Germany"}], {}, "Use one of: AT, BE"),
        ([{"source": "tibber"}], {}, "Tibber needs a token"),
        ([{"source": "tibber", "token": TOKEN}], {}, "Put it in a file of its own"),
        ([TIBBER | {"url": "http://192.0.2.1"}], {}, "unencrypted"),
        ([CHARTS | {"url": "http://127.0.0.1/price"}], {}, "has a path after the host"),
        ([{"url": f"file:///{TOKEN}"}], {}, "not a web address"),
        ([CHARTS | {"unit": "EUR/kWh"}], {}, "means nothing to energy-charts"),
        ([CHARTS], {"currency": "sek"}, "gives prices in EUR, and currency is SEK"),
        ([CHARTS, OCTOPUS], {}, "gives GBP, and Energy-Charts gives EUR"),
        ([TIBBER, {"url": "http://127.0.0.1:1/a.csv"}], {}, "currency is missing, and several feeds give prices"),
        ([ROOF], {}, "has no export_price"),
        ([ROOF | {"latitude": 95}], {"export_price": 0}, "from -90 to 90"),
        ([], {"currency": "$"}, "three letters"),
        ([], {"fee_per_kwh": "lots"}, "fees.toml"),
    ],
)
def test_a_wrong_feed_is_refused_with_its_fix(tmp_path, feeds, config, words):
    with pytest.raises(InputError, match=words) as caught:
        read_config(write_fleet(tmp_path, "mqtt://127.0.0.1:1", cap_kw=9, feed=feeds, **config))
    assert TOKEN not in str(caught.value)
