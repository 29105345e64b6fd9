"""Notices an agent that asks the aggregator without end, which would also slow a run to a crawl."""

from collections import deque

from simulator.life.calendar import Calendar
from simulator.life.diary import Diary
from simulator.life.tally import LifeTally
from valleyfill.model.slots import DAY_S, HOUR_S

_TOO_MANY = ((120, 180.0), (600, 3 * HOUR_S))  # messages, within seconds
_ANSWERED_S = 1.0
_REST_S = 600.0


class RunawayGuard:
    """Counts it as a failure, once, and from then on lets the agent rest after each request."""

    def __init__(self, calendar: Calendar, diary: Diary, tally: LifeTally) -> None:
        self._calendar = calendar
        self._diary = diary
        self._tally = tally
        self._sent_s: deque[float] = deque(maxlen=_TOO_MANY[-1][0])
        self._tripped = False

    def on_request(self) -> None:
        calendar = self._calendar
        sent_s = self._sent_s
        sent_s.append(calendar.now_s)
        for count, within_s in _TOO_MANY:
            if not self._tripped and len(sent_s) >= count and (seconds := calendar.now_s - sent_s[-count]) < within_s:
                self._tripped = True
                text = f"On {calendar.words(calendar.now_s)} {self._diary.vehicle} had sent {count} in {seconds:.0f} s."
                story = self._diary.story(calendar.now_s - DAY_S)
                self._tally.fail(calendar.seed, "runaway", "requests and confirmations without end", text, story)

    def rests_until_s(self, slot_s: int) -> float:
        """For an agent that offers no current. No rest goes past the start of a slot."""
        now_s = self._calendar.now_s
        if not self._tripped or now_s - self._sent_s[-1] > _ANSWERED_S:
            return 0.0
        return min(now_s + _REST_S, (now_s // slot_s + 1) * slot_s)
