"""What each further kWh in the battery is worth, and the charging that gains most from that."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from valleyfill.model.habits import Habits, StayUnderWay

_MOST_STEPS = 100
# Energy that is not bought now is bought later, at these ranks among the coming prices. A fuller car can wait longer.
_LATER_RANK_EMPTY = 0.3
_LATER_RANK_FULL = 0.05


class Stakes(NamedTuple):
    """The prices that the energy of this stay stands in for."""

    later_prices: Sequence[float]  # of the coming days, in rising order
    run_out_price: float  # of a kWh that a trip lacks, weighted by the driver's caution
    written_kwh: float  # the level that a written trip needs soon
    wish_kwh: float
    wish_price: float


@dataclass(frozen=True, slots=True)
class Worth:
    """The energy that may yet be offered in this stay, in equal steps from the present level."""

    step_kwh: float
    taken: Sequence[float]  # the share of each step that the car is expected to take
    worth: Sequence[float]  # of a kWh offered in that step
    at_stake: Sequence[float]  # the part of that which is lost if the car leaves without it


class Chance(NamedTuple):
    """One slot in which the car may charge."""

    there: float  # that the car is still plugged in
    price: float
    kwh: float


def worth_of(habits: Habits, stay: StayUnderWay, most_kwh: float, slot_kwh: float, stakes: Stakes) -> Worth:
    """Up to the level `most_kwh`, in steps that a slot at full power fills, or larger ones if those are too many."""
    space_kwh = max(0.0, most_kwh - stay.soc_kwh)
    step_kwh = max(slot_kwh, space_kwh / _MOST_STEPS)
    steps = math.ceil(space_kwh / step_kwh - 1e-6)
    taken = [0.0] * steps
    worth = [0.0] * steps
    at_stake = [0.0] * steps
    prices = stakes.later_prices
    for chance, soc_kwh in habits.levels_kwh(stay):
        for step in range(steps):
            kwh = min(step_kwh, space_kwh - step * step_kwh, habits.capacity_kwh - soc_kwh - step * step_kwh)
            if kwh <= 0:
                break
            middle_kwh = soc_kwh + step * step_kwh + kwh / 2
            rank = _LATER_RANK_EMPTY + (_LATER_RANK_FULL - _LATER_RANK_EMPTY) * middle_kwh / habits.capacity_kwh
            # Filling a battery of unknown level also shows the level, so that is not put off.
            later = prices[int((rank if stay.is_level_known else _LATER_RANK_EMPTY) * len(prices))]
            least_kwh = stay.soc_kwh + step * step_kwh
            needed = 1.0 if least_kwh < stakes.written_kwh else habits.run_out_chance(middle_kwh)
            loss = needed * max(0.0, stakes.run_out_price - later)
            price = max(later + loss, stakes.wish_price) if least_kwh < stakes.wish_kwh else later + loss
            taken[step] += chance * kwh / step_kwh
            worth[step] += chance * kwh / step_kwh * price
            at_stake[step] += chance * loss
    return Worth(step_kwh, taken, worth, at_stake)


def best_kwh(worth: Worth, chances: Sequence[Chance]) -> list[float]:
    """The energy to offer in each slot, so that the sum of (chance of being there) x (worth - price) is highest.

    It works back from the last slot, keeping what the later ones can still gain from each step.
    """
    later = [0.0] * (len(worth.taken) + 1)
    gains_by_slot = []
    for there, price, kwh in reversed(chances):
        steps = zip(itertools.pairwise(later), worth.worth, worth.taken, strict=True)
        gains = [after - before + there * (value - price * taken) for (before, after), value, taken in steps]
        share = min(1.0, kwh / worth.step_kwh)
        later = [before + share * gain if gain > 0 else before for before, gain in zip(later, gains, strict=False)]
        later.append(0.0)
        gains_by_slot.append(gains)
    offered = []
    total_kwh = 0.0
    for chance, gains in zip(chances, reversed(gains_by_slot), strict=True):
        step = int(total_kwh / worth.step_kwh + 1e-6)
        offered.append(chance.kwh if step < len(gains) and gains[step] > 0 else 0.0)
        total_kwh += offered[-1]
    return offered


def gain_of(worth: Worth, chances: Sequence[Chance]) -> float:
    """What offering all the energy of these slots is expected to gain."""
    gain = 0.0
    at = 0.0  # in steps
    for there, price, kwh in chances:
        end = min(at + kwh / worth.step_kwh, len(worth.taken))
        while at < end:
            step = int(at)
            share = min(end, step + 1) - at
            gain += there * share * worth.step_kwh * (worth.worth[step] - price * worth.taken[step])
            at = min(end, step + 1)
    return gain
