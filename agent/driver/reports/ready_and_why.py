"""The driver's two questions, each answered in a sentence: will the car be ready, and why is it not charging?"""

from agent.charger.activity import ChargerActivity
from agent.driver.reports.charger import failsafe_text
from agent.driver.reports.plan import Charge, Plan, amount
from agent.snapshot import AgentSnapshot
from agent.state import SocSource
from valleyfill.model.needs import SHORT_KWH
from valleyfill.model.trips import Journey
from valleyfill.parsing.text import spoken

NO_TIME = "The clock is not trusted: the kernel is not synchronised and the aggregator has not answered."
_FIXED_REASONS = {
    ChargerActivity.NO_CHARGER: "The charger does not answer.",
    ChargerActivity.FAULT: "The charger reports a fault.",
    ChargerActivity.UNPLUGGED: "The car is not plugged in.",
}


def objection(snapshot: AgentSnapshot) -> str:
    """Why the aggregator refuses or limits this vehicle, if it does."""
    protocol = snapshot.protocol
    if not (why := protocol.refused or protocol.cut_down):
        return ""
    what = "refuses this vehicle" if protocol.refused else "gives this vehicle less than it could take"
    said = "".join(letter if letter.isprintable() else "?" for letter in why[:200])
    return f"The fleet {what} ({said}). Ask its operator to look at the enrolment."


def outlook(snapshot: AgentSnapshot, plan: Plan, journey: Journey | None) -> str:
    """Whether the car will be ready for its next journey."""
    if not snapshot.time_trusted:
        return "Whether the car will be ready is not known until the clock is trusted."
    if journey is None:
        return "No departure is due in the next two weeks."
    needs = plan.needs
    stays = plan.needs.stays
    trip = spoken(journey.leave_s, plan.zone) + (f" ({journey.trip.name})" if journey.trip.name else "")
    index = next((at for at, stay in enumerate(stays) if (stay.due_s or stay.end_s) == journey.leave_s), None)
    if index is None:
        late = snapshot.car.plugged and journey.leave_s <= needs.at_s + plan.slot_s
        return f"The car is ready for {trip}." if late else f"Nothing is planned yet for {trip}."
    if kwh := plan.lacking_kwh()[index]:
        if plan.battery.fuel:
            litres = plan.battery.fuel_l(kwh * plan.battery.efficiency)
            return f"The trip of {trip} will burn about {litres:.1f} l of fuel."
        verb = "may be up to" if snapshot.car.source == SocSource.UNKNOWN else "is" if stays[index].due_s else "will be"
        return f"The car {verb} {amount(kwh)} short for {trip}."
    if needs.soc_kwh >= (stays[index].use_kwh if plan.battery.fuel else stays[index].need_kwh) - SHORT_KWH:
        return f"The car {'is ready' if snapshot.car.plugged else 'should have enough'} for {trip}."
    activity = snapshot.activity
    if not snapshot.car.plugged:
        return f"The car will be ready for {trip} if it is plugged in by {spoken(plan.charges[0].start_s, plan.zone)}."
    if snapshot.contested:
        return f"The car may not be ready for {trip}, since something else controls the charger."
    if activity in _FIXED_REASONS or snapshot.car.refusals:
        who = "car takes" if snapshot.car.refusals else "charger gives"
        return f"The car will be ready for {trip} only if the {who} power again."
    return f"The car will be ready for {trip}."


def reason(snapshot: AgentSnapshot, plan: Plan) -> str:
    """Why the car is charging, or why it is not."""
    activity = snapshot.activity
    needs = plan.needs
    car = snapshot.car
    stay = needs.current_stay
    if activity in _FIXED_REASONS:
        return _FIXED_REASONS[activity]
    if snapshot.contested:
        return "Something else controls the charger."
    if not snapshot.time_trusted:
        return objection(snapshot) if snapshot.protocol.refused else NO_TIME
    if activity is ChargerActivity.CHARGING:
        if car.charge_now:
            return "Charging now, as asked."
        if stay and stay.due_s:
            return "Charging, since the departure is overdue."
        return "Charging to the minimum level." if stay and stay.at_once_kwh > needs.soc_kwh else "Charging as planned."
    if car.resting_until_s > needs.at_s:
        cause = "The car took no power when offered" if car.refusals else "The charger must pause"
        return f"{cause}. The next try is from {spoken(car.resting_until_s, plan.zone)}."
    if snapshot.charger and snapshot.charger.offered_amps:
        return "Power is offered; waiting for the car to take it."
    if stay and (coming := [charge for charge in plan.charges if charge.stay == 0]):
        return _waiting(snapshot, plan, coming)
    if car.source == SocSource.CAR:
        return "The car has ended its own charge, and counts as full."
    wanted_kwh = max(stay.need_kwh, stay.at_once_kwh, stay.wish_kwh if stay.urgent else 0.0) if stay else 0.0
    if needs.soc_kwh >= min(wanted_kwh, needs.capacity_kwh) - 0.05:
        return "The car has what it needs."
    if objected := objection(snapshot):
        return objected
    if snapshot.protocol.out_of_reach:
        return "Nothing is booked, and the aggregator is out of reach."
    offers = plan.offers(0, plan.tariff) if plan.tariff else []
    if needs.fuel_price is not None and not car.charge_now and all(p >= needs.fuel_price for p, _ in offers):
        return "Fuel is cheaper than electricity until the next departure."
    if snapshot.charger and snapshot.charger.info and not snapshot.ceiling_w():
        info = snapshot.charger.info
        return f"{failsafe_text(info)} The cap has no such room, so the car waits. {info.advice}".strip()
    if not snapshot.protocol.free_to_ask:
        return "Asking the fleet for power."
    waiting = " The car is on the waiting list." if any(plan.shortfalls()) else ""
    return f"The fleet's cap leaves no room.{waiting}"


def _waiting(snapshot: AgentSnapshot, plan: Plan, coming: list[Charge]) -> str:
    start = spoken(coming[0].start_s, plan.zone)
    prices = plan.tariff.prices if plan.tariff else None
    if coming[0].slot == plan.first:
        return "Charging is about to start."
    if prices and prices[coming[0].slot - plan.first] < prices[0]:
        return f"Waiting for a cheaper hour, from {start}."
    if snapshot.free_room.room_for(snapshot.protocol.booking)(plan.first) < plan.limits.min_w:
        return f"The fleet's cap is full for now; its booked power starts {start}."
    return f"Waiting for its booked power, from {start}."
