"""From a schedule's text and a price table to the plan."""

import itertools
from datetime import date, datetime, time, timedelta
from zoneinfo import ZoneInfo

import highspy
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

from agent.driver.reports.offline import offline_plan
from agent.driver.schedule.file import ScheduleText
from agent.settings import Settings
from firmware_bridge.charger import Traits
from tests.files import BERLIN, at, due, iso, price_table
from valleyfill.model.battery import Battery, Fuel
from valleyfill.parsing.prices.price_file import read_prices


def plan(schedule, prices, at_s, percent, zone=BERLIN, efficiency=1, fuel=None):
    car = Settings(
        "car", zone, Battery(50, 0.2, efficiency, 1, fuel=fuel), max_amps=40, w_per_amp=250, traits=Traits(0.1, 15)
    )
    table = read_prices(prices.encode(), "prices", zone)
    return offline_plan(car, ScheduleText.of(schedule, "schedule").schedule(), table, at_s, percent / 100)


def alternating_quarters(dearer):
    prices = [(0.2, dearer)[quarter % 2] if 4 <= quarter < 12 else 0.3 for quarter in range(4 * 24 * 6)]
    return "time,price\n" + "".join(f"{iso(at('00:00') + 900 * n)},{price}\n" for n, price in enumerate(prices))


def starts(result):
    return 1 + sum(a["end"] != b["start"] for a, b in itertools.pairwise(result["slots"]))


def test_f1_a_flat_price_starts_at_once():
    result = plan(due(at("07:00", 1), 80), price_table({}), at("22:00"), 40)
    assert (result["slots"][0]["start"], result["cost"]) == (iso(at("22:00")), 6)


@pytest.mark.parametrize(("dearer", "runs", "cost"), [(0.201, 1, 2.005), (0.202, 4, 2), (0.30, 4, 2)])
def test_f4_an_unbroken_run_may_cost_half_a_cent(dearer, runs, cost):
    result = plan(due(at("07:00"), 80), alternating_quarters(dearer), at("00:00"), 60)
    assert (starts(result), result["cost"]) == (runs, cost)


def test_a_small_shortfall_is_never_called_nothing():
    assert "0.03 kWh short" in plan(due(at("07:00"), 80), price_table({}), at("06:00"), 59.94)["warnings"][0]


@pytest.mark.parametrize(("minimum", "kwh", "cost"), [(0, 10, 2), (10, 15, 4.5)])
def test_a_hybrid_buys_only_where_that_beats_fuel(minimum, kwh, cost):
    # A kWh goes 5 km, which take 0.25 l at 1.60: 0.40.
    prices = price_table({(at("02:00"), at("03:00")): 0.2}, usual=0.5)
    trip = f'minimum = "{minimum}%"\n[[trip]]\ndate = 2027-01-11\nleave = "07:00"\nback = "9:00"\ndistance = "100 km"'
    result = plan(trip, prices, at("00:00"), 0, fuel=Fuel(40, 0.05, 1.6))
    assert (result["cost"], result["fuel_l"]) == (cost, (20 - kwh) / 4)
    assert (result["shortfall_kwh"], result["warnings"]) == (0, [])


def optimum(legs, rows, at_s, soc_kwh, efficiency):
    """The least shortfall, and then the least cost. A leg is (plugged from, leaves, needs, uses)."""
    lp = highspy.Highs()
    lp.silent()
    battery_kwh = soc_kwh + lp.addVariable(0, 0)
    costs = [lp.addVariable(0, 0)]
    short = []
    towed = []
    for from_s, leave_s, need_kwh, use_kwh in legs:
        spans = [(min(end_s, leave_s) - max(start_s, from_s, at_s), price) for start_s, end_s, price in rows]
        bought = [(lp.addVariable(0, 10 * seconds / 3600), price) for seconds, price in spans if seconds > 0]
        costs += [price * kwh for kwh, price in bought]
        battery_kwh = lp.qsum([battery_kwh, *(efficiency * kwh for kwh, _ in bought)])
        short.append(lp.addVariable(0, 100))
        towed.append(lp.addVariable(0, 100))
        lp.addConstr(battery_kwh <= 50)
        lp.addConstr(battery_kwh + short[-1] >= need_kwh)
        battery_kwh = battery_kwh + towed[-1] - use_kwh
        lp.addConstr(battery_kwh >= 0)
    # No more is bought than the trips need, however low the price.
    lp.minimize(lp.qsum([*costs, *(100 * kwh for kwh in short), *(2000 * kwh for kwh in towed), 10 * battery_kwh]))
    assert lp.getModelStatus() == highspy.HighsModelStatus.kOptimal
    return [lp.val(each) / efficiency for each in short], lp.val(lp.qsum(costs))


@settings(max_examples=60, phases=[Phase.generate])
@given(
    zone=st.sampled_from(["Europe/Berlin", "America/New_York", "Asia/Kathmandu"]).map(ZoneInfo),
    # Each week holds a change of clocks in one of the zones.
    first=st.sampled_from([date(2027, 3, 25), date(2026, 10, 22), date(2027, 3, 11), date(2026, 10, 29)]),
    step_min=st.sampled_from([20, 30, 60, 180]),
    days=st.sets(st.integers(0, 6), min_size=1),
    leave_min=st.integers(4 * 60, 22 * 60),
    away_min=st.integers(30, 20 * 60),
    km=st.integers(1, 190),
    errand=st.booleans(),
    holiday=st.integers(0, 9),
    percent=st.integers(0, 100),
    efficiency=st.sampled_from([1, 0.85]),
    chance=st.randoms(use_true_random=True),
)
def test_plans_cost_what_a_linear_program_finds(
    zone, first, step_min, days, leave_min, away_min, km, errand, holiday, percent, efficiency, chance
):
    back_min = (leave_min + away_min) % 1440
    away_min, back_min = (away_min + 120, back_min + 120) if 60 <= back_min < 180 else (away_min, back_min)
    leave, back = (time(*divmod(minutes, 60)) for minutes in (leave_min, back_min))
    names = ", ".join(["Mon", "tuesday", "Wed", "Thurs", "FRI", "Sa", "Sun"][day] for day in days)
    spelling = chance.choice(['"%H:%M"', "%H:%M:%S", "%H.%M", '"%I:%M %p"'])
    text = f'reserve = 10\nholidays = [{first + timedelta(holiday)}]\n[[trip]]\ndays = "{names}"\n'
    text += f'leave = {leave:{spelling}}\nback = {back:{spelling}}\ndistance = "{km},0 km"\n'
    at_s = datetime.combine(first, time(3, 7), zone).timestamp()
    trips = []
    for day in (first + timedelta(step) for step in range(6)):
        if day.weekday() in days and day != first + timedelta(holiday):
            start = datetime.combine(day, leave, zone)
            trips.append((start.timestamp(), (start + timedelta(minutes=away_min)).timestamp(), km / 5 + 5, km / 5))
    if errand and leave_min + away_min < 23 * 60:
        text += f'[[trip]]\ndate = {first}\nleave = 23:10\nback = 23:50\ndistance = "10 mi"\ncharge_to = 90\n'
        start_s = datetime.combine(first, time(23, 10), zone).timestamp()
        trips.append((start_s, start_s + 2400, 45, 16.09344 / 5))
    trips = sorted(trip for trip in trips if trip[0] <= at_s // 900 * 900 + 120 * 3600)
    plugged = [at_s, *(trip[1] for trip in trips)]
    legs = [(from_s, leave_s, need, use) for from_s, (leave_s, _, need, use) in zip(plugged, trips, strict=False)]
    edges = range(int(at_s) - 420, int(at_s) + 6 * 86400, step_min * 60)
    rows = [(a, b, chance.choice([0, -0.05, 0.3, round(chance.random(), 3)])) for a, b in itertools.pairwise(edges)]
    prices = "time,price\n" + "".join(f"{iso(start_s)},{price}\n" for start_s, _, price in rows)
    if back < leave and (first - timedelta(1)).weekday() in days and back > time(3, 7):
        return  # still away

    result = plan(text, prices, at_s, percent, zone, efficiency)

    short_kwh, cost = optimum(legs, rows, at_s, percent / 2, efficiency)
    assert max(short_kwh, default=0) - 0.05 <= result["shortfall_kwh"] <= sum(short_kwh) + 1e-3
    assert cost - 1e-4 <= result["cost"] <= cost + 0.005 + 1e-4
    for slot in result["slots"]:
        start_s, end_s = (datetime.fromisoformat(slot[key]).timestamp() for key in ("start", "end"))
        assert any(from_s <= start_s and end_s <= leave_s for from_s, leave_s, _, _ in legs)
        assert slot["kw"] <= 10.001


NIGHTS = price_table({(at("01:00", day), at("05:00", day)): 0.10 if day == 1 else 0.12 for day in range(1, 7)})
WORK = '[[trip]]\ndays = "Mon-Fri"\nleave = "07:30"\nback = "17:30"\ndistance = "50 km"\ncharge_to = "80%"\n'


def kwh_by_day(result):
    days = itertools.groupby(result["slots"], lambda slot: datetime.fromisoformat(slot["start"]).strftime("%a"))
    return {day: round(sum(slot["kwh"] for slot in slots), 2) for day, slots in days}


def test_a_limit_is_not_passed_to_save_money():
    result = plan(f"limit = 80%\n{WORK}", NIGHTS, at("18:00"), 60)
    assert (kwh_by_day(result), result["cost"]) == ({"Tue": 10, "Wed": 10, "Thu": 10, "Fri": 10}, 4.6)


def test_the_trip_that_stands_in_for_an_empty_schedule_keeps_to_the_limit():
    result = plan('limit = "60%"', NIGHTS, at("18:00"), 40)
    assert sum(kwh_by_day(result).values()) == 10
    assert "charges to 60% by 07:00" in result["warnings"][0]


def test_a_trip_that_needs_more_passes_the_limit_in_its_last_stay():
    long_trip = due(at("06:00", 4), 100) + "replaces_usual = true\n"
    result = plan(f"limit = 80%\n{WORK}{long_trip}", NIGHTS, at("18:00"), 60)
    assert kwh_by_day(result) == {"Tue": 10, "Wed": 10, "Thu": 10, "Fri": 20}


def test_an_earlier_stay_passes_the_limit_if_the_last_one_is_too_short():
    first = '[[trip]]\ndate = 2027-01-12\nleave = "07:00"\nback = "08:00"\ndistance = "10 km"\n'
    result = plan(f"limit = 60%\n{first}{due(at('08:30', 1), 90)}", NIGHTS, at("18:00"), 60)
    assert result["shortfall_kwh"] == 0


@pytest.mark.parametrize("ripple", [0, 0.001], ids=["two rates", "a day rate that varies a little"])
def test_a_top_up_waits_for_a_cheap_band_that_is_under_a_quarter_of_the_day(ripple):
    prices = [0.09 if 1 <= hour % 24 < 6 else 0.30 + ripple * (hour % 3) for hour in range(24 * 7)]
    table = "time,price\n" + "".join(f"{iso(at('00:00') + 3600 * n)},{price}\n" for n, price in enumerate(prices))
    trip = '[[trip]]\ndays = "daily"\nleave = "18:00"\nback = "20:00"\ndistance = "25 km"\n'
    result = plan(f"top_up = 80%\n{trip}", table, at("09:00"), 50)
    assert ({slot["price"] for slot in result["slots"]}, kwh_by_day(result)["Tue"]) == ({0.09}, 20)


def test_a_top_up_is_bought_at_a_flat_price_too():
    assert (
        sum(kwh_by_day(plan(f"top_up = 80%\n{due(at('07:00', 1), 20)}", price_table({}), at("09:00"), 50)).values())
        == 15
    )
