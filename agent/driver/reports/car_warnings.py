"""Warnings about the car itself: it takes no power, or a hybrid's tank runs low."""

from agent.driver.reports.plan import Plan, amount
from agent.snapshot import AgentSnapshot
from valleyfill.model.needs import Needs
from valleyfill.model.slots import DAY_S
from valleyfill.parsing.text import spoken


def refusal(snapshot: AgentSnapshot, needs: Needs) -> list[str]:
    if not (snapshot.car.refusals and needs.stays):
        return []
    if not snapshot.car.has_drawn:
        return [
            "The car takes no power and may be asleep, so the departure is at risk. Unlock it, or plug it in again."
        ]
    short_kwh = (min(needs.stays[0].need_kwh, needs.capacity_kwh) - needs.soc_kwh) * snapshot.car.battery.efficiency
    if short_kwh > 0.05:
        return [f"The car stopped by itself, {amount(short_kwh)} short. Check its own charge limit."]
    return []


def fuel_left_l(snapshot: AgentSnapshot) -> float:
    car = snapshot.car
    fuel = snapshot.settings.battery.fuel
    made = [] if car.plugged else car.journeys_away(snapshot.schedule, snapshot.utc_s)
    return fuel.tank_l - car.burnt_after_l(made) if fuel else 0.0


def low_fuel(snapshot: AgentSnapshot, plan: Plan) -> list[str]:
    """A warning, if the trips of the next two days would leave less than the reserve in the tank."""
    battery = plan.battery
    left_l = fuel_left_l(snapshot)
    if battery.fuel is None:
        return []
    for stay, kwh in zip(plan.needs.stays, plan.lacking_kwh(), strict=True):
        left_l -= battery.fuel_l(kwh * battery.efficiency)
        if (
            kwh
            and stay.end_s < plan.needs.at_s + 2 * DAY_S
            and left_l < snapshot.schedule.reserve * battery.fuel.tank_l
        ):
            outcome = f"would leave about {left_l:.0f} l" if left_l >= 1 else "would empty it"
            return [
                f'Fill the tank: the trip of {spoken(stay.end_s, plan.zone)} {outcome}. Then run "valleyfill fuel 100".'
            ]
    return []
