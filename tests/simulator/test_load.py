import json
from dataclasses import replace

from agent.protocol.client import BookingClient
from agent.state import AgentState
from aggregator.ledger.account import Entry
from simulator.load.cap_check import CapChecker, lost_grants
from tests.processes import run, tool
from valleyfill.model.slots import Booking
from valleyfill.protocol.messages import Stamp


def test_a_small_evening_keeps_the_cap_and_every_grant():
    tool("mosquitto", "mosquitto")
    done = run("valleyfill-sim", "load", "--vehicles", 40, "--json")
    assert (done.returncode, done.stderr) == (0, "")
    figures = json.loads(done.stdout)
    assert (figures["over_cap_kw"], figures["lost_grants"]) == (0, 0)
    assert 0.5 < figures["requests_each"] < 3


def test_the_referee_sees_power_over_the_cap_but_not_in_the_past():
    checker = CapChecker(10_000)
    checker.follow({}, {4: 12_000, 5: 6000}, first=5)
    checker.follow({5: 6000}, {5: 7000}, first=5)
    assert checker.over_cap_w == 0
    checker.follow({}, {5: 3001}, first=5)
    assert checker.over_cap_w == 1


def test_the_referee_sees_a_grant_that_the_ledger_lacks():
    kept = Entry("van", "a", Stamp(1, 2), grant=Booking({5: 6000}))
    booking_clients = {"van": BookingClient(AgentState("a", "van", stamp=kept.stamp, booking=kept.grant))}
    ledgers = [[kept], [replace(kept, stamp=Stamp(1, 3))], [], [replace(kept, stamp=Stamp(1, 1))]]
    ledgers.append([replace(kept, grant=Booking())])
    assert [lost_grants(booking_clients, entries, 0) for entries in ledgers] == [0, 0, 1, 1, 1]
