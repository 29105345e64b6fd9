"""The default policy: the agent's planning, booked through the aggregator's own protocol handler and allocator.

docs/study.md lists what it leaves out of the daemons, for speed.
"""

import math
from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

from agent.planning.prices import FleetPrices
from aggregator.allocation.allocator import Allocator
from aggregator.ledger.account import Account, Entry
from aggregator.ledger.ledger import Ledger
from aggregator.operator.caps_and_prices import Configured
from aggregator.operator.peak.charge import PeakCharge
from aggregator.protocol.handler import RequestHandler
from aggregator.protocol.price_publisher import PricePublisher
from simulator.study.agents import StudyAgent, agents_of
from simulator.study.knowledge import Knowledge
from simulator.study.scenario import Charging, Progress, Scenario
from valleyfill.model.needs import Needs
from valleyfill.model.phases import PhaseUse
from valleyfill.model.slots import DAY_S, HOUR_S, MAX_SLOTS, Booking, Grid, Now
from valleyfill.protocol import cluster_matching
from valleyfill.protocol.messages import Confirm, Hello, Holdings, Prices, Request

_INSTALLATION = "study"
_HORIZON_S = 120 * HOUR_S
_REPLANNED_STAYS = 8000  # a slot, on average: a larger fleet is re-priced and re-plans less often
_GROWTH = 1.25  # a fleet that has grown this many times since it last re-planned does so at once
_SERVE_EVERY = 500  # requests
_SERVE_ROUNDS = 30


@dataclass(slots=True, eq=False)
class _PresentCar:
    agent: StudyAgent
    account: Account  # only read
    cluster: int
    jitter: float
    was_on: bool = False
    prices_slot: int | None = None  # in which the tariff of its last plan was published
    station: str = ""  # at which the ledger counts it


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
        self._clusters: dict[Needs, int] = {}
        self._allocator = Allocator(self._ledger)
        self._handler = RequestHandler(self._ledger, self._allocator)
        self._prices = PricePublisher(
            self._ledger, self._allocator, self._handler.early_departures, self._knowledge.forecast, scenario.zone
        )
        self._published: list[Prices] = []
        self._priced_slot = 0
        self._rounds = _Rounds()
        self._agents, self._charging = agents_of(scenario)
        if scenario.site:
            stations = scenario.site.wiring
            cars = {str(n): stations.chargers[_station(agent)] for n, agent in enumerate(self._agents)}
            self._ledger.rewire(replace(stations, chargers=cars | {f"at {n}": c for n, c in stations.chargers.items()}))
        end_s = scenario.slots.stop * scenario.slot_s
        self._peak = PeakCharge(self._ledger, self._allocator, scenario.zone, billed_until_s=end_s)
        missing_price = scenario.missing_price or 0.0
        self._peak.configure(
            Configured(
                peak_price=scenario.peak_price, peak_window_s=scenario.peak_window_s, missing_price=missing_price
            )
        )
        self._drawn_kwh = 0.0  # in the last slot

    def run(self, progress: Progress) -> list[Charging]:
        for slot in self._play():
            progress((slot - self._scenario.first) / len(self._scenario.slots))
        return self._charging

    def published_by(self, slot: int) -> list[float]:
        """Play up to a slot, and give the adjusted prices that then stand, as far as the study goes."""
        next(played for played in self._play() if played == slot)
        pricing = self._prices.pricing
        return pricing.common[: self._scenario.slots.stop - slot].tolist() if pricing else []

    def _play(self) -> Iterator[int]:
        scenario = self._scenario
        coming = deque(enumerate(self._agents))
        present: list[_PresentCar] = []
        for slot in scenario.slots:
            self._begin(slot)
            present = [driver for driver in present if self._stays_on(driver)]
            arrived = []
            while coming and coming[0][1].report_s < (slot + 1) * scenario.slot_s:
                arrived.append(self._arrive(*coming.popleft()))
            news_s = {driver: driver.agent.report_s for driver in arrived}
            present += arrived
            news_s |= {driver: at_s for driver in present if (at_s := driver.agent.begin(slot)) is not None}
            self._follow_stations(news_s)
            # The others plan, and the slot is priced, before anyone knows who will come during it.
            late = [driver for driver, at_s in news_s.items() if at_s > slot * scenario.slot_s]
            punctual = [driver for driver, at_s in news_s.items() if at_s <= slot * scenario.slot_s]
            if news_s and (not self._prices.pricing or slot - self._priced_slot > 1):
                self._reprice()
            self._replan(punctual + [d for d in present if d not in news_s and self._is_overdue(d)], news=True)
            # In the order in which live agents answer new prices.
            waiting = set(late)
            planning_on = sorted(
                (d for d in present if d not in waiting and d.agent.wants_more()), key=lambda d: d.jitter
            )
            if self._rounds.is_due(sum(len(driver.account.needs.stays) for driver in planning_on)):
                self._reprice()
                self._replan(planning_on, news=False)
            self._replan(late, news=True)
            if scenario.building or scenario.peak_price:
                self._serve()  # the building may have risen, whether or not anyone has planned
            for driver in present:
                driver.was_on = driver.agent.charge(driver.account.grant.total_w(slot))
            if scenario.peak_price:
                self._drawn_kwh = sum(charging.get(slot, 0.0) for charging in self._charging)
            yield slot

    def _begin(self, slot: int) -> None:
        scenario = self._scenario
        offset = slot - self._scenario.first
        self._ledger.set_time(Now(slot * scenario.slot_s, offset * scenario.slot_s))
        self._ledger.set_caps(self._knowledge.caps_w(slot, self._grid.slots))
        building = scenario.building
        if building and building.circuit:
            self._ledger.rewire(replace(self._ledger.wiring, circuits=self._knowledge.wiring(slot).circuits))
        if building:
            self._prices.set_surplus(self._knowledge.surplus_w(slot, self._grid.slots), building.export_price)
        if scenario.peak_price:
            if offset:
                fleet_w = self._drawn_kwh * 1000 / scenario.slot_h
                site_w = fleet_w + (float(building.net_kw[offset - 1]) * 1000 if building else 0.0)
                self._peak.add_mean((slot - 1) * scenario.slot_s, slot * scenario.slot_s, site_w, fleet_w)
            self._peak.set_building(self._knowledge.building_w(slot, self._grid.slots))

    def _arrive(self, number: int, agent: StudyAgent) -> _PresentCar:
        self._handler.on_request(str(number), Hello(_INSTALLATION, 0, Holdings()))
        account = self._ledger.accounts[str(number), _INSTALLATION]
        return _PresentCar(
            agent, account, self._cluster(agent.day()), number * 0.6180339887 % 1, station=_station(agent)
        )

    def _follow_stations(self, drivers: Iterable[_PresentCar]) -> None:
        """A car with a battery may come back to another station."""
        site = self._scenario.site
        moved = [driver for driver in drivers if driver.station != _station(driver.agent)]
        if site and moved:
            chargers = dict(self._ledger.wiring.chargers)
            for driver in moved:
                driver.station = _station(driver.agent)
                self._request(driver, Needs(self._ledger.now.utc_s, 0.0, 0.0), Booking(), plugged=False)
                chargers[driver.account.vehicle] = site.stations[driver.station].connection
            self._ledger.rewire(replace(self._ledger.wiring, chargers=chargers))
            # This sets the peak caps again, which a new wiring drops.
            self._peak.set_building(self._knowledge.building_w(self._ledger.first, self._grid.slots))

    def _stays_on(self, driver: _PresentCar) -> bool:
        if driver.agent.gone_s > self._ledger.now.utc_s:
            return True
        while not self._request(driver, Needs(self._ledger.now.utc_s, 0.0, 0.0), Booking(), plugged=False):
            pass
        self._handler.close([driver.account])
        return False

    def _is_overdue(self, driver: _PresentCar) -> bool:
        stays = driver.account.needs.stays
        is_past = not stays or stays[-1].end_s <= self._ledger.now.utc_s
        return is_past and driver.agent.is_plugged() and driver.agent.wants_more()

    def _cluster(self, needs: Needs) -> int:
        if needs not in self._clusters:
            day = cluster_matching.day_of(needs, self._scenario.zone)
            self._clusters[needs] = cluster_matching.nearest(self._knowledge.forecast.clusters, day)
        return self._clusters[needs]

    def _reprice(self) -> None:
        ledger = self._ledger
        reported: list[Entry] = list(ledger.accounts.values())
        if ledger.circuits:
            # The ledger's wiring has a charger for every car to come, which pricing must not see.
            reported = [
                replace(a.entry(), vehicle=_station(self._agents[int(a.vehicle)])) for a in ledger.accounts.values()
            ]
        pricing = self._knowledge.pricing(ledger.first, self._grid.slots, reported, peak=self._peak.terms())
        self._priced_slot = ledger.first
        self._peak.on_pricing(pricing)
        if sent := self._prices.finish(pricing, connected=True):
            self._published = [prices for prices, _ in sent]
            self._handler.circuit_news.on_prices(pricing.circuits, are_sent=False)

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
        fleet_prices = FleetPrices(driver.jitter, self._scenario.zone)
        fleet_prices.hear_prices(self._published[driver.cluster], account.grant.since(ledger.first))
        fleet_prices.set_most_power(driver.agent.limits.max_w, has_meter=self._scenario.building is not None)
        if ledger.circuits:
            # These come with a vehicle's grants.
            fleet_prices.hear_circuit_prices(ledger.first, self._handler.circuit_news.prices_to_tell(account))
            fleet_prices.hear_room(ledger.now.utc_s, self._grid, _Free(ledger, account))
        if not self._ask(driver, fleet_prices, news):
            fleet_prices.hear_room(ledger.now.utc_s, self._grid, _Free(ledger, account))
            self._ask(driver, fleet_prices, news=False)

    def _ask(self, driver: _PresentCar, fleet_prices: FleetPrices, news: bool) -> bool:
        """Whether the vehicle now has the plan that it wants."""
        first = self._ledger.first
        agent = driver.agent
        may_change_now = not driver.was_on or news
        while True:
            held = driver.account.grant.since(first)
            needs, wanted = agent.next_plan(held, self._grid, fleet_prices, driver.was_on, may_change_now)
            if wanted is held and not news and agent.has_told(needs, driver.account.needs):
                return True
            if self._request(driver, needs, wanted, agent.is_plugged()):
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
            limits=driver.agent.limits,
            firm=wanted.firm,
            optional=wanted.optional,
            phases=self._phases(driver.agent),
        )
        self._handler.on_request(account.vehicle, request)
        self._handler.on_request(account.vehicle, Confirm(_INSTALLATION, account.stamp))
        return account.seq == request.seq

    def _phases(self, agent: StudyAgent) -> PhaseUse | None:
        site = self._scenario.site
        return site.phase_use(agent.session) if site and agent.session else None

    def _serve(self) -> None:
        self._peak.settle_with_confirmations(_SERVE_ROUNDS)


class _Free(Sequence[float]):
    """The ledger's free room for one vehicle, read on demand."""

    def __init__(self, ledger: Ledger, account: Account) -> None:
        self._account = account
        self._ledger = ledger

    def __len__(self) -> int:
        return self._ledger.grid.slots

    def __getitem__(self, index: Any) -> Any:
        return self._ledger.headroom.free_w(self._account, self._ledger.first + index)


def _station(agent: StudyAgent) -> str:
    return agent.session.station if agent.session else ""


def _grid(scenario: Scenario) -> Grid:
    """A short study gets a shorter horizon, for speed. It rolls past the study's end, which is the last departure."""
    if scenario.batteries:
        return Grid(scenario.slot_s, min(MAX_SLOTS, _HORIZON_S // scenario.slot_s))
    stated_s = max(vehicle.routine.stated.stays[-1].end_s for vehicle in scenario.vehicles) - scenario.start_s
    horizon_s = min(_HORIZON_S, max(DAY_S, len(scenario.slots) * scenario.slot_s, stated_s))
    return Grid(scenario.slot_s, min(MAX_SLOTS, math.ceil(horizon_s / scenario.slot_s)))
