"""The operator's client: publish a table, and wait for the aggregator's answer."""

import contextlib
import json
import queue
import secrets
import time

from aggregator.config import FleetConfig
from aggregator.decisions.inputs import digest
from valleyfill.model import topics
from valleyfill.model.errors import UnavailableError
from valleyfill.model.topics import Connected, Disconnected, LinkEvent, Publish
from valleyfill.runtime.control import Json
from valleyfill.runtime.link import Login, MqttLink

_ANSWER_WITHIN_S = 10.0


def push(config: FleetConfig, topic: str, payload: bytes) -> Json:
    events: queue.SimpleQueue[LinkEvent] = queue.SimpleQueue()
    login = Login(config.operator, config.fleet, f"operator-{secrets.token_hex(4)}", [topics.OPERATOR_RESULT])
    until_s = time.monotonic() + _ANSWER_WITHIN_S
    with contextlib.closing(MqttLink(login, events.put)) as link, contextlib.suppress(queue.Empty):
        while (left_s := until_s - time.monotonic()) > 0:
            event = events.get(timeout=left_s)
            if isinstance(event, Disconnected):
                raise UnavailableError(f"No connection to the broker at {config.broker} ({event.reason}).")
            if isinstance(event, Connected):
                link.publish(Publish(topic, payload))
            elif (result := _result(event.payload)).get("push") == digest(payload):
                return {"ok": result.get("ok") is True, "message": str(result.get("message"))}
    raise UnavailableError(
        f"The aggregator of fleet {config.fleet} did not answer within {_ANSWER_WITHIN_S:g} s. "
        'Check that "valleyfill-fleet serve" runs and that this login may push, then try again.'
    )


def _result(payload: bytes) -> Json:
    try:
        result = json.loads(payload)
    except (ValueError, RecursionError):
        return {}
    return result if isinstance(result, dict) else {}
