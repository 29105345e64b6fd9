"""A meter whose values something else publishes over MQTT. This does no I/O: it is given each message."""

import json
import math
import re
from dataclasses import dataclass

from firmware_bridge.site_meters.measurement import MOST_AMPS, MOST_WATTS, Measurement, MeterError, number, signed

_MAX_PAYLOAD = 64_000
_GAP_S = 0.1  # between measurements, so that a burst of messages makes few
_NUMBER = re.compile(r"[+-]?(\d{1,20}\.?\d{0,20}|\.\d{1,20})([eE][+-]?\d{1,3})?", re.ASCII)


@dataclass(frozen=True, slots=True)
class TopicValue:
    """Where one value is published."""

    topic: str
    key: str  # of a JSON payload; dots lead into objects and lists
    scale: float
    max_age_s: float


@dataclass(frozen=True, slots=True)
class MeterTopics:
    """The values of one meter. It has `line_watts`, `total_watts` or both."""

    amps: tuple[TopicValue, ...]
    line_watts: tuple[TopicValue, ...]  # with these, the currents' own signs are ignored
    total_watts: TopicValue | None

    @property
    def values(self) -> tuple[TopicValue, ...]:
        return (*self.amps, *self.line_watts, *filter(None, [self.total_watts]))


@dataclass(slots=True)
class _Latest:
    until_s: float  # when it lapses, or when to give up waiting for the first
    value: float | None = None
    problem: str = ""
    was_retained: bool = False


class TopicMeter:
    """Ages each value apart. A measurement stands only until the first of its values lapses."""

    def __init__(self, setup: MeterTopics, mono_s: float) -> None:
        self._setup = setup
        self._latest = {source: _Latest(mono_s + source.max_age_s) for source in setup.values}
        self._told_s = -math.inf
        self.topics = frozenset(source.topic for source in setup.values)
        self.due_s = self._lapses_s()

    def take(self, topic: str, payload: bytes, retained: bool, mono_s: float) -> None:
        for source in [source for source in self._latest if source.topic == topic]:
            if retained:
                self._latest[source].was_retained = True
                continue
            latest = _Latest(mono_s + source.max_age_s)
            most = MOST_AMPS if source in self._setup.amps else MOST_WATTS
            try:
                latest.value = _value(source, payload, most)
            except MeterError as error:
                latest.problem = str(error)
            self._latest[source] = latest
            self.due_s = min(self.due_s, max(mono_s, self._told_s + _GAP_S))

    def start_afresh(self, mono_s: float) -> None:
        self._latest = {source: _Latest(mono_s + source.max_age_s) for source in self._latest}
        self.due_s = self._lapses_s()

    def poll(self, mono_s: float) -> Measurement | MeterError | None:
        """Call it at `due_s`. None while a first value may still come."""
        self._told_s = mono_s
        self.due_s = math.inf
        for source, latest in self._latest.items():
            if mono_s >= latest.until_s:
                return MeterError(_lapsed(source, latest))
            if latest.problem:
                return MeterError(latest.problem)
        self.due_s = self._lapses_s()
        values = {source: latest.value for source, latest in self._latest.items() if latest.value is not None}
        if len(values) < len(self._latest):
            return None
        setup = self._setup
        amps = [values[source] for source in setup.amps]
        watts = [values[source] for source in setup.line_watts]
        return Measurement(
            amps=tuple(map(signed, amps, watts) if watts else amps),
            power_w=values[setup.total_watts] if setup.total_watts else sum(watts),
            good_for_s=self.due_s - mono_s,
            other_values=tuple(watts),
        )

    def _lapses_s(self) -> float:
        return min(latest.until_s for latest in self._latest.values())


def json_in(payload: bytes) -> object:
    """The payload as JSON or, if it is none, as text. None if it is too large."""
    if len(payload) > _MAX_PAYLOAD:
        return None
    text = payload.decode("utf-8-sig", "replace").strip()
    try:
        return json.loads(text)
    except (ValueError, RecursionError):
        return text


def _value(source: TopicValue, payload: bytes, most: float) -> float:
    found = _look_up(json_in(payload), source.key) if source.key else json_in(payload)
    if isinstance(found, str) and _NUMBER.fullmatch(found.strip()):
        found = float(found)
    if (value := number(found, 1e30)) is None:
        where = f" under the key {source.key}" if source.key else ""
        fix = "give the value's key" if isinstance(found, dict | list) else "check its sender"
        raise MeterError(f"the message on {source.topic} has no number{where}: {fix}")
    if abs(value * source.scale) > most:
        raise MeterError(f"the message on {source.topic} has a value that cannot be true: check its scale")
    return value * source.scale


def _look_up(record: object, key: str) -> object:
    for part in [key] if isinstance(record, dict) and key in record else key.split("."):
        if isinstance(record, list):
            record = {str(index): item for index, item in enumerate(record)}
        record = record.get(part) if isinstance(record, dict) else None
    return record


def _lapsed(source: TopicValue, latest: _Latest) -> str:
    if latest.was_retained and latest.value is None:
        return f"{source.topic} has only a retained message, whose age is not known: check that its sender runs"
    fix = "check that its sender repeats even a steady value, and that the broker's ACL lets the aggregator read it"
    return f"nothing has come on {source.topic} for {source.max_age_s:g} s: {fix}"
