"""A faulty vehicle cannot hurt the rest."""

import contextlib
import math
from dataclasses import replace

import pytest

from aggregator import events
from aggregator.flood_filter import FloodFilter
from aggregator.protocol.vehicle_limits import Enrolled
from tests.samples import FIRST, NEEDS, POWER, RECORDS, REQUEST, START_S, STATUS, FleetCore
from valleyfill.model.errors import FormatError
from valleyfill.model.limits import FailsafeDraw, FailsafeReserve, Limits
from valleyfill.model.needs import Needs, Stay
from valleyfill.protocol import codec
from valleyfill.protocol.link_events import Publish
from valleyfill.protocol.messages import Busy, Confirm, Hello, Holdings, Presence, Stamp

VAN = Enrolled(10, 60)  # with its margins, 11 kW and 75 kWh
ALL_DAY = dict.fromkeys(range(FIRST, FIRST + 96), 1_000_000)
GREEDY = {"limits": Limits(4000, 1_000_000), "needs": Needs(START_S, 0, 1e5, (Stay(0, START_S + 86_400, 1e5),))}


def test_a_request_within_the_bounds_is_untouched():
    core = FleetCore(van=VAN)
    assert (core.ask("van").booking.firm, core.fleet.snapshot().refusals) == (POWER, "")


def test_a_huge_request_gets_only_what_was_enrolled():
    core = FleetCore(22, van=VAN)
    firm = core.ask("van", firm=ALL_DAY, **GREEDY).booking.firm
    assert max(firm.values()) == 11_000
    assert 75 <= sum(firm.values()) / 4000 <= 1.5 * 75 + 11
    assert core.ask("other").booking.firm == POWER
    assert "van (it asks for more than the 10 kW" in core.fleet.snapshot().refusals
    priced = core.pricing_input().members[0][0]
    assert (priced.limits.max_w, priced.needs.stays[0].need_kwh) == (11_000, pytest.approx(75))


def test_a_vehicle_that_was_never_enrolled_has_bounds_too():
    assert max(FleetCore(1000).ask("van", firm=ALL_DAY, **GREEDY).booking.firm.values()) == 110_000


def test_claimed_holdings_failsafes_and_new_cards_are_no_way_round():
    core = FleetCore(van=VAN)
    core.send(
        "van", replace(STATUS, holdings=Holdings(Stamp(5, 5), 900, ALL_DAY, FailsafeReserve(1_000_000))), "status"
    )
    assert core.fleet.snapshot().booked_w[0] == 11_000
    core.ask("van", "second", failsafe_draw=FailsafeDraw(1_000_000))
    with pytest.raises(FormatError, match="release it"):
        core.ask("van", "third")
    assert core.fleet.snapshot().booked_w[0] == 22_000


@pytest.mark.parametrize(
    ("leaf", "message"),
    [
        pytest.param("request", replace(REQUEST, needs=replace(NEEDS, at_s=math.nan)), id="NaN"),
        pytest.param("request", replace(REQUEST, firm={FIRST: -5}), id="negative power"),
        pytest.param("request", replace(REQUEST, needs=replace(NEEDS, fuel_price=-1.0)), id="negative fuel price"),
        pytest.param("request", replace(REQUEST, needs=replace(NEEDS, stays=(Stay(0, 9e10, 1),))), id="far date"),
        pytest.param("request", replace(REQUEST, limits=Limits(50_000, 50_000)), id="least power too high"),
        pytest.param("request", b"\x91" * 100_000, id="deep nesting"),
        pytest.param("request", bytes(8_000_000), id="huge"),
        pytest.param("status", replace(STATUS, metered_kwh=-1.0), id="negative energy"),
        pytest.param("meter", REQUEST, id="wrong topic"),
    ],
)
def test_nonsense_is_refused_and_changes_nothing(leaf, message):
    core = FleetCore(van=VAN)
    with pytest.raises(FormatError):
        core.send("van", message, leaf)
    assert not core.fleet.snapshot().cars
    assert "van (" in core.fleet.snapshot().refusals


@pytest.mark.parametrize("name", ["a/b", "+", "#", "..", "a..b", "", "=1"])
def test_a_bad_id_is_refused(name):
    with pytest.raises(FormatError, match="name"):
        FleetCore().send(name, REQUEST)


def test_a_far_clock_books_nothing_and_is_told_the_time():
    core = FleetCore()
    grant = core.ask("van", needs=replace(NEEDS, at_s=4e9))
    assert (grant.taken, grant.booking.firm, grant.time_s) == (False, {}, core.now.utc_s)


def test_a_flood_is_refused_undecoded_and_holds_up_nobody_else(monkeypatch):
    core = FleetCore()
    hello = codec.pack(Hello("card", 1, Holdings()))
    answers = 0
    core.ask("van")
    for _ in range(300):
        with contextlib.suppress(FormatError):
            answers += bool(core.send("van", hello))
    assert 190 <= answers < 200
    with monkeypatch.context() as patch, pytest.raises(FormatError, match="a second"):
        patch.delattr(codec, "unpack") or core.send("van", hello)
    assert core.ask("other").booking.firm == POWER
    core.send("van", Presence("card", False), "online")
    assert [car.reachable for car in core.fleet.snapshot().cars] == [False, True]
    core.wait(1)
    assert core.send("van", hello)


def test_the_bulk_of_a_flood_never_reaches_the_daemons_queue(monkeypatch):
    flood_filter = FloodFilter()
    monkeypatch.setattr("aggregator.flood_filter.time.monotonic", lambda: 1.0)
    assert sum(flood_filter("vehicle/van/request", 100) for _ in range(1000)) == 250
    assert sum(flood_filter("vehicle/van/meter", 8_000_000) for _ in range(10)) == 1
    assert all(flood_filter(topic, 100) for topic in ("vehicle/other/request", "vehicle/van/online", "operator/cap"))
    monkeypatch.setattr("aggregator.flood_filter.time.monotonic", lambda: 2.0)
    assert flood_filter("vehicle/van/request", 100)


def test_meter_records_are_bounded_in_energy_time_and_number():
    core = FleetCore(van=VAN)
    record = RECORDS.records[0]
    core.send("van", replace(RECORDS, records=(replace(record, kwh=9e4, max_w=10**9, end_s=6e9),)), "meter")
    kept = core.last(events.KeepRecords).records.records[0]
    assert (round(kept.kwh), kept.max_w, kept.end_s <= START_S) == (75, 11_000, True)

    def send(first):
        core.wait(10)
        records = tuple(replace(record, number=first + n) for n in range(500))
        core.send("van", replace(RECORDS, records=records), "meter")

    for first in (0, 0, 0, *range(500, 4000, 500)):
        send(first)
    with pytest.raises(FormatError, match="too many"):
        send(4000)


def test_a_retired_vehicles_power_is_free_only_once_it_confirms():
    core = FleetCore(11)
    core.ask("van")
    core.tell(events.RosterChanged({"van": Enrolled(retired=True)}, {}))
    core.wait(0)
    recall = core.send("van", Hello("card", 2, Holdings(Stamp(2**39, 1), 900, ALL_DAY)))
    assert (recall.booking.firm, recall.confirm, core.fleet.snapshot().booked_w[0]) == ({}, True, 11_000)
    with pytest.raises(FormatError, match="retired"):
        core.send("van", replace(REQUEST, seq=9, basis=recall.stamp))
    assert codec.unpack(core.last(Publish).payload, Busy).refused == "the vehicle is retired"
    core.send("van", Confirm("card", recall.stamp))
    assert not core.fleet.snapshot().cars
    assert core.ask("other").booking.firm == POWER


def test_a_least_power_just_over_the_enrolment_is_granted_and_counted_again_after_a_lost_ledger():
    core = FleetCore(van=Enrolled(3.7))
    grant = core.ask("van", limits=Limits(4500, 11_000))
    assert (set(grant.booking.firm.values()), "3.7 kW" in grant.cut_down) == ({4500}, True)
    core = FleetCore(van=Enrolled(3.7))
    core.send("van", replace(STATUS, holdings=Holdings(grant.stamp, 900, grant.booking.firm)), "status")
    assert core.fleet.snapshot().booked_w[0] == 4500
