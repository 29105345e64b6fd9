"""What `valleyfill check` points out in a schedule that is valid, but will not do what it seems to say."""

from agent.driver.schedule.file import ScheduleText
from agent.driver.schedule.words import trip_words
from agent.settings import Settings
from valleyfill.model.slots import DAY_S
from valleyfill.model.trips import Schedule, journeys

_LOOK_AHEAD_S = 366 * DAY_S
_ROUNDING = 0.005  # of the battery


def remarks(text: ScheduleText, settings: Settings, utc_s: float) -> list[str]:
    schedule = text.schedule()
    found = []
    limits = {"limit": schedule.limit, "the car's own limit": settings.stops_at}
    limit, name = min(((share, name) for name, share in limits.items() if share), default=(1.0, ""))
    for key, share in (("minimum", schedule.minimum), ("top_up", schedule.top_up)):
        if share > limit:
            found.append(f"{key} is {share:.0%}, which is above {name}, so it counts as {limit:.0%}.")
    if "caution" in text and not schedule.learn:
        found.append("caution has no effect without learn = true.")
    return found + _beyond_own_limit(schedule, settings, utc_s)


def _beyond_own_limit(schedule: Schedule, settings: Settings, utc_s: float) -> list[str]:
    battery = settings.battery
    if not 0 < settings.stops_at < 1 or battery.fuel or (not schedule.trips and schedule.learn and settings.can_learn):
        return []
    shares = {
        journey.trip: min(1.0, battery.needed_kwh(journey, schedule) / battery.capacity_kwh)
        for journey in journeys(schedule, settings.zone, utc_s, utc_s + _LOOK_AHEAD_S)
        if journey.leave_s > utc_s
    }
    return [
        f"A trip needs {share:.0%}, and the car's own limit (stops_at) is {settings.stops_at:.0%}. "
        f"Raise that in the car before it. {trip_words(trip)}."
        for trip, share in shares.items()
        if share > settings.stops_at + _ROUNDING
    ]
