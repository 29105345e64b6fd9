"""Asks one feed for all that it has from today on. This waits for the network, so no daemon's own thread calls it."""

import contextlib
from collections.abc import Callable
from datetime import UTC, datetime, time, timedelta
from typing import Any
from urllib.parse import quote, urlencode, urlsplit
from zoneinfo import ZoneInfo

from aggregator.feeds import answers, web
from aggregator.feeds.answers import at, table_of, tree_of, unexpected
from aggregator.feeds.config import Feed
from aggregator.feeds.publisher import ANY_URL
from aggregator.feeds.web import FeedError, WebAnswer
from aggregator.operator import price_checks
from aggregator.operator.caps_and_prices import AHEAD_S, KEPT_S
from valleyfill.model.errors import InputError, quoted
from valleyfill.model.tables import Span, Table
from valleyfill.parsing.prices.price_file import read_price_file
from valleyfill.parsing.weekly_toml import is_weekly, read_weekly

_MAX_PAGES = 20
_LEAST_HIGHEST_PRICE = 0.001  # below it, prices of a kWh have been read as those of a MWh
_ENTSOE_PAGE = 100  # series
_ENTSOE_NOT_YET = b"No matching data found"
_TIBBER_REFUSED = b'"UNAUTHENTICATED"'
_REFUSED = "It refuses the token. Get a new one, and put it in the file that token_file names."


def fetch(feed: Feed, utc_s: float) -> Table:
    """Prices of a kWh, or a solar forecast in kW. It is empty if nothing is published yet. Raises FeedError."""
    token = ""
    try:
        token = feed.token()
        table = _Fetch(feed, token, utc_s).table().between(utc_s - KEPT_S, utc_s + AHEAD_S)
    except InputError as error:
        raise FeedError(_hiding(token, _for_a_feed(str(error))), needs_a_person=True) from None
    except FeedError as error:
        raise FeedError(_hiding(token, str(error)), error.needs_a_person, error.wait_s) from None
    table = table.mapped(lambda value: round(value / feed.publisher.divisor, 12))
    is_priced = table.spans and not feed.use.is_solar
    if is_priced and (doubts := price_checks.questions(table, feed.currency, Table(), 0.0, UTC)):
        raise FeedError(f"Its prices look wrong, and are not used. {' '.join(doubts)}", needs_a_person=True)
    return table


def asked_for(feed: Feed, utc_s: float) -> dict[str, Any]:
    """Today and tomorrow, by the publisher's clock, in each form that one of them wants."""
    zone = ZoneInfo(feed.publisher.timezone)
    today = datetime.fromtimestamp(utc_s, zone).date()
    start, end = (datetime.combine(today + timedelta(days), time(), zone).astimezone(UTC) for days in (0, 2))
    days = {"today": today, "tomorrow": today + timedelta(1), "day_after": today + timedelta(2)}
    in_ms = {"start_ms": int(start.timestamp()) * 1000, "end_ms": int(end.timestamp()) * 1000}
    return {**dict(feed.values), "currency": feed.currency, "start": start, "end": end, **days, **in_ms}


class _Fetch:
    """The calls for one table."""

    def __init__(self, feed: Feed, token: str, utc_s: float) -> None:
        self._feed = feed
        self._publisher = feed.publisher
        self._token = token
        self._utc_s = utc_s
        self._values = asked_for(feed, utc_s)

    def table(self) -> Table:
        readers: dict[str, Callable[[], Table]] = {
            "json": self._json,
            "amber": self._amber,
            "tibber": self._tibber,
            "entsoe": self._entsoe,
            "file": self._file,
            "forecast-solar": self._solar,
        }
        return readers[self._publisher.reader]()

    def _json(self) -> Table:
        shape = self._publisher.answer
        spans: list[Span] = []
        urls = [self._url()]
        while len(urls) <= _MAX_PAGES:
            answer = self._call(urls[-1])
            if answer.status in (204, *self._publisher.not_yet_statuses) and not answer.wait_s:
                return table_of(spans)
            tree = tree_of(self._body(answer))
            page = answers.json_spans(tree, shape, self._values)
            spans += page
            following = urlsplit(str(at(tree, shape.next) or "") if shape.next else "")
            url = f"{self._feed.url}/{following.path.lstrip('/')}?{following.query}"  # on no other host
            # Pages go back in time, and those before today are not needed.
            is_past = bool(page) and all(span.end_s <= self._values["start"].timestamp() for span in page)
            if is_past or not following.path or url in urls:
                return table_of(spans)
            urls.append(url)
        raise unexpected(f"it has over {_MAX_PAGES} pages")

    def _amber(self) -> Table:
        if not self._values["site"]:
            sites = tree_of(self._body(self._call(f"{self._feed.url}/v1/sites")))
            active = [site for site in _objects(sites) if site.get("status", "active") == "active"]
            self._values["site"] = quote(str(self._only("site", active).get("id")), safe="")
        return self._json()

    def _tibber(self) -> Table:
        answer = self._call(self._url())
        if _TIBBER_REFUSED in answer.body:  # whatever the status
            raise FeedError(_REFUSED, needs_a_person=True)
        tree = tree_of(self._body(answer))
        if not isinstance(viewer := at(tree, "data.viewer"), dict):
            raise unexpected("it has no homes")
        homes = _objects(viewer.get("homes") or [viewer.get("home")])
        named = [h for h in homes if h.get("currentSubscription") and self._values["home"] in ("", h.get("id"))]
        prices = at(self._only("home", named), "currentSubscription.priceInfo")
        return table_of(answers.json_spans(prices, self._publisher.answer, self._values))

    def _entsoe(self) -> Table:
        table = Table()
        for page in range(_MAX_PAGES):
            answer = self._call(self._url() + (f"&offset={page * _ENTSOE_PAGE}" if page else ""))
            if _ENTSOE_NOT_YET in answer.body and not answer.wait_s:
                return table
            try:
                more, series = answers.entsoe_table(self._body(answer), self._feed.currency)
            except InputError as error:
                raise FeedError(str(error)) from None
            table = table.overlaid(more)
            if series < _ENTSOE_PAGE:
                return table
        raise unexpected(f"it has over {_MAX_PAGES} pages")

    def _file(self) -> Table:
        feed = self._feed
        answer = self._call(feed.url)
        if answer.status == 204:
            return Table()
        body = self._body(answer)
        if is_weekly(body):
            start_s = self._values["start"].timestamp()
            return read_weekly(body, "Its file", feed.hints.zone, "price").table(start_s, start_s + KEPT_S)
        file = read_price_file(body, "Its file", feed.hints, web.MAX_BYTES)
        answers.check_currency(file.currency, feed.currency)
        highest = max(abs(span.value) for span in file.table.spans)
        if feed.hints.unit and 0 < highest < _LEAST_HIGHEST_PRICE:
            cause = f"As {feed.hints.unit}, its highest price is only {highest:.4g} per kWh, so none is used."
            raise FeedError(f"{cause} Check unit in its [[feed]].", needs_a_person=True)
        return table_of(file.table.within(self._utc_s - KEPT_S, self._utc_s + AHEAD_S))

    def _solar(self) -> Table:
        answer = self._call(self._url())
        if answer.status == 429 and not answer.wait_s:
            with contextlib.suppress(FeedError, TypeError, ValueError):
                until = datetime.fromisoformat(at(tree_of(answer.body), "message.ratelimit.retry-at"))
                answer = answer._replace(wait_s=max(0.0, until.timestamp() - self._utc_s))
        return table_of(answers.solar_spans(tree_of(self._body(answer))))

    def _only(self, key: str, found: list[dict[str, Any]]) -> dict[str, Any]:
        if len(found) == 1:
            return found[0]
        if not found:
            which = f"no such {key}" if self._values[key] else f"no {key}"
            raise FeedError(f"This account has {which} with a running contract.", needs_a_person=True)
        ids = ", ".join(quoted(each.get("id")) for each in found[:10])
        raise FeedError(f"This account has several {key}s. Give one as {key} in its [[feed]]: {ids}.", True)

    def _url(self) -> str:
        publisher = self._publisher
        query = {name: value.format(**self._values) for name, value in publisher.query.items()}
        if publisher.needs_token and publisher.token != "bearer":
            query[publisher.token] = self._token
        key = f"/{quote(self._token, safe='')}" if publisher.token == "path" and self._token else ""
        asked = f"?{urlencode(query, quote_via=quote)}" if query else ""
        return f"{self._feed.url}{key}{publisher.path.format(**self._values)}{asked}"

    def _call(self, url: str) -> WebAnswer:
        as_bearer = self._token and self._publisher.token in ("", "bearer")
        headers = {"Authorization": f"Bearer {self._token}"} if as_bearer else {}
        return web.call(url, headers, self._publisher.body, self._utc_s)

    def _body(self, answer: WebAnswer) -> bytes:
        status = answer.status
        if status == 200:
            return answer.body
        if status == 429 or answer.wait_s:
            raise FeedError(f"It asks to be called less often (status {status}).", wait_s=answer.wait_s)
        if status in (401, 403) and self._token:
            raise FeedError(_REFUSED, needs_a_person=True)
        if 400 <= status < 500 and status != 408:
            what = "url" if self._feed.source == ANY_URL else "keys"
            raise FeedError(f"It refuses the question (status {status}). Check the {what} of its [[feed]].", True)
        raise FeedError(f"It has a fault (status {status}).")


def _objects(value: Any) -> list[dict[str, Any]]:
    return [each for each in value if isinstance(each, dict)] if isinstance(value, list) else []


def _for_a_feed(text: str) -> str:
    """A file reader's error may advise an option of the command, which here is a key."""
    text = text.replace("Pass --unit", "Give unit in its [[feed]]")
    text = text.replace("Pass --zone with", "In its [[feed]], set zone to")
    return text.replace("--unit", "unit").replace("--zone", "zone")


def _hiding(token: str, text: str) -> str:
    """A publisher may repeat the token, and a message may cut a value short."""
    return "Its answer is not as expected, and repeats the token." if token and token[:12] in text else text
