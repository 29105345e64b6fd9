"""Prices that arrive by themselves, through the real daemons."""

import json
import threading
import time

import pytest
from click.testing import CliRunner

from aggregator.cli import cli
from tests.files import at, due, iso, price_table, write_fleet
from tests.publisher import energy_charts, publishing
from tests.system.test_driver import SLOW_POLLS
from tests.system.test_peak_charge import fleet_command
from tests.system.test_site_inputs import in_real_time
from valleyfill.model.slots import DAY_S, HOUR_S

FEES = 'price = 0.12\n[[band]]\nfrom = "22:00"\nuntil = "06:00"\nprice = 0.03\n'


def charts(publisher):
    return {"source": "energy-charts", "zone": "DE-LU", "url": publisher.url}


def tariff_at(site, utc_s):
    return site.fleet_seat.daemon.snapshot().tariff.mean(utc_s, utc_s + 60)


def day_ahead(site, price=lambda _: 100.0, late_h=13):
    """Tomorrow's prices come at that hour."""

    def answer(_call):
        midnight_s = at("0:00", int((site.now_s - at("0:00")) // DAY_S))
        return energy_charts(midnight_s, 48 if site.now_s >= midnight_s + late_h * HOUR_S else 24, price)

    return answer


def test_a_car_charges_in_the_cheap_hours_of_a_feed(site):
    def price(utc_s):
        return 20.0 if at("1:00", 1) <= utc_s < at("2:00", 1) else 200.0

    with publishing(day_ahead(site, price)) as publisher:
        site.open(at("23:30"), cap_kw=20, currency="EUR", fee_per_kwh=0.1, tax="20%", feed=[charts(publisher)])
        car = site.add_car("car", due(at("3:00", 1), 50), 40, charger=SLOW_POLLS)
        site.run_until(at("3:00", 1))
        assert car.kwh(at("1:00", 1), at("2:00", 1)) == pytest.approx(car.kwh()) == pytest.approx(5, abs=0.1)
        status = site.fleet_status()
        assert (status["ok"], status["currency"], status["feeds"][0]["until"]) == (True, "EUR", iso(at("0:00", 2)))
        assert tariff_at(site, at("1:00", 1)) == pytest.approx(0.144)


def test_days_with_late_prices_an_outage_and_a_restart_need_nobody(site):
    with publishing(day_ahead(site, late_h=14.5)) as publisher:
        site.open(at("12:00"), cap_kw=20, horizon_hours=24, slot_minutes=60, feed=[charts(publisher)])
        site.run_until(at("15:00"))
        assert site.fleet_status()["prices_until"] == iso(at("0:00", 2))
        assert len(publisher.calls) <= 9
        publisher.answer = (503,)
        site.stop_fleet()
        site.start_fleet()
        site.run_until(at("19:00", 1))
        status = site.fleet_status()
        assert (status["ok"], status["prices_until"]) == (True, iso(at("0:00", 2)))
        assert "status 503" in status["feeds"][0]["problem"]
        site.run_until(at("21:00", 1))
        assert "The feed Energy-Charts gives nothing. It has a fault" in site.fleet_status()["headline"]
        assert len(publisher.calls) < 80
        publisher.answer = day_ahead(site)
        site.run_until(at("21:40", 1))
        assert (site.fleet_status()["ok"], site.fleet_status()["prices_until"]) == (True, iso(at("0:00", 3)))


def test_a_feed_that_is_told_to_wait_does_so_and_tries_again_within_a_minute(site):
    with publishing((429, "", {"Retry-After": 1000})) as publisher:
        site.open(at("15:00"), cap_kw=20, feed=[charts(publisher)])
        site.run_for(980)
        assert len(publisher.calls) == 1
        site.run_for(60)
        assert len(publisher.calls) == 2


def test_a_push_counts_over_the_first_feed_that_has_a_price_and_no_tax_is_added_twice(site):
    today = [{"startsAt": iso(at(f"{hour}:00")), "total": 0.5} for hour in range(24)]
    homes = {"data": {"viewer": {"homes": [{"id": "a", "currentSubscription": {"priceInfo": {"today": today}}}]}}}
    folder = site.folder / "fleet"
    folder.mkdir()
    (folder / "token").write_text("t0ken")
    with publishing(homes) as tibber, publishing(day_ahead(site)) as second:
        feeds = [{"source": "tibber", "token_file": "token", "url": tibber.url}, charts(second)]
        site.open(at("15:00"), "price = 0.7\n", cap_kw=20, fee_per_kwh=0.1, tax="10%", feed=feeds)
        answer = site.push("prices", f"start,end,price\n{iso(at('18:00'))},{iso(at('19:00'))},0.2\n")
        assert "run out" not in answer["message"]
        times_s = at("17:00"), at("18:00"), at("18:00", 1), at("18:00", 2)
        assert [tariff_at(site, each) for each in times_s] == pytest.approx([0.5, 0.33, 0.22, 0.88])
        write_fleet(folder, site.broker, "price = 0.7\n", cap_kw=20, feed=feeds[1:])
        site.look_at_files(site.fleet_seat)
        assert [tariff_at(site, each) for each in times_s] == pytest.approx([0.1, 0.2, 0.1, 0.7])
        assert "only where no feed has a price" in site.push("prices", "price = 0.4\n")["message"]
        assert [tariff_at(site, each) for each in times_s] == pytest.approx([0.1, 0.1, 0.1, 0.4])


def test_a_refused_token_is_shown_at_once_and_a_new_one_needs_no_restart(site, caplog):
    folder = site.folder / "fleet"
    folder.mkdir()
    (folder / "token").write_text("old-s3cret")
    table = price_table({})
    with publishing(lambda call: table if call.headers["Authorization"] == "Bearer new" else (401,)) as publisher:
        feed = {"url": f"{publisher.url}/prices.csv?key=s3cret", "token_file": "token"}
        site.open(at("15:00"), "price = 0.7\n", cap_kw=20, feed=[feed])
        assert "refuses the token" in site.fleet_status()["headline"]
        assert "s3cret" not in json.dumps(site.fleet_status()) + caplog.text
        (folder / "token").write_text("new")
        site.look_at_files(site.fleet_seat)
        assert (site.fleet_status()["ok"], tariff_at(site, at("18:00"))) == (True, 0.3)


def test_two_roofs_add_up_to_the_forecast(site):
    watts = {iso(at(f"{hour}:00")): 1000 * (4 - abs(12 - hour)) for hour in range(8, 17)}
    with publishing({"result": {"watts": watts}}) as publisher:
        roof = {"source": "forecast-solar", "url": publisher.url, "latitude": 52, "longitude": 13, "tilt": 30, "kwp": 5}
        roofs = [roof | {"azimuth": -90}, roof | {"azimuth": 90}]
        site.open(at("9:00"), price_table({}), cap_kw=20, export_price=0.08, feed=roofs)
        assert site.fleet_seat.daemon._fleet._site._solar.mean(at("11:00"), at("12:00")) == 7
        assert tariff_at(site, at("11:00")) == 0.3


def test_a_fee_by_the_hour_moves_the_charge_and_is_on_the_bill(site):
    (site.folder / "fleet").mkdir()
    (site.folder / "fleet/fees.toml").write_text(FEES)
    spot = price_table({(at("20:00"), at("21:00")): 0.10, (at("22:00"), at("23:00")): 0.18}, usual=0.2)
    site.open(at("19:50"), spot, cap_kw=20, fee_per_kwh="fees.toml")
    car = site.add_car("car", due(at("7:00", 1), 58), 40, charger=SLOW_POLLS)
    site.run_until(at("21:00"))
    (site.folder / "fleet/fees.toml").write_text("price = much")
    site.stop_fleet()
    site.start_fleet()
    site.run_until(at("23:30"))
    assert "fees.toml, line 1" in site.fleet_status()["headline"]
    assert car.kwh(at("22:00"), at("23:00")) == pytest.approx(9, abs=0.05)
    site.stop_fleet()
    bill = fleet_command(site, "export", "--from", "2027-01-11", "--until", "2027-01-13", "--by", "vehicle", "--json")
    assert json.loads(bill.stdout)[0]["cost"] == pytest.approx(1.89, abs=0.01)


def test_the_command_tries_each_feed(tmp_path):
    with publishing(energy_charts(time.time() // 900 * 900, 5)) as good, publishing((500,)) as bad:
        path = write_fleet(
            tmp_path, "mqtt://127.0.0.1:1", cap_kw=9, fee_per_kwh=0.1, tax="10%", feed=[charts(good), charts(bad)]
        )
        done = CliRunner().invoke(cli, ["prices", "fetch", "--config", str(path)])
    assert done.exit_code == 1
    assert "20 values until" in done.stdout
    assert "0.1 EUR per kWh, before fees and tax. With those, from 0.22 to 0.22." in done.stdout
    assert "Energy-Charts (number 2): It has a fault (status 500)" in done.stdout


def test_a_feed_that_hangs_holds_up_neither_the_daemon_nor_the_next_feed(tmp_path):
    hung = threading.Event()
    now_s = time.time() // 900 * 900
    with publishing(lambda _: hung.wait() and (500,)) as first, publishing(energy_charts(now_s, 30)) as second:
        path = write_fleet(tmp_path, "mqtt://127.0.0.1:1", cap_kw=9, feed=[charts(first), charts(second)])
        with in_real_time(path) as (daemon, run_until):
            run_until(lambda: first.calls and daemon.answer({"command": "status"})["prices_until"])
            assert [feed["problem"] for feed in daemon.answer({"command": "status"})["feeds"]] == ["", ""]
            hung.set()
