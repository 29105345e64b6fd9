"""Keeps the agent on the aggregator's time, and knows whether and how far that time can be trusted."""

from dataclasses import replace

from agent.state import HeardClock
from valleyfill.model.slots import Now
from valleyfill.protocol.messages import Grant

PROMPT_S = 2.0  # an answer that takes longer does not give the time
_JITTER_S = 0.25  # a smaller change of the offset is ignored
_DRIFT = 100e-6  # between two crystals, each within 50 ppm
_SPARE_S = 0.75  # of drift that the usual margin at each slot's edge covers already


class AgentClock:
    """The time that slots go by: the aggregator's, or else that of a synchronised kernel.

    It is kept as an offset from the monotonic clock, so a jump of the wall clock is harmless.
    """

    def __init__(self, offset_s: float | None, heard: HeardClock) -> None:
        self.offset_s = offset_s
        self.heard = heard
        self.kernel_synchronised = False

    @property
    def trusted(self) -> bool:
        return self.offset_s is not None or (self.kernel_synchronised and self.heard.kernel_behind_s is not None)

    def corrected(self, now: Now) -> Now:
        """The aggregator's time, from `now` as the machine's own clocks give it."""
        if self.offset_s is None:
            return Now(now.utc_s + (self.heard.kernel_behind_s or 0.0), now.mono_s)
        return Now(now.mono_s + self.offset_s, now.mono_s)

    def doubt_s(self, utc_s: float) -> float:
        """How much further from each slot's edge to keep, for the drift since the time was last heard."""
        return max(0.0, _DRIFT * (utc_s - self.heard.at_s) - _SPARE_S) if self.heard.at_s else 0.0

    def set_kernel_synchronised(self, synchronised: bool, now: Now) -> bool:
        """True if this changes whether the time is trusted, or what must be saved of it."""
        before = (self.trusted, self.heard)
        self.kernel_synchronised = synchronised
        if synchronised and self.offset_s is not None and self.heard.kernel_behind_s is None:
            self.heard = replace(self.heard, kernel_behind_s=now.mono_s + self.offset_s - now.utc_s)
        return (self.trusted, self.heard) != before

    def hear(self, grant: Grant, asked_mono_s: float | None, now: Now) -> bool:
        """Take the time from a grant that promptly answers our own question. True if the time has changed.

        After the aggregator's clock has stepped, a grant may be applied only once `heard` names the new clock.
        """
        other = grant.clock != self.heard.clock
        if asked_mono_s is None or now.mono_s - asked_mono_s > PROMPT_S:
            if other and grant.synchronised and self.kernel_synchronised:
                self.offset_s = None
                self.heard = HeardClock(grant.clock, grant.time_s)
                return True
            return False
        offset_s = grant.time_s - (asked_mono_s + now.mono_s) / 2
        behind_s = now.mono_s + offset_s - now.utc_s if self.kernel_synchronised else None
        self.heard = HeardClock(grant.clock, grant.time_s, 0.0 if grant.synchronised else behind_s)
        if not other and self.offset_s is not None and abs(offset_s - self.offset_s) < _JITTER_S:
            return False
        self.offset_s = offset_s
        return True
