"""Reads agent.toml."""

from dataclasses import dataclass
from pathlib import Path

from agent.config import keys, typed_values
from agent.config.charger import read_charger
from agent.config.driver import DriverChannels, read_channels, read_fuel
from agent.config.soc_source import Adapter, Topic, read_soc_source
from agent.settings import Settings
from firmware_bridge.charger import MIN_AMPS
from firmware_bridge.models import Installed
from valleyfill.model.battery import Battery
from valleyfill.runtime.broker_config import Broker, read_broker
from valleyfill.runtime.config import Section, to_number

_OVERHEAD_W = 300.0  # cars that are awake take 100 to 300 W, which is a fifth of 6 A on one phase


@dataclass(frozen=True, slots=True)
class AgentConfig:
    path: Path
    fleet: str
    schedule_path: Path
    state_dir: Path
    broker: Broker
    charger: Installed
    soc_source: Adapter | Topic | None
    settings: Settings
    channels: DriverChannels


def read_config(path: Path) -> AgentConfig:
    root = keys.DriverFile.load(path, keys.TOP + keys.SECTIONS)
    charger = read_charger(root)
    supply = charger.supply
    battery = root.section("battery", keys.BATTERY)
    settings = Settings(
        vehicle=root.name("vehicle"),
        zone=root.zone("timezone"),
        battery=_battery(root, battery),
        max_amps=supply.amps,
        w_per_amp=supply.phases * supply.volts,
        traits=charger.model.traits,
        phases=supply.phases,
        on_vehicle=root.choice("mounted", ("charger", "vehicle"), "charger") == "vehicle",
        min_amps=battery.number("min_amps", MIN_AMPS, supply.amps, MIN_AMPS),
        stops_at=battery.parsed("stops_at", typed_values.limit, 'Write it like "80%", from 20% up.', 0.0),
        car_phases=battery.parsed("car_phases", _phase_count, "Give 1, 2 or 3: the phases that the car charges on.", 0),
        overhead_w=0.0 if "efficiency" in battery else _OVERHEAD_W,
    )
    schedule_path = root.file("schedule", "schedule.toml")
    state_dir = root.file("state_dir", "state")
    return AgentConfig(
        path=path,
        fleet=root.name("fleet"),
        schedule_path=schedule_path,
        state_dir=state_dir,
        broker=read_broker(root),
        charger=charger,
        soc_source=read_soc_source(root),
        settings=settings,
        channels=read_channels(root),
    )


def _phase_count(value: object) -> int:
    if (count := to_number(value)) not in (1, 2, 3):
        raise ValueError
    return int(count)


def _battery(root: Section, section: Section) -> Battery:
    usual = Battery(1, 1)
    consumption_fix = 'Write it like "18 kWh/100km", "0.30 kWh/mi" or "3.5 mi/kWh".'
    return Battery(
        capacity_kwh=section.number("capacity_kwh", 0.01, 2000),
        kwh_per_km=section.parsed("consumption", typed_values.kwh_per_km, consumption_fix),
        efficiency=section.parsed(
            "efficiency", typed_values.efficiency, "Give a number from 0.5 to 1.", usual.efficiency
        ),
        taper_above=section.parsed("taper_above", typed_values.share, 'Write it like "90%".', usual.taper_above),
        fuel=read_fuel(root),
    )
