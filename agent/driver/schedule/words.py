"""A schedule in plain words."""

from datetime import date, datetime, timedelta

from agent.driver.reports.plan import no_trips
from agent.driver.schedule.dates import periods
from agent.settings import Settings
from valleyfill.model.trips import Journey, Schedule, Trip, journeys_on, last_trip_s

_DAYS = ("Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun")


def trip_words(trip: Trip) -> str:
    days = "Daily" if len(trip.days) == len(_DAYS) else ", ".join(_DAYS[day] for day in sorted(trip.days))
    notes = []
    if trip.skip:
        notes.append(f"not on {', '.join(periods(trip.skip))}")
    if trip.replaces_usual:
        notes.append("in place of the usual trips")
    return "; ".join([f"{f'{trip.on:%a %d %b %Y}' if trip.on else days}: {_outing(trip)}", *notes])


def week_words(schedule: Schedule, settings: Settings, utc_s: float) -> list[str]:
    """The seven days from today, then what holds for all of them."""
    today = datetime.fromtimestamp(utc_s, settings.zone).date()
    lines = []
    learns = schedule.learn and settings.can_learn
    if not schedule.trips or last_trip_s(schedule, settings.zone) < utc_s:
        lines.append("The schedule has no trips to come." if learns else no_trips(schedule))
    else:
        lines += [_day_words(schedule, settings, today + timedelta(days)) for days in range(7)]
    if later := sum(trip.on is not None and (trip.on - today).days >= 7 for trip in schedule.trips):
        lines.append(f"{later} dated trip{'s come' if later > 1 else ' comes'} later.")
    lines.append(f"Every trip leaves {schedule.reserve:.0%} in the {'tank' if settings.battery.fuel else 'battery'}.")
    if learns:
        lines.append(f'It also charges for trips like the past ones, with caution "{schedule.caution}".')
    elif schedule.learn:
        lines.append("It learns nothing, since the car is a hybrid or the charger cannot see it.")
    if schedule.minimum:
        lines.append(f"Up to {schedule.minimum:.0%} the car charges at once, whatever the price.")
    if schedule.top_up:
        lines.append(f"It tops up to {schedule.top_up:.0%} when power is cheap and spare.")
    if schedule.limit:
        lines.append(f"It charges no higher than {schedule.limit:.0%}, unless a trip needs more.")
    if schedule.preheat_s:
        lines.append(
            f"For {schedule.preheat_s / 60:g} minutes before each departure, power is on offer to warm the car."
        )
    return lines


def _day_words(schedule: Schedule, settings: Settings, day: date) -> str:
    def words(journey: Journey) -> str:
        share = settings.battery.needed_kwh(journey, schedule) / settings.battery.capacity_kwh
        too_far = "a full battery, and fuel" if settings.battery.fuel else "more than a full battery"
        return f"{_outing(journey.trip)}; needs {too_far if share > 1 + 1e-9 else f'{share:.0%}'}"

    trips = ". Then ".join(map(words, journeys_on(schedule, settings.zone, day)))
    return f"{day:%a %d %b}: {trips or ('a holiday' if day in schedule.holidays else 'no departure')}."


def _outing(trip: Trip) -> str:
    parts = [f"leave at {trip.leave:%H:%M}{f' ({trip.name})' if trip.name else ''}"]
    if trip.back is not None:
        when = {0: "", 1: " the next day"}.get(trip.days_away, f" {trip.days_away} days later")
        parts.append(f"{'back' if trip.charger_after else 'at a stop with no charger'} at {trip.back:%H:%M}{when}")
    if trip.distance_km is not None:
        parts.append(f"{round(trip.distance_km, 1):g} km")
    if trip.charge_to:
        parts.append(f"charged to {trip.charge_to:.0%}")
    return ", ".join(parts)
