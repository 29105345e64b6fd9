"""One call to a publisher, with limits of size and time. No error of it holds a URL, since that may hold a token."""

import contextlib
import email.utils
import logging
import re
import ssl
import time
import zlib
from collections.abc import Mapping
from typing import TYPE_CHECKING, NamedTuple

from valleyfill.runtime.broker_config import is_loopback

if TYPE_CHECKING:
    import httpx

MAX_BYTES = 4_000_000
WITHIN_S = 60.0  # for a whole answer
_SILENT_S = 20.0
_MAX_REDIRECTS = 3


class FeedError(Exception):
    """A feed has given nothing. The text is whole sentences, with the cause and the fix."""

    def __init__(self, text: str, needs_a_person: bool = False, wait_s: float = 0.0) -> None:
        """`wait_s` is for how long the publisher has asked not to be called."""
        super().__init__(text)
        self.needs_a_person = needs_a_person
        self.wait_s = wait_s


class WebAnswer(NamedTuple):
    status: int
    body: bytes
    wait_s: float  # by its headers


def call(url: str, headers: Mapping[str, str], body: object, utc_s: float) -> WebAnswer:
    """With a `body` it is a POST. Raises FeedError."""
    import httpx  # only a site with a feed pays for this

    for library in ("httpx", "httpcore"):  # they log each URL
        logging.getLogger(library).setLevel(logging.WARNING)
    until_s = time.monotonic() + WITHIN_S
    headers = {"User-Agent": "valleyfill", "Accept-Encoding": "gzip", **headers}
    try:
        by_proxy = not is_loopback(httpx.URL(url).host)
        with httpx.Client(verify=ssl.create_default_context(), timeout=_SILENT_S, trust_env=by_proxy) as client:
            request = client.build_request("GET" if body is None else "POST", url, headers=headers, json=body)
            for _ in range(_MAX_REDIRECTS + 1):
                with contextlib.closing(client.send(request, stream=True)) as response:
                    if (redirect := response.next_request) is None:
                        return WebAnswer(response.status_code, _body(response, until_s), _wait_s(response, utc_s))
                if (request.url.scheme, redirect.url.scheme) == ("https", "http"):
                    raise FeedError("It redirects to an address with no encryption, which is not followed.")
                request = redirect  # with no Authorization if it is for another host
    except httpx.TimeoutException:
        raise FeedError("It does not answer in time.") from None
    except httpx.ConnectError as error:
        if "CERTIFICATE_VERIFY_FAILED" in str(error):
            raise FeedError("Its certificate is not trusted. Check this computer's clock and its CAs.") from None
        raise FeedError("It cannot be reached. Check this computer's network.") from None
    except (httpx.HTTPError, httpx.InvalidURL, zlib.error, OSError, ValueError):
        raise FeedError("Its answer broke off, or is not HTTP.") from None
    raise FeedError(f"It redirects over {_MAX_REDIRECTS} times.")


def _body(response: "httpx.Response", until_s: float) -> bytes:
    """Unpacked here, since httpx would unpack a small answer to any size."""
    is_packed = response.headers.get("Content-Encoding", "").lower() == "gzip"
    unpacker = zlib.decompressobj(16 + zlib.MAX_WBITS)
    body = bytearray()
    received = 0
    for chunk in response.iter_raw():
        received += len(chunk)
        body += unpacker.decompress(chunk, MAX_BYTES + 1 - len(body)) if is_packed else chunk
        if max(received, len(body)) > MAX_BYTES:
            raise FeedError(f"Its answer is over the limit of {MAX_BYTES // 1_000_000} MB.")
        if time.monotonic() > until_s:
            raise FeedError("It does not answer in time.")
    if is_packed and received and not unpacker.eof:
        raise FeedError("Its answer broke off, or is not HTTP.")
    return bytes(body)


def _wait_s(response: "httpx.Response", utc_s: float) -> float:
    said = response.headers.get("Retry-After", "").strip()
    if not said and response.status_code == 429:
        said = response.headers.get("RateLimit-Reset", "").strip()
    if re.fullmatch(r"\d{1,12}(\.\d+)?", said, re.ASCII):
        return float(said)
    with contextlib.suppress(ValueError, OverflowError):
        if parts := email.utils.parsedate_tz(said):
            return max(0.0, email.utils.mktime_tz(parts) - utc_s)
    return 0.0
