"""`valleyfill trip`: lists, adds, skips and removes the trips of schedule.toml."""

import time
from collections.abc import Callable
from datetime import date, datetime, timedelta
from pathlib import Path
from typing import Any

import click

from agent.config import AgentConfig, read_config
from agent.driver.schedule.dates import dates, periods
from agent.driver.schedule.file import read_schedule
from agent.driver.schedule.words import trip_words
from valleyfill.model.errors import InputError, quoted
from valleyfill.model.slots import DAY_S
from valleyfill.model.trips import Schedule, journeys, journeys_on
from valleyfill.parsing.typed_times import weekdays
from valleyfill.runtime.commands import config_option, json_option, print_json

_DAY_FIX = 'Write "tomorrow", "Fri" or 2027-01-09. "trip skip" also takes "2027-07-05 to 2027-07-16".'


def _shared(command: Callable[..., Any]) -> Callable[..., Any]:
    return config_option("agent.toml")(json_option(command))


@click.group(invoke_without_command=True)
@_shared
@click.pass_context
def trip(context: click.Context, config_path: Path, as_json: bool) -> None:
    """Add, list, skip and remove trips. The schedule's comments are kept."""
    if context.invoked_subcommand is None:
        context.invoke(list_trips, config_path=config_path, as_json=as_json)
    else:
        context.default_map = {context.invoked_subcommand: {"config_path": config_path, "as_json": as_json}}


@trip.command("list")
@_shared
def list_trips(config_path: Path, as_json: bool) -> None:
    """List the trips, with their numbers."""
    _show(read_schedule(read_config(config_path).schedule_path), "", as_json)


@trip.command()
@click.option("--days", help='Such as "Mon-Fri".')
@click.option("--date", "day", help='Once: "tomorrow", "Sat" or 2027-01-09.')
@click.option("--leave", required=True, help="Such as 7:30.")
@click.option("--back", help='Such as 17:45, or "Sun 20:00".')
@click.option("--distance", help='There and back, such as "68 km".')
@click.option("--charge-to", help="Such as 100%.")
@click.option("--name")
@click.option("--replaces-usual", is_flag=True, help="In place of the weekly trips of those days.")
@click.option("--no-charger-after", is_flag=True, help="It ends at a stop with no charger.")
@_shared
def add(config_path: Path, as_json: bool, day: str | None, **values: str | bool | None) -> None:
    """Add a trip."""
    from agent.driver.schedule.edit import add_trip

    config = read_config(config_path)
    days = sorted(_days(day, config, "--date")) if day else []
    if len(days) > 1:
        raise InputError("--date", "it is more than one day", 'Give the departure, and --back "Sun 20:00".')
    first = {"name": values.pop("name"), "days": values.pop("days"), "date": days[0] if days else None}
    _show(add_trip(config.schedule_path, first | values), "Added.", as_json)


@trip.command()
@click.argument("day", required=False)
@click.option("--trip", "which", help="Only the trip with this number or name.")
@_shared
def skip(day: str | None, which: str | None, config_path: Path, as_json: bool) -> None:
    """Skip the trips of a DAY or a period, or else the next trip."""
    from agent.driver.schedule.edit import skip_days

    config = read_config(config_path)
    schedule = read_schedule(config.schedule_path)
    zone = config.settings.zone
    index = None if which is None else _index(schedule, which, "--trip")
    wanted = schedule.trips if index is None else [schedule.trips[index]]
    if day:
        days = _days(day, config, "DAY")
        found = [journey for each in days for journey in journeys_on(schedule, zone, each) if journey.trip in wanted]
    else:
        ahead = journeys(schedule, zone, now_s := time.time(), now_s + 366 * DAY_S)
        found = [journey for journey in ahead if journey.leave_s > now_s and journey.trip in wanted][:1]
        days = frozenset(datetime.fromtimestamp(journey.leave_s, zone).date() for journey in found)
        index = schedule.trips.index(found[0].trip) if found else None
    if not found:
        raise InputError("trip skip", "no trip leaves then", '"valleyfill check" shows the week.')
    _show(skip_days(config.schedule_path, days, index), f"Skipped on {', '.join(periods(days))}.", as_json)


@trip.command()
@click.argument("which")
@_shared
def remove(which: str, config_path: Path, as_json: bool) -> None:
    """Remove the trip with the number or name WHICH."""
    from agent.driver.schedule.edit import remove_trip

    path = read_config(config_path).schedule_path
    schedule = read_schedule(path)
    index = _index(schedule, which, "WHICH")
    _show(remove_trip(path, index), f"Removed {trip_words(schedule.trips[index])}.", as_json)


def _index(schedule: Schedule, which: str, place: str) -> int:
    numbered = [at for at in range(len(schedule.trips)) if which.strip() == str(at + 1)]
    found = numbered or [at for at, each in enumerate(schedule.trips) if each.name.lower() == which.lower() != ""]
    if len(found) != 1:
        cause = f"{'several trips have' if found else 'no trip has'} the number or name {quoted(which)}"
        raise InputError(place, cause, 'Give a number from "valleyfill trip list".')
    return found[0]


def _days(text: str, config: AgentConfig, place: str) -> frozenset[date]:
    today = datetime.now(config.settings.zone).date()
    word = text.strip().lower()
    if word in ("today", "tomorrow"):
        return frozenset([today + timedelta(days=1 if word == "tomorrow" else 0)])
    try:
        if word[:1].isalpha():
            return frozenset(today + timedelta((day - today.weekday()) % 7) for day in weekdays(word))
        if max(days := dates(word)) < today:
            raise InputError(place, f"{quoted(text)} is past", _DAY_FIX)
    except ValueError:
        raise InputError(place, f"{quoted(text)} is not a day", _DAY_FIX) from None
    return days


def _show(schedule: Schedule, message: str, as_json: bool) -> None:
    trips = [{"number": at, "name": each.name, "text": trip_words(each)} for at, each in enumerate(schedule.trips, 1)]
    holidays = periods(schedule.holidays)
    if as_json:
        print_json({"message": message, "trips": trips, "holidays": holidays})
        return
    lines = [f"{each['number']:>2}. {each['text']}" for each in trips] or ["There are no trips."]
    if message:
        lines.insert(0, message)
    if holidays:
        lines.append(f"Holidays: {', '.join(holidays)}")
    click.echo("\n".join(lines))
