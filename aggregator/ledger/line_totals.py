"""What is booked on each of a wiring's limits in each slot, as one array."""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

Amounts = NDArray[np.int64]
Places = NDArray[np.intp]


class LineTotals:
    """Totals by limit and slot. Those past the horizon are kept aside, since a step of the clock can put some there."""

    def __init__(self, limits: int, slots: range) -> None:
        self.slots = slots
        self.by_slot: Amounts = np.zeros((limits, len(slots)), dtype=np.int64)
        self._beyond: dict[int, Amounts] = defaultdict(lambda: np.zeros(limits, dtype=np.int64))

    def add(self, limits: Places, slots: Sequence[int], amounts: Amounts) -> None:
        """`amounts` has a row for each of the limits, and a column for each of the slots."""
        columns = np.array(slots, dtype=np.intp) - self.slots.start
        if min(slots) < self.slots.start or max(slots) >= self.slots.stop:
            for column in np.flatnonzero(columns >= len(self.slots)).tolist():
                self._beyond[slots[column]][limits] += amounts[:, column]
            within = (columns >= 0) & (columns < len(self.slots))
            columns = columns[within]
            amounts = amounts[:, within]
        self.by_slot[limits[:, None], columns] += amounts

    def from_slot(self, first: int) -> "LineTotals":
        """A copy, for the horizon that starts there."""
        moved = LineTotals(len(self.by_slot), range(first, first + len(self.slots)))
        shift = first - self.slots.start
        if 0 <= shift < len(self.slots):
            moved.by_slot[:, : len(self.slots) - shift] = self.by_slot[:, shift:]
        everywhere = np.arange(len(self.by_slot))
        if shift < 0:
            moved.add(everywhere, self.slots, self.by_slot)
        for slot, amounts in self._beyond.items():
            if amounts.any():
                moved.add(everywhere, [slot], amounts[:, None])
        return moved
