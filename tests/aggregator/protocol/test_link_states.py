"""Each row of the aggregator's table for its link to the broker, driven through its core."""

from dataclasses import replace

import pytest

from aggregator.protocol.link_states import TRANSITIONS, FleetLinkEvent, FleetLinkState
from tests.samples import POWER, REQUEST, STATUS, FleetCore
from valleyfill.protocol import codec
from valleyfill.protocol.link_events import Connected, Disconnected, Publish, Received, Subscribing
from valleyfill.protocol.messages import Grant, Hello, Holdings

WAYS_THERE = {
    "booking": [],
    "cut off": ["disconnected"],
    "subscribing": ["disconnected", "logged in"],
    "waiting": ["disconnected", "logged in", "disconnected"],
    "listening": ["disconnected", "logged in", "subscribed"],
}
ROWS = {
    **{(state, "logged in"): "subscribing" for state in WAYS_THERE},
    **{(state, "subscribed"): "listening" for state in WAYS_THERE},
    ("subscribing", "disconnected"): "waiting",
    ("listening", "the statuses have stopped"): "booking",
    ("listening", "disconnected"): "waiting",
    ("booking", "disconnected"): "cut off",
}


def meet(core, event):
    if event == "the statuses have stopped":
        core.wait(1.6)
    else:
        core.tell({"logged in": Subscribing(), "subscribed": Connected(), "disconnected": Disconnected("lost")}[event])
        core.wait(0)


def core_in(state):
    core = FleetCore()
    for event in WAYS_THERE[state]:
        meet(core, event)
    assert core.fleet.snapshot().link == state
    return core


def test_the_table_has_just_these_rows():
    assert TRANSITIONS == ROWS


@pytest.mark.parametrize("event", FleetLinkEvent)
@pytest.mark.parametrize("state", FleetLinkState)
def test_an_event_moves_a_state_as_listed_or_not_at_all(state, event):
    core = core_in(state)
    meet(core, event)
    assert core.fleet.snapshot().link == ROWS.get((state, event), state)


def test_a_request_is_held_back_until_the_statuses_have_stopped():
    core = FleetCore()
    request = replace(REQUEST, basis=core.send("van", Hello("card", 1, Holdings())).stamp)
    for event in WAYS_THERE["listening"]:
        meet(core, event)
    assert core.send("van", request) is None
    for number in range(20):
        core.wait(1)
        core.tell(Received(f"vehicle/car-{number}/status", codec.pack(replace(STATUS, holdings=Holdings())), True))
    assert core.fleet.snapshot().listening
    (answer,) = [sent for sent in core.wait(1.6) if isinstance(sent, Publish) and sent.topic == "vehicle/van/grant"]
    assert codec.unpack(answer.payload, Grant).booking.firm == POWER
