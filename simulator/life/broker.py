"""A broker in memory that loses nothing. The fault simulation has one that does."""

from collections.abc import Callable
from functools import partial

from simulator.life.calendar import Calendar
from valleyfill.protocol.link_events import Publish, Received

_LATENCY_S = 0.05
Listener = Callable[[Received], None]


class MemoryBroker:
    """Passes each message to the listeners of its topic, and keeps the retained ones."""

    def __init__(self, calendar: Calendar) -> None:
        self._calendar = calendar
        self._retained: dict[str, bytes] = {}
        self._listeners: dict[str, list[Listener]] = {}

    def subscribe(self, topic: str, listener: Listener) -> None:
        """`topic` may have a + in place of the vehicle's name, if nothing is retained under it yet."""
        self._listeners.setdefault(topic, []).append(listener)
        if topic in self._retained:
            self._calendar.after(_LATENCY_S, partial(listener, Received(topic, self._retained[topic], retained=True)))

    def unsubscribe(self, topic: str, listener: Listener) -> None:
        self._listeners[topic].remove(listener)

    def publish(self, message: Publish) -> None:
        topic = message.topic
        if message.retain:
            self._retained[topic] = message.payload
        listeners = self._listeners.get(topic, [])
        if topic.startswith("vehicle/"):
            listeners = listeners + self._listeners.get(f"vehicle/+/{topic.rpartition('/')[2]}", [])
        for listener in listeners:
            self._calendar.after(_LATENCY_S, partial(listener, Received(topic, message.payload)))
