"""Who may use the dashboard: its login, and its guards against other sites in the operator's browser."""

import base64
import hmac
import time
from urllib.parse import urlsplit

from starlette.datastructures import Headers, MutableHeaders
from starlette.responses import PlainTextResponse, Response
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from valleyfill.runtime.broker_config import is_loopback

_HEADERS = {
    # Plotly sets styles inline.
    "content-security-policy": "default-src 'self'; style-src 'self' 'unsafe-inline'; img-src 'self' data:; "
    "frame-ancestors 'none'; base-uri 'none'; form-action 'none'",
    "x-content-type-options": "nosniff",
    "cross-origin-resource-policy": "same-origin",
    "referrer-policy": "same-origin",
}
_WRONG_LOGINS = 10  # from one address, in a minute
_LOCKED_S = 60.0
_MAX_ADDRESSES = 10_000


class Auth:
    """ASGI middleware that checks each request's host, origin and login, and adds security headers to each response."""

    def __init__(self, app: ASGIApp, username: str, password: str | None) -> None:
        self._app = app
        self._username = username
        self._login = password and base64.b64encode(f"{username}:{password}".encode())
        self._wrong: dict[str, int] = {}
        self._forget_s = 0.0

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        async def with_headers(message: Message) -> None:
            if message["type"] == "http.response.start":
                headers = MutableHeaders(scope=message)
                headers.update(_HEADERS)
                headers.setdefault("cache-control", "no-store")
            await send(message)

        address = (scope.get("client") or ("?",))[0]
        scope["user"] = f"{self._username if self._login else 'someone'} on the dashboard, at {address}"
        await (self._refusal(scope, address) or self._app)(scope, receive, with_headers)

    def _refusal(self, scope: Scope, address: str) -> Response | None:
        headers = Headers(scope=scope)
        host = headers.get("host", "")
        # Another site can point a name of its own at loopback, and would then count as this page's origin.
        if not self._login and not is_loopback(_parts(f"//{host}")[1]):
            return PlainTextResponse("With no login, the page answers only to localhost.", 403)
        if scope["method"] not in ("GET", "HEAD"):
            # A browser lets no other site set this header, and names the site that is posting.
            own = (
                _parts(headers.get("origin", f"//{host}"))[0] == host or headers.get("sec-fetch-site") == "same-origin"
            )
            if not (own and "x-valleyfill" in headers):
                return PlainTextResponse("Only the page itself may post.", 403)
        return self._check_login(headers, address) if self._login and scope["path"] != "/health" else None

    def _check_login(self, headers: Headers, address: str) -> Response | None:
        if time.monotonic() > self._forget_s:
            self._wrong = {}
            self._forget_s = time.monotonic() + _LOCKED_S
        if self._wrong.get(address, 0) >= _WRONG_LOGINS or len(self._wrong) >= _MAX_ADDRESSES:
            return PlainTextResponse("Too many wrong logins. Wait a minute.", 429)
        given = headers.get("authorization", "").partition(" ")[2]
        if hmac.compare_digest(given.encode(), self._login or b""):
            return None
        self._wrong[address] = self._wrong.get(address, 0) + (1 if given else 0)
        return PlainTextResponse("Log in.", 401, {"www-authenticate": 'Basic realm="valleyfill", charset="UTF-8"'})


def _parts(url: str) -> tuple[str | None, str]:
    """A URL's host, with its port and without."""
    try:
        return urlsplit(url).netloc, urlsplit(url).hostname or ""
    except ValueError:
        return None, ""
