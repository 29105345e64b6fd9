"""A fleet's vehicles, each with a login and a connection of its own. They book by the agent's own protocol code."""

import selectors
import time
from collections import Counter

from agent.protocol.client import BookingClient
from agent.state import AgentState
from valleyfill.model.limits import NO_DRAW, Limits
from valleyfill.model.needs import Needs, Stay
from valleyfill.model.slots import HOUR_S, Booking
from valleyfill.protocol import codec
from valleyfill.protocol.messages import Busy, Grant, Presence, Status

LIMITS = Limits(4140, 11_040)
_STAY_S = 12 * HOUR_S
_SLOTS_WANTED = 8
_NEED_KWH = 20


class Meter:
    """Adds up one fleet's grants as its vehicles hold them, and fails on one that rises past the cap."""

    def __init__(self, cap_w):
        self.cap_w = cap_w
        self.highest_share = 0.0
        self._held_w = Counter()

    @property
    def peak_w(self):
        return max(self._held_w.values(), default=0)

    def change(self, old, new):
        self._held_w.subtract(old)
        self._held_w.update(new)
        risen_w = max((self._held_w[slot] for slot in new if new[slot] > old.get(slot, 0)), default=0)
        assert risen_w <= self.cap_w, f"{risen_w} W are granted under a cap of {self.cap_w} W"
        self.highest_share = max(self.highest_share, risen_w / self.cap_w)


class BareVehicle:
    """Asks once for the same two hours as all the others, and then takes what it is offered."""

    def __init__(self, client, root, meter):
        self.client = client
        self._root = root
        self._meter = meter
        self.booked = False
        self._booking_client = BookingClient(AgentState("card", root))
        self._booking_client.on_connection(True)
        self._send("online", Presence("card", True))

    def step(self):
        booking_client = self._booking_client
        now_s = time.time()
        if booking_client.free_to_ask and not self.booked:
            first = booking_client.grid.slot_at(now_s + HOUR_S)
            wanted = Booking(dict.fromkeys(range(first, first + _SLOTS_WANTED), LIMITS.max_w))
            needs = Needs(now_s, 0, 60, (Stay(now_s + HOUR_S, now_s + _STAY_S, _NEED_KWH),))
            booking_client.ask(wanted, needs, LIMITS, 0, False, NO_DRAW)
        for message in filter(None, (booking_client.confirmation(True), booking_client.question(time.monotonic()))):
            self._send("request", message)

    def hear(self, payload):
        booking_client = self._booking_client
        answer = codec.unpack(payload, Grant, Busy)
        if isinstance(answer, Busy):
            booking_client.on_busy(answer, time.monotonic())
            return
        old = booking_client.drawable
        result = booking_client.on_grant(answer, time.monotonic())
        if result.taken:
            self.booked = True
        if result.applied:
            booking_client.on_saved(answer.stamp)
            self._meter.change(old, booking_client.drawable)
            status = Status(
                installation="card",
                state="unplugged",
                power_w=0,
                metered_kwh=0.0,
                shortfall_kwh=0.0,
                holdings=booking_client.holdings(),
            )
            self._send("status", status)
        self.step()

    def _send(self, leaf, message):
        self.client.publish([(self._root + leaf, codec.pack(message))], retain=leaf != "request")


class BareVehicles(selectors.DefaultSelector):
    def __init__(self):
        super().__init__()
        self.vehicles = []
        self._heard_s = 0.0

    def add(self, vehicle):
        self.vehicles.append(vehicle)
        self.register(vehicle.client.socket, selectors.EVENT_READ, vehicle)

    def seconds_until(self, done, what):
        start_s = time.monotonic()
        step_s = 0.0
        while not done():
            assert time.monotonic() - start_s < 120, f"not within 120 s: {what}"
            if time.monotonic() > step_s:
                step_s = time.monotonic() + 0.5
                for vehicle in self.vehicles:
                    vehicle.step()
            for key, _ in self.select(0.05):
                for _, payload in key.data.client.read():
                    key.data.hear(payload)
                    self._heard_s = time.monotonic()
        return time.monotonic() - start_s

    def settle(self):
        self._heard_s = time.monotonic()
        self.seconds_until(lambda: time.monotonic() - self._heard_s > 1.5, "the grants stop")
