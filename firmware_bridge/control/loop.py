"""The control loop for every model: guard the current, keep the watchdog armed and fed, and believe the meter."""

import math
from dataclasses import dataclass
from typing import NamedTuple

from firmware_bridge.charger import (
    CAR_REACTION_S,
    DRAWING_AMPS,
    Charger,
    ChargerError,
    ChargerInfo,
    Job,
    Reading,
    State,
    Traits,
)
from firmware_bridge.control.guard import guard
from firmware_bridge.control.second_controller import SecondController
from firmware_bridge.control.undone_writes import Undone, UndoneWrites

_SETTLING_POLL_S = 1.0
_RETRY_S = 2.0
_POLL_S = 3.0  # at the slowest, for a charger that does not stop by itself
_REPEAT_S = 30.0  # between writes that try to mend the same fault
_METER_NOISE_AMPS = 0.05
_CAR_TOLERANCE_AMPS = 1.0
_OVERDRAW_PAUSE_S = 3600.0


@dataclass(frozen=True, slots=True)
class Observation:
    """What the control loop tells the agent after each exchange with the charger."""

    reading: Reading | None  # None while the charger does not answer
    offered_amps: float
    may_draw_amps: float  # the most that could be flowing
    rating_amps: float  # the charger's rating, or the lower current that a second controller holds it to
    silent_s: float = 0.0
    problem: str = ""
    info: ChargerInfo | None = None  # None until it has been armed once
    resume_s: float = 0.0  # no current before this monotonic time
    contested: str = ""  # for the user, while something else controls the charger
    imposed_amps: float = 0.0  # the most that has lately flowed, or could have, against what was written
    advice: str = ""  # for the user, from the driver

    @property
    def unoffered_share(self) -> float:
        """Of the energy since the last reading, the share that something else let flow."""
        if not (self.contested and self.imposed_amps and self.reading):
            return 0.0
        if not self.offered_amps:
            return 1.0
        return 1 - self.offered_amps / max(self.reading.amps, self.offered_amps)


class _Work(NamedTuple):
    """An exchange that is under way, and the current that it offers."""

    job: Job[Reading]
    amps: float


class Controller:
    """Drives one charger: it offers the granted current, polls the meter, and keeps the watchdog armed.

    It never waits on a model's pacing. The agent calls `step` at `due_s`, and whenever the grant changes.
    """

    def __init__(self, charger: Charger, traits: Traits, circuit_amps: float, mono_s: float) -> None:
        self._charger = charger
        self._traits = traits
        self._circuit_amps = circuit_amps
        self._info: ChargerInfo | None = None
        self._rating_amps = circuit_amps
        self._watchdog_s = traits.watchdog_s
        self._polls_s = (_POLL_S, _POLL_S)  # while off, and while on
        self._longest_poll_s = math.inf
        self._armed = False
        self._audit_wanted = False  # something suggests that the charger has lost a setting
        self._may_have_rebooted = False
        self._work: _Work | None = None
        self._last: Reading | None = None
        self._offered_amps = 0.0
        self._changed_s = mono_s
        self._audited_s = mono_s
        self._answered_s = mono_s
        self._may_rearm_s = mono_s
        self._written_s = mono_s
        self._now_s = mono_s
        self._trusted_until_s = -math.inf
        self._resume_s = -math.inf
        # An earlier process may have left the charger on.
        self._may_draw_amps = circuit_amps
        self._may_draw_at_s = mono_s  # when the charger last answered, or was sent a current above zero
        self._overdraws = 0
        self._excess_amps = 0.0  # taken off the offer, for a car that draws more than it is offered
        self._overdraw_problem = ""
        self._unstopped_amps = 0.0  # what flows although the charger was told twice to stop
        self._undone_writes = UndoneWrites()
        self._contest = SecondController()
        self._let_run = False  # a second controller's charge was left running, so the offer must be written anew
        self._turned_down = False  # that charge is at the least current, so a heartbeat's setpoint will not stop it
        self.due_s = mono_s

    def step(self, granted_amps: float, mono_s: float, longest_poll_s: float = math.inf) -> Observation | None:
        """Talk to the charger if a poll is due or the current must change. None if there is nothing new.

        While current is on offer, polls are no further apart than `longest_poll_s`.
        """
        self._now_s = mono_s
        self._longest_poll_s = longest_poll_s
        traits = self._traits
        fresh = mono_s < self._trusted_until_s
        wanted_amps = 0.0 if mono_s < self._resume_s else min(granted_amps, self._contest.ceiling_amps)
        if self._excess_amps and wanted_amps >= traits.min_amps:
            wanted_amps = max(traits.min_amps, min(wanted_amps, self._circuit_amps) - self._excess_amps)
        amps = guard(wanted_amps, self._circuit_amps, self._rating_amps, traits.step_amps, fresh, traits.min_amps).amps
        work = self._work
        if work is None or amps < work.amps:
            # A lower current breaks into work that waits on pacing; a higher one takes its turn.
            idle = amps == self._offered_amps or (amps > self._offered_amps and not self._armed)
            if work is None and mono_s < self.due_s and idle:
                return None
            work = _Work(self._exchange(amps, fresh), amps)
        elif mono_s < self.due_s:
            return None
        if work.amps > 0:
            self._may_draw_amps = max(self._may_draw_amps, work.amps)
            self._may_draw_at_s = mono_s
        self._work = None
        before_amps = self._offered_amps
        try:
            self.due_s = next(work.job)
        except StopIteration as end:
            return self._observe(end.value, min(granted_amps, self._circuit_amps), amps)
        except ChargerError as error:
            return self._observe_silence(str(error))
        self._work = work
        return self._interim() if self._offered_amps > before_amps else None

    def stop(self) -> bool:
        """Switch off for good. False if the charger did not hear."""
        try:
            self._charger.stop()
        except ChargerError:
            return False
        finally:
            self._charger.close()
        return True

    def _exchange(self, amps: float, fresh: bool) -> Job[Reading]:
        """One round with the charger: write the current if need be, arm or audit, feed the watchdog, and read."""
        charger = self._charger
        contest = self._contest
        contest.lets_run &= fresh and not amps
        if contest.lets_run:
            return (yield from self._turn_down())
        self._turned_down = False
        after_gap = self._let_run or not (fresh and self._armed)
        if self._traits.pause_s and not amps:
            # A charger found paused may start at once; one that is stopped here must rest.
            running = self._offered_amps > 0 if fresh else (yield from charger.read()).amps >= DRAWING_AMPS
            if running or (self._let_run and self._last and self._last.is_drawing):
                self._resume_s = max(self._resume_s, self._now_s + self._traits.pause_s)
        # The setpoint goes first: any other request could feed the watchdog and revive an old one.
        if after_gap or amps != self._offered_amps:
            if amps != self._offered_amps or self._let_run or not fresh:
                self._undone_writes.on_offer(amps, self._now_s)
            self._offered_amps = amps
            self._changed_s = self._now_s
            self._let_run = False
            yield from self._write(afresh=after_gap)
            self._changed_s = self._now_s
        if after_gap:
            yield from self._arm()
        elif self._audit_wanted or self._now_s - self._audited_s >= self._traits.audit_s:
            yield from self._audit()
        if self._info and self._info.needs_heartbeat and not self._gives_way():
            yield from charger.feed()
        return (yield from charger.read())

    def _write(self, afresh: bool) -> Job[None]:
        # Count as unarmed until the write is done, so that an exchange that interrupts it writes everything again.
        armed = self._armed
        self._armed = self._armed and not afresh
        if self._offered_amps:
            yield from self._charger.set_amps(self._offered_amps, afresh)
        else:
            self._charger.stop()
        self._armed = armed
        self._written_s = self._now_s
        self._contest.on_write()

    def _audit(self) -> Job[None]:
        """Read the settings back, and write them again if a reboot or a second controller has changed them."""
        wanted = self._audit_wanted
        self._audit_wanted = False
        self._audited_s = self._now_s
        rebooted = self._may_have_rebooted
        self._may_have_rebooted = False
        read_back = yield from self._charger.holds()
        undone = self._undone_writes.in_read_back(read_back, self._last, self._now_s)
        self._note_undone(undone)
        if self._gives_way():
            return
        if wanted or not read_back.intact:
            yield from self._write(afresh=True)
        if rebooted or not read_back.intact:
            self._changed_s = self._now_s
            if self._now_s >= self._may_rearm_s:
                self._may_rearm_s = self._now_s + _REPEAT_S  # a charger that never agrees must not be worn out
                yield from self._arm()
        if read_back.disarmed or self._undone_writes.differs(read_back):
            proven = self._undone_writes.in_correction(read_back, (yield from self._charger.holds()), self._last)
            if not undone:
                self._note_undone(proven)
                self._contest.on_write()

    def _note_undone(self, undone: Undone | None) -> None:
        if undone is None:
            return
        contest = self._contest
        contest.on_undone(undone._replace(amps=min(undone.amps, self._rating_amps)), self._offered_amps, self._now_s)
        self._let_run |= contest.lets_run
        self._overdraws = 0  # the car is not to blame

    def _gives_way(self) -> bool:
        """Whether to leave the charger to a second controller for now.

        Writing the offer again, as some heartbeats do too, would only switch the car off or on once more.
        """
        return self._contest.lets_run or self._contest.ceiling_amps < self._offered_amps

    def _turn_down(self) -> Job[Reading]:
        """Lower a charge that cannot be kept stopped. Its watchdog is fed, since a trip would be one more stop."""
        reading = yield from self._charger.read()
        if reading.estimated or not reading.is_drawing:
            return reading
        least_amps = self._traits.min_amps
        over = reading.amps > least_amps + _CAR_TOLERANCE_AMPS and self._now_s - self._written_s >= CAR_REACTION_S
        if over or not self._turned_down:
            self._written_s = self._now_s
            yield from self._charger.set_amps(least_amps, afresh=False)
            self._turned_down = True
        if self._info and self._info.needs_heartbeat:
            yield from self._charger.feed()
        return reading

    def _arm(self) -> Job[None]:
        self._armed = False
        try:
            info = yield from self._charger.arm()
        except ChargerError:
            self._trusted_until_s = -math.inf  # no current without a watchdog
            raise
        self._info = info
        self._rating_amps = info.rating_amps
        self._watchdog_s = info.watchdog_s or self._traits.watchdog_s
        self._armed = True
        self._audited_s = self._now_s
        if info.needs_heartbeat or info.failsafe_draw_amps or info.keeps_setpoint:
            self._polls_s = (min(_POLL_S, self._watchdog_s / 4),) * 2
        else:
            # A missed poll matters less while the charger is off: its watchdog would only keep it so.
            self._polls_s = (self._watchdog_s * 2 / 3, self._watchdog_s / 3)

    def _observe(self, reading: Reading, granted_amps: float, next_amps: float) -> Observation:
        """Judge a reading against the offer: what may be flowing, whether the car overdraws, and when to poll next."""
        mono_s = self._now_s
        amps = self._offered_amps
        self._answered_s = mono_s
        self._may_draw_at_s = mono_s
        self._trusted_until_s = mono_s + self._watchdog_s
        self.due_s = mono_s if next_amps != amps else mono_s + self._polls_s[amps > 0]
        settled = mono_s - self._changed_s >= CAR_REACTION_S
        if reading.amps <= amps + _CAR_TOLERANCE_AMPS:
            self._unstopped_amps = 0.0
        if not self._let_run:
            self._note_undone(self._undone_writes.in_reading(reading, self._contest.is_on(mono_s), mono_s))
        self._contest.on_reading(reading, self._circuit_amps, mono_s)
        if self._gives_way() or self._let_run:
            self._may_draw_amps = max(reading.amps, amps)
            self.due_s = min(self.due_s, mono_s + _POLL_S)
        elif reading.amps > amps + (_CAR_TOLERANCE_AMPS if settled else _METER_NOISE_AMPS):
            self._may_draw_amps = reading.amps
            self.due_s = min(self.due_s, mono_s + _SETTLING_POLL_S)
            if settled and reading.amps <= granted_amps + _METER_NOISE_AMPS and self._excess_amps:
                self.due_s = mono_s + self._polls_s[1]  # turned down far enough
            elif settled:
                self._limit_overdraw(reading.amps)
        elif reading.estimated and not settled and self._may_draw_amps > amps:
            self.due_s = min(self.due_s, self._changed_s + CAR_REACTION_S + 1e-3)  # only waiting can tell
        else:
            self._may_draw_amps = amps
            if settled and not self._excess_amps and mono_s >= self._resume_s:
                self._overdraws = 0
                self._overdraw_problem = ""
        if reading.state is State.UNPLUGGED:
            self._overdraws = 0
            self._excess_amps = 0.0
            self._overdraw_problem = ""
            self._resume_s = -math.inf
        elif (reading.state is State.FAULT or (amps and not reading.amps)) and mono_s - self._written_s >= _REPEAT_S:
            # Some chargers lose the setpoint without showing it, or leave an error only when told everything again.
            self._audit_wanted = True
            self._armed = self._armed and reading.state is not State.FAULT
        if amps:
            self.due_s = min(self.due_s, mono_s + self._longest_poll_s)
        self._last = reading
        return self._interim()

    def _interim(self) -> Observation:
        return self._observation(self._may_draw_amps, 0.0, self._overdraw_problem)

    def _observation(self, may_draw_amps: float, silent_s: float, problem: str) -> Observation:
        contest = self._contest
        imposed_amps = max(contest.imposed_amps(self._now_s), self._unstopped_amps)
        stopped = contest.ceiling_amps < self._traits.min_amps
        return Observation(
            reading=self._last,
            offered_amps=self._offered_amps,
            may_draw_amps=max(may_draw_amps, imposed_amps),
            rating_amps=self._rating_amps if stopped else min(self._rating_amps, contest.ceiling_amps),
            silent_s=silent_s,
            problem=problem,
            info=self._info,
            resume_s=max(self._resume_s, contest.rest_until_s) if stopped else self._resume_s,
            contested=contest.text(self._now_s),
            imposed_amps=imposed_amps,
            advice=self._charger.advice(),
        )

    def _limit_overdraw(self, drawn_amps: float) -> None:
        """Act on a car that draws more than it is offered, more firmly each time.

        First the charger is told again, since it may have rebooted. Then the car is turned down, then stopped.
        """
        self._overdraws += 1
        self._changed_s = self._now_s
        self._audit_wanted = True
        drew = f"the car drew {drawn_amps:.1f} A with {self._offered_amps:g} A offered"
        if self._overdraws == 1:
            self._may_have_rebooted = True
        elif not self._offered_amps:
            self._unstopped_amps = max(self._unstopped_amps, math.ceil(drawn_amps))
            self._overdraw_problem = f"{drew}, and does not stop. Unplug it, and have the charger checked"
        elif self._overdraws == 2 and self._offered_amps > self._traits.min_amps:
            self._excess_amps = drawn_amps - self._offered_amps + self._traits.step_amps
            self._overdraw_problem = f"{drew}, so it is turned down"
        else:
            self._resume_s = self._now_s + _OVERDRAW_PAUSE_S
            self._overdraw_problem = f"{drew}, so it was stopped for an hour, or until it is plugged in again"

    def _observe_silence(self, problem: str) -> Observation:
        """Note that the charger did not answer, and say the most that it could be giving meanwhile."""
        mono_s = self._now_s
        info = self._info
        self._armed = False
        self._last = None
        self.due_s = mono_s + _RETRY_S
        if not (info and info.keeps_setpoint) and mono_s - self._may_draw_at_s > self._watchdog_s + CAR_REACTION_S:
            # Since then only zeros were sent: either one arrived, or the watchdog ran out.
            self._may_draw_amps = 0.0
        may_amps = max(self._may_draw_amps, info.failsafe_draw_amps if info else 0.0)
        return self._observation(may_amps, mono_s - self._answered_s, problem)
