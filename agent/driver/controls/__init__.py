"""What a driver can tell the running agent, from the terminal, the page or Home Assistant."""

from dataclasses import replace
from datetime import datetime, timedelta

from agent.core import Agent
from agent.driver.reports import live_status, ready_and_why
from agent.driver.reports.plan import amount, bought
from agent.driver.schedule.file import TIME_FIX
from agent.vehicle.needs import departures
from valleyfill.model.errors import InputError, quoted
from valleyfill.model.slots import DAY_S, Now
from valleyfill.model.trips import TripChange
from valleyfill.parsing.text import iso
from valleyfill.parsing.typed_times import clock_time
from valleyfill.runtime.command_socket import Json

COMMANDS = ("soc", "fuel", "leave", "skip", "undo", "charge-now")
_MAX_CHANGES = 50
_KEPT_S = 30 * DAY_S  # a car that is away is still judged by them


def carry_out(agent: Agent, call: Json, now: Now) -> Json:
    """With a `message` for the driver. Raises InputError, and then changes nothing."""
    command = call["command"]
    utc_s = agent.time.corrected(now).utc_s
    driver = agent.car.driver
    if command == "soc":
        agent.set_soc(_percent(call) / 100, now)
        return {"message": f"The level is now {_percent(call):g}%."}
    if command == "fuel":
        answer = _set_tank(agent, _percent(call), utc_s)
    elif command == "charge-now":
        answer = _charge_now(agent, call.get("on") is not False, now)
    elif command == "undo":
        # What is past stays, or a skipped trip would count as driven.
        since_s = agent.car.state.since_s if agent.car.state.plugged else utc_s
        driver.changes = tuple(c for c in driver.changes if max(c.usual_s, c.leave_s) < since_s)
        answer = {"message": "The trips are as in the schedule again."}
    else:
        if not agent.time.trusted:
            raise InputError("The trip", "it cannot be changed while the clock is not trusted", "Try again later.")
        change = _leave_at(agent, str(call.get("at")), utc_s) if command == "leave" else _skip(agent, call, utc_s)
        answer = {"message": _record(agent, change, utc_s)}
    agent.set_schedule(agent.schedule)
    return answer


def _percent(call: Json) -> float:
    percent = call.get("percent")
    if not isinstance(percent, int | float) or not 0 <= percent <= 100:
        raise InputError("The level", f"{quoted(percent)} is not one", "Give a percentage from 0 to 100.")
    return percent


def _set_tank(agent: Agent, percent: float, utc_s: float) -> Json:
    fuel = agent.settings.battery.fuel
    car = agent.car
    if fuel is None:
        raise InputError("fuel", "this car has no tank", "For a hybrid, add [hybrid] to agent.toml.")
    # Trips that have ended since the car was last seen are still to be counted, and this level has them in it.
    car.driver.burnt_l = 0.0
    car.driver.burnt_l = fuel.tank_l * (1 - percent / 100) - car.burnt_after_l(car.ended(agent.schedule, utc_s))
    return {"message": f"The tank is now at {percent:g}%."}


def _require_a_car(agent: Agent) -> None:
    activity = agent.view.activity()
    if agent.time.trusted and agent.car.state.plugged:
        return
    if activity in ("no-charger", "fault"):
        cause = "the charger reports a fault" if activity == "fault" else "the charger does not answer"
        raise InputError("charge-now", cause, "Check its power and its cables.")
    if activity == "unplugged" or agent.time.trusted:
        raise InputError("charge-now", "the car is not plugged in", "Plug it in first.")
    cause = "no power can be booked, since the aggregator has not answered and the clock is not trusted"
    raise InputError("charge-now", cause, '"valleyfill check" shows what is missing.')


def _charge_now(agent: Agent, on: bool, now: Now) -> Json:
    if on:
        _require_a_car(agent)
    agent.car.driver.charge_now = on
    if not on:
        return {"message": "The car charges by its plan again."}
    if agent.car.refusals:
        agent.car.resting_until_s = 0.0
    if agent.booking_client.out_of_reach:
        cause = ready_and_why.objection(agent) or "The aggregator is out of reach."
        later = "Until it answers, the car gets only what is already booked. Then it charges as fast as the cap allows."
        return {"message": f"{cause} {later}", "extra_cost": None}
    plan = live_status.plan_now(agent, now)
    message = "Charging as fast as the cap allows, until full, unplugged or cancelled."
    if plan.tariff is None or not plan.needs.stays:
        return {"message": f"{message} No prices are known, so neither is the extra cost.", "extra_cost": None}
    offers = plan.offers(0, plan.tariff)
    cost, kwh = bought(offers, plan.needs.capacity_kwh - plan.needs.soc_kwh)
    extra = max(0.0, cost - bought(sorted(offers), kwh)[0])
    price = f"Up to {amount(kwh)} for about {cost:.2f}, which is {extra:.2f} more than in this stay's cheapest hours."
    return {"message": f"{message} {price}", "extra_cost": round(extra, 4)}


def _leave_at(agent: Agent, typed: str, utc_s: float) -> TripChange:
    """Moves the nearest departure of that date, or else adds one."""
    zone = agent.settings.zone
    try:
        clock = clock_time(typed)
    except ValueError:
        raise InputError("Leave at", f"{quoted(typed)} is not a time", TIME_FIX) from None
    leave = datetime.combine(datetime.fromtimestamp(utc_s, zone), clock, zone)
    leave += timedelta(leave.timestamp() <= utc_s)
    leave_s = leave.timestamp()
    coming = [journey.leave_s for journey in departures(agent.schedule, agent.car, utc_s, leave_s + DAY_S)]
    same_day = [each_s for each_s in coming if datetime.fromtimestamp(each_s, zone).date() == leave.date()]
    return TripChange(min(same_day, key=lambda each_s: abs(each_s - leave_s), default=0.0), leave_s)


def _skip(agent: Agent, call: Json, utc_s: float) -> TripChange:
    journey = live_status.next_journey(agent, utc_s)
    shown = call.get("departure")
    if journey is None:
        raise InputError("Skip", "no trip is due in the next two weeks", "Edit the schedule for a later one.")
    if shown and shown != iso(journey.leave_s, agent.settings.zone):
        raise InputError("Skip", "that is no longer the next trip", "Look again.")
    return TripChange(journey.leave_s, 0.0)


def _record(agent: Agent, change: TripChange, utc_s: float) -> str:
    """`change` starts from the departure as it now stands, which may have been changed before."""
    driver = agent.car.driver
    kept = [other for other in driver.changes if max(other.usual_s, other.leave_s) > utc_s - _KEPT_S]
    message = live_status.change_text(change, agent.settings.zone)
    if earlier := next((other for other in kept if other.leave_s == change.usual_s != 0), None):
        kept.remove(earlier)
        change = replace(change, usual_s=earlier.usual_s)
    if sum(max(other.usual_s, other.leave_s) > utc_s for other in kept) >= _MAX_CHANGES:
        raise InputError("The trip", f"{_MAX_CHANGES} are changed already", "Undo them, and edit the schedule.")
    driver.changes = (*kept[-4 * _MAX_CHANGES :], *[change] * (change.usual_s != change.leave_s))
    return message
