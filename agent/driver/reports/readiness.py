"""Will the car be ready for its next trip? "Ready" is said only of what the low end of its level covers."""

from typing import NamedTuple

from agent.charger.activity import ChargerActivity
from agent.driver.reports.car_warnings import own_timer
from agent.driver.reports.plan import Plan, amount
from agent.snapshot import AgentSnapshot
from agent.state import SocSource
from agent.vehicle.needs import beyond_own_limit_kwh
from valleyfill.model.needs import SHORT_KWH
from valleyfill.model.trips import Journey
from valleyfill.parsing.text import spoken

_HAS_CAR = (ChargerActivity.PLUGGED, ChargerActivity.CHARGING)
_ROUNDING = 0.005  # of the battery


class Readiness(NamedTuple):
    ready: bool | None  # None if it depends on something that the agent cannot know
    text: str
    unsure_share: float = 0.0  # of the battery: what the trip needs beyond the low end, and the plan will not add


def readiness(snapshot: AgentSnapshot, plan: Plan, journey: Journey | None) -> Readiness:
    if not snapshot.time_trusted:
        return Readiness(None, "Whether the car will be ready is not known until the clock is trusted.")
    if journey is None and snapshot.schedule.by_habit:
        return Readiness(None, "No departure is written, so the car charges for the trips that are likely.")
    if journey is None:
        return Readiness(None, "No departure is due in the next two weeks.")
    car = snapshot.car
    stays = plan.needs.stays
    trip = spoken(journey.leave_s, plan.zone) + (f" ({journey.trip.name})" if journey.trip.name else "")
    index = next((at for at, stay in enumerate(stays) if (stay.due_s or stay.end_s) == journey.leave_s), None)
    if index is None:
        if car.plugged and journey.leave_s <= plan.needs.at_s + plan.slot_s:
            return _if_sure(snapshot, plan, journey, trip, charges=False)
        return Readiness(None, f"Nothing is planned yet for {trip}.")
    kwh = plan.lacking_kwh()[index]
    if plan.battery.fuel and kwh:
        litres = plan.battery.fuel_l(kwh * plan.battery.efficiency)
        return Readiness(False, f"The trip of {trip} will burn about {litres:.1f} l of fuel.")
    beyond_limit_kwh = beyond_own_limit_kwh(car, plan.needs)[index]
    if kwh and plan.awaits_turn and not (beyond_limit_kwh or plan.shortfalls()):
        return Readiness(None, f"The car should be ready for {trip}, but must wait for other chargers to finish.")
    if kwh := max(kwh, beyond_limit_kwh):
        verb = "is" if stays[index].due_s else "will be"
        if car.soc.high_kwh - car.soc.low_kwh > kwh / 2:
            verb = "may be up to"
        return Readiness(False, f"The car {verb} {amount(kwh)} short for {trip}.")
    charges = plan.needs.soc_kwh < (stays[index].use_kwh if plan.battery.fuel else stays[index].need_kwh) - SHORT_KWH
    if not car.plugged and not charges:
        return Readiness(None, f"The car should have enough for {trip}, if it has made only its scheduled trips.")
    if car.guest:
        return Readiness(None, f"The car can be ready for {trip}, if it has the charger back from the guest in time.")
    is_seen_drawing = car.can_check and snapshot.activity is ChargerActivity.CHARGING
    if car.plugged and charges and not (car.sees_car or is_seen_drawing):
        return Readiness(
            None, f"The car should be ready for {trip} if it is plugged in, which this charger cannot see."
        )
    if not car.plugged:
        start = spoken(plan.charges[0].start_s, plan.zone)
        return Readiness(None, f"The car will be ready for {trip} if it is plugged in by {start}.")
    if charges and snapshot.contested:
        return Readiness(None, f"The car may not be ready for {trip}, since something else controls the charger.")
    if charges and (snapshot.activity not in _HAS_CAR or car.refusals):
        who = "car takes" if car.refusals else "charger gives"
        return Readiness(None, f"The car will be ready for {trip} only if the {who} power again.")
    if own_timer(snapshot, plan):
        return Readiness(None, f"The car will be ready for {trip} only if its own timer lets it charge in time.")
    return _if_sure(snapshot, plan, journey, trip, charges)


def _if_sure(snapshot: AgentSnapshot, plan: Plan, journey: Journey, trip: str, charges: bool) -> Readiness:
    """The plan lacks nothing. But it may rest on an estimate, where the low end could not be charged any higher."""
    car = snapshot.car
    battery = plan.battery
    capacity_kwh = battery.capacity_kwh
    needed_kwh = battery.used_kwh(journey) if battery.fuel else battery.needed_kwh(journey, snapshot.schedule)
    low_kwh = car.soc.low_kwh
    if not car.has_stopped:
        low_kwh += battery.efficiency * sum(charge.kwh for charge in plan.charges if charge.start_s < journey.leave_s)
    if low_kwh < needed_kwh - _ROUNDING * capacity_kwh:
        text = f"The car should have enough for {trip}, but only {low_kwh / capacity_kwh:.0%} is sure."
        return Readiness(None, text, (needed_kwh - low_kwh) / capacity_kwh)
    if car.phases_unchecked and (charges or car.source == SocSource.ESTIMATE):
        text = f"The car should have enough for {trip}, if it charges on all phases, which this charger cannot see."
        return Readiness(None, text)
    if car.maybe_swapped:
        return Readiness(None, f"The car should have enough for {trip}, if it is still the same car.")
    if not car.can_check and car.source not in (SocSource.DRIVER, SocSource.READER):
        return Readiness(None, f"The car should have enough for {trip}, if it was plugged in while the charger was on.")
    return Readiness(True, f"The car {'will be' if charges else 'is'} ready for {trip}.")
