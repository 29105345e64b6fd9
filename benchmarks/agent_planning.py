"""Classifying and planning, beside HiGHS on the same problem, and at ten times the slots."""

import math
import random
import statistics
import time
from datetime import time as clock

import highspy
import numpy as np

from agent.planning import plan
from agent.planning.prices import FleetPrices
from aggregator.pricing.clustering import cluster, prior_days
from benchmarks.figure import Figure
from tests.files import BERLIN, at
from valleyfill.model.battery import Battery, needs_of, stays_before
from valleyfill.model.limits import Limits
from valleyfill.model.planner import cheapest_kwh
from valleyfill.model.slots import DAY_S, Booking, Grid
from valleyfill.model.trips import Schedule, Trip, journeys
from valleyfill.protocol import cluster_matching
from valleyfill.protocol.messages import Prices

_EVERY_DAY = frozenset(range(7))
_SCHEDULE = Schedule(
    (Trip(clock(7, 30), clock(12), _EVERY_DAY, None, 70), Trip(clock(14), clock(18), _EVERY_DAY, None, 50))
)
_BATTERY = Battery(60, 0.18)
_LIMITS = Limits(4140, 11040, step_w=69, lag_s=10, lead_s=22)  # a Heidelberg at 16 A on three phases
_ROUNDS = 50
_NEAR_LINEAR = 15


def spot_price(utc_s, chance):
    """Dear in the morning and in the evening, and different in every slot."""
    return round(0.25 - 0.06 * math.cos((utc_s - at("02:00")) / DAY_S * 4 * math.pi) + chance.gauss(0, 0.015), 5)


class Problem:
    """A car with two trips a day plugs in nearly empty, and a fifth of the slots have little room or none."""

    def __init__(self, grid, seed=0):
        chance = random.Random(seed)
        at_s = at("18:05")
        ahead = journeys(_SCHEDULE, BERLIN, at_s, grid.end_s(at_s))
        stays = stays_before(_BATTERY, _SCHEDULE, ahead, at_s)
        self.grid = grid
        self.trips = len(ahead)
        self.needs = needs_of(_BATTERY, 10, stays, at_s, _LIMITS.max_w)
        prices = tuple(spot_price(at_s + slot * grid.slot_s, chance) for slot in range(grid.slots))
        booked_w = tuple(chance.choice([100e3, 95e3, *[40e3] * 8]) for _ in prices)
        nothing = (0.0,) * grid.slots
        cap_w = (100e3,) * grid.slots
        self.clusters = cluster(prior_days())
        self.fleet_prices = FleetPrices(0.5)
        published = Prices(
            clusters_version=0,
            time_s=at_s,
            grid=grid,
            adjusted=prices,
            tariff=prices,
            estimated=nothing,
            cap_w=cap_w,
            booked_w=booked_w,
            expected_w=nothing,
            spread_s=2,
        )
        self.fleet_prices.hear_prices(published, Booking())
        self.outlook = self.fleet_prices.outlook(grid, at_s, None)
        self.room = self.fleet_prices.room(Booking())

    def classify_and_plan(self):
        """The problem that a linear program can state."""
        cluster_matching.nearest(self.clusters, cluster_matching.day_of(self.needs, BERLIN))
        return cheapest_kwh(self.needs, _LIMITS, self.outlook, self.room, {})

    def classify_and_book(self):
        """All that the agent does: that, then the charger's 6 A and steps, the slots' edges and fewer starts."""
        cluster_matching.nearest(self.clusters, cluster_matching.day_of(self.needs, BERLIN))
        return plan.next_booking(Booking(), self.needs, _LIMITS, self.grid, self.fleet_prices, False, True)

    def planner_cost(self):
        stays = range(len(self.needs.stays))
        prices = {(-i, slot): price for stay in stays for price, i, slot in self.outlook.offers(self.needs, stay)}
        return sum(prices[place] * kwh for place, kwh in self.classify_and_plan().items())

    def program(self):
        """Columns for the energy of each slot and the state of charge at each departure; a row for each stay."""
        needs = self.needs
        columns = []
        balances = []
        for index, stay in enumerate(needs.stays):
            for price, _, slot in self.outlook.offers(needs, index):
                most_kwh = _LIMITS.round_down_w(self.room(slot)) / 1000 * needs.hours(stay, slot, self.grid.slot_s)
                columns.append((price, 0.0, most_kwh, {index: 1.0}))
            carried = {index + 1: 1.0} if index + 1 < len(needs.stays) else {}
            columns.append((0.0, stay.need_kwh, needs.capacity_kwh, {index: -1.0} | carried))
            balances.append(needs.stays[index - 1].use_kwh if index else -needs.soc_kwh)
        lp = highspy.HighsLp()
        lp.num_col_ = len(columns)
        lp.num_row_ = len(balances)
        lp.row_lower_ = balances
        lp.row_upper_ = balances
        lp.col_cost_, lp.col_lower_, lp.col_upper_, entries = zip(*columns, strict=True)
        lp.a_matrix_.start_ = np.cumsum([0, *map(len, entries)])
        lp.a_matrix_.index_ = [row for entry in entries for row in entry]
        lp.a_matrix_.value_ = [value for entry in entries for value in entry.values()]
        return lp


def _solved_cost(lp):
    highs = highspy.Highs()
    highs.silent()
    highs.passModel(lp)
    highs.run()
    assert highs.getModelStatus() == highspy.HighsModelStatus.kOptimal, "HiGHS found no optimum"
    return highs.getObjectiveValue()


def _medians_ms(*jobs):
    """In turns, so that a busy machine slows all alike."""
    times_s = [[] for _ in jobs]
    for _ in range(_ROUNDS):
        for job, own in zip(jobs, times_s, strict=True):
            start_s = time.process_time()
            job()
            own.append(time.process_time() - start_s)
    return [1000 * statistics.median(own) for own in times_s]


def figures():
    usual = Problem(Grid(900, 480))
    finer = Problem(Grid(90, 4800))
    longer = Problem(Grid(900, 4800))
    for problem in (usual, finer, longer):
        assert math.isclose(problem.planner_cost(), _solved_cost(problem.program()), rel_tol=1e-6), "the optima differ"
    lp = usual.program()
    plan_ms, highs_ms, solve_ms, book_ms, *larger_ms = _medians_ms(
        usual.classify_and_plan,
        lambda: _solved_cost(usual.program()),
        lambda: _solved_cost(lp),
        usual.classify_and_book,
        finer.classify_and_book,
        longer.classify_and_book,
    )
    name = f"Classify and plan: 480 slots, {usual.trips} trips"
    ratio = plan_ms / highs_ms
    baseline = f"HiGHS {highs_ms:.2f} ms, of which {solve_ms:.2f} to solve"
    yield Figure(name, f"{plan_ms:.2f} ms", baseline, ratio=ratio, target="1x", met=ratio <= 1)
    yield Figure(
        "A whole booking, with steps, edges and few starts", f"{book_ms:.2f} ms", "the same", book_ms / highs_ms
    )
    for problem, ms in zip((finer, longer), larger_ms, strict=True):
        name = f"A whole booking: 4,800 slots, {problem.trips} trips"
        ratio = ms / book_ms
        yield Figure(
            name,
            f"{ms:.1f} ms",
            f"480 slots {book_ms:.2f} ms",
            ratio=ratio,
            target=f"{_NEAR_LINEAR}x",
            met=ratio <= _NEAR_LINEAR,
        )
