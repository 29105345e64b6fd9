"""Solar surplus through the real daemons."""

import pytest

from tests.files import at, due, price_table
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
