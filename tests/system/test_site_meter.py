"""A site meter through the real daemons. The cars take the whole 5 s that they may to follow a lower current."""

import pytest

from tests.files import at, due
from tests.metered_site import MeteredSite, amps_of

TWO = {"a": "L1", "b": "L1"}


def test_a_step_is_met_within_ten_seconds_by_the_car_with_most_slack_and_the_room_comes_back(site):
    house = MeteredSite(site, TWO, building=(4,))
    hurried = house.add("a", amps=16)
    relaxed = house.add("b", due(at("07:00", 1), 50), amps=16)
    site.run_for(60)
    assert amps_of(hurried, relaxed) == [16, 16]
    house.step(20)
    site.run_for(10)
    assert amps_of(hurried, relaxed) == [16, 0]
    assert 'circuit "main" leaves no room' in relaxed.ask("status")["reason"]
    house.step(30)
    site.run_for(10)
    assert amps_of(hurried, relaxed) == [9.2, 0]
    house.step(4)
    site.run_for(140)
    assert amps_of(hurried, relaxed) == [16, 16]
    assert 10 < house.seconds_over() < 13
    assert (len(hurried.runs()), len(relaxed.runs())) == (1, 2)


def test_bookings_go_against_the_fuse_less_the_building_and_no_start_overloads_it(site):
    house = MeteredSite(site, TWO, building=(20,))
    cars = [house.add(name) for name in TWO]
    site.run_for(90)
    line = site.fleet_status()["circuits"][0]["limits"][0]
    assert (line["most_booked"], line["measured"]) == (pytest.approx(19, abs=1), pytest.approx(39, abs=0.1))
    assert (house.seconds_over(), sum(amps_of(*cars))) == (0, pytest.approx(19, abs=0.1))


@pytest.mark.parametrize("lost", ["meter", "a line's value", "frozen meter", "aggregator"])
def test_cars_fall_to_safe_amps_and_come_back(site, lost):
    house = MeteredSite(site, TWO, building=(4,), keys={"safe_amps": 13})
    cars = [house.add(name, amps=16) for name in TWO]
    site.run_for(60)
    assert amps_of(*cars) == [16, 16]
    house.meter.hangs_up = lost == "meter"
    house.meter.lacking = {1} if lost == "a line's value" else set()
    house.meter.frozen = lost == "frozen meter"
    if lost == "aggregator":
        site.stop_fleet()
    site.run_for(35 if lost == "frozen meter" else 12)
    assert sorted(amps_of(*cars)) == [6, 7]
    if lost == "aggregator":
        site.start_fleet()
    else:
        assert house.warns_of("is lost, so its chargers get only safe_amps, 13 A")
    house.meter.hangs_up = house.meter.frozen = False
    house.meter.lacking = set()
    site.run_for(45)
    assert amps_of(*cars) == [16, 16]
    assert [len(car.runs()) for car in cars] == [1, 1]


def test_with_no_safe_amps_a_lost_meter_stops_the_car_and_it_is_not_called_ready(site):
    house = MeteredSite(site, {"a": "L1"})
    car = house.add("a", due(at("07:00", 1), 80))
    site.run_for(30)
    assert (car.ask("status")["ready"], car.kw > 0) == (True, True)
    house.meter.hangs_up = True
    site.run_for(120)
    status = car.ask("status")
    assert (status["ready"], car.kw) == (False, 0)
    assert 'The meter of the circuit "main" is lost' in status["warnings"][0]
    assert site.fleet_status()["vehicles"][0]["shortfall_kwh"] > 25


def test_a_restarted_agent_that_is_alone_draws_only_its_safe_share(site):
    house = MeteredSite(site, {"a": "L1"}, keys={"safe_amps": 8})
    car = house.add("a")
    site.run_for(30)
    assert amps_of(car) == [29]
    site.stop_fleet()
    car.stop()
    site.run_for(30)
    started_s = site.now_s
    car.start()
    site.run_for(30)
    assert [amps for at_s, amps in car.currents if at_s >= started_s] == [[8]]


@pytest.mark.parametrize(
    "charger", [{"model": "relay", "amps": 10}, {"watchdog_s": 60}], ids=["relay", "slow watchdog"]
)
def test_a_charger_that_would_go_on_must_fit_in_safe_amps(site, charger):
    house = MeteredSite(site, {"a": "L1"})
    car = house.add("a", **charger)
    site.run_for(30)
    assert (car.kwh(), house.warns_of("safe_amps leaves nothing for a (circuit main)")) == (0, True)
    assert "safe_amps" in car.ask("status")["reason"]
    house.write(meter={"model": "sdm630", "url": house.url}, safe_amps=10)
    site.look_at_files(site.fleet_seat)
    site.run_for(30)
    assert (amps_of(car), house.warns_of("safe_amps")) == ([10], False)
    house.step(35)
    site.run_for(10)
    assert amps_of(car) == [0]


def test_a_meter_that_is_added_and_taken_away_is_followed(site):
    house = MeteredSite(site, {"a": "L1"}, amps=20, building=(0,))
    house.write()
    site.look_at_files(site.fleet_seat)
    car = house.add("a")
    site.run_for(20)
    assert amps_of(car) == [20]
    house.write(meter={"model": "sdm630", "url": house.url}, amps=40)
    site.look_at_files(site.fleet_seat)
    site.run_for(90)
    assert amps_of(car) == [32]
    house.write()
    site.look_at_files(site.fleet_seat)
    site.run_for(30)
    assert amps_of(car) == [20]


@pytest.mark.parametrize(
    ("true_wiring", "reversed_clamps", "words"),
    [
        ("L1L2L3", set(), "the meter showed it on L1."),
        ("L2L3L1", set(), 'Correct its wiring in fleet.toml, which may be "L2L3L1".'),
        (
            "L1L2L3",
            {1},
            "the meter's L1 fell by as much. Turn that clamp round. It is checked again when that car next starts.",
        ),
    ],
)
def test_a_cars_start_checks_the_clamps_and_the_rotation_and_the_fuse_holds_anyway(
    site, caplog, true_wiring, reversed_clamps, words
):
    house = MeteredSite(site, {"a": "L1L2L3"}, 25, (3, 3, 3), {"a": true_wiring}, export_price=0.05)
    house.meter.reversed_clamps = reversed_clamps
    car = house.add("a", due(at("07:00", 1), 80), phases=3, amps=16)
    car.plug(False)
    site.run_for(15)
    car.plug(True)
    site.run_for(160)
    [check] = house.shown()["checks"]
    assert check["text"].endswith(words)
    assert house.warns_of(words) == (not check["ok"]) == (true_wiring != "L1L2L3" or bool(reversed_clamps))
    assert (check["text"] in caplog.text) == (not check["ok"])
    assert amps_of(car) == [16]
    house.step(15, 15, 15)
    site.run_for(10)
    assert (amps_of(car), house.seconds_over() < 7) == ([9.5], True)


def test_a_trusted_charger_must_fit_in_safe_amps_too(site):
    house = MeteredSite(site, {"a": "L1"}, trusted=["a"])
    car = house.add("a", model="relay", amps=10)
    house.write(meter={"model": "sdm630", "url": house.url}, safe_amps=10)
    site.look_at_files(site.fleet_seat)
    site.run_for(30)
    assert (amps_of(car), site.fleet_status()["trusted_kw"]) == ([10], 0)
