"""An ELM327 in a car whose control unit is slow."""

import contextlib

import pytest

from firmware_bridge.address import Line, parse_address
from firmware_bridge.elm327 import parse_vehicle, read_percent
from firmware_bridge.profile_table import load_shipped
from simulator.devices.elm327 import Elm327
from simulator.devices.server import DeviceServer
from tests.agent.vehicle.test_soc_sources import KONA

REPLIES = {"228334": ["7EC0462833480"], "220105": KONA, "22028C": ["17FE007B0462028C64"], "015B": ["7E803415BCC"]}


@pytest.mark.parametrize(
    ("name", "percent"), [("chevrolet-bolt", 50.2), ("kona-niro", 80.5), ("vw-meb", 38), ("standard", 80)]
)
def test_an_answer_that_takes_half_a_second_is_waited_for(name, percent):
    adapter = Elm327(REPLIES)
    vehicle = parse_vehicle(load_shipped("vehicles", name))
    adapter.delay_s = 0.5
    with contextlib.closing(DeviceServer(lambda: 0)) as server, server.on_tcp(adapter) as url:
        found = read_percent(parse_address(url, 0, Line(38400, "N", 1)), vehicle, only_if_awake=False)
    assert found == pytest.approx(percent, abs=0.01)
