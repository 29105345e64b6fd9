"""Reads agent.toml."""

from dataclasses import dataclass
from pathlib import Path

from agent import typed
from agent.decisions.settings import Settings
from firmware_bridge.address import Address, parse_address
from firmware_bridge.charger import MIN_AMPS, Traits
from firmware_bridge.profile import Profile, load_profile, models
from valleyfill.model.battery import Battery
from valleyfill.runtime.broker import Broker, read_broker
from valleyfill.runtime.config import Section, to_number

_KEYS = ("vehicle", "fleet", "timezone", "schedule", "state_dir", "mounted", "broker", "battery", "charger")
_MAX_AMPS = 80
_MIN_WATCHDOG_S = 6


@dataclass(frozen=True, slots=True)
class AgentConfig:
    path: Path
    fleet: str
    schedule_path: Path
    state_dir: Path
    broker: Broker
    profile: Profile
    address: Address
    settings: Settings


def read_config(path: Path) -> AgentConfig:
    root = Section.load(path, _KEYS)
    charger = root.section("charger", ("model", "url", "max_amps", "phases", "volts", "watchdog_s"))
    profile = load_profile(charger.choice("model", models()))
    watchdog_s = charger.number("watchdog_s", _MIN_WATCHDOG_S, profile.max_watchdog_s, profile.watchdog_s)
    settings = Settings(
        vehicle=root.name("vehicle"),
        zone=root.zone("timezone"),
        battery=_battery(root.section("battery", ("capacity_kwh", "consumption", "efficiency", "taper_above"))),
        max_amps=charger.number("max_amps", MIN_AMPS, _MAX_AMPS),
        w_per_amp=charger.parsed("phases", _phases, "Give 1, 2 or 3.") * charger.number("volts", 90, 750, 230.0),
        traits=Traits(profile.step_amps, watchdog_s),
        on_vehicle=root.choice("mounted", ("charger", "vehicle"), "charger") == "vehicle",
    )
    address = charger.parsed(
        "url",
        lambda url: parse_address(str(url).strip(), profile.unit, profile.line),
        'Write it like "rtu:///dev/ttyUSB0" or "tcp://192.0.2.7:502?unit=1".',
    )
    schedule_path, state_dir = root.file("schedule", "schedule.toml"), root.file("state_dir", "state")
    return AgentConfig(
        path, root.name("fleet"), schedule_path, state_dir, read_broker(root), profile, address, settings
    )


def _battery(section: Section) -> Battery:
    usual = Battery(1, 1)
    consumption_fix = 'Write it like "18 kWh/100km", "0.30 kWh/mi" or "3.5 mi/kWh".'
    return Battery(
        capacity_kwh=section.number("capacity_kwh", 0.01, 2000),
        kwh_per_km=section.parsed("consumption", typed.kwh_per_km, consumption_fix),
        efficiency=section.parsed("efficiency", typed.efficiency, "Give a number from 0.5 to 1.", usual.efficiency),
        taper_above=section.parsed("taper_above", typed.share, 'Write it like "90%".', usual.taper_above),
    )


def _phases(value: object) -> float:
    if (phases := to_number(value)) not in (1, 2, 3):
        raise ValueError
    return phases
