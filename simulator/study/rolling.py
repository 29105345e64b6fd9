"""The default policy: the agent's planning, and the aggregator's pricing, ledger and waiting list, called directly."""

import math
from collections import deque
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

from agent.planning import plan
from agent.planning.prices import FleetPrices
from aggregator.allocation import waiting_list
from aggregator.allocation.time_slicing import at_once
from aggregator.ledger.account import Account
from aggregator.ledger.ledger import Ledger
from aggregator.pricing import publishing
from aggregator.pricing.early_departures import EarlyDepartures
from aggregator.pricing.reprice import Pricing
from simulator.study.knowledge import Knowledge
from simulator.study.parked_car import ParkedCar
from simulator.study.scenario import Charging, Progress, Routine, Scenario
from valleyfill.model.needs import OPEN_END_S, SHORT_KWH, Needs
from valleyfill.model.slots import DAY_S, HOUR_S, MAX_SLOTS, Booking, Grid, Now
from valleyfill.protocol import cluster_matching
from valleyfill.protocol.messages import Prices

_HORIZON_S = 120 * HOUR_S
_REPLANNED_STAYS = 8000  # a slot, on average: a larger fleet is re-priced and re-plans less often
_GROWTH = 1.25  # a fleet that has grown this many times since it last re-planned does so at once
_SERVE_EVERY = 500  # requests
_SERVE_ROUNDS = 30
_RESERVE_KWH = 2.5 * SHORT_KWH  # what the ledger takes for rounding must not strand a car


@dataclass(slots=True)
class _Driver:
    car: ParkedCar
    account: Account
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
    def __init__(self, scenario: Scenario) -> None:
        self._scenario = scenario
        self._grid = _grid(scenario)
        self._ledger = Ledger(self._grid, 1, [], Now(scenario.start_s, 0.0))
        self._knowledge = Knowledge(scenario)
        self._clusters: dict[Routine, int] = {}
        self._pricing: Pricing | None = None
        self._price_throttle = publishing.PriceThrottle()
        self._published: list[Prices] = []
        self._early_departures = EarlyDepartures()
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
        return self._pricing.common[: self._scenario.slots.stop - slot].tolist() if self._pricing else []

    def _play(self) -> Iterator[int]:
        scenario = self._scenario
        coming = deque(enumerate(self._cars))
        present: list[_Driver] = []
        for slot in scenario.slots:
            self._begin(slot)
            present = [driver for driver in present if self._stays_on(driver)]
            arrived = []
            while coming and coming[0][1].vehicle.report_s < (slot + 1) * scenario.slot_s:
                arrived.append(self._arrive(*coming.popleft()))
            # The others plan, and the slot is priced, before anyone knows who will come during it.
            late = [driver for driver in arrived if driver.car.vehicle.report_s > slot * scenario.slot_s]
            punctual = arrived[: len(arrived) - len(late)]
            if arrived and (not self._pricing or slot - self._priced_slot > 1):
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

    def _arrive(self, number: int, car: ParkedCar) -> _Driver:
        account = self._ledger.open(str(number), "study")
        account.cluster = self._cluster(car.vehicle.routine)
        account.limits = car.limits
        return _Driver(car, account, number * 0.6180339887 % 1)

    def _stays_on(self, driver: _Driver) -> bool:
        if driver.car.gone_s > self._ledger.now.utc_s:
            return True
        self._early_departures.note_departure(driver.car.vehicle.routine.stated, driver.car.gone_s)
        self._ledger.release(driver.account)
        del self._ledger.accounts[driver.account.key]
        return False

    def _is_overdue(self, driver: _Driver) -> bool:
        stays = driver.account.needs.stays
        return (not stays or stays[-1].end_s <= self._ledger.now.utc_s) and driver.car.wants_more()

    def _cluster(self, routine: Routine) -> int:
        if routine not in self._clusters:
            day = cluster_matching.day_of(routine.stated, self._scenario.zone)
            self._clusters[routine] = cluster_matching.nearest(self._knowledge.forecast.clusters, day)
        return self._clusters[routine]

    def _reprice(self) -> None:
        ledger = self._ledger
        self._pricing = self._knowledge.pricing(ledger.first, self._grid.slots, ledger.accounts.values())
        self._priced_slot = ledger.first
        messages = publishing.price_messages(self._pricing, ledger, self._early_departures.early_share)
        if self._price_throttle.to_send(messages, ledger.now.mono_s):
            self._published = messages

    def _replan(self, drivers: list[_Driver], news: bool) -> None:
        if not drivers:
            return
        prices_slot = self._knowledge.prices_published_slot(self._priced_slot)
        for number, driver in enumerate(drivers):
            if number % _SERVE_EVERY == 0:
                self._serve()
            self._plan(driver, news or driver.prices_slot != prices_slot)
            driver.prices_slot = prices_slot
        self._serve()

    def _plan(self, driver: _Driver, news: bool) -> None:
        """On the room that was published, and again on that of the answer if another vehicle was quicker."""
        ledger = self._ledger
        account = driver.account
        fleet_prices = FleetPrices(driver.jitter)
        fleet_prices.hear_prices(self._published[account.cluster], account.grant.since(ledger.first))
        if not self._ask(driver, fleet_prices, news):
            fleet_prices.hear_room(ledger.now.utc_s, self._grid, _Free(ledger))
            self._ask(driver, fleet_prices, news=False)

    def _ask(self, driver: _Driver, fleet_prices: FleetPrices, news: bool) -> bool:
        """Whether the vehicle now has the plan that it wants."""
        ledger = self._ledger
        account = driver.account
        needs = _with_reserve(driver.car.stated_needs(ledger.first))
        held = account.grant.since(ledger.first)
        wanted = plan.next_booking(
            held, needs, account.limits, self._grid, fleet_prices, driver.was_on, not driver.was_on or news
        )
        if wanted is held and not news:
            return True
        account.needs = needs
        ledger.book(account, Booking(wanted.firm, wanted.optional, int(OPEN_END_S)))
        ledger.confirm(account, account.stamp)
        return account.grant.since(ledger.first).total() == wanted.total()

    def _serve(self) -> None:
        ledger = self._ledger
        assert self._pricing is not None
        outlook = publishing.outlook_of(self._pricing, ledger)
        for _ in range(_SERVE_ROUNDS):
            ledger.untold.clear()
            ledger.grant_pending()
            at_once(waiting_list.serve(ledger, outlook))
            ledger.grant_pending()
            if not ledger.untold:
                break
            while told := list(ledger.untold.values()):
                ledger.untold.clear()
                for account in told:
                    ledger.confirm(account, account.stamp)
                ledger.grant_pending()
        ledger.unsaved.clear()


class _Free(Sequence[float]):
    """The ledger's free room, read on demand."""

    def __init__(self, ledger: Ledger) -> None:
        self._ledger = ledger

    def __len__(self) -> int:
        return self._ledger.grid.slots

    def __getitem__(self, index: Any) -> Any:
        return self._ledger.free_w(self._ledger.first + index)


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
