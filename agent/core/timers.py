"""When the agent next reviews its plan, and when it next saves its state."""

import math

from valleyfill.model.needs import Needs
from valleyfill.model.slots import Now

SOON_S = 1.0
REVIEW_S = 60.0  # between reviews while charging
SAVE_S = 300.0  # between saves while charging, to spare the SD card
PAST_S = 1e-3  # a timer fires just after its instant, whatever the rounding
# A review comes this long before the current is turned down, so that a slow car can book more and go on unbroken.
_LAST_LOOK_S = 10.0


class AgentTimers:
    """Two deadlines on the monotonic clock. Events bring them forward, and both are due at the start."""

    def __init__(self) -> None:
        self.review_s = 0.0
        self.save_s = 0.0

    def review_by(self, mono_s: float) -> None:
        self.review_s = min(self.review_s, mono_s)

    def save_by(self, mono_s: float) -> None:
        self.save_s = min(self.save_s, mono_s)

    def review_now(self) -> None:
        self.review_s = 0.0

    def save_now(self) -> None:
        self.save_s = 0.0

    def review_and_save_now(self) -> None:
        self.review_now()
        self.save_now()

    def put_off_save(self, mono_s: float = math.inf) -> None:
        self.save_s = mono_s

    def restart_review(self, now: Now, slot_s: int, lead_s: float) -> None:
        """With nothing else to prompt it, there is one review in each slot, shortly before its end."""
        wait_s = (-now.utc_s - lead_s - _LAST_LOOK_S) % slot_s
        self.review_s = now.mono_s + (wait_s if wait_s > 1 else wait_s + slot_s)

    def review_when_needs_change(self, now: Now, needs: Needs, resting_until_s: float) -> None:
        """They change by themselves at the next departure, and when the car is due another offer."""
        if needs.stays:
            self.review_by(now.mono_s + max(needs.stays[0].end_s - now.utc_s, 0) + PAST_S)
        if resting_until_s > now.utc_s:
            self.review_by(now.mono_s + resting_until_s - now.utc_s + PAST_S)

    def review_at_next_slot(self, now: Now, slot_s: int) -> None:
        self.review_by(now.mono_s + -now.utc_s % slot_s + PAST_S)
