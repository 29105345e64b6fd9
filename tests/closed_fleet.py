"""A fleet as `init` and `enrol` write it, and logins to its broker."""

import contextlib
import queue

from click.testing import CliRunner

from aggregator.cli import cli
from aggregator.storage.roster import read_roster, write_roster
from tests.processes import tool, wait_for_mosquitto
from valleyfill.protocol.link_events import Connected, Disconnected, Publish
from valleyfill.runtime.broker_config import Broker
from valleyfill.runtime.mqtt_link import Login, MqttLink


def operate(config, *arguments):
    """`valleyfill-fleet` in this process, so that an InputError comes through."""
    done = CliRunner().invoke(cli, [*map(str, arguments), "--config", str(config)], catch_exceptions=False)
    assert done.exit_code == 0, done.output
    return done.output


def enrol_many(config, names):
    """Enrols the first, and gives the others its bounds and its password, which is returned."""
    first = names[0]
    logins = config.with_name("mosquitto.passwd")
    operate(config, "enrol", first)
    roster = read_roster(config)
    hashed = logins.read_text().rpartition(":")[2]
    write_roster(config, roster | dict.fromkeys(names, roster[first]))
    logins.write_text(logins.read_text() + "".join(f"{name}:{hashed}" for name in names[1:]))
    return (config.parent / "vehicles" / first / "broker.password").read_text().strip()


class ClosedFleet(contextlib.ExitStack):
    def __init__(self, processes, *vehicles):
        super().__init__()
        self.processes = processes
        self.folder = processes.folder / "my depot"
        self.config = self.folder / "fleet.toml"
        processes.enter_context(self)
        operate(self.config, "init", "--port", processes.port, "--cap-kw", 40, "--timezone", "Europe/Berlin")
        for vehicle in vehicles:
            operate(self.config, "enrol", vehicle)

    def start_broker(self):
        self.mosquitto = self.processes.start(tool("mosquitto", "mosquitto"), "-c", self.folder / "mosquitto.conf")
        wait_for_mosquitto(self.mosquitto)

    def login(self, name, topics=("#",), client="test", **changes):
        staff = self.folder / f"{name}.password"
        values = {"host": "127.0.0.1", "port": self.processes.port, "tls": True, "ca_file": self.folder / "ca.pem"}
        password_file = staff if staff.exists() else self.folder / "vehicles" / name / "broker.password"
        values |= {"username": name, "password_file": password_file} if name else {}
        return self.enter_context(Client(Login(Broker(**values | changes), "depot", client, topics)))


class Client(contextlib.AbstractContextManager):
    def __init__(self, login):
        self.events = queue.SimpleQueue()
        self.link = MqttLink(login, self.events.put)
        while not isinstance(first := self.events.get(timeout=20), Connected | Disconnected):
            pass
        self.first = first
        self.refusal = "" if isinstance(self.first, Connected) else self.first.reason

    def __exit__(self, *error):
        self.link.close()

    def send(self, *topics):
        for topic in topics:
            self.link.publish(Publish(topic, b"x"))
        self.link.flush(20)

    def heard_before(self, last):
        topics = []
        while True:
            event = self.events.get(timeout=20)
            assert not isinstance(event, Disconnected), event
            if event.topic == last:
                return topics
            topics.append(event.topic)
