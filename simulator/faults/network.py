"""A simulated broker and its clients' links.

They lose, delay, repeat and reorder messages, and do whatever else MQTT 3.1.1 allows.
"""

import functools
import math
from collections.abc import Callable, Sequence
from functools import partial

from paho.mqtt.client import topic_matches_sub

from simulator.faults.world import World
from valleyfill.protocol.link_events import Connected, Disconnected, LinkEvent, Publish, Received
from valleyfill.protocol.subscriptions import Subscriptions

_LATENCY_S = 0.02
_SUBSCRIBE_FAULTS = (
    "subscription refused",
    "subscription refused",
    "subscription late",
    "subscription unanswered",
    "subscription hung up on",
    "retained before the answer",
    "retained before the answer",
    "retained late",
)
_matches = functools.cache(topic_matches_sub)


class Client:
    """The link of one process, around the daemons' own `Subscriptions`. `name` is empty for the aggregator."""

    def __init__(self, network: "Network", name: str, handle: Callable[[LinkEvent], None]) -> None:
        self._network = network
        self._world = network.world
        self.name = name
        self.handle = handle
        self.will: Callable[[], Publish] | None = None
        self.running = False
        self.cut_off = False
        self.connected = False
        self.is_subscribed = False  # its process has been told that it has all that it needs
        self.lacks_rights = False  # the broker refuses one of its filters for as long as this lasts
        self.connection = 0  # counts logins
        self.granted: set[str] = set()  # the broker's view
        self.retained_to_come = 0  # subscriptions of this connection whose retained messages are yet to be sent
        self.in_flight = 0
        self._subscriptions = Subscriptions(())
        self._dialling = False

    @property
    def has_all_retained(self) -> bool:
        return self.connected and not self.retained_to_come

    def start(self, required: Sequence[str], optional: Sequence[str] = ()) -> None:
        self._subscriptions = Subscriptions(required, optional)
        self.running = True
        self.dial()

    def dial(self) -> None:
        if not self._dialling:
            self._dialling = True
            self._world.after(self._world.dice.uniform(0.1, 8), self._connect)

    def hang_up(self) -> None:
        if self.connected:
            self.connected = False
            self.is_subscribed = False
            self.granted = set()
            self.retained_to_come = 0
            self._subscriptions.on_hang_up(self._world.time_s)
            self._network.leave(self)
            if self.running:
                self.handle(Disconnected("the connection broke"))
        self.dial()

    def publish(self, message: Publish) -> None:
        if self.connected:
            self._network.publish(message)

    def after(self, seconds: float, event: Callable[[], None]) -> None:
        """Schedule an event that is dropped if the present connection ends first."""
        connection = self.connection
        self._world.after(seconds, lambda: event() if self.connected and self.connection == connection else None)

    def on_answer(self, filters: Sequence[str], granted: Sequence[bool]) -> None:
        self._subscriptions.on_answer(filters, granted, self._world.time_s)
        self._follow_subscriptions()

    def _connect(self) -> None:
        self._dialling = False
        if self.running and not self.connected:
            if self.cut_off or not self._network.up:
                self.dial()
                return
            self._network.join(self)
            self.connected = True
            self.connection += 1
            self.handle(self._subscriptions.on_login())
            self._follow_subscriptions()

    def _follow_subscriptions(self) -> None:
        packets = self._subscriptions.to_ask(self._world.time_s)
        for filters in packets:
            self._network.subscribe(self, filters)
        if (due_s := self._subscriptions.due_s()) < math.inf:
            self.after(max(0.0, due_s - self._world.time_s) + 1e-6, partial(self._wake, due_s))
        for event in self._subscriptions.news():
            if self.connected:  # its process may have died of the one before
                self.is_subscribed |= isinstance(event, Connected)
                self.handle(event)

    def _wake(self, due_s: float) -> None:
        if due_s == self._subscriptions.due_s():
            self._follow_subscriptions()


class Network:
    """The broker. While faults are on, it mishandles about `fault_share` of the messages."""

    def __init__(self, world: World, fault_share: float) -> None:
        self.world = world
        self.fault_share = fault_share
        self.up = True
        self.retained: dict[str, Publish] = {}
        self.clients: dict[str, Client] = {}

    def join(self, client: Client) -> None:
        if other := self.clients.get(client.name):
            other.hang_up()  # one client id, one connection
        self.clients[client.name] = client

    def subscribe(self, client: Client, filters: Sequence[str]) -> None:
        dice = self.world.dice
        fault = self._fault(_SUBSCRIBE_FAULTS, self.fault_share / 2)
        granted = [True] * len(filters)
        if client.lacks_rights or fault == "subscription refused":
            granted[dice.randrange(len(filters))] = False
        wait_s = 15 * dice.random() ** 2
        start_s = _LATENCY_S + (wait_s if fault == "subscription late" else 0.0)
        if fault == "subscription hung up on":
            client.after(start_s, client.hang_up)
            return
        if fault == "subscription unanswered":
            return
        kept = [name for name, ok in zip(filters, granted, strict=True) if ok]
        client.after(start_s, lambda: client.granted.update(kept))
        answer_s = start_s + (2 * _LATENCY_S + wait_s if fault == "retained before the answer" else 0.0)
        client.after(answer_s, partial(client.on_answer, filters, granted))
        retained_s = start_s + (wait_s if fault == "retained late" else 0.0)
        client.retained_to_come += 1
        client.after(retained_s, partial(self._send_retained, client, kept))

    def leave(self, client: Client) -> None:
        del self.clients[client.name]
        if self.up and client.will:
            # A cluster may notice a dead connection only after the next login, or lose the node that held its will.
            fault = self._fault(("will late", "will lost"), self.fault_share / 8)
            if fault == "will late":
                self.world.after(self.world.dice.uniform(1, 30), partial(self.publish, client.will()))
            elif not fault:
                self.publish(client.will())

    def crash(self, forget: bool) -> None:
        self.up = False
        for client in list(self.clients.values()):
            client.hang_up()
        if forget:
            self.retained.clear()

    def publish(self, message: Publish) -> None:
        kind, *rest = message.topic.split("/")
        if kind == "clusters" or rest[-1] == "meter":
            return
        if message.retain:
            self.retained[message.topic] = message
        receiver = rest[0] if rest[-1] == "grant" else ""
        for name in [name for name in self.clients if name] if kind == "prices" else [receiver]:
            client = self.clients.get(name)
            if client and any(_matches(wanted, message.topic) for wanted in client.granted):
                self._send(client, Received(message.topic, message.payload))

    def _send_retained(self, client: Client, filters: Sequence[str]) -> None:
        client.retained_to_come -= 1
        for message in list(self.retained.values()):
            if any(_matches(wanted, message.topic) for wanted in filters):
                self._send(client, Received(message.topic, message.payload, retained=True))

    def _fault(self, kinds: Sequence[str], share: float) -> str:
        if not self.world.stormy or self.world.dice.random() >= share:
            return ""
        fault = self.world.dice.choice(kinds)
        self.world.faults[fault] += 1
        return fault

    def _send(self, client: Client, event: Received) -> None:
        # The broker itself keeps a will and the next presence message in order.
        share = 0.0 if event.topic.endswith("online") else self.fault_share
        fault = self._fault(("message lost", "message delayed", "message repeated", "message reordered"), share)
        chance = self.world.dice.random() if fault else 0.0
        delays_s = {
            "": [_LATENCY_S],
            "message lost": [],
            "message delayed": [2 + 120 * chance**2],
            "message repeated": [_LATENCY_S, 200 * chance**2],
            "message reordered": [_LATENCY_S + 2 * chance],
        }[fault]
        for delay_s in delays_s:
            client.in_flight += 1
            self.world.after(delay_s, partial(self._deliver, client, event))

    def _deliver(self, client: Client, event: Received) -> None:
        client.in_flight -= 1
        if client.connected:
            client.handle(event)
