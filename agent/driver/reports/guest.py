"""What the driver is told of a guest's car: how much it will miss, and how to end its stay."""

from agent.driver.reports.plan import Plan, amount
from agent.snapshot import AgentSnapshot
from valleyfill.model.slots import HOUR_S
from valleyfill.parsing.text import spoken

_WORTH_TELLING_KWH = 0.1
_REPLUGGED = (
    "The plug was out too briefly to end the guest's stay. "
    'If this is your own car now, run "valleyfill guest --cancel".'
)


def guest_warnings(snapshot: AgentSnapshot, plan: Plan) -> list[str]:
    """`plan` is the guest's."""
    guest = snapshot.car.guest
    if guest is None:
        return []
    found = [_REPLUGGED] if guest.replugged else []
    if (kwh := sum(plan.lacking_kwh())) >= _WORTH_TELLING_KWH:
        by = f" by {spoken(guest.until_s, plan.zone)}" if guest.until_s > snapshot.utc_s else ""
        why = "The charger cannot give more in that time." if beyond_charger_kwh(snapshot) > kwh / 2 else plan.cause
        found.append(f"Only {amount(guest.kwh - kwh)} of the guest's {guest.kwh:g} kWh is planned{by}. {why}")
    return found


def beyond_charger_kwh(snapshot: AgentSnapshot) -> float:
    """What a guest would lack at its time, even with the charger's full power until then."""
    guest = snapshot.car.guest
    if guest is None or guest.until_s <= snapshot.utc_s:
        return 0.0
    taken_kwh = max(0.0, snapshot.car.metered_kwh - guest.from_kwh)
    kwh = guest.kwh - taken_kwh - snapshot.limits.max_w / 1000 * (guest.until_s - snapshot.utc_s) / HOUR_S
    return kwh if kwh >= _WORTH_TELLING_KWH else 0.0
