from dataclasses import replace
from datetime import UTC, date, datetime, time

import numpy as np
import pytest

from aggregator.pricing import clustering
from tests.files import BERLIN, at
from valleyfill.model.battery import Battery, needs_of, stays_before
from valleyfill.model.trips import Schedule, Trip, journeys
from valleyfill.protocol.cluster_matching import day_of, day_vector, nearest

COMMUTE = Trip(time(7, 30), time(17, 45), days=frozenset(range(5)), distance_km=50)


def day_for(trip):
    battery = Battery(50, 0.2, efficiency=1)
    schedule = Schedule((trip,))
    ahead = journeys(schedule, BERLIN, at("20:00"), at("20:00", 5))
    return day_of(
        needs_of(battery, 25, stays_before(battery, schedule, ahead, at("20:00")), at("20:00"), 10_000), BERLIN
    )


def test_a_trip_counts_half_when_it_leaves_and_half_when_it_is_back():
    day = day_for(COMMUTE)
    assert {hour: kwh for hour, kwh in enumerate(day[:24]) if kwh} == {7: 5, 17: 5}
    assert list(day[24:]) == [1] * 7 + [0.5] + [0] * 9 + [0.25] + [1] * 6


def test_day_and_night_workers_get_centroids_like_their_own_day():
    clusters = clustering.cluster(clustering.prior_days())
    by_day = clusters.centroids[nearest(clusters, day_for(COMMUTE))]
    by_night = clusters.centroids[nearest(clusters, day_for(replace(COMMUTE, leave=time(21), back=time(7))))]
    assert (by_day[24 + 2], by_day[24 + 12]) == pytest.approx((1, 0), abs=0.15)
    assert (by_night[24 + 2], by_night[24 + 12]) == pytest.approx((0, 1), abs=0.15)


def test_the_lookup_keeps_to_the_vehicles_kind():
    day = day_vector([(0, 3600)], [], UTC)
    clusters = replace(
        clustering.cluster(np.array([day])), centroids=(tuple(day), (5.0,) * 48), kinds=("hybrid", "battery")
    )
    assert (nearest(clusters, day, "hybrid"), nearest(clusters, day, "battery")) == (0, 1)


@pytest.mark.parametrize(
    ("trip", "leave", "back"),
    [
        pytest.param(Trip(time(22), time(6), on=date(2027, 1, 11)), "01-11T21:00", "01-12T05:00", id="night shift"),
        pytest.param(Trip(time(2, 30), time(9), on=date(2027, 3, 28)), "03-28T00:30", "03-28T07:00", id="skipped hour"),
        pytest.param(Trip(time(2, 10), time(2, 50), on=date(2027, 10, 31)), "10-31T00:10", "10-31T01:50", id="twice"),
    ],
)
def test_journeys_in_utc(trip, leave, back):
    (journey,) = journeys(Schedule((trip,)), BERLIN, at("00:00"), at("00:00", 350))
    assert [journey.leave_s, journey.back_s] == [
        datetime.fromisoformat(f"2027-{t}Z").timestamp() for t in (leave, back)
    ]
