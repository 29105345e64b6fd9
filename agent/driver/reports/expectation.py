"""What an agent that learns expects of its driver, and what its caution costs, in a sentence."""

from agent.driver.reports.plan import Plan
from agent.driver.reports.reason import PAUSED, full_limit
from agent.snapshot import AgentSnapshot
from valleyfill.model.comings_and_goings import coming_stay
from valleyfill.parsing.text import spoken

_FEW_STAYS = 5


def expectation(snapshot: AgentSnapshot, plan: Plan) -> str | None:
    """None unless the agent plans on its driver's habits."""
    if snapshot.driver is None or not snapshot.time_trusted:
        return None
    habits = snapshot.driver.habits
    stays = len(habits.record)
    basis = (
        f"From {stays} past stays"
        if stays >= _FEW_STAYS
        else "It does not know your habits yet. From those of typical drivers"
    )
    use = f"about {habits.usual_use_kwh * plan.battery.efficiency:.0f} kWh"
    if snapshot.driver.stay is None:
        coming = coming_stay(habits, snapshot.utc_s)
        when = f"around {spoken(coming[0], plan.zone)}" if coming else "at no set time"
        return f"{basis}, it expects the car back {when}, having used {use}."
    leave_s = snapshot.likely_leave_s
    if leave_s is None or leave_s <= snapshot.utc_s:
        return f"{basis}, it expects the next trip to use {use}."
    sentence = f"{basis}, it expects the car to leave around {spoken(leave_s, plan.zone)} and use {use}"
    cost = _caution_cost(plan, leave_s)
    if cost is None:
        return f"{sentence}."
    return f"{sentence}; charging sooner in case it leaves early costs {f'{cost:.2f}' if cost >= 0.005 else 'nothing'}."


def likely_shortfall(snapshot: AgentSnapshot, plan: Plan) -> list[str]:
    """A warning, if no trip is written before then and the car cannot get enough for the one that is likely."""
    if not snapshot.likely_short_kwh:
        return []
    lacks = "The car may not have enough for its usual trip"
    if snapshot.car.paused:
        return [f"{lacks}. {PAUSED}"]
    when = f", around {spoken(snapshot.likely_leave_s, plan.zone)}" if snapshot.likely_leave_s else ""
    if snapshot.protocol.out_of_reach:
        return [f"{lacks}{when}. The fleet is out of reach."]
    return [f"{lacks}{when}. {full_limit(snapshot)} leaves too little room."]


def _caution_cost(plan: Plan, leave_s: float) -> float | None:
    """What the charging before the likely departure costs beyond the same energy in the cheapest slots until then."""
    if plan.tariff is None or not plan.needs.stays:
        return None
    prices = plan.tariff.prices
    charges = [charge for charge in plan.charges if charge.start_s < leave_s]
    left_kwh = sum(charge.kwh for charge in charges)
    cost = sum(charge.kwh * prices[charge.slot - plan.first] for charge in charges)
    slots = max(1, round(leave_s / plan.slot_s) - plan.first)
    for price, most_kwh in sorted(plan.offers(0, plan.tariff)[:slots]):
        cost -= price * min(most_kwh, left_kwh)
        left_kwh -= min(most_kwh, left_kwh)
    return cost
