"""Re-arranges the firm power of vehicles whose lines are full, so that those lines carry more, and sooner.

Two cars between L2 and L3 can fill both lines with little over half of what three cars on different pairs would draw.
No single move mends that, since each of the others needs two lines at once. So a small program finds the arrangement,
and the vehicles go as far towards it as they can with each getting its replacement before its recall.
"""

from collections import defaultdict
from collections.abc import Generator, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from aggregator.allocation.moves import least_after_move_w, some_of, with_firm
from aggregator.allocation.time_slicing import CHANGE_MS, LOOK_MS, PLAN_MS
from aggregator.ledger.account import Account
from aggregator.ledger.circuit_headroom import CircuitHeadroom
from aggregator.ledger.ledger import Ledger
from aggregator.pricing.circuit_prices import CircuitPrices
from aggregator.pricing.solver import Program, SolverError
from aggregator.pricing.vector import Vector
from valleyfill.model.needs import SHORT_KWH, gains_kwh, lowered_to, missing_kwh, socs_kwh
from valleyfill.model.planner import Outlook, cover
from valleyfill.model.slots import HOUR_S, PowerSchedule, since
from valleyfill.model.tariff import price_scale

# So that a pass does not grow with the fleet.
_LOOKED_AT = 2000
_CROWDS = 16
_CROWD_VEHICLES = 48
_SLOTS = 96

# As shares of the usual price. Room that is left unused now is lost, while later room may serve a car yet to come.
_HASTE = 0.04
_HASTE_HALF_S = 6 * HOUR_S
_MOVE = 0.002  # of each kWh, so that nothing moves for a tie
_MISSING = 2.0  # above the dearest slot
_WORTH = 0.01  # times one kWh: the least gain for which grants are changed
_SOLVE_MS_EACH = 0.05  # vehicle and slot


def pack(ledger: Ledger, outlook: Outlook, prices: CircuitPrices | None) -> Generator[float, None, bool]:
    """One pass of `Work`. True if it has moved any power: another may get further once that is granted."""
    circuits = ledger.circuits
    if circuits is None:
        return False
    under: dict[str, list[Account]] = defaultdict(list)
    full: set[str] = set()
    movable = [account for account in ledger.accounts.values() if account.needs.stays and account.plan.firm]
    looked_at = dict.fromkeys([*ledger.waiting.values()][:_LOOKED_AT] + some_of(movable, _LOOKED_AT, ledger.now.mono_s))
    for account in looked_at:
        if _may_move(ledger, account):
            for name in _circuits_of(circuits, account):
                under[name].append(account)
            full.update(_full_circuits(ledger, circuits, account))
        yield 5 * LOOK_MS
    # The widest first, since a vehicle is planned once in a pass.
    planned: set[Account] = set()
    crowds = 0
    has_moved = False
    for name in sorted(full, key=lambda name: (-len(under[name]), name)):
        left = [account for account in under[name] if account not in planned and _may_move(ledger, account)]
        left = some_of(left, _CROWD_VEHICLES, ledger.now.mono_s)
        is_mixed = len({circuits.loading(account) for account in left}) > 1
        # In a large fleet the wiring or the slot may have changed since the last slice.
        if crowds == _CROWDS or ledger.circuits is not circuits or ledger.first != outlook.first:
            break
        if left[1:] and (is_mixed or any(account.key in ledger.waiting for account in left)):
            crowds += 1
            planned.update(left)
            crowd = _Crowd(ledger, circuits, outlook, prices, left)
            has_moved |= crowd.rearrange()
            yield len(left) * (4 * PLAN_MS + CHANGE_MS + _SOLVE_MS_EACH * crowd.slots)
    return has_moved


def _may_move(ledger: Ledger, account: Account) -> bool:
    """A failsafe reserve stays where it is whatever moves, so its vehicle is left to the waiting list."""
    if account.pending_grant or ledger.books_failsafe(account) or not ledger.is_reachable(account):
        return False
    ledger.catch_up(account)
    needs = account.needs
    if not needs.stays or needs.fuel_price is not None:
        return False
    return not (needs.stays[0].urgent or needs.stays[0].at_once_kwh > needs.soc_kwh)


def _circuits_of(circuits: CircuitHeadroom, account: Account) -> Iterator[str]:
    return iter(dict.fromkeys(circuits.loadings.limits[limit].circuit for limit in circuits.loading(account).limits))


def _window(ledger: Ledger, account: Account) -> range:
    """The slots in which a vehicle's power may be re-arranged: the near ones of its first stay."""
    needs = account.needs
    slots = needs.slots(needs.stays[0], ledger.grid.slot_s, min(ledger.slots.stop, ledger.first + _SLOTS))
    return range(max(slots.start, ledger.first), slots.stop)


def _full_circuits(ledger: Ledger, circuits: CircuitHeadroom, account: Account) -> Iterator[str]:
    """Those that keep a vehicle from its full power in some slot."""
    loading = circuits.loading(account)
    window = _window(ledger, account)
    more_w = np.array([account.limits.max_w - account.plan.total_w(slot) for slot in window])
    spares = circuits.spares(loading.limits)[:, window.start - ledger.first :][:, : len(window)]
    is_full = (spares < np.array(loading.per_w)[:, None] * more_w).any(axis=1)
    return (circuits.loadings.limits[loading.limits[row]].circuit for row in np.flatnonzero(is_full))


@dataclass(frozen=True, slots=True, eq=False)
class _Mover:
    """One vehicle of a crowd. Its series are by slot, from the current one."""

    account: Account
    takes: Vector  # of each of the crowd's limits, for a watt
    hours: Vector
    costs: Vector  # of a kWh, in usual prices
    own_w: Vector
    least_w: Vector
    most_w: Vector

    def free_w(self, free: Vector) -> Vector:
        """The further power that fits in what is free of each limit."""
        on_it = self.takes > 0
        free_w: Vector = np.maximum(0, free[on_it] / self.takes[on_it, None]).min(axis=0)
        return free_w


class _Crowd:
    """Vehicles that share a full circuit, and what their lines and the cap have free."""

    def __init__(
        self,
        ledger: Ledger,
        circuits: CircuitHeadroom,
        outlook: Outlook,
        prices: CircuitPrices | None,
        accounts: Sequence[Account],
    ) -> None:
        self._ledger = ledger
        self._outlook = outlook
        self.slots = max(1, *(_window(ledger, account).stop - ledger.first for account in accounts))
        self._slots = range(ledger.first, ledger.first + self.slots)
        loadings = [circuits.loading(account) for account in accounts]
        limits = sorted({limit for loading in loadings for limit in loading.limits})
        weights = np.array([[circuits.weight(account, limit) for limit in limits] for account in accounts], dtype=float)
        # Each limit is counted in watts of the vehicle that loads it most. The cap comes last.
        unit = np.maximum(weights.max(axis=0), 1)
        on_lines = circuits.spares(limits)[:, : self.slots] / unit[:, None]
        self._free = np.maximum(0, np.vstack([on_lines, [ledger.headroom.free_w(None, slot) for slot in self._slots]]))
        common = np.array(outlook.prices[: self.slots])
        scale = prices.scale if prices else price_scale(outlook.prices)
        wait_s = np.arange(self.slots) * ledger.grid.slot_s
        self._movers = []
        for account, loading, weight in zip(accounts, loadings, weights, strict=True):
            added = prices.on_path(circuits.loadings, loading, ledger.first)[: self.slots] if prices else ()
            costs = (common + np.pad(added, (0, self.slots - len(added)))) / scale
            costs += _HASTE * wait_s / (wait_s + _HASTE_HALF_S)
            self._movers.append(self._mover(account, np.append(weight / unit, 1), costs))
        self._missing_cost = max(mover.costs.max() for mover in self._movers) + _MISSING

    def rearrange(self) -> bool:
        try:
            targets_w = self._targets_w()
        except SolverError:
            return False  # the bookings stand, and the waiting list still makes its moves
        choices = [self._in_order(targets_w, step_aside) for step_aside in (False, True)]
        gains = [sum(self._gain(mover, firm) for mover, firm in plans.items()) for plans in choices]
        plans = choices[gains.index(max(gains))]
        if max(gains) < _WORTH:
            return False
        ledger = self._ledger
        for mover, firm in plans.items():
            account = mover.account
            old = account.plan.since(ledger.first)
            ledger.set_pending(account, with_firm(old, since(firm, ledger.first), account.limits.min_w))
        ledger.grant_pending([mover.account for mover in plans])
        return True

    def _mover(self, account: Account, takes: Vector, costs: Vector) -> _Mover:
        ledger = self._ledger
        slot_s = ledger.grid.slot_s
        stay = account.needs.stays[0]
        window = _window(ledger, account)
        own_w = self._series(account.plan.firm)
        least_w = own_w.copy()
        most_w = own_w.copy()
        for slot in window:
            at = slot - ledger.first
            most_w[at] = max(own_w[at], account.limits.max_w)
            if not (stay.preheat_s and (slot + 1) * slot_s > stay.end_s - stay.preheat_s):
                least_w[at] = min(own_w[at], least_after_move_w(ledger, account, slot))
        hours = np.array([account.needs.hours(stay, slot, slot_s) for slot in self._slots])
        return _Mover(account, takes, hours, costs, own_w, least_w, most_w)

    def _series(self, firm: PowerSchedule) -> Vector:
        return np.array([firm.get(slot, 0) for slot in self._slots], dtype=float)

    def _targets_w(self) -> dict[_Mover, Vector]:
        """The cheapest power for each, with no vehicle getting less energy. In the program it is in kW."""
        program = Program()
        could_w = sum(np.outer(mover.takes, mover.most_w - mover.own_w) for mover in self._movers)
        binds = could_w > self._free
        rows = np.full(self._free.shape, -1)
        rows[binds] = program.rows(-np.inf, self._free[binds] / 1000)
        changes = []
        for mover in self._movers:
            energy = program.rows([0.0], 0)
            program.put(energy, program.columns([-self._missing_cost], 0, mover.account.missing_kwh), -1)
            for sign, range_w in ((1, mover.most_w - mover.own_w), (-1, mover.own_w - mover.least_w)):
                at = np.flatnonzero(range_w > 0)
                cost = (sign * mover.costs[at] + _MOVE / 2) * mover.hours[at]
                columns = program.columns(cost, 0, range_w[at] / 1000)
                program.put(energy, columns, sign * mover.hours[at])
                limit, place = np.nonzero(binds[:, at] & (mover.takes[:, None] > 0))
                program.put(rows[limit, at[place]], columns[place], sign * mover.takes[limit])
                changes.append((mover, sign, at, columns))
        changes_kw = program.solve(corner=True).values
        targets_w = {mover: mover.own_w.copy() for mover in self._movers}
        for mover, sign, at, columns in changes:
            targets_w[mover][at] += sign * 1000 * changes_kw[columns]
        return {mover: watts for mover, watts in targets_w.items() if np.abs(watts - mover.own_w).max() >= 1}

    def _in_order(self, targets_w: dict[_Mover, Vector], step_aside: bool) -> dict[_Mover, PowerSchedule]:
        """New firm power. Each takes only what is free or left by those before it, so none wait for each other.

        Two may each want the other's slot. With `step_aside`, the first goes where nobody wants to be.
        """
        plans = {}
        free = self._free.copy()
        raises_w = {mover: np.maximum(0, target_w - mover.own_w) for mover, target_w in targets_w.items()}
        wanted = sum(np.outer(mover.takes, raise_w) for mover, raise_w in raises_w.items())

        def share_that_fits(mover: _Mover) -> float:
            return float(np.minimum(raises_w[mover], mover.free_w(free)).sum() / max(raises_w[mover].sum(), 1))

        while raises_w:
            mover = max(raises_w, key=share_that_fits)
            wanted -= np.outer(mover.takes, raises_w.pop(mover))
            target_w = np.minimum(targets_w[mover], mover.own_w + mover.free_w(free)) + 1e-3
            aside_w: Vector = np.zeros(self.slots)
            if step_aside:
                is_kept = targets_w[mover] >= mover.own_w - 1
                aside_w = np.where(is_kept, np.minimum(mover.most_w, mover.own_w + mover.free_w(free - wanted)), 0)
            firm = self._towards(mover, target_w, aside_w)
            if firm != mover.account.plan.firm:
                plans[mover] = firm
                free -= np.outer(mover.takes, self._series(firm) - mover.own_w)
        return plans

    def _towards(self, mover: _Mover, target_w: Vector, aside_w: Vector) -> PowerSchedule:
        """As much of a target as the charger's steps allow, and the rest from `aside_w`, or else its old plan."""
        account = mover.account
        old = account.plan.firm
        limits = account.limits
        slot_s = self._outlook.slot_s
        kept = lowered_to(account.needs, socs_kwh(account.needs, gains_kwh(account.needs, limits, old, slot_s)))
        target = old | dict(zip(self._slots, target_w.tolist(), strict=True))
        least = old | dict(zip(self._slots, mover.least_w.astype(int).tolist(), strict=True))
        firm = {slot: watts for slot, watts in least.items() if watts}
        outlook = Outlook(slot_s, self._slots.start, mover.costs.tolist())
        firm = cover(account.needs, limits, outlook, lambda slot: target.get(slot, 0), firm)
        aside = dict(zip(self._slots, aside_w.tolist(), strict=True))
        firm = cover(kept, limits, outlook, lambda slot: aside.get(slot, 0), firm)
        running = set(firm)
        firm = cover(kept, limits, outlook, lambda slot: old.get(slot, 0) if slot in running else 0, firm)
        firm = cover(kept, limits, outlook, lambda slot: old.get(slot, 0), firm)
        return firm if missing_kwh(kept, limits, firm, slot_s) < SHORT_KWH / 20 else old

    def _gain(self, mover: _Mover, firm: PowerSchedule) -> float:
        account = mover.account
        more_kwh = (self._series(firm) - mover.own_w) / 1000 * mover.hours
        readier_kwh = account.missing_kwh - missing_kwh(account.needs, account.limits, firm, self._outlook.slot_s)
        # Rounding to the charger's steps is neither a gain nor a loss.
        rounded_kwh = more_kwh.sum() - readier_kwh
        usual_cost = np.average(mover.costs, weights=np.abs(more_kwh) + 1e-9)
        cost = more_kwh @ mover.costs - rounded_kwh * usual_cost + np.abs(more_kwh).sum() * _MOVE / 2
        return float(readier_kwh * self._missing_cost - cost)
