"""The driver's phone, with the notices that the agent's own causes and timing would have sent to it."""

import math
from collections.abc import Callable

from agent.core import Agent
from agent.driver.notices.causes import causes
from agent.driver.notices.timing import NoticeTiming
from agent.state import Notice
from simulator.life.calendar import Alarm, Calendar
from simulator.life.diary import Diary
from valleyfill.model.slots import Now

_SOON_S = 15.0
_PENDING_S = 125.0  # between looks while a notice waits to be sent or taken back
_AFTER_NEWS_S = 600.0  # the least time between two looks that only a save has prompted
_QUIET_S = 1800.0


class Phone:
    """Stands in for the agent's `Notifier`. It looks for causes less often, so a notice may be minutes later."""

    def __init__(self, calendar: Calendar, diary: Diary, now: Callable[[], Now]) -> None:
        self._calendar = calendar
        self._diary = diary
        self._now = now
        self._agent: Agent | None = None
        self._timing = NoticeTiming()
        self._alarm = Alarm(calendar, self._look)
        self._looked_s = -math.inf
        self.on_notice: Callable[[Notice], None] = lambda _: None
        self.on_sent: Callable[[], None] = lambda: None

    def attach(self, agent: Agent | None) -> None:
        self._agent = agent
        if agent:
            self._timing = NoticeTiming(agent.snapshot(self._now()).car.notices)
            self.look_soon()

    def look_soon(self) -> None:
        self._alarm.set_by(self._calendar.now_s + _SOON_S)

    def on_save(self) -> None:
        """Whatever is news to the agent gets saved, but so does each five minutes of a charge."""
        self._alarm.set_by(max(self._calendar.now_s + _SOON_S, self._looked_s + _AFTER_NEWS_S))

    def _look(self) -> None:
        if not (agent := self._agent):
            return
        now = self._now()
        timing = self._timing
        before = timing.told
        found = causes(agent.snapshot(now), {})
        deliveries = timing.due(found, now.mono_s)
        if deliveries:
            timing.on_sent(deliveries, len(deliveries), now.mono_s)
        agent.on_notices(timing.told, just_sent=bool(deliveries))
        told = {notice.key for notice in timing.told}
        for notice in before:
            if notice.key not in told:
                self._diary.end_warning(notice.key)
        for notice, cleared in deliveries:
            self._diary.note(f'Notice: "{"No longer so: " if cleared else ""}{notice.text}"')
            if not cleared:
                self._diary.raise_warning(notice.key)
                self.on_notice(notice)
        waits_s = [cause.wait_s + 1 for key, cause in found.items() if key not in told and cause.wait_s < math.inf]
        pending = waits_s or not told <= found.keys()
        self._looked_s = self._calendar.now_s
        self._alarm.set(self._looked_s + (min([_PENDING_S, *waits_s]) if pending else _QUIET_S))
        if deliveries:
            self.on_sent()
