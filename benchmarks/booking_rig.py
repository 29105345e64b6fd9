"""An aggregator's core with no broker or disk, and commuters who change their plans. It runs on older commits too."""

import time
from datetime import UTC

from aggregator import events
from aggregator.core import Fleet
from aggregator.operator.caps_and_prices import Configured
from aggregator.pricing.forecast import Forecast
from aggregator.stored import Stored
from valleyfill.model.limits import Limits
from valleyfill.model.needs import Needs, Stay
from valleyfill.model.slots import DAY_S, HOUR_S, Grid, Now
from valleyfill.model.tables import Span, Table
from valleyfill.protocol import codec, topics
from valleyfill.protocol.link_events import Connected, Publish, Received, Subscribing
from valleyfill.protocol.messages import Confirm, Grant, Hello, Holdings, Request

START_S = 1_800_000_000
LIMITS = Limits(4140, 11_040, 690)
_NIGHTS = 5
_RUN_SLOTS = 8
_TURNS = 5
_BATCH = 250


class Rig:
    """Vehicle n is called car-n. Each charges for two hours a night, in one of five turns."""

    def __init__(self, vehicles: int, config: dict | None = None, request: dict | None = None) -> None:
        """`config` and `request` have fields that an older commit lacks."""
        # Two hours of each night are cheap, so all would like to charge in them.
        hours = range(-1, 7 * 24)
        spans = (Span(START_S + h * HOUR_S, START_S + (h + 1) * HOUR_S, 0.1 + h % 24 // 2 / 50) for h in hours)
        configured = Configured(prices=Table(tuple(spans)), cap_kw=12 * vehicles, **config or {})
        self._now = Now(START_S, 0)
        self._fleet = Fleet(
            grid=Grid(), zone=UTC, config=configured, forecast=Forecast([], UTC), stored=Stored(), now=self._now
        )
        self._more = request or {}
        self._grants: dict[int, Grant] = {}
        self.grant_bytes: dict[int, int] = {}
        self.pricing_work = None
        self._handle([Subscribing(), Connected()])
        self._wait(10)
        self._send({number: Hello("a", 1, Holdings()) for number in range(vehicles)})
        self.book(range(vehicles))

    def book(self, numbers: range) -> float:
        """Have some vehicles move their plans by a slot. Gives the processor's seconds for taking their requests."""
        self._wait(2)
        requests = {number: self._request(number) for number in numbers}
        seconds = self._send(requests)
        assert all(self._grants[n].booking.firm == request.firm for n, request in requests.items()), "not granted"
        self._send({n: Confirm("a", grant.stamp) for n in numbers if (grant := self._grants[n]).confirm})
        return seconds

    def take_prices(self, pricing: object) -> float:
        """Gives the processor's seconds for the longest step that follows, in which no request is answered."""
        longest_s = 0.0
        for event in [events.Repriced(pricing), *[events.Tick()] * 200]:
            start_s = time.process_time()
            sent = self._handle([event])
            longest_s = max(longest_s, time.process_time() - start_s)
            self._hear(sent)
        return longest_s

    def _request(self, number: int) -> Request:
        grant = self._grants[number]
        first = Grid().slot_at(START_S) + 1 + number % _TURNS * _RUN_SLOTS + grant.seq % 2
        kwh = LIMITS.max_w / 1000 * _RUN_SLOTS / 4
        nights_s = [START_S + night * DAY_S for night in range(_NIGHTS)]
        stays = tuple(Stay(at_s, at_s + 11 * HOUR_S + number % 7 * 900, kwh, kwh) for at_s in nights_s)
        return Request(
            installation="a",
            nonce=1,
            seq=grant.seq + 1,
            basis=grant.stamp,
            cluster=0,
            plugged=True,
            needs=Needs(self._now.utc_s, 0, 60, stays),
            limits=LIMITS,
            firm={first + night * 96 + slot: LIMITS.max_w for night in range(_NIGHTS) for slot in range(_RUN_SLOTS)},
            optional={},
            **self._more,
        )

    def _wait(self, seconds: float) -> None:
        self._now = Now(self._now.utc_s + seconds, self._now.mono_s + seconds)
        self._hear(self._handle([events.Tick()]))

    def _send(self, messages: dict[int, Hello | Request | Confirm]) -> float:
        packed = [Received(topics.vehicle(f"car-{n}", "request"), codec.pack(each)) for n, each in messages.items()]
        seconds = 0.0
        for offset in range(0, len(packed), _BATCH):
            start_s = time.process_time()
            sent = self._handle([*packed[offset : offset + _BATCH], events.Tick()])
            self._fleet.due_s(self._now)
            seconds += time.process_time() - start_s
            self._hear(sent)
        return seconds

    def _handle(self, batch: list) -> list[Publish]:
        effects = [effect for event in batch for effect in self._fleet.handle(event, self._now)]
        if any(isinstance(effect, events.Commit) for effect in effects):
            effects += self._fleet.handle(events.Committed(), self._now)
        self.pricing_work = next((e.work for e in effects if isinstance(e, events.Reprice)), self.pricing_work)
        return [effect for effect in effects if isinstance(effect, Publish)]

    def _hear(self, sent: list[Publish]) -> None:
        for message in sent:
            if message.topic.endswith("/grant"):
                number = int(message.topic.split("/")[1].removeprefix("car-"))
                self._grants[number] = codec.unpack(message.payload, Grant)
                self.grant_bytes[number] = len(message.payload)

    def reported(self) -> dict[int, Request]:
        """A request like each vehicle's latest."""
        return {number: self._request(number) for number in self._grants}
