"""Peak charges through the real daemons, judged by the simulated chargers' meters."""

from datetime import datetime

import pytest
from click.testing import CliRunner

from aggregator.cli import cli
from aggregator.commands.status import _print_status
from aggregator.dashboard.metrics import metrics_of
from aggregator.dashboard.view import View
from tests.files import BERLIN, at, due, price_table, write_fleet
from tests.site import Site
from tests.system.test_driver import SLOW_POLLS
from tests.system.test_driver_controls import NOTIFY, sent  # noqa: F401

pytestmark = pytest.mark.usefixtures("sent")
PRICE = 10
MIDNIGHT = at("0:00", 1)
SITE = {"cap_kw": 40, "horizon_hours": 24}
CHEAP_HOUR = price_table({(at("23:00"), MIDNIGHT): 0.1})


def add(site, name, leave_s, kwh, **options):
    """A car of 50 kWh and 10 kW, that lacks so many for its trip."""
    options = {"charger": SLOW_POLLS, "notify": NOTIFY} | options
    return site.add_car(name, due(leave_s, 40 + 2 * kwh), 40, **options)


def means_kw(site, from_s, until_s, window_s=900):
    starts_s = range(int(from_s), int(until_s), window_s)
    return [sum(car.kwh(start_s, start_s + window_s) for car in site.cars) * 3600 / window_s for start_s in starts_s]


def fleet_command(site, *arguments):
    done = CliRunner().invoke(cli, [*map(str, arguments), "--config", str(site.fleet_path)], catch_exceptions=False)
    assert done.exit_code == 0, done.output
    return done


def evening(site, **config):
    """Three cars, of which the last comes unannounced and cannot wait. Returns the peak and the whole bill."""
    site.open(at("22:30"), CHEAP_HOUR, **SITE, **config)
    add(site, "long", MIDNIGHT, 4.5)
    add(site, "longer", MIDNIGHT, 3)
    site.run_until(at("22:55"))
    add(site, "late", at("23:20"), 2)
    for minutes in range(0, 65, 5):
        site.run_until(at("22:55:20") + 60 * minutes)
        status = site.fleet_status()
        assert (status["warnings"], status["cap_kw"], status["at_risk_kw"]) == ([], 40, 0)
    site.run_until(MIDNIGHT + 5)
    for car, kwh, leave_s in zip(site.cars, (4.5, 3, 2), (MIDNIGHT, MIDNIGHT, at("23:20")), strict=True):
        assert car.kwh(0, leave_s) > kwh - 0.03
    peak_kw = max(means_kw(site, at("22:30"), MIDNIGHT))
    cheap_kwh = sum(car.kwh(at("23:00"), MIDNIGHT) for car in site.cars)
    return peak_kw, PRICE * peak_kw + 0.3 * sum(car.kwh() for car in site.cars) - 0.2 * cheap_kwh


def test_the_peak_and_the_whole_bill_fall_and_no_car_is_short(site, tmp_path, capsys, sent):  # noqa: F811
    (tmp_path / "plain").mkdir()
    with Site(tmp_path / "plain") as plain:
        plain_kw, plain_cost = evening(plain)
        assert "peak" not in plain.fleet_status()
    peak_kw, cost = evening(site, peak_price_per_kw=PRICE)
    # With foresight it would be 9.5 kWh over an hour and a half.
    assert 9.5 / 1.5 < peak_kw < 7.8 < 15 < plain_kw
    assert cost < plain_cost / 2
    assert sent == []
    shown = site.fleet_status()["peak"]
    assert shown["kw"] == pytest.approx(peak_kw, abs=0.3)
    assert (shown["cost"], shown["measured_at"]) == (pytest.approx(PRICE * shown["kw"]), "chargers")
    start_s = datetime.fromisoformat(shown["start"]).timestamp()
    assert means_kw(site, start_s, start_s + 900) == [pytest.approx(peak_kw, abs=0.3)]
    _print_status(site.fleet_status())
    assert f"The peak of 2027-01 is {shown['kw']:g} kW, in the 15 minutes from" in capsys.readouterr().out
    metrics = metrics_of(View(site.fleet_seat.daemon.snapshot())).decode()
    assert f"valleyfill_peak_watts {shown['kw'] * 1000:.1f}" in metrics


def pay_for_ten_kw(site, leave_s):
    hurried = add(site, "hurried", leave_s, 5)
    site.run_until(leave_s)
    hurried.plug(False)
    assert hurried.kwh() > 4.8


@pytest.mark.parametrize("how", ["restarted", "restored"])
def test_a_peak_that_is_paid_for_is_used_freely(site, how):
    site.open(at("21:45"), CHEAP_HOUR, peak_price_per_kw=PRICE, tax="20%", **SITE)
    pay_for_ten_kw(site, at("22:15"))
    site.run_for(5)
    true_kw = max(means_kw(site, at("21:45"), at("22:15")))
    paid = site.fleet_status()["peak"]
    # An agent reports no change of under 0.5 kW.
    assert (paid["kw"], paid["cost"]) == (pytest.approx(true_kw, abs=0.5), pytest.approx(12 * paid["kw"]))
    fleet_command(site, "backup", site.folder / "backup")
    site.stop_fleet()
    if how == "restored":
        for path in site.fleet_path.with_name("state").glob("ledger.sqlite*"):
            path.unlink()
        fleet_command(site, "restore", site.folder / "backup")
    site.start_fleet()
    site.run_for(10)
    cars = [add(site, name, at("5:00", 1), 4) for name in ("a", "b")]
    site.run_until(MIDNIGHT)
    assert [car.kwh(at("23:00")) for car in cars] == [pytest.approx(4, abs=0.15)] * 2
    assert max(means_kw(site, at("23:00"), MIDNIGHT)) <= 10
    assert site.fleet_status()["peak"]["kw"] == pytest.approx(paid["kw"], abs=0.05)
    assert f"The peak of 2027-01 is {site.fleet_status()['peak']['kw']:g} kW" in fleet_command(site, "export").stderr


def test_a_month_ends_at_local_midnight(site):
    last_day = 20
    prices = price_table({(at("0:00", 21), at("1:00", 21)): 0.1}, start_s=at("0:00", last_day))
    site.open(at("23:00", last_day), prices, peak_price_per_kw=PRICE, **SITE)
    pay_for_ten_kw(site, at("23:30", last_day))
    car = add(site, "car", at("2:00", 21), 9)
    site.run_until(at("2:00:05", 21))
    # January's dear half hour has its peak paid for, and February's cheap hour has not.
    assert car.kwh(0, at("0:00", 21)) > 4.3
    assert car.kwh() > 8.97
    assert max(means_kw(site, at("0:00", 21), at("2:00", 21))) < 2.6
    rows = fleet_command(site, "export", "--peaks").stdout.splitlines()
    assert [(row[:7], round(float(row.split(",")[1]))) for row in rows[1:]] == [("2027-01", 10), ("2027-02", 2)]
    assert len(fleet_command(site, "export", "--peaks", "--until", "2027-02-01").stdout.splitlines()) == 2
    assert len(fleet_command(site, "export", "--peaks", "--from", "2027-02-01").stdout.splitlines()) == 2


def test_the_hour_that_comes_twice_in_autumn_is_two_windows(site):
    start_s = datetime(2027, 10, 31, 2, tzinfo=BERLIN).timestamp()
    site.open(start_s, price_table({}, start_s=start_s), peak_price_per_kw=PRICE, peak_minutes=60, **SITE)
    car = add(site, "car", start_s + 2 * 3600, 8)
    site.run_until(start_s + 2 * 3600 + 5)
    assert car.kwh() > 7.97
    shown = site.fleet_status()["peak"]
    assert (shown["month"], shown["minutes"], shown["start"][11:19]) == ("2027-10", 60, "02:00:00")
    assert shown["kw"] == pytest.approx(max(means_kw(site, start_s, start_s + 7200, 3600)), abs=0.2)
    assert shown["kw"] < 4.5


def test_a_high_voltage_does_not_push_the_peak_up_window_by_window(site):
    site.open(at("22:00"), CHEAP_HOUR, peak_price_per_kw=PRICE, **SITE)
    add(site, "car", at("4:00", 1), 30, charger=SLOW_POLLS | {"volts": 230})  # the mains is at 250 V
    site.run_until(MIDNIGHT)
    means = means_kw(site, at("22:00"), MIDNIGHT)
    assert max(means) < 1.05 * means[1]


def test_a_new_site_charges_a_car_whose_trip_needs_nothing(site):
    site.open(at("22:50"), CHEAP_HOUR, peak_price_per_kw=PRICE, **SITE)
    car = add(site, "car", at("7:00", 1), 0)
    car.ask("charge-now")
    site.run_until(at("23:30"))
    assert car.kw == 1.5


@pytest.mark.parametrize(("missing_price", "kwh"), [(0.35, 0.75), (5, 4)])
def test_a_price_on_missing_energy_may_say_that_a_short_car_is_cheaper(site, missing_price, kwh):
    site.open(at("22:00"), CHEAP_HOUR, peak_price_per_kw=PRICE, missing_price_per_kwh=missing_price, **SITE)
    car = add(site, "car", at("22:30"), 4)
    site.run_until(at("22:30"))
    assert car.kwh() == pytest.approx(kwh, abs=0.1)


def test_a_relay_gets_the_peak_that_its_trip_needs(site, sent):  # noqa: F811
    site.open(at("22:00"), CHEAP_HOUR, peak_price_per_kw=PRICE, **SITE)
    cars = [add(site, name, at("22:30"), 0.75, model="relay", charger={"max_amps": 16}) for name in ("a", "b")]
    site.run_until(at("22:30"))
    assert [car.kwh() > 0.72 for car in cars] == [True, True]
    assert sent == []


def test_the_price_is_followed_when_it_is_added_and_removed(site):
    site.open(at("22:00"), CHEAP_HOUR, **SITE)
    add(site, "car", at("2:00", 1), 8)
    site.run_for(10)
    for config, most_kw in (({"peak_price_per_kw": PRICE}, 2.25), ({}, 10)):
        write_fleet(site.folder / "fleet", site.broker, CHEAP_HOUR, **SITE, **config)
        site.look_at_files(site.fleet_seat)
        site.run_for(60)
        status = site.fleet_status()
        assert max(slot["booked_kw"] for slot in status["next_day"]) == pytest.approx(most_kw, abs=0.5)
        assert status["ok"]
