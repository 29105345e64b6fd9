"""The driver asks to charge at once, whatever the price, and is told what that costs extra."""

from agent.charger.activity import ChargerActivity
from agent.core import Agent
from agent.driver.controls.unchanged import unchanged
from agent.driver.reports import live_status, reason
from agent.driver.reports.plan import amount, bought
from agent.snapshot import AgentSnapshot
from agent.vehicle.driver_commands import ChargeNow
from valleyfill.model.errors import InputError
from valleyfill.model.slots import Now
from valleyfill.runtime.command_socket import Json


def switch(agent: Agent, call: Json, now: Now) -> Json:
    if call.get("on") is False:
        was_on = agent.snapshot(now).car.charge_now
        agent.on_driver(ChargeNow(on=False), now)
        return {"message": "The car charges by its plan again."} if was_on else unchanged('"Charge now" is not on')
    _require_a_car(agent.snapshot(now))
    agent.on_driver(ChargeNow(on=True), now)
    return _what_it_costs(agent.snapshot(now))


def _require_a_car(snapshot: AgentSnapshot) -> None:
    activity = snapshot.activity
    if snapshot.car.guest:
        raise InputError("charge-now", "a guest's car is plugged in", 'Run "valleyfill guest" again, with no --until.')
    unseen = not snapshot.settings.traits.sees_car and activity is ChargerActivity.UNPLUGGED
    if snapshot.time_trusted and (snapshot.car.plugged or unseen):
        return
    if activity in (ChargerActivity.NO_CHARGER, ChargerActivity.FAULT):
        cause = "the charger reports a fault" if activity is ChargerActivity.FAULT else "the charger does not answer"
        raise InputError("charge-now", cause, "Check its power and its cables.")
    if activity is ChargerActivity.UNPLUGGED or snapshot.time_trusted:
        raise InputError("charge-now", "the car is not plugged in", "Plug it in first.")
    cause = "no power can be booked, since the aggregator has not answered and the clock is not trusted"
    raise InputError("charge-now", cause, '"valleyfill check" shows what is missing.')


def _what_it_costs(snapshot: AgentSnapshot) -> Json:
    if snapshot.protocol.out_of_reach:
        cause = reason.objection(snapshot) or "The aggregator is out of reach."
        later = "Until it answers, the car gets only what is already booked. Then it charges as fast as the cap allows."
        return {"message": f"{cause} {later}", "extra_cost": None}
    plan = live_status.plan_now(snapshot)
    if blocked := reason.why_no_power_now(snapshot, plan):
        return {"message": f"The car cannot charge now. {blocked} It starts as soon as it can.", "extra_cost": None}
    until = f"until {snapshot.schedule.limit:.0%}" if snapshot.schedule.limit else "until full"
    message = f"Charging as fast as the cap allows, {until}, unplugged or cancelled."
    if plan.tariff is None or not plan.needs.current_stay:
        return {"message": f"{message} The extra cost is not known.", "extra_cost": None}
    offers = plan.offers(0, plan.tariff)
    cost, kwh = bought(offers, plan.needs.most_kwh(plan.needs.stays[0]) - plan.needs.soc_kwh)
    extra = max(0.0, cost - bought(sorted(offers), kwh)[0])
    price = f"Up to {amount(kwh)} for about {cost:.2f}, which is {extra:.2f} more than in this stay's cheapest hours."
    return {"message": f"{message} {price}", "extra_cost": round(extra, 4)}
