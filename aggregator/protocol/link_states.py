"""When the aggregator may grant: only after it has heard what the vehicles hold. docs/protocol.md prints this table."""

import math
from enum import StrEnum

from valleyfill.protocol.link_events import Connected, Disconnected, Refused, Subscribing

_QUIET_S = 1.5  # retained statuses are read until they stop for this long
_LISTEN_MOST_S = 10.0
_SLOW_BROKER_S = 4.0  # at most this much longer, for a broker that was slow to grant the subscriptions


class FleetLinkState(StrEnum):
    WAITING = "waiting"
    SUBSCRIBING = "subscribing"
    LISTENING = "listening"
    BOOKING = "booking"
    CUT_OFF = "cut off"


class FleetLinkEvent(StrEnum):
    LOGGED_IN = "logged in"
    SUBSCRIBED = "subscribed"
    QUIET = "the statuses have stopped"
    DISCONNECTED = "disconnected"


TRANSITIONS = {
    **{(state, FleetLinkEvent.LOGGED_IN): FleetLinkState.SUBSCRIBING for state in FleetLinkState},
    **{(state, FleetLinkEvent.SUBSCRIBED): FleetLinkState.LISTENING for state in FleetLinkState},
    (FleetLinkState.SUBSCRIBING, FleetLinkEvent.DISCONNECTED): FleetLinkState.WAITING,
    (FleetLinkState.LISTENING, FleetLinkEvent.QUIET): FleetLinkState.BOOKING,
    (FleetLinkState.LISTENING, FleetLinkEvent.DISCONNECTED): FleetLinkState.WAITING,
    (FleetLinkState.BOOKING, FleetLinkEvent.DISCONNECTED): FleetLinkState.CUT_OFF,
}
"""A pair that is not listed changes nothing."""

CONNECTED = frozenset({FleetLinkState.LISTENING, FleetLinkState.BOOKING})
GRANTING = frozenset({FleetLinkState.BOOKING, FleetLinkState.CUT_OFF})


class FleetLink:
    """The state of the aggregator's link to the broker, and the timer that ends its listening.

    Nothing marks a ledger that was lost or restored from a backup, so the vehicles are heard first on every connection.
    """

    def __init__(self) -> None:
        self.state = FleetLinkState.WAITING
        self._has_booked = False
        self._logged_in_s = math.inf
        self._quiet_s = _QUIET_S
        self._listen_until_s = math.inf
        self._listen_last_s = math.inf

    @property
    def connected(self) -> bool:
        return self.state in CONNECTED

    @property
    def granting(self) -> bool:
        return self.state in GRANTING

    def on_connection(self, event: Subscribing | Refused | Connected | Disconnected, mono_s: float) -> None:
        if isinstance(event, Subscribing):
            self._logged_in_s = mono_s
            self._move(FleetLinkEvent.LOGGED_IN)
        elif isinstance(event, Connected):
            self._quiet_s = _QUIET_S + min(self._subscribing_for_s(mono_s), _SLOW_BROKER_S)
            self._listen_until_s = mono_s + self._quiet_s
            self._listen_last_s = mono_s + _LISTEN_MOST_S
            self._move(FleetLinkEvent.SUBSCRIBED)
        elif isinstance(event, Disconnected):
            self._move(FleetLinkEvent.DISCONNECTED)

    def listen_longer(self, retained: bool, mono_s: float) -> None:
        until_s = mono_s + self._quiet_s
        if retained:
            # A large fleet's retained messages take long to come, and none may be missed.
            self._listen_last_s = max(self._listen_last_s, until_s)
        self._listen_until_s = min(until_s, self._listen_last_s)

    def quiet_at_s(self) -> float:
        return self._listen_until_s if self.state is FleetLinkState.LISTENING else math.inf

    def stop_listening_if_quiet(self, mono_s: float) -> bool:
        if mono_s < self.quiet_at_s():
            return False
        self._move(FleetLinkEvent.QUIET)
        self._has_booked = True
        return True

    def may_only_recall(self, mono_s: float) -> bool:
        """The broker withholds a subscription. A ledger that has heard the vehicles before can still lower them."""
        return self._has_booked and self._subscribing_for_s(mono_s) > _QUIET_S

    def _subscribing_for_s(self, mono_s: float) -> float:
        return max(0.0, mono_s - self._logged_in_s) if self.state is FleetLinkState.SUBSCRIBING else 0.0

    def _move(self, event: FleetLinkEvent) -> None:
        self.state = TRANSITIONS.get((self.state, event), self.state)
