"""Every row of the agent's two protocol tables, and every pair that they leave out, on the real client."""

import itertools
import math
from dataclasses import replace

import pytest

from agent.protocol.client import BookingClient
from agent.protocol.states import CONFIRM_TRANSITIONS, TRANSITIONS, AgentConfirmation, AgentEvent, AgentLink
from agent.state import AgentState
from valleyfill.model.limits import NO_DRAW, Limits
from valleyfill.model.needs import Needs
from valleyfill.model.slots import Booking, Grid
from valleyfill.protocol.messages import Busy, Confirm, Grant, Hello, Request, Stamp

HELD = Stamp(5, 2)
NEVER = math.inf
AT_ONCE = 0

# Each state, and the events that lead to it from the start.
PATHS = {
    "offline": [],
    "about to greet": ["connected"],
    "greeting": ["connected", "timer runs out"],
    "idle": ["connected", "timer runs out", "answer"],
}
PATHS["checking in"] = [*PATHS["idle"], "timer runs out"]
PATHS["check-in unanswered"] = [*PATHS["checking in"], "timer runs out"]
PATHS["about to request"] = [*PATHS["idle"], "new plan"]
PATHS["awaiting an answer"] = [*PATHS["about to request"], "timer runs out"]
PATHS["request unanswered"] = [*PATHS["awaiting an answer"], "timer runs out"]

# The state, the event, the next state, what is sent, and the seconds until the next question.
ROWS = [
    *((state, "connected", "about to greet", None, AT_ONCE) for state in PATHS),
    *((state, "disconnected", "offline", None, NEVER) for state in PATHS),
    *((state, "answer", "idle", None, 3600) for state in PATHS),
    *((state, "answer older than the held grant", "about to greet", None, 2) for state in PATHS),
    ("about to greet", "timer runs out", "greeting", Hello, 2),
    ("greeting", "timer runs out", "greeting", Hello, 4),
    ("greeting", "busy", "greeting", None, 45),
    ("idle", "timer runs out", "checking in", Hello, 2),
    ("idle", "check-in wanted", "idle", None, AT_ONCE),
    ("idle", "new plan", "about to request", None, AT_ONCE),
    ("checking in", "timer runs out", "check-in unanswered", Hello, 4),
    ("checking in", "busy", "checking in", None, 45),
    ("checking in", "new plan", "about to request", None, AT_ONCE),
    ("check-in unanswered", "timer runs out", "check-in unanswered", Hello, 8),
    ("check-in unanswered", "busy", "check-in unanswered", None, 45),
    ("check-in unanswered", "new plan", "about to request", None, AT_ONCE),
    ("about to request", "timer runs out", "awaiting an answer", Request, 2),
    ("about to request", "new plan", "about to request", None, AT_ONCE),
    ("awaiting an answer", "timer runs out", "request unanswered", Request, 4),
    ("awaiting an answer", "busy", "awaiting an answer", None, 45),
    ("awaiting an answer", "new plan", "about to request", None, AT_ONCE),
    ("request unanswered", "timer runs out", "request unanswered", Request, 8),
    ("request unanswered", "busy", "request unanswered", None, 45),
    ("request unanswered", "new plan", "about to request", None, AT_ONCE),
]

CONFIRM_PATHS = {
    "offline, owing nothing": [],
    "offline, owing a confirmation": ["grant that asks for a confirmation"],
    "online, owing nothing": ["connected"],
    "online, owing a confirmation": ["connected", "grant that asks for a confirmation"],
}

# The state, the event, the next state, and what is sent.
CONFIRM_ROWS = [
    ("offline, owing nothing", "connected", "online, owing nothing", None),
    ("offline, owing nothing", "grant that asks for a confirmation", "offline, owing a confirmation", None),
    ("offline, owing a confirmation", "connected", "online, owing a confirmation", None),
    ("offline, owing a confirmation", "grant that asks for none", "offline, owing nothing", None),
    ("online, owing nothing", "disconnected", "offline, owing nothing", None),
    ("online, owing nothing", "grant that asks for a confirmation", "online, owing a confirmation", None),
    ("online, owing a confirmation", "disconnected", "offline, owing a confirmation", None),
    ("online, owing a confirmation", "grant that asks for none", "online, owing nothing", None),
    ("online, owing a confirmation", "grant saved and current down", "online, owing nothing", Confirm),
]


class DrivenClient:
    """A real client, to which each event happens by the call or the message that it stands for."""

    def __init__(self, events):
        self.client = BookingClient(AgentState("card", "owner", stamp=HELD))
        self.mono_s = 100.0
        # It has asked on an earlier connection, so even a client that is offline can get an answer.
        for event in ("connected", "timer runs out", "disconnected", *events):
            self.happen(event)

    def happen(self, event):
        """The kind of message that the client sends, if any."""
        client = self.client
        sent = None
        match AgentEvent(event):
            case AgentEvent.CONNECTED:
                client.on_connection(True)
            case AgentEvent.DISCONNECTED:
                client.on_connection(False)
            case AgentEvent.TIMER:
                self.mono_s = min(max(self.mono_s, client.due_s), self.mono_s + 1e6)
                if sent := client.question(self.mono_s):
                    self.nonce = sent.nonce
            case AgentEvent.NEW_PLAN:
                client.ask(Booking({7: 2000}), Needs(0, 0, 50), Limits(1380, 3680), 0, True, NO_DRAW)
            case AgentEvent.CHECK_IN_WANTED:
                client.check_in()
            case AgentEvent.ANSWER:
                self._answer(HELD)
            case AgentEvent.OUTDATED_ANSWER:
                self._answer(Stamp(5, 1))
            case AgentEvent.BUSY:
                client.on_busy(Busy(45), self.mono_s)
            case AgentEvent.GRANT_TO_CONFIRM:
                client.on_grant(self.grant(confirm=True), self.mono_s)
            case AgentEvent.PLAIN_GRANT:
                client.on_grant(self.grant(confirm=False), self.mono_s)
            case AgentEvent.SAFE_TO_CONFIRM:
                client.on_saved(HELD)
                sent = client.confirmation(current_has_fallen=True)
        return sent and type(sent)

    def grant(self, confirm):
        return Grant(
            installation="card",
            stamp=HELD,
            seq=0,
            nonce=0,
            taken=False,
            time_s=1e9,
            grid=Grid(),
            booking=Booking(),
            room_w=(),
            confirm=confirm,
        )

    def _answer(self, stamp):
        # An answer is a grant too. This one repeats what is owed, so that it is only the one event.
        owing = self.client.confirming in (AgentConfirmation.OFFLINE_OWING, AgentConfirmation.ONLINE_OWING)
        answer = replace(self.grant(owing), stamp=stamp, nonce=self.nonce)
        assert self.client.on_grant(answer, self.mono_s).answered
        self.nonce += 1  # the only one that counts as an answer while no question is open

    def question_state(self):
        """All that the client keeps, but for what the second table is about."""
        return {name: value for name, value in vars(self.client).items() if name != "confirming"}


def unlisted(states, table):
    pairs = itertools.product(states, AgentEvent)
    return [(state.value, event.value) for state, event in pairs if (state, event) not in table]


@pytest.mark.parametrize(("rows", "table"), [(ROWS, TRANSITIONS), (CONFIRM_ROWS, CONFIRM_TRANSITIONS)])
def test_the_rows_here_are_exactly_the_tables(rows, table):
    in_words = [(state.value, event.value, after.value) for (state, event), after in table.items()]
    assert sorted(row[:3] for row in rows) == sorted(in_words)


@pytest.mark.parametrize(("state", "event", "after", "sent", "wait_s"), ROWS)
def test_a_row_about_questions(state, event, after, sent, wait_s):
    driven = DrivenClient(PATHS[state])
    assert driven.client.link.value == state
    assert driven.happen(event) == sent
    assert driven.client.link.value == after
    assert max(0, driven.client.due_s - driven.mono_s) == wait_s


@pytest.mark.parametrize(("state", "event"), unlisted(AgentLink, TRANSITIONS))
def test_an_unlisted_pair_changes_nothing_about_questions(state, event):
    driven = DrivenClient(PATHS[state])
    before = driven.question_state()
    assert driven.happen(event) is None
    assert driven.question_state() == before


@pytest.mark.parametrize(("state", "event", "after", "sent"), CONFIRM_ROWS)
def test_a_row_about_confirmations(state, event, after, sent):
    driven = DrivenClient(CONFIRM_PATHS[state])
    assert driven.client.confirming.value == state
    assert driven.happen(event) == sent
    assert driven.client.confirming.value == after


@pytest.mark.parametrize(("state", "event"), unlisted(AgentConfirmation, CONFIRM_TRANSITIONS))
def test_an_unlisted_pair_changes_nothing_about_confirmations(state, event):
    driven = DrivenClient(CONFIRM_PATHS[state])
    assert driven.happen(event) is not Confirm
    assert driven.client.confirming.value == state


def test_a_grant_older_than_the_held_one_is_no_event():
    driven = DrivenClient(PATHS["awaiting an answer"])
    before = dict(vars(driven.client))
    driven.client.on_grant(replace(driven.grant(confirm=True), stamp=Stamp(5, 1)), driven.mono_s)
    assert vars(driven.client) == before


@pytest.mark.parametrize(
    ("state", "free_to_ask", "out_of_reach"),
    [
        ("offline", False, True),
        ("about to greet", False, True),
        ("greeting", False, True),
        ("idle", True, False),
        ("checking in", True, False),
        ("check-in unanswered", True, True),
        ("about to request", False, False),
        ("awaiting an answer", False, False),
        ("request unanswered", False, True),
    ],
)
def test_what_a_state_means_to_the_rest_of_the_agent(state, free_to_ask, out_of_reach):
    client = DrivenClient(PATHS[state]).client
    for reader in (client, client.snapshot()):
        assert (reader.free_to_ask, reader.out_of_reach) == (free_to_ask, out_of_reach)
