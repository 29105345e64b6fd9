"""Something else writes to the charger too: a second agent, or any program that only repeats its own wish."""

import itertools

import pytest

from firmware_bridge.control.loop import Controller
from firmware_bridge.models import names, open_charger
from tests.firmware_bridge.rig import TIMEOUT_S, Rig

# One of each kind: read back, in the heartbeat, write-only and paced, with no meter, and not Modbus.
KINDS = ("heidelberg", "alfen", "webasto-next", "keba-p30", "evse-din", "openevse")


def impose(device, name, amps):
    """As a write over another connection would."""
    if name == "heidelberg":
        device.write(261, amps * 10)
    elif name == "keba-p30":
        device.milliamps = amps * 1000 or device.milliamps
        device.enabled = int(amps > 0)
    elif name == "evse-din":
        device.setpoint = amps
    elif name == "openevse":
        device.amps = amps or device.amps
        device.sleeping = not amps
    elif name == "abb-terra-ac":
        device.milliamps = amps * 1000
    elif name == "abl-emh1":
        device.duty = amps * 50 // 3 + 1 if amps else 1000
    elif name == "mennekes-compact":
        device.amps = amps or device.amps
        device.enabled = int(amps > 0)
    elif hasattr(device, "coils"):
        device.amps = amps or getattr(device, "amps", 0)
        device.coils = dict.fromkeys(device.coils, int(amps > 0))
    else:
        device.amps = amps
    if name == "alfen":
        device.feed()
    device.settle()


def fight(rig, ours, theirs, seconds, every_s=20):
    seen = []
    for _ in range(seconds // every_s):
        with rig.server.lock:
            impose(rig.device, rig.name, theirs)
        seen += [rig.drive(ours, every_s / 4) for _ in range(4)]
    return seen


def starts(rig):
    return sum(after > before == 0 for before, after in itertools.pairwise([0, *rig.draws]))


@pytest.mark.parametrize("name", names())
def test_a_charge_that_is_stopped_again_and_again_is_reported_and_tried_only_now_and_then(name):
    with Rig(name) as rig:
        rig.drive(16, 60)
        assert "may not be ready" in fight(rig, 16, 0, 240, every_s=40)[-1].contested
        assert (before := starts(rig)) <= 4
        seen = fight(rig, 16, 0, 400, every_s=40)
        assert starts(rig) <= before + 1
        assert all(each.contested and not each.imposed_amps for each in seen)
        assert (seen[0].offered_amps, seen[0].resume_s > 300) == (0, True)
        rig.drive(16, max(0, seen[-1].resume_s - rig.now_s) + 45)
        assert round(rig.amps) == 16


@pytest.mark.parametrize("name", names())
def test_a_pause_that_is_ended_again_and_again_is_reported_and_never_believed(name):
    with Rig(name) as rig:
        rig.drive(0, 60)
        assert "more than it was granted" in fight(rig, 0, 13, 160)[-1].contested
        assert (before := starts(rig)) <= 5
        seen = fight(rig, 0, 13, 400)
        assert starts(rig) <= before + 2
        assert all(each.contested and min(each.may_draw_amps, each.imposed_amps) >= 13 for each in seen)
        assert {each.unoffered_share for each in seen} == {1}
        rig.drive(0, 620)
        assert rig.amps == 0


def test_a_charge_that_cannot_be_kept_stopped_is_turned_down_and_the_report_ends_with_its_cause():
    with Rig("heidelberg") as rig:
        rig.drive(0, 60)
        fight(rig, 0, 16, 100)
        assert (rig.amps, rig.seen.imposed_amps) == (6, 16)
        assert rig.drive(10, 10).offered_amps == rig.amps == 10, "a grant is still followed"
        seen = rig.drive(0, 900)
        assert (seen.contested, seen.may_draw_amps, rig.amps) == ("", 0, 0)


def test_a_watchdog_that_is_switched_off_again_and_again_leaves_no_current():
    with Rig("heidelberg") as rig:
        for _ in range(20):
            rig.drive(10, 10)
            rig.device.write(257, 0)
        assert ("watchdog" in rig.seen.contested, rig.draws) == (True, [10, 0])


def test_a_charger_that_goes_on_whatever_it_is_told_has_that_declared():
    with Rig("abb-terra-ac") as rig:
        rig.device.offers_amps = lambda: 13
        seen = rig.drive(0, 60)
        assert ("does not stop" in seen.problem, seen.imposed_amps) == (True, 13)
        del rig.device.offers_amps
        assert rig.drive(0, 15).may_draw_amps == 0


@pytest.mark.parametrize("name", ["heidelberg", "alfen"])
def test_a_raised_current_is_lowered_each_time_and_the_car_is_not_blamed(name):
    with Rig(name) as rig:
        rig.drive(10, 30)
        seen = fight(rig, 10, 16, 400)[-1]
        assert (seen.imposed_amps, seen.may_draw_amps, seen.problem) == (16, 16, "")
        assert (starts(rig), rig.amps) == (1, 10)


def test_a_lowered_current_is_left_so():
    with Rig("heidelberg") as rig:
        rig.drive(16, 30)
        assert fight(rig, 16, 8, 200)[-1].contested
        rig.draws.clear()
        assert (fight(rig, 16, 8, 200)[-1].rating_amps, rig.draws, rig.amps) == (8, [], 8)


def test_a_charger_that_drops_each_setpoint_at_once_is_reported():
    with Rig("abb-terra-ac") as rig:
        rig.drive(10, 20)
        rig.drive(0, 20)
        rig.device.offers_amps = lambda: setattr(rig.device, "milliamps", 0) or 0
        assert rig.drive(10, 120).contested


def test_a_charger_that_only_rounds_its_setpoint_goes_on_charging():
    with Rig("abb-terra-ac") as rig:
        write_all = rig.device.write_all
        rig.device.write_all = lambda first, words: (
            write_all(first, words),
            setattr(rig.device, "milliamps", rig.device.milliamps // 1000 * 1000),
        )
        for amps in (10.5, 0, 12.5, 0, 9.5):
            assert rig.drive(amps, 60).contested == ""
        assert rig.draws == [10, 0, 12, 0, 9]


@pytest.mark.parametrize("shown", [lambda milliamps: 0, lambda milliamps: min(milliamps, 13000)], ids=["0", "clamped"])
def test_a_read_back_that_never_agrees_is_no_contest(shown):
    with Rig("abb-terra-ac") as rig:
        read = rig.device.read_holding
        rig.device.read_holding = lambda: read() | {0x4023: shown(rig.device.milliamps)}
        rig.car.space_kwh = 0.2
        assert (rig.drive(16, 200).contested, rig.seen.offered_amps, rig.draws) == ("", 16, [16, 0])


def test_a_car_that_pauses_now_and_then_is_no_contest():
    with Rig("webasto-next") as rig:
        for space_kwh in (500, 0) * 4:
            rig.car.space_kwh = space_kwh
            rig.device.outlet.plug(rig.car)
            assert rig.drive(10, 70).contested == ""


@pytest.mark.parametrize("name", KINDS)
def test_two_reboots_are_each_set_right_and_are_no_contest(name):
    with Rig(name) as rig:
        rig.drive(10, 60)
        for _ in range(2):
            rig.device.reboot()
            assert (rig.drive(10, 70).contested, rig.amps) == ("", 10)


@pytest.mark.parametrize("name", ["heidelberg", "alfen", "abb-terra-ac"])
@pytest.mark.parametrize("grants", [(16, 0), (0, 16)])
def test_two_agents_on_one_charger_both_notice(name, grants):
    with Rig(name) as rig:
        rig.drive(grants[0], 41)
        charger = open_charger(rig.installed, lambda: rig.now_s, TIMEOUT_S)
        rig.callback(charger.close)
        second = Controller(charger, rig.installed.model.traits, 16, rig.now_s)
        seen = None
        for _ in range(600):
            seen = second.step(grants[1], rig.now_s) or seen
            rig.drive(grants[0], 1)
        assert (bool(rig.seen.contested), bool(seen.contested)) == (True, True)
        assert starts(rig) <= 5
