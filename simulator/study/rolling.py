"""The default policy: the agent's planning, booked through the aggregator's own protocol handler and allocator.

docs/study.md lists what it leaves out of the daemons, for speed.
"""

import math
from collections import deque
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

from agent.planning import plan
from agent.planning.prices import FleetPrices
from aggregator.allocation.allocator import Allocator
from aggregator.ledger.account import Account
from aggregator.ledger.ledger import Ledger
from aggregator.protocol.handler import RequestHandler
from aggregator.protocol.price_publisher import PricePublisher
from simulator.study.knowledge import Knowledge
from simulator.study.parked_car import ParkedCar
from simulator.study.scenario import Charging, Progress, Routine, Scenario
from valleyfill.model.needs import SHORT_KWH, Needs
from valleyfill.model.slots import DAY_S, HOUR_S, MAX_SLOTS, Booking, Grid, Now
from valleyfill.protocol import cluster_matching
from valleyfill.protocol.messages import Confirm, Hello, Holdings, Prices, Request

_INSTALLATION = "study"
_HORIZON_S = 120 * HOUR_S
_REPLANNED_STAYS = 8000  # a slot, on average: a larger fleet is re-priced and re-plans less often
_GROWTH = 1.25  # a fleet that has grown this many times since it last re-planned does so at once
_SERVE_EVERY = 500  # requests
_SERVE_ROUNDS = 30
_RESERVE_KWH = 2.5 * SHORT_KWH  # what the ledger takes for rounding must not strand a car


@dataclass(slots=True)
class _PresentCar:
    car: ParkedCar
    account: Account  # only read
    cluster: int
    jitter: float
    was_on: bool = False
    prices_slot: int | None = None  # in which the tariff of its last plan was published


class _Rounds:
    """Live vehicles re-plan in every slot. For a large fleet that would make a study too slow."""

    def __init__(self) -> None:
        self._credit_stays = 0
        self._last_stays = 0

    def is_due(self, stays: int) -> bool:
        """Ask once in each slot."""
        self._credit_stays = min(self._credit_stays + _REPLANNED_STAYS, 100 * _REPLANNED_STAYS)
        if not stays or self._credit_stays < stays < _GROWTH * self._last_stays:
            return False
        self._credit_stays = max(0, self._credit_stays - stays)
        self._last_stays = stays
        return True


def rolling(scenario: Scenario, progress: Progress) -> list[Charging]:
    return Rolling(scenario).run(progress)


class Rolling:
    """Plays a scenario slot by slot. Each vehicle plans, asks and confirms at the start of a slot, in no time."""

    def __init__(self, scenario: Scenario) -> None:
        self._scenario = scenario
        self._grid = _grid(scenario)
        self._ledger = Ledger(self._grid, 1, [], Now(scenario.start_s, 0.0))
        self._knowledge = Knowledge(scenario)
        self._clusters: dict[Routine, int] = {}
        self._allocator = Allocator(self._ledger)
        self._handler = RequestHandler(self._ledger, self._allocator)
        self._prices = PricePublisher(
            self._ledger, self._allocator, self._handler.early_departures, self._knowledge.forecast, scenario.zone
        )
        self._published: list[Prices] = []
        self._priced_slot = 0
        self._rounds = _Rounds()
        self._cars = [ParkedCar(vehicle, scenario.slot_s) for vehicle in scenario.vehicles]

    def run(self, progress: Progress) -> list[Charging]:
        for slot in self._play():
            progress((slot - self._scenario.first) / len(self._scenario.slots))
        return [car.charging for car in self._cars]

    def published_by(self, slot: int) -> list[float]:
        """Play up to a slot, and give the adjusted prices that then stand, as far as the study goes."""
        next(played for played in self._play() if played == slot)
        pricing = self._prices.pricing
        return pricing.common[: self._scenario.slots.stop - slot].tolist() if pricing else []

    def _play(self) -> Iterator[int]:
        scenario = self._scenario
        coming = deque(enumerate(self._cars))
        present: list[_PresentCar] = []
        for slot in scenario.slots:
            self._begin(slot)
            present = [driver for driver in present if self._stays_on(driver)]
            arrived = []
            while coming and coming[0][1].vehicle.report_s < (slot + 1) * scenario.slot_s:
                arrived.append(self._arrive(*coming.popleft()))
            # The others plan, and the slot is priced, before anyone knows who will come during it.
            late = [driver for driver in arrived if driver.car.vehicle.report_s > slot * scenario.slot_s]
            punctual = arrived[: len(arrived) - len(late)]
            if arrived and (not self._prices.pricing or slot - self._priced_slot > 1):
                self._reprice()
            self._replan(punctual + [driver for driver in present if self._is_overdue(driver)], news=True)
            present += punctual
            # In the order in which live agents answer new prices.
            planning_on = sorted((d for d in present if d.car.wants_more()), key=lambda d: d.jitter)
            if self._rounds.is_due(sum(len(driver.account.needs.stays) for driver in planning_on)):
                self._reprice()
                self._replan(planning_on, news=False)
            self._replan(late, news=True)
            present += late
            for driver in present:
                watts = driver.account.grant.total_w(slot)
                driver.was_on = bool(watts and driver.car.charge(slot, watts))
            yield slot

    def _begin(self, slot: int) -> None:
        scenario = self._scenario
        offset = slot - self._scenario.first
        self._ledger.set_time(Now(slot * scenario.slot_s, offset * scenario.slot_s))
        self._ledger.set_caps(self._knowledge.caps_w(slot, self._grid.slots))

    def _arrive(self, number: int, car: ParkedCar) -> _PresentCar:
        self._handler.on_request(str(number), Hello(_INSTALLATION, 0, Holdings()))
        account = self._ledger.accounts[str(number), _INSTALLATION]
        return _PresentCar(car, account, self._cluster(car.vehicle.routine), number * 0.6180339887 % 1)

    def _stays_on(self, driver: _PresentCar) -> bool:
        if driver.car.gone_s > self._ledger.now.utc_s:
            return True
        while not self._request(driver, Needs(self._ledger.now.utc_s, 0.0, 0.0), Booking(), plugged=False):
            pass
        self._handler.close([driver.account])
        return False

    def _is_overdue(self, driver: _PresentCar) -> bool:
        stays = driver.account.needs.stays
        return (not stays or stays[-1].end_s <= self._ledger.now.utc_s) and driver.car.wants_more()

    def _cluster(self, routine: Routine) -> int:
        if routine not in self._clusters:
            day = cluster_matching.day_of(routine.stated, self._scenario.zone)
            self._clusters[routine] = cluster_matching.nearest(self._knowledge.forecast.clusters, day)
        return self._clusters[routine]

    def _reprice(self) -> None:
        ledger = self._ledger
        pricing = self._knowledge.pricing(ledger.first, self._grid.slots, ledger.accounts.values())
        self._priced_slot = ledger.first
        if sent := self._prices.finish(pricing, connected=True):
            self._published = [prices for prices, _ in sent]

    def _replan(self, drivers: list[_PresentCar], news: bool) -> None:
        if not drivers:
            return
        prices_slot = self._knowledge.prices_published_slot(self._priced_slot)
        for number, driver in enumerate(drivers):
            if number % _SERVE_EVERY == 0:
                self._serve()
            self._plan(driver, news or driver.prices_slot != prices_slot)
            driver.prices_slot = prices_slot
        self._serve()

    def _plan(self, driver: _PresentCar, news: bool) -> None:
        """On the room that was published, and again on that of the answer if another vehicle was quicker."""
        ledger = self._ledger
        account = driver.account
        fleet_prices = FleetPrices(driver.jitter)
        fleet_prices.hear_prices(self._published[driver.cluster], account.grant.since(ledger.first))
        if not self._ask(driver, fleet_prices, news):
            fleet_prices.hear_room(ledger.now.utc_s, self._grid, _Free(ledger))
            self._ask(driver, fleet_prices, news=False)

    def _ask(self, driver: _PresentCar, fleet_prices: FleetPrices, news: bool) -> bool:
        """Whether the vehicle now has the plan that it wants."""
        first = self._ledger.first
        needs = _with_reserve(driver.car.stated_needs(first))
        may_change_now = not driver.was_on or news
        while True:
            held = driver.account.grant.since(first)
            wanted = plan.next_booking(
                held, needs, driver.car.limits, self._grid, fleet_prices, driver.was_on, may_change_now
            )
            if wanted is held and not news:
                return True
            if self._request(driver, needs, wanted, plugged=True):
                return driver.account.grant.since(first).total() == wanted.total()

    def _request(self, driver: _PresentCar, needs: Needs, wanted: Booking, plugged: bool) -> bool:
        """Ask, and confirm the answer. False if the request was stale, because the vehicle was moved meanwhile."""
        account = driver.account
        request = Request(
            installation=_INSTALLATION,
            nonce=0,
            seq=account.seq + 1,
            basis=account.stamp,
            cluster=driver.cluster,
            plugged=plugged,
            needs=needs,
            limits=driver.car.limits,
            firm=wanted.firm,
            optional=wanted.optional,
        )
        self._handler.on_request(account.vehicle, request)
        self._handler.on_request(account.vehicle, Confirm(_INSTALLATION, account.stamp))
        return account.seq == request.seq

    def _serve(self) -> None:
        self._allocator.settle_with_confirmations(_SERVE_ROUNDS)


class _Free(Sequence[float]):
    """The ledger's free room, read on demand."""

    def __init__(self, ledger: Ledger) -> None:
        self._ledger = ledger

    def __len__(self) -> int:
        return self._ledger.grid.slots

    def __getitem__(self, index: Any) -> Any:
        return self._ledger.headroom.free_w(None, self._ledger.first + index)


def _grid(scenario: Scenario) -> Grid:
    """A short study gets a shorter horizon, for speed. It rolls past the study's end, which is the last departure."""
    stated_s = max(vehicle.routine.stated.stays[-1].end_s for vehicle in scenario.vehicles) - scenario.start_s
    horizon_s = min(_HORIZON_S, max(DAY_S, len(scenario.slots) * scenario.slot_s, stated_s))
    return Grid(scenario.slot_s, min(MAX_SLOTS, math.ceil(horizon_s / scenario.slot_s)))


def _with_reserve(needs: Needs) -> Needs:
    if needs.fuel_price is not None or not any(stay.use_kwh for stay in needs.stays):
        return needs
    stays = (replace(stay, need_kwh=stay.need_kwh + _RESERVE_KWH) if stay.use_kwh else stay for stay in needs.stays)
    return replace(needs, stays=tuple(stays))
