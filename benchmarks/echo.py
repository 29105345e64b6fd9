"""The least that a durable booking can cost: the aggregator's link, loop and commit, and nothing decided."""

import sqlite3
import sys
from pathlib import Path

from simulator.load.servers import FLEET
from valleyfill.protocol.link_events import Connected, LinkEvent, Publish, Received
from valleyfill.runtime import loop
from valleyfill.runtime.broker_config import Broker
from valleyfill.runtime.mqtt_link import Login


class Echo:
    """A daemon that commits each request, and sends it back as the answer."""

    command = "echo"

    def __init__(self, host: loop.Host, port: int) -> None:
        self._host = host
        self._taken = list[Received]()
        self._db = sqlite3.connect("echo.sqlite")
        self._db.executescript(
            "PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL; CREATE TABLE rows (topic TEXT PRIMARY KEY, row BLOB)"
        )
        self._link = host.connect(Login(Broker("127.0.0.1", port), FLEET, "echo", ["vehicle/+/request"]))

    def handle(self, event: LinkEvent) -> None:
        if isinstance(event, Received):
            self._taken.append(event)
        elif isinstance(event, Connected):
            self._link.publish(Publish("clusters", b"ready", retain=True))

    def step(self) -> float:
        with self._db:
            self._db.executemany("REPLACE INTO rows VALUES (?, ?)", [(e.topic, e.payload) for e in self._taken])
        for event in self._taken:
            self._link.publish(Publish(event.topic.removesuffix("request") + "grant", event.payload))
        self._taken.clear()
        return self._host.clock.now().mono_s + 1

    def answer(self, _call: dict) -> dict:
        return {}

    def look_at_files(self) -> None:
        pass

    def close(self) -> None:
        self._link.close()


if __name__ == "__main__":
    loop.run(lambda host: Echo(host, int(sys.argv[1])), Path())
