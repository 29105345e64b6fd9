"""Each target makes one damaged input, and runs the parser and whatever then uses its result."""

import contextlib
import functools
import json
import math
import operator
from dataclasses import replace
from pathlib import Path
from unittest import mock

import agent.config
import aggregator.config
from agent.config.soc_source import Topic
from agent.core import Agent
from agent.driver.schedule.file import read_schedule
from agent.state import AgentState
from aggregator import events, status
from aggregator.pricing.forecast import Forecast
from aggregator.pricing.reprice import reprice
from aggregator.storage.roster import read_roster, roster_path
from firmware_bridge import elm327, ports
from firmware_bridge.address import Address
from firmware_bridge.charger import ChargerError, State, Supply
from firmware_bridge.control.loop import Observation
from firmware_bridge.openevse.driver import OpenEvseDriver
from firmware_bridge.profile_table import load_shipped
from firmware_bridge.site_meters import telegram
from firmware_bridge.site_meters.dimming import SignalTopic, TopicSignal
from firmware_bridge.site_meters.measurement import MOST_AMPS, Measurement
from firmware_bridge.site_meters.topic_meter import MeterTopics, TopicMeter, TopicValue
from simulator.devices.site_meters.dsmr import Dsmr, crc16
from tests.aggregator.test_config_meters import SITE
from tests.files import BERLIN, at, price_table
from tests.fuzz import mutate
from tests.samples import FROM_VEHICLE, START_S, FleetCore
from tests.valleyfill.parsing.prices.test_publishers_answers import market_document
from valleyfill.model.errors import FormatError, InputError
from valleyfill.model.trips import journeys
from valleyfill.parsing.logs.sessions import read_sessions
from valleyfill.protocol import codec, topics
from valleyfill.protocol.link_events import Connected, Publish, Received
from valleyfill.protocol.messages import Hello, Holdings

SAMPLES = Path(__file__).parents[2] / "config"
REFUSALS = (InputError, FormatError, ChargerError)
SUPPLY = Supply(amps=16, phases=3, volts=230)
PRICES = [
    price_table({}, start_s=at("18:00"), hours=4),
    "Datum;von;bis;Preis [ct/kWh]\n21.01.2027;00:00;01:00;21,5\n21.01.2027;01:00;02:00;19,5\n",
    json.dumps({"data": [{"start_timestamp": 1799686800000 + n * 3600000, "price": 0.2} for n in range(3)]}),
    json.dumps({"v": 1, "table": "time,price\n2027-01-11T19:00Z,0.2", "by": "me", "confirmed": True}),
    (SAMPLES / "tariff.toml").read_text(),
    market_document(("<curveType>A03</curveType>", "PT15M", {1: 200, 5: 100})),
]
CAPS = [
    "Datum;von;bis;Grenze [kW];Grund\n21.01.2027;22:00;06:00;12,5;Netz\n",
    "time,kw\n2027-01-11T18:00+01:00,10\n2027-01-11T19:00+01:00,20\n",
    '{"kw": 40, "start": "2027-01-11T19:00", "end": "2027-01-12T19:00"}',
    '{"v": 1, "clear": true, "start": "2027-01-11T19:00"}',
]
SESSIONS = """vehicle,arrive,depart,kwh,max_kw
a,2027-01-04T18:00,2027-01-05T07:00,20,11
b,2027-01-05 9:00,2027-01-05 17:00,5,7
"""
RAPI = {"GV": "7.1.3 5.1.3", "GS": "03 100 03 0100", "GC": "6 32 16 32", "GG": "15900 -1", "GE": "16 0", "SY": "15 6 0"}


def to_aggregator(random, folder):
    core = FleetCore(15)
    grant = core.ask("van")
    core.ask("other")
    leaf, message = random.choice([*FROM_VEHICLE, *[FROM_VEHICLE[1]] * 6])
    if hasattr(message, "basis"):
        message = replace(message, seq=2, basis=grant.stamp)
    data = yield mutate.packed(codec.pack(message), random)
    core.send("van", data, leaf)
    with _no_refusal():
        _carry_on(core, priced=random.random() < 0.3)


def to_agent(random, folder):
    config = _agent_config()
    core = FleetCore()
    van = Agent(config.settings, read_schedule(SAMPLES / "schedule.toml"), AgentState("card", ""), "boot")
    van.on_kernel_clock(True, core.now)
    van.on_link(Connected(), core.now)
    van.on_charger(_plugged(), core.now)
    asked = [c.payload for c in van.step(core.now) if isinstance(c, Publish) and c.topic.endswith("request")]
    core.ask("van-07")
    grant = core.send("van-07", asked[0] if asked else Hello("card", 1, Holdings()))
    messages = [*_published(), ("vehicle/van-07/grant", codec.pack(grant))]
    damaged = random.choice((0, 1, 2, 2))
    data = yield mutate.packed(messages[damaged][1], random)
    for index, (topic, payload) in enumerate(messages):
        own = topics.prices(van.snapshot(core.now).cluster or 0) if index == 1 else topic
        van.on_link(Received(own, data if index == damaged else payload), core.now)
        with _no_refusal():
            van.step(core.now)
    with _no_refusal():
        core.wait(10)
        van.step(core.now), van.granted_amps(core.now), van.due_s(core.now)
        van.on_stop(core.now)
        (save,) = van.step(core.now)
        codec.unpack(codec.pack(save.state), AgentState)


def pushes(random, folder):
    topic, samples = random.choice([(topics.OPERATOR_PRICES, PRICES)] * 2 + [(topics.OPERATOR_CAP, CAPS)])
    data = yield mutate.text(random.choice(samples).encode(), random)
    core = FleetCore()
    with _no_refusal():
        core.tell(Received(topic, data))
        inputs = core.fleet.snapshot().inputs
        codec.unpack(codec.pack(inputs), type(inputs), max_bytes=10**9)
        _carry_on(core, priced=False)


def sessions(random, folder):
    data = yield mutate.text(SESSIONS.encode(), random)
    Forecast(read_sessions(data, "history.csv", BERLIN), BERLIN)


def schedule(random, folder):
    data = yield mutate.text(_uncommented("schedule.toml"), random)
    (folder / "schedule.toml").write_bytes(data)
    journeys(read_schedule(folder / "schedule.toml"), BERLIN, START_S, START_S + 5 * 86_400)


def configs(random, folder):
    name, module = random.choice([("agent.toml", agent.config), ("fleet.toml", aggregator.config)])
    data = yield mutate.text(_uncommented(name), random)
    (folder / name).write_bytes(data)
    module.read_config(folder / name)


def roster(random, folder):
    data = yield mutate.text(b'{"v": 1, "vehicles": {"a": {"max_kw": 22, "capacity_kwh": 60}}}', random)
    roster_path(folder / "fleet.toml").write_bytes(data)
    assert all(enrolled.most_w > 0 for enrolled in read_roster(folder / "fleet.toml").values())


def level(random, folder):
    keys, sample = random.choice([((), b"55.5 %"), (("a.b",), b'{"a": {"b": 55.5}}')])
    data = yield mutate.text(sample, random)
    assert 0 <= Topic("t", keys, None).share(data) <= 1


def rapi(random, folder):
    """The checksum is right, or nothing would get past it."""
    damaged = random.choice(list(RAPI))
    data = yield mutate.text(f"$OK {RAPI[damaged]}".encode(), random)
    replies = []

    def send(frame):
        command = frame[1:3].decode()
        body = (data if command == damaged else f"$OK {RAPI.get(command, '')}".strip().encode())[-8000:]
        body += frame[frame.index(b" :") : frame.index(b"^")]
        replies[:] = (b"%s^%02X" % (body, functools.reduce(operator.xor, body))).split(b"\r")
        return b""

    def receive(end):
        if not replies:
            raise ChargerError("silent")
        return replies.pop(0)

    with mock.patch.object(ports, "Lines", return_value=mock.Mock(send=send, receive=receive)):
        box = OpenEvseDriver(Address("box", 0, 0, None), 15, SUPPLY)
    for job in (box.arm(), box.set_amps(16, True), box.feed(), box.read(), box.holds()):
        list(job)


def elm(random, folder):
    name, sample = random.choice(
        [("standard", b"7E803415B80\r"), ("kona-niro", b"7EC102E620105FFFB74\r" + b"7EC210F012C01012C0B\r")]
    )
    data = yield mutate.text(sample + b"".join(b"7EC2%d0A0B0C0D0E0F10\r" % n for n in range(2, 7)), random)
    with _no_refusal():
        percent = elm327.parse_vehicle(load_shipped("vehicles", name)).percent(data.decode("ascii", "replace"))
    assert percent is None or 0 <= percent <= 100


def meter_config(random, folder):
    data = yield mutate.text(SITE.encode(), random)
    (folder / "fleet.toml").write_bytes(data)
    aggregator.config.read_config(folder / "fleet.toml")


def p1(random, folder):
    """The checksum is right, or nothing would get past it."""
    version = random.choice((22, 50))
    data = yield mutate.text(Dsmr(lambda: [12.3], version=version).telegram().partition(b"\r\n!")[0], random)
    data += b"\r\n!"
    for frame in telegram.take_frames(bytearray(data + (b"%X\r\n" % crc16(data) if version == 50 else b"\r\n"))):
        whole = telegram.parse(frame)
        assert whole.stamp_s is None or math.isfinite(whole.stamp_s)
        assert abs(whole.measurement(1).amps[0]) <= MOST_AMPS


def site_topics(random, folder):
    data = yield mutate.text(b'{"a": [{"b": 5.5}], "active": true, "limit_w": 4200}', random)
    value = TopicValue("t", "a.0.b", 1, 5)
    for reader in (TopicMeter(MeterTopics((value,), (value,), None), 0), TopicSignal(SignalTopic("t", True), 0)):
        reader.take("t", data, False, 0)
        told = reader.poll(0)
        assert abs(told.amps[0]) <= MOST_AMPS if isinstance(told, Measurement) else told is not None


TARGETS = {
    target.__name__: target
    for target in (
        *(to_aggregator, to_agent, pushes, sessions, schedule, configs, roster, level, rapi, elm),
        *(meter_config, p1, site_topics),
    )
}


@contextlib.contextmanager
def _no_refusal():
    """What has been let in must be usable."""
    try:
        yield
    except REFUSALS as error:
        raise AssertionError("refused too late") from error


def _carry_on(core, priced):
    fleet = core.fleet
    for seconds in (0, 901):
        core.wait(seconds)
        json.dumps(status.status(fleet.snapshot()), allow_nan=False)
    for commit in (effect for effect in core.effects if isinstance(effect, events.Commit)):
        for entry in commit.changes.entries:
            codec.unpack(codec.pack(entry), type(entry))
    if priced:
        pricing = reprice(core.pricing_input())
        assert not pricing.problem, pricing.problem
        assert abs(pricing.common).max() < 100
        core.tell(events.Repriced(pricing))


@functools.cache
def _agent_config():
    return agent.config.read_config(SAMPLES / "agent.toml")


@functools.cache
def _published():
    core = FleetCore()
    core.tell(events.Repriced(reprice(core.pricing_input())))
    prices = next(
        message for message in core.wait(0) if isinstance(message, Publish) and message.topic == topics.prices(0)
    )
    return [(topics.CLUSTERS, codec.pack(core.fleet.snapshot().clusters)), (prices.topic, prices.payload)]


def _plugged():
    return Observation(SUPPLY.reading(State.PLUGGED, [0.0], None, None, 0), 0.0, 0.0, 16.0)


def _uncommented(name):
    lines = (SAMPLES / name).read_bytes().splitlines()
    return b"\n".join(line.partition(b"#")[0].strip() for line in lines if not line.startswith(b"#")) + b"\n"
