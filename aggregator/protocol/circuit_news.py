"""What a vehicle's grants say of its circuits: what they add to the price, and which of them is full.

Both are summed up for the one vehicle, so what it hears does not grow with the number of circuits.
"""

from collections import Counter
from collections.abc import Mapping

from aggregator.ledger.account import Account, Key
from aggregator.ledger.circuit_headroom import THE_CAP, CircuitHeadroom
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
        self._full: dict[Key, str] = {}
        self.full_circuits: Mapping[Key, str] = self._full  # as each vehicle was last told, if it was told of one

    def prices_to_tell(self, account: Account) -> tuple[float, ...]:
        """From the current slot on. None at all where they add nothing."""
        prices = self._of(account, self._prices)
        if prices and self._prices:
            self._told[account.key] = self._prices
        else:
            self._told.pop(account.key, None)
        return prices

    def full_circuit_to_tell(self, account: Account) -> str:
        """The circuit that keeps a vehicle from its reserve, from more power now, or from most of what it lacks."""
        ledger = self._ledger
        if (circuits := ledger.circuits) is None:
            return ""
        lacks_reserve = account.failsafe_room_w is not None
        limit = (_tightest_for_reserve if lacks_reserve else _most_often_full)(ledger, circuits, account)
        if limit == THE_CAP:
            self._full.pop(account.key, None)
            return ""
        self._full[account.key] = circuits.loadings.limits[limit].circuit
        return self._full[account.key]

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
        self._full.pop(account.key, None)

    def _of(self, account: Account, prices: CircuitPrices | None) -> tuple[float, ...]:
        circuits = self._ledger.circuits
        if circuits is None or prices is None or not prices.limits:
            return ()
        return prices.on_path(circuits.loadings, circuits.loading(account), self._ledger.first)


def _tightest_for_reserve(ledger: Ledger, circuits: CircuitHeadroom, account: Account) -> int:
    """A reserve has no end, so it must fit each limit's fullest slot."""
    spares = circuits.least_spares()
    loading = circuits.loading(account)
    on_path = zip(loading.limits, loading.per_reserve_w, strict=True)
    supply_w = min(circuits.supply.physical_spare_w(account, slot) for slot in ledger.slots)
    return min([(supply_w, THE_CAP), *((spares[limit] // per_w, limit) for limit, per_w in on_path if per_w)])[1]


def _most_often_full(ledger: Ledger, circuits: CircuitHeadroom, account: Account) -> int:
    """Over the stay of a vehicle that is short, and otherwise in its first slot."""
    slots = _slots_of_stay(ledger, account)
    slots = slots[:: len(slots) // _SLOTS_LOOKED_AT + 1] if account.key in ledger.waiting else slots[:1]
    on_lines_w = circuits.on_lines_w(account, with_pending=True)
    full = Counter[int]()
    for slot in slots:
        more_w = account.limits.max_w - account.plan.total_w(slot)
        if on_lines_w[slot - ledger.first] < more_w:
            full[circuits.tightest(account, slot).limit] += 1
        elif circuits.supply.free_w(account, slot) < more_w:
            full[THE_CAP] += 1
    return full.most_common(1)[0][0] if full else THE_CAP


def _slots_of_stay(ledger: Ledger, account: Account) -> range:
    stay = stay_in_question(account.needs)
    slots = account.needs.slots(stay, ledger.grid.slot_s, ledger.slots.stop) if stay else range(0)
    return range(max(slots.start, ledger.first), slots.stop)


def _at(prices: tuple[float, ...], index: int) -> float:
    return prices[index] if index < len(prices) else 0.0
