"""A charger that goes on without its agent, where its reserve is refused, unneeded or in another car's way."""

import pytest

from agent.protocol.client import BookingClient
from tests.files import at, due, price_table

FOUR_KW = {"max_amps": 16}
CHEAP_NOW = price_table({(at("22:00"), at("2:00", 1)): 0.1})
COMMUTE = '[[trip]]\ndays = "daily"\nleave = "07:00"\nback = "23:30"\ndistance = "100 km"\ncharge_to = "90%"\n'
TOP_UP = 'top_up = "90%"\n' + due(at("7:00", 1), 30)


@pytest.fixture
def requests(monkeypatch):
    asked = []
    real = BookingClient.ask
    monkeypatch.setattr(BookingClient, "ask", lambda *given: (asked.append(given), real(*given))[1])
    return asked


@pytest.mark.parametrize(
    ("model", "schedule", "plugged"), [("alfen", COMMUTE, False), ("relay", TOP_UP, True)], ids=["away", "topping up"]
)
def test_a_reserve_that_does_not_fit_is_not_asked_for_again_and_again(site, requests, model, schedule, plugged):
    site.open(at("21:50"), CHEAP_NOW, cap_kw=5)
    late = COMMUTE.replace("23:30", "03:00")
    first = site.add_car("first", late, 40, model="openevse", charger=FOUR_KW, plugged=False)
    site.run_for(60)
    first.stop()  # its reserve from 03:00 stays, and leaves room for power before then, but for no other reserve
    site.run_for(30)
    site.add_car("second", schedule, 40, model=model, charger=FOUR_KW, plugged=plugged)
    site.run_for(600)
    assert len(requests) < 20


def test_a_relay_that_tops_up_gives_way_to_a_trip(site, requests):
    site.open(at("21:50"), CHEAP_NOW, cap_kw=5)
    relay = site.add_car("relay", TOP_UP, 40, model="relay", charger=FOUR_KW)
    site.run_until(at("22:10"))
    assert relay.kw == 4
    needy = site.add_car("needy", due(at("0:30", 1), 56), 40, charger=FOUR_KW | {"watchdog_s": 60})
    site.run_until(at("0:30", 1))
    assert needy.kwh() > 7.9
    assert len(requests) < 40


def test_a_paused_relay_holds_no_reserve(site):
    site.open(at("22:00"), CHEAP_NOW, cap_kw=5)
    relay = site.add_car("relay", due(at("7:00", 1), 100), 20, model="relay", charger=FOUR_KW)
    site.run_for(120)
    relay.ask("pause", on=True)
    site.run_for(120)
    assert (relay.kw, site.fleet_status()["vehicles"][0]["floor_kw"]) == (0, 0)


def test_a_relay_is_on_for_preheating(site):
    site.open(at("6:00"), price_table({}), cap_kw=5)
    relay = site.add_car("relay", 'preheat = "30 min"\n' + due(at("7:00"), 30), 60, model="relay", charger=FOUR_KW)
    site.run_until(at("6:20"))
    assert relay.kw == 0
    site.run_until(at("6:40"))
    assert relay.kw == 4


def test_a_car_that_waits_for_its_turn_is_not_called_short_and_not_ready_either(site):
    site.open(at("22:00"), price_table({(at("1:00", 1), at("3:00", 1)): 0.1}), cap_kw=5)
    first = site.add_car("first", due(at("3:00", 1), 52), 40, model="relay", charger=FOUR_KW)
    site.run_for(60)
    second = site.add_car("second", due(at("3:00", 1), 52), 40, model="relay", charger=FOUR_KW)
    site.run_until(at("22:30"))
    status = second.ask("status")
    assert (first.kw, status["ready"], status["warnings"]) == (4, None, [])
    assert "must wait for other chargers" in status["outlook"]
    assert "waits for its turn" in status["reason"]
    assert site.fleet_status()["headline"].endswith("should be ready, under the cap. Waiting for a turn: second.")
    first.stop()  # its relay stays on, so the turn may never come
    site.run_for(60)
    assert second.ask("status")["ready"] is False
    assert "1 of 2 vehicles will be short." in site.fleet_status()["warnings"]
    assert "Room stays reserved for first" in " ".join(site.fleet_status()["warnings"])
    assert "Other chargers hold the room" in second.ask("status")["reason"]
    first.start()
    site.run_until(at("3:00", 1))
    assert min(first.kwh(), second.kwh()) > 5.9
    assert site.peak_kw() <= 5


@pytest.mark.parametrize("restarted", ["newcomer", "aggregator", "ready car"])
def test_a_restart_gives_no_ready_cars_power_to_a_newcomer(site, restarted):
    site.open(at("22:00"), price_table({(at("1:00", 1), at("3:00", 1)): 0.1}), cap_kw=5)
    ready = site.add_car("ready", due(at("3:00", 1), 56), 40, charger=FOUR_KW | {"watchdog_s": 60})
    site.run_for(60)
    assert ready.ask("status")["ready"]
    newcomer = site.add_car("newcomer", due(at("2:00", 1), 50), 20, model="relay", charger=FOUR_KW)
    site.run_for(300)
    car = {"newcomer": newcomer, "ready car": ready}.get(restarted)
    (car.stop if car else site.stop_fleet)()
    site.run_for(30)
    (car.start if car else site.start_fleet)()
    site.run_for(30)
    assert ready.ask("status")["ready"] is not False
    assert [row["vehicle"] for row in site.fleet_status()["vehicles"] if row["shortfall_kwh"]] == ["newcomer"]
    site.run_until(at("3:00", 1))
    assert (ready.kwh() > 7.9, newcomer.kwh() > 9) == (True, True)


def test_a_cap_below_a_cars_least_power_is_named_as_the_cause(site):
    site.open(at("22:00"), price_table({}), cap_kw=1)
    car = site.add_car("car", due(at("3:00", 1), 56), 40, charger=FOUR_KW)
    site.run_for(60)
    assert "cap of 1 kW leaves no room for the 1.5 kW that this car takes at least" in car.ask("status")["reason"]
