"""What is worth a notice to the driver now: a fault, a shortfall, a car that is not plugged in, low fuel."""

import math
from collections.abc import Mapping

from agent.charger.activity import ChargerActivity
from agent.driver.notices.timing import Cause
from agent.driver.reports import car_warnings, live_status, reason, site_meter
from agent.driver.reports.expectation import likely_shortfall
from agent.driver.reports.plan import Plan, amount
from agent.driver.reports.readiness import readiness
from agent.snapshot import AgentSnapshot
from agent.state import SocSource
from agent.vehicle.needs import NO_SHOW_S
from valleyfill.model.slots import DAY_S, HOUR_S
from valleyfill.model.trips import journeys
from valleyfill.parsing.text import spoken

_WORTH_KWH = 0.5
_SOON_S = 30.0
_WHILE_S = 600.0
_LONG_S = 1800.0
_LATE_HOME_S = 2700.0  # a driver who is this late, with time to spare, is reminded
_UNSURE_SHARE = 0.015  # of the battery
_PRESSING_S = 3 * HOUR_S
_FAR_S = 12 * HOUR_S
_ROOM_MAY_COME_S = 3 * HOUR_S
_ERRAND_SHARE = 0.15  # of the battery, that a car may use in an hour or less if it left with no trip due
_LONGEST_ERRAND_H = 2.0
_DAYTIME_NOTICE_S = 18 * HOUR_S


def causes(snapshot: AgentSnapshot, fault_log: Mapping[str, str]) -> dict[str, Cause]:
    """The causes that hold now, by key. One with an endless wait starts no notice, and takes none back."""
    car = snapshot.car
    plan = live_status.plan_now(snapshot)
    activity = snapshot.activity
    found = {
        key: Cause(fault_log[key], _SOON_S) for key in ("schedule", "config", "disk", "contested") if key in fault_log
    }
    told = {notice.key: Cause(notice.text, math.inf) for notice in car.notices}
    pressing = car.plugged and any(charge.start_s < plan.needs.at_s + HOUR_S for charge in plan.charges)
    # An agent that is mounted on the vehicle reaches neither charger nor fleet on the road, which is no fault.
    at_home = car.plugged or not snapshot.settings.on_vehicle
    if activity in (ChargerActivity.FAULT, ChargerActivity.NO_CHARGER):
        what = "reports a fault" if activity is ChargerActivity.FAULT else "does not answer"
        text = f"The charger {what}, so the car cannot charge. Check its power and its cables."
        wait_s = _WHILE_S / 5 if pressing else _WHILE_S
        found["charger"] = Cause(text, wait_s if at_home or activity is ChargerActivity.FAULT else math.inf)
    if snapshot.protocol.refused:
        found["fleet"] = Cause(reason.objection(snapshot), _SOON_S)
    elif snapshot.protocol.out_of_reach:
        text = "The fleet is out of reach. What is booked is still charged, but nothing more can be. Check the network."
        if missed := site_meter.missed(snapshot):
            text = f"{missed} Check the network."
        found["fleet"] = Cause(text, _LONG_S if at_home else math.inf)
    if not snapshot.time_trusted and snapshot.protocol.refused:
        return told | found
    if not snapshot.time_trusted:
        return told | found | {"clock": Cause(f"{reason.NO_TIME} Check the network.", _WHILE_S)}
    # A car that has not drawn may only be slow to wake, so its notice waits for the second offer.
    for text in car_warnings.refusal(snapshot, plan.needs):
        stopped = car.ended_charge or car.has_stopped
        found["stopped" if stopped else "asleep"] = Cause(text, _SOON_S if stopped else _WHILE_S * 0.75)
    for text in car_warnings.own_limit(snapshot, plan.needs):
        found["own limit"] = Cause(text, _SOON_S)
    for text in car_warnings.own_timer(snapshot, plan):
        found["own timer"] = Cause(text, _SOON_S)
    # A doubt is worth a notice only while it keeps the car from being called ready. It is taken back once it is gone.
    journey = live_status.next_journey(snapshot)
    ready = readiness(snapshot, plan, journey)
    unsure_of_trip = car.plugged and ready.ready is None
    if journey and ready.unsure_share > _UNSURE_SHARE and journey.leave_s - plan.needs.at_s < _DAYTIME_NOTICE_S:
        found["unsure"] = Cause(f'{ready.text} Give the level with "valleyfill soc".', _WHILE_S)
    elif "unsure" in told and car.source in (SocSource.ESTIMATE, SocSource.UNKNOWN):
        found["unsure"] = told["unsure"]  # or it would be sent anew for each trip
    if journey and car.has_stopped and ready.unsure_share > _UNSURE_SHARE:
        # The car may have stopped at its own limit, so the stop is no sign that a shortfall has been made up.
        found |= {key: told[key] for key in told.keys() & {f"short {journey.leave_s:.0f}"}}
    for key, text in car_warnings.doubts(snapshot).items():
        found[key] = Cause(text, _WHILE_S if unsure_of_trip and key != "reader" else math.inf)
    if car.plugged and not car.has_drawn:
        # A restart forgets the refusals, which is no reason to take their notice back.
        found = {key: told[key] for key in ("stopped", "asleep") if key in told} | found
    for text in car_warnings.low_fuel(snapshot, plan):
        found["fuel"] = Cause(text, _SOON_S)
    for text in likely_shortfall(snapshot, plan):
        found["likely trip"] = Cause(text, _WHILE_S)
    if reminder := _plug_in(snapshot, plan):
        found["plug"] = reminder
    kwh = {stay.due_s or stay.end_s: kwh for stay, kwh in zip(plan.needs.stays, plan.lacking_kwh(), strict=True)}
    if not car.plugged:
        # The car did leave short, so its notice is dropped and not taken back.
        gone = [key for key in told if key.startswith("short ") and float(key.split()[1]) <= plan.needs.at_s]
        found |= dict.fromkeys(gone, Cause("", math.inf))
    # A car that is not here may yet be plugged in, and gets its reminder in good time.
    absent = not (car.plugged or car.paused) and any(stay.start_s >= stay.end_s for stay in plan.needs.stays[:1])
    quiet = bool(absent or car.has_stopped or found.keys() & {"plug", "stopped", "asleep"})
    for leave_s, text in plan.shortfalls().items():
        if kwh[leave_s] >= _WORTH_KWH:
            unsure = f" {live_status.UNKNOWN_SOC}" if car.source == SocSource.UNKNOWN else ""
            # Room for a stay that has not begun often turns up when other cars leave, and there is time to see.
            has_begun = car.plugged and leave_s <= (plan.needs.stays[0].due_s or plan.needs.stays[0].end_s)
            is_far = not has_begun and leave_s - plan.needs.at_s > _FAR_S
            wait_s = math.inf if quiet else _ROOM_MAY_COME_S if is_far else _SOON_S
            found[f"short {leave_s:.0f}"] = Cause(text + unsure, wait_s)
            quiet = True  # only the first short departure gets a notice
    return found


def _plug_in(snapshot: AgentSnapshot, plan: Plan) -> Cause | None:
    """A reminder, if the car should be at its charger by now, is not, and needs to charge."""
    car = snapshot.car
    needs = plan.needs
    utc_s = plan.needs.at_s
    if car.plugged or not needs.stays or snapshot.activity is ChargerActivity.FAULT:
        return None
    stay = needs.stays[0]
    lately = journeys(snapshot.schedule, plan.zone, utc_s - DAY_S, utc_s)
    if any((last.back_s or 0) > utc_s or not last.trip.charger_after for last in lately[-1:]):
        return None
    lacking_kwh = min(stay.need_kwh, needs.capacity_kwh) - needs.soc_kwh
    on_errand = car.told_s < car.since_s and not car.guest and not car.journeys_away(snapshot.schedule, utc_s)
    maybe = on_errand and lacking_kwh < _WORTH_KWH and needs.fuel_price is None
    if maybe:
        hours = min(max(1.0, (utc_s - car.since_s) / HOUR_S), _LONGEST_ERRAND_H)
        lacking_kwh += _ERRAND_SHARE * hours * needs.capacity_kwh
    leave = spoken(stay.end_s, plan.zone)
    takes_s = lacking_kwh * 1000 / (plan.limits.max_w * stay.rate_share) * HOUR_S
    if lacking_kwh < _WORTH_KWH or stay.end_s - utc_s > max(_DAYTIME_NOTICE_S, takes_s + 4 * NO_SHOW_S):
        return None
    latest_s = stay.end_s - takes_s
    wait_s = _WHILE_S if latest_s - utc_s < _PRESSING_S else _LATE_HOME_S
    if needs.fuel_price is not None:
        cheaper = plan.tariff and min(plan.tariff.prices[: int((stay.end_s - utc_s) // plan.slot_s) + 1])
        text = f"Plug the car in, or the trip of {leave} burns fuel."
        return Cause(text, wait_s) if (cheaper or 0.0) < needs.fuel_price else None
    if maybe:
        return Cause(f"Plug the car in when it is back: after a drive it may not have enough for {leave}.", 2 * wait_s)
    by = f"by {spoken(latest_s, plan.zone)} at the latest" if latest_s > utc_s + _WHILE_S else "now"
    text = f"Plug the car in {by}: it needs {amount(lacking_kwh)} for {leave}. Sooner leaves more choice of hours."
    return Cause(text, wait_s)
