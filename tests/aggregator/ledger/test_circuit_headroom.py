"""The room that circuits leave, against a plain sum of true currents."""

import random

import numpy as np
import pytest

from aggregator.ledger.account import Entry
from aggregator.ledger.circuit_headroom import CircuitHeadroom
from aggregator.ledger.headroom import SingleCap
from aggregator.ledger.reserves import Reserves
from aggregator.wiring.circuits import Circuit, Connection, Wiring
from aggregator.wiring.loading import Loadings, guessed_use
from tests.aggregator.ledger.lines import NOISE, fullness, random_use, random_wiring, wired_phases
from valleyfill.model.limits import FailsafeReserve, Limits
from valleyfill.model.phases import PhaseUse

SLOTS = range(10, 16)
NAMES = [f"car-{n}" for n in range(8)]
SEEDS = range(150)


def headroom_of(wiring, slots=SLOTS):
    headroom = CircuitHeadroom(SingleCap(), Loadings(wiring), slots)
    headroom.set_caps(dict.fromkeys(range(40), 10**9))
    return headroom


def random_cars(dice, true):
    return [Entry(name, "a", phases=random_use(dice, true.chargers[name])) for name in NAMES]


def draw_of(true, car, watts, dice=None):
    """A car that has shown no phases may be on any number of them."""
    wired = wired_phases(true.chargers[car.vehicle])
    phases = len(car.phases.shown) or (dice.randint(1, wired) if dice else wired)
    return car.vehicle, watts / car.phases.w_per_amp, phases


def fill(dice, headroom, cars):
    """Each takes some or all of the room in the first slot, twice over."""
    booked_w = dict.fromkeys(cars, 0)
    for car in cars * 2:
        watts = int(min(headroom.free_w(car, SLOTS[0]), 50_000) * dice.choice((0.2, 0.5, 1)))
        headroom.add_bound(car, {SLOTS[0]: watts}, 1)
        booked_w[car] += watts
    return booked_w


def test_cars_that_take_all_the_room_pass_no_limit():
    fullest = []
    for seed in SEEDS:
        dice = random.Random(seed)
        true, written = random_wiring(dice, NAMES)
        headroom = headroom_of(written)
        booked_w = fill(dice, headroom, random_cars(dice, true))
        assert not headroom.overloads_w(), seed
        for guess in (None, dice, dice):
            fullest.append(fullness(true, [draw_of(true, car, watts, guess) for car, watts in booked_w.items()]))
            assert fullest[-1] < 1 + NOISE, seed
    assert sum(share > 0.99 for share in fullest) > len(fullest) / 4


def test_where_all_is_written_a_car_has_all_but_the_known_margin_of_what_fits():
    for seed in SEEDS:
        dice = random.Random(seed)
        true, _ = random_wiring(dice, NAMES, unbalance=False)
        headroom = headroom_of(true)
        cars = random_cars(dice, true)
        booked_w = fill(dice, headroom, cars[1:])
        booked_w[cars[0]] = headroom.free_w(cars[0], SLOTS[0]) + 1
        draws = [draw_of(true, car, watts) for car, watts in booked_w.items()]
        assert fullness(true, draws) > 1 / 1.037, seed
        headroom.add_bound(cars[0], {SLOTS[0]: booked_w[cars[0]]}, 1)
        assert list(headroom.overloads_w()) == [SLOTS[0]], seed


def test_power_and_reserves_together_pass_no_limit_whichever_agents_die():
    reserved = 0
    for seed in SEEDS:
        dice = random.Random(seed)
        true, written = random_wiring(dice, NAMES)
        headroom = headroom_of(written)
        both = []
        for car in random_cars(dice, true):
            power_w = min(headroom.free_w(car, SLOTS[0]), dice.choice((0, 2000, 5000)))
            headroom.add_bound(car, {SLOTS[0]: power_w}, 1)
            reserve_w = min(headroom.most_reserve_w(car, SLOTS[0], power_w, 0), dice.choice((0, 4140, 50_000)))
            reserves = Reserves((FailsafeReserve(reserve_w),), SLOTS[:1], SLOTS[:1], attended=True)
            headroom.add_reserves(car, reserves, {SLOTS[0]: power_w}, 1)
            most_w = min(headroom.beside_reserves_w(car, SLOTS[0], power_w, reserves), power_w + 3000)
            on_all = car.vehicle, reserve_w / car.phases.wired_w_per_amp, wired_phases(true.chargers[car.vehicle])
            headroom.add_reserves(car, reserves, {SLOTS[0]: power_w}, -1)
            headroom.add_bound(car, {SLOTS[0]: most_w - power_w}, 1)
            headroom.add_reserves(car, reserves, {SLOTS[0]: most_w}, 1)
            both.append((draw_of(true, car, most_w), on_all))
            reserved += reserve_w > 0
        assert not headroom.overloads_w(), seed
        for _ in range(8):
            assert fullness(true, [dice.choice(pair) for pair in both], unbalance=False) < 1 + NOISE, seed
    assert reserved > len(SEEDS)


def test_what_was_added_comes_out_exactly_while_the_horizon_moves_both_ways():
    for seed in SEEDS[:40]:
        dice = random.Random(seed)
        true, written = random_wiring(dice, NAMES)
        headroom = headroom_of(written)
        first = SLOTS.start
        powers = {}
        for car in random_cars(dice, true):
            # Some of it lies past the horizon, as after a step of the clock.
            powers[car] = {slot: dice.randrange(9000) for slot in dice.sample(range(first, first + 9), 4)}
            headroom.add_bound(car, powers[car], 1)
            first += dice.choice((-3, -1, 0, 1, 2)) if first > 3 else 1
            headroom.forget_before(first)
            powers = {each: {s: w for s, w in power.items() if s >= first} for each, power in powers.items()}
            afresh = headroom_of(written, range(first, first + len(SLOTS)))
            for each, power in powers.items():
                afresh.add_bound(each, power, 1)
            assert np.array_equal(headroom.bound_by_limit(), afresh.bound_by_limit()), seed
            assert headroom.overloads_w() == afresh.overloads_w(), seed
            assert headroom.on_lines_w(car, False) == afresh.on_lines_w(car, False), seed
        copy = headroom.copy()
        for car, power in powers.items():
            reserves = Reserves((FailsafeReserve(4141, first + 1),), range(first, first + len(SLOTS)))
            for sign in (1, -1):
                headroom.add_reserves(car, reserves, power, sign)
            headroom.add_bound(car, power, -1)
        assert np.array_equal(copy.bound_by_limit(), afresh.bound_by_limit()), seed
        for later in (first, first + len(SLOTS)):
            headroom.forget_before(later)
            assert not headroom.bound_by_limit().any(), seed


def test_pending_power_takes_free_room_and_is_no_overload():
    headroom = headroom_of(Wiring({"main": Circuit("main", amps=16)}, {"a": Connection.of("main", "L2")}))
    car = Entry("a", "a", phases=PhaseUse(230, 230))
    headroom.add_bound(car, {10: 2300}, 1)
    headroom.add_pending(car, {10: 2300}, 1)
    assert (headroom.spare_w(car, 10), headroom.free_w(car, 10)) == (1380, 0)
    assert (headroom.overloads_w(), headroom.overloads_w(with_pending=True)) == ({}, {10: 920})


@pytest.mark.parametrize(
    ("word", "use", "lines"),
    [
        pytest.param("L2L3L1", PhaseUse(230, 690, (1,)), {"L2"}, id="the first phase of a rotation"),
        pytest.param("L3L1L2", PhaseUse(460, 690, (1, 2)), {"L3", "L1"}, id="two phases of a rotation"),
        pytest.param("L2L3L1", PhaseUse(690, 690), {"L1", "L2", "L3"}, id="no phases shown yet"),
        pytest.param("unknown", PhaseUse(230, 690, (1,)), {"L1", "L2", "L3"}, id="unknown lines"),
        pytest.param("L3-L1", PhaseUse(208, 208, (1,)), {"L1", "L3"}, id="between two lines"),
        pytest.param("L2", PhaseUse(690, 690), {"L1", "L2", "L3"}, id="more phases than are written"),
    ],
)
def test_the_lines_that_a_car_is_counted_on(word, use, lines):
    loadings = Loadings(Wiring({"main": Circuit("main", amps=16)}, {"a": Connection.of("main", word)}))
    loading = loadings.of("a", use)
    assert {loadings.limits[at].line for at, per_w in zip(loading.limits, loading.per_w, strict=True) if per_w} == lines


@pytest.mark.parametrize(("volts", "phases"), [(230, 1), (230, 3), (240, 1), (208, 1), (120, 1), (220, 2)])
def test_a_released_agent_is_counted_as_if_all_its_watts_were_on_one_phase(volts, phases):
    assert guessed_use(Limits(6 * volts * phases, 16 * volts * phases)) == PhaseUse(volts, volts)
