"""The status and the plan of a running agent, as the JSON that the terminal, the page and Home Assistant show."""

from dataclasses import replace
from datetime import tzinfo

from agent.driver.reports import car_warnings, reason, site_meter
from agent.driver.reports.car_warnings import fuel_left_l
from agent.driver.reports.expectation import expectation, likely_shortfall
from agent.driver.reports.guest import guest_warnings
from agent.driver.reports.plan import NOT_GRANTED, Charge, Plan, no_trips, preheat_periods
from agent.driver.reports.readiness import readiness
from agent.snapshot import AgentSnapshot
from agent.state import SocSource
from agent.vehicle.needs import beyond_own_limit_kwh, departures, has_run_out
from valleyfill.model.limits import slot_kwh
from valleyfill.model.needs import Needs, useful_soc_kwh
from valleyfill.model.readiness import TIME_TO_ACT_S
from valleyfill.model.slots import DAY_S
from valleyfill.model.trips import Journey, TripChange
from valleyfill.parsing.text import iso, spoken
from valleyfill.runtime.command_socket import Json

UNKNOWN_SOC = 'The level is unknown, so the plan is for the least that it can be. Set it with "valleyfill soc".'
_USUAL_SOC = 'The level is unknown, so the plan goes by what trips usually take. Set it with "valleyfill soc".'
_LOW_CAP = "The fleet's cap is too low for that: ask its operator, or charge on the way."
_LOOK_AHEAD_S = 14 * DAY_S


def plan_now(snapshot: AgentSnapshot) -> Plan:
    """That of the driver's own car."""
    plan = _booked_plan(snapshot)
    if not snapshot.car.guest:
        return plan
    own = snapshot.after_guest()
    return replace(
        plan,
        needs=own.needs,
        limits=own.limits,
        battery=snapshot.car.battery,
        charges=(),
        cause=reason.PAUSED if plan.paused else _LOW_CAP,
        hindered=False,
        awaits_turn=False,
        lent_until_s=own.free_s,
        to_book_kwh=own.gains_kwh,
    )


def _booked_plan(snapshot: AgentSnapshot) -> Plan:
    """That of whichever car has the charger."""
    car = snapshot.car
    grid = snapshot.protocol.grid
    needs = snapshot.booked_needs()
    end_s = grid.end_s(snapshot.utc_s)
    cause = NOT_GRANTED
    awaits_turn = False
    if car.paused:
        cause = reason.PAUSED
    elif car.refusals or car.has_stopped:
        cause = "The car takes no power: unlock it, check the car's own limit and timer, or plug it in again."
    elif snapshot.contested:
        cause = "Something else controls the charger: switch that off."
    elif objected := reason.objection(snapshot):
        cause = objected
    elif missed := site_meter.missed(snapshot):
        cause = f"{missed} Ask the fleet's operator, or charge on the way."
    elif snapshot.protocol.out_of_reach:
        cause = "The aggregator is out of reach, so no more can be booked: check the network, or charge on the way."
    else:
        stay = needs.current_stay
        leave_s = (stay.due_s or stay.end_s) if stay else 0.0
        awaits_turn = snapshot.protocol.turn_comes and leave_s - needs.at_s > TIME_TO_ACT_S
        if snapshot.protocol.full_circuit:
            cause = f"{reason.full_limit(snapshot)} is full: ask the fleet's operator, or charge on the way."
    return Plan(
        zone=car.zone,
        battery=replace(car.battery, fuel=None) if car.guest else car.battery,
        needs=needs,
        limits=snapshot.limits,
        slot_s=grid.slot_s,
        end_s=end_s,
        tariff=snapshot.tariff(),
        charges=_charges(snapshot, needs),
        cause=cause,
        hindered=car.refusals > 0 or car.has_stopped,
        awaits_turn=awaits_turn,
        paused=car.paused,
        preheats=preheat_periods(needs, grid.slot_s, end_s, snapshot.protocol.booking.total()),
    )


def live_plan(snapshot: AgentSnapshot) -> Json:
    return _plan_json(snapshot, plan_now(snapshot))


def status(snapshot: AgentSnapshot, problems: list[str]) -> Json:
    plan = plan_now(snapshot)
    car = snapshot.car
    zone = snapshot.settings.zone
    needs = plan.needs
    told_s = car.told_s
    shown = _plan_json(snapshot, plan)
    reading = snapshot.charger.reading if snapshot.charger else None
    journey = next_journey(snapshot)
    fuel = plan.battery.fuel
    warnings = [*problems, *shown["warnings"], *car_warnings.doubts(snapshot).values()]
    return {
        "vehicle": snapshot.settings.vehicle,
        "state": snapshot.activity.value,
        "expects": expectation(snapshot, plan),
        **shown,
        "level_age_s": max(0, round(needs.at_s - told_s)) if told_s and car.source != SocSource.UNKNOWN else None,
        "offered_amps": snapshot.charger.offered_amps if snapshot.charger else 0.0,
        "power_kw": round(reading.power_w / 1000, 3) if reading else None,
        "power_estimated": bool(reading and reading.estimated),
        "metered_kwh": round(car.metered_kwh, 3),
        "floor_kw": snapshot.protocol.failsafe.watts / 1000,
        "next_trip": journey.trip.name if journey else None,
        "charge_now": car.charge_now,
        "paused": car.paused,
        "changes": [
            change_text(change, zone)
            for change in snapshot.schedule.changes
            if max(change.usual_s, change.leave_s) > needs.at_s - DAY_S / 2
        ],
        "tank_percent": round(100 * fuel_left_l(snapshot) / fuel.tank_l, 1) if fuel else None,
        "fleet_reachable": not snapshot.protocol.out_of_reach,
        "cluster": snapshot.cluster,
        "warnings": warnings,
    }


def next_journey(snapshot: AgentSnapshot) -> Journey | None:
    utc_s = snapshot.utc_s
    return next(iter(departures(snapshot.schedule, snapshot.car, utc_s, utc_s + _LOOK_AHEAD_S)), None)


def change_text(change: TripChange, zone: tzinfo) -> str:
    if not change.usual_s:
        return f"{spoken(change.leave_s, zone)} is an extra departure."
    outcome = f"moved to {spoken(change.leave_s, zone)}" if change.leave_s else "skipped"
    return f"The trip of {spoken(change.usual_s, zone)} is {outcome}."


def _plan_json(snapshot: AgentSnapshot, plan: Plan) -> Json:
    car = snapshot.car
    utc_s = plan.needs.at_s
    shown = _with_guest(snapshot, plan.as_json()) if car.guest else plan.as_json()
    if car.source == SocSource.UNKNOWN:
        shown["warnings"].append(_USUAL_SOC if snapshot.driver and not next_journey(snapshot) else UNKNOWN_SOC)
    schedule = snapshot.schedule
    if not schedule.by_habit and (not schedule.trips or has_run_out(schedule, car, utc_s)):
        shown["warnings"].append(no_trips(snapshot.schedule))
    if not snapshot.time_trusted:
        shown["warnings"] = [text for text in shown["warnings"] if text == UNKNOWN_SOC] + [reason.NO_TIME]
    if (objected := reason.objection(snapshot)) and not any(objected in text for text in shown["warnings"]):
        shown["warnings"].append(objected)
    shown["warnings"][:0] = [
        *car_warnings.refusal(snapshot, plan.needs),
        *car_warnings.own_limit(snapshot, plan.needs),
        *car_warnings.own_timer(snapshot, plan),
        *car_warnings.low_fuel(snapshot, plan),
        *likely_shortfall(snapshot, plan),
    ]
    if (missed := site_meter.missed(snapshot)) and not any(missed in text for text in shown["warnings"]):
        shown["warnings"].append(missed)
    why = reason.reason(snapshot, plan)
    if car.paused and not any(reason.PAUSED in text for text in (why, *shown["warnings"])):
        shown["warnings"].append(reason.PAUSED)
    if not plan.battery.fuel:
        lacking = map(max, plan.lacking_kwh(), beyond_own_limit_kwh(car, plan.needs))
        shown["shortfall_kwh"] = round(sum(lacking), 4)
    soc = car.soc
    source = car.source
    if (
        snapshot.time_trusted
        and source != SocSource.UNKNOWN
        and (ended := car.journeys_ended(snapshot.schedule, utc_s))
    ):
        soc = car.soc_after(ended)
        source = SocSource.ESTIMATE
    journey = next_journey(snapshot)
    ready = readiness(snapshot, plan, journey)
    return {
        "outlook": ready.text,
        "ready": ready.ready,
        "reason": why,
        "guest": car.guest is not None,
        "level_percent": round(100 * soc.best_kwh / plan.battery.capacity_kwh, 1),
        "level_low_percent": round(100 * soc.low_kwh / plan.battery.capacity_kwh, 1),
        "level_source": str(source),
        "next_departure": iso(journey.leave_s, plan.zone) if journey else None,
    } | shown


def _with_guest(snapshot: AgentSnapshot, own: Json) -> Json:
    """The charging that is shown is the guest's. All else is still of the driver's own car."""
    plan = _booked_plan(snapshot)
    shown = plan.as_json()
    charging = {key: shown[key] for key in ("slots", "cost", "saving", "hours")}
    return own | charging | {"warnings": [*own["warnings"], *guest_warnings(snapshot, plan), *plan.price_notes()]}


def _charges(snapshot: AgentSnapshot, needs: Needs) -> list[Charge]:
    """What the grant will deliver: the car draws all of it, in order, until more would serve no trip."""
    power = snapshot.sure_power()
    grid = snapshot.protocol.grid
    charges = []
    soc_kwh = needs.soc_kwh
    for index, stay in enumerate(needs.stays):
        goal_kwh = useful_soc_kwh(Needs(needs.at_s, 0.0, needs.capacity_kwh, needs.stays[index:]))
        for slot in needs.slots(stay, grid.slot_s, grid.slot_at(needs.at_s) + grid.slots):
            if slot not in power:
                continue
            from_s = needs.start_s(stay)
            offered_kwh = stay.rate_share * slot_kwh(power, slot, grid.slot_s, snapshot.limits, from_s, stay.end_s)
            if (kwh := min(offered_kwh, goal_kwh - soc_kwh)) > 1e-4:
                start_s = max(from_s, slot * grid.slot_s)
                end_s = min(stay.end_s, (slot + 1) * grid.slot_s)
                charges.append(Charge(start_s, start_s + (end_s - start_s) * kwh / offered_kwh, index, slot, kwh))
                soc_kwh += kwh
        soc_kwh = max(0.0, soc_kwh - stay.use_kwh)
    return charges
