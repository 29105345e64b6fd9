"""How much it says of the battery that a car refuses current. It may be full, but also asleep, waiting or gone."""

from typing import NamedTuple

from agent.settings import Settings
from agent.state import CarState, Learnt, SocSource
from agent.vehicle import own_limit, own_timer
from agent.vehicle.soc_range import NEAR, SocRange


class StopEvidence(NamedTuple):
    """What one refusal shows."""

    soc: SocRange | None  # if the car has ended its charge. None if it cannot be at any limit
    is_expected: bool = False  # so that no second look is needed
    is_likely: bool = False  # so that the car seems done, though it may only have slept through this offer
    is_doubtful: bool = False  # so that no number of looks would settle it


def weigh(state: CarState, settings: Settings, learnt: Learnt, ended_charge: bool, utc_s: float) -> StopEvidence:
    """`ended_charge` says that the car stopped drawing while the offer went on."""
    capacity_kwh = settings.battery.capacity_kwh
    stored = SocRange.of(state, capacity_kwh)
    stop = own_limit.soc_at_stop(stored, state.source != SocSource.UNKNOWN, capacity_kwh, settings.stops_at, learnt)
    if stop is None:
        return StopEvidence(None)
    if may_be_no_stop(settings, learnt, utc_s) and stop.best_kwh - stored.low_kwh > NEAR * capacity_kwh:
        return StopEvidence(stop._replace(low_kwh=stored.low_kwh), is_doubtful=True)
    agrees = own_limit.is_expected(stored, capacity_kwh, own_limit.known_limit(settings.stops_at, learnt))
    # A car that refuses a fresh offer may be asleep. So only a narrow range can say that it is done, and one refusal
    # settles that only if it adds next to nothing to the level.
    is_likely = agrees and (ended_charge or own_limit.is_narrow(stored, capacity_kwh))
    adds_little = stop.low_kwh - stored.low_kwh <= NEAR * capacity_kwh
    return StopEvidence(stop, is_expected=is_likely and (ended_charge or adds_little), is_likely=is_likely)


def may_be_no_stop(settings: Settings, learnt: Learnt, utc_s: float) -> bool:
    """A car that drives off unseen, or whose timer ends, looks like one that is full."""
    may_wait = bool(learnt.waits) and not own_timer.surely_allows(learnt.waits, utc_s, settings.zone)
    return may_wait or not settings.traits.sees_car
