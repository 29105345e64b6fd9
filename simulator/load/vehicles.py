"""The vehicles of a load test. Each has the agent's `BookingClient` and planner, but not its whole core.

They have no charger, meter, clock or disk, which would cost too much for 100,000 in one process.
"""

import heapq
import itertools
import json
import math
import time
from collections import Counter
from dataclasses import dataclass
from datetime import UTC
from typing import Any

from agent.planning import plan
from agent.planning.prices import FleetPrices
from agent.protocol.client import BookingClient
from agent.state import AgentState
from simulator.load.cap_check import CapChecker
from simulator.load.commuters import Driver, commuter
from simulator.load.shared_connection import SharedConnection
from valleyfill.model.limits import NO_DRAW
from valleyfill.model.needs import SHORT_KWH, Needs, advanced, missing_kwh
from valleyfill.model.slots import Booking, Grid, with_slot
from valleyfill.protocol import codec, topics
from valleyfill.protocol.cluster_matching import day_of, nearest
from valleyfill.protocol.link_events import Publish, Received
from valleyfill.protocol.messages import Busy, Clusters, Grant, Presence, Prices, Request, Status

MOST_DRIVERS = 10_000
"""In a larger fleet neighbours drive alike and share their plans, or planning them all would take both cores."""

_INSTALLATION = "load"
_ANSWERS: tuple[type[Grant | Busy], ...] = (Grant, Busy)
_AFTER_GRANT_S = 1.0
_SHARED_S = 2.0
_OPEN_MOST = 200  # questions, before the generator holds back the next arrival or plan


@dataclass(slots=True, eq=False)
class LoadVehicle:
    """One vehicle of the load test."""

    name: str
    driver: Driver
    needs: Needs
    booking_client: BookingClient
    cluster: int = 0
    told: bool = False  # the aggregator has been sent its needs
    tariff: int = 0  # the last that it has planned by
    last_grant: bytes = b""  # kept for the free room in it, and packed since that takes a tenth of the memory
    review_s: float = math.inf


class LoadFleet:
    """All the vehicles, which share one connection and take turns to plan and to ask."""

    def __init__(self, count: int, connection: SharedConnection, checker: CapChecker, start_s: float) -> None:
        self._connection = connection
        self._checker = checker
        drivers = [commuter(number, start_s) for number in range(min(count, MOST_DRIVERS))]
        self.vehicles: dict[str, LoadVehicle] = {}
        for number in range(count):
            name = f"car-{number}"
            driver = drivers[number * len(drivers) // count]
            self.vehicles[name] = LoadVehicle(
                name, driver, driver.needs, BookingClient(AgentState(_INSTALLATION, name))
            )
        self.counts = Counter[str]()
        self.results: list[dict[str, Any]] = []
        self.prices: dict[int, Prices] = {}
        self.planning = True
        self.advanced_s = 0.0  # when a vehicle last planned by a tariff that was new to it
        self._coming = list(self.vehicles.values())[::-1]
        self._clusters: Clusters | None = None
        self._tariff = 0
        self._unread = dict[int, bytes]()
        self._order = itertools.count()
        self._reviews: list[tuple[float, int, LoadVehicle]] = []  # heaps, with outdated times left in
        self._questions: list[tuple[float, int, LoadVehicle]] = []
        self._open: set[LoadVehicle] = set()
        self._shared: dict[Driver, tuple[float, Booking, Booking]] = {}
        self._heard_s = 0.0

    def turn(self) -> None:
        """Hear what has come, and do a little of what is due."""
        ready = len(self._open) < _OPEN_MOST and self.planning and bool(self.prices)
        due = ready and (self._coming or (self._reviews and self._reviews[0][0] <= time.monotonic()))
        for _, event in self._connection.receive(0.0 if due else 0.01):
            self.hear(event)
        mono_s = time.monotonic()
        for _ in range(_OPEN_MOST):
            if self._questions and self._questions[0][0] <= mono_s:
                self._ask(heapq.heappop(self._questions)[2])
        if ready and self._reviews and self._reviews[0][0] <= mono_s:
            due_s, _, vehicle = heapq.heappop(self._reviews)
            if due_s == vehicle.review_s:
                self._review(vehicle)
        elif ready and self._coming:
            self._arrive(self._coming.pop())

    def hear(self, event: Received) -> None:
        kind, _, rest = event.topic.partition("/")
        if kind == "vehicle":
            self._on_grant(self.vehicles[rest.partition("/")[0]], event.payload)
        elif kind == "prices":
            self._on_prices(int(rest), event.payload)
        elif event.topic == topics.CLUSTERS:
            self._clusters = codec.unpack(event.payload, Clusters)
        else:
            self.results.append(json.loads(event.payload))

    def is_settled(self) -> bool:
        """All have come, have planned by the latest tariff, and have nothing more to ask."""
        if self._coming or self._open or time.monotonic() < self._heard_s + 2 * _AFTER_GRANT_S:
            return False
        if self._reviews and self._reviews[0][0] < time.monotonic() - _AFTER_GRANT_S:
            return False
        return all(vehicle.tariff == self._tariff for vehicle in reversed(self.vehicles.values()))

    def unanswered(self) -> int:
        return len(self._open)

    def short(self) -> int:
        return sum(_missing_kwh(vehicle) > SHORT_KWH for vehicle in self.vehicles.values())

    def reconnect(self) -> None:
        """All at once, as when the broker comes back."""
        for vehicle in self.vehicles.values():
            vehicle.booking_client.on_connection(True)
            self._open.add(vehicle)
            heapq.heappush(self._questions, (0.0, next(self._order), vehicle))

    def revision(self, vehicle: LoadVehicle) -> Publish:
        """A request, ready to send, that changes a booking: it takes or hands back one slot of its last night."""
        booking_client = vehicle.booking_client
        limits = vehicle.driver.limits
        slot = booking_client.grid.slot_at(vehicle.needs.stays[-1].start_s) + 1 + round(8 * vehicle.driver.jitter)
        firm = with_slot(booking_client.booking.firm, slot, 0 if slot in booking_client.booking.firm else limits.min_w)
        booking_client.ask(Booking(firm), vehicle.needs, limits, vehicle.cluster, True, NO_DRAW)
        self._open.add(vehicle)
        heapq.heappush(self._questions, (0.0, next(self._order), vehicle))
        question = booking_client.question(time.monotonic())
        assert question, "a request is due as soon as it is asked"
        return Publish(topics.vehicle(vehicle.name, "request"), codec.pack(question))

    def _arrive(self, vehicle: LoadVehicle) -> None:
        assert self._clusters
        vehicle.cluster = nearest(self._clusters, day_of(vehicle.needs, UTC))
        self._send(vehicle, "online", Presence(_INSTALLATION, True), retain=True)
        vehicle.booking_client.on_connection(True)
        self._ask(vehicle)

    def _ask(self, vehicle: LoadVehicle) -> None:
        booking_client = vehicle.booking_client
        if booking_client.free_to_ask:
            return
        if question := booking_client.question(time.monotonic()):
            if isinstance(question, Request):
                self.counts["requests"] += 1
            self._send(vehicle, "request", question)
        self._open.add(vehicle)
        heapq.heappush(self._questions, (booking_client.due_s, next(self._order), vehicle))

    def _on_prices(self, cluster: int, payload: bytes) -> None:
        self._unread[cluster] = payload
        if self._clusters and cluster == len(self._clusters.centroids) - 1:
            old = self.prices.get(cluster)
            new = self._prices_of(cluster)
            if old is None or max(old.tariff) != max(new.tariff):
                self._tariff += 1
            if self.planning:
                self.review_all(new.spread_s)

    def review_all(self, spread_s: float) -> None:
        mono_s = time.monotonic()
        for vehicle in self.vehicles.values():
            if vehicle.last_grant:
                self._review_by(vehicle, mono_s + vehicle.driver.jitter * spread_s)

    def _prices_of(self, cluster: int) -> Prices:
        if cluster in self._unread:
            self.prices[cluster] = codec.unpack(self._unread.pop(cluster), Prices)
        return self.prices[cluster]

    def _on_grant(self, vehicle: LoadVehicle, payload: bytes) -> None:
        booking_client = vehicle.booking_client
        mono_s = time.monotonic()
        grant = codec.unpack(payload, *_ANSWERS)
        if isinstance(grant, Busy):
            self.counts["refused"] += 1
            booking_client.on_busy(grant, mono_s)
            return
        before = booking_client.drawable
        first = not vehicle.last_grant
        was_in_step = booking_client.in_step
        result = booking_client.on_grant(grant, mono_s)
        if result.taken:
            self.counts["taken"] += 1
        if result.answered:
            if booking_client.in_step:
                self._open.discard(vehicle)
            if first or (was_in_step and not result.taken):
                vehicle.told = False
                self._review_by(vehicle, mono_s)
        if result.applied:
            self._checker.follow(before, booking_client.drawable, grant.grid.slot_at(time.time()))
            self._heard_s = mono_s
            booking_client.on_saved(grant.stamp)
            self._review_by(vehicle, mono_s + _AFTER_GRANT_S)
        if result.applied or result.answered:
            vehicle.last_grant = payload
        if confirm := booking_client.confirmation(current_has_fallen=True):
            self._send(vehicle, "request", confirm)
        if result.applied and self.planning:
            status = Status(
                installation=_INSTALLATION,
                state="waiting",
                power_w=0,
                metered_kwh=0.0,
                shortfall_kwh=0.0,
                holdings=booking_client.holdings(),
            )
            self._send(vehicle, "status", status, retain=True)

    def _review_by(self, vehicle: LoadVehicle, due_s: float) -> None:
        if due_s < vehicle.review_s:
            vehicle.review_s = due_s
            heapq.heappush(self._reviews, (due_s, next(self._order), vehicle))

    def _review(self, vehicle: LoadVehicle) -> None:
        booking_client = vehicle.booking_client
        vehicle.review_s = math.inf
        if not booking_client.free_to_ask:
            self._review_by(vehicle, time.monotonic() + _AFTER_GRANT_S)
            return
        limits = vehicle.driver.limits
        utc_s = time.time()
        vehicle.needs = advanced(vehicle.needs, limits, booking_client.drawable, booking_client.grid.slot_s, utc_s)
        held = booking_client.booking.since(booking_client.grid.slot_at(utc_s))
        if vehicle.tariff != self._tariff:
            self.advanced_s = time.monotonic()
        wanted = self._plan(vehicle, held, booking_client.grid)
        vehicle.tariff = self._tariff
        if wanted != held or not vehicle.told:
            vehicle.told = True
            booking_client.ask(wanted, vehicle.needs, limits, vehicle.cluster, True, NO_DRAW)
            self._ask(vehicle)

    def _plan(self, vehicle: LoadVehicle, held: Booking, grid: Grid) -> Booking:
        driver = vehicle.driver
        mono_s = time.monotonic()
        if (shared := self._shared.get(driver)) and mono_s < shared[0] and held == shared[1]:
            return shared[2]
        fleet_prices = FleetPrices(driver.jitter)
        grant = codec.unpack(vehicle.last_grant, Grant)
        fleet_prices.hear_room(grant.time_s, grant.grid, grant.room_w)
        fleet_prices.hear_prices(self._prices_of(vehicle.cluster), held)
        running = held.total_w(grid.slot_at(vehicle.needs.at_s)) > 0
        news = vehicle.tariff != self._tariff
        wanted = plan.next_booking(held, vehicle.needs, driver.limits, grid, fleet_prices, running, news)
        if len(self.vehicles) > MOST_DRIVERS:
            self._shared[driver] = (mono_s + _SHARED_S, held, wanted)
        return wanted

    def _send(self, vehicle: LoadVehicle, leaf: str, message: codec.Tagged, retain: bool = False) -> None:
        self._connection.send(Publish(topics.vehicle(vehicle.name, leaf), codec.pack(message), retain))


def _missing_kwh(vehicle: LoadVehicle) -> float:
    return missing_kwh(
        vehicle.needs, vehicle.driver.limits, vehicle.booking_client.booking.firm, vehicle.booking_client.grid.slot_s
    )
