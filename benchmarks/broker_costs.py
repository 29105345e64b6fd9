"""What Mosquitto spends on a vehicle, with the config and the ACL that `init` writes. No aggregator runs."""

import statistics
import time
from pathlib import Path

from benchmarks.bare_fleets import BareFleets
from benchmarks.figure import Figure, peak_mb
from tests.many_fleets import HUB, SITE, Cable
from tests.samples import REQUEST, STATUS
from valleyfill.protocol import codec
from valleyfill.protocol.messages import Presence

CONNECTIONS = 2000
MANY_CONNECTIONS = 10_000
RETAINED_VEHICLES = 100_000
PRICES_BYTES = 4000
_BATCH = 500
_ROOT = "valleyfill/depot/"


def figures():
    tls = _connections(CONNECTIONS, tls=True)
    plain = _connections(CONNECTIONS, tls=False)
    for name, (value, unit) in tls.items():
        yield _beside(f"Broker, {CONNECTIONS:,} over TLS: {name}", value, plain[name][0], unit, "no TLS")
    for name, (value, unit) in _connections(MANY_CONNECTIONS, tls=False).items():
        yield _beside(
            f"Broker, {MANY_CONNECTIONS:,} with no TLS: {name}", value, plain[name][0], unit, f"{CONNECTIONS:,}"
        )
    direct, bridged = _direct_and_bridged()
    for name, (value, unit) in bridged.items():
        yield _beside(f"Bridge: {name}", value, direct[name][0], unit, "one broker")
    yield from _retained()


def _beside(name, value, baseline, unit, what):
    return Figure(name, f"{value:.3g} {unit}", f"{baseline:.3g} {unit}, {what}", value / baseline)


def _processor_us(brokers):
    return sum(int(Path(f"/proc/{broker.pid}/schedstat").read_text().split()[0]) for broker in brokers) / 1000


def _connections(count, tls):
    """Each vehicle logs in with a will, and subscribes as an agent does. All follow one cluster."""
    with BareFleets(count, depot=1) as bare:
        if not tls:
            bare.without_tls()
        brokers = bare.start_brokers()
        vehicles = []
        login_ms = []
        aggregator = bare.staff("depot", "aggregator")
        empty_mb = peak_mb(brokers[0].pid)
        for first in range(0, count, _BATCH):
            before_us = _processor_us(brokers)
            for number in range(first, first + _BATCH):
                vehicles.append(bare.vehicle("depot", number, HUB, ["grant", "receipt"], ["clusters", "prices/0"]))
                vehicles[-1][0].settle()
            login_ms.append((_processor_us(brokers) - before_us) / _BATCH / 1000)
        connection_kb = (peak_mb(brokers[0].pid) - empty_mb) * 1000 / count

        before_us = _processor_us(brokers)
        start_s = time.monotonic()
        aggregator.publish([(_ROOT + "prices/0", bytes(PRICES_BYTES))], retain=True)
        for client, _ in vehicles:
            _read(client, 1)
        fan_s = time.monotonic() - start_s
        fan_us = (_processor_us(brokers) - before_us) / count
        return {
            "memory for a connection": (connection_kb, "kB"),
            "processor for one of the last logins": (login_ms[-1], "ms"),
            "a price table reaches all": (fan_s, "s"),
            "processor for each copy of it": (fan_us, "µs"),
        } | _exchanges(brokers, aggregator, vehicles[:CONNECTIONS])


def _direct_and_bridged():
    with BareFleets(2, depot=1) as bare:
        bare.fleets.bridge("depot")
        brokers = bare.start_brokers(site=True)
        aggregator = bare.staff("depot", "aggregator")
        aggregator.publish([(_ROOT + "clusters", b"x")], retain=True)
        runs = []
        for number, host in enumerate((HUB, SITE)):
            vehicle = bare.vehicle("depot", number, host, ["grant"], ["clusters"])
            _read(vehicle[0], 1)  # so the bridge is up
            runs.append(_exchanges(brokers, aggregator, [vehicle] * 200))
        return runs


def _exchanges(brokers, aggregator, vehicles):
    """A request from each and its echo, one at a time, so that the broker can batch nothing."""
    aggregator.subscribe(_ROOT + "vehicle/+/request")
    aggregator.settle()
    payload = codec.pack(REQUEST)
    waits_ms = []
    before_us = _processor_us(brokers)
    for client, root in vehicles:
        start_s = time.monotonic()
        client.publish([(root + "request", payload)])
        _read(aggregator, 1)
        aggregator.publish([(root + "grant", payload)])
        _read(client, 1)
        waits_ms.append((time.monotonic() - start_s) * 1000)
    return {
        "processor for a message": ((_processor_us(brokers) - before_us) / len(vehicles) / 2, "µs"),
        "a request and its echo, median": (statistics.median(waits_ms), "ms"),
    }


def _retained():
    """A site's broker keeps each vehicle's status and presence while its bridge is down. None may be lost."""
    kept = (("status", codec.pack(STATUS)), ("online", codec.pack(Presence("card", True))))
    messages = [(f"{_ROOT}vehicle/van-{n}/{leaf}", data) for n in range(RETAINED_VEHICLES) for leaf, data in kept]
    topics = [f"{_ROOT}vehicle/+/{leaf}" for leaf, _ in kept]
    with BareFleets(0, depot=1) as bare, Cable(bare.fleets.ports["depot"]) as cable:
        cable.cut()
        bare.fleets.bridge("depot", cable.port)
        _, site = bare.start_brokers(site=True)
        writer = bare.staff("depot", "aggregator", SITE)
        empty_mb = peak_mb(site.pid)
        start_s = time.monotonic()
        for first in range(0, len(messages), _BATCH):
            writer.publish(messages[first : first + _BATCH], retain=True)
            writer.settle()
        write_s = time.monotonic() - start_s
        kept_kb = (peak_mb(site.pid) - empty_mb) * 1000 / RETAINED_VEHICLES
        own_kb = sum(len(topic) + len(data) for topic, data in messages) / 1000 / RETAINED_VEHICLES
        yield _beside("Broker: memory for a vehicle's retained messages", kept_kb, own_kb, "kB", "their bytes")

        start_s = time.monotonic()
        writer.subscribe(*topics)
        _read(writer, len(messages))
        read_s = time.monotonic() - start_s
        name = f"those of {RETAINED_VEHICLES:,} reach a new subscriber"
        yield _beside(f"Broker: {name}", read_s, write_s, "s", "publishing them")

        reader = bare.staff("depot", "aggregator")
        reader.subscribe(*topics)
        reader.settle()
        cable.mend()
        start_s = time.monotonic()
        _read(reader, len(messages))
        yield _beside("Bridge: they cross once it is mended", time.monotonic() - start_s, read_s, "s", "one broker")


def _read(client, count):
    """Read messages on so many topics. It times out if the broker has dropped any."""
    topics = set()
    while len(topics) < count:
        topics.update(topic for topic, _ in client.read())
