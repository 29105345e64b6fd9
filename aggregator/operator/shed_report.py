"""Tells the operator how a lowered cap was obeyed."""

from datetime import tzinfo

from aggregator.ledger.account import Account
from aggregator.ledger.headroom import worst_overload_w
from aggregator.ledger.ledger import Ledger
from aggregator.operator.circuit_loads import under_the_cap
from aggregator.operator.push_results import MOST_LISTED, REPORT_WITHIN_S, Result
from aggregator.wording import named
from valleyfill.parsing.text import spoken


def later_overload(ledger: Ledger, zone: tzinfo) -> str:
    """When the bookings first pass the cap, if that is not yet. Empty if they pass it now, or never."""
    first = min(under_the_cap(ledger).overloads_w(), default=ledger.first)
    return spoken(first * ledger.grid.slot_s, zone) if first > ledger.first else ""


class ShedReport:
    """Follows a lowered cap, from its push until the vehicles have confirmed or had their time to."""

    def __init__(self, ledger: Ledger, result: Result, zone: tzinfo) -> None:
        self._ledger = ledger
        self._result = result
        self._since_s = ledger.now.mono_s
        self._look_s = ledger.now.mono_s
        self._over = under_the_cap(ledger).overloads_w()
        self._later = later_overload(ledger, zone)
        self._excess_w = worst_overload_w(under_the_cap(ledger))
        self._until_s = self._since_s + REPORT_WITHIN_S

    def report(self, shedding: bool) -> Result | None:
        """None while recalls are being made or confirmations are awaited."""
        ledger = self._ledger
        left_w = worst_overload_w(under_the_cap(ledger))
        waiting = left_w and ledger.now.mono_s < self._until_s
        if waiting and (shedding or ledger.now.mono_s < self._look_s):
            return None
        self._look_s = ledger.now.mono_s + 1  # a look visits every account, so it is made once a second
        owing = [account for account in ledger.accounts.values() if self._owes(account)] if left_w else []
        if waiting and any(map(ledger.is_reachable, owing)):
            return None
        seconds = round(ledger.now.mono_s - self._since_s, 1)
        shed_kw = max(0, self._excess_w - left_w) / 1000
        names = sorted({account.vehicle for account in owing})
        done = f"{shed_kw:g} kW was shed in {seconds:g} s."
        if self._later:
            done = f"Nothing had to stop now. Up to {shed_kw:g} kW that was booked from {self._later} was recalled."
        message = f"{self._result['message']} {done}"
        if left_w:
            message += f" {left_w / 1000:g} kW is still over the cap."
            if shedding:
                message += ' Recalls are still being made: see "valleyfill-fleet status".'
            if with_failsafe := sorted({a.vehicle for a in ledger.with_failsafe.values() if a.held_failsafes}):
                message += f" Chargers that would give power if their agent died: {named(with_failsafe)}."
        if names:
            message += f" Not confirmed: {named(names)}."
        elif not left_w:
            message += " All have confirmed."
        if short := sorted({account.vehicle for account in ledger.waiting.values()}):
            message += f" Short: {named(short)}."
        return self._result | {
            "shed_kw": shed_kw,
            "seconds": seconds,
            "unconfirmed": names[:MOST_LISTED],
            "over_cap_kw": left_w / 1000,
            "message": message,
            "final": True,
        }

    def _owes(self, account: Account) -> bool:
        """Whether it may still be drawing power that it has been, or would be, asked to give back."""
        if not self._ledger.is_reachable(account):
            power = self._ledger.power(account)
            return any(slot in power or account.reserves.at(slot).scheduled_w for slot in self._over)
        lower = any(account.held.get(slot, 0) > account.grant.total_w(slot) for slot in self._over)
        return account.confirm_owed and (lower or not all(map(account.failsafe.covers, account.held_failsafes)))
