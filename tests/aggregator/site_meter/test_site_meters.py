"""Readings and reports go in, and cars follow the live limits that come out. The true currents are judged."""

import math
from collections import deque
from datetime import UTC

import pytest

from aggregator.allocation.allocator import Allocator
from aggregator.ledger.ledger import Ledger
from aggregator.site_meter.building_forecast import BuildingHistory
from aggregator.site_meter.readings import MeterRead, MeterReading
from aggregator.site_meter.site_meters import SiteMeters
from aggregator.wiring.circuits import LINES, Circuit, Connection, Wiring
from valleyfill.model.limits import FailsafeDraw, Limits
from valleyfill.model.phases import PhaseUse
from valleyfill.model.slots import Booking, Grid, Now
from valleyfill.model.tables import Table
from valleyfill.protocol.messages import Draw


class Car:
    """It draws on one phase of a charger with three, and is `on` that line, or between those two."""

    def __init__(self, on, written, reads_each_phase=True, reaction_s=5):
        self.on = on.split("-")
        self.written = written
        self.reads_each_phase = reads_each_phase
        self.limits = deque([0.0] * reaction_s, maxlen=reaction_s)
        self.amps = 0.0
        self.limit = 0.0
        self.is_heard = True
        self.boot_s = -1000


class Site:
    def __init__(self, **cars):
        self.cars = cars
        self.now_s = 0
        self.frozen = {}
        self.ledger = Ledger(Grid(3600, 4), 1, [], Now(0, 0))
        chargers = {name: Connection.of("main", car.written) for name, car in cars.items()}
        self.ledger.rewire(Wiring({"main": Circuit("main", amps=40, safe_amps=0)}, chargers))
        self.meters = SiteMeters(self.ledger, {}, UTC, BuildingHistory())
        self.meters.configure(None, Table())
        for name in cars:
            account = self.ledger.open(name, name)
            account.phases = PhaseUse(690, 690, obeys_live_limit=True)
            account.limits = Limits(6 * 690, 16 * 690)
            account.held = {0: 16 * 690}

    def run(self, seconds, *building):
        """Returns the amps of the fullest line."""
        for _ in range(seconds):
            self.now_s += 1
            self.ledger.set_time(Now(self.now_s, self.now_s))
            currents = dict(zip(LINES, map(complex, (*building, 0, 0)), strict=False))
            for name, car in self.cars.items():
                car.amps = car.limits[0]
                for line, side in zip(car.on, (1, -1), strict=False):
                    currents[line] += car.amps * (complex(math.sqrt(3), side) / 2 if len(car.on) == 2 else 1)
                if car.is_heard:
                    self.report(name, car.amps)
            amps = tuple(self.frozen.get(line, abs(each) + self.now_s % 2 / 100) for line, each in currents.items())
            self.meters.on_read(MeterRead("main", MeterReading(amps, 230 * sum(amps), 3)))
            for name, limit in self.meters.live_limits():
                self.cars[name].limit = limit.amps
            for car in self.cars.values():
                car.limits.append(car.limit)
        return max(map(abs, currents.values()))

    def report(self, name, amps, late_s=0):
        car = self.cars[name]
        phases = (1,) if car.reads_each_phase and amps else ()
        self.meters.on_draw(
            name, Draw(name, self.now_s - late_s - car.boot_s, amps, int(230 * amps), phases, False, 16)
        )


def test_the_room_of_a_car_that_falls_silent_is_given_to_no_other():
    site = Site(a=Car("L1", "L1L2L3"), b=Car("L1", "L1L2L3"))
    site.run(60, 15)
    assert [car.amps for car in site.cars.values()] == [16, 8.2]
    site.cars["a"].is_heard = False
    assert max(site.run(1, 15) for _ in range(30)) < 40


@pytest.mark.parametrize(("building", "kept_amps"), [(31, 13), (34, 0), (38, 10)])
def test_a_step_is_met_in_time_while_one_car_after_another_falls(building, kept_amps):
    site = Site(a=Car("L1", "L1L2L3"), b=Car("L1", "L1L2L3", reaction_s=1), c=Car("L1", "L1L2L3", reaction_s=2))
    site.run(60, 0)
    site.ledger.accounts["b", "b"].held = {0: kept_amps * 690}
    site.run(1, 0)
    assert site.run(7, building) < 40


@pytest.mark.parametrize(
    "other",
    [
        pytest.param(("L2", "L2L3L1", False), id="one current for all phases"),
        pytest.param(("L2", "unknown"), id="unknown wiring"),
    ],
)
def test_no_relief_is_expected_of_a_car_that_may_be_on_another_line(other):
    site = Site(a=Car("L1", "L1L2L3"), b=Car(*other))
    site.run(60, 2)
    assert site.run(7, 30) < 40
    assert site.cars["a"].amps >= 6


def test_a_step_is_met_at_once_by_chargers_between_two_lines():
    site = Site(a=Car("L1-L2", "L1-L2"), b=Car("L3-L1", "L3-L1"))
    site.run(60, 2)
    assert site.run(7, 25) < 40
    assert min(car.amps for car in site.cars.values()) >= 6


@pytest.mark.parametrize("late_s", [1.5, 100])
def test_a_report_that_comes_after_a_newer_one_is_dropped(late_s):
    site = Site(a=Car("L1", "L1L2L3"))
    site.run(120, 2)
    site.report("a", 0, late_s)
    assert site.meters.live_limits() == []


def test_an_agent_whose_clock_starts_anew_is_soon_answered_again():
    site = Site(a=Car("L1", "L1L2L3"))
    site.run(60, 2)
    site.cars["a"].boot_s = 50
    site.run(3, 2)
    site.report("a", 16)
    assert [(limit.draw_sent_s, limit.amps) for _, limit in site.meters.live_limits()] == [(13, 16)]


def test_a_meter_that_is_frozen_on_one_line_is_found_under_a_steady_car():
    site = Site(a=Car("L2", "L2L3L1"), b=Car("L1", "L1L2L3"))
    site.run(60, 2)
    site.frozen["L1"] = 18.0
    site.run(30, 2)
    assert [car.limit for car in site.cars.values()] == [0, 0]


def test_a_line_that_has_become_steady_costs_its_car_only_a_probe():
    site = Site(a=Car("L1", "L1L2L3"))
    site.run(60, 2)
    limits = []
    for _ in range(100):
        site.frozen["L1"] = 2 + site.cars["a"].limits[0]
        site.run(1, 2)
        limits.append(site.cars["a"].limit)
    assert (min(limits), limits[-1]) == (14, 16)


def test_a_car_whose_failsafe_reserve_no_longer_fits_in_safe_amps_is_recalled():
    """Its agent would take that reserve for a safe share."""
    ledger = Site(a=Car("L1", "L1L2L3")).ledger
    account = ledger.accounts["a", "a"]
    account.held = {}
    wiring = ledger.wiring
    ledger.rewire(Wiring({"main": Circuit("main", amps=40, safe_amps=6)}, wiring.chargers))
    ledger.set_caps([20_000] * 4)
    ledger.declare(account, FailsafeDraw(6 * 690))
    ledger.aim_failsafe(account, 6 * 690)
    ledger.book(account, Booking({0: 16 * 690}))
    allocator = Allocator(ledger)
    allocator.settle()
    assert account.grant.firm == {0: 16 * 690}
    ledger.rewire(wiring)
    allocator.settle()
    assert account.grant.firm == {}
    assert ledger.room_w(account, 0) == 0
