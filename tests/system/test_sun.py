"""Solar surplus through the real daemons."""

import pytest

from tests.files import at, due, iso, price_table
from tests.metered_site import MeteredSite, amps_of
from tests.processes import report

NIGHT = price_table({(at("01:00", 1), at("07:00", 1)): 0.2})


def test_a_top_up_follows_the_surplus_rides_out_a_cloud_and_is_billed_at_the_export_price(site):
    house = MeteredSite(site, {"a": "L1"}, building=(-12,), start="12:00", prices=NIGHT, export_price=0.05)
    car = house.add("a", due(at("07:00", 1), 60))
    site.run_for(240)
    status = car.ask("status")
    assert (amps_of(car), status["reason"]) == ([pytest.approx(12, abs=0.5)], "Charging on solar surplus.")
    assert sum(slot["kwh"] for slot in status["slots"] if slot["price"] == 0.2) == pytest.approx(20, abs=0.4)
    house.step(2)
    site.run_for(60)
    assert amps_of(car) == [6]
    house.step(-20)
    site.run_for(75)
    assert (amps_of(car), len(car.runs())) == ([pytest.approx(20, abs=0.5)], 1)
    car.plug(False)
    site.run_for(130)
    [bill] = report("valleyfill-fleet", "export", "--config", site.fleet_path)
    assert bill["kwh"] - bill["solar_kwh"] == pytest.approx(0.035, abs=0.015)
    assert bill["cost"] == pytest.approx(0.05 * bill["solar_kwh"] + 0.3 * (bill["kwh"] - bill["solar_kwh"]), abs=1e-5)


def test_a_nights_top_up_leaves_room_for_the_forecast_sun_and_the_trip_is_booked_without_it(site):
    prices = price_table({(at("0:00", day), at("7:00", day)): 0.2 for day in range(7)})
    forecast = site.folder / "sun.csv"
    forecast.write_text(f"time,end,solar_kw\n{iso(at('10:00', 1))},{iso(at('15:00', 1))},5\n")
    house = MeteredSite(site, {"a": "L1"}, building=(4,), prices=prices, export_price=0.05, solar=str(forecast))
    site.push("cap", '{"kw": 20}')
    car = house.add("a", f'top_up = "80%"\n{due(at("20:00", 1), 40)}')
    site.run_for(20)
    slots = [slot for slot in car.ask("plan")["slots"] if slot["start"] < iso(at("20:00", 1))]
    assert sum(slot["kwh"] for slot in slots) == pytest.approx(30 - 0.7 * 20, abs=0.6)
    assert car.ask("status")["ready"]
    forecast.write_text("time,solar_kw\nnoon,5\n")
    site.look_at_files(site.fleet_seat)
    assert house.warns_of("sun.csv")
    site.stop_fleet()
    site.start_fleet()
    assert site.fleet_seat.daemon.snapshot().config.solar.spans
