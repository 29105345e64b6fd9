"""The headroom of a site with circuits: the least that the cap, and each line on a vehicle's way to it, leave."""

from collections.abc import Iterable, Mapping
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from aggregator.ledger.account import Entry
from aggregator.ledger.headroom import Headroom
from aggregator.ledger.line_totals import Amounts, LineTotals, Places
from aggregator.ledger.reserves import Reserves
from aggregator.wiring.loading import PER_AMP, PER_W, USUAL_VOLTS, Kind, Limit, Loading, Loadings
from valleyfill.model.phases import PhaseUse
from valleyfill.model.slots import PowerSchedule, upper

THE_CAP = -1
"""Stands for the fleet's cap, among the places of the circuits' limits."""

_ENDLESS_W = 10**12


class Tightest(NamedTuple):
    """The limit that leaves a vehicle least."""

    spare_w: int  # negative if the limit is exceeded
    limit: int


class _Arrays(NamedTuple):
    """A loading, in the form for sums over many slots."""

    limits: Places
    per_w: Amounts  # as a column
    per_reserve_w: Amounts
    drawn_on: Places  # those of the limits that its power counts against
    drawn_per_w: Amounts


class CircuitHeadroom:
    """A `Headroom` that adds the circuits' limits to that of the supply. All of them are physical."""

    def __init__(self, supply: Headroom, loadings: Loadings, slots: range) -> None:
        self.supply = supply
        self.loadings = loadings
        self._ratings = np.array([limit.most for limit in loadings.limits], dtype=np.int64).reshape(-1, 1)
        self._most = self._ratings  # less the building, and then with a column for each slot. Copies share it
        self._bound = LineTotals(len(self._most), slots)
        self._pending = LineTotals(len(self._most), slots)
        self._arrays: dict[Loading, _Arrays] = {}
        self._latest: tuple[str, PhaseUse | None, _Arrays] | None = None  # one booking asks for them many times
        self._raised: set[int] = set()  # limits that may be exceeded, so that no check need visit all
        # Until the totals next change, by loading and by whether pending power counts.
        self._spares: dict[tuple[int, bool], list[list[int]]] = {}
        self._spares_w: dict[tuple[int, bool], list[int]] = {}

    def set_caps(self, caps_w: Mapping[int, int], physical_w: Mapping[int, int] | None = None) -> bool:
        return self.supply.set_caps(caps_w, physical_w)

    def set_building(self, building: Mapping[int, Amounts]) -> None:
        """What the building is expected to take of some limits, in each slot of the horizon."""
        most = np.repeat(self._ratings, len(self._bound.slots), axis=1)
        for limit, amounts in building.items():
            most[limit] -= np.clip(amounts, 0, most[limit])
        self._most = most
        self._raised.update(building)
        self._forget_spares()

    def left_by_building(self) -> dict[Limit, NDArray[np.float64]]:
        """The share that the building leaves in each slot, of the limits that it takes any of."""
        places = np.flatnonzero((self._most < self._ratings).any(axis=1)).tolist()
        return {self.loadings.limits[place]: self._most[place] / self._ratings[place] for place in places}

    def set_peak_caps(self, caps_w: Mapping[int, int]) -> None:
        self.supply.set_peak_caps(caps_w)

    def forget_before(self, first: int) -> None:
        self.supply.forget_before(first)
        if (slots := self._most.shape[1]) > 1:
            self._most = self._most[:, np.clip(np.arange(slots) + first - self._bound.slots.start, 0, slots - 1)]
        self._bound = self._bound.from_slot(first)
        self._pending = self._pending.from_slot(first)
        self._raised = set(range(len(self._most)))
        self._forget_spares()

    def add_bound(self, account: Entry, power: PowerSchedule, sign: int) -> None:
        self.supply.add_bound(account, power, sign)
        self._add(self._bound, account, power, sign)

    def add_pending(self, account: Entry, power: PowerSchedule, sign: int) -> None:
        self.supply.add_pending(account, power, sign)
        self._add(self._pending, account, power, sign)

    def add_reserves(
        self, account: Entry, reserves: Reserves, power: PowerSchedule, sign: int, pending: bool = False
    ) -> None:
        self.supply.add_reserves(account, reserves, power, sign, pending)
        arrays = self._arrays_of(account)
        for slots, reserved in reserves.runs():
            if reserved.physical_w:
                drawn = arrays.per_w * np.array([power.get(slot, 0) for slot in slots], dtype=np.int64)
                on_top = np.maximum(0, arrays.per_reserve_w * reserved.physical_w - drawn)
                (self._pending if pending else self._bound).add(arrays.limits, slots, sign * on_top)
        self._note_change(arrays)

    def add_safe_share(self, account: Entry, amps: float, sign: int) -> None:
        """A safe share has no end."""
        if on_path := self.loadings.of_safe_share(account.vehicle, account.phases):
            limits = np.array([limit for limit, _ in on_path], dtype=np.intp)
            amounts = np.array([[sign * int(per_amp * amps)] for _, per_amp in on_path], dtype=np.int64)
            self._bound.by_slot[limits] += amounts
            self._note_change(self._arrays_of(account))

    def spare_safe_amps(self, account: Entry) -> float:
        """By how much a vehicle's safe share could rise."""
        on_path = self.loadings.of_safe_share(account.vehicle, account.phases)
        return min((int(self.spares([limit]).min()) / per_amp for limit, per_amp in on_path), default=0.0)

    def spare_w(self, account: Entry | None, slot: int) -> int:
        spare_w = self.supply.spare_w(account, slot)
        if account is None or slot not in self._bound.slots:
            return spare_w
        return min(spare_w, self.on_lines_w(account, with_pending=False)[slot - self._bound.slots.start])

    def free_w(self, account: Entry | None, slot: int) -> int:
        free_w = self.supply.free_w(account, slot)
        if account is None or not free_w:
            return free_w
        return max(0, min(free_w, self.on_lines_w(account, with_pending=True)[slot - self._bound.slots.start]))

    def physical_spare_w(self, account: Entry | None, slot: int) -> int:
        spare_w = self.supply.physical_spare_w(account, slot)
        if account is None:
            return spare_w
        on_path = self._on_path(account, slot, with_pending=False)
        return min([spare_w, *(spare // per_reserve_w for spare, _, per_reserve_w in on_path if per_reserve_w)])

    def most_reserve_w(self, account: Entry, slot: int, power_w: int, reserve_w: int) -> int:
        most_w = self.supply.most_reserve_w(account, slot, power_w, reserve_w)
        for spare, per_w, per_reserve_w in self._on_path(account, slot, with_pending=False):
            if per_reserve_w:
                own = max(power_w * per_w, reserve_w * per_reserve_w)
                most_w = min(most_w, (own + max(0, spare)) // per_reserve_w)
        return most_w

    def beside_reserves_w(
        self, account: Entry, slot: int, own_w: int, reserves: Reserves, with_pending: bool = False
    ) -> int:
        most_w = self.supply.beside_reserves_w(account, slot, own_w, reserves, with_pending)
        reserve_w = reserves.at(slot).physical_w
        for spare, per_w, per_reserve_w in self._on_path(account, slot, with_pending):
            if per_w:
                reserved = reserve_w * per_reserve_w
                most_w = min(most_w, max(reserved, max(own_w * per_w, reserved) + spare) // per_w)
        return most_w

    def beside_power_w(
        self, account: Entry, slot: int, own_w: int, reserves: Reserves, with_pending: bool = False
    ) -> int:
        on_path = self._on_path(account, slot, with_pending=False)
        if any(spare < 0 and per_w and per_reserve_w for spare, per_w, per_reserve_w in on_path):
            return 0
        if self.reserve_passes_safe_amps(account, slot):
            return 0
        return self.supply.beside_power_w(account, slot, own_w, reserves, with_pending)

    def reserve_passes_safe_amps(self, account: Entry, slot: int) -> bool:
        """Such a vehicle may have no power, since it would go on drawing its reserve with no live limit."""
        if not (self.loadings.metered and account.held_failsafes):
            return False
        on_path = zip(self.loading(account).limits, self._on_path(account, slot, with_pending=False), strict=False)
        return any(spare < 0 and self.loadings.limits[limit].kind is Kind.SAFE for limit, (spare, _, _) in on_path)

    def overloads_w(self, with_pending: bool = False) -> PowerSchedule:
        over_w = self.supply.overloads_w(with_pending)
        if not len(limits := self.exceeded_limits()):
            return over_w
        excess = self._totals(limits, with_pending) - self._most[limits]
        is_power = np.array([self.loadings.limits[limit].kind is Kind.POWER for limit in limits])
        worst_w = np.ceil(excess * np.where(is_power, 1 / PER_W, USUAL_VOLTS / PER_AMP)[:, None]).max(axis=0)
        first = self._bound.slots.start
        return upper(over_w, {first + int(column): int(worst_w[column]) for column in np.flatnonzero(worst_w > 0)})

    def at_risk_w(self) -> PowerSchedule:
        return self.supply.at_risk_w()

    def cap_w(self, slot: int) -> int:
        return self.supply.cap_w(slot)

    def bound_w(self, slot: int) -> int:
        return self.supply.bound_w(slot)

    def taken_w(self, slot: int) -> int:
        return self.supply.taken_w(slot)

    def drawn_w(self, slot: int) -> int:
        return self.supply.drawn_w(slot)

    def copy(self, empty: bool = False) -> "CircuitHeadroom":
        slots = self._bound.slots
        copy = CircuitHeadroom(self.supply.copy(empty), self.loadings, slots)
        copy._most = self._most
        if not empty:
            copy._bound = self._bound.from_slot(slots.start)
            copy._pending = self._pending.from_slot(slots.start)
            copy._raised = set(self._raised)
        return copy

    def on_lines_w(self, account: Entry, with_pending: bool) -> list[int]:
        """What the circuits alone leave a vehicle in each slot of the horizon. Negative where they are exceeded."""
        arrays = self._arrays_of(account)
        key = id(arrays), with_pending
        if key not in self._spares_w:
            spares = self._most[arrays.drawn_on] - self._totals(arrays.drawn_on, with_pending)
            self._spares_w[key] = (spares // arrays.drawn_per_w).min(axis=0, initial=_ENDLESS_W).tolist()
        return self._spares_w[key]

    def within_lines_w(self, account: Entry, room_w: tuple[int, ...]) -> tuple[int, ...]:
        """Some room in each slot of the horizon, as far as the circuits have it free too."""
        on_lines_w = self.on_lines_w(account, with_pending=True)
        if min(on_lines_w) >= max(room_w):
            return room_w
        return tuple([a if a < b else b if b > 0 else 0 for a, b in zip(room_w, on_lines_w, strict=True)])

    def tightest(self, account: Entry, slot: int, changes_w: Iterable[tuple[Entry, int]] = ()) -> Tightest:
        """Beside bound and pending power, if that of some vehicles changed in this slot by so many watts each."""
        loading = self.loading(account)
        spares = {
            limit: spare
            for limit, (spare, _, _) in zip(loading.limits, self._on_path(account, slot, True), strict=False)
        }
        supply_w = self.supply.cap_w(slot) - self.supply.taken_w(slot)
        for other, change_w in changes_w:
            supply_w -= change_w
            others = self.loading(other)
            for limit, per_w in zip(others.limits, others.per_w, strict=True):
                if limit in spares:
                    spares[limit] -= per_w * change_w
        on_lines = zip(spares.items(), loading.per_w, strict=False)
        return min([Tightest(supply_w, THE_CAP), *(Tightest(spare // w, at) for (at, spare), w in on_lines if w)])

    def weight(self, account: Entry, limit: int) -> int:
        """What a watt of a vehicle takes of one limit."""
        if limit == THE_CAP:
            return 1
        loading = self.loading(account)
        return loading.per_w[loading.limits.index(limit)] if limit in loading.limits else 0

    def loading(self, account: Entry) -> Loading:
        return self.loadings.of(account.vehicle, account.phases)

    def exceeded_limits(self) -> Places:
        """Those that bound power exceeds in some slot, alone or with pending power."""
        limits = np.fromiter(self._raised, dtype=np.intp, count=len(self._raised))
        if len(limits):
            highest = np.maximum(self._totals(limits, False), self._totals(limits, True))
            limits = np.sort(limits[(highest > self._most[limits]).any(axis=1)])
            self._raised = set(limits.tolist())
        return limits

    def bound_by_limit(self) -> Amounts:
        """A copy of what is bound on each limit in each slot of the horizon."""
        return self._bound.by_slot.copy()

    def spares(self, limits: Iterable[int]) -> Amounts:
        """What bound and pending power leave of some limits, in each slot of the horizon."""
        places = np.fromiter(limits, dtype=np.intp)
        return self._most[places] - self._totals(places, with_pending=True)

    def least_spares(self) -> list[int]:
        """What bound power leaves of each limit in its fullest slot."""
        spares: list[int] = (self._most - self._bound.by_slot).min(axis=1).tolist()
        return spares

    def _arrays_of(self, account: Entry) -> _Arrays:
        if (latest := self._latest) and latest[0] == account.vehicle and latest[1] is account.phases:
            return latest[2]
        loading = self.loading(account)
        if (arrays := self._arrays.get(loading)) is None:
            limits = np.array(loading.limits, dtype=np.intp)
            per_w, per_reserve_w = (np.array(each, dtype=np.int64).reshape(-1, 1) for each in loading[1:])
            drawn = per_w[:, 0] > 0
            arrays = _Arrays(limits, per_w, per_reserve_w, limits[drawn], per_w[drawn])
            if len(self._arrays) > 8 * (len(self.loadings.wiring.chargers) + 100):
                self._arrays.clear()
                self._forget_spares()
            self._arrays[loading] = arrays
        self._latest = account.vehicle, account.phases, arrays
        return arrays

    def _add(self, totals: LineTotals, account: Entry, power: PowerSchedule, sign: int) -> None:
        if power:
            arrays = self._arrays_of(account)
            watts = np.fromiter(power.values(), dtype=np.int64, count=len(power))
            totals.add(arrays.drawn_on, list(power), arrays.drawn_per_w * (sign * watts))
            self._note_change(arrays)

    def _note_change(self, arrays: _Arrays) -> None:
        self._raised.update(arrays.limits.tolist())
        self._forget_spares()

    def _forget_spares(self) -> None:
        self._spares.clear()
        self._spares_w.clear()

    def _totals(self, limits: Places, with_pending: bool) -> Amounts:
        bound: Amounts = self._bound.by_slot[limits]
        return bound + self._pending.by_slot[limits] if with_pending else bound

    def _on_path(self, account: Entry, slot: int, with_pending: bool) -> list[tuple[int, int, int]]:
        """For each limit of an account: what is spare in a slot, and what a watt of its power and its reserve take."""
        if slot not in self._bound.slots:
            return []
        arrays = self._arrays_of(account)
        key = id(arrays), with_pending
        if key not in self._spares:
            spares = self._most[arrays.limits] - self._totals(arrays.limits, with_pending)
            self._spares[key] = spares.T.tolist()
        loading = self.loading(account)
        spares_now = self._spares[key][slot - self._bound.slots.start]
        return list(zip(spares_now, loading.per_w, loading.per_reserve_w, strict=True))
