"""Calls each feed when it is due, off the daemon's thread, and gives the core what comes back."""

import logging
import math
import random
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from aggregator.feeds import timing, web
from aggregator.feeds.config import Feed
from aggregator.feeds.fetch import fetch
from aggregator.feeds.web import FeedError
from aggregator.operator.fed import FeedRead, FeedReport
from valleyfill.model.tables import Table
from valleyfill.runtime.fault_log import FaultLog
from valleyfill.runtime.files import Watch
from valleyfill.runtime.loop import Host

_GIVE_UP_S = 5 * web.WITHIN_S  # on a call that has not returned
_log = logging.getLogger(__name__)


@dataclass(slots=True)
class _Called:
    """How things stand with one feed."""

    feed: Feed
    token_watch: Watch
    due_s: float = -math.inf
    call: object = None  # the one under way
    has_answered: bool = False
    failures: int = 0
    error: FeedError | None = None


class FeedCaller:
    """Each feed has its own times, so one that hangs holds up neither the others nor any booking."""

    def __init__(self, host: Host, tell: Callable[[FeedRead], object]) -> None:
        self._host = host
        self._tell = tell
        self._fault_log = FaultLog(_log)
        self._feeds: dict[Feed, _Called] = {}
        self._dice = random.Random()

    def follow(self, feeds: Sequence[Feed]) -> None:
        """A new feed is called at once. So is one that was refused, once its token has changed."""
        known = self._feeds
        self._feeds = {feed: known.get(feed) or _Called(feed, _token_watch(feed)) for feed in feeds}
        for called in self._feeds.values():
            if called.token_watch.changed() and called.error and called.error.needs_a_person and not called.call:
                called.due_s = -math.inf

    def step(self) -> float:
        """Start the calls that are due, and return the monotonic time of the next."""
        for called in self._feeds.values():
            if self._host.clock.now().mono_s < called.due_s:
                continue
            if called.call:
                self._finish(called, FeedError("It does not answer in time."))
            else:
                self._start(called)
        return min((called.due_s for called in self._feeds.values()), default=math.inf)

    def reports(self) -> tuple[FeedReport, ...]:
        now = self._host.clock.now()
        return tuple(
            FeedReport(
                source=feed.source,
                title=feed.title,
                use=feed.use,
                has_answered=called.has_answered,
                problem=str(called.error or ""),
                needs_a_person=bool(called.error and called.error.needs_a_person),
                next_call_s=now.utc_s + (0.0 if called.call else max(0.0, called.due_s - now.mono_s)),
            )
            for feed, called in self._feeds.items()
        )

    def _start(self, called: _Called) -> None:
        now = self._host.clock.now()
        call = object()
        called.call = call
        called.due_s = now.mono_s + _GIVE_UP_S

        def work() -> Callable[[], None]:
            outcome: Table | FeedError
            try:
                outcome = fetch(called.feed, now.utc_s)
            except FeedError as error:
                outcome = error
            except Exception as error:
                # Its text and its trace are left out, since they may hold the token.
                outcome = FeedError(f"Its answer could not be read ({type(error).__name__}).")

            def finish() -> None:
                if called.call is call and self._feeds.get(called.feed) is called:
                    self._finish(called, outcome)

            return finish

        self._host.in_background(work)

    def _finish(self, called: _Called, outcome: Table | FeedError) -> None:
        now = self._host.clock.now()
        feed = called.feed
        called.call = None
        called.has_answered = True
        if isinstance(outcome, FeedError):
            called.error = outcome
            called.failures += 1
            called.due_s = now.mono_s + timing.after_failure_s(outcome, called.failures, self._dice.random())
            self._fault_log.report_anew(feed.use.key, f"The feed {feed.title} gives nothing. {outcome}")
            return
        called.error = None
        called.failures = 0
        called.due_s = now.mono_s + timing.after_answer_s(feed, outcome, now.utc_s, self._dice.random())
        self._fault_log.report(feed.use.key, "")
        if outcome.spans:
            self._tell(FeedRead(feed.use.key, outcome))


def _token_watch(feed: Feed) -> Watch:
    return Watch([feed.token_file.path] if feed.token_file else [])
