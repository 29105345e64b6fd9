"""The agent's side of the booking protocol: ask until answered, apply only newer grants, confirm only when safe."""

import math
from dataclasses import replace

from agent.protocol.clock import PROMPT_S
from agent.state import AgentState
from valleyfill.model.limits import FailsafeDraw, Limits
from valleyfill.model.needs import Needs
from valleyfill.model.slots import HOUR_S, Booking, since
from valleyfill.protocol.messages import Confirm, Grant, Hello, Holdings, Request, Run

_FIRST_RETRY_S = 2.0
_LAST_RETRY_S = 20.0
_PUT_OFF_S = (1.0, 600.0)  # the least and the most that a busy aggregator can ask for
_CHECK_IN_S = HOUR_S  # keeps the time fresh


class BookingClient:
    def __init__(self, state: AgentState) -> None:
        self.installation = state.installation
        self.seq = state.seq
        self.stamp = state.stamp
        self.grid = state.grid
        self.booking = state.booking
        self.drawable = state.booking.drawable()
        self.failsafe = state.failsafe
        self.fallback_w = state.fallback_w
        self.saved_stamp = state.stamp
        self._run = Run()
        self.connected = False
        self.in_step = False  # the aggregator has answered on this connection
        self.confirm_owed = False
        self.refused = ""  # why the aggregator will not take the open question
        self.cut_down = ""  # why it took only a part of the last request
        self._request: Request | None = None
        self._nonce = 0
        self._retry_s = _FIRST_RETRY_S
        self.asked_s = 0.0
        self.due_s = math.inf

    @property
    def free_to_ask(self) -> bool:
        return self.in_step and self._request is None

    @property
    def unanswered(self) -> bool:
        return not self.in_step or self._retry_s > 2 * _FIRST_RETRY_S

    def holdings(self) -> Holdings:
        return Holdings(self.stamp, self.grid.slot_s, self.drawable, self.failsafe)

    def set_connected(self, connected: bool) -> None:
        self.connected = connected
        self.in_step = False
        self._request = None
        self.refused = ""
        self._retry_s = _FIRST_RETRY_S
        self.due_s = 0.0 if connected else math.inf

    def ask(
        self, wanted: Booking, needs: Needs, limits: Limits, cluster: int, plugged: bool, failsafe_draw: FailsafeDraw
    ) -> None:
        self.seq += 1
        self._request = Request(
            self.installation,
            0,
            self.seq,
            self.stamp,
            cluster,
            plugged,
            needs,
            limits,
            wanted.firm,
            wanted.optional,
            failsafe_draw,
        )
        self._retry_s = _FIRST_RETRY_S
        self.due_s = 0.0

    def question(self, mono_s: float) -> Hello | Request | None:
        """The message to send now, for the first time or again."""
        if mono_s < self.due_s:
            return None
        self._nonce = max(self._nonce + 1, int(mono_s * 1e6) % 10**14)
        self.asked_s = mono_s
        self.due_s = mono_s + self._retry_s
        self._retry_s = min(2 * self._retry_s, _LAST_RETRY_S)
        if self._request is None:
            return Hello(self.installation, self._nonce, self.holdings(), self._run)
        return replace(self._request, nonce=self._nonce, run=self._run)

    def put_off(self, retry_s: float, mono_s: float) -> None:
        """The aggregator is busy: repeat the question that it has not answered, if any, only after this time."""
        least_s, most_s = _PUT_OFF_S
        if self._retry_s > _FIRST_RETRY_S:
            self.due_s = mono_s + min(max(least_s, retry_s), most_s)

    def ask_the_time(self) -> None:
        if not self.unanswered and self._request is None and self._retry_s == _FIRST_RETRY_S:
            self.due_s = 0.0

    def has_twin(self, grant: Grant) -> bool:
        """Another process was first answered after this one was, so it is no predecessor."""
        return grant.run.clock == self._run.clock and grant.run.since_s > self._run.since_s > 0

    def is_for_us(self, grant: Grant) -> bool:
        return grant.installation == self.installation

    def is_answer(self, grant: Grant) -> bool:
        return grant.nonce == self._nonce != 0

    def take_answer(self, grant: Grant, mono_s: float) -> bool:
        """True if the aggregator took the request, rather than only saying where things stand."""
        taken = self._request is not None and grant.taken
        self.refused = ""
        self.cut_down = grant.cut_down
        if not self._run.since_s or self._run.clock != grant.clock:
            self._run = Run(grant.clock, grant.time_s)
        self.seq = max(self.seq, grant.seq)
        self._request = None
        self._nonce = self._nonce + 1
        # A ledger that is behind us has lost track: a hello shows it what we hold.
        self.in_step = grant.stamp >= self.stamp
        # A slow answer does not give the time, and with no time the agent would ask for nothing.
        wait_s = _CHECK_IN_S if mono_s - self.asked_s <= PROMPT_S else _LAST_RETRY_S
        self._retry_s = _FIRST_RETRY_S
        self.due_s = mono_s + (wait_s if self.in_step else _FIRST_RETRY_S)
        return taken

    def apply(self, grant: Grant) -> bool:
        """True if the grant is newer than the one held."""
        if grant.stamp < self.stamp:
            return False
        self.confirm_owed = grant.confirm
        if grant.stamp == self.stamp:
            return False
        # The slot just ended stays on record, or its edge would look like a fresh start.
        first = grant.grid.slot_at(grant.time_s)
        ended = {slot: watts for slot, watts in since(self.drawable, first - 1).items() if slot < first}
        self.drawable = (ended if grant.grid.slot_s == self.grid.slot_s else {}) | grant.booking.drawable()
        self.stamp = grant.stamp
        self.grid = grant.grid
        self.booking = grant.booking
        self.failsafe = grant.failsafe
        self.fallback_w = grant.fallback_w
        return True

    def confirmation(self, current_has_fallen: bool) -> Confirm | None:
        if not (self.confirm_owed and self.connected and self.saved_stamp == self.stamp and current_has_fallen):
            return None
        self.confirm_owed = False
        return Confirm(self.installation, self.stamp)
