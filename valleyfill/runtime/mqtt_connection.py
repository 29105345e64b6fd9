"""One connection to the broker, from the login to its end.

Each is a new paho client. An old one would send again all that was not acknowledged, however stale, and an error on its
thread would end it with no word.
"""

import contextlib
import logging
import socket
import ssl
from collections.abc import Callable
from typing import Any

from paho.mqtt import client as mqtt
from paho.mqtt.enums import CallbackAPIVersion, MQTTErrorCode

from valleyfill.runtime.broker_errors import explain

_KEEPALIVE_TIMEOUT = 141  # MQTT's reason code
_log = logging.getLogger(__name__)


class _Alerts(logging.Logger):
    """A logger that catches TLS alerts.

    With TLS 1.3 a broker refuses a certificate after the handshake, and paho tells that only to its logger.
    """

    reason = ""

    def log(self, level: int, msg: object, *args: object, **options: Any) -> None:
        if args and isinstance(args[-1], ssl.SSLError) and "ALERT" in str(args[-1]):
            self.reason = explain(args[-1])


class Connection(mqtt.Client):
    """A paho client that never reconnects, and that says when and why it has ended."""

    def __init__(self, client_id: str, tls: ssl.SSLContext | None, on_end: Callable[[], None]) -> None:
        super().__init__(CallbackAPIVersion.VERSION2, client_id, reconnect_on_failure=False)
        self.ended = False
        self.fault = ""  # why it ended, where more is known than that the broker hung up
        self._on_end = on_end
        self._alerts = _Alerts(__name__)
        if tls:
            self.tls_set_context(tls)
            self.enable_logger(self._alerts)
        self.max_inflight_messages_set(0)  # the link bounds them; paho would walk them all for each ACK
        self.on_disconnect = _note_silence

    def loop_forever(self, timeout: float = 1.0, retry_first_connection: bool = False) -> MQTTErrorCode:
        """The body of the thread that `loop_start` begins."""
        code = MQTTErrorCode.MQTT_ERR_UNKNOWN
        try:
            code = super().loop_forever(timeout)
        except Exception as error:
            _log.debug("The connection's thread failed", exc_info=True)
            self.fault = f"what the broker sent could not be handled, {type(error).__name__}: {str(error)[:100]}"
        finally:
            if code == MQTTErrorCode.MQTT_ERR_PROTOCOL:
                self.fault = self.fault or "it does not speak MQTT 3.1.1: check the url"
            self.fault = self._alerts.reason or self.fault
            if stream := self.socket():
                stream.close()
            self.ended = True
            self._on_end()
        return code

    def set_option(self, name: str) -> None:
        """Switch a TCP option on.

        Without TCP_NODELAY and TCP_QUICKACK, each exchange with a broker that lacks the first waits 40 ms.
        """
        stream = self.socket()
        if isinstance(stream, socket.socket) and hasattr(socket, name):
            with contextlib.suppress(OSError):
                stream.setsockopt(socket.IPPROTO_TCP, getattr(socket, name), 1)


def _note_silence(connection: Any, _data: Any, _flags: Any, reason: Any, _properties: Any) -> None:
    if reason.value == _KEEPALIVE_TIMEOUT:
        connection.fault = "the broker stopped answering: check the network"
