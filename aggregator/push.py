"""The operator's client: publish a table, and wait for the aggregator's answer."""

import contextlib
import getpass
import json
import queue
import secrets
import socket
import time
from dataclasses import replace

from aggregator.config import FleetConfig
from aggregator.decisions.effects import REPORT_WITHIN_S
from aggregator.decisions.inputs import digest
from aggregator.decisions.orders import Order
from valleyfill.model import topics
from valleyfill.model.errors import UnavailableError
from valleyfill.model.topics import Connected, Disconnected, LinkEvent, Publish
from valleyfill.runtime.control import Json
from valleyfill.runtime.link import Login, MqttLink

_ANSWER_WITHIN_S = 10.0
_TRIAL_WITHIN_S = 60.0


def push(config: FleetConfig, topic: str, order: Order) -> Json:
    """The last word on it: for a lowered cap, that comes once the vehicles have confirmed."""
    payload = replace(order, by=_user(), id=secrets.token_hex(8), report=True).payload()
    events: queue.SimpleQueue[LinkEvent] = queue.SimpleQueue()
    login = Login(config.operator, config.fleet, f"operator-{secrets.token_hex(4)}", [topics.OPERATOR_RESULT])
    within_s = _TRIAL_WITHIN_S if order.dry_run and topic == topics.OPERATOR_CAP else _ANSWER_WITHIN_S
    until_s, own = time.monotonic() + within_s, digest(payload)
    answer: Json = {}
    with contextlib.closing(MqttLink(login, events.put)) as link, contextlib.suppress(queue.Empty):
        while (left_s := until_s - time.monotonic()) > 0:
            event = events.get(timeout=left_s)
            if isinstance(event, Disconnected):
                if answer:
                    break
                raise UnavailableError(f"No connection to the broker at {config.broker} ({event.reason}).")
            if isinstance(event, Connected):
                link.publish(Publish(topic, payload))
            elif (result := _result(event.payload)).pop("push", None) == own:
                final = result.pop("final", True)
                answer = result | {"ok": result.get("ok") is True, "message": str(result.get("message"))}
                if final:
                    break
                until_s = time.monotonic() + REPORT_WITHIN_S + 5
    if not answer:
        raise UnavailableError(
            f"The aggregator of fleet {config.fleet} did not answer within {within_s:g} s. "
            'Check that "valleyfill-fleet serve" runs and that this login may push, then try again.'
        )
    return answer


def _user() -> str:
    try:
        return f"{getpass.getuser()}@{socket.gethostname()}"
    except (KeyError, OSError):
        return socket.gethostname()


def _result(payload: bytes) -> Json:
    try:
        result = json.loads(payload)
    except (ValueError, RecursionError):
        return {}
    return result if isinstance(result, dict) else {}
