"""What the circuits have left for failsafe reserves, while those are shared out. A reserve has no end."""

from collections import Counter

from aggregator.ledger.account import Entry
from aggregator.ledger.circuit_headroom import CircuitHeadroom
from aggregator.ledger.headroom import Headroom
from aggregator.wiring.loading import Loading
from valleyfill.model.slots import MAX_POWER_W

_NO_LOADING = Loading((), (), ())


class ReserveRoom:
    """Starts from the fullest slot of each limit. With no circuits it never holds a reserve back."""

    def __init__(self, headroom: Headroom) -> None:
        self._circuits = headroom if isinstance(headroom, CircuitHeadroom) else None
        self._left = self._circuits.least_spares() if self._circuits else []
        self._wanted = Counter[int]()

    def left_w(self, account: Entry) -> int:
        return min((self._left[limit] // per_w for limit, per_w in self._path(account)), default=MAX_POWER_W)

    def unwanted_w(self, account: Entry) -> int:
        """What is left beside the power that other vehicles on the same lines want."""
        spares_w = ((self._left[limit] - self._wanted[limit]) // per_w for limit, per_w in self._path(account))
        return min(spares_w, default=MAX_POWER_W)

    def take(self, account: Entry, reserve_w: int) -> None:
        for limit, per_w in self._path(account):
            self._left[limit] -= per_w * reserve_w

    def want(self, account: Entry, power_w: int) -> None:
        loading = self._loading(account)
        for limit, per_w in zip(loading.limits, loading.per_w, strict=True):
            self._wanted[limit] += per_w * power_w

    def _loading(self, account: Entry) -> Loading:
        return self._circuits.loading(account) if self._circuits else _NO_LOADING

    def _path(self, account: Entry) -> list[tuple[int, int]]:
        loading = self._loading(account)
        return [(limit, per_w) for limit, per_w in zip(loading.limits, loading.per_reserve_w, strict=True) if per_w]
