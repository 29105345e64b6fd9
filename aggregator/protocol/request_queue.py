"""Where hellos and requests wait their turn. All other messages go first, since they do not come here."""

import itertools
from collections import OrderedDict

from valleyfill.protocol import codec, topics
from valleyfill.protocol.link_events import Publish, Received
from valleyfill.protocol.messages import Busy, Confirm, Draw

MAX_WAITING = 2000
_MAX_BYTES = 8_000_000
_SMALL_BYTES = 300
_DRAW_MARK = codec.mark_of(Draw)
_CONFIRM_MARK = codec.mark_of(Confirm)
_INVITED_EACH_S = 1000  # the rate at which those who are refused come back
_LEAST_RETRY_S = 2.0
_MOST_RETRY_S = 300.0


def is_question(event: Received) -> bool:
    """Whether a message is a hello or a request. It is not decoded, since an overload leaves no time for that."""
    payload = event.payload
    goes_first = len(payload) < _SMALL_BYTES and (_CONFIRM_MARK in payload or _DRAW_MARK in payload)
    return event.topic.endswith("/request") and not goes_first


class RequestQueue:
    """A bounded queue of questions. When it is full, vehicles are told to ask again later."""

    def __init__(self) -> None:
        self._waiting: OrderedDict[str, list[Received]] = OrderedDict()  # by vehicle
        self._count = 0
        self._bytes = 0
        self._invited_until_s = 0.0

    def __len__(self) -> int:
        return self._count

    def enter(self, event: Received, mono_s: float) -> Publish | None:
        """Returns a refusal if it is full. Each names a later time than the last, so that not all return at once."""
        vehicle = event.topic.split("/")[1]
        if self._count < MAX_WAITING and self._bytes < _MAX_BYTES:
            self._waiting.setdefault(vehicle, []).append(event)
            self._count += 1
            self._bytes += len(event.payload)
            return None
        retry_s = min(max(_LEAST_RETRY_S, self._invited_until_s + 1 / _INVITED_EACH_S - mono_s), _MOST_RETRY_S)
        self._invited_until_s = mono_s + retry_s
        return Publish(topics.vehicle(vehicle, "grant"), codec.pack(Busy(retry_s)))

    def take(self, vehicles: int) -> list[Received]:
        return [event for vehicle in list(itertools.islice(self._waiting, vehicles)) for event in self._of(vehicle)]

    def take_before(self, event: Received) -> list[Received]:
        """A last will must not overtake its vehicle's question, which would then show it as alive."""
        return self._of(event.topic.split("/")[1]) if event.topic.endswith("/online") else []

    def _of(self, vehicle: str) -> list[Received]:
        events = self._waiting.pop(vehicle, [])
        self._count -= len(events)
        self._bytes -= sum(len(event.payload) for event in events)
        return events
