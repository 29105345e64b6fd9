"""The [level] section of agent.toml: where the state of charge comes from, besides the driver."""

import json
import re
from dataclasses import dataclass
from typing import TYPE_CHECKING

from agent.config.charger import is_file_name, read_address, read_profile
from firmware_bridge.address import Address, Line
from firmware_bridge.profile_table import load_shipped, shipped
from valleyfill.model.errors import FormatError
from valleyfill.runtime.broker_config import Broker, read_broker
from valleyfill.runtime.config import Section

if TYPE_CHECKING:
    from firmware_bridge.elm327 import ObdProfile

_KEYS = {
    "elm327": ("url", "profile"),
    "mqtt": ("topic", "key", "broker"),
    "wican": ("topic", "key", "broker"),
    "ovms": ("car", "broker"),
    "teslamate": ("car", "broker"),
}
_MAX_PAYLOAD = 16_000
_TOPIC_FIX = "Give one topic outside valleyfill/, in quotes, with no + or #."


@dataclass(frozen=True, slots=True)
class Adapter:
    """An ELM327 adapter on the car's OBD port."""

    address: Address
    vehicle: "ObdProfile"


@dataclass(frozen=True, slots=True)
class Topic:
    """An MQTT topic on which something else publishes the state of charge."""

    name: str
    keys: tuple[str, ...]  # of a JSON payload, best first; dots lead into nested objects
    broker: Broker | None  # None for the fleet's

    def share(self, payload: bytes) -> float:
        """The state of charge in this payload, from 0 to 1. Raises FormatError if there is none."""
        try:
            if len(payload) > _MAX_PAYLOAD:
                raise ValueError
            value: object = payload.decode("utf-8-sig").strip()
            if self.keys:
                record = json.loads(payload)
                value = next((found for key in self.keys if (found := _look_up(record, key)) is not None), "")
            number = re.fullmatch(r'"?(\d{1,3}(?:[.,]\d+)?) ?%?"?', str(value))
            if not number or (percent := float(number[1].replace(",", "."))) > 100:
                raise ValueError
        except (ValueError, RecursionError):
            where = f"under the key {self.keys[0]}" if self.keys else "(for JSON, set level.key)"
            raise FormatError(f"it has no percentage from 0 to 100 {where}") from None
        return percent / 100


def read_soc_source(root: Section) -> Adapter | Topic | None:
    if "level" not in root:
        return None
    source = root.section("level", {"source", *(key for keys in _KEYS.values() for key in keys)}).choice(
        "source", _KEYS
    )
    section = root.section("level", ("source", *_KEYS[source]))
    if source == "elm327":
        return _adapter(section)
    keys: tuple[str, ...] = ("SOC_D", "SOC") if source == "wican" else ()
    if source == "ovms":
        name = section.parsed("car", lambda car: _topic(f"ovms/{car}/metric/v/b/soc"), 'Write it like "user/vehicle".')
    elif source == "teslamate":
        number = section.number("car", 1, 999, 1)
        name = f"teslamate/cars/{number:.0f}/usable_battery_level"
    else:
        name = section.parsed("topic", _topic, _TOPIC_FIX)
    if "key" in section:
        keys = (section.text("key", "Give the JSON key, in quotes."),)
    own = read_broker(section) if "broker" in section else None
    # A second login under one name would end the first, so the fleet's link serves both.
    return Topic(name, keys, None if own is None or own.has_login_of(read_broker(root)) else own)


def _adapter(section: Section) -> Adapter:
    from firmware_bridge import elm327

    known = shipped("vehicles")
    if is_file_name(section.text("profile", f"Use one of: {', '.join(known)}; or a profile's path.")):
        vehicle = read_profile(section.file("profile"), elm327.KEYS, elm327.parse_vehicle)
    else:
        vehicle = elm327.parse_vehicle(load_shipped("vehicles", section.choice("profile", known)))
    return Adapter(read_address(section, 0, Line(38400, "N", 1)), vehicle)


def _topic(name: object) -> str:
    if not isinstance(name, str) or not re.fullmatch(r"(?!valleyfill/)[^+#]{1,500}", name) or not name.isprintable():
        raise ValueError
    return name


def _look_up(record: object, key: str) -> object:
    for part in [key] if isinstance(record, dict) and key in record else key.split("."):
        record = record.get(part) if isinstance(record, dict) else None
    return record
