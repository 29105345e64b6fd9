"""The plan of `valleyfill plan --prices`: with no broker, charger or cap, and the config's figures as exact."""

import math
from dataclasses import replace

from agent.driver.reports.plan import Charge, Plan, default_target, no_trips, preheat_periods
from agent.planning.hybrid import beating_fuel
from agent.planning.prices import cheap_slots
from agent.settings import Settings
from valleyfill.model.battery import needs_of, stays_before, with_limit, with_minimum
from valleyfill.model.limits import Limits
from valleyfill.model.needs import Needs
from valleyfill.model.planner import Outlook, Room, cheapest_kwh
from valleyfill.model.slots import DAY_S, HOUR_S, Grid
from valleyfill.model.tables import Table
from valleyfill.model.tariff import tariff_of
from valleyfill.model.trips import Schedule, journeys, last_trip_s
from valleyfill.model.unbroken_charge import cheapest_run, starts
from valleyfill.parsing.text import iso, spoken
from valleyfill.runtime.command_socket import Json

_UNBROKEN_COST = 0.005  # the most that a whole plan pays for fewer starts
_START_COST = _UNBROKEN_COST / 3


def offline_plan(settings: Settings, schedule: Schedule, prices: Table, at_s: float, soc_share: float) -> Json:
    battery = settings.battery
    zone = settings.zone
    end_s = Grid().end_s(at_s)
    # Slots as fine as the prices, down to a minute.
    edges = (int(edge_s) for span in prices.within(at_s, end_s) for edge_s in (span.start_s, span.end_s))
    slot_s = max(60, math.gcd(Grid().slot_s, *edges))
    first = int(at_s // slot_s)
    tariff = tariff_of(prices, zone, first, end_s // slot_s - first, slot_s)

    if last_trip_s(schedule, zone) < at_s:
        schedule = replace(schedule, trips=())
    near = journeys(schedule, zone, at_s - 7 * DAY_S, end_s)
    ahead = [journey for journey in near if journey.leave_s >= at_s]
    soc_kwh = soc_share * battery.capacity_kwh
    from_s = at_s
    notes = [] if schedule.trips else [no_trips(schedule)]
    if schedule.learn and settings.can_learn:
        planned = "only the written trips" if schedule.trips else default_target(schedule)
        notes = [f"This plan is for {planned}. The running agent also goes by what it has learnt."]
    for last in [journey for journey in near if journey.leave_s < at_s][-1:]:
        if last.back_s and last.back_s > at_s:
            soc_kwh = max(0.0, soc_kwh - battery.used_kwh(last) / 2)
            from_s = last.back_s
            notes.append(f"The car is away until {spoken(last.back_s, zone)}, with the way back still to drive.")
        if not last.trip.charger_after and ahead:
            from_s = ahead[0].leave_s

    least_amps = max(settings.traits.min_amps, settings.min_amps)
    limits = Limits(round(least_amps * settings.w_per_amp), round(settings.max_amps * settings.w_per_amp))
    stays = with_minimum(battery, stays_before(battery, schedule, ahead, from_s), schedule.minimum)
    needs = needs_of(battery, soc_kwh, stays, at_s, limits.max_w)
    if limit := min(filter(None, (schedule.limit, settings.stops_at)), default=0.0):
        needs = with_limit(needs, battery.grid_kwh(limit * battery.capacity_kwh), limits.max_w)
    outlook = Outlook(slot_s, first, tariff.planning_prices())
    worthwhile = beating_fuel(lambda _: math.inf, needs, tariff.prices, first)
    at_once_kwh = stays[0].at_once_kwh - needs.soc_kwh if stays else 0.0
    at_once_s = from_s + at_once_kwh * 1000 / limits.max_w * HOUR_S if at_once_kwh > 0 else 0.0

    def room(slot: int) -> float:
        return math.inf if slot * slot_s < at_once_s else worthwhile(slot)

    energy = cheapest_kwh(needs, limits, outlook, room, {}, cheap_slots(tariff, first))
    charges = []
    for (index, slot), kwh in _unbroken(energy, needs, limits, outlook, room, 1 if at_once_s else 0).items():
        stay = needs.stays[index]
        start_s = max(needs.start_s(stay), slot * slot_s)
        stop_s = min(stay.end_s, (slot + 1) * slot_s)
        # The charger has a least power, so a small amount ends early.
        stop_s = min(stop_s, start_s + math.ceil(kwh * 1000 / limits.min_w * HOUR_S))
        charges.append(Charge(start_s, stop_s, index, slot, kwh))
    plan = Plan(
        zone=zone,
        battery=battery,
        needs=needs,
        limits=limits,
        slot_s=slot_s,
        end_s=end_s,
        tariff=tariff,
        charges=charges,
        preheats=preheat_periods(needs, slot_s, end_s, range(first, end_s // slot_s)),
    ).as_json()
    if settings.stops_at and any(
        stay.need_kwh > (settings.stops_at + 0.01) * needs.capacity_kwh for stay in needs.stays
    ):
        notes.append(f"A trip needs more than the car's own limit of {settings.stops_at:.0%}. Raise that in the car.")
    return plan | {
        "level_percent": round(100 * soc_share, 1),
        "level_source": "driver",
        "next_departure": iso(ahead[0].leave_s, zone) if ahead else None,
        "warnings": plan["warnings"] + notes,
    }


def _unbroken(
    energy: dict[tuple[int, int], float], needs: Needs, limits: Limits, outlook: Outlook, room: Room, from_stay: int
) -> dict[tuple[int, int], float]:
    """The energy with each stay's charging joined into one run, where that costs next to nothing."""
    spare_cost = _UNBROKEN_COST
    for index in range(from_stay, len(needs.stays)):
        stay = needs.stays[index]
        own = {slot: kwh for (other, slot), kwh in energy.items() if other == index}
        if (fewer := starts(own) - 1) < 1:
            continue
        slots = outlook.slots(needs, stay)
        most_kwh = [limits.round_down_w(room(slot)) / 1000 * needs.hours(stay, slot, outlook.slot_s) for slot in slots]
        cost, run = cheapest_run([outlook.prices[slot - outlook.first] for slot in slots], most_kwh, sum(own.values()))
        cost -= sum(outlook.prices[slot - outlook.first] * kwh for slot, kwh in own.items())
        if cost <= min(spare_cost, fewer * _START_COST) + 1e-9:
            spare_cost -= max(0.0, cost)
            energy = {key: kwh for key, kwh in energy.items() if key[0] != index}
            energy |= {(index, slots[at]): kwh for at, kwh in run.items()}
    return energy
