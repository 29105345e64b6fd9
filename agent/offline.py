"""Planning alone: no broker, no charger, no cap, and the config's figures taken as exact."""

import math

from agent.decisions.market import cheap_slots
from agent.decisions.settings import Settings
from agent.plan_view import NO_TRIPS, Charge, plan_json
from valleyfill.model.battery import needs_of, stays_before
from valleyfill.model.limits import Limits
from valleyfill.model.planner import Outlook, cheapest_kwh
from valleyfill.model.slots import HOUR_S, Grid
from valleyfill.model.tables import Table
from valleyfill.model.tariff import tariff_of
from valleyfill.model.text import spoken
from valleyfill.model.trips import Schedule, journeys
from valleyfill.runtime.control import Json


def offline_plan(settings: Settings, schedule: Schedule, prices: Table, at_s: float, level_share: float) -> Json:
    battery, end_s = settings.battery, Grid().end_s(at_s)
    # Slots as fine as the prices, down to a minute.
    edges = (int(edge_s) for span in prices.within(at_s, end_s) for edge_s in (span.start_s, span.end_s))
    slot_s = max(60, math.gcd(Grid().slot_s, *edges))
    first = int(at_s // slot_s)
    tariff = tariff_of(prices, settings.zone, first, end_s // slot_s - first, slot_s)

    ahead = journeys(schedule, settings.zone, at_s, end_s)
    level_kwh, from_s, notes = level_share * battery.capacity_kwh, at_s, []
    if ahead and ahead[0].leave_s < at_s and (back_s := ahead[0].back_s):
        away = ahead.pop(0)
        if back_s > at_s:
            level_kwh, from_s = max(0.0, level_kwh - battery.used_kwh(away) / 2), back_s
            notes.append(f"The car is away until {spoken(back_s, settings.zone)}, with the way back still to drive.")

    limits = Limits(round(settings.traits.min_amps * settings.w_per_amp), round(settings.max_amps * settings.w_per_amp))
    needs = needs_of(battery, level_kwh, stays_before(battery, schedule, ahead, from_s), at_s, limits.max_w)
    outlook = Outlook(slot_s, first, tariff.leaning())
    charges = []
    energy = cheapest_kwh(needs, limits, outlook, lambda _: math.inf, {}, cheap_slots(tariff, first))
    for (index, slot), kwh in energy.items():
        stay = needs.stays[index]
        start_s, stop_s = max(needs.start_s(stay), slot * slot_s), min(stay.end_s, (slot + 1) * slot_s)
        # The charger has a least power, so a small amount ends early.
        stop_s = min(stop_s, start_s + math.ceil(kwh * 1000 / limits.min_w * HOUR_S))
        charges.append(Charge(start_s, stop_s, index, slot, kwh))
    plan = plan_json(settings, needs, limits.max_w, charges, tariff, first)
    if not schedule.trips:
        notes.append(NO_TRIPS)
    return plan | {"warnings": plan["warnings"] + notes}
