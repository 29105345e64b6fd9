"""Topic names under valleyfill/<fleet>/, and the events and commands that pass between a shell and its decisions."""

import re
from dataclasses import dataclass

CLUSTERS = "clusters"
OPERATOR_PRICES = "operator/prices"
OPERATOR_CAP = "operator/cap"
OPERATOR_RESULT = "operator/result"
NAME_RULE = "Use 1 to 64 letters, digits, dots, dashes and underscores, starting with a letter or digit."

_NAME = re.compile(r"[A-Za-z0-9][A-Za-z0-9._-]{0,63}")


def is_name(text: str) -> bool:
    """Whether a fleet's or a vehicle's name is safe in a topic, a path and a terminal."""
    return _NAME.fullmatch(text) is not None and ".." not in text


def prices(cluster: int) -> str:
    return f"prices/{cluster}"


def vehicle(name: str, leaf: str) -> str:
    return f"vehicle/{name}/{leaf}"


@dataclass(frozen=True, slots=True)
class Subscribing:
    """The broker has taken the login. Messages may come from now on, even before `Connected`."""


@dataclass(frozen=True, slots=True)
class Refused:
    """All the filters that the broker has refused or left unanswered. It comes again, empty, once all are granted."""

    filters: tuple[str, ...] = ()
    blocking: bool = False  # a required one is among them


@dataclass(frozen=True, slots=True)
class Connected:
    """Every required filter is granted."""


@dataclass(frozen=True, slots=True)
class Disconnected:
    reason: str


@dataclass(frozen=True, slots=True)
class Received:
    topic: str
    payload: bytes
    retained: bool = False


@dataclass(frozen=True, slots=True)
class Publish:
    topic: str
    payload: bytes
    retain: bool = False


LinkEvent = Subscribing | Refused | Connected | Disconnected | Received
"""Each connection gives `Subscribing`, then `Connected` if it gets so far, and `Disconnected` at its end."""
