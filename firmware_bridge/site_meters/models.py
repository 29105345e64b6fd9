"""The site meters that are polled, by name, and opening a driver for one."""

from dataclasses import dataclass, replace
from urllib.parse import urlsplit

from firmware_bridge.address import Address, Line, parse_address
from firmware_bridge.charger import MonoClock, SetupError
from firmware_bridge.site_meters.buses import Buses
from firmware_bridge.site_meters.dimming import Contact, ContactReader
from firmware_bridge.site_meters.dsmr import DsmrMeter
from firmware_bridge.site_meters.eastron import EastronMeter
from firmware_bridge.site_meters.homewizard import HomeWizardMeter
from firmware_bridge.site_meters.measurement import Polled
from firmware_bridge.site_meters.shelly import ShellyMeter
from firmware_bridge.site_meters.sunspec import SunSpecMeter
from firmware_bridge.site_meters.web import Secret, WebAddress, WebClient, parse_web_address

WEB_MODELS = ("shelly-pro-3em", "homewizard")


@dataclass(frozen=True, slots=True)
class PolledMeter:
    """One meter, as it is installed."""

    model: str
    address: Address | WebAddress
    lines: int
    invert: bool = False
    secret: Secret | None = None


def modbus_address(url: str) -> Address:
    """Raises SetupError, like `address_of`."""
    return parse_address(url, 1, Line(9600, "N", 1))


def address_of(model: str, url: str) -> Address | WebAddress:
    """Raises SetupError, with a text that begins with "which"."""
    if model in WEB_MODELS:
        return parse_web_address(url)
    if model != "dsmr":
        return modbus_address(url)
    address = parse_address(url, 0, Line(115200, "N", 1))
    if address.line is None and urlsplit(url).port is None:
        raise SetupError("which has no port")
    # Seven bits with parity are as long as eight without, and the driver checks the parity itself.
    return replace(address, line=address.line and replace(address.line, parity="N"))


def serial_port(setup: PolledMeter | Contact) -> Address | None:
    return setup.address if isinstance(setup.address, Address) and setup.address.line else None


def clash(one: PolledMeter | Contact, other: PolledMeter | Contact) -> str:
    """Why both cannot be read, if they cannot. The text has a gap for the name of `other`."""
    are_meters = isinstance(one, PolledMeter) and isinstance(other, PolledMeter)
    if are_meters and one.address == other.address:
        return "is that of {} too"
    port = serial_port(one)
    other_port = serial_port(other)
    if not (port and other_port and port.shares_line(other_port)):
        return ""
    if any(isinstance(each, PolledMeter) and each.model == "dsmr" for each in (one, other)):
        return "is on the port of {}, but a P1 cable has only one device"
    return "" if port.line == other_port.line else "is on the port of {}, with other line settings"


def open_device(setup: PolledMeter | Contact, buses: Buses, clock: MonoClock) -> Polled:
    """Nothing is sent until the first poll."""
    if isinstance(setup, Contact):
        return ContactReader(setup, buses)
    address = setup.address
    if isinstance(address, WebAddress):
        driver = HomeWizardMeter if setup.model == "homewizard" else ShellyMeter
        return driver(WebClient(address), setup.secret, setup.lines, clock)
    if setup.model == "dsmr":
        return DsmrMeter(address, setup.lines, clock)
    if setup.model == "sunspec":
        return SunSpecMeter(buses.to(address), address.unit, setup.lines, setup.invert)
    return EastronMeter(buses.to(address), address.unit, setup.lines)
