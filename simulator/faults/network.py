"""A broker and the ways to it, which lose, delay, repeat and reorder."""

from collections.abc import Callable
from functools import partial

from simulator.faults.world import World
from valleyfill.model.topics import Connected, Disconnected, LinkEvent, Publish, Received

_LATENCY_S = 0.02


class Client:
    """`name` is a vehicle's, or empty for the aggregator."""

    def __init__(self, network: "Network", name: str, handle: Callable[[LinkEvent], None]) -> None:
        self._network, self.name, self.handle = network, name, handle
        self.will: Callable[[], Publish] | None = None
        self.running = self.cut_off = self.connected = False
        self.in_flight = 0
        self._dialling = False

    def dial(self) -> None:
        if not self._dialling:
            self._dialling = True
            self._network.world.after(self._network.world.dice.uniform(0.1, 8), self._connect)

    def hang_up(self) -> None:
        if self.connected:
            self.connected = False
            self._network.leave(self)
            if self.running:
                self.handle(Disconnected("the connection broke"))
        self.dial()

    def publish(self, message: Publish) -> None:
        if self.connected:
            self._network.publish(message)

    def _connect(self) -> None:
        self._dialling = False
        if self.running and not self.connected:
            if self.cut_off or not self._network.up:
                self.dial()
            else:
                self._network.join(self)


class Network:
    def __init__(self, world: World, fault_share: float) -> None:
        self.world, self._fault_share = world, fault_share
        self.up = True
        self.retained: dict[str, Publish] = {}
        self.clients: dict[str, Client] = {}

    def join(self, client: Client) -> None:
        if other := self.clients.get(client.name):
            other.hang_up()  # one client id, one connection
        self.clients[client.name], client.connected = client, True
        client.handle(Connected())
        for message in list(self.retained.values()):
            if message.topic.startswith("prices" if client.name else "vehicle"):
                self._send(client, message)

    def leave(self, client: Client) -> None:
        del self.clients[client.name]
        if self.up and client.will:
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
            if client := self.clients.get(name):
                self._send(client, message)

    def _send(self, client: Client, message: Publish) -> None:
        world, delays_s = self.world, [_LATENCY_S]
        # The broker itself orders a will and the word that follows it.
        if world.stormy and not message.topic.endswith("online") and world.dice.random() < self._fault_share:
            fault, chance = world.dice.choice(("lost", "delayed", "repeated", "reordered")), world.dice.random()
            world.faults[f"message {fault}"] += 1
            delays_s = {
                "lost": [],
                "delayed": [2 + 120 * chance**2],
                "repeated": [_LATENCY_S, 200 * chance**2],
                "reordered": [_LATENCY_S + 2 * chance],
            }[fault]
        for delay_s in delays_s:
            client.in_flight += 1
            world.after(delay_s, partial(self._deliver, client, Received(message.topic, message.payload)))

    def _deliver(self, client: Client, event: Received) -> None:
        client.in_flight -= 1
        if client.connected:
            client.handle(event)
