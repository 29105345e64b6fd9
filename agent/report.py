"""What a running agent tells the driver."""

from agent.charger_view import unattended_text
from agent.decisions.agent import Agent
from agent.plan_view import NO_TRIPS, Charge, plan_json
from valleyfill.model.limits import slot_kwh
from valleyfill.model.needs import OPEN_END_S, Needs, useful_level_kwh
from valleyfill.model.slots import Now
from valleyfill.model.text import iso, spoken
from valleyfill.runtime.control import Json

_NO_TIME = "The clock is not trusted: the kernel is not synchronised and the aggregator has not answered."


def live_plan(agent: Agent, now: Now) -> Json:
    utc_s = agent.time.corrected(now).utc_s
    needs, grid = agent.needs(utc_s), agent.booker.grid
    tariff = agent.market.tariff(grid, utc_s)
    plan = plan_json(agent.settings, needs, agent.limits.max_w, _charges(agent, needs), tariff, grid.slot_at(utc_s))
    if agent.car.state.source == "unknown":
        plan["warnings"].append('The level is unknown, so the battery counts as empty. Set it with "valleyfill soc".')
    if not agent.schedule.trips:
        plan["warnings"].append(NO_TRIPS)
    if not agent.time.trusted:
        plan["warnings"].append(_NO_TIME)
    return plan


def status(agent: Agent, now: Now, problems: list[str]) -> Json:
    utc_s, settings, car = agent.time.corrected(now).utc_s, agent.settings, agent.car.state
    needs, plan = agent.needs(utc_s), live_plan(agent, now)
    reading = agent.charger.reading if agent.charger else None
    leave_s = next((stay.end_s for stay in needs.stays if stay.end_s < OPEN_END_S and not stay.urgent), None)
    return {
        "vehicle": settings.vehicle,
        "state": agent.activity(),
        "reason": _reason(agent, needs),
        "level_percent": round(100 * car.level_kwh / settings.battery.capacity_kwh, 1),
        "level_source": car.source,
        "level_age_s": max(0, round(utc_s - car.told_s)) if car.told_s and car.source != "unknown" else None,
        "offered_amps": agent.charger.offered_amps if agent.charger else 0.0,
        "power_kw": round(reading.power_w / 1000, 3) if reading else None,
        "power_estimated": bool(reading and reading.estimated),
        "floor_kw": agent.booker.floor.watts / 1000,
        "next_departure": iso(leave_s, settings.zone) if leave_s else None,
        "shortfall_kwh": plan["shortfall_kwh"],
        "fleet_reachable": not agent.booker.unanswered,
        "cluster": agent.cluster,
        "warnings": problems + _refusal(agent, needs) + plan["warnings"],
    }


def _refusal(agent: Agent, needs: Needs) -> list[str]:
    if not (agent.car.refusals and needs.stays):
        return []
    if not agent.car.has_drawn:
        return [
            "The car takes no power and may be asleep, so the departure is at risk. Unlock it, or plug it in again."
        ]
    short_kwh = (min(needs.stays[0].need_kwh, needs.capacity_kwh) - needs.level_kwh) * agent.settings.battery.efficiency
    return [f"The car stopped by itself, {short_kwh:.1f} kWh short. Check its own charge limit."] * (short_kwh > 0.05)


def _charges(agent: Agent, needs: Needs) -> list[Charge]:
    """What the grant will deliver: the car draws all of it, in order, until more would serve no trip."""
    profile, grid = agent.booker.booking.total(), agent.booker.grid
    charges, level_kwh = [], needs.level_kwh
    for index, stay in enumerate(needs.stays):
        goal_kwh = useful_level_kwh(Needs(needs.at_s, 0.0, needs.capacity_kwh, needs.stays[index:]))
        for slot in needs.slots(stay, grid.slot_s, grid.slot_at(needs.at_s) + grid.slots):
            if slot not in profile:
                continue
            from_s = needs.start_s(stay)
            offered_kwh = stay.rate_share * slot_kwh(profile, slot, grid.slot_s, agent.limits, from_s, stay.end_s)
            if (kwh := min(offered_kwh, goal_kwh - level_kwh)) > 1e-4:
                start_s, end_s = max(from_s, slot * grid.slot_s), min(stay.end_s, (slot + 1) * grid.slot_s)
                charges.append(Charge(start_s, start_s + (end_s - start_s) * kwh / offered_kwh, index, slot, kwh))
                level_kwh += kwh
        level_kwh = max(0.0, level_kwh - stay.use_kwh)
    return charges


def _reason(agent: Agent, needs: Needs) -> str:
    activity, zone, stay = agent.activity(), agent.settings.zone, needs.current_stay
    fixed = {
        "no-charger": "The charger does not answer.",
        "fault": "The charger reports a fault.",
        "unplugged": "The car is not plugged in.",
    }
    if activity in fixed:
        return fixed[activity]
    if not agent.time.trusted:
        return _NO_TIME
    if activity == "charging":
        return "Charging, since the departure is overdue." if stay and stay.urgent else "Charging as planned."
    if agent.car.resting_until_s > needs.at_s:
        cause = "The car took no power when offered" if agent.car.refusals else "The charger must pause"
        return f"{cause}. The next try is from {spoken(agent.car.resting_until_s, zone)}."
    if agent.charger and agent.charger.offered_amps:
        return "Power is offered; waiting for the car to take it."
    if coming := [charge for charge in _charges(agent, needs) if charge.stay == 0 and stay]:
        return f"Waiting for its booked power, from {spoken(coming[0].start_s, zone)}."
    if stay is None or needs.level_kwh >= min(stay.need_kwh, needs.capacity_kwh) - 0.05:
        return "The car has what it needs."
    if agent.booker.unanswered:
        return "Nothing is booked, and the aggregator is out of reach."
    if agent.charger and agent.charger.box and not agent.ceiling_w(needs.at_s):
        box = agent.charger.box
        return f"{unattended_text(box)} The cap has no such room, so the car waits. {box.advice}".strip()
    return "The fleet's cap leaves no room. The car is on the waiting list."
