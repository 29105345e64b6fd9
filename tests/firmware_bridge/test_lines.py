"""Gateways, adapters and clocks between a driver and its charger."""

import contextlib
import socket
import struct
import subprocess
import time
from dataclasses import replace

import pytest

from firmware_bridge.address import Line, parse_address
from firmware_bridge.charger import ChargerError, RefusedError, SetupError
from firmware_bridge.modbus.tcp_and_rtu import ModbusBus
from simulator.devices.eastron import Eastron
from simulator.devices.lines import NO_ANSWER, NO_PATH, ConvertingGateway, EchoingAdapter, TransparentGateway
from simulator.devices.modbus_frames import RefusalError
from tests.firmware_bridge.rig import Rig
from tests.processes import tool

NO_VERDICT = [4, 5, 6, NO_PATH, NO_ANSWER]
LINE = Line(115200, "N", 1)


def once(code, function, address):
    codes = [code]
    return lambda request: codes.pop() if codes and request[:3] == struct.pack(">BH", function, address) else None


@pytest.mark.parametrize("code", NO_VERDICT)
def test_one_failed_write_of_the_failsafe_does_not_raise_it(code):
    with Rig("heidelberg", behind=ConvertingGateway) as rig:
        rig.front.fails = once(code, 6, 262)
        assert (rig.drive(10, 20).info.failsafe_draw_amps, rig.device.holding[262], rig.amps) == (0, 0, 10)


@pytest.mark.parametrize("code", NO_VERDICT)
def test_one_failed_read_back_does_not_end_them(code):
    with Rig("heidelberg", behind=ConvertingGateway) as rig:
        rig.drive(10, 20)
        rig.front.fails = once(code, 3, 261)
        rig.drive(10, 70)
        rig.device.write(261, 70)
        rig.drive(10, 70)
        assert rig.amps == 10


@pytest.mark.parametrize("code", NO_VERDICT)
def test_one_failed_block_read_does_not_split_it(code):
    with Rig("heidelberg", behind=ConvertingGateway) as rig:
        rig.front.fails = once(code, 4, 5)
        rig.drive(10, 20)
        asked = []
        rig.front.fails = asked.append
        rig.drive(10, 10)
        assert set(asked) == {struct.pack(">BHH", 4, 5, 14)}


def test_a_charger_that_always_calls_one_request_a_failure_is_taken_to_refuse_it():
    with Rig("heidelberg", behind=ConvertingGateway) as rig:
        rig.front.fails = lambda request: 4 if request == struct.pack(">BHH", 6, 262, 0) else None
        assert (rig.drive(10, 20).info.failsafe_draw_amps, rig.amps) == (6, 10)


@pytest.mark.parametrize("name", ["heidelberg", "abl-emh1"])
def test_a_gateway_with_a_dead_charger_is_said_to_be_that(name):
    with Rig(name, behind=ConvertingGateway) as rig:
        rig.drive(10, 20)
        rig.device.answers = lambda: False
        assert "gateway answers" in rig.until_silent(10).problem
        del rig.device.answers
        rig.drive(10, 20)
        assert rig.amps == pytest.approx(10, abs=0.05)


@pytest.mark.parametrize(("code", "refused"), [(1, True), (2, True), (3, True), (4, False), (6, False)])
def test_an_abl_refuses_only_by_the_first_three_codes(code, refused):
    def write(*_):
        raise RefusalError(code)

    with Rig("abl-emh1", "on_pty") as rig:
        rig.device.write = write
        with pytest.raises(ChargerError) as caught:
            rig.charger.stop()
    assert isinstance(caught.value, RefusedError) == refused


def test_a_meter_behind_a_gateway_is_not_called_the_wrong_model():
    with Rig("phoenix-ev-cc", behind=ConvertingGateway, meter="sdm630") as rig:
        rig.drive(10, 10)
        assert ("gateway answers" in rig.charger.problem, rig.amps) == (True, 10)


@pytest.mark.parametrize("name", ["heidelberg", "evse-din", "phoenix-ev-cc", "abl-emh1", "openevse"])
def test_a_transparent_gateway(name):
    with Rig(name, behind=TransparentGateway, options="?framing=rtu") as rig:
        assert (rig.drive(10, 20).problem, round(rig.amps)) == ("", 10)


def test_socat_as_the_gateway():
    tool("socat", "socat")
    with Rig("heidelberg", "on_pty") as rig, socket.create_server(("127.0.0.1", 0)) as listener:
        address = parse_address(f"tcp://127.0.0.1:{listener.getsockname()[1]}?framing=RTU", 1, LINE)
        listener.close()
        ends = f"TCP-LISTEN:{address.port},bind=127.0.0.1,reuseaddr", f"FILE:{rig.installed.address.target},raw,echo=0"
        with subprocess.Popen(["socat", "-d", "-d", *ends], stderr=subprocess.PIPE) as socat:
            try:
                assert any(b"listening" in line for line in socat.stderr)
                rig.installed = replace(rig.installed, address=address)
                rig.start()
                assert rig.drive(10, 20).reading.power_w == 6900
            finally:
                socat.kill()


@pytest.mark.parametrize("url", ["tcp://box?framing=ascii", "rtu:///dev/ttyUSB0?framing=tcp"])
def test_a_framing_that_cannot_be_is_refused(url):
    with pytest.raises(SetupError, match="framing"):
        parse_address(url, 1, LINE)


@pytest.mark.parametrize("name", ["heidelberg", "evse-din", "phoenix-ev-cc", "abl-emh1", "openevse"])
def test_an_adapter_that_echoes_drives_a_charger_and_never_passes_for_one(name):
    with Rig(name, "on_pty", behind=EchoingAdapter) as rig:
        assert (rig.drive(10, 20).problem, round(rig.amps)) == ("", 10)
        rig.device.answers = lambda: False
        with pytest.raises(ChargerError):
            rig.charger.stop()


def test_an_echo_is_found_out_by_the_very_first_write():
    with Rig("heidelberg", "on_pty", behind=EchoingAdapter) as rig:
        rig.device.answers = lambda: False
        with pytest.raises(ChargerError, match="not answer"):
            rig.charger.stop()


def test_an_adapter_that_echoes_can_be_swapped_for_one_that_does_not():
    with Rig("heidelberg", "on_pty", behind=EchoingAdapter) as rig:
        rig.drive(10, 20)
        rig.front.serve = rig.device.serve
        assert (rig.drive(16, 20).problem, rig.amps) == ("", 16)


def test_a_refusal_and_a_meter_are_heard_behind_an_echo():
    with Rig("heidelberg", "on_pty", behind=EchoingAdapter) as rig:
        rig.device.neighbours = (Eastron(rig.device.outlet, 3, unit=2),)
        with contextlib.closing(ModbusBus(rig.installed.address, 0, 0.4)) as bus:
            with pytest.raises(RefusedError):
                bus.write(1, 6, 999, [0])
            assert bus.read(2, "input", 0, 2) == [0x4366, 0]


@pytest.mark.parametrize("transport", ["on_pty", "on_tcp"])
def test_a_wait_for_a_reply_never_looks_at_the_wall_clock(transport, monkeypatch):
    looks = []
    wall_s = time.time
    with Rig("heidelberg", transport) as rig:
        rig.device.answers = lambda: False
        with monkeypatch.context() as patch:
            patch.setattr(time, "time", lambda: looks.append(1) or wall_s())
            with pytest.raises(ChargerError):
                rig.charger.stop()
    assert not looks
