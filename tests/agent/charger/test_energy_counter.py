"""Counters as chargers have them. The car draws 10 kW for an hour, and the agent polls every 5 s."""

import math
from dataclasses import replace

import pytest

from agent.charger.energy_counter import EnergyCounter
from agent.state import CarState
from firmware_bridge.charger import Reading, State
from tests.agent.vehicle.test_soc import SETTINGS


def true_kwh(time_s):
    return 10 * min(max(time_s - 60, 0), 3600) / 3600


COUNTERS = {
    "sound": true_kwh,
    "refreshed every 90 s": lambda s: true_kwh(s // 90 * 90),
    "refreshed every 15 minutes": lambda s: true_kwh(s // 900 * 900),
    "90 s late": lambda s: true_kwh(s // 30 * 30 - 90),
    "in whole kWh": lambda s: math.floor(true_kwh(s) + 0.7),
    "only when the charge ends": lambda s: 10.0 if s > 3700 else 0.0,
    "stuck": lambda _: 0.0,
    "stuck, then catching up": lambda s: true_kwh(600 if 600 < s < 2400 else s),
    "reset": lambda s: true_kwh(s) - (500 if s > 2000 else 0),
    "wild once": lambda s: 65_535 if s == 2000 else true_kwh(s),
    "wild once after days idle": lambda s: 90 if s == 0 else true_kwh(s),
}


def metered(counter, power_share=1.0, restart_s=None, estimated=False):
    """The kWh so far, by the time."""
    state = CarState()
    total = {}
    meter = EnergyCounter(SETTINGS, state)
    kwh = 0.0
    for time_s in range(-40_000, 5000, 5):
        if time_s == restart_s:
            state = replace(state)
            meter = EnergyCounter(SETTINGS, state)
        watts = 10_000 * power_share if 60 < time_s <= 3660 else 0.0
        reading = Reading(State.CHARGING if watts else State.PLUGGED, watts / 250, watts, 500 + counter(time_s))
        kwh += meter.take(replace(reading, estimated=estimated), 5)
        total[time_s] = kwh
    return total


@pytest.mark.parametrize("restart_s", [None, 2300])
@pytest.mark.parametrize("counter", COUNTERS)
def test_the_energy_is_right_all_along(counter, restart_s):
    found = metered(COUNTERS[counter], restart_s=restart_s)
    assert max(abs(kwh - true_kwh(time_s)) for time_s, kwh in found.items()) < 0.45
    assert found[4995] == pytest.approx(10, abs=0.16)


@pytest.mark.parametrize("counter", ["sound", "refreshed every 90 s"])
@pytest.mark.parametrize("power_share", [0.9, 1.1])
def test_a_counter_that_moves_wins_over_the_power(counter, power_share):
    assert metered(COUNTERS[counter], power_share)[4995] == pytest.approx(10, abs=0.03)


def test_a_counter_that_skips_a_while_costs_at_most_five_minutes():
    found = metered(lambda s: true_kwh(min(s, 600)) + max(0, true_kwh(s) - true_kwh(2400)))
    assert 10 - 10 / 12 - 0.02 <= found[4995] <= 10


def test_a_guessed_power_does_not_overrule_a_counter():
    assert metered(COUNTERS["stuck"], estimated=True)[4995] == 0
