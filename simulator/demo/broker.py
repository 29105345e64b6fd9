"""An MQTT broker inside this process, so that the demo needs no system package."""

import contextlib
import socket
from collections.abc import Iterator

from iotcore import Broker


@contextlib.contextmanager
def embedded_broker(port: int = 0) -> Iterator[str]:
    with socket.create_server(("127.0.0.1", port)) as probe:
        port = probe.getsockname()[1]
    with Broker(port=port, listen="127.0.0.1", max_payload_size=1_000_000):
        yield f"mqtt://127.0.0.1:{port}"
