"""The site meters that are polled, by name, and opening a driver for one."""

from dataclasses import dataclass

from firmware_bridge.address import Address, Line, parse_address
from firmware_bridge.site_meters.buses import Buses
from firmware_bridge.site_meters.eastron import EastronMeter
from firmware_bridge.site_meters.measurement import SiteMeter

MODBUS_LINE = Line(9600, "N", 1)


@dataclass(frozen=True, slots=True)
class PolledMeter:
    """One meter, as it is installed."""

    model: str
    address: Address
    lines: int


def address_of(model: str, url: str) -> Address:
    """Raises ValueError, with a text that begins with "which"."""
    return parse_address(url, 1, MODBUS_LINE)


def open_meter(meter: PolledMeter, buses: Buses) -> SiteMeter:
    """Nothing is sent until the first poll."""
    return EastronMeter(buses.to(meter.address), meter.address.unit, meter.lines)
