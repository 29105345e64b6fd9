"""The one connection that all vehicles and the operator share, and two ways to time answers on it."""

import contextlib
import queue
import time
from collections.abc import Callable, Iterator, Sequence

from simulator.load.servers import FLEET
from valleyfill.model.errors import UnavailableError
from valleyfill.protocol import topics
from valleyfill.protocol.link_events import Connected, LinkEvent, Publish, Received
from valleyfill.runtime.broker_config import Broker
from valleyfill.runtime.mqtt_link import Login, MqttLink

_TOPICS = (topics.vehicle("+", "grant"), topics.CLUSTERS, "prices/+", topics.OPERATOR_RESULT)
_PATIENCE_S = 60.0
_RUSH_WINDOW = 1000


class SharedConnection:
    """One MQTT link that speaks for every simulated vehicle, and notes when each message comes."""

    def __init__(self, broker: Broker) -> None:
        self._inbox: queue.SimpleQueue[tuple[float, LinkEvent]] = queue.SimpleQueue()
        self._link = MqttLink(Login(broker, FLEET, "crowd", _TOPICS), lambda e: self._inbox.put((time.monotonic(), e)))
        while not isinstance(self._inbox.get(timeout=_PATIENCE_S)[1], Connected):
            pass

    def send(self, message: Publish) -> None:
        self._link.publish(message)

    def receive(self, wait_s: float) -> Iterator[tuple[float, Received]]:
        """What has come, each with its time. Waits only for the first."""
        with contextlib.suppress(queue.Empty):
            while True:
                at_s, event = self._inbox.get(timeout=max(0.0, wait_s))
                wait_s = 0.0
                if isinstance(event, Received):
                    yield at_s, event

    def rush(self, questions: Sequence[Publish], hear: Callable[[Received], None]) -> float:
        """Send questions as fast as they are answered, a thousand open at a time. Returns the seconds for all."""
        start_s = time.monotonic()
        kept = list[Received]()
        self._ask(questions, kept.append, lambda _, waiting: 0.0 if waiting < _RUSH_WINDOW else _PATIENCE_S)
        seconds = time.monotonic() - start_s
        for event in kept:  # only now, so that decoding them takes nothing from the other side
            hear(event)
        return seconds

    def trickle(self, questions: Sequence[Publish], hear: Callable[[Received], None], each_s: float) -> list[float]:
        """Send `each_s` questions a second, answered or not. Returns the seconds that each waited."""
        start_s = time.monotonic()
        return self._ask(questions, hear, lambda sent, _: start_s + sent / each_s - time.monotonic())

    def close(self) -> None:
        self._link.close()

    def _ask(
        self, questions: Sequence[Publish], hear: Callable[[Received], None], wait_s: Callable[[int, int], float]
    ) -> list[float]:
        sent = 0
        sent_s = dict[str, float]()
        waits_s = list[float]()
        last_s = time.monotonic()
        while sent < len(questions) or sent_s:
            while sent < len(questions) and wait_s(sent, len(sent_s)) <= 0:
                last_s = time.monotonic()
                sent_s[questions[sent].topic.removesuffix("request") + "grant"] = last_s
                self.send(questions[sent])
                sent += 1
            for at_s, event in self.receive(min(1.0, wait_s(sent, len(sent_s))) if sent < len(questions) else 1.0):
                if event.topic in sent_s:
                    waits_s.append(at_s - sent_s.pop(event.topic))
                hear(event)
            if time.monotonic() > last_s + _PATIENCE_S:
                raise UnavailableError(f"{len(sent_s)} requests had no answer within {_PATIENCE_S:g} s.")
        return waits_s
