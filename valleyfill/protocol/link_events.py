"""What the link to the broker tells a daemon, and the message that a daemon gives it to send."""

from dataclasses import dataclass


@dataclass(frozen=True, slots=True)
class Subscribing:
    """The broker has taken the login. Messages may come from now on, even before `Connected`."""


@dataclass(frozen=True, slots=True)
class Refused:
    """The topic filters that the broker has refused or left unanswered. It comes again, empty, once all are granted."""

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
