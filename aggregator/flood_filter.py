"""Drops the bulk of a flood on the link's thread, so that it neither fills the daemon's queue nor keeps waking it.

It goes by real time, and lets through more than `protocol/rate_limit.py` does, so the operator is told who floods.
"""

import time
from collections import Counter

_MESSAGES_EACH_S = 250
_BYTES_EACH = 2000  # a larger message counts as several


class FloodFilter:
    def __init__(self) -> None:
        self._second = 0
        self._counts = Counter[str]()

    def __call__(self, topic: str, size: int) -> bool:
        if not topic.startswith("vehicle/") or (topic.endswith("/online") and size < _BYTES_EACH):
            return True  # a last will always counts
        if (second := int(time.monotonic())) != self._second:
            self._second = second
            self._counts = Counter()
        before = self._counts[topic]
        self._counts[topic] += 1 + size // _BYTES_EACH
        return before < _MESSAGES_EACH_S
