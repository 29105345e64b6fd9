"""When a notice goes out: once, after its cause has lasted, and again to take it back."""

import math
from collections.abc import Mapping
from typing import NamedTuple

from agent.state import Notice

_CLEAR_S = 120.0  # so that a cause that comes and goes is told once
_RETRY_S = (60.0, 1800.0)


class Cause(NamedTuple):
    """A reason for a notice."""

    text: str  # if empty, an earlier notice is dropped without being taken back
    wait_s: float  # how long it must last before it is told


class Delivery(NamedTuple):
    """A notice to send, or to take back if it is `cleared`."""

    notice: Notice
    cleared: bool


class NoticeTiming:
    """Compares the causes that hold with what the driver has been told, and says what to send."""

    def __init__(self, told: tuple[Notice, ...] = ()) -> None:
        self.told = told  # sent, and not yet taken back
        self._since_s: dict[str, float] = {}  # when each came to differ from what the driver was told
        self._sending = False
        self._next_s = 0.0
        self._retry_s = _RETRY_S[0]

    def due(self, causes: Mapping[str, Cause], mono_s: float) -> list[Delivery]:
        """What to send now. If there is any, call `on_sent` afterwards."""
        self.told = tuple(old for old in self.told if old.key not in causes or causes[old.key].text)
        told = {notice.key: notice for notice in self.told}
        differing = {key for key in causes.keys() ^ told.keys() if key in told or causes[key].wait_s < math.inf}
        self._since_s = {key: self._since_s.get(key, mono_s) for key in sorted(differing)}
        if self._sending or mono_s < self._next_s:
            return []
        deliveries = [
            Delivery(told[key], True) if key in told else Delivery(Notice(key, causes[key].text[:900]), False)
            for key, since_s in self._since_s.items()
            if mono_s - since_s >= (_CLEAR_S if key in told else causes[key].wait_s)
        ]
        self._sending = bool(deliveries)
        return deliveries

    def on_sent(self, deliveries: list[Delivery], delivered: int, mono_s: float) -> None:
        """The first `delivered` of them arrived."""
        for notice, cleared in deliveries[:delivered]:
            others = tuple(other for other in self.told if other.key != notice.key)
            self.told = others if cleared else (*others, notice)
            self._since_s.pop(notice.key, None)
        self._sending = False
        if delivered < len(deliveries):
            self._next_s = mono_s + self._retry_s
            self._retry_s = min(2 * self._retry_s, _RETRY_S[1])
        else:
            self._retry_s = _RETRY_S[0]
