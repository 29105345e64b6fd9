"""The dashboard's HTTP routes: its files, the fleet's state, metrics, health, and pushes of prices and caps."""

import functools
import gzip
import math
import secrets
import threading
import time
from collections.abc import Callable
from dataclasses import replace
from importlib import resources

from starlette.applications import Starlette
from starlette.concurrency import run_in_threadpool
from starlette.requests import Request
from starlette.responses import JSONResponse, Response
from starlette.routing import Route

from aggregator.dashboard import metrics
from aggregator.dashboard.daemon_proxy import DaemonProxy
from aggregator.dashboard.view import View, steps
from aggregator.operator import prepare_push
from aggregator.operator.envelope import Envelope
from valleyfill.model.errors import InputError, UnavailableError
from valleyfill.model.slots import DAY_S
from valleyfill.parsing.prices.price_file import Hints
from valleyfill.parsing.sheets.rows import MAX_BYTES
from valleyfill.parsing.text import typed_zone
from valleyfill.protocol import topics
from valleyfill.runtime.command_socket import Json

_FRESH_S = 0.5
# A view is reused for this many times as long as it took to make, which bounds the page's share of the processor.
_CACHE_FACTOR = 10
_PREVIEW_S = 14 * DAY_S
_FILES = {
    "/": ("index.html", "text/html"),
    "/page.css": ("page.css", "text/css"),
    "/page.js": ("page.js", "text/javascript"),
}


def make_app(daemon_proxy: DaemonProxy) -> Starlette:
    handlers = _Handlers(daemon_proxy)
    routes = [Route(path, _file) for path in _FILES]
    routes += [
        Route("/plotly.js", _plotly),
        Route("/view", handlers.view),
        Route("/metrics", handlers.metrics),
        Route("/health", handlers.health),
    ]
    routes += [Route("/prices", handlers.prices, methods=["POST"]), Route("/cap", handlers.cap, methods=["POST"])]
    return Starlette(routes=routes, exception_handlers={InputError: _refusal, UnavailableError: _refusal})


class _Handlers:
    """The routes that need the daemon. They share one cached view of it, and take one push at a time."""

    def __init__(self, daemon_proxy: DaemonProxy) -> None:
        self._daemon = daemon_proxy
        self._view_lock = threading.Lock()
        self._push_lock = threading.Lock()
        self._view: View | None = None
        self._stale_s = -math.inf

    def view(self, request: Request) -> Response:
        offset = request.query_params.get("offset", "")[:9]
        return JSONResponse(
            self._current_view().page(request.query_params.get("search", ""), int(offset) if offset.isdecimal() else 0)
        )

    def metrics(self, _request: Request) -> Response:
        return Response(metrics.metrics_of(self._current_view()), media_type=metrics.CONTENT_TYPE)

    def health(self, _request: Request) -> Response:
        """Whether bookings can be made. It needs no login, so it tells no more."""
        ok = self._current_view().snapshot.booking
        return JSONResponse({"ok": ok}, 200 if ok else 503)

    async def prices(self, request: Request) -> Response:
        data = bytearray()
        too_large = InputError("The file", f"it is over {MAX_BYTES // 10**6} MB", 'Use "valleyfill-fleet prices push".')
        async for chunk in request.stream():
            data += chunk
            if len(data) > MAX_BYTES:
                raise too_large
        return await self._one_at_a_time(lambda: self._prices(request, bytes(data)))

    async def cap(self, request: Request) -> Response:
        return await self._one_at_a_time(lambda: self._cap(request))

    async def _one_at_a_time(self, work: Callable[[], Json]) -> Response:
        if not self._push_lock.acquire(blocking=False):
            raise UnavailableError("Another push is under way. Try again in a moment.")
        try:
            return JSONResponse(await run_in_threadpool(work))
        finally:
            self._stale_s = -math.inf
            self._push_lock.release()

    def _prices(self, request: Request, data: bytes) -> Json:
        snapshot = self._current_view().snapshot
        typed = {key: value.strip()[:200] for key, value in request.query_params.items()}
        zone = typed_zone(typed["timezone"]) if typed.get("timezone") else snapshot.zone
        series = tuple(filter(None, map(str.strip, typed.get("zone", "").split(";"))))
        hints = Hints(zone, series, typed.get("unit", ""), typed.get("dates", ""), "ends" in typed)
        name = typed.get("name", "The file")
        draft = prepare_push.draft_prices(data, name, hints, snapshot.utc_s, MAX_BYTES)
        envelope = Envelope(draft.to_push(name, snapshot.utc_s), confirmed="confirmed" in typed)
        result = self._push(request, topics.OPERATOR_PRICES, envelope)
        table = draft.file.table
        start_s = max(table.spans[0].start_s, min(snapshot.utc_s, table.spans[-1].end_s - _PREVIEW_S))
        notes = list(draft.file.notes)
        if draft.file.zone is not None:
            notes.append(f"Its times were read in {draft.file.zone}.")
        return result | {"notes": notes, "preview": steps(table.clipped(start_s, start_s + _PREVIEW_S), snapshot.zone)}

    def _cap(self, request: Request) -> Json:
        snapshot = self._current_view().snapshot
        kw, start, end = (request.query_params.get(key, "").strip()[:60] for key in ("kw", "from", "until"))
        if "clear" in request.query_params:
            start, end = prepare_push.period(start, end, snapshot.utc_s, snapshot.zone)
            return self._push(request, topics.OPERATOR_CAP, Envelope(clear=True, start=start, end=end))
        return self._push(
            request,
            topics.OPERATOR_CAP,
            Envelope(prepare_push.draft_cap(kw, start, end, snapshot.utc_s, snapshot.zone)),
        )

    def _push(self, request: Request, topic: str, envelope: Envelope) -> Json:
        dry_run = "dry_run" in request.query_params
        return self._daemon.push(topic, replace(envelope, by=request.user, id=secrets.token_hex(8), dry_run=dry_run))

    def _current_view(self) -> View:
        with self._view_lock:
            if self._view is None or time.monotonic() > self._stale_s:
                snapshot = self._daemon.snapshot()
                began_s = time.thread_time()
                self._view = View(snapshot)
                self._stale_s = time.monotonic() + max(_FRESH_S, _CACHE_FACTOR * (time.thread_time() - began_s))
            return self._view


def _file(request: Request) -> Response:
    name, kind = _FILES[request.scope["path"]]
    return Response((resources.files("aggregator.dashboard") / "static" / name).read_bytes(), media_type=kind)


@functools.cache
def _plotly_script() -> bytes:
    return gzip.compress((resources.files("plotly") / "package_data" / "plotly.min.js").read_bytes(), 3)


def _plotly(_request: Request) -> Response:
    headers = {"content-encoding": "gzip", "cache-control": "private, max-age=86400"}
    return Response(_plotly_script(), headers=headers, media_type="text/javascript")


def _refusal(_request: Request, error: Exception) -> Response:
    return JSONResponse({"ok": False, "message": str(error)}, 400 if isinstance(error, InputError) else 503)
