"""The simulated site meters, by the names that fleet.toml gives their models."""

from simulator.devices.site_meters.base_meter import BaseMeter
from simulator.devices.site_meters.dsmr import Dsmr
from simulator.devices.site_meters.eastron import Sdm630
from simulator.devices.site_meters.homewizard import HomeWizard
from simulator.devices.site_meters.mqtt import MqttMeter
from simulator.devices.site_meters.shelly import ShellyPro3Em
from simulator.devices.site_meters.sunspec import SunSpec

METERS: dict[str, type[BaseMeter]] = {
    "sdm630": Sdm630,
    "sdm72": Sdm630,  # its second version has the same registers for all that is simulated
    "sunspec": SunSpec,
    "shelly-pro-3em": ShellyPro3Em,
    "dsmr": Dsmr,
    "homewizard": HomeWizard,
    "mqtt": MqttMeter,
}
