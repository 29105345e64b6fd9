"""What a vehicle's grants say of its circuits: what they add to the price, and which of them is full.

Both are summed up for the one vehicle, so what it hears does not grow with the number of circuits.
"""

from collections import Counter

from aggregator.ledger.account import Account, Key
from aggregator.ledger.circuit_headroom import THE_CAP
from aggregator.ledger.ledger import Ledger
from aggregator.ledger.reserves import stay_in_question
from aggregator.pricing.circuit_prices import CircuitPrices

_WORTH_TELLING = 0.03  # of the usual price, in any slot of its stay
_SLOTS_LOOKED_AT = 16


class CircuitNews:
    """Has a vehicle's grant sent again when its circuits' prices have really changed."""

    def __init__(self, ledger: Ledger) -> None:
        self._ledger = ledger
        self._prices: CircuitPrices | None = None
        self._told: dict[Key, CircuitPrices] = {}  # only for those whose circuits then had a price

    def prices_to_tell(self, account: Account) -> tuple[float, ...]:
        """From the current slot on. None at all where they add nothing."""
        prices = self._of(account, self._prices)
        if prices and self._prices:
            self._told[account.key] = self._prices
        else:
            self.forget(account)
        return prices

    def on_prices(self, prices: CircuitPrices | None, are_sent: bool) -> None:
        """Grants are repeated only along with the fleet's prices, which are rationed."""
        self._prices = prices
        ledger = self._ledger
        if not (are_sent and (self._told or (prices and prices.limits))):
            return
        least = _WORTH_TELLING * prices.scale if prices else 0.0
        for account in ledger.accounts.values():
            if account.online and (account.grant.firm or account.grant.optional):
                slots = _slots_of_stay(ledger, account)
                new, old = (self._of(account, each) for each in (prices, self._told.get(account.key)))
                if any(abs(_at(new, slot - ledger.first) - _at(old, slot - ledger.first)) > least for slot in slots):
                    ledger.tell_again(account)

    def forget(self, account: Account) -> None:
        self._told.pop(account.key, None)

    def _of(self, account: Account, prices: CircuitPrices | None) -> tuple[float, ...]:
        circuits = self._ledger.circuits
        if circuits is None or prices is None or not prices.limits:
            return ()
        return prices.on_path(circuits.loadings, circuits.loading(account), self._ledger.first)


def full_circuit(ledger: Ledger, account: Account) -> str:
    """The circuit that keeps a vehicle from more power now, or for most of its stay if it is short."""
    circuits = ledger.circuits
    if circuits is None:
        return ""
    slots = _slots_of_stay(ledger, account)
    slots = slots[:: len(slots) // _SLOTS_LOOKED_AT + 1] if account.key in ledger.waiting else slots[:1]
    on_lines_w = circuits.on_lines_w(account, with_pending=True)
    full = Counter[int]()
    for slot in slots:
        own_w = account.plan.total_w(slot)
        if own_w + on_lines_w[slot - ledger.first] < account.limits.max_w:
            full[circuits.tightest(account, slot).limit] += 1
    limit = full.most_common(1)[0][0] if full else THE_CAP
    return "" if limit == THE_CAP else circuits.loadings.limits[limit].circuit


def _slots_of_stay(ledger: Ledger, account: Account) -> range:
    stay = stay_in_question(account.needs)
    slots = account.needs.slots(stay, ledger.grid.slot_s, ledger.slots.stop) if stay else range(0)
    return range(max(slots.start, ledger.first), slots.stop)


def _at(prices: tuple[float, ...], index: int) -> float:
    return prices[index] if index < len(prices) else 0.0
