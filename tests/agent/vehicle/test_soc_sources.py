"""The state of charge from the car."""

import contextlib

import pytest

from agent.config import read_config
from agent.vehicle.soc_polling import SocPolling
from firmware_bridge.elm327 import parse_vehicle, read_percent
from firmware_bridge.profile_table import load_shipped, shipped
from simulator.devices.elm327 import Elm327
from simulator.devices.server import DeviceServer
from tests.files import at, due, write_agent
from tests.processes import report, wait_for
from valleyfill.model.errors import FormatError, InputError

# 62 01 05, then data byte 31 = 0xA1.
KONA = [
    "7EC102E620105000000",
    *(f"7EC2{n}{'00' * 7}" for n in range(1, 5)),
    "7EC25A1000000000000",
    "7EC2600000000000000",
]


@pytest.mark.parametrize(
    ("profile", "frames", "percent"),
    [
        ("standard", ["7E8 03 41 5B CC"], 80),
        ("chevrolet-bolt", ["7EC0462833480AAAAAA"], 50.2),
        ("kona-niro", KONA, 80.5),
        ("kona-niro", KONA[:2] + KONA[3:], None),
        ("vw-meb", ["17FE007B0462028C64"], 38),
        ("vw-meb", ["17FE007B0462028C02"], 0),
        ("standard", ["NO DATA"], None),
        ("standard", ["7E8037F0112"], None),
        ("standard", ["7E802415B"], None),
    ],
)
def test_a_reply_is_a_soc_or_unknown(profile, frames, percent):
    assert profile in shipped("vehicles")
    assert parse_vehicle(load_shipped("vehicles", profile)).percent("\r".join(frames)) == pytest.approx(
        percent, abs=0.01
    )


def test_a_car_that_is_off_hears_nothing(tmp_path):
    adapter = Elm327({"220105": KONA}, volts=12.5)
    with contextlib.closing(DeviceServer(lambda: 0)) as server, server.on_pty(adapter) as url:
        source = soc_source(tmp_path, source="elm327", url=url, profile="kona-niro")
        assert (read_percent(source.address, source.vehicle, only_if_awake=True), adapter.heard_by_car) == (None, [])
        adapter.volts = 14.1
        assert read_percent(source.address, source.vehicle, only_if_awake=True) == 80.5


def test_a_parked_car_is_asked_once(site):
    site.open(at("22:00"), cap_kw=10)
    adapter = Elm327({"015B": ["7E803415BCC"]})
    source = {"source": "elm327", "url": site.enter_context(site.server.on_pty(adapter)), "profile": "standard"}
    car = site.add_car("car", due(at("07:00", 1), 60), level=source, charger={"watchdog_s": 60})
    site.run_for(3600)
    status = car.ask("status")
    assert (status["level_percent"], status["level_source"], status["level_age_s"]) == (80, "reader", 3600)
    assert adapter.heard_by_car == ["015B"]


def test_silence_is_asked_less_and_less():
    polling = SocPolling()
    asked = []
    for mono_s in range(0, 8000, 100):
        if polling.now(plugged=False, charging=False, mono_s=mono_s):
            asked.append(mono_s)
            polling.answered(None, mono_s)
    assert asked == [0, 600, 1800, 4200, 7800]


def soc_source(folder, **keys):
    return read_config(write_agent(folder / "car", "", level=keys)).soc_source


@pytest.mark.parametrize(
    ("keys", "topic", "payload"),
    [
        ({"source": "ovms", "car": "me/van"}, "ovms/me/van/metric/v/b/soc", b"62.5"),
        ({"source": "teslamate", "car": 2}, "teslamate/cars/2/usable_battery_level", b"62.5\n"),
        ({"source": "wican", "topic": "car/pids"}, "car/pids", b'{"SOC": 65, "SOC_D": 62.5}'),
        ({"source": "mqtt", "topic": "a/b", "key": "battery.soc"}, "a/b", b'{"battery": {"soc": "62,5 %"}}'),
    ],
)
def test_topics_and_payloads(tmp_path, keys, topic, payload):
    source = soc_source(tmp_path, **keys)
    assert (source.name, source.share(payload)) == (topic, 0.625)
    for rubbish in (b"unavailable", b"\xff", b"[" * 9000, b"101", b'{"SOC": null}'):
        with pytest.raises(FormatError):
            source.share(rubbish)


@pytest.mark.parametrize("topic", ["cars/#", "valleyfill/depot/clusters", ""])
def test_a_topic_is_one_topic_outside_the_fleets(tmp_path, topic):
    with pytest.raises(InputError, match=r"level\.topic"):
        soc_source(tmp_path, source="mqtt", topic=topic)


@pytest.mark.parametrize("own_link", [False, True])
def test_a_soc_arrives_through_mosquitto(processes, own_link):
    processes.mosquitto()
    source = {"source": "teslamate"} | ({"broker": {"url": processes.broker_url}} if own_link else {})
    path = write_agent(processes.folder / "car", "", processes.broker_url, processes.charger().url, level=source)
    processes.mosquitto_pub("teslamate/cars/1/usable_battery_level", "-r", "-m", 57, root="")
    processes.start("valleyfill", "run", "--config", path)
    wait_for(lambda: (report("valleyfill", "status", "--config", path) or {}).get("level_percent") == 57, 30, "57%")
