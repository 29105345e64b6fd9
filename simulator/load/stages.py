"""The evening, part by part: arrivals, new prices, a rush, a halved cap, an overload and a crash."""

import contextlib
import gc
import itertools
import json
import math
import statistics
import time
from collections.abc import Callable, Iterator
from pathlib import Path

from aggregator.commands.serve import GC_THRESHOLD
from aggregator.storage.sqlite import sample_entries
from simulator.load import commuters
from simulator.load.cap_check import CapChecker, lost_grants
from simulator.load.servers import Servers
from simulator.load.shared_connection import SharedConnection
from simulator.load.vehicles import LoadFleet
from valleyfill.model.errors import UnavailableError
from valleyfill.model.slots import Grid
from valleyfill.protocol import topics
from valleyfill.protocol.link_events import Publish, Received

_RUSH = 5000
_TRICKLE = 1000
_TRICKLE_EACH_S = 100
_PATIENCE_S = (120.0, 0.01)  # without progress, and more for each vehicle
_LOOK_S = 0.05


def play(count: int, folder: Path, tell: Callable[[str], None]) -> dict[str, float]:
    gc.set_threshold(GC_THRESHOLD)
    with Servers(folder) as servers:
        servers.wait_for_broker()
        with contextlib.closing(SharedConnection(servers.broker)) as connection:
            evening = _Stages(count, servers, connection)
            for name, part in evening.parts():
                tell(name)
                part()
            return evening.figures


class _Stages:
    def __init__(self, count: int, servers: Servers, connection: SharedConnection) -> None:
        self._count = count
        self._servers = servers
        self._connection = connection
        self._start_s = time.time()
        self._checker = CapChecker(count * commuters.CAP_W_EACH)
        self._fleet = LoadFleet(count, connection, self._checker, self._start_s)
        self._aggregator = servers.start_aggregator(self._checker.cap_w)
        self._turns = itertools.cycle(self._fleet.vehicles.values())
        self._dearest = 0.3
        self._cheapest_h = 8
        self._generator_s = time.process_time()
        self.figures: dict[str, float] = {"vehicles": count}

    def parts(self) -> Iterator[tuple[str, Callable[[], None]]]:
        yield "Arrivals", self._arrivals
        yield "A new price table", self._new_prices
        yield "A rush of bookings", self._rush
        yield "Bookings while it re-prices", self._trickle
        yield "A halved cap", self._halved_cap
        yield "All reconnect at once", self._overload
        yield "The aggregator is killed", self._crash

    def _arrivals(self) -> None:
        self._fleet.planning = False
        self._until(lambda: bool(self._fleet.prices), "the aggregator starts")
        self._push_prices()
        self._until(self._is_repriced, "the first prices come")
        self._fleet.planning = True
        self.figures["idle_mb"], before_s = self._costs()
        self.figures["arrivals_s"] = self._settle()
        self.figures["arrival_cpu_ms"] = (self._costs()[1] - before_s) / self._count * 1000

    def _new_prices(self) -> None:
        def is_repriced() -> bool:
            self.figures["pricing_mb"] = max(self.figures.get("pricing_mb", 0), self._aggregator.children_mb())
            return self._is_repriced()

        before = self._fleet.counts["requests"]
        self._cheapest_h = 5
        self._push_prices()
        self._until(is_repriced, "new prices come")
        self.figures["settle_s"] = self._settle()
        self.figures["requests_each"] = (self._fleet.counts["requests"] - before) / self._count

    def _rush(self) -> None:
        self._fleet.planning = False
        rates = []
        for _ in range(3):
            self._until(lambda: not self._fleet.unanswered(), "all are answered")
            revisions = self._revisions(_RUSH)
            before = self._fleet.counts["taken"]
            seconds = self._connection.rush(revisions, self._fleet.hear)
            rates.append((self._fleet.counts["taken"] - before) / seconds)
        self.figures["bookings_each_s"] = statistics.median(rates)

    def _trickle(self) -> None:
        def reprice_again(event: Received) -> None:
            self._fleet.hear(event)
            if event.topic.startswith("prices/") and self._is_repriced():
                self._push_prices()

        def p99_ms(hear: Callable[[Received], None]) -> float:
            return statistics.quantiles(self._connection.trickle(revisions, hear, _TRICKLE_EACH_S), n=100)[-1] * 1000

        times_s = []
        for _ in range(3):
            self._push_prices()
            times_s.append(self._until(self._is_repriced, "new prices come"))
        self.figures["reprice_s"] = statistics.median(times_s)
        revisions = self._revisions(_TRICKLE)
        self.figures["p99_idle_ms"] = p99_ms(self._fleet.hear)
        self._until(lambda: not self._fleet.unanswered(), "all are answered")
        revisions = self._revisions(_TRICKLE)
        self._push_prices()
        self.figures["p99_repricing_ms"] = p99_ms(reprice_again)
        self._until(self._is_repriced, "new prices come")

    def _halved_cap(self) -> None:
        cap_w = self._checker.cap_w // 2
        self._fleet.planning = True
        self._connection.send(Publish(topics.OPERATOR_CAP, json.dumps({"kw": cap_w / 1000}).encode()))
        self.figures["shed_s"] = self._until(lambda: self._checker.peak_w(_first()) <= cap_w, "the new cap holds")
        self._checker.cap_w = cap_w
        self._fleet.review_all(max(prices.spread_s for prices in self._fleet.prices.values()))
        self.figures["replan_s"] = self._settle()
        self.figures["short"] = self._fleet.short()

    def _overload(self) -> None:
        before = self._fleet.counts["refused"]
        self._fleet.planning = False
        self._fleet.reconnect()
        self.figures["reconnect_s"] = self._until(lambda: not self._fleet.unanswered(), "all are answered")
        self.figures["refused"] = self._fleet.counts["refused"] - before

    def _crash(self) -> None:
        fleet = self._fleet
        figures = self.figures
        figures["aggregator_mb"] = self._aggregator.peak_mb()
        figures["broker_mb"] = self._servers.mosquitto.peak_mb()
        figures["aggregator_cpu_s"], figures["pricing_cpu_s"] = self._aggregator.cpu_s()
        figures["broker_cpu_s"] = self._servers.mosquitto.cpu_s()[0]
        figures["generator_cpu_s"] = time.process_time() - self._generator_s
        figures["seconds"] = time.time() - self._start_s
        # With bookings under way, so that a grant sent before its commit would be lost.
        revisions = self._revisions(_TRICKLE)
        before = fleet.counts["taken"]
        for revision in revisions:
            self._connection.send(revision)
        while fleet.counts["taken"] == before:
            self._aggregator.check()
            for _, event in itertools.islice(self._connection.receive(1.0), 1):
                fleet.hear(event)
        self._aggregator.kill()
        while events := list(self._connection.receive(0.5)):
            for _, event in events:
                fleet.hear(event)
        gc.freeze()  # or the collector would walk the simulated fleet again and again, and flatter the restart
        start_s = time.monotonic()
        (entries, _) = sample_entries(self._servers.state_dir, self._count)
        figures["read_ledger_s"] = time.monotonic() - start_s
        figures["lost_grants"] = lost_grants(
            {n: v.booking_client for n, v in fleet.vehicles.items()}, entries, _first()
        )
        figures["restart_s"] = self._restart()
        figures["restarted_mb"] = self._aggregator.peak_mb()
        figures["over_cap_kw"] = self._checker.over_cap_w / 1000

    def _restart(self) -> float:
        """One vehicle asks five times a second, where an agent's pauses would hide when it was ready."""
        (probe,) = self._revisions(1)
        start_s = time.monotonic()
        self._aggregator = self._servers.start_aggregator(self._count * commuters.CAP_W_EACH)
        while time.monotonic() < start_s + self._patience_s():
            self._aggregator.check()
            self._connection.send(probe)
            for at_s, event in self._connection.receive(0.2):
                self._fleet.hear(event)
                if event.topic.endswith("/grant"):
                    return at_s - start_s
        raise UnavailableError("The aggregator granted nothing after its restart.")

    def _revisions(self, most: int) -> list[Publish]:
        return [self._fleet.revision(vehicle) for vehicle in itertools.islice(self._turns, min(most, self._count))]

    def _push_prices(self) -> None:
        """Tables are told apart by their dearest price."""
        self._dearest += 0.0001
        table = commuters.price_file(self._start_s, commuters.hourly_prices(self._cheapest_h, self._dearest))
        self._connection.send(Publish(topics.OPERATOR_PRICES, table))

    def _is_repriced(self) -> bool:
        last = self._fleet.prices[max(self._fleet.prices)]
        return math.isclose(max(last.tariff), self._dearest, abs_tol=1e-5)

    def _costs(self) -> tuple[float, float]:
        return self._aggregator.peak_mb(), self._aggregator.cpu_s()[0]

    def _settle(self) -> float:
        return self._until(self._fleet.is_settled, "the plans settle")

    def _patience_s(self) -> float:
        return _PATIENCE_S[0] + _PATIENCE_S[1] * self._count

    def _until(self, condition: Callable[[], bool], what: str) -> float:
        start_s = time.monotonic()
        while not condition():
            self._aggregator.check()
            # A slow machine may take as long as it needs to plan for all. Plans that keep changing are no progress.
            if (look_s := time.monotonic() + _LOOK_S) > max(start_s, self._fleet.advanced_s) + self._patience_s():
                raise UnavailableError(f"Gave up after {self._patience_s():.0f} s of waiting until {what}.")
            while time.monotonic() < look_s:
                self._fleet.turn()
        return time.monotonic() - start_s


def _first() -> int:
    return Grid().slot_at(time.time())
