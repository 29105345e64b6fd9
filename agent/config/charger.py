"""The [charger] and [meter] sections of agent.toml, and a user's own profiles."""

from collections.abc import Callable, Collection
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeVar

from agent.config.keys import CHARGER
from firmware_bridge import models
from firmware_bridge.address import Address, Line, parse_address
from firmware_bridge.charger import MIN_AMPS, Supply
from firmware_bridge.modbus import profile
from firmware_bridge.models import Installed, Model
from firmware_bridge.profile_table import ProfileError
from valleyfill.model.errors import InputError
from valleyfill.runtime.config import Section, to_number

_T = TypeVar("_T")


def read_charger(root: Section) -> Installed:
    section = root.section("charger", CHARGER)
    model = _model(section)
    supply = Supply(
        section.number("max_amps", MIN_AMPS, profile.MAX_AMPS),
        section.parsed("phases", _phases, "Give 1, 2 or 3."),
        section.number("volts", 90, 750, 230.0),
    )
    watchdog_s = model.traits.watchdog_s
    if model.watchdog_range_s:
        watchdog_s = section.number("watchdog_s", *model.watchdog_range_s, watchdog_s)
        watchdog_s = watchdog_s if model.name == "heidelberg" else float(int(watchdog_s))
    elif "watchdog_s" in section:
        raise section.error("watchdog_s", "cannot be set on this model", "Remove the line.")
    # A contactor gives all or nothing.
    least_amps = int(supply.amps * 100 + 1e-6) / 100 if model.is_contactor else min(model.traits.min_amps, 16)
    if supply.amps < least_amps - 1e-6:
        raise section.error("max_amps", "is less than this model starts at", f"Give {least_amps:g} or more.")
    model = replace(model, traits=replace(model.traits, watchdog_s=watchdog_s, min_amps=least_amps))
    installed = Installed(model, read_address(section, model.unit, model.line), supply, watchdog_s)
    return replace(installed, meter=_meter(root, installed)) if "meter" in root else installed


def read_address(section: Section, unit: int, line: Line) -> Address:
    return section.parsed(
        "url",
        lambda url: parse_address(str(url).strip(), unit, line),
        'Write it like "rtu:///dev/ttyUSB0" or "tcp://192.0.2.7:502?unit=1".',
    )


def is_file_name(text: str) -> bool:
    return "/" in text or text.lower().endswith(".toml")


def read_profile(path: Path, keys: Collection[str], parse: Callable[[dict[str, Any]], _T]) -> _T:
    root = Section.load(path, keys)
    values = {key: root.parsed(key, lambda value: value, "") for key in keys if key in root}
    try:
        return parse(values)
    except ProfileError as error:
        first, *rest = error.key.split(".")
        place = root.place(first)
        inner = values.get(first)
        if rest and isinstance(inner, dict) and (within := root.section(first, inner).place(rest[0])) != str(path):
            place = within
        raise InputError(place, f"{error.key} {error.cause}", error.fix) from None


def _model(section: Section) -> Model:
    if not is_file_name(section.text("model", f"Use one of: {', '.join(models.names())}; or a profile's path.")):
        return models.load_model(section.choice("model", models.names()))
    path = section.file("model")
    return models.model_of(path.name, read_profile(path, profile.KEYS, profile.parse_profile))


def _meter(root: Section, charger: Installed) -> tuple[str, Address]:
    section = root.section("meter", ("model", "url"))
    model = section.choice("model", models.METERS)
    own = charger.address
    if model == "sdm120" and charger.supply.phases > 1:
        raise section.error("model", "measures one phase, and the charger has more", 'Use an "sdm630".')
    address = read_address(section, 1, models.METER_LINE)
    if not address.shares_line(own):
        return model, address
    address = read_address(section, 1, own.line or models.METER_LINE)
    if not charger.model.shares_line:
        raise section.error("url", "is the line of a charger that speaks no Modbus RTU", "Use a second adapter.")
    if address.transparent and not own.transparent and not own.line:
        raise section.error("url", "has another framing than the charger on that gateway", "Give both the same.")
    if address.line != own.line:
        raise section.error("url", "has other settings than the charger on that line", "Set the meter to the same.")
    if address.unit == own.unit:
        raise section.error("url", "has the charger's unit id", "Give the meter another, and add it as ?unit=2.")
    return model, replace(address, transparent=own.transparent)


def _phases(value: object) -> float:
    if (phases := to_number(value)) not in (1, 2, 3):
        raise ValueError
    return phases
