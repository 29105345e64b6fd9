"""Failures that users of other software met with these chargers, and cars and meters that misbehave."""

import contextlib
from dataclasses import replace

import pytest

from firmware_bridge.charger import State
from simulator.devices.car import Car
from simulator.devices.eastron import Eastron
from tests.firmware_bridge.rig import Rig


class Deaf(Car):
    def draws_amps(self, pilot_amps):
        return 16 if pilot_amps else 0


@pytest.fixture
def make():
    with contextlib.ExitStack() as stack:
        yield lambda *arguments, **options: stack.enter_context(Rig(*arguments, **options))


def test_a_heidelberg_never_goes_into_standby(make):
    rig = make("heidelberg")
    rig.device.outlet.plug(None)
    rig.drive(0, 20)
    rig.device.reboot()
    assert rig.drive(0, 900).reading.state is State.UNPLUGGED


def test_a_heidelberg_whose_watchdog_tripped_is_not_unplugged(make):
    rig = make("heidelberg")
    rig.drive(10, 20)
    rig.wait(16)
    assert {rig.drive(10, 1).reading.state for _ in range(4)} == {State.FAULT}
    rig.drive(10, 10)
    assert rig.amps == 10


@pytest.mark.parametrize(("bits", "written"), [(0, 10), (0x80, 1000)])
def test_an_evse_din_that_boots_at_32_amps_is_set_right_within_a_cycle(make, bits, written):
    rig = make("evse-din", prepare=lambda device: device.stored.update({2005: bits}))
    assert rig.drive(10, 15).info.boot_amps == 32
    rig.device.reboot()
    rig.drive(10, 4)
    assert (rig.device.setpoint, rig.device.stored_writes) == (written, 0)


def test_a_phoenix_ev_cc_charges_after_a_power_cut_and_its_memory_is_written_once(make):
    rig = make("phoenix-ev-cc")
    rig.drive(10, 10)
    writes = rig.log_writes()
    rig.device.reboot()
    rig.draws.clear()
    rig.drive(10, 10)
    assert (max(rig.draws, default=10), rig.amps, writes, rig.device.stored_writes) == (10, 10, [(22000, 10)], 1)


@pytest.mark.parametrize("word", [0, 0xFFFF])
def test_a_phoenix_em_cp_with_no_meter_gives_an_estimate(make, word):
    reading = make("phoenix-em-cp", prepare=lambda device: setattr(device, "no_meter_word", word)).drive(10, 10).reading
    assert (reading.estimated, reading.power_w, reading.energy_kwh) == (True, 6900, None)


def test_an_alfen_with_a_short_validity_time_is_refreshed_in_time(make):
    rig = make("alfen", prepare=lambda device: setattr(device, "validity_s", 10))
    assert rig.drive(16, 120).info.watchdog_s == 10
    assert rig.draws == [16]


def test_an_idle_alfen_is_not_faulty(make):
    assert make("alfen", prepare=lambda device: device.outlet.plug(None)).drive(0, 5).reading.state is State.UNPLUGGED


def test_a_keba_is_fed_and_is_armed_again_after_a_reboot_that_lost_its_failsafe(make):
    rig = make("keba-p30")
    writes = rig.log_writes()
    rig.drive(10, 200)
    assert writes[:4] == [(5014, 0), (5016, 0), (5018, 30), (5020, 1)]
    assert [write for write in writes[4:] if write != (5018, 30)] == [(5004, 10000), (5014, 1)]
    rig.device.kept = (0, 0)
    rig.device.reboot()
    rig.drive(10, 60)
    assert (rig.amps, rig.device.failsafe_s, rig.device.too_fast) == (10, 30, 0)


def test_an_abb_is_paused_by_current_and_so_starts_again(make):
    rig = make("abb-terra-ac")
    for amps in (10, 0, 10):
        rig.drive(amps, 100)
    assert (rig.draws, rig.device.ended) == ([10, 0, 10], False)


def test_a_vestel_leaves_its_failsafe_current_after_a_network_drop(make):
    rig = make("vestel-evc04", prepare=lambda device: setattr(device, "least_failsafe_amps", 6))
    rig.drive(16, 10)
    rig.charger.close()
    rig.wait(25)
    assert rig.amps == 6
    rig.drive(16, 40)
    assert rig.amps == 16


def test_a_vestel_that_reads_back_6_is_known_by_its_meter_to_be_paused(make):
    rig = make("vestel-evc04")
    rig.drive(16, 10)
    seen = rig.drive(0, 70)
    assert (rig.device.read_holding()[5004], seen.may_draw_amps, seen.problem) == (6, 0, "")


def test_a_mennekes_leaves_its_error_state_and_is_never_left_without_a_limit(make):
    rig = make("mennekes-compact")
    rig.drive(6.01, 15)
    rig.wait(30)
    rig.start()
    assert rig.drive(0, 1).reading.state is State.PLUGGED
    rig.drive(10, 15)
    assert rig.draws == [6.01, 0, 10]


@pytest.mark.parametrize(("fallback", "left"), [(0, (0, True)), (1, (0, False)), (8, (8, False))])
def test_a_mennekes_declares_its_own_fallback(make, fallback, left):
    info = make("mennekes-compact", prepare=lambda device: setattr(device, "fallback", fallback)).drive(0, 2).info
    assert (info.failsafe_draw_amps, info.keeps_setpoint) == left


def test_an_abl_gets_the_vendors_frames_and_a_second_try(make):
    rig = make("abl-emh1", "on_pty", prepare=lambda device: setattr(device, "disabled", True))
    heard = []
    serve = rig.device.serve
    rig.device.serve = lambda buffer, tcp: (heard.append(bytes(buffer).strip()), serve(buffer, tcp))[1]
    rig.drive(10, 10)
    assert heard[:2] == [b":0110001400010203E8ED"] * 2
    assert {b":0103002E0005C9", b":0110001400010200A632"} < set(heard)
    assert rig.amps == pytest.approx(9.96)


def test_an_openevse_recovers_from_a_missed_heartbeat_without_a_jump(make):
    rig = make("openevse", "on_pty")
    rig.drive(10, 10)
    rig.charger.close()
    rig.wait(30)
    rig.start()
    rig.drive(10, 10)
    assert (max(rig.draws), rig.amps, rig.device.trigger, rig.device.stored_writes) == (10, 10, 0, 1)


def test_f14_a_serial_adapter_that_is_pulled_is_opened_again(make, tmp_path):
    rig = make("heidelberg")
    port = tmp_path / "ttyUSB0"
    model = rig.installed.model
    rig.installed = replace(rig.installed, address=replace(rig.installed.address, target=str(port), line=model.line))
    rig.start()
    for _ in range(2):
        with rig.server.on_pty(rig.device) as url:
            port.symlink_to(url.removeprefix("rtu://").partition("?")[0])
            rig.drive(10, 20)
            assert rig.amps == 10
        port.unlink()
        assert rig.until_silent(10).may_draw_amps == 10
        assert "adapter" in rig.drive(10, 120).problem


def test_a_car_that_draws_too_much_is_turned_down(make):
    rig = make("alfen")
    rig.car.excess_amps = 3
    assert "turned down" in rig.drive(12, 120).problem
    assert 11 < rig.amps <= 12


def test_one_that_still_does_is_stopped_until_it_is_plugged_in_again(make):
    rig = make("heidelberg")
    rig.device.outlet.plug(Deaf(500))
    assert "stopped" in rig.drive(10, 30).problem
    rig.drive(10, 600)
    assert rig.draws == [16, 0]
    for car in (None, rig.car):
        rig.device.outlet.plug(car)
        rig.drive(10, 15)
    assert (rig.amps, rig.seen.problem) == (10, "")


@pytest.mark.parametrize(("meter", "phases"), [("sdm120", 1), ("sdm630", 3)])
def test_a_meter_on_the_chargers_own_line(make, meter, phases):
    rig = make("phoenix-ev-cc", "on_pty", meter=meter)
    rig.car.phases = phases
    rig.car.max_amps = 8
    rig.device.neighbours = (Eastron(rig.device.outlet, phases, unit=2),)
    reading = rig.drive(10, 30).reading
    assert (reading.estimated, reading.amps, reading.power_w) == (False, 8, 8 * 230 * phases)
    assert reading.energy_kwh == pytest.approx(rig.device.outlet.energy_wh / 1000, abs=0.007)
    rig.device.neighbours = ()
    assert rig.drive(10, 20).reading.estimated
    assert (rig.amps, "unit 2" in rig.charger.problem) == (8, True)


def test_a_charger_that_refuses_to_read_its_setpoint_back_still_charges(make):
    rig = make("mennekes-compact")
    read = rig.device.read_holding
    rig.device.read_holding = lambda: {address: word for address, word in read().items() if address != 0x0302}
    assert (rig.drive(10, 60).problem, rig.draws) == ("", [10])
