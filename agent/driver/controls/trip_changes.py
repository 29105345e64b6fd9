"""The driver moves or skips a coming departure, or undoes that. The schedule's file stays as it is."""

from datetime import datetime, timedelta

from agent.core import Agent
from agent.driver.controls.unchanged import unchanged
from agent.driver.reports import live_status
from agent.driver.schedule.file import TIME_FIX
from agent.snapshot import AgentSnapshot
from agent.vehicle.driver_commands import ChangeTrip, UndoTripChanges
from agent.vehicle.needs import departures
from valleyfill.model.errors import InputError, quoted
from valleyfill.model.slots import DAY_S, Now
from valleyfill.model.trips import TripChange
from valleyfill.parsing.text import iso
from valleyfill.parsing.typed_times import clock_time
from valleyfill.runtime.command_socket import Json


def leave_at(agent: Agent, call: Json, now: Now) -> Json:
    """Move the nearest departure of that date to the typed time, or else add one."""
    snapshot = agent.snapshot(now)
    _require_the_time(snapshot)
    zone = snapshot.settings.zone
    leave_s = next_time_s(str(call.get("at")), "Leave at", snapshot)
    leave = datetime.fromtimestamp(leave_s, zone)
    coming = departures(snapshot.schedule, snapshot.car, snapshot.utc_s, leave_s + 2 * DAY_S)
    same_day = [each.leave_s for each in coming if datetime.fromtimestamp(each.leave_s, zone).date() == leave.date()]
    change = TripChange(min(same_day, key=lambda each_s: abs(each_s - leave_s), default=0.0), leave_s)
    agent.on_driver(ChangeTrip(change), now)
    return {"message": live_status.change_text(change, zone)}


def next_time_s(typed: str, place: str, snapshot: AgentSnapshot) -> float:
    """When the driver's clock next shows a typed time of day. In autumn it shows one hour twice."""
    try:
        clock = clock_time(typed)
    except ValueError:
        raise InputError(place, f"{quoted(typed)} is not a time", TIME_FIX) from None
    zone = snapshot.settings.zone
    today = datetime.fromtimestamp(snapshot.utc_s, zone).date()
    times_s = (
        datetime.combine(today + timedelta(days), clock.replace(fold=fold), zone).timestamp()
        for days in (0, 1)
        for fold in (0, 1)
    )
    return min(time_s for time_s in times_s if time_s > snapshot.utc_s)


def skip(agent: Agent, call: Json, now: Now) -> Json:
    """Skip the next trip. A call that names the `departure` that the driver saw can skip no other."""
    snapshot = agent.snapshot(now)
    _require_the_time(snapshot)
    zone = snapshot.settings.zone
    journey = live_status.next_journey(snapshot)
    shown = call.get("departure")
    if journey is None:
        raise InputError("Skip", "no trip is due in the next two weeks", "Edit the schedule for a later one.")
    if shown and shown != iso(journey.leave_s, zone):
        raise InputError("Skip", "that is no longer the next trip", "Look again.")
    change = TripChange(journey.leave_s, 0.0)
    agent.on_driver(ChangeTrip(change), now)
    return {"message": live_status.change_text(change, zone)}


def undo(agent: Agent, _call: Json, now: Now) -> Json:
    before = agent.snapshot(now).schedule.changes
    agent.on_driver(UndoTripChanges(), now)
    if agent.snapshot(now).schedule.changes == before:
        return unchanged("No trip to come is moved or skipped")
    return {"message": "The trips are as in the schedule again."}


def _require_the_time(snapshot: AgentSnapshot) -> None:
    if not snapshot.time_trusted:
        raise InputError("The trip", "it cannot be changed while the clock is not trusted", "Try again later.")
