"""Listens to the sources that come over MQTT, on the fleet's broker or on others."""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass, field

from aggregator.config import FleetConfig
from aggregator.config_meters import Published
from firmware_bridge.site_meters.dimming import SignalTopic, TopicSignal
from firmware_bridge.site_meters.measurement import MeterError, Outcome
from firmware_bridge.site_meters.topic_meter import TopicMeter
from valleyfill.model.errors import InputError
from valleyfill.protocol.link_events import Disconnected, LinkEvent, Received, Refused, Subscribing
from valleyfill.runtime.broker_config import Broker
from valleyfill.runtime.loop import Host
from valleyfill.runtime.mqtt_link import Link, Login

_RETRY_S = 5.0


@dataclass(frozen=True, slots=True)
class _Listener:
    reader: TopicMeter | TopicSignal
    report: Callable[[Outcome], None]


@dataclass(slots=True)
class _Feed:
    """One login at a broker, and those who listen through it."""

    broker: Broker
    link: Link | None = None  # None until its secrets could be read
    listeners: dict[str, _Listener] = field(default_factory=dict)
    topics: set[str] = field(default_factory=set)
    down: str = ""  # why there is no connection
    refused: tuple[str, ...] = ()
    retry_s: float = -math.inf

    def problem(self, listener: _Listener) -> MeterError | None:
        if self.down:
            return MeterError(self.down)
        if refused := sorted(listener.reader.topics.intersection(self.refused)):
            fix = "let the aggregator's login read it, in the broker's ACL"
            return MeterError(f"the broker at {self.broker} refuses the subscription to {refused[0]}: {fix}")
        return None


class Listeners:
    def __init__(self, host: Host, config: FleetConfig, link: Link | None) -> None:
        self._host = host
        self._fleet = config.fleet
        self._fleet_feed = _Feed(config.broker, link)
        self._lent = link  # the daemon closes it
        self._feeds = [self._fleet_feed]

    def add(self, name: str, source: Published, report: Callable[[Outcome], None]) -> None:
        feed = self._feed_for(source.broker)
        mono_s = self._host.clock.now().mono_s
        setup = source.topics
        reader = TopicSignal(setup, mono_s) if isinstance(setup, SignalTopic) else TopicMeter(setup, mono_s)
        feed.listeners[name] = _Listener(reader, report)
        if feed.link:
            for topic in sorted(reader.topics):
                if topic in feed.topics:
                    feed.link.unsubscribe_outside(topic)  # so that a retained message comes again
                feed.link.subscribe_outside(topic)
        feed.topics |= reader.topics

    def remove(self, name: str) -> None:
        feed = next(feed for feed in self._feeds if name in feed.listeners)
        del feed.listeners[name]
        wanted = {topic for listener in feed.listeners.values() for topic in listener.reader.topics}
        if feed.link:
            for topic in sorted(feed.topics - wanted):
                feed.link.unsubscribe_outside(topic)
        feed.topics = wanted

    def close_unused(self) -> None:
        for feed in [feed for feed in self._feeds if not feed.listeners and feed is not self._fleet_feed]:
            self._feeds.remove(feed)
            if feed.link:
                self._host.in_background(functools.partial(_close, feed.link))

    def take(self, event: LinkEvent) -> bool:
        return self._on_event(self._fleet_feed, event)

    def step(self, mono_s: float) -> float:
        due_s = math.inf
        for feed in self._feeds:
            if feed.listeners and feed.link is None:
                self._connect(feed, mono_s)
                due_s = min(due_s, math.inf if feed.link else feed.retry_s)
            for listener in feed.listeners.values():
                _report_if_due(feed, listener, mono_s)
                due_s = min(due_s, listener.reader.due_s)
        return due_s

    def close(self) -> None:
        for feed in self._feeds:
            if feed.link and feed.link is not self._lent:
                feed.link.close()

    def _feed_for(self, broker: Broker | None) -> _Feed:
        if broker is None:
            return self._fleet_feed
        # One login must not be used twice at once. A feed whose last listener has just left has the old settings.
        for feed in self._feeds:
            if feed.broker == broker or (feed.listeners and feed.broker.has_login_of(broker)):
                return feed
        self._feeds.append(_Feed(broker))
        return self._feeds[-1]

    def _connect(self, feed: _Feed, mono_s: float) -> None:
        if mono_s < feed.retry_s:
            return
        client = f"meters:{feed.broker.username}"
        handle = functools.partial(self._on_own_link, feed)
        try:
            login = Login(feed.broker, self._fleet, client, topics=(), outside=sorted(feed.topics), handle=handle)
            feed.link = self._host.connect(login)
        except InputError as error:
            feed.retry_s = mono_s + _RETRY_S
            self._lose(feed, str(error))

    def _on_own_link(self, feed: _Feed, event: LinkEvent) -> None:
        self._on_event(feed, event)

    def _on_event(self, feed: _Feed, event: LinkEvent) -> bool:
        if isinstance(event, Received):
            if event.topic not in feed.topics:
                return False
            mono_s = self._host.clock.now().mono_s
            for listener in feed.listeners.values():
                if event.topic in listener.reader.topics:
                    listener.reader.take(event.topic, event.payload, event.retained, mono_s)
                    if isinstance(listener.reader, TopicSignal):  # each of its messages counts
                        _report_if_due(feed, listener, mono_s)
            return True
        if isinstance(event, Disconnected):
            self._lose(feed, f"there is no connection to the broker at {feed.broker} ({event.reason})")
        elif isinstance(event, Subscribing):
            feed.down = ""
            self._start_afresh(feed)
        elif isinstance(event, Refused):
            feed.refused = event.filters
            self._report_problems(feed)
        return False

    def _lose(self, feed: _Feed, why: str) -> None:
        feed.down = why
        self._start_afresh(feed)
        self._report_problems(feed)

    def _start_afresh(self, feed: _Feed) -> None:
        for listener in feed.listeners.values():
            listener.reader.start_afresh(self._host.clock.now().mono_s)

    def _report_problems(self, feed: _Feed) -> None:
        for listener in feed.listeners.values():
            if problem := feed.problem(listener):
                listener.report(problem)


def _report_if_due(feed: _Feed, listener: _Listener, mono_s: float) -> None:
    if mono_s >= listener.reader.due_s and (found := listener.reader.poll(mono_s)) is not None:
        listener.report((feed.problem(listener) or found) if isinstance(found, MeterError) else found)


def _close(link: Link) -> Callable[[], None]:
    link.close()
    return lambda: None
