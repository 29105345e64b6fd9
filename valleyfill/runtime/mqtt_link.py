"""The link to the broker. It reconnects by itself, and its callbacks only hand events on."""

import contextlib
import logging
import threading
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Protocol

from paho.mqtt import client as mqtt

from valleyfill.protocol.link_events import Disconnected, LinkEvent, Publish, Received
from valleyfill.protocol.subscriptions import Subscriptions
from valleyfill.runtime.broker_config import Broker
from valleyfill.runtime.broker_errors import explain, explain_close, explain_hang_up, explain_login
from valleyfill.runtime.mqtt_connection import Connection

_KEEPALIVE_S = 60
_RETRY_S = (1, 5)
_BRIEF_S = 10.0  # a connection that the broker ends this soon, over something unanswered, counts as a failed try
_MAX_UNACKNOWLEDGED = 5000
_MAX_BACKLOG = 5000  # more wait at the broker
_PATIENCE_S = 2.0
_log = logging.getLogger(__name__)


@dataclass(frozen=True, slots=True)
class Login:
    """All that a link needs to connect: the broker, the client's name, its subscriptions and its last will."""

    broker: Broker
    fleet: str
    client: str
    topics: Sequence[str]  # `Connected` waits until the broker has granted all of these
    will: Publish | None = None
    outside: Sequence[str] = ()  # whole topics, beyond the fleet's root; they are optional too
    optional: Sequence[str] = ()  # a refusal of these is reported, and holds nothing up
    # Gets each message's topic and size, on the link's own thread. False drops the message.
    flood_filter: Callable[[str, int], bool] | None = None
    handle: Callable[[LinkEvent], None] | None = None  # for a daemon's second link, whose events are not the fleet's


class Link(Protocol):
    """What a daemon needs of its connection to a broker."""

    def publish(self, message: Publish) -> None: ...

    def subscribe(self, topic: str) -> None: ...

    def unsubscribe(self, topic: str) -> None: ...

    def subscribe_outside(self, topic: str) -> None: ...

    def unsubscribe_outside(self, topic: str) -> None: ...

    def set_will(self, will: Publish) -> None: ...

    def close(self) -> None: ...


class MqttLink:
    """A `Link` to a real broker, kept up by a thread of its own.

    Topics are relative to the fleet's root. `LinkEvent` gives the order of the events.
    """

    def __init__(
        self, login: Login, deliver: Callable[[LinkEvent], None], backlog: Callable[[], int] = lambda: 0
    ) -> None:
        """`backlog` gives how many events are delivered and not yet handled."""
        self._login = login
        self._deliver = deliver
        self._backlog = backlog
        self._root = f"valleyfill/{login.fleet}/"
        self._tls = login.broker.tls_context() if login.broker.tls else None
        self._password = login.broker.password() if login.broker.username else None
        if login.broker.warning:
            _log.warning("%s", login.broker.warning)
        self._lock = threading.RLock()  # guards all the fields below
        self._acknowledged = threading.Condition(self._lock)
        self._changed = threading.Condition(self._lock)
        self._subscriptions = Subscriptions(
            required=[self._root + topic for topic in login.topics],
            optional=[*(self._root + topic for topic in login.optional), *login.outside],
        )
        self._asked: dict[int | None, tuple[str, ...]] = {}  # by the SUBSCRIBE's packet id
        self._unacknowledged = 0
        self._largest = (0, "")  # the size and topic of a message sent on this connection
        self._logged_in = False
        self._stuck = False
        self._flushing = False
        self._closed = False
        self._will_is_old = False
        self._client = self._new_client()
        self._thread = threading.Thread(target=self._stay_connected, daemon=True)
        self._thread.start()

    def publish(self, message: Publish) -> None:
        self.publish_outside(Publish(self._root + message.topic, message.payload, message.retain))

    def publish_outside(self, message: Publish) -> None:
        """Publish on a whole topic, which may lie beyond the fleet's root.

        The message is dropped while the broker is away or stuck: both daemons repeat what matters, and a backlog goes
        stale.
        """
        if self._unacknowledged >= _MAX_UNACKNOWLEDGED and not self._stuck:
            self.flush(_PATIENCE_S, _MAX_UNACKNOWLEDGED // 2)
        with self._lock:
            self._stuck = self._unacknowledged >= _MAX_UNACKNOWLEDGED // (2 if self._stuck else 1)
            if self._stuck or not self._logged_in:
                return
            self._unacknowledged += 1
            self._largest = max(self._largest, (len(message.payload), message.topic))
            client = self._client
        # Outside the lock, since paho holds one of its own while it reports an acknowledgement.
        client.set_option("TCP_QUICKACK")
        client.publish(message.topic, message.payload, 1, message.retain)

    def subscribe(self, topic: str) -> None:
        """Add an optional subscription: see `Login.optional`."""
        self.subscribe_outside(self._root + topic)

    def unsubscribe(self, topic: str) -> None:
        self.unsubscribe_outside(self._root + topic)

    def subscribe_outside(self, topic: str) -> None:
        """Like `subscribe`, for a whole topic."""
        with self._lock:
            self._subscriptions.add(topic)
            self._follow_subscriptions()

    def unsubscribe_outside(self, topic: str) -> None:
        with self._lock:
            self._subscriptions.remove(topic)
            if self._logged_in:
                self._client.unsubscribe(topic)
            self._follow_subscriptions()

    def set_will(self, will: Publish) -> None:
        """A broker takes a will only with a login, so the link logs out, which discards the old one, and in again."""
        self.flush(_PATIENCE_S)
        with self._lock:
            self._login = replace(self._login, will=will)
            self._will_is_old = True
            self._changed.notify_all()

    def flush(self, timeout_s: float, but: int = 0) -> bool:
        """Wait until the broker has answered every subscription, and at most `but` messages are unacknowledged."""

        def done() -> bool:
            return not self._logged_in or (self._unacknowledged <= but and self._subscriptions.all_answered)

        with self._lock:
            self._flushing = True
            in_time = self._acknowledged.wait_for(done, timeout_s)
            self._flushing = False
        return in_time

    def close(self) -> None:
        self.flush(_PATIENCE_S)
        with self._lock:
            self._closed = True
            self._changed.notify_all()
        self._thread.join(_PATIENCE_S)

    def _new_client(self) -> Connection:
        login = self._login
        self._will_is_old = False
        client = Connection(f"valleyfill:{login.fleet}:{login.client}", self._tls, self._on_end)
        if login.broker.username:
            client.username_pw_set(login.broker.username, self._password)
        if login.will:
            client.will_set(self._root + login.will.topic, login.will.payload, qos=1, retain=login.will.retain)
        client.on_connect = self._on_connect
        client.on_subscribe = self._on_subscribe
        client.on_message = self._on_message
        client.on_publish = self._on_publish
        return client

    def _stay_connected(self) -> None:
        pause_s, longest_s = _RETRY_S
        while not self._closed:
            reason, worked = self._connect_once()
            if self._closed:
                return
            self._deliver(Disconnected(reason))
            if worked:
                pause_s = _RETRY_S[0]
            with self._lock:
                self._changed.wait_for(lambda: self._closed, pause_s)
                self._client = self._new_client()
            pause_s = min(2 * pause_s, longest_s)

    def _connect_once(self) -> tuple[str, bool]:
        """Why the connection failed or ended, and whether it had worked until then."""
        client = self._client
        broker = self._login.broker
        try:
            client.connect(broker.host, broker.port, _KEEPALIVE_S)
            client.loop_start()
        except Exception as error:  # whatever it was, the daemon needs another try
            return explain(error), False
        started_s = time.monotonic()
        with self._lock:
            while not (client.ended or self._closed or self._will_is_old):
                wait_s = self._subscriptions.due_s() - time.monotonic()
                if wait_s <= 0 or not self._changed.wait(min(wait_s, threading.TIMEOUT_MAX)):
                    self._follow_subscriptions()
            was_logged_in = self._logged_in
            unanswered = self._describe_unanswered() if time.monotonic() - started_s < _BRIEF_S else ""
            self._forget_connection()
            if not client.ended:
                client.disconnect()
                self._changed.wait_for(lambda: client.ended, _PATIENCE_S)
        if self._will_is_old:
            return "logging in again, with a new last will", True
        if not was_logged_in:
            return client.fault or explain_close(broker.tls, bool(broker.certificate)), False
        return client.fault or explain_hang_up(unanswered), not unanswered

    def _describe_unanswered(self) -> str:
        if self._unacknowledged:
            size, topic = self._largest
            return f"messages of up to {size} bytes, on {topic}"
        return "".join(f"a subscription to {', '.join(names)}" for names in list(self._asked.values())[:1])

    def _forget_connection(self) -> None:
        self._subscriptions.on_hang_up(time.monotonic())
        self._asked = {}
        self._logged_in = False
        self._unacknowledged = 0
        self._largest = (0, "")
        self._acknowledged.notify_all()

    def _follow_subscriptions(self) -> None:
        for names in self._subscriptions.to_ask(time.monotonic()):
            packet_id = self._client.subscribe([(name, 1) for name in names])[1]
            self._asked[packet_id] = names
        for event in self._subscriptions.news():
            self._deliver(event)
        self._changed.notify_all()
        self._acknowledged.notify_all()

    def _on_connect(self, client: Any, _data: Any, _flags: Any, reason: Any, _properties: Any) -> None:
        if reason.is_failure:
            client.fault = explain_login(str(reason), reason.value)
            return
        client.set_option("TCP_NODELAY")
        with self._lock:
            if not self._closed:
                self._logged_in = True
                self._deliver(self._subscriptions.on_login())
                self._follow_subscriptions()

    def _on_subscribe(self, client: Any, _data: Any, packet_id: int, reasons: Any, _properties: Any) -> None:
        client.set_option("TCP_QUICKACK")
        granted = [not reason.is_failure for reason in reasons]
        with self._lock:
            self._subscriptions.on_answer(self._asked.pop(packet_id, ()), granted, time.monotonic())
            self._follow_subscriptions()

    def _on_message(self, client: Any, _data: Any, message: mqtt.MQTTMessage) -> None:
        if message.retain:
            with self._lock:
                self._subscriptions.on_retained(time.monotonic())
        with contextlib.suppress(UnicodeDecodeError):
            topic = message.topic.removeprefix(self._root)
            flood_filter = self._login.flood_filter
            if flood_filter is None or flood_filter(topic, len(message.payload)):
                client.set_option("TCP_QUICKACK")
                # The ACKs that a flush waits for come behind these messages, and meanwhile nobody handles any.
                while self._backlog() >= _MAX_BACKLOG * (4 if self._flushing else 1):
                    time.sleep(0.01)
                self._deliver(Received(topic, bytes(message.payload), bool(message.retain)))

    def _on_publish(self, client: Any, *_: Any) -> None:
        client.set_option("TCP_QUICKACK")
        with self._lock:
            self._unacknowledged -= 1
            self._acknowledged.notify_all()

    def _on_end(self) -> None:
        with self._lock:
            self._changed.notify_all()
