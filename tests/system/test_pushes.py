"""Prices and caps in every form, through a real broker to cars that charge."""

from datetime import UTC, datetime

import pytest
from click.testing import CliRunner

from aggregator.commands import cap as cap_command
from aggregator.operator.envelope import Envelope
from aggregator.operator.prepare_push import draft_cap, period
from tests.files import BERLIN, at, due, iso, price_table, write_agent
from tests.processes import report
from tests.valleyfill.parsing.prices.test_layouts import workbook
from valleyfill.model.errors import InputError

MARGIN_KWH = 0.5  # a live plan keeps time in hand, and loses seconds at the edges of slots


def order(site, what, table="", **fields):
    return site.push(what, Envelope(table, **fields).payload().decode())


def set_cap(site, kw, start="", end="", **fields):
    return order(site, "cap", draft_cap(str(kw), start, end, site.now_s, BERLIN), **fields)


def caps(site):
    rows = site.fleet_seat.daemon.answer({"command": "caps"})["caps"]
    return [(row["start"][11:16], row["kw"], row["source"].split(" on ")[0]) for row in rows]


def test_f5_a_departure_beyond_the_known_prices(site):
    nights = {(at("0:00", -1), at("7:00", -1)): 0.20, (at("11:00", -1), at("13:00", -1)): 0.02}
    site.open(at("10:00", -1), price_table(nights, start_s=at("0:00", -1), hours=24), cap_kw=10)
    car = site.add_car("car", due(at("7:00"), 80), 40)
    site.run_for(20)
    assert car.ask("plan")["slots"][0]["start"].startswith("2027-01-10T11:00")
    assert site.fleet_status()["ok"]
    site.run_until(at("13:01", -1))
    assert car.kwh(at("11:00", -1)) == pytest.approx(20, abs=MARGIN_KWH)
    assert site.fleet_status()["ok"], "the next day's prices are only just due"
    site.run_until(at("15:16", -1))
    assert "The prices run out on Mon 11 Jan 00:00" in site.fleet_status()["headline"]
    site.run_until(at("0:30"))
    late = site.add_car("late", due(at("2:00"), 60), 40)
    site.run_for(20)
    assert all(slot["estimated"] for slot in late.ask("plan")["slots"])
    assert "have run out" in site.fleet_status()["headline"]
    site.run_until(at("2:00"))
    assert late.kwh() >= 10


def test_f6_the_25_hour_day(site):
    first_s = datetime(2026, 10, 25, tzinfo=UTC).timestamp()
    hours = [(0, 0.2), (1, 0.2), (2, 0.05), (2, 0.25), *((hour, 0.2) for hour in range(3, 24))]
    site.open(first_s - 1800, cap_kw=10)
    result = site.push("prices", "time;price\n" + "".join(f"25.10.2026 {h:02}:00;{price}\n" for h, price in hours))
    assert result["message"].startswith("25 prices")
    car = site.add_car("car", due(first_s + 6 * 3600, 60), 40)
    site.run_until(first_s + 7200)
    assert car.kwh(first_s, first_s + 3600) == pytest.approx(10, abs=MARGIN_KWH)
    assert car.kwh(first_s + 3600) == 0


def test_f7_negative_prices(site):
    bands = {(at(f"{hour}:00"), at(f"{hour + 1}:00")): price for hour, price in ((12, 0), (13, -0.1), (14, -0.4))}
    site.open(at("12:00"), price_table(bands, 0.05), cap_kw=10)
    car = site.add_car("car", due(at("18:00"), 100), 80)
    site.run_for(20)
    assert car.ask("plan")["cost"] == pytest.approx(-4, abs=0.2)
    site.run_until(at("16:00"))
    assert car.kwh(at("14:00"), at("15:00")) == pytest.approx(10, abs=MARGIN_KWH)
    assert car.kwh() <= 10.001


@pytest.mark.parametrize(
    ("prices", "start", "cost"),
    [
        pytest.param([0.2, 0.2, 0.05, 0.25, *[0.2] * 21], "02:00:00+02:00", 0.5, id="F6, the first 02:00"),
        pytest.param([0.2, 0.2, 0.25, 0.05, *[0.2] * 21], "02:00:00+01:00", 0.5, id="F6, the second 02:00"),
        pytest.param([0, -0.1, -0.4, *[0.05] * 22], "02:00:00+02:00", -4, id="F7, nothing beyond a full battery"),
    ],
)
def test_a_plan_made_alone_from_an_export_is_exact(tmp_path, prices, start, cost):
    rows = (
        f"25.10.2026;{hour:02}:00;{price * 1000:g}"
        for hour, price in zip([0, 1, 2, *range(2, 24)], prices, strict=True)
    )
    (tmp_path / "spot.csv").write_text("\n".join(["Datum;Uhrzeit;EUR/MWh", *rows]))
    config = write_agent(tmp_path / "car", '[[trip]]\ndate = 2026-10-25\nleave = "07:00"\ncharge_to = "100%"')
    plan = report(
        "valleyfill",
        "plan",
        "--config",
        config,
        "--prices",
        tmp_path / "spot.csv",
        "--at",
        "2026-10-25T00:00",
        "--soc",
        80,
    )
    assert (plan["slots"][0]["start"], plan["cost"]) == (f"2026-10-25T{start}", pytest.approx(cost))


def test_f9_a_hole_is_named_and_never_free(site):
    site.open(at("0:30"), cap_kw=10)
    table = price_table({(at(f"{h}:00"), at(f"{h + 1}:00")): p for h, p in ((1, 0.2), (2, 0.1), (4, 0.15))}, hours=24)
    result = site.push("prices", table.replace(f"{iso(at('3:00'))},0.3\n", ""))
    assert result["ok"]
    assert "no price from Mon 11 Jan 03:00 until Mon 11 Jan 04:00" in result["message"]
    assert "no price from Mon 11 Jan 03:00" in site.fleet_status()["headline"]
    car = site.add_car("car", due(at("7:00"), 80), 40)
    site.run_until(at("5:00"))
    assert [car.kwh(at(f"{h}:00"), at(f"{h + 1}:00")) for h in (2, 3, 4)] == pytest.approx([10, 0, 10], abs=MARGIN_KWH)


@pytest.mark.parametrize(
    ("table", "doubt"),
    [
        pytest.param(price_table({}, 300), "Check the unit", id="per MWh"),
        pytest.param(price_table({(at("5:00"), at("6:00")): 300}), "05:00 is 300 per kWh", id="one slip"),
        pytest.param(price_table({}, start_s=at("0:00", -3), hours=24), "All of its times are past", id="past"),
    ],
)
def test_doubtful_prices_wait_for_a_yes(site, table, doubt):
    site.open(at("1:00"), price_table({}), cap_kw=10)
    before = site.fleet_seat.daemon.snapshot().tariff
    result = site.push("prices", table)
    assert (result["ok"], doubt in result["message"]) == (False, True)
    assert site.fleet_seat.daemon.snapshot().tariff == before
    assert order(site, "prices", table, confirmed=True)["ok"]
    assert site.fleet_seat.daemon.snapshot().tariff != before


def test_a_weekly_tariff_with_fees_outlasts_a_restart_and_a_month(site):
    site.open(at("12:00"), cap_kw=10, fee_per_kwh=0.1, tax="20%")
    assert site.push("prices", 'price = 0.3\n[[band]]\nfrom = "2:00"\nuntil = "4:00"\nprice = 0.1')["ok"]
    site.stop_fleet()
    site.run_until(at("1:00", 30))
    site.start_fleet()
    car = site.add_car("car", due(at("7:00", 30), 60), 40)
    site.run_for(20)
    plan = car.ask("plan")
    assert plan["slots"][0]["start"].startswith("2027-02-10T02:00")
    assert plan["slots"][0]["price"] == pytest.approx(0.24)


def test_each_cap_names_its_source_and_clearing_brings_back_what_lay_under(site):
    (site.folder / "cap.toml").write_text('kw = 20\n[[band]]\ndays = "Mon"\nfrom = "20:00"\nuntil = "22:00"\nkw = 50')
    site.open(at("12:00"), cap="../cap.toml", hard_limit_kw=30)
    weekly = "fleet.toml: its weekly cap"
    configured = [("12:00", 20, weekly), ("20:00", 30, "fleet.toml: hard_limit_kw"), ("22:00", 20, weekly)]
    assert caps(site) == configured
    assert max(slot["cap_kw"] for slot in site.fleet_status()["next_day"]) == 30
    assert "over the hard limit" in site.push("cap", '{"kw": 31}')["message"]
    set_cap(site, 15, by="ann")
    set_cap(site, 10, "17:00", "19:00", by="bob")
    site.stop_fleet()
    site.start_fleet()
    site.run_for(0)
    assert caps(site) == [
        ("12:00", 15, "a push by ann"),
        ("17:00", 10, "a push by bob"),
        ("19:00", 15, "a push by ann"),
    ]
    order(site, "cap", clear=True, start=iso(at("17:00")), end=iso(at("19:00")))
    assert caps(site) == [("12:00", 15, "a push by ann")]
    order(site, "cap", clear=True)
    assert caps(site) == configured
    site.push("cap", f"time,kw\n{iso(at('12:00'))},99\n{iso(at('13:00'))},5\n")
    assert site.fleet_status()["cap_kw"] == 30


def test_a_cap_ends_when_its_table_says_or_is_refused(site):
    site.open(at("12:00"), cap_kw=20)
    rows = f"\n{iso(at('17:00'))},{iso(at('19:00'))},0\n"
    refused = site.push("cap", f"start,amaiera,kw{rows}")
    assert (refused["ok"], '"amaiera" is not a known column' in refused["message"]) == (False, True)
    assert [kw for _, kw, _ in caps(site)] == [20]
    assert site.push("cap", f"from,to,kw{rows}")["ok"]
    assert [(start, kw) for start, kw, _ in caps(site)] == [("12:00", 20), ("17:00", 0), ("19:00", 20)]


@pytest.mark.parametrize(("options", "kw"), [([], 4), (["--share", "100%", "--peak-kw", "10"], 6)])
def test_the_command_pushes_a_workbook_by_its_named_columns(site, monkeypatch, options, kw):
    site.open(at("12:00"), cap_kw=20)
    (site.folder / "cap.xlsx").write_bytes(workbook([["a", "b", "c"], ["11/01/2027 17:00", "11/01/2027 19:00", 4000]]))
    monkeypatch.setattr(cap_command, "push", lambda _, __, given: site.push("cap", given.payload().decode()))
    named = ["--column=time=a", "--column=end=b", "--column=w=c", "--dates=day-first", f"--config={site.fleet_path}"]
    done = CliRunner().invoke(cap_command.cap, ["push", str(site.folder / "cap.xlsx"), *named, *options])
    assert done.exit_code == 0, done.exception
    assert [(start, kw) for start, kw, _ in caps(site)] == [("12:00", 20), ("17:00", kw), ("19:00", 20)]


@pytest.mark.parametrize(
    ("now", "start", "end", "expected"),
    [
        ("12:00", "17:00", "19:00", (at("17:00"), at("19:00"))),
        ("18:00", "17:00", "19:00", (at("17:00"), at("19:00"))),
        ("20:00", "17:00", "19:00", (at("17:00", 1), at("19:00", 1))),
        ("12:00", "17:00", "2027-01-13", (at("17:00"), at("0:00", 2))),
        ("1:00", "22:00", "6:00", (at("22:00", -1), at("6:00"))),
        ("12:00", "2027-01-13 22:00", "24:00", (at("22:00", 2), at("0:00", 3))),
    ],
)
def test_times_of_day_mean_the_period_under_way_or_the_next(now, start, end, expected):
    assert period(start, end, at(now), BERLIN) == tuple(map(iso, expected))


def test_a_period_that_is_over_is_refused():
    with pytest.raises(InputError, match="is past"):
        period("", "2027-01-10 12:00", at("12:00"), BERLIN)


def test_a_dry_run_foretells_who_is_short_and_a_push_reports_who_confirmed(site):
    site.open(at("22:00"), price_table({}), cap_kw=30)
    hurried = site.add_car("hurried", due(at("23:00"), 58), 40)
    easy = site.add_car("easy", due(at("7:00", 1), 60), 40)
    site.run_for(30)
    assert set_cap(site, 12, dry_run=True)["short"] == []
    trial = set_cap(site, 5, dry_run=True)
    site.run_for(30)
    assert (hurried.kw, site.fleet_status()["cap_kw"], site.fleet_status()["pushes"]) == (10, 30, [])
    before_kw = site.fleet_status()["booked_kw"]
    assert not set_cap(site, 5, report=True)["final"]
    site.run_for(15)
    shed = site.results[-1]
    assert (shed["shed_kw"], shed["unconfirmed"]) == (before_kw - 5, [])
    assert 0 < shed["seconds"] < 10
    assert hurried.kw + easy.kw == 5
    short = {row["vehicle"]: row["shortfall_kwh"] for row in site.fleet_status()["vehicles"] if row["trouble"]}
    assert {row["vehicle"]: row["shortfall_kwh"] for row in trial["short"]} == pytest.approx(short, abs=0.3) != {}
    hurried.crash()
    set_cap(site, 0, report=True, by="ann")
    site.run_for(15)
    assert (site.results[-1]["unconfirmed"], site.results[-1]["over_cap_kw"]) == (["hurried"], 5)
    latest = site.fleet_status()["pushes"][0]
    assert (latest["by"], "Not confirmed: hurried" in latest["message"]) == ("ann", True)
