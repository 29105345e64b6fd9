"""The one place where power is added up and compared with the limits."""

from collections import defaultdict
from collections.abc import Mapping
from typing import Protocol

from aggregator.ledger.account import Entry
from aggregator.ledger.reserves import Reserves
from valleyfill.model.slots import PowerSchedule, plus, since


class Headroom(Protocol):
    """How much more a supply can give in each slot.

    Power is *bound* if a vehicle is granted it or may still be drawing it, and *pending* if it is set aside for a grant
    to come. A method that takes an account answers for the limits that lie between that vehicle and the supply. Given
    None, it answers for the supply alone. A slot outside the horizon has a cap of 0.

    Power never passes the cap, and power and failsafe reserves together never pass the physical limit. Reserves alone
    may pass a cap that is lower than that limit. They are then *at risk*, and leave room only for power within them.
    """

    def set_caps(self, caps_w: Mapping[int, int], physical_w: Mapping[int, int] | None = None) -> bool:
        """The cap and the physical limit in each slot, which is by default the cap. True if either has changed."""

    def set_peak_caps(self, caps_w: Mapping[int, int]) -> None:
        """Caps that only hold room back: no power above them is free, but none that is booked there is an overload."""

    def forget_before(self, first: int) -> None: ...

    def add_bound(self, account: Entry, power: PowerSchedule, sign: int) -> None:
        """With a `sign` of -1, take back what was added."""

    def add_pending(self, account: Entry, power: PowerSchedule, sign: int) -> None: ...

    def add_reserves(
        self, account: Entry, reserves: Reserves, power: PowerSchedule, sign: int, pending: bool = False
    ) -> None:
        """Add what an account's reserves count for on top of its `power`, which is added by itself."""

    def spare_w(self, account: Entry | None, slot: int) -> int:
        """What bound power and reserves leave. It is negative where they exceed a limit."""

    def free_w(self, account: Entry | None, slot: int) -> int:
        """What bound and pending power and reserves leave, and at least 0."""

    def physical_spare_w(self, account: Entry | None, slot: int) -> int:
        """Like `spare_w`, for the physical limits alone."""

    def most_reserve_w(self, account: Entry, slot: int, power_w: int, reserve_w: int) -> int:
        """The largest reserve that fits the physical limits, for an account that has this power and this reserve."""

    def beside_reserves_w(
        self, account: Entry, slot: int, own_w: int, reserves: Reserves, with_pending: bool = False
    ) -> int:
        """The most power that an account, which now counts with `own_w`, can have beside the others' reserves.

        It is no less than the account's own reserve, since power within that takes no more room.
        """

    def beside_power_w(
        self, account: Entry, slot: int, own_w: int, reserves: Reserves, with_pending: bool = False
    ) -> int:
        """The same, beside what the others may really draw. It is 0 where a physical limit is exceeded."""

    def overloads_w(self, with_pending: bool = False) -> PowerSchedule:
        """The slots in which a limit is exceeded, and by how much. Reserves that are only at risk are left out."""

    def at_risk_w(self) -> PowerSchedule:
        """The slots in which chargers with no agent could pass the cap, and by how much."""

    def cap_w(self, slot: int) -> int: ...

    def bound_w(self, slot: int) -> int:
        """How much of the cap is not spare."""

    def taken_w(self, slot: int) -> int:
        """Bound and pending, and what a peak cap holds back."""

    def drawn_w(self, slot: int) -> int:
        """Bound and pending power, without the reserves that only a failure would draw."""

    def copy(self, empty: bool = False) -> "Headroom":
        """The same limits, to try changes on. An `empty` copy has no power counted in it, and no peak caps."""


class _Sums:
    """Power and reserves in each slot. The first three add up to all that chargers could draw."""

    def __init__(self) -> None:
        self.drawn_w: PowerSchedule = defaultdict(int)
        self.scheduled_w: PowerSchedule = defaultdict(int)  # reserves on top of that, which count against the cap
        self.physical_w: PowerSchedule = defaultdict(int)  # and on top of those, only against the physical limit
        self.exposed_w: PowerSchedule = defaultdict(int)  # the whole of each reserve that counts against the cap

    def copy(self, first: int = 0) -> "_Sums":
        copy = _Sums()
        for name, totals in vars(self).items():
            getattr(copy, name).update(since(totals, first))
        return copy


class SingleCap:
    """The headroom of a fleet with one cap and one physical limit, in watts, on the sum of all its vehicles."""

    def __init__(self) -> None:
        self._caps_w: Mapping[int, int] = {}
        self._physical_w: Mapping[int, int] = {}
        self._peak_caps_w: Mapping[int, int] = {}
        self._free_under_w: Mapping[int, int] = {}  # the lower of the cap and the peak cap
        self._bound = _Sums()
        self._pending = _Sums()
        self._has_reserves = False  # most fleets have none, and are spared the sums for them

    def set_caps(self, caps_w: Mapping[int, int], physical_w: Mapping[int, int] | None = None) -> bool:
        before = self._caps_w, self._physical_w
        self._caps_w = caps_w
        self._physical_w = physical_w or caps_w
        self.set_peak_caps(self._peak_caps_w)
        return before != (self._caps_w, self._physical_w)

    def set_peak_caps(self, caps_w: Mapping[int, int]) -> None:
        self._peak_caps_w = caps_w
        self._free_under_w = self._caps_w
        if caps_w:
            self._free_under_w = {slot: min(watts, caps_w.get(slot, watts)) for slot, watts in self._caps_w.items()}

    def forget_before(self, first: int) -> None:
        self._bound = self._bound.copy(first)
        self._pending = self._pending.copy(first)

    def add_bound(self, account: Entry, power: PowerSchedule, sign: int) -> None:
        _add(self._bound.drawn_w, power, sign)

    def add_pending(self, account: Entry, power: PowerSchedule, sign: int) -> None:
        _add(self._pending.drawn_w, power, sign)

    def add_reserves(
        self, account: Entry, reserves: Reserves, power: PowerSchedule, sign: int, pending: bool = False
    ) -> None:
        self._has_reserves = True
        sums = self._pending if pending else self._bound
        for slots, (drawn_w, scheduled_w, physical_w) in reserves.runs():
            _add_between(sums.drawn_w, slots, power, 0, drawn_w, sign)
            _add_between(sums.scheduled_w, slots, power, drawn_w, scheduled_w, sign)
            _add_between(sums.physical_w, slots, power, scheduled_w, physical_w, sign)
            _add_between(sums.exposed_w, slots, {}, 0, scheduled_w, sign)

    def spare_w(self, account: Entry | None, slot: int) -> int:
        if self._has_reserves:
            return min(self._spares_w(slot, with_pending=False))
        return self._caps_w.get(slot, 0) - self._bound.drawn_w.get(slot, 0)

    def free_w(self, account: Entry | None, slot: int) -> int:
        if self._has_reserves:
            free_w = min(self._spares_w(slot, with_pending=True))
        else:
            under_w = self._free_under_w.get(slot, 0)
            free_w = under_w - self._bound.drawn_w.get(slot, 0) - self._pending.drawn_w.get(slot, 0)
        return free_w if free_w > 0 else 0

    def physical_spare_w(self, account: Entry | None, slot: int) -> int:
        return self._spares_w(slot, with_pending=False)[2]

    def most_reserve_w(self, account: Entry, slot: int, power_w: int, reserve_w: int) -> int:
        return max(power_w, reserve_w) + max(0, self.physical_spare_w(account, slot))

    def beside_reserves_w(
        self, account: Entry, slot: int, own_w: int, reserves: Reserves, with_pending: bool = False
    ) -> int:
        _, scheduled_w, physical_w = reserves.at(slot)
        _, under_cap_w, under_physical_w = self._spares_w(slot, with_pending)
        return min(
            max(scheduled_w, max(own_w, scheduled_w) + under_cap_w),
            max(physical_w, max(own_w, physical_w) + under_physical_w),
        )

    def beside_power_w(
        self, account: Entry, slot: int, own_w: int, reserves: Reserves, with_pending: bool = False
    ) -> int:
        if self.physical_spare_w(account, slot) < 0:
            return 0
        return max(0, max(own_w, reserves.at(slot).drawn_w) + self._spares_w(slot, with_pending)[0])

    def overloads_w(self, with_pending: bool = False) -> PowerSchedule:
        if not self._has_reserves:
            used_w = (plus(self._bound.drawn_w, self._pending.drawn_w) if with_pending else self._bound.drawn_w).get
            return {slot: used_w(slot, 0) - cap_w for slot, cap_w in self._caps_w.items() if used_w(slot, 0) > cap_w}
        over = {}
        for slot, cap_w in self._caps_w.items():
            beside_power_w, under_cap_w, under_physical_w = self._spares_w(slot, with_pending)
            if under_cap_w < 0 or under_physical_w < 0:
                exposed_w = self._bound.exposed_w.get(slot, 0)
                if with_pending:
                    exposed_w += self._pending.exposed_w.get(slot, 0)
                # Where the reserves alone pass the cap, only the power outside them is too much.
                outside_w = -under_cap_w - max(0, exposed_w - cap_w)
                if (over_w := max(-beside_power_w, outside_w, -under_physical_w)) > 0:
                    over[slot] = over_w
        return over

    def at_risk_w(self) -> PowerSchedule:
        exposed = self._bound.exposed_w.items()
        over = ((slot, watts - self._caps_w[slot]) for slot, watts in exposed if slot in self._caps_w)
        return {slot: watts for slot, watts in over if watts > 0}

    def cap_w(self, slot: int) -> int:
        return self._caps_w.get(slot, 0)

    def bound_w(self, slot: int) -> int:
        return self.cap_w(slot) - self.spare_w(None, slot)

    def taken_w(self, slot: int) -> int:
        return self.cap_w(slot) - min(self._spares_w(slot, with_pending=True))

    def drawn_w(self, slot: int) -> int:
        return self._bound.drawn_w.get(slot, 0) + self._pending.drawn_w.get(slot, 0)

    def copy(self, empty: bool = False) -> "SingleCap":
        copy = SingleCap()
        copy.set_caps(self._caps_w, self._physical_w)
        if not empty:
            copy.set_peak_caps(self._peak_caps_w)
            copy._bound = self._bound.copy()
            copy._pending = self._pending.copy()
            copy._has_reserves = self._has_reserves
        return copy

    def _spares_w(self, slot: int, with_pending: bool) -> tuple[int, int, int]:
        """What is left of the cap beside power, of the cap beside reserves too, and of the physical limit."""
        sums = self._bound
        drawn_w = sums.drawn_w.get(slot, 0)
        scheduled_w = sums.scheduled_w.get(slot, 0)
        physical_w = sums.physical_w.get(slot, 0)
        if with_pending:
            sums = self._pending
            drawn_w += sums.drawn_w.get(slot, 0)
            scheduled_w += sums.scheduled_w.get(slot, 0)
            physical_w += sums.physical_w.get(slot, 0)
        left_w = self._caps_w.get(slot, 0) - drawn_w
        beside_w = self._free_under_w.get(slot, 0) - drawn_w if with_pending else left_w
        return beside_w, left_w - scheduled_w, self._physical_w.get(slot, 0) - drawn_w - scheduled_w - physical_w


def worst_overload_w(headroom: Headroom) -> int:
    """The most that vehicles may draw over a limit, in any slot."""
    return max(headroom.overloads_w().values(), default=0)


def _add(totals: PowerSchedule, power: PowerSchedule, sign: int) -> None:
    for slot, watts in power.items():
        totals[slot] += sign * watts


def _add_between(totals: PowerSchedule, slots: range, power: PowerSchedule, low_w: int, high_w: int, sign: int) -> None:
    """Add the band from `low_w` to `high_w`, as far as it lies above `power`."""
    if high_w > low_w:
        for slot in slots:
            watts = power.get(slot, 0)
            if watts < high_w:
                totals[slot] += sign * (high_w - (watts if watts > low_w else low_w))
