"""What every model must do."""

import time

import pytest

from agent.checks.charger_probe import SERIAL_MODELS
from firmware_bridge.charger import State
from firmware_bridge.models import names
from simulator.devices.models import MODELS
from tests.firmware_bridge.rig import Rig

SERIAL = (
    "heidelberg",
    "evse-din",
    "phoenix-ev-cc",
    "abb-terra-ac",
    "mennekes-compact",
    "abl-emh1",
    "openevse",
    "relay",
)
USUAL = [(name, "on_pty" if name in SERIAL else "on_tcp") for name in names()]
EVERY = [(name, "on_tcp") for name in names()] + [(name, "on_pty") for name in SERIAL]
# What each simulated charger does once its agent is dead: its failsafe draw in amps, and whether it keeps its setpoint.
LEFT = {
    "alfen": (6, False),
    "webasto-next": (6, False),
    "openevse": (16, False),
    "evse-din": (32, True),
    "abl-emh1": (16, True),
    **dict.fromkeys(("phoenix-ev-cc", "phoenix-em-cp", "relay"), (0, True)),
}


def on(cases):
    return pytest.mark.parametrize("rig", cases, indirect=True, ids="-".join)


@pytest.fixture
def rig(request):
    with Rig(*request.param) as built:
        built.usual = 16 if built.name == "relay" else 10
        built.drive(built.usual, 45)
        assert built.amps == near(built.usual)
        yield built


def near(amps):
    return pytest.approx(amps - 0.025, abs=0.03)


def test_every_model_has_a_simulator():
    assert sorted(MODELS) == names()


def test_the_scan_of_a_serial_port_tries_every_serial_model_that_can_be_told_apart():
    assert {*SERIAL_MODELS, "relay"} == set(SERIAL)


@on(EVERY)
def test_start_change_pause_unplug_and_fault(rig):
    stored_writes = getattr(rig.device, "stored_writes", 0)
    reading = rig.drive(rig.usual, 70).reading
    assert (reading.state, reading.amps) == (State.CHARGING, pytest.approx(rig.usual, abs=0.05))
    assert reading.power_w == pytest.approx(690 * rig.usual, rel=0.01)
    assert reading.estimated == (rig.name in ("evse-din", "phoenix-ev-cc", "relay"))
    if reading.energy_kwh is not None:
        assert reading.energy_kwh == pytest.approx(
            rig.device.outlet.energy_wh / 1000, abs=0.11 if "vestel" in rig.name else 0.03
        )
    rig.draws.clear()
    rig.drive(40, 25)
    assert rig.amps == near(16)
    rig.drive(7, 15)
    assert rig.amps == (0 if rig.name == "relay" else near(7))
    rig.drive(0, 0.01)
    assert rig.device.outlet.pilot_amps == 0, "a stop never waits"
    assert rig.drive(0, 20).may_draw_amps == 0
    assert len(rig.draws) == (1 if rig.name == "relay" else 3)
    assert (getattr(rig.device, "too_fast", 0), getattr(rig.device, "stored_writes", 0)) == (0, stored_writes)
    if rig.name != "relay":
        assert rig.seen.reading.state is State.PLUGGED
        rig.device.broken = True
        # An OpenEVSE looks for faults only while it is awake.
        assert rig.drive(10 if rig.name == "openevse" else 0, 20).reading.state is State.FAULT
        rig.device.broken = False
        rig.device.outlet.plug(None)
        assert rig.drive(0, 25).reading.state is State.UNPLUGGED


@on(USUAL)
def test_after_a_reboot_all_is_written_again(rig):
    rig.device.reboot()
    rig.drive(rig.usual, 90)
    assert (rig.amps, rig.seen.problem) == (near(rig.usual), "")
    left_amps, keeps = LEFT.get(rig.name, (0, False))
    rig.wait(70)
    assert rig.amps <= max(left_amps, rig.usual * keeps), "its watchdog is armed again"


@on(USUAL)
def test_a_killed_agent_leaves_no_more_than_was_declared(rig):
    info = rig.seen.info
    assert (info.failsafe_draw_amps, info.keeps_setpoint) == LEFT.get(rig.name, (0, False))
    rig.charger.close()
    rig.wait(info.watchdog_s + 5)
    assert rig.amps == (near(rig.usual) if info.keeps_setpoint else info.failsafe_amps)
    if rig.name != "keba-p30":  # which runs free from a reboot until its failsafe trips
        rig.device.reboot()
        rig.wait(5)
        assert rig.amps <= info.failsafe_draw_amps
    rig.wait(30)
    rig.start()
    rig.drive(rig.usual, 45)
    assert rig.amps == near(rig.usual)


@on(USUAL)
def test_silence_is_unknown_and_never_off(rig):
    rig.device.answers = lambda: False
    started_s = time.monotonic()
    assert rig.until_silent(rig.usual).may_draw_amps >= rig.usual
    assert time.monotonic() - started_s < 5
    rig.wait(70)
    assert rig.drive(0, 0.1).may_draw_amps >= rig.amps
    del rig.device.answers
    rig.drive(rig.usual, 75)
    assert rig.amps == near(rig.usual)


@on(USUAL)
def test_a_corrupt_reply_and_then_a_late_one_are_not_believed(rig):
    late = []
    rig.tamper(
        lambda reply: (late.append(reply), reply[:1] + bytes([reply[1] ^ 0x11]) + reply[2:])[1] if reply else b""
    )
    rig.until_silent(rig.usual)
    del rig.device.serve
    rig.tamper(lambda reply: (late.pop() if late and reply else b"") + reply)
    del late[1:]
    for _ in range(60):
        reading = rig.drive(rig.usual, 1).reading
        assert reading is None or (reading.amps <= rig.usual + 0.05 and reading.state is not State.UNPLUGGED)
    assert rig.amps == near(rig.usual)
