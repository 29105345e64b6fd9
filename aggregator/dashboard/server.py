"""Starts the dashboard's web server. Whatever goes wrong here is a warning: bookings go on without it."""

import itertools
import logging
import socket
import threading

from aggregator.config import DashboardConfig
from aggregator.dashboard.daemon_proxy import DaemonProxy
from valleyfill.model.errors import InputError
from valleyfill.parsing.text import decode
from valleyfill.runtime.broker_config import is_loopback
from valleyfill.runtime.files import read_input

_MIN_PASSWORD = 8
_MAX_CONNECTIONS = 100  # the broker's link waits with select(), which fails past 1,023 open files
_log = logging.getLogger(__name__)


def serve_in_background(page: DashboardConfig, daemon_proxy: DaemonProxy) -> str | None:
    """Serve on a thread that ends with the process. Returns the page's URL, or None if it cannot be served."""
    ipv6 = ":" in page.host
    try:
        password = _password(page)
        listener = socket.create_server((page.host, page.port), family=socket.AF_INET6 if ipv6 else socket.AF_INET)
    except (OSError, UnicodeError, InputError) as error:
        _log.warning(
            "No dashboard on %s:%d: %s. See [dashboard] in fleet.toml", page.host, page.port, str(error).rstrip(".")
        )
        return None
    scheme = "https" if page.tls_files else "http"
    host = f"[{page.host}]" if ipv6 else page.host
    url = f"{scheme}://{host}:{listener.getsockname()[1]}/"
    _log.info("The dashboard is at %s", url)
    if not (page.tls_files or is_loopback(page.host)):
        _log.warning("The dashboard's password travels in the clear. Give it cert_file and key_file, or a TLS proxy")
    threading.Thread(target=_serve, args=(page, password, daemon_proxy, listener), daemon=True).start()
    return url


def _password(page: DashboardConfig) -> str | None:
    if page.password_file is None:
        return None
    password = decode(read_input(page.password_file, 4096), str(page.password_file)).strip("\n")
    if len(password) < _MIN_PASSWORD:
        raise InputError(
            str(page.password_file), "the password is too short", f"Give {_MIN_PASSWORD} characters or more."
        )
    return password


def _serve(page: DashboardConfig, password: str | None, daemon_proxy: DaemonProxy, listener: socket.socket) -> None:
    try:
        import uvicorn
        from uvicorn.protocols.http.h11_impl import H11Protocol

        from aggregator.dashboard.auth import Auth
        from aggregator.dashboard.routes import make_app

        numbers = itertools.count()

        class Bounded(H11Protocol):
            def connection_made(self, transport) -> None:  # type: ignore[no-untyped-def]
                self.number = next(numbers)
                super().connection_made(transport)
                if len(self.connections) > _MAX_CONNECTIONS:
                    # The oldest goes, so that idle connections cannot shut the operator out.
                    oldest = min(self.connections, key=lambda other: getattr(other, "number", 0))
                    self.connections.discard(oldest)
                    oldest.transport.abort()

        certificate, key = page.tls_files or (None, None)
        config = uvicorn.Config(
            Auth(make_app(daemon_proxy), page.username, password),
            http=Bounded,
            ws="none",
            lifespan="off",
            log_config=None,
            log_level="error",
            access_log=False,
            server_header=False,
            backlog=_MAX_CONNECTIONS,
            ssl_certfile=certificate,
            ssl_keyfile=key,
        )
        uvicorn.Server(config).run([listener])
    except Exception as error:
        _log.warning("The dashboard has stopped (%r). Bookings go on", error)
    finally:
        listener.close()
