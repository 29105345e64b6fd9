"""What an OpenEVSE's firmware does by itself."""

import re
from pathlib import Path

import pytest

from firmware_bridge.charger import State
from simulator.devices.openevse import STUCK_RELAY
from tests.firmware_bridge.rig import TIMEOUT_S, Rig, having

INSIDE = (23, 0, 7, 0)
OUTSIDE = (12, 0, 14, 0)


@pytest.mark.parametrize("timer", [INSIDE, OUTSIDE], ids=["inside its window", "outside"])
def test_its_timer_is_switched_off_once_and_its_owner_is_told(timer):
    with Rig("openevse", prepare=having(timer=timer)) as rig:
        rig.drive(0, 40)
        seen = rig.drive(10, 40)
        assert (rig.draws, seen.contested, rig.device.stored_writes) == ([10], "", 2)
        assert f"{timer[0]}:00 to {timer[2]:02}:00" in seen.advice


def test_a_timer_that_is_set_under_a_running_agent_is_switched_off_too():
    with Rig("openevse") as rig:
        rig.drive(0, 40)
        rig.device.timer = INSIDE
        rig.drive(0, 60)
        assert (any(rig.device.timer), rig.amps, len(rig.draws) <= 2) == (False, 0, True)


@pytest.mark.parametrize(("timer", "amps"), [(INSIDE, 0), (OUTSIDE, 10)], ids=["inside its window", "outside"])
def test_a_timer_that_cannot_be_switched_off_is_reported_and_not_fought(timer, amps):
    with Rig("openevse", prepare=having(timer=timer)) as rig:
        obey = rig.device._obey
        rig.device._obey = lambda command, words: "$NK" if command == "ST" else obey(command, words)
        seen = rig.drive(amps, 200)
        assert (bool(seen.contested), "timer" in seen.advice, len(rig.draws) <= 7) == (True, True, True)
        assert seen.imposed_amps >= rig.amps


def test_a_hard_fault_shows_through_a_pause():
    with Rig("openevse") as rig:
        rig.drive(0, 10)
        rig.device.hard_fault = STUCK_RELAY
        assert rig.drive(0, 400).reading.state is State.FAULT


def test_a_pause_neither_hides_a_trip_nor_cuts_the_wait_after_it_short():
    with Rig("openevse", prepare=having(has_earth=False)) as rig:
        assert rig.drive(10, 20).reading.state is State.FAULT
        assert rig.drive(0, 10).reading.state is State.FAULT
        assert (rig.drive(10, 280).reading.state, rig.draws) == (State.FAULT, [10, 0])
        assert "no earth" in rig.drive(0, 100).advice
        rig.device.has_earth = True
        assert (rig.drive(10, 20).advice, rig.amps) == ("", 10)


def test_a_fault_from_before_the_agent_started_is_not_hidden_by_its_first_stop():
    with Rig("openevse", prepare=having(broken=True)) as rig:
        seen = rig.drive(0, 10)
        assert (seen.reading.state, "ground fault" in seen.advice) == (State.FAULT, True)


def test_a_charge_starts_by_itself_once_the_wait_is_over():
    with Rig("openevse", prepare=having(broken=True)) as rig:
        rig.drive(10, 10)
        rig.device.broken = False
        assert (rig.drive(10, 305).contested, rig.draws) == ("", [10])


@pytest.mark.parametrize(("stored_amps", "circuit_amps"), [(24, 16), (32, 32)])
def test_a_charger_that_has_not_measured_its_voltage_declares_the_higher_failsafe_draw(stored_amps, circuit_amps):
    prepare = having(detects_level=True, stored_amps=stored_amps, rating_amps=80)
    with Rig("openevse", prepare=prepare, circuit_amps=circuit_amps) as rig:
        info = rig.drive(0, 40).info
        assert (info.failsafe_draw_amps, "service level" in info.advice) == (stored_amps, True)
        seen = rig.drive(16, 40)
        assert (seen.info.failsafe_draw_amps, "service level" in seen.info.advice, rig.amps) == (stored_amps, False, 16)


def test_a_stored_maximum_that_is_raised_raises_the_failsafe_draw():
    with Rig("openevse") as rig:
        rig.drive(10, 10)
        rig.device.stored_amps = 32
        assert rig.drive(10, 10).info.failsafe_draw_amps == 32


def test_its_self_test_is_not_taken_for_silence():
    with Rig("openevse", prepare=having(self_test_s=1.13 * TIMEOUT_S)) as rig:
        assert {rig.drive(10, 0.5).problem for _ in range(20)} == {""}


def test_heat_that_raises_the_current_is_corrected_and_heat_that_lowers_it_is_no_contest():
    with Rig("openevse", prepare=having(stored_amps=32, rating_amps=32), circuit_amps=32) as rig:
        rig.drive(10, 20)
        rig.device.heat(True)
        assert (rig.drive(10, 10).contested, rig.amps) == ("", 10)
        assert (rig.drive(20, 100).contested, rig.amps) == ("", 10)


def test_a_boot_lock_is_opened_only_once_the_limit_is_in_force():
    with Rig("openevse", prepare=having(locks_at_boot=True)) as rig:
        rig.drive(10, 40)
        rig.device.reboot()
        assert (rig.drive(10, 20).contested, max(rig.draws), rig.amps) == ("", 10, 10)


def test_a_heartbeat_that_is_switched_off_is_armed_again():
    with Rig("openevse") as rig:
        rig.drive(10, 10)
        rig.device.heartbeat = (0, 6)
        rig.drive(10, 10)
        assert rig.device.heartbeat == (15, 6)


def test_the_manuals_command_frees_a_charger_that_has_left_the_fleet():
    manual = (Path(__file__).parents[3] / "docs" / "chargers.md").read_text()
    with Rig("openevse") as rig:
        rig.drive(10, 10)
        rig.device.serve(bytearray(re.search(r"`(\$SY .*?)`", manual)[1].encode() + b"\r"), tcp=False)
        rig.device.reboot()
        rig.wait(60)
        assert rig.amps == 16
