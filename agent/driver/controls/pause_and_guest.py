"""The driver pauses the charging, or says that the car now plugged in is a guest's."""

import re

from agent.charger.activity import ChargerActivity
from agent.core import Agent
from agent.driver.controls.trip_changes import next_time_s
from agent.driver.controls.unchanged import unchanged
from agent.driver.reports import live_status
from agent.driver.reports.guest import beyond_charger_kwh
from agent.driver.reports.plan import amount
from agent.snapshot import AgentSnapshot
from agent.vehicle.absence import GLITCH_S
from agent.vehicle.driver_commands import EndGuest, Pause, StartGuest
from valleyfill.model.errors import InputError, quoted
from valleyfill.model.slots import DAY_S, Now
from valleyfill.parsing.text import instant_s, spoken
from valleyfill.runtime.command_socket import Json

_MAX_GUEST_KWH = 1000
_MAX_GUEST_DAYS = 14


def pause(agent: Agent, call: Json, now: Now) -> Json:
    on = call.get("on") is not False
    if on == agent.snapshot(now).car.paused:
        return unchanged("Charging is paused already" if on else "Charging is not paused")
    agent.on_driver(Pause(on), now)
    if on:
        return {"message": 'Charging is paused until you run "valleyfill pause --cancel", even for a trip.'}
    return {"message": "The car charges by its plan again."}


def guest(agent: Agent, call: Json, now: Now) -> Json:
    snapshot = agent.snapshot(now)
    if call.get("on") is False:
        if not snapshot.car.guest:
            return unchanged("No guest is plugged in")
        agent.on_driver(EndGuest(), now)
        return {"message": "The car that is plugged in counts as your own."}
    if not snapshot.time_trusted:
        raise InputError("guest", "no power can be booked while the clock is not trusted", "Try again later.")
    has_car = snapshot.activity in (ChargerActivity.PLUGGED, ChargerActivity.CHARGING)
    if not has_car and snapshot.settings.traits.sees_car:
        raise InputError("guest", "no car is plugged in", "Plug the guest's car in first.")
    if snapshot.settings.on_vehicle:
        raise InputError("guest", "this agent travels with its own car", "It can charge no other.")
    kwh = call.get("kwh")
    if kwh is not None and not (isinstance(kwh, int | float) and 0.1 <= kwh <= _MAX_GUEST_KWH):
        raise InputError("--kwh", f"{quoted(kwh)} is out of range", f"Give 0.1 to {_MAX_GUEST_KWH} kWh.")
    until_s = _until_s(str(call["until"])[:60], snapshot) if call.get("until") else 0.0
    agent.on_driver(StartGuest(kwh or 0.0, until_s), now)
    return {"message": _promise(agent.snapshot(now), kwh or 0.0, until_s)}


def _promise(snapshot: AgentSnapshot, kwh: float, until_s: float) -> str:
    """What the guest will get, and what that costs the driver's own car."""
    until = spoken(until_s, snapshot.settings.zone) if until_s else ""
    if beyond_kwh := beyond_charger_kwh(snapshot):
        how = f"can get only {amount(kwh - beyond_kwh)} of its {amount(kwh)} by {until}, so it charges at once"
    elif kwh:
        how = f"gets {amount(kwh)} " + (f"by {until}, in the cheapest hours" if until else "at once")
    else:
        how = f"charges at once until {f'{until}, or until ' if until else ''}it is full"
    unplugged = f"once the plug has been out for {GLITCH_S:g} seconds, or " if snapshot.settings.traits.sees_car else ""
    sentences = [
        f"The guest's car {how}, as far as the cap allows. It is billed apart.",
        f'This ends {unplugged}with "valleyfill guest --cancel".',
    ]
    if snapshot.car.paused:
        sentences.append("Charging is paused, though.")
    elif short_s := min(live_status.plan_now(snapshot).shortfalls(), default=0.0):
        sentences.append(f"Your own car will be short for {spoken(short_s, snapshot.settings.zone)}.")
    return " ".join(sentences)


def _until_s(typed: str, snapshot: AgentSnapshot) -> float:
    """From a time of day, or from a date and a time."""
    if not re.search(r"\d{4}", typed):
        return next_time_s(typed, "--until", snapshot)
    until_s = instant_s(typed, snapshot.settings.zone, "--until")
    if not 0 < until_s - snapshot.utc_s <= _MAX_GUEST_DAYS * DAY_S:
        raise InputError("--until", f"{quoted(typed)} is not within the next {_MAX_GUEST_DAYS} days", "Check the date.")
    return until_s
