"""What is known of each publisher of prices or forecasts. Each is a file in `publishers/`."""

import functools
import re
import tomllib
from dataclasses import dataclass, field
from importlib import resources
from typing import Any

from valleyfill.parsing.toml_table import to_number, within

SOLAR = "forecast-solar"
ANY_URL = "url"


@dataclass(frozen=True, slots=True)
class FeedKey:
    """A key of `[[feed]]` that says what to ask for. Its value goes into a URL, so little is allowed."""

    example: str
    pattern: str = ""  # of values that are passed on as they are
    spellings: list[str] = field(default_factory=list)  # known values, which may be typed in any case
    codes: dict[str, str] = field(default_factory=dict)  # the same, where the publisher has another name for each
    range: list[float] = field(default_factory=list)
    default: str = ""
    optional: bool = False

    @property
    def fix(self) -> str:
        if self.range:
            return f"Give a number from {self.range[0]:g} to {self.range[1]:g}, like {self.example}."
        if known := self.codes or (not self.pattern and self.spellings):
            return f"Use one of: {', '.join(known)}."
        return f'Write it like "{self.example}".'

    def parse(self, typed: Any) -> str:
        """Raises ValueError."""
        if self.range:
            return f"{within(to_number(typed), *self.range):.7g}"
        known = {word: word for word in self.spellings} | self.codes
        if found := next((code for word, code in known.items() if plain(word) == plain(str(typed))), ""):
            return found
        words = (word for word in (str(typed).strip(), str(typed).strip().upper()) if isinstance(typed, str))
        if self.pattern and (found := next((word for word in words if re.fullmatch(self.pattern, word)), "")):
            return found
        raise ValueError


@dataclass(frozen=True, slots=True)
class AnswerShape:
    """Where the prices are in a JSON answer. Dots in a name lead into objects."""

    price: str = ""
    rows: list[str] = field(default_factory=list)  # the lists of objects. With none, each field is a list of its own
    where: dict[str, list[str]] = field(default_factory=dict)  # a row with another value there is left out
    start: str = ""
    end: str = ""
    minutes: str = ""
    currency: str = ""
    next: str = ""  # the URL of the next page


@dataclass(frozen=True, slots=True)
class Publisher:
    """Braces in its URL, path, query and answer stand for a key, the currency, or a time of `fetch.asked_for`."""

    name: str
    title: str
    url: str = ""
    path: str = ""
    query: dict[str, str] = field(default_factory=dict)
    body: dict[str, str] | None = None  # posted as JSON
    token: str = ""  # "bearer", "path" for an optional one, or else the query's parameter
    reader: str = "json"
    timezone: str = "UTC"  # of its days
    tomorrow_from_hour: int | None = None  # for a publisher of one day's prices at a time
    every_minutes: int = 360
    not_yet_statuses: list[int] = field(default_factory=list)
    currencies: list[str] = field(default_factory=list)  # the first is the default. None if the answer names it
    divisor: float = 1.0  # from its unit to the currency's main one for a kWh, or to kW
    includes_fees: bool = False  # and tax
    keys: dict[str, FeedKey] = field(default_factory=dict)
    answer: AnswerShape = field(default_factory=AnswerShape)

    @property
    def needs_token(self) -> bool:
        return self.token not in ("", "path")


@functools.cache
def publishers() -> dict[str, Publisher]:
    found = {}
    for file in sorted((resources.files(__package__) / "publishers").iterdir(), key=lambda each: each.name):
        values = tomllib.loads(file.read_text())
        keys = {key: FeedKey(**each) for key, each in values.pop("keys", {}).items()}
        name = file.name.removesuffix(".toml")
        found[name] = Publisher(name, keys=keys, answer=AnswerShape(**values.pop("answer", {})), **values)
    return found


def plain(word: str) -> str:
    """So that "ENTSO-E" is "entsoe", and "de_lu" is "DE-LU"."""
    return re.sub(r"[\s._-]", "", word).lower()
