"""Runs daemons on a virtual clock, over a real broker.

The clock jumps to the next timer only once every message in flight has been handled. Each message goes through the
broker, and is then handed over in the order in which it was sent, so the result does not depend on the machine's speed.
"""

import heapq
import itertools
import queue
from collections import deque
from collections.abc import Callable
from dataclasses import replace

from paho.mqtt.client import topic_matches_sub

from valleyfill.model.errors import UnavailableError
from valleyfill.model.slots import Now
from valleyfill.protocol.link_events import Connected, Disconnected, LinkEvent, Publish, Received, Subscribing
from valleyfill.runtime.loop import Daemon
from valleyfill.runtime.mqtt_link import Login, MqttLink

_PATIENCE_S = 60.0


class VirtualClock:
    """A `Clock` that moves only when it is set."""

    def __init__(self, utc_s: float) -> None:
        self._start_s = utc_s
        self._now = Now(utc_s, 0.0)

    def now(self) -> Now:
        return self._now

    def set_mono(self, mono_s: float) -> None:
        self._now = Now(self._start_s + mono_s, mono_s)

    def mono_s(self, utc_s: float) -> float:
        return utc_s - self._start_s

    def synchronised(self) -> bool:
        return True

    def boot_id(self) -> str:
        return "demo"


class Lockstep:
    """Runs all the demo's daemons on one thread, in the order of their timers and messages."""

    def __init__(self, utc_s: float) -> None:
        self.clock = VirtualClock(utc_s)
        self.seats: list[LockstepHost] = []
        self.retained: dict[str, bytes] = {}
        self.in_flight: deque[tuple[LockstepHost, LinkEvent | Callable[[], None]]] = deque()
        self._timers: list[tuple[float, int, LockstepHost]] = []
        self._order = itertools.count()

    def start(self, make: Callable[["LockstepHost"], Daemon]) -> "LockstepHost":
        host = LockstepHost(self)
        self.seats.append(host)
        host.daemon = make(host)
        self.poke(host)
        return host

    def stop(self, host: "LockstepHost") -> None:
        self.seats.remove(host)
        daemon = host.daemon
        host.daemon = None
        if daemon is not None:
            daemon.close()

    def run_until(self, utc_s: float) -> None:
        until_s = self.clock.mono_s(utc_s)
        while True:
            while self.in_flight:
                host, event = self.in_flight.popleft()
                if host.daemon is not None:
                    if callable(event):
                        event()
                    else:
                        host.daemon.handle(event)
                    self.poke(host)
            if not self._timers or self._timers[0][0] > until_s:
                break
            due_s, order, host = heapq.heappop(self._timers)
            if order == host.timer:
                self.clock.set_mono(max(due_s, self.clock.now().mono_s))
                self.poke(host)
        self.clock.set_mono(until_s)

    def poke(self, host: "LockstepHost") -> None:
        """Step a daemon now, and set its timer anew."""
        if host.daemon is not None:
            host.timer = next(self._order)
            heapq.heappush(self._timers, (host.daemon.step(), host.timer, host))


class LockstepHost:
    """One daemon's `Host` and `Link`. It wraps a real link, and each call waits until the broker has delivered."""

    def __init__(self, world: Lockstep) -> None:
        self.clock = world.clock
        self._world = world
        self.daemon: Daemon | None = None
        self.timer = -1
        self._topics: list[str] = []
        self._wanted: dict[str, bool] = {}
        self._arrived: queue.SimpleQueue[LinkEvent] = queue.SimpleQueue()
        self._early: list[LinkEvent] = []

    def connect(self, login: Login) -> "LockstepHost":
        self._login = login
        self._link = MqttLink(login, self._arrived.put)
        self._expect(lambda event: isinstance(event, Subscribing))
        self._expect(lambda event: isinstance(event, Connected))
        self._link.flush(_PATIENCE_S)
        for topic in (*login.topics, *login.optional, *login.outside):
            self._listen(topic)
        return self

    def in_background(self, work: Callable[[], Callable[[], None]]) -> None:
        self._world.in_flight.append((self, work()))

    def publish(self, message: Publish) -> None:
        self._link.publish(message)
        self._deliver(message)

    def publish_outside(self, message: Publish) -> None:
        self._link.publish_outside(message)
        self._deliver(message)

    def _deliver(self, message: Publish) -> None:
        self._link.flush(_PATIENCE_S)
        if message.retain:
            self._world.retained[message.topic] = message.payload
        for host in self._world.seats:
            if host.wants(message.topic):
                host.expect(message.topic, message.payload)

    def subscribe(self, topic: str) -> None:
        self._link.subscribe(topic)
        self._link.flush(_PATIENCE_S)
        self._listen(topic)

    def unsubscribe(self, topic: str) -> None:
        self._link.unsubscribe(topic)
        self._topics.remove(topic)
        self._wanted.clear()

    def subscribe_outside(self, topic: str) -> None:
        self._link.subscribe_outside(topic)
        self._link.flush(_PATIENCE_S)
        self._listen(topic)

    def unsubscribe_outside(self, topic: str) -> None:
        self._link.unsubscribe_outside(topic)
        self._topics.remove(topic)
        self._wanted.clear()

    def set_will(self, will: Publish) -> None:
        required = self._login.topics
        optional = [topic for topic in dict.fromkeys(self._topics) if topic not in required]
        self._link.close()
        self._topics = []
        self.connect(replace(self._login, will=will, optional=optional))

    def close(self) -> None:
        self._link.close()

    def wants(self, topic: str) -> bool:
        if topic not in self._wanted:
            self._wanted[topic] = any(topic_matches_sub(own, topic) for own in self._topics)
        return self._wanted[topic]

    def expect(self, topic: str, payload: bytes) -> None:
        self._expect(lambda event: isinstance(event, Received) and (event.topic, event.payload) == (topic, payload))

    def _listen(self, own: str) -> None:
        self._topics.append(own)
        self._wanted.clear()
        retained = self._world.retained
        for topic in [t for t in retained if topic_matches_sub(own, t)] if "+" in own else retained.keys() & {own}:
            self.expect(topic, retained[topic])

    def _expect(self, matches: Callable[[LinkEvent], bool]) -> None:
        while not any(map(matches, self._early)):
            try:
                event = self._arrived.get(timeout=_PATIENCE_S)
            except queue.Empty:
                raise UnavailableError("The embedded broker lost a message. Run the demo again.") from None
            if isinstance(event, Disconnected):
                raise UnavailableError(f"The embedded broker failed: {event.reason}.")
            self._early.append(event)
        event = next(filter(matches, self._early))
        self._early.remove(event)
        self._world.in_flight.append((self, event))
