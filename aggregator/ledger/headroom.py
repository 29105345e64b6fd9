"""The one place where power is added up and compared with the cap."""

from collections import defaultdict
from collections.abc import Mapping
from typing import Protocol

from aggregator.ledger.account import Entry
from valleyfill.model.slots import PowerSchedule, plus, since


class Headroom(Protocol):
    """How much more a supply can give in each slot.

    Power is *bound* if a vehicle is granted it or may still be drawing it, and *pending* if it is set aside for a grant
    to come. A method that takes an account answers for the limits that lie between that vehicle and the supply. Given
    None, it answers for the supply alone. A slot outside the horizon has a cap of 0.
    """

    def set_caps(self, caps_w: Mapping[int, int]) -> bool:
        """The cap for each slot of the horizon. True if it differs from the last."""

    def forget_before(self, first: int) -> None: ...

    def add_bound(self, account: Entry, power: PowerSchedule, sign: int) -> None:
        """With a `sign` of -1, take back what was added."""

    def add_pending(self, account: Entry, power: PowerSchedule, sign: int) -> None: ...

    def spare_w(self, account: Entry | None, slot: int) -> int:
        """What bound power leaves. It is negative where a limit is exceeded."""

    def free_w(self, account: Entry | None, slot: int) -> int:
        """What bound and pending power leave, and at least 0."""

    def overloads_w(self, with_pending: bool = False) -> PowerSchedule:
        """The slots in which a limit is exceeded, and by how much."""

    def cap_w(self, slot: int) -> int: ...

    def bound_w(self, slot: int) -> int: ...

    def taken_w(self, slot: int) -> int:
        """Bound and pending."""

    def copy(self, empty: bool = False) -> "Headroom":
        """The same limits, to try changes on. An `empty` copy has no power counted in it."""


class SingleCap:
    """The headroom of a fleet with one limit, in watts, on the sum of all its vehicles."""

    def __init__(self) -> None:
        self._caps_w: Mapping[int, int] = {}
        self._bound_w: PowerSchedule = defaultdict(int)
        self._pending_w: PowerSchedule = defaultdict(int)

    def set_caps(self, caps_w: Mapping[int, int]) -> bool:
        changed = caps_w != self._caps_w
        self._caps_w = caps_w
        return changed

    def forget_before(self, first: int) -> None:
        self._bound_w = defaultdict(int, since(self._bound_w, first))
        self._pending_w = defaultdict(int, since(self._pending_w, first))

    def add_bound(self, account: Entry, power: PowerSchedule, sign: int) -> None:
        _add(self._bound_w, power, sign)

    def add_pending(self, account: Entry, power: PowerSchedule, sign: int) -> None:
        _add(self._pending_w, power, sign)

    def spare_w(self, account: Entry | None, slot: int) -> int:
        return self._caps_w.get(slot, 0) - self._bound_w.get(slot, 0)

    def free_w(self, account: Entry | None, slot: int) -> int:
        free_w = self._caps_w.get(slot, 0) - self._bound_w.get(slot, 0) - self._pending_w.get(slot, 0)
        return free_w if free_w > 0 else 0

    def overloads_w(self, with_pending: bool = False) -> PowerSchedule:
        used_w = (plus(self._bound_w, self._pending_w) if with_pending else self._bound_w).get
        return {slot: used_w(slot, 0) - cap_w for slot, cap_w in self._caps_w.items() if used_w(slot, 0) > cap_w}

    def cap_w(self, slot: int) -> int:
        return self._caps_w.get(slot, 0)

    def bound_w(self, slot: int) -> int:
        return self._bound_w.get(slot, 0)

    def taken_w(self, slot: int) -> int:
        return self._bound_w.get(slot, 0) + self._pending_w.get(slot, 0)

    def copy(self, empty: bool = False) -> "SingleCap":
        copy = SingleCap()
        copy._caps_w = self._caps_w
        if not empty:
            copy._bound_w.update(self._bound_w)
            copy._pending_w.update(self._pending_w)
        return copy


def worst_overload_w(headroom: Headroom) -> int:
    """The most that vehicles may draw over a limit, in any slot."""
    return max(headroom.overloads_w().values(), default=0)


def _add(totals: PowerSchedule, power: PowerSchedule, sign: int) -> None:
    for slot, watts in power.items():
        totals[slot] += sign * watts
