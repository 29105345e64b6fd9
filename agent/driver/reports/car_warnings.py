"""Warnings about the car itself: it takes no power, its level is in doubt, or a hybrid's tank runs low."""

from agent.driver.reports.plan import Plan, amount
from agent.snapshot import AgentSnapshot
from agent.vehicle.needs import beyond_own_limit_kwh, is_worth_filling
from agent.vehicle.own_limit import is_narrow
from agent.vehicle.own_timer import last_end_s
from agent.vehicle.soc_range import WIDE
from valleyfill.model.needs import OPEN_END_S, Needs
from valleyfill.model.slots import DAY_S, HOUR_S
from valleyfill.parsing.text import spoken

_GIVE_IT = 'give the level with "valleyfill soc"'


def refusal(snapshot: AgentSnapshot, needs: Needs) -> list[str]:
    """A warning, if the car takes no power that it needs."""
    car = snapshot.car
    if not (car.plugged and needs.stays and (car.refusals or car.has_stopped)):
        return []
    if not (car.ended_charge or car.has_stopped):
        return [
            "The car takes no power, so the departure is at risk. It may be asleep, full, or waiting for its own "
            "timer: unlock it, or plug it in again."
        ]
    has_kwh = car.battery.grid_kwh(car.soc.best_kwh) if car.has_stopped else needs.soc_kwh
    short_kwh = (min(needs.stays[0].need_kwh, needs.capacity_kwh) - has_kwh) * car.battery.efficiency
    if short_kwh > 0.05:
        about = "perhaps " if car.soc.high_kwh > car.soc.best_kwh + short_kwh / 2 else ""
        check = "the car's own limit" if car.sees_car else "that it is plugged in, and the car's own limit"
        return [f"The car stopped by itself, {about}{amount(short_kwh)} short. Check {check}."]
    return []


def own_limit(snapshot: AgentSnapshot, needs: Needs) -> list[str]:
    """A warning, if a coming trip needs more than the limit that is set in the car."""
    car = snapshot.car
    for index, (stay, kwh) in enumerate(zip(needs.stays, beyond_own_limit_kwh(car, needs), strict=True)):
        if kwh and not (index == 0 and car.has_stopped):
            trip = f"The trip of {spoken(stay.due_s or stay.end_s, car.zone)}"
            share = min(1.0, stay.need_kwh / needs.capacity_kwh)
            stops = f"the car stops by itself at {car.stops_at:.0%}"
            return [f"{trip} needs {share:.0%}, and {stops}. Raise the car's own limit."]
    return []


def own_timer(snapshot: AgentSnapshot, plan: Plan) -> list[str]:
    """A warning, if the car has waited for its own timer before, and would be short if it did so again."""
    car = snapshot.car
    needs = plan.needs
    stay = needs.current_stay
    if not (car.waits and car.plugged and stay and stay.end_s < OPEN_END_S):
        return []
    from_s = last_end_s(car.waits, stay.end_s, car.zone)
    could_kwh = (stay.end_s - from_s) / HOUR_S * stay.rate_share * plan.limits.max_w / 1000
    if from_s <= needs.at_s or needs.soc_kwh + could_kwh >= min(stay.need_kwh, needs.capacity_kwh):
        return []
    until = spoken(from_s, car.zone)
    return [f"The car has waited for its own timer before. Switch that off: a wait until {until} leaves it short."]


def doubts(snapshot: AgentSnapshot) -> dict[str, str]:
    """What makes the state of charge doubtful and the driver could settle, by the key of its notice."""
    car = snapshot.car
    capacity_kwh = car.battery.capacity_kwh
    found = {}
    if car.maybe_swapped:
        found["swapped"] = (
            "The plug was out for a moment, so the level is in doubt. "
            f'If this is another car, run "valleyfill guest". Or else, {_GIVE_IT}.'
        )
    if car.phases_unchecked and car.plugged:
        found["phases"] = (
            "This charger measures only one phase, so a car that uses fewer than are wired gets less than is shown. "
            f"Write the car's in agent.toml, such as car_phases = 3 under [battery]. Or {_GIVE_IT}, "
            "before and after a charge."
        )
    if car.passed_over is not None:
        found["reader"] = f"The car's reader says {car.passed_over:.0%}, which cannot be true, so it is passed over."
    if car.limit_unknown or (car.has_stopped and not car.stops_at and not is_narrow(car.soc, capacity_kwh)):
        found["limit"] = (
            "The car has ended a charge by itself, at a level that is not known. When it has stopped, "
            f"{_GIVE_IT}. Or write the car's own limit in agent.toml, "
            'such as stops_at = "80%" or "100%" under [battery].'
        )
    elif car.soc.best_kwh - car.soc.low_kwh > WIDE * capacity_kwh and not is_worth_filling(car, snapshot.schedule):
        shares = f"{car.soc.best_kwh / capacity_kwh:.0%}, but may be as low as {car.soc.low_kwh / capacity_kwh:.0%}"
        found["level"] = f"The level is about {shares}. Please {_GIVE_IT}."
    return found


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
