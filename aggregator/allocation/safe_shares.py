"""Shares out `safe_amps`: what each vehicle under a site meter may draw while it has no live limit.

Chargers that cannot follow a live limit have nothing else, so room is left for them first.
"""

import math
from collections import Counter
from typing import NamedTuple

from aggregator.ledger.account import Account, Key
from aggregator.ledger.ledger import Ledger
from aggregator.wiring.loading import Kind, Loadings
from valleyfill.model.needs import slack_h

_TURN_H = 1.0  # of slack, by which another vehicle must be more urgent to take a share over
_LOOK_S = 2.0


class _Claim(NamedTuple):
    """A vehicle that could use a safe share."""

    key: Key
    is_away: bool
    least_amps: float
    most_amps: float


class SafeShares:
    """Works the shares out when the claims on them change, and grants each as soon as it fits."""

    def __init__(self, ledger: Ledger) -> None:
        self._ledger = ledger
        self._basis: object = None
        self._aims: dict[Key, float] = {}
        self._look_s = 0.0

    def share(self) -> None:
        ledger = self._ledger
        if not (ledger.circuits and ledger.circuits.loadings.metered) or ledger.now.mono_s < self._look_s:
            return
        self._look_s = ledger.now.mono_s + _LOOK_S
        loadings = ledger.circuits.loadings
        under = [account for account in ledger.accounts.values() if account.safe_amps is not None]
        claims = [claim for account in under if (claim := self._claim(account))]
        kept = self._kept_for_others(loadings, under)
        if (basis := (loadings, ledger.first, claims, kept)) != self._basis:
            self._basis = basis
            self._aims = self._divide(loadings, claims, kept)
        for account in sorted(under, key=lambda each: self._aims.get(each.key, 0.0) > (each.safe_amps or 0.0)):
            amps = self._aims.get(account.key, 0.0)
            is_settled = amps == account.safe_amps == account.held_safe_amps
            if not is_settled and (ledger.is_reachable(account) or not ledger.bound(account)):
                ledger.aim_safe_share(account, amps)

    def _claim(self, account: Account) -> _Claim | None:
        """A failsafe reserve or a fallback serves as a share too."""
        ledger = self._ledger
        use = account.phases
        if not (use and use.obeys_live_limit and ledger.is_reachable(account)) or account.key in ledger.with_failsafe:
            return None
        if max(account.grant.firm, default=0) < ledger.first:
            return None
        least_amps = math.ceil(account.limits.min_w / use.w_per_amp - 0.01)
        most_amps = math.ceil(account.limits.max_w / use.w_per_amp - 0.01)
        return _Claim(account.key, not account.last_word.plugged, least_amps, most_amps)

    def _kept_for_others(self, loadings: Loadings, under: list[Account]) -> Counter[int]:
        """By limit: failsafe reserves, the power of those that follow no live limit, and the shares out of reach."""
        ledger = self._ledger
        kept = Counter[int]()
        for account in under:
            loading = loadings.of(account.vehicle, account.phases)
            has_power = (
                max(account.held, default=0) >= ledger.first or max(account.grant.firm, default=0) >= ledger.first
            )
            power_w = account.limits.max_w if has_power or account.key in ledger.waiting else 0
            reserves_w = (account.failsafe_draw.most_w, account.fallback_w, *(f.watts for f in account.held_failsafes))
            for limit, per_w, per_reserve_w in zip(*loading, strict=True):
                if loadings.limits[limit].kind is Kind.SAFE:
                    kept[limit] += max(power_w * per_w, max(reserves_w) * per_reserve_w)
            if account.held_safe_amps and not ledger.is_reachable(account):
                for limit, per_amp in loadings.of_safe_share(account.vehicle, account.phases):
                    kept[limit] += int(per_amp * account.held_safe_amps)
        return kept

    def _divide(self, loadings: Loadings, claims: list[_Claim], kept: Counter[int]) -> dict[Key, float]:
        """Cars that are there go first, least slack first. Each gets its least current, and then an amp in turn."""
        ledger = self._ledger
        taken = kept.copy()
        aims: dict[Key, float] = {}
        paths = {}
        turns_h = {}
        for claim in claims:
            account = ledger.accounts[claim.key]
            ledger.catch_up(account)
            paths[claim] = loadings.of_safe_share(account.vehicle, account.phases)
            turns_h[claim] = slack_h(account.needs, account.limits) - (_TURN_H if account.safe_amps else 0.0)

        def give(claim: _Claim, amps: float) -> bool:
            if any(taken[limit] + per_amp * amps > loadings.limits[limit].most for limit, per_amp in paths[claim]):
                return False
            for limit, per_amp in paths[claim]:
                taken[limit] += int(per_amp * amps)
            aims[claim.key] = aims.get(claim.key, 0.0) + amps
            return True

        in_turn = sorted(claims, key=lambda claim: (claim.is_away, turns_h[claim]))
        rising = [claim for claim in in_turn if give(claim, claim.least_amps)]
        while rising:
            rising = [claim for claim in rising if aims[claim.key] < claim.most_amps and give(claim, 1.0)]
        return aims
