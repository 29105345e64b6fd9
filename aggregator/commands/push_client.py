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
from aggregator.operator.caps_and_prices import digest
from aggregator.operator.envelope import Envelope
from aggregator.operator.push_results import REPORT_WITHIN_S
from valleyfill.model.errors import UnavailableError
from valleyfill.protocol import topics
from valleyfill.protocol.link_events import Connected, Disconnected, LinkEvent, Publish, Received
from valleyfill.runtime.broker_config import Broker
from valleyfill.runtime.command_socket import Json
from valleyfill.runtime.mqtt_link import Login, MqttLink

_ANSWER_WITHIN_S = 10.0
_DRY_RUN_WITHIN_S = 60.0


def push(config: FleetConfig, topic: str, envelope: Envelope) -> Json:
    """Send a push, and return the aggregator's final answer. For a lowered cap, that comes once vehicles confirm."""
    payload = replace(envelope, by=_user(), id=secrets.token_hex(8), report=True).payload()
    events: queue.SimpleQueue[LinkEvent] = queue.SimpleQueue()
    login = Login(config.operator, config.fleet, f"operator-{secrets.token_hex(4)}", [topics.OPERATOR_RESULT])
    within_s = _DRY_RUN_WITHIN_S if envelope.dry_run and topic == topics.OPERATOR_CAP else _ANSWER_WITHIN_S
    own = digest(payload)
    answer: Json = {}
    with contextlib.closing(MqttLink(login, events.put)) as link, contextlib.suppress(queue.Empty):
        can_hear = _await_subscription(events, config.operator)
        link.publish(Publish(topic, payload))
        if not can_hear:
            # It is sent all the same, since a lower cap must not wait for the means to report on it.
            raise UnavailableError(
                f"The push was sent, but its answer cannot be heard: the broker at {config.broker} has refused, or not "
                f"answered, the subscription to {topics.OPERATOR_RESULT}. Check this login's rights in its ACL. "
                '"valleyfill-fleet pushes" shows whether the push was carried out.'
            )
        until_s = time.monotonic() + within_s
        while (left_s := until_s - time.monotonic()) > 0:
            event = events.get(timeout=left_s)
            if isinstance(event, Disconnected):
                if answer:
                    break
                raise UnavailableError(
                    f"No connection to the broker at {config.broker} ({event.reason}). It was lost after the push was "
                    'sent: "valleyfill-fleet pushes" shows whether that was carried out.'
                )
            if isinstance(event, Received) and (result := _result(event.payload)).pop("push", None) == own:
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


def _await_subscription(events: queue.SimpleQueue[LinkEvent], broker: Broker) -> bool:
    """False if the broker has taken the login, but has not granted the subscription."""
    until_s = time.monotonic() + _ANSWER_WITHIN_S
    logged_in = False
    with contextlib.suppress(queue.Empty):
        while (left_s := until_s - time.monotonic()) > 0:
            event = events.get(timeout=left_s)
            if isinstance(event, Disconnected):
                raise UnavailableError(f"No connection to the broker at {broker} ({event.reason}).")
            if isinstance(event, Connected):
                return True
            logged_in = True
    if not logged_in:
        raise UnavailableError(f"No connection to the broker at {broker} (no answer). Nothing was sent.")
    return False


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
