"""The time that slots go by, whether the agent knows it, and how well."""

from dataclasses import replace

from agent.state import HeardClock
from valleyfill.model.slots import Now
from valleyfill.protocol.messages import Grant

PROMPT_S = 2.0
_JITTER_S = 0.25
_DRIFT = 100e-6  # between two crystals, each within 50 ppm
_SPARE_S = 0.75  # of the skew that every edge allows for, after the error of a prompt answer


class AgentClock:
    """The aggregator's time wins. It is kept against the monotonic clock, so a jump of the wall clock is harmless."""

    def __init__(self, offset_s: float | None, heard: HeardClock) -> None:
        self.offset_s = offset_s
        self.heard = heard
        self.kernel_synchronised = False

    @property
    def trusted(self) -> bool:
        return self.offset_s is not None or (self.kernel_synchronised and self.heard.kernel_behind_s is not None)

    def corrected(self, now: Now) -> Now:
        """`now` is as the machine's clocks give it."""
        if self.offset_s is None:
            return Now(now.utc_s + (self.heard.kernel_behind_s or 0.0), now.mono_s)
        return Now(now.mono_s + self.offset_s, now.mono_s)

    def doubt_s(self, utc_s: float) -> float:
        """How much further from each edge to keep, since the clocks have drifted apart."""
        return max(0.0, _DRIFT * (utc_s - self.heard.at_s) - _SPARE_S) if self.heard.at_s else 0.0

    def set_kernel_synchronised(self, synchronised: bool, now: Now) -> bool:
        """True if there is something new to save or to go by."""
        before = (self.trusted, self.heard)
        self.kernel_synchronised = synchronised
        if synchronised and self.offset_s is not None and self.heard.kernel_behind_s is None:
            self.heard = replace(self.heard, kernel_behind_s=now.mono_s + self.offset_s - now.utc_s)
        return (self.trusted, self.heard) != before

    def hear(self, grant: Grant, asked_mono_s: float | None, now: Now) -> bool:
        """Take the time from a prompt answer to our own request. True if the time has changed.

        A grant of another clock may be applied only if `heard` names that clock afterwards.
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
