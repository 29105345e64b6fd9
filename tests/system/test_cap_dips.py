"""Scheduled and physical limits through the real daemons, with chargers that go on without their agents."""

import json

import pytest

from aggregator.operator.envelope import Envelope
from tests.files import at, due, iso, price_table

FOUR_KW = {"max_amps": 16}
MODELS = ["relay", "alfen", "openevse"]
DAILY_DIP = 'kw = 40\n[[band]]\nfrom = "23:00"\nuntil = "23:30"\nkw = 0\n'
FRIDAY = at("17:00", 4), at("19:00", 4)


def dip(kw, start_s, end_s):
    return json.dumps({"kw": kw, "start": iso(start_s), "end": iso(end_s)})


def open_with(site, cap_file, text, start="22:00", **config):
    (site.folder / "fleet").mkdir()
    (site.folder / "fleet" / cap_file).write_text(text)
    site.open(at(start), price_table({}), cap=cap_file, **config)


def add(site, name, model, leave_s, to=100, percent=40, **options):
    return site.add_car(name, due(leave_s, to), percent, model=model, charger=FOUR_KW, **options)


def at_risk(result):
    return result["at_risk_kw"], {row["vehicle"]: row["kw"] for row in result["at_risk"]}


@pytest.mark.parametrize("how", ["pushed", "a table", "a table alone", "weekly", "under a hard limit"])
def test_a_zero_cap_on_friday_stops_nobody_on_monday(site, how):
    rows = f"time,end,kw\n{iso(at('0:00'))},{iso(FRIDAY[0])},40\n{iso(FRIDAY[0])},{iso(FRIDAY[1])},0\n"
    if how == "weekly":
        open_with(site, "cap.toml", 'kw = 40\n[[band]]\ndays = "Fri"\nfrom = "17:00"\nuntil = "19:00"\nkw = 0\n')
    elif how.startswith("a table"):
        open_with(site, "cap.csv", rows, cap_kw=40 if how == "a table" else None)
    else:
        site.open(at("22:00"), price_table({}), cap_kw=40, hard_limit_kw=None if how == "pushed" else 50)
        site.push("cap", dip(0, *FRIDAY))
    cars = [add(site, model, model, at("22:45"), to=44) for model in MODELS]
    site.run_until(at("22:44"))
    assert [car.kwh() > 1.95 for car in cars] == [True] * 3
    assert site.fleet_status()["headline"].startswith("All is well")


@pytest.mark.parametrize("restart", [False, True])
def test_a_daily_dip_costs_its_own_time_and_no_more(site, restart):
    open_with(site, "cap.toml", DAILY_DIP, "22:30")
    cars = [add(site, model, model, at("2:00", 1)) for model in MODELS]
    site.run_until(at("22:50"))
    if restart:
        site.stop_fleet()
        site.start_fleet()
        site.run_for(10)
    status = site.fleet_status()
    assert (at_risk(status), status["over_cap_kw"]) == ((9.5, {"relay": 4, "openevse": 4, "alfen": 1.5}), 0)
    assert any("9.5 kW" in warning and "alfen (1.5 kW)" in warning for warning in status["warnings"])
    site.run_until(at("23:10"))
    assert not any("lower" in car.ask("status")["reason"] for car in cars)
    site.run_until(at("0:00", 1))
    assert site.peak_kw(at("23:00"), at("23:30")) == 0
    for car in cars:
        assert min(car.kwh(0, at("23:00")), car.kwh(at("23:30"))) > 1.7
    assert at_risk(site.fleet_status()) == (0, {})


def test_a_dry_run_and_a_push_say_what_is_at_risk_and_from_whom(site):
    site.open(at("22:00"), price_table({}), cap_kw=40)
    add(site, "alfen", "alfen", at("7:00", 1), to=60)
    add(site, "soon-gone", "alfen", at("22:45"), to=42)
    add(site, "nearly-full", "alfen", at("7:00", 1), percent=99)
    add(site, "stops", "heidelberg", at("7:00", 1), to=60)
    site.run_for(60)
    table = dip(0, at("0:00", 1), at("2:00", 1))
    trial = site.push("cap", Envelope(table, dry_run=True).payload().decode())
    assert (at_risk(trial), trial["short"]) == ((1.5, {"alfen": 1.5}), [])
    assert "alfen (1.5 kW)" in trial["message"]
    assert site.fleet_status()["ok"]
    site.push("cap", Envelope(table, report=True).payload().decode())
    site.run_for(15)
    assert at_risk(site.results[-1]) == at_risk(site.fleet_status()) == at_risk(trial)


def test_a_dead_agents_charger_counts_in_a_dip_until_its_battery_would_be_full(site):
    site.open(at("22:00"), price_table({}), cap_kw=40)
    site.push("cap", dip(6, at("22:30"), at("1:00", 1)))
    relay = add(site, "relay", "relay", at("7:00", 1), percent=92)
    other = site.add_car("other", due(at("1:00", 1), 100), 0)
    site.run_for(60)
    assert relay.kw == 4
    relay.crash()
    site.run_until(at("22:40"))
    site.stop_fleet()
    site.start_fleet()
    site.run_until(at("22:50"))
    assert (relay.kw, other.kw) == (4, 2)
    site.run_until(at("23:35"))
    assert (relay.kw, other.kw, site.peak_kw(at("22:30"))) == (0, 6, 6)


def test_a_dead_agents_charger_counts_against_the_physical_limit_for_good(site):
    site.open(at("22:00"), price_table({}), cap_kw=6)
    relay = add(site, "relay", "relay", at("22:30"), percent=98)
    site.run_for(60)
    relay.crash()
    other = site.add_car("other", due(at("1:00", 1), 100), 0)
    site.run_until(at("23:30"))
    assert other.kw == 2


def test_under_a_low_cap_with_no_end_relays_take_turns(site):
    site.open(at("22:00"), price_table({}), cap_kw=40)
    site.push("cap", '{"kw": 5}')
    cars = [add(site, name, "relay", at("23:30"), to=44) for name in ("first", "second")]
    site.run_for(60)
    assert at_risk(site.fleet_status()) == (0, {})
    site.run_until(at("23:29"))
    assert ([car.kwh() > 1.95 for car in cars], site.peak_kw()) == ([True, True], 4)


def test_reserves_that_pass_a_low_cap_with_no_end_charge_within_it_until_an_agent_dies(site):
    site.open(at("22:00"), price_table({}), cap_kw=40)
    site.push("cap", '{"kw": 5}')
    hurried = add(site, "hurried", "openevse", at("23:30"))
    idle = add(site, "idle", "openevse", at("7:00", 1), to=40)
    site.run_until(at("22:10"))
    assert (hurried.kw, at_risk(site.fleet_status())) == (4, (3, {"hurried": 4, "idle": 4}))
    will = idle.seat.daemon._snapshot().presence(online=False)
    idle.crash()
    site.publish(will.topic, will.payload, retain=True)
    site.run_for(60)
    assert hurried.kw == 0


@pytest.mark.parametrize("physical", ["cap_kw", "hard_limit_kw", "cap_share", "the highest of a table"])
def test_reserves_never_pass_the_physical_limit(site, physical):
    if physical == "cap_share":
        load = f"time,load_kw\n{iso(at('0:00'))},0\n{iso(at('0:00', 3))},15\n{iso(at('0:00', 6))},0\n"
        open_with(site, "load.csv", load, cap_share="100%", peak_kw=20)
    elif physical == "the highest of a table":
        open_with(site, "cap.toml", DAILY_DIP.replace("40", "5"))
    else:
        site.open(at("22:00"), price_table({}), **{"cap_kw": 40} | {physical: 5})
    cars = [add(site, name, "openevse", at("23:30")) for name in ("first", "second")]
    site.run_for(120)
    assert sorted(car.ask("status")["floor_kw"] for car in cars) == [0, 4]


def test_a_dip_does_not_uncover_a_cap_that_a_push_has_raised_for_good(site):
    site.open(at("22:00"), price_table({}), cap_kw=2)
    site.push("cap", '{"kw": 20}')
    site.push("cap", dip(0, *FRIDAY))
    car = add(site, "car", "openevse", at("23:30"))
    site.run_for(60)
    assert car.kw == 4


def test_a_live_agent_does_not_draw_its_fallback_in_a_dip(site):
    site.open(at("22:00"), price_table({}), cap_kw=40, fallback_kw={"car": 3})
    car = add(site, "car", "openevse", at("2:00", 1))
    site.run_for(60)
    site.push("cap", dip(0, at("22:15"), at("22:30")))
    site.run_for(60)
    site.stop_fleet()
    site.run_until(at("22:40"))
    assert (site.peak_kw(at("22:15"), at("22:30")), car.kw) == (0, 4)


@pytest.mark.parametrize(
    ("cap_kw", "pushed_kw", "words", "advised"),
    [(3, None, "no such room", True), (1, None, "leaves no room", False), (40, 0, "leaves no room", False)],
)
def test_a_driver_is_told_to_lower_a_setting_only_where_a_lower_one_would_fit(site, cap_kw, pushed_kw, words, advised):
    site.open(at("22:00"), price_table({}), cap_kw=cap_kw)
    if pushed_kw is not None:
        site.push("cap", json.dumps({"kw": pushed_kw}))
    car = add(site, "car", "openevse", at("23:30"))
    site.run_for(60)
    reason = car.ask("status")["reason"]
    assert (car.kw, words in reason, "lower" in reason.lower()) == (0, True, advised), reason
