"""The driver and the control loop against the simulated charger, over real frames."""

import pytest

from firmware_bridge.charger import State
from tests.firmware_bridge.rig import Rig


@pytest.fixture(params=["on_tcp", "on_pty"])
def rig(request):
    with Rig("heidelberg", request.param, watchdog_s=12, circuit_amps=32) as built:
        built.writes = built.log_writes()
        yield built


def test_it_arms_the_watchdog_then_charges_within_the_chargers_rating(rig):
    reading = rig.drive(32, 364).reading
    assert rig.writes == [(261, 0), (258, 4), (257, 12000), (262, 0), (261, 160)]
    assert (reading.state, reading.amps, reading.power_w) == (State.CHARGING, 16, 11040)
    assert reading.energy_kwh == pytest.approx(1.1, abs=0.01)


def test_f21_a_setpoint_left_from_the_last_charge_is_never_revived(rig):
    rig.device.write(261, 160)
    rig.wait(60)
    rig.draws.clear()
    rig.drive(13, 20)
    assert max(rig.draws) == 13


def test_the_watchdog_stops_the_car_and_a_thawed_agent_writes_before_it_reads(rig):
    rig.drive(16, 10)
    rig.wait(40)
    assert rig.draws == [16, 0]
    rig.drive(8, 10)
    assert rig.draws == [16, 0, 8]


def test_a_lower_current_counts_only_once_the_meter_shows_it(rig):
    rig.drive(16, 10)
    assert [rig.drive(6, 1).may_draw_amps for _ in range(3)] == [16, 16, 6]


def test_a_reboot_is_noticed_and_set_right(rig):
    rig.drive(10, 10)
    rig.device.reboot()
    rig.drive(10, 70)
    assert (rig.device.outlet.amps, rig.device.holding[257], rig.device.holding[258]) == (10, 12000, 4)


def test_a_charger_that_drops_its_watchdog_setting_gets_no_current(rig):
    write = rig.device.write
    rig.device.write = lambda address, value: write(address, 0 if address == 257 else value)
    assert "watchdog" in rig.drive(16, 10).problem
    assert rig.draws == []


def test_a_silent_charger_may_be_drawing_until_its_watchdog_has_run_out(rig):
    rig.drive(16, 10)
    rig.device.answers = lambda: False
    seen = rig.drive(0, 1)
    assert (seen.reading, seen.may_draw_amps) == (None, 16)
    rig.wait(20)
    assert rig.drive(0, 1).may_draw_amps == 0 == rig.device.outlet.amps
    del rig.device.answers
    rig.drive(10, 20)
    assert rig.draws == [16, 0, 10]


def test_a_charger_that_refuses_unlisted_registers_is_read_in_parts(rig):
    read = rig.device.read_input
    rig.device.read_input = lambda: {address: value for address, value in read().items() if address not in (9, 13, 15)}
    assert rig.drive(10, 10).reading.power_w == 6900
