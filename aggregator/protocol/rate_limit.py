"""Limits the rate of each vehicle's messages and meter records."""

from dataclasses import dataclass, field
from typing import TypeVar

from valleyfill.protocol.metering import Records

MESSAGES_EACH_S = 5.0
_MESSAGES_AT_ONCE = 200.0
_RECORDS_EACH_S = 0.1
_RECORDS_AT_ONCE = 4000.0
_BYTES_EACH = 2000  # a larger message counts as several
_MAX_TRACKED = 250_000
_T = TypeVar("_T")


@dataclass(slots=True)
class _TokenBucket:
    most: float
    each_s: float
    used: float = 0.0
    at_s: float = 0.0

    def take(self, amount: float, mono_s: float) -> bool:
        self.used = max(0.0, self.used - max(0.0, mono_s - self.at_s) * self.each_s)
        self.at_s = mono_s
        if self.used + amount > self.most:
            return False
        self.used += amount
        return True


@dataclass(slots=True)
class _Sender:
    messages: _TokenBucket = field(default_factory=lambda: _TokenBucket(_MESSAGES_AT_ONCE, MESSAGES_EACH_S))
    records: _TokenBucket = field(default_factory=lambda: _TokenBucket(_RECORDS_AT_ONCE, _RECORDS_EACH_S))
    last_batch: frozenset[int] = frozenset()


class RateLimit:
    """Allows each vehicle a burst, and a steady rate after that."""

    def __init__(self) -> None:
        self._senders: dict[str, _Sender] = {}

    def allows_message(self, vehicle: str, size_bytes: int, mono_s: float) -> bool:
        return self._sender(vehicle).messages.take(1 + size_bytes // _BYTES_EACH, mono_s)

    def allows_records(self, vehicle: str, batch: Records, mono_s: float) -> bool:
        """A record that was in the last batch too is free, since an agent repeats it until it has a receipt."""
        sender = self._sender(vehicle)
        marks = frozenset(hash((batch.installation, record)) for record in batch.records)
        if not sender.records.take(len(marks - sender.last_batch), mono_s):
            return False
        sender.last_batch = marks
        return True

    def _sender(self, vehicle: str) -> _Sender:
        return self._senders.get(vehicle) or track(self._senders, vehicle, _Sender())


def track(table: dict[str, _T], vehicle: str, value: _T) -> _T:
    """Put a value in a table by vehicle. An open broker admits any name, so a table that grows too large is emptied."""
    if len(table) >= _MAX_TRACKED:
        table.clear()
    table[vehicle] = value
    return value
