"""The time that slots go by, and whether the agent knows it."""

from valleyfill.model.slots import Now

_PROMPT_S = 2.0
_JITTER_S = 0.25


class Timekeeper:
    """The aggregator's time wins. It is kept against the monotonic clock, so a jump of the wall clock is harmless."""

    def __init__(self, offset_s: float | None) -> None:
        self.offset_s = offset_s
        self.kernel_synchronised = False

    @property
    def trusted(self) -> bool:
        return self.offset_s is not None or self.kernel_synchronised

    def corrected(self, now: Now) -> Now:
        return now if self.offset_s is None else Now(now.mono_s + self.offset_s, now.mono_s)

    def hear(self, aggregator_s: float, asked_mono_s: float, mono_s: float) -> bool:
        """Take the time from the answer to our own request, if it was prompt. True if that changed it."""
        offset_s = aggregator_s - (asked_mono_s + mono_s) / 2
        if mono_s - asked_mono_s > _PROMPT_S or (
            self.offset_s is not None and abs(offset_s - self.offset_s) < _JITTER_S
        ):
            return False
        self.offset_s = offset_s
        return True
