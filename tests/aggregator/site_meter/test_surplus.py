import itertools
import random

from aggregator.site_meter.surplus import SunTaker, Surplus


def follow(surplus_w, takers):
    surplus = Surplus()
    amps = []
    for second, watts in enumerate(surplus_w):
        if surplus.on_surplus(watts, second):
            surplus.share(takers, second)
        amps.append([taker.amps for taker in takers])
    return amps


def car(base_amps=0):
    return SunTaker(base_amps, 16, 6, 250)


def test_broken_cloud_starts_a_car_no_more_than_three_times_an_hour():
    dice = random.Random(1)
    sky = [watts for _ in range(60) for watts in (3500, -500) for _ in range(dice.randint(20, 400))][: 6 * 3600]
    runs = [(bool(on), len(list(run))) for on, run in itertools.groupby(a > 0 for [a] in follow(sky, [car()]))]
    assert len(runs) > 6
    assert min(seconds for _, seconds in runs[1:-1]) >= 600


def test_a_second_car_starts_only_on_what_the_first_can_spare_and_booked_power_comes_off_first():
    assert follow([2900] * 300, [car(), car()])[-1] == [11.5, 0]
    assert follow([6000] * 300, [car(), car()])[-1] == [16, 8]
    assert follow([3000] * 300, [car(), car(base_amps=8)])[-1] == [0, 12]


def test_a_lost_meter_is_no_surplus():
    assert follow([4000] * 300 + [None], [car()])[-2:] == [[16], [0]]
