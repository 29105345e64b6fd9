"""What a running agent tells the driver."""

from datetime import tzinfo

from agent.core import Agent
from agent.driver.reports import ready_and_why
from agent.driver.reports.plan import NO_TRIPS, NOT_GRANTED, Charge, Plan, amount
from agent.vehicle.needs import departures, has_run_out
from valleyfill.model.limits import slot_kwh
from valleyfill.model.needs import Needs, useful_soc_kwh
from valleyfill.model.slots import DAY_S, Now
from valleyfill.model.trips import Journey, TripChange
from valleyfill.parsing.text import iso, spoken
from valleyfill.runtime.command_socket import Json

UNKNOWN_SOC = 'The level is unknown, so the battery counts as empty. Set it with "valleyfill soc".'
_LOOK_AHEAD_S = 14 * DAY_S


def plan_now(agent: Agent, now: Now) -> Plan:
    utc_s = agent.time.corrected(now).utc_s
    car = agent.car
    grid = agent.booking_client.grid
    needs = agent.needs(utc_s)
    cause = NOT_GRANTED
    if car.refusals:
        cause = "The car takes no power: unlock it, check its own limit and timer, or plug it in again."
    elif agent.view.contested:
        cause = "Something else controls the charger: switch that off."
    elif objected := ready_and_why.objection(agent):
        cause = objected
    elif agent.booking_client.out_of_reach:
        cause = "The aggregator is out of reach, so no more can be booked: check the network, or charge on the way."
    tariff = agent.fleet_prices.tariff(grid, utc_s)
    charges = _charges(agent, needs)
    return Plan(
        car.zone,
        car.battery,
        needs,
        agent.view.limits,
        grid.slot_s,
        grid.end_s(utc_s),
        tariff,
        charges,
        cause,
        car.refusals > 0,
    )


def live_plan(agent: Agent, now: Now) -> Json:
    return _plan_json(agent, plan_now(agent, now))


def status(agent: Agent, now: Now, problems: list[str]) -> Json:
    plan = plan_now(agent, now)
    car = agent.car
    zone = agent.settings.zone
    needs = plan.needs
    told_s = car.state.told_s
    shown = _plan_json(agent, plan)
    reading = agent.charger.reading if agent.charger else None
    journey = next_journey(agent, needs.at_s)
    fuel = plan.battery.fuel
    return {
        "vehicle": agent.settings.vehicle,
        "state": agent.view.activity(),
        "outlook": ready_and_why.outlook(agent, plan, journey),
        **shown,
        "level_age_s": max(0, round(needs.at_s - told_s)) if told_s and car.source != "unknown" else None,
        "offered_amps": agent.charger.offered_amps if agent.charger else 0.0,
        "power_kw": round(reading.power_w / 1000, 3) if reading else None,
        "power_estimated": bool(reading and reading.estimated),
        "metered_kwh": round(car.state.metered_kwh, 3),
        "floor_kw": agent.booking_client.failsafe.watts / 1000,
        "next_trip": journey.trip.name if journey else None,
        "charge_now": car.driver.charge_now,
        "changes": [
            change_text(change, zone)
            for change in car.driver.changes
            if max(change.usual_s, change.leave_s) > needs.at_s - DAY_S / 2
        ],
        "tank_percent": round(100 * fuel_left_l(agent, needs.at_s) / fuel.tank_l, 1) if fuel else None,
        "fleet_reachable": not agent.booking_client.out_of_reach,
        "cluster": agent.cluster,
        "warnings": problems + refusal(agent, needs) + low_fuel(agent, plan) + shown["warnings"],
    }


def next_journey(agent: Agent, utc_s: float) -> Journey | None:
    return next(iter(departures(agent.schedule, agent.car, utc_s, utc_s + _LOOK_AHEAD_S)), None)


def refusal(agent: Agent, needs: Needs) -> list[str]:
    if not (agent.car.refusals and needs.stays):
        return []
    if not agent.car.has_drawn:
        return [
            "The car takes no power and may be asleep, so the departure is at risk. Unlock it, or plug it in again."
        ]
    short_kwh = (min(needs.stays[0].need_kwh, needs.capacity_kwh) - needs.soc_kwh) * agent.car.battery.efficiency
    return [f"The car stopped by itself, {amount(short_kwh)} short. Check its own charge limit."] * (short_kwh > 0.05)


def change_text(change: TripChange, zone: tzinfo) -> str:
    if not change.usual_s:
        return f"{spoken(change.leave_s, zone)} is an extra departure."
    outcome = f"moved to {spoken(change.leave_s, zone)}" if change.leave_s else "skipped"
    return f"The trip of {spoken(change.usual_s, zone)} is {outcome}."


def fuel_left_l(agent: Agent, utc_s: float) -> float:
    car = agent.car
    fuel = agent.settings.battery.fuel
    made = [] if car.state.plugged else car.journeys_away(agent.schedule, utc_s)
    return fuel.tank_l - car.burnt_after_l(made) if fuel else 0.0


def low_fuel(agent: Agent, plan: Plan) -> list[str]:
    """If the trips of the next two days would leave less than the reserve in the tank."""
    battery = plan.battery
    left_l = fuel_left_l(agent, plan.needs.at_s)
    if battery.fuel is None:
        return []
    for stay, kwh in zip(plan.needs.stays, plan.lacking_kwh(), strict=True):
        left_l -= battery.fuel_l(kwh * battery.efficiency)
        if kwh and stay.end_s < plan.needs.at_s + 2 * DAY_S and left_l < agent.schedule.reserve * battery.fuel.tank_l:
            outcome = f"would leave about {left_l:.0f} l" if left_l >= 1 else "would empty it"
            return [
                f'Fill the tank: the trip of {spoken(stay.end_s, plan.zone)} {outcome}. Then run "valleyfill fuel 100".'
            ]
    return []


def _plan_json(agent: Agent, plan: Plan) -> Json:
    car = agent.car
    utc_s = plan.needs.at_s
    shown = plan.as_json()
    if car.source == "unknown":
        shown["warnings"].append(UNKNOWN_SOC)
    if not agent.schedule.trips or has_run_out(agent.schedule, car, utc_s):
        shown["warnings"].append(NO_TRIPS)
    if not agent.time.trusted:
        shown["warnings"] = [text for text in shown["warnings"] if text == UNKNOWN_SOC] + [ready_and_why.NO_TIME]
    if (objected := ready_and_why.objection(agent)) and not any(objected in text for text in shown["warnings"]):
        shown["warnings"].append(objected)
    soc_kwh = car.soc_kwh
    source = car.source
    if agent.time.trusted and source != "unknown" and (ended := car.ended(agent.schedule, utc_s)):
        soc_kwh = car.soc_after_kwh(ended)
        source = "estimate"
    journey = next_journey(agent, utc_s)
    return {
        "reason": ready_and_why.reason(agent, plan),
        "level_percent": round(100 * soc_kwh / plan.battery.capacity_kwh, 1),
        "level_source": source,
        "next_departure": iso(journey.leave_s, plan.zone) if journey else None,
    } | shown


def _charges(agent: Agent, needs: Needs) -> list[Charge]:
    """What the grant will deliver: the car draws all of it, in order, until more would serve no trip."""
    power = agent.booking_client.booking.total()
    grid = agent.booking_client.grid
    charges = []
    soc_kwh = needs.soc_kwh
    for index, stay in enumerate(needs.stays):
        goal_kwh = useful_soc_kwh(Needs(needs.at_s, 0.0, needs.capacity_kwh, needs.stays[index:]))
        for slot in needs.slots(stay, grid.slot_s, grid.slot_at(needs.at_s) + grid.slots):
            if slot not in power:
                continue
            from_s = needs.start_s(stay)
            offered_kwh = stay.rate_share * slot_kwh(power, slot, grid.slot_s, agent.view.limits, from_s, stay.end_s)
            if (kwh := min(offered_kwh, goal_kwh - soc_kwh)) > 1e-4:
                start_s = max(from_s, slot * grid.slot_s)
                end_s = min(stay.end_s, (slot + 1) * grid.slot_s)
                charges.append(Charge(start_s, start_s + (end_s - start_s) * kwh / offered_kwh, index, slot, kwh))
                soc_kwh += kwh
        soc_kwh = max(0.0, soc_kwh - stay.use_kwh)
    return charges
