"""What all chargers draw together, by the vehicles' own reports."""

import math
from collections.abc import Mapping

from aggregator.ledger.account import Account
from aggregator.ledger.ledger import Ledger
from valleyfill.protocol.messages import Status

_RECOUNT_S = 10.0
_RECOUNT_S_EACH = 0.01  # vehicle, since a count visits them all


class FleetPower:
    """A running sum. It errs high: a vehicle that cannot be heard counts for all that it may draw."""

    def __init__(self, ledger: Ledger, statuses: Mapping[str, Status]) -> None:
        self._ledger = ledger
        self._statuses = statuses
        self._by_vehicle: dict[str, int] = {}
        self._counted: tuple[int, bool] | None = None
        self._recount_s = -math.inf
        self._connected = False
        self.watts = 0

    def follow(self, connected: bool) -> None:
        """Count anew now and then, since a vehicle that falls silent sends no word of that."""
        ledger = self._ledger
        self._connected = connected
        if self._counted != (ledger.first, connected) or ledger.now.mono_s >= self._recount_s:
            self._counted = ledger.first, connected
            self._recount_s = ledger.now.mono_s + max(_RECOUNT_S, _RECOUNT_S_EACH * len(ledger.accounts))
            self._by_vehicle = {name: sum(map(self._of, each)) for name, each in ledger.by_vehicle.items()}
            self.watts = sum(self._by_vehicle.values())

    def on_heard(self, vehicle: str) -> None:
        watts = sum(map(self._of, self._ledger.installations(vehicle)))
        self.watts += watts - self._by_vehicle.get(vehicle, 0)
        self._by_vehicle[vehicle] = watts

    def _of(self, account: Account) -> int:
        status = self._statuses.get(account.vehicle)
        is_heard = self._connected and account.online and not account.silence
        reported_w = 0
        if is_heard and status and status.installation == account.installation:
            if account.last_word.in_control:
                return status.power_w
            reported_w = status.power_w
        slot = self._ledger.first
        reserve_w = account.reserves.at(slot).drawn_w if account.held_failsafes else 0
        return max(reported_w, account.held.get(slot, 0), account.grant.firm.get(slot, 0), reserve_w)
