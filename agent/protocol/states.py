"""The agent's side of the booking protocol, as two tables. A pair that is not listed changes nothing.

`TRANSITIONS` is about questions: a hello or a request, which is repeated until it is answered. `CONFIRM_TRANSITIONS` is
about confirming a recall, which goes on beside them. `BookingClient` follows both, and docs/protocol.md prints them.
"""

from enum import Enum


class AgentLink(Enum):
    """Where the agent's question to the aggregator stands."""

    OFFLINE = "offline"
    HELLO_DUE = "about to greet"
    GREETING = "greeting"
    IDLE = "idle"
    CHECKING_IN = "checking in"
    CHECK_IN_UNANSWERED = "check-in unanswered"
    REQUEST_DUE = "about to request"
    REQUESTING = "awaiting an answer"
    REQUEST_UNANSWERED = "request unanswered"


class AgentConfirmation(Enum):
    """Whether a confirmation is owed, and whether there is a connection to send it on."""

    OFFLINE = "offline, owing nothing"
    OFFLINE_OWING = "offline, owing a confirmation"
    ONLINE = "online, owing nothing"
    ONLINE_OWING = "online, owing a confirmation"


class AgentEvent(Enum):
    """What can happen to the agent's side of the protocol."""

    CONNECTED = "connected"
    DISCONNECTED = "disconnected"
    TIMER = "timer runs out"
    NEW_PLAN = "new plan"
    CHECK_IN_WANTED = "check-in wanted"
    ANSWER = "answer"
    OUTDATED_ANSWER = "answer older than the held grant"
    BUSY = "busy"
    GRANT_TO_CONFIRM = "grant that asks for a confirmation"
    PLAIN_GRANT = "grant that asks for none"
    SAFE_TO_CONFIRM = "grant saved and current down"


_FROM_ANY_STATE = {
    AgentEvent.CONNECTED: AgentLink.HELLO_DUE,
    AgentEvent.DISCONNECTED: AgentLink.OFFLINE,
    # Even when offline, since a broker may deliver messages before it acknowledges the subscription.
    AgentEvent.ANSWER: AgentLink.IDLE,
    # The ledger has lost track, and a hello shows it what the agent holds.
    AgentEvent.OUTDATED_ANSWER: AgentLink.HELLO_DUE,
}

TRANSITIONS: dict[tuple[AgentLink, AgentEvent], AgentLink] = {
    **{(state, event): after for event, after in _FROM_ANY_STATE.items() for state in AgentLink},
    (AgentLink.HELLO_DUE, AgentEvent.TIMER): AgentLink.GREETING,
    (AgentLink.GREETING, AgentEvent.TIMER): AgentLink.GREETING,
    (AgentLink.GREETING, AgentEvent.BUSY): AgentLink.GREETING,
    (AgentLink.IDLE, AgentEvent.TIMER): AgentLink.CHECKING_IN,
    (AgentLink.IDLE, AgentEvent.CHECK_IN_WANTED): AgentLink.IDLE,
    (AgentLink.IDLE, AgentEvent.NEW_PLAN): AgentLink.REQUEST_DUE,
    (AgentLink.CHECKING_IN, AgentEvent.TIMER): AgentLink.CHECK_IN_UNANSWERED,
    (AgentLink.CHECKING_IN, AgentEvent.BUSY): AgentLink.CHECKING_IN,
    (AgentLink.CHECKING_IN, AgentEvent.NEW_PLAN): AgentLink.REQUEST_DUE,
    (AgentLink.CHECK_IN_UNANSWERED, AgentEvent.TIMER): AgentLink.CHECK_IN_UNANSWERED,
    (AgentLink.CHECK_IN_UNANSWERED, AgentEvent.BUSY): AgentLink.CHECK_IN_UNANSWERED,
    (AgentLink.CHECK_IN_UNANSWERED, AgentEvent.NEW_PLAN): AgentLink.REQUEST_DUE,
    (AgentLink.REQUEST_DUE, AgentEvent.TIMER): AgentLink.REQUESTING,
    (AgentLink.REQUEST_DUE, AgentEvent.NEW_PLAN): AgentLink.REQUEST_DUE,
    (AgentLink.REQUESTING, AgentEvent.TIMER): AgentLink.REQUEST_UNANSWERED,
    (AgentLink.REQUESTING, AgentEvent.BUSY): AgentLink.REQUESTING,
    (AgentLink.REQUESTING, AgentEvent.NEW_PLAN): AgentLink.REQUEST_DUE,
    (AgentLink.REQUEST_UNANSWERED, AgentEvent.TIMER): AgentLink.REQUEST_UNANSWERED,
    (AgentLink.REQUEST_UNANSWERED, AgentEvent.BUSY): AgentLink.REQUEST_UNANSWERED,
    (AgentLink.REQUEST_UNANSWERED, AgentEvent.NEW_PLAN): AgentLink.REQUEST_DUE,
}

CONFIRM_TRANSITIONS: dict[tuple[AgentConfirmation, AgentEvent], AgentConfirmation] = {
    (AgentConfirmation.OFFLINE, AgentEvent.CONNECTED): AgentConfirmation.ONLINE,
    (AgentConfirmation.OFFLINE, AgentEvent.GRANT_TO_CONFIRM): AgentConfirmation.OFFLINE_OWING,
    (AgentConfirmation.OFFLINE_OWING, AgentEvent.CONNECTED): AgentConfirmation.ONLINE_OWING,
    (AgentConfirmation.OFFLINE_OWING, AgentEvent.PLAIN_GRANT): AgentConfirmation.OFFLINE,
    (AgentConfirmation.ONLINE, AgentEvent.DISCONNECTED): AgentConfirmation.OFFLINE,
    (AgentConfirmation.ONLINE, AgentEvent.GRANT_TO_CONFIRM): AgentConfirmation.ONLINE_OWING,
    (AgentConfirmation.ONLINE_OWING, AgentEvent.DISCONNECTED): AgentConfirmation.OFFLINE_OWING,
    (AgentConfirmation.ONLINE_OWING, AgentEvent.PLAIN_GRANT): AgentConfirmation.ONLINE,
    (AgentConfirmation.ONLINE_OWING, AgentEvent.SAFE_TO_CONFIRM): AgentConfirmation.ONLINE,
}

ONLINE = (AgentConfirmation.ONLINE, AgentConfirmation.ONLINE_OWING)
"""The agent is connected to the broker."""

NOT_IN_STEP = (AgentLink.OFFLINE, AgentLink.HELLO_DUE, AgentLink.GREETING)
"""The aggregator has yet to show that it knows what the agent holds."""

FREE_TO_ASK = (AgentLink.IDLE, AgentLink.CHECKING_IN, AgentLink.CHECK_IN_UNANSWERED)
"""The agent is in step, and no request is open."""

OUT_OF_REACH = (*NOT_IN_STEP, AgentLink.CHECK_IN_UNANSWERED, AgentLink.REQUEST_UNANSWERED)
"""The aggregator counts as out of reach, for the driver and for the standing fallback."""
