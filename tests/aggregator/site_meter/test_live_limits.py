"""The live limits' rules, second by second, with reports that lag the meter and cars that lag their limits."""

import itertools
from collections import deque

import pytest

from aggregator.site_meter.gauge import Gauge
from aggregator.site_meter.live_limits import Consumer, divide


class Line:
    def __init__(self, *slacks_h, report_lag_s=2, meter_lag_s=0):
        self.gauge = Gauge()
        self.gauge.rate(40, 39)
        self.cars = [Consumer({self.gauge: 1.0}, 16, 6, slack_h=slack_h) for slack_h in slacks_h]
        self.now_s = 0
        self.limits = [[0.0] * len(self.cars)] * 10
        self._totals = deque([0.0] * (meter_lag_s + 1), maxlen=meter_lag_s + 1)
        self._report_lag_s = report_lag_s

    def run(self, seconds, building):
        for _ in range(seconds):
            self.now_s += 1
            self._totals.append(building + sum(self.limits[-4]))
            reported = self.limits[-4 - self._report_lag_s]
            self.gauge.on_drawn(sum(reported), self.now_s)
            self.gauge.on_reading(self._totals[0], self.now_s)
            for car, amps in zip(self.cars, reported, strict=True):
                car.recent_amps = amps
            divide(self.cars, self.now_s)
            self.limits.append([car.amps for car in self.cars])
        return self.limits[-1]

    def changes(self):
        return [after for before, after in itertools.pairwise(self.limits) if after != before]


@pytest.mark.parametrize(("report_lag_s", "meter_lag_s"), [(0, 0), (2, 0), (0, 2)])
def test_one_step_makes_one_cut_and_one_raise_whichever_is_read_later(report_lag_s, meter_lag_s):
    line = Line(5, report_lag_s=report_lag_s, meter_lag_s=meter_lag_s)
    for building in (20, 30, 20):
        line.run(100, building)
    assert line.changes() == [[16], [9], [16]]


@pytest.mark.parametrize(
    ("slacks_h", "building", "amps"),
    [
        pytest.param((5, 9), 12, [16, 11], id="most slack first"),
        pytest.param((5, 9), 25, [8, 6], id="all go to their least before one stops"),
        pytest.param((5, 9), 29, [10, 0], id="what a stop frees goes back"),
        pytest.param((0.5, 9), 20, [16, 0], id="one with no time is spared"),
    ],
)
def test_who_is_cut(slacks_h, building, amps):
    line = Line(*slacks_h)
    line.run(20, 5)
    assert line.run(10, building) == amps


def test_a_car_with_time_in_hand_yields_to_one_that_comes_with_none():
    line = Line(9, 0)
    line.cars[1].wanted_amps = 0
    assert line.run(60, 16) == [16, 0]
    line.cars[1].wanted_amps = 16
    assert line.run(15, 16) == [7, 16]
    assert max(map(sum, line.limits)) == 23


def test_a_thermostat_does_not_wear_the_contactor_out():
    line = Line(5)
    for _ in range(12):
        line.run(150, 10)
        line.run(150, 38)
    assert sum(not limits[0] for limits in line.changes()) == 4  # two in each half hour, of six cycles
    assert line.run(300, 10) == [16]
