import highspy
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from valleyfill.model.limits import Limits, allowed_w, slot_kwh
from valleyfill.model.needs import Needs, Stay, advanced, gains_kwh, missing_kwh, shortfalls_kwh, socs_kwh
from valleyfill.model.planner import Outlook, cheapest_kwh, cover

SLOTS = 24
ANY_POWER = Limits(0, 8000)
STEPPED = Limits(1380, 7360, step_w=23, lag_s=10, lead_s=22)


@st.composite
def problems(draw):
    capacity = draw(st.integers(2, 30))
    edges = sorted(draw(st.lists(st.integers(0, SLOTS * 15), min_size=2, max_size=10)))
    stays = []
    for start, end in zip(edges[::2], edges[1::2], strict=False):
        need = draw(st.integers(0, capacity * 2)) / 2
        stays.append(Stay(start * 60, end * 60, need, use_kwh=need * draw(st.sampled_from([0, 0.5, 1]))))
    needs = Needs(draw(st.integers(0, 20)) * 60, draw(st.integers(0, capacity)), capacity, tuple(stays))
    prices = draw(st.lists(st.integers(-20, 60), min_size=SLOTS, max_size=SLOTS))
    room = draw(st.lists(st.sampled_from([0, 1000, 3000, 9000]), min_size=SLOTS, max_size=SLOTS))
    return needs, [price / 100 for price in prices], room


def by_lp(needs, prices, room):
    """The least energy missing and then the least cost, with nothing bought that no trip needs."""
    lp = highspy.Highs()
    lp.silent()
    soc_kwh = needs.soc_kwh + 0 * lp.addVariable(0, 0)
    objective = 0
    cost = []
    short = []
    for stay in needs.stays:
        for slot in range(SLOTS):
            seconds = min(stay.end_s, 900 * slot + 900) - max(stay.start_s, needs.at_s, 900 * slot)
            kwh = lp.addVariable(0, max(0, seconds) / 3600 * min(room[slot], 8000) / 1000)
            soc_kwh = soc_kwh + kwh
            objective = objective + (prices[slot] + 10) * kwh
            cost.append((prices[slot], kwh))
        short.append(lp.addVariable(0))
        lp.addConstr(soc_kwh <= needs.capacity_kwh)
        lp.addConstr(soc_kwh + short[-1] >= stay.need_kwh)
        # A trip cannot leave the battery below empty: the rest comes from a charger on the way, and no sooner.
        on_the_way = lp.addVariable(0)
        soc_kwh = soc_kwh - stay.use_kwh + on_the_way
        objective = objective + 1e3 * short[-1] + 1e4 * (9 - len(short)) * on_the_way
        lp.addConstr(soc_kwh >= 0)
    lp.minimize(objective)
    assert lp.getModelStatus() == highspy.HighsModelStatus.kOptimal
    return sum(map(lp.val, short)), sum(price * lp.val(kwh) for price, kwh in cost)


@settings(max_examples=400)
@given(problems())
def test_the_planner_matches_a_linear_program(problem):
    needs, prices, room = problem
    energy = cheapest_kwh(needs, ANY_POWER, Outlook(900, 0, prices), room.__getitem__, {})
    gains = [sum(kwh for (stay, _), kwh in energy.items() if stay == index) for index in range(len(needs.stays))]
    short = sum(
        max(0, stay.need_kwh - soc_kwh) for stay, soc_kwh in zip(needs.stays, socs_kwh(needs, gains), strict=True)
    )
    cost = sum(prices[slot] * kwh for (_, slot), kwh in energy.items())
    assert (short, cost) == pytest.approx(by_lp(needs, prices, room), abs=1e-4)


@given(problems())
def test_a_profile_is_in_the_chargers_steps_and_lacks_nothing_that_room_could_give(problem):
    needs, prices, room = problem
    profile = cover(needs, STEPPED, Outlook(900, 0, prices), room.__getitem__, {})
    assert all(1380 <= watts <= room[slot] and watts % 23 == 0 for slot, watts in profile.items())
    everything = {slot: STEPPED.round_down_w(watts) for slot, watts in enumerate(room) if watts >= 1380}
    assert missing_kwh(needs, STEPPED, profile, 900) <= missing_kwh(needs, STEPPED, everything, 900) + 0.02


@given(st.lists(st.sampled_from([0, 1380, 4600, 7360]), min_size=3, max_size=3))
def test_the_energy_counted_is_what_the_edges_allow(watts):
    power = dict(enumerate(watts))
    by_second = sum(allowed_w(power, 900, second + 0.5, 10, 22) for second in range(900, 1800)) / 3.6e6
    assert slot_kwh(power, 1, 900, STEPPED, 0, 2700) == pytest.approx(by_second)


@given(st.floats(0, 9000))
def test_steps_of_a_fractional_voltage(watts):
    limits = Limits(1250, 6584, step_w=1250 / 60)
    below = limits.round_down_w(watts)
    above = limits.round_up_w(watts)
    assert below <= watts
    assert above >= min(watts, 6584) - 1e-5
    assert (limits.round_down_w(below), limits.round_down_w(above), limits.round_up_w(below)) == (below, above, below)


def test_a_tie_goes_to_the_start_of_the_last_stay():
    needs = Needs(0, 0, 50, (Stay(0, 3600, 0), Stay(7200, 14400, 4)))
    assert cover(needs, ANY_POWER, Outlook(900, 0, [0.3] * 16), lambda _: 8000, {}) == {8: 8000, 9: 8000}


def test_a_wish_is_met_only_where_it_is_cheap():
    needs = Needs(0, 0, 50, (Stay(0, 3600, 2, wish_kwh=40),))
    outlook = Outlook(900, 0, [0.3, 0.1, 0.1, 0.3])
    assert cover(needs, ANY_POWER, outlook, lambda _: 8000, {}, wish_slots={1, 2}) == {1: 8000, 2: 8000}


def test_a_deficit_that_lasts_over_two_trips_counts_once():
    needs = Needs(0, 5, 50, (Stay(0, 0, 20, use_kwh=10), Stay(10, 10, 15, use_kwh=5)))
    assert shortfalls_kwh(needs, [0, 0]) == [15, 5]


def test_needs_move_on_with_the_grant_and_the_trips():
    needs = Needs(0, 5, 50, (Stay(0, 1800, 9, use_kwh=6), Stay(3600, 7200, 9)))
    later = advanced(needs, ANY_POWER, {0: 8000, 1: 8000, 4: 4000}, 900, 4050)
    assert (later.soc_kwh, later.stays) == (pytest.approx(5 + 4 - 6 + 0.5), needs.stays[1:])
    assert gains_kwh(later, ANY_POWER, {4: 4000}, 900) == [pytest.approx(0.5)]
