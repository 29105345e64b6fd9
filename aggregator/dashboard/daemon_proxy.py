"""The page's one way to the daemon. Work is handed to the daemon's thread, and its errors come back here."""

import queue
from collections.abc import Callable
from typing import TypeVar

from aggregator.daemon import FleetDaemon
from aggregator.operator.envelope import Envelope
from aggregator.snapshot import FleetSnapshot
from valleyfill.model.errors import UnavailableError
from valleyfill.runtime.command_socket import Json

_T = TypeVar("_T")
_SNAPSHOT_WITHIN_S = 5.0
_RESULT_WITHIN_S = 60.0


class DaemonProxy:
    def __init__(self, daemon: FleetDaemon, hand_over: Callable[[Callable[[], None]], None]) -> None:
        self._daemon = daemon
        self._hand_over = hand_over

    def snapshot(self) -> FleetSnapshot:
        def take(reply: Callable[[FleetSnapshot], None]) -> None:
            reply(self._daemon.snapshot())

        return self._ask(take, _SNAPSHOT_WITHIN_S)

    def push(self, topic: str, envelope: Envelope) -> Json:
        payload = envelope.payload()
        return self._ask(lambda reply: self._daemon.push(topic, payload, reply), _RESULT_WITHIN_S)

    def _ask(self, work: Callable[[Callable[[_T], None]], None], within_s: float) -> _T:
        replies: queue.SimpleQueue[_T | Exception] = queue.SimpleQueue()

        def call() -> None:
            try:
                work(replies.put)
            except Exception as error:
                replies.put(error)

        self._hand_over(call)
        try:
            reply = replies.get(timeout=within_s)
        except queue.Empty:
            raise UnavailableError("The aggregator did not answer in time. Look at its log.") from None
        if isinstance(reply, Exception):
            raise reply
        return reply
