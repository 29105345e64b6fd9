"""Books power with the aggregator: asks until answered, applies only newer grants, and confirms only when safe."""

import math
from dataclasses import replace
from typing import NamedTuple

from agent.protocol import states
from agent.protocol.clock import PROMPT_S
from agent.protocol.states import AgentConfirmation, AgentEvent, AgentLink
from agent.state import AgentState
from valleyfill.model.limits import FailsafeDraw, FailsafeReserve, Limits
from valleyfill.model.needs import Needs
from valleyfill.model.phases import PhaseUse
from valleyfill.model.slots import HOUR_S, Booking, Grid, PowerSchedule, since
from valleyfill.protocol.messages import Busy, Confirm, Grant, Hello, Holdings, Request, Run, Stamp

_FIRST_RETRY_S = 2.0
_LAST_RETRY_S = 20.0
_PUT_OFF_S = (1.0, 600.0)  # the least and the most that a busy aggregator can ask for
_LEAST_PULSE_S = 10.0
_CHECK_IN_S = HOUR_S  # between the hellos of an idle agent, whose answers keep its clock right


class GrantResult(NamedTuple):
    """What a grant turned out to be."""

    answered: bool  # it answers the open question
    taken: bool  # that question was a request, and the aggregator took it
    applied: bool  # it is newer than the grant held before, and has replaced that


class BookingSnapshot(NamedTuple):
    """The grant that the agent holds, and how it stands with the aggregator."""

    link: AgentLink
    installation: str
    seq: int
    stamp: Stamp
    grid: Grid
    booking: Booking
    drawable: PowerSchedule
    failsafe: FailsafeReserve
    fallback_w: int
    refused: str
    cut_down: str
    failsafe_room_w: int | None
    turn_comes: bool
    full_circuit: str

    @property
    def free_to_ask(self) -> bool:
        return self.link in states.FREE_TO_ASK

    @property
    def out_of_reach(self) -> bool:
        return self.link in states.OUT_OF_REACH


class BookingClient:
    """The agent's end of the booking protocol. It holds the grant, and follows the tables of `states.py`."""

    def __init__(self, state: AgentState) -> None:
        self.link = AgentLink.OFFLINE
        self.confirming = AgentConfirmation.OFFLINE
        self.installation = state.installation
        self.seq = state.seq
        self.stamp = state.stamp
        self.grid = state.grid
        self.booking = state.booking
        self.drawable = state.booking.drawable()
        self.failsafe = state.failsafe
        self.fallback_w = state.fallback_w
        self.phases = state.phases  # that the grant is for, in a fleet with circuits
        self.safe_amps = state.safe_amps  # None under no site meter
        self.saved_stamp = state.stamp
        self.has_cut_grant = False  # for other phases than the aggregator counts it for
        self._saved_phases = state.phases
        self._balance_counts = False
        if state.phases and state.phases.shown:
            self._drop_grant()  # another car may have come meanwhile
        self.refused = ""  # why the aggregator will not take the open question
        self.cut_down = ""  # why it took only a part of the last request
        self.failsafe_room_w: int | None = None  # these four as in the last grant
        self.turn_comes = False
        self.full_circuit = ""
        self.pulse_s = 0.0
        self.asked_s = 0.0
        self.due_s = math.inf  # when the next question goes out
        self._run = Run()
        self._request: Request | None = None  # kept to be repeated
        self._nonce = 0
        self._retry_s = _FIRST_RETRY_S

    @property
    def connected(self) -> bool:
        return self.confirming in states.ONLINE

    @property
    def in_step(self) -> bool:
        return self.link not in states.NOT_IN_STEP

    @property
    def free_to_ask(self) -> bool:
        return self.link in states.FREE_TO_ASK

    @property
    def out_of_reach(self) -> bool:
        return self.link in states.OUT_OF_REACH

    def holdings(self) -> Holdings:
        return Holdings(self.stamp, self.grid.slot_s, self.drawable, self.failsafe, self.phases, self.safe_amps or 0.0)

    def snapshot(self) -> BookingSnapshot:
        return BookingSnapshot(
            link=self.link,
            installation=self.installation,
            seq=self.seq,
            stamp=self.stamp,
            grid=self.grid,
            booking=self.booking,
            drawable=self.drawable,
            failsafe=self.failsafe,
            fallback_w=self.fallback_w,
            refused=self.refused,
            cut_down=self.cut_down,
            failsafe_room_w=self.failsafe_room_w,
            turn_comes=self.turn_comes,
            full_circuit=self.full_circuit,
        )

    def is_for_us(self, grant: Grant) -> bool:
        return grant.installation == self.installation

    def is_answer(self, grant: Grant) -> bool:
        return grant.nonce == self._nonce != 0

    def has_twin(self, grant: Grant) -> bool:
        """Whether a copy of this agent runs elsewhere: the grant names a process that started after this one."""
        return grant.run.clock == self._run.clock and grant.run.since_s > self._run.since_s > 0

    def on_connection(self, connected: bool) -> None:
        event = AgentEvent.CONNECTED if connected else AgentEvent.DISCONNECTED
        self._move_confirmation(event)
        if self._move(event):
            self.refused = ""
            self._set_next_question(None, due_s=0.0 if connected else math.inf)

    def on_grant(self, grant: Grant, mono_s: float) -> GrantResult:
        answered = self.is_answer(grant)
        taken = answered and self._request is not None and grant.taken
        if answered:
            self._take_answer(grant, mono_s)
        return GrantResult(answered, taken, applied=self.apply(grant))

    def on_busy(self, busy: Busy, mono_s: float) -> None:
        """The aggregator has dropped a question, and says when to repeat it."""
        self.refused = busy.refused or self.refused
        if self._move(AgentEvent.BUSY):
            least_s, most_s = _PUT_OFF_S
            self.due_s = mono_s + min(max(least_s, busy.retry_s), most_s)

    def on_saved(self, stamp: Stamp, phases: PhaseUse | None = None) -> None:
        """The grant with this stamp is on disk, so it may be confirmed."""
        self.saved_stamp = stamp
        self._saved_phases = phases

    def phases_to_ask(self, in_use: PhaseUse, disk_fails: bool, stops_by_itself: bool | None) -> PhaseUse | None:
        """None while a restart would bring back a grant that names none, all of whose watts may go on one phase.

        `stops_by_itself` is of the charger, and None until that has answered.
        """
        if self.phases is None or (disk_fails and self._saved_phases is None):
            return None
        obeys = self.phases.obeys_live_limit if stops_by_itself is None else stops_by_itself
        obeys &= self.safe_amps is not None and (not disk_fails or self._is_saved_to_obey)
        return replace(in_use.plainest(self._balance_counts and not disk_fails), obeys_live_limit=obeys)

    @property
    def _is_saved_to_obey(self) -> bool:
        return self._saved_phases is not None and self._saved_phases.obeys_live_limit

    def drop_unless_for(self, phases: PhaseUse) -> None:
        """Give up a grant that does not cover these phases."""
        if self.phases and not self.phases.covers(phases):
            self._drop_grant()

    def hold_to(self, phases: PhaseUse) -> bool:
        """Give up all of the grant that the aggregator will stop counting once it hears of these phases.

        The answer may be lost, so this cannot wait until then. True if it must be saved.
        """
        self.drop_unless_for(phases)
        before = self.phases
        if self.phases and phases.shown and self.phases.shown != phases.shown:
            self.phases = self.phases.held_to(phases)
        if self.phases and phases.obeys_live_limit:
            self.phases = replace(self.phases, obeys_live_limit=True)
        self.has_cut_grant |= self.phases != before
        return self.phases != before

    def is_saved_for(self, phases: PhaseUse) -> bool:
        """Whether a restart would draw nothing that a request for these phases frees."""
        saved = self._saved_phases
        if phases.obeys_live_limit and not self._is_saved_to_obey:
            return False
        return saved is not None and (not phases.shown or (bool(saved.shown) and self.saved_stamp == self.stamp))

    def ask(
        self,
        wanted: Booking,
        needs: Needs,
        limits: Limits,
        cluster: int,
        plugged: bool,
        failsafe_draw: FailsafeDraw,
        phases: PhaseUse | None = None,
    ) -> None:
        """Make a request for this plan the next question."""
        if not self._move(AgentEvent.NEW_PLAN):
            return
        self.seq += 1
        request = Request(
            installation=self.installation,
            nonce=0,
            seq=self.seq,
            basis=self.stamp,
            cluster=cluster,
            plugged=plugged,
            needs=needs,
            limits=limits,
            firm=wanted.firm,
            optional=wanted.optional,
            failsafe_draw=failsafe_draw,
            phases=phases,
            has_cut_grant=self.has_cut_grant,
        )
        self._set_next_question(request, due_s=0.0)

    def check_in(self) -> None:
        """Bring the next hello forward. Its answer gives the time, and shows the aggregator that the agent is there."""
        if self._move(AgentEvent.CHECK_IN_WANTED):
            self.due_s = 0.0

    def question(self, mono_s: float) -> Hello | Request | None:
        """The message to send now, for the first time or again."""
        if mono_s < self.due_s or not self._move(AgentEvent.TIMER):
            return None
        self._nonce = max(self._nonce + 1, int(mono_s * 1e6) % 10**14)
        self.asked_s = mono_s
        self.due_s = mono_s + self._retry_s
        self._retry_s = min(2 * self._retry_s, _LAST_RETRY_S)
        if self._request is None:
            return Hello(self.installation, self._nonce, self.holdings(), self._run)
        return replace(self._request, nonce=self._nonce, run=self._run)

    @property
    def can_send_confirmation(self) -> bool:
        """Whether one is owed, and there is a connection for it."""
        return self.confirming is AgentConfirmation.ONLINE_OWING

    def confirmation(self, current_has_fallen: bool) -> Confirm | None:
        """The confirmation to send now, if one is owed and it is safe to give."""
        safe = current_has_fallen and self.saved_stamp == self.stamp
        if safe and self._move_confirmation(AgentEvent.SAFE_TO_CONFIRM):
            return Confirm(self.installation, self.stamp)
        return None

    def apply(self, grant: Grant) -> bool:
        """Hold this grant if it is newer than the one held, and say whether it is."""
        if grant.stamp < self.stamp:
            return False
        self._move_confirmation(AgentEvent.GRANT_TO_CONFIRM if grant.confirm else AgentEvent.PLAIN_GRANT)
        self.failsafe_room_w = grant.failsafe_room_w
        self.turn_comes = grant.turn_comes
        self.full_circuit = grant.full_circuit
        self._balance_counts = grant.balance_counts
        self.pulse_s = max(_LEAST_PULSE_S, grant.pulse_s) if grant.pulse_s > 0 else 0.0
        # Release 0.1 saved a grant without its phases, so after an upgrade the same one is news.
        if grant.stamp == self.stamp and (self.phases or not grant.phases) and grant.safe_amps == self.safe_amps:
            return False
        # The slot just ended is kept, so that a charge that runs on across its edge is not taken for a new one.
        first = grant.grid.slot_at(grant.time_s)
        ended = {slot: watts for slot, watts in since(self.drawable, first - 1).items() if slot < first}
        is_alike = grant.grid.slot_s == self.grid.slot_s and _w_per_amp(grant.phases) == _w_per_amp(self.phases)
        self.drawable = (ended if is_alike else {}) | grant.booking.drawable()
        self.phases = grant.phases
        self.has_cut_grant = False
        self.stamp = grant.stamp
        self.grid = grant.grid
        self.booking = grant.booking
        self.failsafe = grant.failsafe
        self.fallback_w = grant.fallback_w
        self.safe_amps = grant.safe_amps
        return True

    def _drop_grant(self) -> None:
        self.booking = Booking()
        self.drawable = {}
        self.has_cut_grant = True

    def _take_answer(self, grant: Grant, mono_s: float) -> None:
        if not self._move(AgentEvent.ANSWER if grant.stamp >= self.stamp else AgentEvent.OUTDATED_ANSWER):
            return
        self.refused = ""
        self.cut_down = grant.cut_down
        if not self._run.since_s or self._run.clock != grant.clock:
            self._run = Run(grant.clock, grant.time_s)
        self.seq = max(self.seq, grant.seq)
        self._nonce += 1  # so that a repeat of this answer is not taken for another
        if not self.in_step:
            wait_s = _FIRST_RETRY_S
        elif mono_s - self.asked_s > PROMPT_S:
            wait_s = _LAST_RETRY_S  # a slow answer does not give the time, without which nothing can be booked
        else:
            wait_s = _CHECK_IN_S
        self._set_next_question(None, due_s=mono_s + wait_s)

    def _set_next_question(self, request: Request | None, due_s: float) -> None:
        """With no request, the question is a hello."""
        self._request = request
        self._retry_s = _FIRST_RETRY_S
        self.due_s = due_s

    def _move(self, event: AgentEvent) -> bool:
        """Follow the table. False if it has no row for this event in this state."""
        after = states.TRANSITIONS.get((self.link, event))
        self.link = after or self.link
        return after is not None

    def _move_confirmation(self, event: AgentEvent) -> bool:
        after = states.CONFIRM_TRANSITIONS.get((self.confirming, event))
        self.confirming = after or self.confirming
        return after is not None


def _w_per_amp(phases: PhaseUse | None) -> float:
    return phases.w_per_amp if phases else 0.0
