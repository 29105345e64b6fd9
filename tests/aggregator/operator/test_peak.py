"""The peak charge's decisions on a ledger, where whole daemons would be too slow: meters, clocks and large fleets."""

from dataclasses import replace
from datetime import datetime
from zoneinfo import ZoneInfo

import pytest

from aggregator import events
from aggregator.allocation.time_slicing import SMALL_FLEET
from aggregator.config import read_config
from aggregator.operator.caps_and_prices import Configured
from aggregator.operator.peak.months import month_at, month_end_s, window_start_s
from aggregator.pricing.forecast import Forecast
from aggregator.site_meter.readings import MeterRead, MeterReading
from aggregator.wiring.circuits import Circuit, Connection, Wiring
from tests.files import BERLIN, write_fleet
from tests.samples import FIRST, START_S, STATUS, FleetCore
from valleyfill.model.errors import InputError
from valleyfill.model.limits import Limits
from valleyfill.model.needs import Needs, Stay, missing_kwh
from valleyfill.model.slots import Now
from valleyfill.model.tables import Span, Table
from valleyfill.protocol.messages import Confirm, Holdings, Presence, Status

LIMITS = Limits(1500, 10_000, 250)
METERED = Wiring({"main": Circuit("main", amps=100, safe_amps=50)}, {"van": Connection("main", ("L1",))})


def core_with(**config):
    """The program's answers never come, so the level is only what the core makes it."""
    core = FleetCore()
    config = Configured(**{"cap_kw": 5000, "peak_price": 10} | config)
    core.tell(events.ConfigChanged(config, Forecast([], BERLIN)))
    return core


def needs(hours, kwh):
    return Needs(START_S, 0, 100, (Stay(START_S - 60, START_S + hours * 3600, kwh),))


def arrive(core, name, hours, kwh, limits=LIMITS):
    return core.ask(name, needs=needs(hours, kwh), limits=limits, firm={})


def confirm_all(core):
    for car in core.fleet.snapshot().cars:
        core.send(car.vehicle, Confirm("card", car.stamp))


def lacking_kwh(core):
    return sum(missing_kwh(car.needs, car.limits, car.grant.firm, 900) for car in core.fleet.snapshot().cars)


def test_a_new_car_is_served_in_the_answer_to_its_request_and_at_a_low_level():
    core = core_with()
    grant = arrive(core, "van", 8, 32)
    assert missing_kwh(needs(8, 32), LIMITS, grant.booking.firm, 900) < 0.02
    assert 4000 <= core.fleet.snapshot().peak.level_w <= 4500


def test_others_are_moved_before_the_level_rises_by_a_whole_car():
    core = core_with()
    arrive(core, "van", 8, 32)
    confirm_all(core)
    arrive(core, "hurried", 1, 4)
    for _ in range(6):
        confirm_all(core)
        core.wait(1)
    assert lacking_kwh(core) < 0.04
    assert core.fleet.snapshot().peak.level_w < 6000  # with no moves it would be 8 kW


def test_the_level_rises_where_another_car_must_move_to_for_one_under_the_real_cap():
    core = core_with(cap_kw=50, cap=Table((Span(START_S, START_S + 3600, 4),)))
    arrive(core, "van", 4, 15.9)
    confirm_all(core)
    arrive(core, "hurried", 1, 3.5)
    for _ in range(10):
        confirm_all(core)
        core.wait(1)
    assert lacking_kwh(core) < 0.04
    assert 5000 < core.fleet.snapshot().peak.level_w < 7000


def test_a_car_that_no_peak_would_help_raises_nothing_in_vain():
    core = core_with(cap_kw=3)
    arrive(core, "van", 2, 30)
    for _ in range(3):
        confirm_all(core)
        core.wait(21)
    snapshot = core.fleet.snapshot()
    assert (snapshot.peak.level_w, set(snapshot.cars[0].grant.firm.values())) == (3000, {3000})


def test_a_large_fleet_is_served_before_any_notice_is_due():
    core = core_with()
    for number in range(SMALL_FLEET):
        core.send(f"idle-{number}", Status("card", "unplugged", 0, 0.0, 0.0, Holdings()), "status")
    for number in range(20):
        arrive(core, f"van-{number}", 4, 16)
    for _ in range(100):
        core.wait(0.25)
    assert lacking_kwh(core) < 0.4
    assert 80_000 <= core.fleet.snapshot().peak.level_w < 100_000


def draw(core, building_w, seconds, meter_works=True):
    """The van follows its grant, and the meter sees it and the building. Returns the site's true mean power."""
    joules = 0.0
    for _ in range(0, seconds, 10):
        (van,) = core.fleet.snapshot().cars
        watts = van.grant.total_w(int(core.now.utc_s // 900))
        core.send("van", replace(STATUS, power_w=watts, holdings=Holdings()), "status")
        core.send("van", Confirm("card", van.stamp))
        if meter_works:
            core.tell(MeterRead("main", MeterReading((0.0, 0.0, 0.0), watts + building_w, 15.0)))
        core.wait(10)
        joules += 10 * (watts + building_w)
    return joules / seconds


def test_the_car_gives_way_when_the_building_jumps_and_is_still_ready():
    core = core_with(wiring=METERED)
    arrive(core, "van", 8, 48)
    before_w = draw(core, 0, 900)
    jumped_w = (draw(core, 0, 300) + 2 * draw(core, 4000, 600)) / 3
    assert jumped_w < before_w + 700  # it would be 2,667 W higher
    assert lacking_kwh(core) < 0.03
    peak = core.fleet.snapshot().peak
    assert (peak.is_metered, peak.paid.watts) == (True, pytest.approx(max(before_w, jumped_w), abs=30))


def test_export_takes_nothing_off_the_peak_and_a_lost_meter_is_not_zero():
    core = core_with(wiring=METERED)
    arrive(core, "van", 1, 4)
    draw(core, -20_000, 450)
    imported_w = draw(core, -3000, 450)
    assert core.fleet.snapshot().peak.paid.watts == pytest.approx(imported_w / 2, abs=30)
    chargers_w = draw(core, 0, 900, meter_works=False)
    assert core.fleet.snapshot().peak.paid.watts == pytest.approx(chargers_w, abs=100)


def test_a_silent_vehicle_counts_for_all_that_it_may_draw():
    core = core_with()
    grant = arrive(core, "van", 1, 4)
    core.send("van", replace(STATUS, power_w=0, holdings=Holdings()), "status")
    core.send("van", Presence("card", False), "online")
    core.wait(898)
    assert core.fleet.snapshot().peak.paid.watts == pytest.approx(grant.booking.firm[FIRST], rel=0.01)


@pytest.mark.parametrize("by_s", [40 * 86_400, 3600, -3600])
def test_a_step_of_the_clock_neither_makes_a_peak_nor_loses_one(by_s):
    core = core_with()
    arrive(core, "van", 1, 4)
    draw(core, 0, 960)
    (paid,) = core.fleet.snapshot().inputs.peaks
    for step_s in (by_s, -by_s):
        core.now = Now(core.now.utc_s + step_s, core.now.mono_s)
        core.wait(0)
    assert core.fleet.snapshot().inputs.peaks == (paid,)


def test_months_and_windows_go_by_the_local_clock():
    india = ZoneInfo("Asia/Kolkata")
    utc_s = datetime(2027, 12, 31, 23, 50, tzinfo=india).timestamp()
    assert (month_at(utc_s, india), month_end_s(utc_s, india)) == ("2027-12", utc_s + 600)
    assert window_start_s(utc_s, 3600, india) == utc_s - 3000


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"peak_price_per_kw": -1}, "peak_price_per_kw"),
        ({"peak_price_per_kw": 10, "peak_minutes": 7}, "Give one of 5, 10, 15, 20, 30, 60"),
        ({"peak_minutes": 15}, "has no peak_price_per_kw beside it"),
    ],
)
def test_bad_keys_are_refused_with_their_line(tmp_path, keys, message):
    with pytest.raises(InputError, match=rf"fleet.toml, line \d+: .*{message}"):
        read_config(write_fleet(tmp_path, "mqtt://127.0.0.1:1", cap_kw=10, **keys))
