"""Profiles that users wrote, also for an earlier release, driving a charger."""

import pytest

from firmware_bridge.profile_table import shipped
from tests.firmware_bridge.rig import Rig, having
from tests.firmware_bridge.test_conformance import LEFT
from tests.release.environment import released_bin


@pytest.mark.parametrize("name", shipped("profiles"))
def test_a_copy_of_a_released_profile_drives_its_charger_as_it_did(name):
    (path,) = released_bin().parent.glob(f"lib/*/site-packages/firmware_bridge/profiles/{name}.toml")
    with Rig(name, profile=path.read_text()) as rig:
        seen = rig.drive(16, 50)
        assert (seen.problem, seen.contested, seen.advice, round(rig.amps)) == ("", "", "", 16)
        assert (seen.info.failsafe_draw_amps, seen.info.keeps_setpoint) == LEFT.get(name, (0, False))
        assert (rig.drive(0, 20).may_draw_amps, rig.amps) == (0, 0)


def test_a_profile_for_a_relative_of_its_base_is_not_refused_as_that_relative():
    text = """
        format = 1
        base = "keba-p30"
        registers.enable = { address = 5004, scale = 0.0001, read = false }
    """
    with Rig("keba-p30", profile=text, prepare=having(product=4212311)) as rig:
        assert (rig.drive(10, 60).problem, rig.amps) == ("", 10)
        assert (rig.drive(0, 20).problem, rig.amps) == ("", 0)


def test_a_watchdog_that_counts_down_is_no_contest():
    with Rig("webasto-next") as rig:
        device = rig.device
        read = rig.device.read_holding
        device.read_holding = lambda: read() | {2002: round(device.fed_s + 20 - rig.now_s)}
        assert (rig.drive(10, 200).contested, rig.amps) == ("", 10)


def test_an_optional_failsafe_with_no_word_on_its_absence_counts_as_all_that_the_charger_gives():
    text = """
        format = 1
        base = "heidelberg"
        registers.failsafe_amps = { address = 262, scale = 0.1, optional = true }
    """
    with Rig("heidelberg", profile=text, prepare=having(lacks={262})) as rig:
        assert (rig.drive(10, 20).info.failsafe_draw_amps, rig.amps) == (16, 10)
