"""Reads the `[[feed]]` sections of fleet.toml."""

import hashlib
from dataclasses import dataclass, field, replace
from typing import Any
from urllib.parse import urlsplit

from aggregator.feeds.publisher import ANY_URL, SOLAR, Publisher, plain, publishers
from aggregator.operator.fed import FeedUse
from valleyfill.model.errors import InputError, quoted, suggest
from valleyfill.parsing.prices.price_file import Hints
from valleyfill.parsing.sheets.units import typed_unit
from valleyfill.runtime.broker_config import is_loopback
from valleyfill.runtime.config import Section
from valleyfill.runtime.secret_file import SecretFile

MAX_FEEDS = 10
_OF_ANY_URL = ("zone", "unit", "includes_fees", "every_minutes")
UNIT_FIX = 'Write it like "EUR/MWh", "ct/kWh" or "EUR/kWh".'


@dataclass(frozen=True, slots=True)
class Feed:
    """One `[[feed]]`."""

    source: str
    url: str = field(repr=False)  # of the publisher's host, or of the file. That may hold a secret
    values: tuple[tuple[str, str], ...] = ()
    currency: str = ""
    includes_fees: bool = False
    every_minutes: int = 0
    hints: Hints = field(default_factory=Hints)
    token_file: SecretFile | None = None
    number: int = 0  # its place in the config, if another feed would have the same title

    @property
    def publisher(self) -> Publisher:
        return publishers()[self.source]

    @property
    def title(self) -> str:
        name = (urlsplit(self.url).hostname or "") if self.source == ANY_URL else self.publisher.title
        return f"{name} (number {self.number})" if self.number else name

    @property
    def use(self) -> FeedUse:
        """Its prices are kept for as long as it asks for the same thing."""
        account = self.token_file.path.name if self.token_file else ""
        asked = self.source, self.url, self.values, self.currency, self.hints.series, self.hints.unit, account
        return FeedUse(hashlib.sha256(repr(asked).encode()).hexdigest()[:16], self.includes_fees, self.source == SOLAR)

    def token(self) -> str:
        """It is read anew for each call, and only by whoever makes one. Raises InputError."""
        if self.token_file is None:
            return ""
        token = self.token_file().strip()
        if not (token and token.isascii() and token.isprintable()) or " " in token:
            cause = "the file that token_file names does not hold just a token"
            raise InputError(self.token_file.place, cause, "Leave only the token in it.")
        return token


def read_feeds(root: Section, currency: str) -> tuple[Feed, ...]:
    keys = {"source", "url", "token_file", "token", *_OF_ANY_URL}.union(*(each.keys for each in publishers().values()))
    sections = root.sections("feed", keys)
    if len(sections) > MAX_FEEDS:
        raise root.error("feed", f"comes over {MAX_FEEDS} times", "Remove some.")
    feeds: list[Feed] = []
    for section in sections:
        feed = _feed(section, keys, root, currency)
        if other := next((each for each in feeds if feed.currency and each.currency not in ("", feed.currency)), None):
            cause = f"gives {feed.currency}, and {other.title} gives {other.currency}"
            raise section.error("source", cause, "Give currency above the first section, or remove one of the two.")
        if feed.source == SOLAR and "export_price" not in root:
            raise section.error("source", "has no export_price above it", "Say what an exported kWh earns, or give 0.")
        if feed.source == SOLAR and any(each.use == feed.use for each in feeds):
            raise section.error("source", "repeats another roof", "Give it once, with the sum of their kwp.")
        feeds.append(feed)
    priced = [feed for feed in feeds if feed.source != SOLAR]
    currency = currency or next((feed.currency for feed in priced if feed.currency), "")
    if priced[1:] and not currency:
        fix = 'Give it above the first section, like currency = "EUR", so that no two currencies are mixed.'
        raise root.error("currency", "is missing, and several feeds give prices", fix)
    titles = [feed.title for feed in feeds]
    return tuple(
        replace(feed, currency=currency if feed in priced else "", number=n if titles.count(feed.title) > 1 else 0)
        for n, feed in enumerate(feeds, 1)
    )


def price_unit(value: Any) -> str:
    try:
        typed_unit(str(value))
    except InputError:
        raise ValueError from None
    return str(value)


def _feed(section: Section, keys: set[str], root: Section, currency: str) -> Feed:
    publisher = _publisher(section)
    is_any_url = publisher.name == ANY_URL
    if "token" in section:
        fix = 'Put it in a file of its own, and name that like token_file = "feed.token".'
        raise section.error("token", "would be open to all who read this file", fix)
    own = {"source", "url", *publisher.keys, *(_OF_ANY_URL if is_any_url else ())}
    own |= {"token_file"} if publisher.token or is_any_url else set()
    if other := next((key for key in sorted(keys - own) if key in section), ""):
        raise section.error(other, f"means nothing to {publisher.name}", f"It takes: {', '.join(sorted(own))}.")
    if publisher.needs_token and "token_file" not in section:
        fix = f'{publisher.title} needs a token. Put it in a file, and name that like token_file = "feed.token".'
        raise section.error("token_file", "is missing", fix)
    if currency and publisher.currencies and currency not in publisher.currencies:
        cause = f"gives prices in {' or '.join(publisher.currencies)}, and currency is {currency}"
        raise section.error("source", cause, "Nothing is converted, so choose another feed, or give all money in that.")
    values = {
        name: section.parsed(name, key.parse, key.fix, key.default or ("" if key.optional else None))
        for name, key in publisher.keys.items()
    }
    series = section.text("zone", "Give the column or the area, in quotes.", "") if is_any_url else ""
    unit = section.parsed("unit", price_unit, UNIT_FIX, "")
    return Feed(
        source=publisher.name,
        url=_url(section, is_any_url) if is_any_url or "url" in section else publisher.url.format(**values),
        values=tuple(values.items()),
        currency="" if publisher.name == SOLAR else currency or next(iter(publisher.currencies), ""),
        includes_fees=publisher.includes_fees or section.flag("includes_fees"),
        every_minutes=round(section.number("every_minutes", 5, 1440, publisher.every_minutes)),
        hints=Hints(root.zone("timezone"), (series,) if series else (), unit) if is_any_url else Hints(),
        token_file=_token_file(section) if "token_file" in section else None,
    )


def _token_file(section: Section) -> SecretFile:
    return SecretFile(section.secret_file("token_file"), "token_file", section.place("token_file"))


def _publisher(section: Section) -> Publisher:
    typed = section.text("source", suggest("", publishers()), ANY_URL if "url" in section else None)
    if found := next((each for name, each in publishers().items() if plain(name) == plain(typed)), None):
        return found
    raise section.error("source", f"is {quoted(typed)}", suggest(typed, publishers()))


def _url(section: Section, may_have_path: bool) -> str:
    """No error repeats it, since it may hold a secret."""
    fix = f'Write it like "https://example.org{"/prices.csv" if may_have_path else ""}".'
    url = section.text("url", fix)
    try:
        parts = urlsplit(url)
        is_good = parts.scheme in ("http", "https") and parts.port != 0 and url.isprintable()
    except ValueError:
        is_good = False
    if not (is_good and parts.hostname and " " not in parts.netloc):
        raise section.error("url", "is not a web address", fix)
    if not may_have_path and (parts.path.strip("/") or parts.query):
        raise section.error("url", "has a path after the host", f"It stands only for the scheme and the host. {fix}")
    if "token_file" in section and parts.scheme == "http" and not is_loopback(parts.hostname):
        raise section.error("url", "would send the token unencrypted", "Start it with https://.")
    return url if may_have_path else f"{parts.scheme}://{parts.netloc}"
