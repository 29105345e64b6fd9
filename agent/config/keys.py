"""The keys of agent.toml and schedule.toml, so that one in the wrong section or file can be sent to the right one."""

from valleyfill.runtime.broker_config import CERTIFICATE_KEYS, LOGIN_KEYS
from valleyfill.runtime.config import Section

TOP = ("vehicle", "fleet", "timezone", "schedule", "state_dir", "mounted")
SECTIONS = ("broker", "battery", "charger", "meter", "level", "hybrid", "notify", "page", "home_assistant")
BATTERY = ("capacity_kwh", "consumption", "efficiency", "taper_above", "min_amps", "stops_at", "car_phases")
CHARGER = ("model", "url", "max_amps", "phases", "volts", "watchdog_s")
HYBRID = ("tank", "consumption", "fuel_price")
PAGE = ("listen", "token_file")
SCHEDULE = ("reserve", "top_up", "minimum", "limit", "preheat", "learn", "caution", "holidays")
TRIP = ("name", "days", "date", "leave", "back", "distance", "charge_to", "replaces_usual", "skip", "no_charger_after")

_HOMES = {
    "in agent.toml, above the first [section]": TOP,
    "in agent.toml, as a [section] of its own": SECTIONS,
    "in agent.toml, under [battery]": BATTERY,
    "in agent.toml, under [charger]": CHARGER,
    "in agent.toml, under [broker]": ("url", "ca_file", *LOGIN_KEYS, *CERTIFICATE_KEYS),
    "in agent.toml, under [hybrid]": HYBRID,
    "in agent.toml, under [page]": PAGE,
    "in schedule.toml, above the first [[trip]]": SCHEDULE,
    "in schedule.toml": ("trip",),
    "in schedule.toml, under a [[trip]]": TRIP,
}


class DriverFile(Section):
    """A table of agent.toml or schedule.toml."""

    def home_of(self, key: str) -> str:
        homes = [home for home, keys in _HOMES.items() if key in keys]
        if not homes:
            return ""
        other = " The car's own limit is stops_at, in agent.toml under [battery]." if key == "limit" else ""
        return f"It belongs {', or '.join(homes)}.{other}"
