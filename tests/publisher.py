"""A web server on loopback that stands in for a publisher of prices."""

import contextlib
import json
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from typing import NamedTuple
from urllib.parse import parse_qsl, urlsplit


class Call(NamedTuple):
    method: str
    path: str
    query: dict
    headers: dict
    body: bytes


class Publisher:
    """`answer` gets each call. It returns a body, or a status with a body and headers, or writes to the socket."""

    def __init__(self, answer):
        self.answer = answer
        self.calls = []
        self.url = ""


@contextlib.contextmanager
def publishing(answer):
    publisher = Publisher(answer)

    class Handler(BaseHTTPRequestHandler):
        def serve(self):
            parts = urlsplit(self.path)
            sent = self.rfile.read(int(self.headers.get("Content-Length", 0)))
            call = Call(self.command, parts.path, dict(parse_qsl(parts.query)), dict(self.headers), sent)
            publisher.calls.append(call)
            given = publisher.answer(call) if callable(publisher.answer) else publisher.answer
            with contextlib.suppress(OSError):
                if callable(given):
                    given(self.wfile)
                else:
                    self.reply(*given if isinstance(given, tuple) else (200, given))

        def reply(self, status, body=b"", headers=()):
            body = body.encode() if isinstance(body, str) else body
            body = body if isinstance(body, bytes) else json.dumps(body).encode()
            self.send_response(status)
            for name, value in {"Content-Length": len(body), **dict(headers)}.items():
                self.send_header(name, str(value))
            self.end_headers()
            self.wfile.write(body)

        def log_message(self, *_):
            pass

    Handler.do_GET = Handler.do_POST = Handler.serve
    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        server.block_on_close = False
        publisher.url = f"http://127.0.0.1:{server.server_port}"
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        try:
            yield publisher
        finally:
            server.shutdown()


def energy_charts(start_s, hours, price=lambda _: 100.0):
    starts_s = range(int(start_s), int(start_s) + hours * 3600, 900)
    return {"unix_seconds": list(starts_s), "price": list(map(price, starts_s)), "unit": "EUR / MWh"}
