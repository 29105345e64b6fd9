"""What is booked on each circuit's limits, and which vehicles do not fit their wiring."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from aggregator.ledger.account import Account
from aggregator.ledger.circuit_headroom import CircuitHeadroom
from aggregator.ledger.headroom import Headroom
from aggregator.ledger.ledger import Ledger
from aggregator.operator.caps_and_prices import HIGHEST_VOLTS
from aggregator.wiring.loading import Limit, guessed_use

_HIGHEST_VOLTS_BETWEEN_LINES = 480
_LEAST_AMPS = 6


class LimitLoad(NamedTuple):
    """Bound power on one limit, in that limit's own unit."""

    limit: Limit
    now: int
    most: int  # in any slot of the horizon
    over_from_slot: int | None


@dataclass(frozen=True, slots=True)
class CircuitLoads:
    """A site's circuits at one instant."""

    loads: Sequence[LimitLoad]
    on_more_phases: Sequence[str]  # vehicles whose chargers have more phases than their wiring names
    starved_old_agents: Sequence[str]  # of release 0.1, which get nothing since all their watts count on each line

    @classmethod
    def of(cls, ledger: Ledger) -> "CircuitLoads | None":
        if (circuits := ledger.circuits) is None:
            return None
        bound = circuits.bound_by_limit()
        loads = []
        columns = circuits.loadings.limits, bound[:, 0].tolist(), bound.max(axis=1).tolist()
        for place, (limit, now, most) in enumerate(zip(*columns, strict=True)):
            over_from_slot = ledger.first + int((bound[place] > limit.most).argmax()) if most > limit.most else None
            loads.append(LimitLoad(limit, now, most, over_from_slot))
        online = [account for account in ledger.accounts.values() if account.online]
        return cls(
            loads=tuple(loads),
            on_more_phases=sorted({each.vehicle for each in online if _has_more_phases(circuits, each)}),
            starved_old_agents=sorted({each.vehicle for each in online if _is_starved_old(ledger, circuits, each)}),
        )


def under_the_cap(ledger: Ledger) -> Headroom:
    """The headroom without the circuits, so that an exceeded line is not told as kW over the cap."""
    return ledger.circuits.supply if ledger.circuits else ledger.headroom


def _has_more_phases(circuits: CircuitHeadroom, account: Account) -> bool:
    connection = circuits.loadings.wiring.chargers.get(account.vehicle)
    if connection is None or account.phases is None or len(connection.lines) not in (1, 2):
        return False
    if connection.between_lines:
        return account.phases.wired_w_per_amp > _HIGHEST_VOLTS_BETWEEN_LINES
    return account.phases.wired_w_per_amp > HIGHEST_VOLTS * len(connection.lines)


def _is_starved_old(ledger: Ledger, circuits: CircuitHeadroom, account: Account) -> bool:
    """Whether it is of release 0.1, and its least power never fits, or does not beside what others have booked."""
    is_old = account.last_word.to_charge is None and account.phases == guessed_use(account.limits)
    if not is_old or not account.seq or account.grant.firm or account.grant.optional:
        return False
    least_w = account.limits.min_w
    loading = circuits.loading(account)
    limits = circuits.loadings.limits
    if any(least_w * per_w > limits[place].most for place, per_w in zip(loading.limits, loading.per_w, strict=True)):
        return True
    # One on a single phase is counted as it would be after an upgrade.
    is_on_several_phases = least_w > _LEAST_AMPS * HIGHEST_VOLTS
    is_waiting = account.key in ledger.waiting
    return is_on_several_phases and is_waiting and min(circuits.on_lines_w(account, with_pending=True)) < least_w
