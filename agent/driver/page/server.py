"""Serves the page, on threads of its own. It reaches the agent as a command does, so it cannot hold up a charge."""

import contextlib
import hashlib
import hmac
import logging
import socket
import socketserver
import threading
from http.server import BaseHTTPRequestHandler
from pathlib import Path
from typing import Any
from urllib.parse import parse_qsl, urlsplit

from agent.config.driver import PageConfig
from agent.driver import client
from agent.driver.page import view
from valleyfill.model.errors import InputError, UnavailableError
from valleyfill.runtime.broker_config import is_loopback

_MAX_CONNECTIONS = 16
_MAX_BODY = 1024
_FILES = {"/page.css": "text/css", "/page.js": "text/javascript"}
_HEADERS = {
    "Content-Security-Policy": "default-src 'self'; img-src data:; frame-ancestors 'none'; form-action 'self'",
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "same-origin",
    "Cache-Control": "no-store",
}
_log = logging.getLogger(__name__)


class PageServer(socketserver.ThreadingTCPServer):
    allow_reuse_address = True
    daemon_threads = True

    def __init__(self, page: PageConfig, state_dir: Path) -> None:
        self.state_dir = state_dir
        self.token = page.token()
        self._open: list[socket.socket] = []
        self.address_family = socket.AF_INET6 if ":" in page.host else socket.AF_INET
        super().__init__((page.host, page.port), _PageHandler)
        port = self.server_address[1]
        # The port is in the cookie's name, since browsers share cookies between ports and a machine may run several.
        self.cookie = f"valleyfill{port}={hashlib.sha256(self.token.encode()).hexdigest()}"
        _log.info("The page is at http://%s:%d/", f"[{page.host}]" if ":" in page.host else page.host, port)
        threading.Thread(target=self.serve_forever, daemon=True).start()

    def close(self) -> None:
        self.shutdown()
        self.server_close()

    def process_request(self, request: Any, client_address: Any) -> None:
        self._open = [*(other for other in self._open if other.fileno() >= 0), request]
        if len(self._open) > _MAX_CONNECTIONS:
            # The oldest goes, so that idle connections cannot shut the driver out.
            with contextlib.suppress(OSError):
                self._open.pop(0).shutdown(socket.SHUT_RDWR)
        super().process_request(request, client_address)

    def handle_error(self, request: Any, client_address: Any) -> None:
        _log.debug("A request to the page failed", exc_info=True)


class _PageHandler(BaseHTTPRequestHandler):
    server: PageServer
    timeout = 10

    def do_GET(self) -> None:
        path = urlsplit(self.path).path
        if path in _FILES:
            self._reply(200, (Path(__file__).parent / path[1:]).read_text(), _FILES[path])
        elif path != "/":
            self._reply(404, view.error_page("There is no such page."))
        elif self._is_let_in():
            self._show(200, "")

    def do_POST(self) -> None:
        length = self.headers.get("Content-Length", "")
        if not length.isdecimal() or len(length) > 9 or int(length) > _MAX_BODY:
            self._reply(413, view.error_page(f"A form may hold {_MAX_BODY} bytes."))
            return
        form = dict(parse_qsl(self.rfile.read(int(length)).decode(errors="replace")))
        control = form.get("control", "")
        value = form.get("value", "")
        # Posts from other sites are refused, by the origin that the browser names.
        own = urlsplit(self.headers.get("Origin", "")).netloc == self.headers.get("Host")
        if not (own or self.headers.get("Sec-Fetch-Site") == "same-origin"):
            self._reply(403, view.error_page("Only the page itself may post."))
        elif control == "token":
            self._log_in(value.strip())
        elif self._is_let_in():
            try:
                self._show(200, client.use_control(self.server.state_dir, control, value)["message"])
            except (InputError, UnavailableError) as error:
                self._show(400 if isinstance(error, InputError) else 503, str(error))

    def log_message(self, format: str, *args: Any) -> None:
        """Log nothing: a phone asks every few seconds, which would wear the SD card."""

    def _is_let_in(self) -> bool:
        if self.server.token:
            cookies = self.headers.get("Cookie", "").split(";")
            if any(hmac.compare_digest(cookie.strip().encode(), self.server.cookie.encode()) for cookie in cookies):
                return True
            self._reply(401, view.login(""))
        # The host's name is checked, since another site could point a name of its own at loopback (DNS rebinding).
        elif is_loopback(urlsplit(f"//{self.headers.get('Host', '')}").hostname or ""):
            return True
        else:
            self._reply(403, view.error_page("With no token, the page answers only to localhost."))
        return False

    def _log_in(self, token: str) -> None:
        if hmac.compare_digest(token.encode(), self.server.token.encode()):
            cookie = f"{self.server.cookie}; Max-Age=31536000; HttpOnly; SameSite=Lax"
            self._reply(303, "", more={"Location": ".", "Set-Cookie": cookie})
        else:
            self._reply(401, view.login("That is not the token."))

    def _show(self, code: int, message: str) -> None:
        try:
            self._reply(code, view.home(client.ask(self.server.state_dir, "status"), message))
        except UnavailableError as error:
            self._reply(503, view.error_page(str(error)))

    def _reply(self, code: int, text: str, kind: str = "text/html", more: dict[str, str] | None = None) -> None:
        body = text.encode()
        self.send_response_only(code)
        content = {"Content-Type": f"{kind}; charset=utf-8", "Content-Length": str(len(body))}
        for name, value in (_HEADERS | content | (more or {})).items():
            self.send_header(name, value)
        self.end_headers()
        self.wfile.write(body)
