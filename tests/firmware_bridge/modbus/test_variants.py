"""Other firmware, other fittings and leftovers of other software, within one model."""

import pytest

from firmware_bridge.charger import State
from tests.firmware_bridge.rig import Rig, having


@pytest.mark.parametrize(
    ("name", "attributes", "left"),
    [
        pytest.param("heidelberg", {"lacks": {258}}, (0, False), id="connect series"),
        pytest.param("heidelberg", {"lacks": {257, 258}}, (0, True), id="connect series with no watchdog"),
        pytest.param("abb-terra-ac", {"revision": (1, 8)}, (0, False), id="no fallback current"),
        pytest.param("abb-terra-ac", {"revision": (1, 7)}, (0, False), id="no read-back either"),
        pytest.param("mennekes-compact", {"layout": 0x0101}, (0, True), id="no fallback and no counter"),
        pytest.param("phoenix-ev-cc", {"state_function": 4}, (0, True), id="state only as input"),
        pytest.param("phoenix-ev-cc", {"state_function": 3}, (0, True), id="state only as holding"),
    ],
)
def test_a_charger_that_lacks_registers_charges_and_declares_what_it_would_leave(name, attributes, left):
    with Rig(name, prepare=having(**attributes)) as rig:
        rig.drive(10, 20)
        rig.draws.clear()
        seen = rig.drive(10, 130)
        assert (seen.problem, seen.contested, seen.reading.power_w, rig.draws) == ("", "", 6900, [])
        assert (seen.info.failsafe_draw_amps, seen.info.keeps_setpoint) == left
        rig.wait(300)
        assert rig.amps <= (10 if seen.info.keeps_setpoint else 0)


def test_a_register_that_is_not_optional_is_still_demanded():
    with Rig("heidelberg", prepare=having(lacks={262})) as rig:
        assert ("refuses register 262" in rig.drive(10, 20).problem, rig.draws) == (True, [])


def test_a_keba_with_no_meter_gives_an_estimate():
    with Rig("keba-p30", prepare=having(product=304101)) as rig:
        reading = rig.drive(10, 60).reading
        assert (reading.estimated, reading.power_w, reading.energy_kwh) == (True, 6900, None)


def test_a_keba_p40_is_refused_and_left_switched_off():
    with Rig("keba-p30", prepare=having(product=4212311)) as rig:
        assert ("P40" in rig.drive(10, 60).problem, rig.amps) == (True, 0)


@pytest.mark.parametrize("amps", [6, 16])
def test_a_meter_in_other_units_is_not_believed(amps):
    with Rig("phoenix-em-cp", prepare=having(meter_counts=(1, 1, 1))) as rig:
        seen = [rig.drive(amps, 1) for _ in range(30)]
        assert max(each.reading.power_w for each in seen) == seen[-1].reading.power_w == amps * 690
        assert (seen[-1].reading.estimated, "scales" in seen[-1].advice) == (True, True)


def test_a_wrong_power_alone_leaves_the_currents_in_use():
    with Rig("phoenix-em-cp", prepare=having(meter_counts=(100, 1000, 1))) as rig:
        rig.car.max_amps = 8
        seen = rig.drive(10, 30)
        assert (seen.reading.power_w, seen.reading.estimated, "scales" in seen.advice) == (5520, False, True)
        assert "scales" in rig.drive(0, 30).advice


def test_a_wrong_voltage_alone_is_forgiven_once_the_rest_agrees():
    with Rig("phoenix-em-cp", prepare=having(meter_counts=(1, 1000, 0.1))) as rig:
        seen = rig.drive(10, 30)
        assert (seen.reading.energy_kwh is not None, seen.advice) == (True, "")


def test_an_alfen_with_a_long_validity_time_is_told_to_shorten_it():
    with Rig("alfen", prepare=having(validity_s=300)) as rig:
        info = rig.drive(10, 20).info
        assert (info.keeps_setpoint, "validity time, is 300 s" in info.advice) == (True, True)


@pytest.mark.parametrize("bits", [0x4000, 0x2000, 0x4081])
def test_an_evse_din_that_other_software_left_disabled_charges_twice(bits):
    with Rig("evse-din", prepare=lambda device: device.stored.update({2005: bits})) as rig:
        for car in (rig.car, None, rig.car):
            rig.device.outlet.plug(car)
            rig.drive(10, 20)
        assert (rig.amps, rig.device.stored[2005], rig.device.stored_writes) == (10, bits & 0xFF, 1)


@pytest.mark.parametrize("layout", [0x0108, 0x0107])
def test_a_heidelberg_that_was_left_locked_is_unlocked(layout):
    with Rig("heidelberg", prepare=having(layout=layout)) as rig:
        rig.device.write(259, 0)
        assert (rig.drive(10, 20).reading.state, rig.amps) == (State.CHARGING, 10)


def test_a_heidelberg_in_another_fault_is_not_written_to_for_that():
    with Rig("heidelberg", prepare=having(broken=True)) as rig:
        writes = rig.log_writes()
        rig.drive(10, 100)
        assert (259, 1) not in writes


def test_a_heidelberg_that_is_locked_again_and_again_is_not_cycled():
    with Rig("heidelberg") as rig:
        for _ in range(12):
            rig.drive(10, 37)
            rig.device.write(259, 0)
        assert (rig.draws.count(10) <= 4, bool(rig.seen.contested)) == (True, True)


@pytest.mark.parametrize(
    "name", ["abb-terra-ac", "keba-p30", "webasto-next", "vestel-evc04", "mennekes-compact", "phoenix-ev-cc"]
)
def test_the_chargers_own_rating_limits_the_plan_and_the_offer(name):
    with Rig(name, circuit_amps=32) as rig:
        seen = rig.drive(32, 60)
        assert (seen.rating_amps, seen.offered_amps) == (16, 16)


def test_a_rating_that_goes_by_the_cable_is_read_again_for_each_car():
    with Rig("keba-p30", prepare=having(rating_amps=13)) as rig:
        assert rig.drive(16, 60).rating_amps == 13
        rig.device.outlet.plug(None)
        rig.drive(0, 20)
        rig.device.rating_amps = 20
        rig.device.outlet.plug(rig.car)
        assert (rig.drive(16, 90).contested, rig.amps) == ("", 16)
