"""Why the car is charging or not, in a sentence."""

from collections.abc import Sequence

from agent.charger.activity import ChargerActivity
from agent.driver.reports import site_meter
from agent.driver.reports.charger import failsafe_text
from agent.driver.reports.plan import Charge, Plan
from agent.snapshot import AgentSnapshot
from agent.state import Guest
from valleyfill.model.errors import quoted
from valleyfill.parsing.text import spoken

NO_TIME = "The clock is not trusted: the kernel is not synchronised and the aggregator has not answered."
PAUSED = 'Charging is paused. Run "valleyfill pause --cancel" to go on.'
_LOWERED_SHARE = 0.5  # of the highest cap ahead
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


def full_limit(snapshot: AgentSnapshot, otherwise: str = "The fleet's cap") -> str:
    """What holds the car back, to start a sentence with."""
    circuit = snapshot.protocol.full_circuit
    return f"The circuit {quoted(circuit)}" if circuit else otherwise


def reason(snapshot: AgentSnapshot, plan: Plan) -> str:
    """Why the car is charging, or why it is not."""
    activity = snapshot.activity
    needs = plan.needs
    car = snapshot.car
    stay = needs.current_stay
    if activity is ChargerActivity.UNPLUGGED and not snapshot.settings.traits.sees_car:
        return 'By the schedule the car is away, and this charger cannot see it. If it is here, run "charge-now".'
    if activity in _FIXED_REASONS:
        return _FIXED_REASONS[activity]
    if snapshot.contested:
        return "Something else controls the charger."
    if not snapshot.time_trusted:
        return objection(snapshot) if snapshot.protocol.refused else NO_TIME
    if car.paused:
        return PAUSED
    if car.guest:
        return _of_guest(snapshot, car.guest)
    if snapshot.preheating and snapshot.charger and snapshot.charger.offered_amps:
        return "Power is on offer to warm the car."
    if by_the_meter := site_meter.reason(snapshot):
        return by_the_meter
    if activity is ChargerActivity.CHARGING:
        if car.charge_now:
            return "Charging now, as asked."
        if stay and stay.due_s:
            return "Charging, since the departure is overdue."
        return "Charging to the minimum level." if stay and stay.at_once_kwh > needs.soc_kwh else "Charging as planned."
    if car.has_stopped and not (snapshot.charger and snapshot.charger.offered_amps):
        at = (
            "and is full"
            if car.soc.low_kwh >= car.battery.capacity_kwh
            else "because it is full or at the car's own limit"
        )
        return f"The car has ended its own charge, {at}."
    if car.resting_until_s > needs.at_s:
        cause = "The car took no power when offered" if car.refusals else "The charger must pause"
        return f"{cause}. The next try is from {spoken(car.resting_until_s, plan.zone)}."
    if snapshot.charger and snapshot.charger.offered_amps:
        return "Power is offered; waiting for the car to take it."
    if stay and (coming := [charge for charge in plan.charges if charge.stay == 0]):
        return _waiting(snapshot, plan, coming)
    wanted_kwh = max(stay.need_kwh, stay.at_once_kwh, stay.wish_kwh if stay.urgent else 0.0) if stay else 0.0
    if stay and stay.by_chance and wanted_kwh <= needs.soc_kwh < needs.most_kwh(stay) - 0.05:
        return _not_by_chance(snapshot)
    if needs.soc_kwh >= min(wanted_kwh, needs.capacity_kwh) - 0.05:
        return "The car has what it needs."
    if objected := objection(snapshot):
        return objected
    if snapshot.protocol.out_of_reach:
        return "Nothing is booked, and the aggregator is out of reach."
    offers = plan.offers(0, plan.tariff) if plan.tariff else []
    if needs.fuel_price is not None and not car.charge_now and all(p >= needs.fuel_price for p, _ in offers):
        return "Fuel is cheaper than electricity until the next departure."
    if plan.awaits_turn:
        return f"{full_limit(snapshot)} cannot hold all chargers at once, so this one waits for its turn."
    if no_reserve := site_meter.no_safe_room(snapshot) or _no_reserve(snapshot):
        return no_reserve
    if not snapshot.protocol.free_to_ask:
        return "Asking the fleet for power."
    waiting = " The car is on the waiting list." if any(plan.shortfalls()) else ""
    return f"{_below_least_power(snapshot) or f'{_full_now(snapshot)} leaves no room.'}{waiting}"


def why_no_power_now(snapshot: AgentSnapshot, plan: Plan) -> str:
    """What keeps a car that wants power at once from getting any, if anything does."""
    if snapshot.contested:
        return "Something else controls the charger."
    if snapshot.activity is ChargerActivity.CHARGING:
        return ""
    if snapshot.protocol.refused:
        return objection(snapshot)
    info = snapshot.charger.info if snapshot.charger else None
    if info and info.failsafe_draw_amps and not snapshot.ceiling_w():
        return f"{failsafe_text(info)} {full_limit(snapshot, 'The cap')} has no such room."
    room = snapshot.free_room.room_for(snapshot.protocol.booking)
    if room(plan.first) >= plan.limits.min_w:
        return ""
    slots = range(plan.first, int(plan.end_s // plan.slot_s))
    free = next((slot for slot in slots if room(slot) >= plan.limits.min_w), None)
    before = f" before {spoken(free * plan.slot_s, plan.zone)}" if free else ""
    return f"{full_limit(snapshot)} leaves no room{before}."


def _not_by_chance(snapshot: AgentSnapshot) -> str:
    """Why an agent that learns has booked nothing, although the battery has room."""
    if objected := objection(snapshot):
        return objected
    if snapshot.protocol.out_of_reach:
        return "Nothing is booked, and the aggregator is out of reach."
    limit = full_limit(snapshot).removeprefix("The ")
    return f"Nothing is booked: more is not worth its price just now, or the {limit} leaves no room."


def _of_guest(snapshot: AgentSnapshot, guest: Guest) -> str:
    taken_kwh = max(0.0, snapshot.car.metered_kwh - guest.from_kwh)
    so_far = f"{taken_kwh:.1f} kWh" + (f" of {guest.kwh:g}" if guest.kwh else "")
    doing = "charging" if snapshot.activity is ChargerActivity.CHARGING else "plugged in"
    return f"A guest's car is {doing}, and has had {so_far}."


def _caps_w(snapshot: AgentSnapshot) -> Sequence[float]:
    """From the present slot on. Until the fleet has named them, they count as just enough."""
    prices = snapshot.prices
    passed = prices.grid.slot_at(snapshot.utc_s) - prices.grid.slot_at(prices.time_s) if prices else 0
    return (prices and prices.cap_w[max(0, passed) :]) or (snapshot.limits.min_w,)


def _full_now(snapshot: AgentSnapshot) -> str:
    """A cap that is down just now, as under a dimming, comes before a circuit that is full for most of the stay."""
    caps_w = _caps_w(snapshot)
    if caps_w[0] < _LOWERED_SHARE * max(caps_w):
        return f"The fleet's cap, which is down to {caps_w[0] / 1000:g} kW just now,"
    return full_limit(snapshot)


def _below_least_power(snapshot: AgentSnapshot) -> str:
    cap_kw = _caps_w(snapshot)[0] / 1000
    least_kw = snapshot.limits.min_w / 1000
    if not 0 < cap_kw < least_kw:
        return ""
    return f"The fleet's cap of {cap_kw:g} kW leaves no room for the {least_kw:.1f} kW that this car takes at least."


def _no_reserve(snapshot: AgentSnapshot) -> str:
    """Why the car waits, if that is for lack of a failsafe reserve and not because the cap is too low for any car."""
    info = snapshot.charger.info if snapshot.charger else None
    if info is None or snapshot.ceiling_w():
        return ""
    least_w = snapshot.limits.min_w
    caps_w = _caps_w(snapshot)
    room_w = snapshot.protocol.failsafe_room_w
    # An aggregator of release 0.1 names no room. It holds a reserve to the lowest cap of its horizon.
    could_fit = (min(caps_w) if room_w is None else room_w) >= least_w
    if not could_fit and caps_w[0] < least_w:
        return ""
    if room_w is not None and not (info.failsafe_draw_amps or could_fit or snapshot.protocol.full_circuit):
        return "Other chargers hold the room that this one needs under the fleet's cap, so the car waits."
    waits = f"{full_limit(snapshot, 'The cap')} has no such room, so the car waits."
    return f"{failsafe_text(info)} {waits} {info.advice if could_fit else ''}".strip()


def _waiting(snapshot: AgentSnapshot, plan: Plan, coming: list[Charge]) -> str:
    start = spoken(coming[0].start_s, plan.zone)
    prices = plan.tariff.prices if plan.tariff else None
    if coming[0].slot == plan.first:
        return "Charging is about to start."
    if prices and prices[coming[0].slot - plan.first] < prices[0]:
        return f"Waiting for a cheaper hour, from {start}."
    if snapshot.free_room.room_for(snapshot.protocol.booking)(plan.first) < plan.limits.min_w:
        return f"{_full_now(snapshot)} is full for now; its booked power starts {start}."
    return f"Waiting for its booked power, from {start}."
