"""Keeps a client's topic filters in place at a broker that may refuse them, answer late, or hang up over one.

It does no I/O, so the real link and the fault simulation share it. See MQTT 3.1.1, sections 3.8.4 and 3.9.3.
"""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from valleyfill.protocol.link_events import Connected, LinkEvent, Refused, Subscribing

_ANSWER_WITHIN_S = 10.0
_FIRST_PAUSE_S = 0.5
_LONGEST_PAUSE_S = 5.0
_LONGEST_OPTIONAL_PAUSE_S = 60.0  # a refusal may last for good, and vehicles pay for their traffic
_HANG_UPS_TO_BLAME = 2  # one may be chance
_PAUSE_AFTER_HANG_UPS_S = 600.0


@dataclass(slots=True)
class _Filter:
    """How far one topic filter has got on the present connection."""

    required: bool
    granted: bool = False
    awaited: bool = False  # asked for, and not yet answered
    refusals: int = 0  # in a row, on this connection
    hang_ups: int = 0  # in a row, while it was awaited
    due_s: float = -math.inf  # when to ask again, or to give up waiting


class Subscriptions:
    """Decides which topic filters a client asks its broker for, and when it asks again.

    A client cannot work without its required filters. It goes on without optional ones. It is told of a refusal of
    either.
    """

    def __init__(self, required: Iterable[str], optional: Iterable[str] = ()) -> None:
        self._filters = {name: _Filter(required=False) for name in optional}
        self._filters |= {name: _Filter(required=True) for name in required}
        self._logged_in = False
        self._told_connected = False
        self._told_refused = Refused()

    @property
    def all_answered(self) -> bool:
        return all(wanted.granted or wanted.refusals for wanted in self._filters.values())

    def add(self, name: str) -> None:
        self._filters[name] = _Filter(required=False)

    def remove(self, name: str) -> None:
        self._filters.pop(name, None)

    def on_login(self) -> LinkEvent:
        """Note a login. Returns the event that must come before any message of this connection."""
        self._logged_in = True
        return Subscribing()

    def on_hang_up(self, mono_s: float) -> None:
        for suspect in self._filters.values():
            if suspect.awaited and not suspect.required:
                suspect.hang_ups += 1
                suspect.due_s = mono_s + _PAUSE_AFTER_HANG_UPS_S
        for name, old in self._filters.items():
            self._filters[name] = _Filter(old.required, hang_ups=old.hang_ups)
            if old.hang_ups >= _HANG_UPS_TO_BLAME:
                self._filters[name].refusals = 1
                self._filters[name].due_s = old.due_s
        self._logged_in = False
        self._told_connected = False

    def on_answer(self, names: Sequence[str], granted: Sequence[bool], mono_s: float) -> None:
        """Take a SUBACK, however late. A filter for which it has no code counts as refused."""
        for index, name in enumerate(names):
            wanted = self._filters.get(name)
            if wanted is None or wanted.granted:
                continue
            if index < len(granted) and granted[index]:
                self._filters[name] = _Filter(wanted.required, granted=True, due_s=math.inf)
            else:
                wanted.hang_ups = 0
                _refuse(wanted, mono_s)

    def on_retained(self, mono_s: float) -> None:
        """A retained message has come, so wait longer for the SUBACK.

        It can be queued behind a large fleet's retained messages, and asking again would bring them all again.
        """
        for wanted in self._filters.values():
            if wanted.awaited:
                wanted.due_s = mono_s + _ANSWER_WITHIN_S

    def to_ask(self, mono_s: float) -> list[tuple[str, ...]]:
        """The filters of each SUBSCRIBE to send now."""
        for wanted in self._filters.values():
            if wanted.awaited and mono_s >= wanted.due_s:
                _refuse(wanted, mono_s)
        required = tuple(name for name in self._due(mono_s) if self._filters[name].required)
        packets = [required] if required else []
        for name in required:
            _await(self._filters[name], mono_s)
        while optional := self._due(mono_s)[:1]:
            packets.append(tuple(optional))
            _await(self._filters[optional[0]], mono_s)
        return packets

    def news(self) -> list[LinkEvent]:
        """What the client has not been told yet."""
        if not self._logged_in:
            return []
        events: list[LinkEvent] = []
        missing = {name: wanted for name, wanted in self._filters.items() if not wanted.granted}
        # A refusal stands through a reconnection, until the filter is granted.
        names = [name for name, wanted in missing.items() if wanted.refusals or name in self._told_refused.filters]
        refused = Refused(tuple(names), blocking=any(missing[name].required for name in names))
        if refused != self._told_refused:
            self._told_refused = refused
            events.append(refused)
        if not self._told_connected and not any(wanted.required for wanted in missing.values()):
            self._told_connected = True
            events.append(Connected())
        return events

    def due_s(self) -> float:
        return min((wanted.due_s for wanted in self._askable().values()), default=math.inf)

    def _due(self, mono_s: float) -> list[str]:
        return [name for name, wanted in self._askable().items() if mono_s >= wanted.due_s]

    def _askable(self) -> dict[str, _Filter]:
        """The filters that may be asked for now.

        Optional ones wait while a required or a suspect one is unanswered, so that a hang-up shows its cause.
        """
        if not self._logged_in:
            return {}
        if any(wanted.awaited and (wanted.required or wanted.hang_ups) for wanted in self._filters.values()):
            return {name: wanted for name, wanted in self._filters.items() if wanted.required or wanted.awaited}
        return self._filters


def _await(wanted: _Filter, mono_s: float) -> None:
    wanted.awaited = True
    wanted.due_s = mono_s + _ANSWER_WITHIN_S


def _refuse(wanted: _Filter, mono_s: float) -> None:
    longest_s = _LONGEST_PAUSE_S if wanted.required else _LONGEST_OPTIONAL_PAUSE_S
    wanted.due_s = mono_s + min(_FIRST_PAUSE_S * 2 ** min(wanted.refusals, 10), longest_s)
    wanted.refusals += 1
    wanted.awaited = False
