"""Reads the [circuit.meter] sections of fleet.toml."""

from aggregator.config_circuits import KEYS
from aggregator.wiring.circuits import Wiring
from firmware_bridge.site_meters.models import PolledMeter, address_of
from valleyfill.runtime.config import Section


def read_meters(root: Section, wiring: Wiring) -> dict[str, PolledMeter]:
    meters = {}
    for section, circuit in zip(root.sections("circuit", KEYS), wiring.circuits.values(), strict=True):
        if "meter" in section:
            meter = section.section("meter", ("model", "url"))
            model = meter.choice("model", ("sdm630", "sdm72"))
            address = meter.parsed("url", lambda url: address_of("", str(url)), 'Write it like "tcp://192.0.2.8:502".')
            meters[circuit.name] = PolledMeter(model, address, circuit.lines)
    return meters
