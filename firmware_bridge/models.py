"""The charger models by name, and opening a driver for one. A driver is imported only when it is opened."""

from dataclasses import dataclass

from firmware_bridge.address import Address, Line
from firmware_bridge.charger import Charger, MonoClock, Supply, Traits
from firmware_bridge.modbus.bus import Bus
from firmware_bridge.modbus.profile import Profile, parse_profile
from firmware_bridge.profile_table import load_shipped, shipped

METERS = ("sdm120", "sdm630")
METER_LINE = Line(9600, "N", 1)


@dataclass(frozen=True, slots=True)
class Model:
    """One model of charger: its usual address settings, its traits, and its profile if it speaks Modbus."""

    name: str
    unit: int
    line: Line
    traits: Traits
    watchdog_range_s: tuple[float, float] | None  # None unless it can be set
    hint: str  # what to check on the charger
    profile: Profile | None = None

    @property
    def is_contactor(self) -> bool:
        return self.profile is not None and "setpoint" not in self.profile.settings

    @property
    def shares_line(self) -> bool:
        return self.profile is not None and self.profile.framing == "standard"


@dataclass(frozen=True, slots=True)
class Installed:
    """One charger, as it is wired."""

    model: Model
    address: Address
    supply: Supply
    watchdog_s: float
    meter: tuple[str, Address] | None = None


def names() -> list[str]:
    return sorted([*shipped("profiles"), "openevse"])


def load_model(name: str) -> Model:
    if name == "openevse":
        hint = "Take the Wi-Fi module off the controller's serial port. The heartbeat needs firmware with $SY."
        return Model(
            name=name,
            unit=0,
            line=Line(115200, "N", 1),
            traits=Traits(1.0, 15.0, audit_s=0.0),
            watchdog_range_s=(6, 65),
            hint=hint,
        )
    return model_of(name, parse_profile(load_shipped("profiles", name)))


def model_of(name: str, profile: Profile) -> Model:
    return Model(
        name=name,
        unit=profile.unit,
        line=profile.line,
        traits=profile.traits,
        watchdog_range_s=profile.watchdog_range_s,
        hint=profile.hint,
        profile=profile,
    )


def open_charger(installed: Installed, clock: MonoClock, timeout_s: float = 1.0) -> Charger:
    """The driver for an installed charger. Nothing is sent until the first call."""
    address = installed.address
    profile = installed.model.profile
    supply = installed.supply
    charger: Charger
    bus = None
    if profile is None:
        from firmware_bridge.openevse.driver import OpenEvseDriver

        charger = OpenEvseDriver(address, installed.watchdog_s, supply, timeout_s, clock)
    else:
        from firmware_bridge.modbus.driver import ModbusCharger

        bus = _bus(address, profile.framing, profile.pace.line_s, timeout_s)
        charger = ModbusCharger(
            bus=bus, unit=address.unit, profile=profile, watchdog_s=installed.watchdog_s, supply=supply, clock=clock
        )
    if installed.meter is None:
        return charger
    from firmware_bridge.modbus.eastron_meter import MeteredCharger

    meter, at = installed.meter
    if bus is None or not at.shares_line(address):
        bus = _bus(at, "standard", 0.0, timeout_s)
    return MeteredCharger(charger=charger, bus=bus, unit=at.unit, model=meter, supply=supply, clock=clock)


def _bus(address: Address, framing: str, gap_s: float, timeout_s: float) -> Bus:
    if framing == "abl-ascii":
        from firmware_bridge.modbus.abl_ascii import AsciiBus, EitherBus

        bus = AsciiBus(address, timeout_s)
        return (
            bus if address.line or address.transparent else EitherBus(bus, _bus(address, "standard", gap_s, timeout_s))
        )
    from firmware_bridge.modbus.tcp_and_rtu import ModbusBus

    return ModbusBus(address, gap_s, timeout_s)
