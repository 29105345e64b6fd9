"""What a new cap does to the fleet: tried out on a copy of the ledger, or followed as it happens."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

from aggregator.ledger.account import Account, Entry, Key
from aggregator.ledger.ledger import Ledger
from aggregator.protocol.handler import RequestHandler
from valleyfill.model.needs import SHORT_KWH
from valleyfill.model.planner import Outlook
from valleyfill.model.slots import Grid, Now

REPORT_WITHIN_S = 12.0
_ROUNDS = 20
_NAMED = 10
_LISTED = 1000

Result = dict[str, Any]


def named(names: Iterable[str]) -> str:
    listed = list(names)
    return ", ".join(listed[:_NAMED]) + (f" and {len(listed) - _NAMED} more" if len(listed) > _NAMED else "")


def excess_w(ledger: Ledger) -> int:
    """The most that vehicles may draw over the cap, in any slot."""
    return max((ledger.bound_w(slot) - ledger.cap_w(slot) for slot in ledger.over_slots()), default=0)


@dataclass(frozen=True, slots=True)
class DryRun:
    """Shares nothing that changes with the real ledger, so it can run on another thread."""

    result: Result
    grid: Grid
    epoch: int
    now: Now
    entries: list[Entry]
    unreachable: set[Key]
    trusted: frozenset[str]
    outlook: Outlook
    caps_w: list[int]

    def run(self) -> Result:
        ledger = Ledger(self.grid, self.epoch, self.entries, self.now)
        before = {account.key: account.missing_kwh for account in ledger.accounts.values()}
        for key in self.unreachable:
            ledger.accounts[key].online = False
        ledger.trust(self.trusted)
        handler = RequestHandler(ledger)
        handler.outlook = self.outlook
        ledger.set_caps(self.caps_w)
        shed_w = excess_w(ledger)
        for _ in range(_ROUNDS):
            handler.settle_at_once()
            owing = [account for account in ledger.accounts.values() if account.confirm_owed and account.online]
            if not owing:
                break
            for account in owing:
                ledger.confirm(account, account.stamp)
        short = sorted(ledger.waiting.values(), key=lambda account: -account.missing_kwh)
        newly = sum(before[account.key] <= SHORT_KWH for account in short)
        message = f"Dry run, so nothing is changed. {self.result['message']} It would shed {shed_w / 1000:g} kW."
        if short:
            cars = named(f"{account.vehicle} ({account.missing_kwh:.1f} kWh)" for account in short)
            message += f" {len(short)} would be short, {newly} of them newly: {cars}."
        else:
            message += " No vehicle would be short."
        if left_w := excess_w(ledger):
            message += f" Vehicles out of reach, and chargers' floors, would keep {left_w / 1000:g} kW over the cap."
        rows = [{"vehicle": a.vehicle, "shortfall_kwh": round(a.missing_kwh, 2)} for a in short[:_LISTED]]
        return self.result | {"message": message, "shed_kw": shed_w / 1000, "short": rows}


class ShedReport:
    """A lowered cap, from its push until the vehicles have confirmed or had their time to."""

    def __init__(self, ledger: Ledger, result: Result) -> None:
        self._ledger = ledger
        self._result = result
        self._since_s = self._look_s = ledger.now.mono_s
        self._over = ledger.over_slots()
        self._excess_w = excess_w(ledger)
        self._until_s = self._since_s + REPORT_WITHIN_S

    def report(self, shedding: bool) -> Result | None:
        """None while recalls are being made or confirmations are awaited."""
        ledger = self._ledger
        left_w = excess_w(self._ledger)
        waiting = left_w and ledger.now.mono_s < self._until_s
        if waiting and (shedding or ledger.now.mono_s < self._look_s):
            return None
        self._look_s = ledger.now.mono_s + 1  # the next line visits every account
        owing = [account for account in ledger.accounts.values() if self._owes(account)] if left_w else []
        if waiting and any(map(ledger.is_reachable, owing)):
            return None
        seconds = round(ledger.now.mono_s - self._since_s, 1)
        shed_kw = max(0, self._excess_w - left_w) / 1000
        names = sorted({account.vehicle for account in owing})
        short = sorted({key[0] for key in ledger.waiting})
        message = f"{self._result['message']} {shed_kw:g} kW was shed in {seconds:g} s."
        if left_w:
            message += f" {left_w / 1000:g} kW is still over the cap."
            message += ' Recalls are still being made: see "valleyfill-fleet status".' * shedding
            if with_failsafe := sorted(
                {account.vehicle for account in ledger.with_failsafe.values() if account.held_failsafes}
            ):
                message += f" Chargers that would give power if their agent died: {named(with_failsafe)}."
        message += f" Not confirmed: {named(names)}." if names else " All have confirmed." * (not left_w)
        if short:
            message += f" Short: {named(short)}."
        figures = {"shed_kw": shed_kw, "seconds": seconds, "unconfirmed": names[:_LISTED], "over_cap_kw": left_w / 1000}
        return self._result | figures | {"message": message, "final": True}

    def _owes(self, account: Account) -> bool:
        if not self._ledger.is_reachable(account):
            return not self._ledger.bound(account).keys().isdisjoint(self._over)
        lower = any(account.held.get(slot, 0) > account.grant.total_w(slot) for slot in self._over)
        return account.confirm_owed and (lower or not all(map(account.failsafe.covers, account.held_failsafes)))
