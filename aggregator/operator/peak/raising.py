"""Raises the level for vehicles that it leaves short. A car that is ready ranks above a low peak."""

import math
from collections.abc import Callable
from typing import NamedTuple

from aggregator.allocation.moves import some_of
from aggregator.ledger.account import Account, Key
from aggregator.ledger.ledger import Ledger
from aggregator.operator.peak.levels import Levels
from valleyfill.model.needs import SHORT_KWH, gains_kwh, missing_kwh, socs_kwh
from valleyfill.model.slots import DAY_S, above

_AGAIN_S = 20.0  # after a search that has left vehicles short, unless one is newly so. A notice waits 30 s
_CONFIRMED_S = 8.0  # for moves to be confirmed, which may free the room without a higher level
_LARGE_AGAIN_S = 5.0
_SAMPLE = 100  # of a large fleet's waiting list
_STEPS = 40
_SMALL_STEPS = 12  # each of these is a share of what seems to be needed, since moves of others may find the rest
_STEP_SHARE = 1 / 3
_LEAST_STEP_W = 50


class _Lack(NamedTuple):
    """What a vehicle that is short would need of the level."""

    steady_w: float  # over the stays that end short
    notch_w: float  # the least rise that gives it its next step of power in one of their slots; infinite if none does
    has_room: bool  # for that step, as the level is


class Raising:
    """Tries higher levels on the waiting list, and keeps what that has used of them."""

    def __init__(self, ledger: Ledger, levels: Levels, is_worth: Callable[[float, int], bool]) -> None:
        """`is_worth` says whether a kW more is worth its price, if it charges for so many hours on so many days."""
        self._ledger = ledger
        self._levels = levels
        self._is_worth = is_worth
        self._left_kwh: dict[Key, float] = {}  # by the last search
        self._again_s = -math.inf
        self._put_off_s: float | None = None

    def due_s(self) -> float:
        if not self._ledger.waiting:
            return math.inf
        return self._again_s if self._put_off_s is None else self._put_off_s + _CONFIRMED_S

    def search(self, serve: Callable[[], None]) -> None:
        """For a fleet whose whole waiting list `serve` goes through at once."""
        ledger = self._ledger
        mono_s = ledger.now.mono_s
        waiting = ledger.waiting
        is_news = any(
            account.missing_kwh > self._left_kwh.get(key, 0.0) + SHORT_KWH / 2
            for key, account in waiting.items()
            if ledger.is_reachable(account)
        )
        if waiting and not (is_news or self._put_off_s is not None or mono_s >= self._again_s):
            return
        extra_w = 0
        for step in range(_STEPS):
            if not (lacks := self._lacks(list(waiting.values()))):
                break
            if self._awaits_confirmations():
                return
            steady_w = sum(lack.steady_w for lack in lacks.values())
            notch_w = min(lack.notch_w for lack in lacks.values())
            # Past this a vehicle's own slots are as free as they get, and so are those that others could move to.
            most_w = sum(account.limits.max_w for account in lacks) + self._most_over_w()
            if extra_w >= most_w or not self._holds_anything_back():
                break
            step_w = max(_LEAST_STEP_W, steady_w * _STEP_SHARE if step < _SMALL_STEPS else steady_w)
            step_w = max(step_w, notch_w if notch_w < math.inf else most_w / 8)
            extra_w = math.ceil(min(most_w, max(step_w, 2 * extra_w)))
            before_kwh = sum(account.missing_kwh for account in lacks)
            with self._levels.on_trial(extra_w):
                serve()
            if sum(account.missing_kwh for account in lacks) < before_kwh - SHORT_KWH / 4:
                extra_w = 0
        self._put_off_s = None
        self._again_s = mono_s + _AGAIN_S if waiting else -math.inf
        self._left_kwh = {key: account.missing_kwh for key, account in waiting.items() if ledger.is_reachable(account)}

    def estimate(self) -> None:
        """For a large fleet, whose list is served a slice at a time: raise by what a sample of it lacks."""
        ledger = self._ledger
        levels = self._levels
        self._put_off_s = None
        if not ledger.waiting or ledger.now.mono_s < self._again_s:
            return
        self._again_s = ledger.now.mono_s + _LARGE_AGAIN_S
        # Only those that have waited since the last look, since moves serve most.
        waited = [account for key, account in ledger.waiting.items() if key in self._left_kwh]
        self._left_kwh = dict.fromkeys(ledger.waiting, 0.0)
        sample = some_of(waited, _SAMPLE, ledger.now.mono_s)
        held = {a: lack for a, lack in self._lacks(sample).items() if lack.notch_w < math.inf and not lack.has_room}
        if not held:
            return
        steady_w = sum(lack.steady_w for lack in held.values()) * len(waited) / len(sample)
        extra_w = math.ceil(max(steady_w, *(lack.notch_w for lack in held.values())))
        slots = {slot for account in held for slot in self._hours_lacking(account)}
        for month in levels.months:
            if not slots.isdisjoint(month.slots):
                levels.aim(month, levels.of(month) + extra_w)
        levels.apply()

    def _awaits_confirmations(self) -> bool:
        ledger = self._ledger
        owing = (
            account for account in ledger.accounts.values() if account.confirm_owed and ledger.is_reachable(account)
        )
        if not any(above(account.held, account.grant.total()) for account in owing):
            return False
        if self._put_off_s is None:
            self._put_off_s = ledger.now.mono_s
        return ledger.now.mono_s < self._put_off_s + _CONFIRMED_S

    def _holds_anything_back(self) -> bool:
        return any(watts < self._ledger.headroom.cap_w(slot) for slot, watts in self._levels.caps_w.items())

    def _most_over_w(self) -> int:
        """The most by which the vehicles and the building already pass a level."""
        levels = self._levels
        drawn_w = levels.drawn_w()
        over_w = [
            drawn_w[slot] + levels.building_w(slot) - level_w
            for month in levels.months
            for level_w in [levels.of(month)]
            for slot in month.slots
        ]
        if rest := levels.rest_of_window:
            over_w.append(math.ceil((drawn_w[self._ledger.first] + rest.used_w) / rest.gain) - levels.now_w)
        return max(0, *over_w)

    def _lacks(self, accounts: list[Account]) -> dict[Account, _Lack]:
        """Of those in reach that more power would help, and that are worth it."""
        ledger = self._ledger
        slot_s = ledger.grid.slot_s
        lacks = {}
        for account in filter(ledger.is_reachable, accounts):
            ledger.catch_up(account)
            needs = account.needs
            limits = account.limits
            at_most_kwh = missing_kwh(needs, limits, dict.fromkeys(ledger.slots, limits.max_w), slot_s)
            if (lacking_kwh := missing_kwh(needs, limits, account.plan.firm, slot_s) - at_most_kwh) <= SHORT_KWH / 2:
                continue
            by_slot = self._hours_lacking(account)
            hours = sum(by_slot.values())
            days = max(1, round((max(by_slot, default=0) - min(by_slot, default=0)) * slot_s / DAY_S))
            if self._is_worth(hours, days):
                notches_w = [self._notch_w(account, slot) for slot in by_slot]
                notch_w = min((watts for watts in notches_w if watts > 0), default=math.inf)
                steady_w = min(limits.max_w, lacking_kwh * 1000 / hours) if hours else limits.min_w
                lacks[account] = _Lack(steady_w, notch_w, has_room=any(watts <= 0 for watts in notches_w))
        return lacks

    def _hours_lacking(self, account: Account) -> dict[int, float]:
        """By slot, of the stays that end short."""
        ledger = self._ledger
        needs = account.needs
        slot_s = ledger.grid.slot_s
        socs = socs_kwh(needs, gains_kwh(needs, account.limits, account.plan.firm, slot_s))
        return {
            slot: needs.hours(stay, slot, slot_s)
            for stay, soc_kwh in zip(needs.stays, socs, strict=True)
            if soc_kwh < min(stay.need_kwh, needs.capacity_kwh) - SHORT_KWH / 4
            for slot in needs.slots(stay, slot_s, ledger.slots.stop)
            if slot >= ledger.first
        }

    def _notch_w(self, account: Account, slot: int) -> float:
        headroom = self._ledger.headroom
        own_w = account.plan.total_w(slot)
        more_w = account.limits.round_up_w(account.plan.firm.get(slot, 0) + 1) - own_w
        if account.plan.firm.get(slot, 0) >= account.limits.max_w or headroom.spare_w(account, slot) < more_w:
            return math.inf
        levels = self._levels
        level_w = levels.of(next(month for month in levels.months if slot in month.slots))
        # Where the building alone passes the level, the peak cap stops at zero.
        under_w = min(levels.caps_w[slot], level_w - levels.building_w(slot))
        return headroom.drawn_w(slot) + more_w - under_w
