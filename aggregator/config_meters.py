"""Reads the [circuit.meter] sections of fleet.toml, and its [dimming]."""

import re
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, TypeVar

from aggregator import config_circuits
from aggregator.wiring.circuits import LINES, Wiring
from firmware_bridge.site_meters import models, web
from firmware_bridge.site_meters.dimming import Contact, SignalTopic
from firmware_bridge.site_meters.models import PolledMeter
from firmware_bridge.site_meters.topic_meter import MeterTopics, TopicValue
from valleyfill.model.errors import InputError, quoted
from valleyfill.parsing.caps.cap_file import MAX_CAP_KW
from valleyfill.runtime.broker_config import BROKER_KEYS, Broker, broker_in
from valleyfill.runtime.config import Section, to_number, within
from valleyfill.runtime.secret_file import SecretFile
from valleyfill.runtime.systemd import hidden_by_unit

MAX_METERS = 50
_T = TypeVar("_T")
_AMPS_KEYS = ("l1_amps", "l2_amps", "l3_amps")
_WATTS_KEYS = ("l1_watts", "l2_watts", "l3_watts")
_KEYS_OF = {
    "sdm630": ("url",),
    "sdm72": ("url",),
    "sunspec": ("url", "invert"),
    "shelly-pro-3em": ("url", "password_file", "ca_file"),
    "dsmr": ("url",),
    "homewizard": ("url", "token_file", "ca_file"),
    "mqtt": (*_AMPS_KEYS, *_WATTS_KEYS, "watts", "max_age_s", *BROKER_KEYS),
}
_METER_KEYS = tuple(dict.fromkeys(key for keys in _KEYS_OF.values() for key in keys))
_CONTACT_TABLES = {"discrete_input": "discrete", "coil": "coil"}
_MAX_AGE_S = 5.0
_AGE_RANGE_S = (1, 60)
_MODBUS_FIX = 'Write it like "tcp://192.0.2.8:502", or "rtu:///dev/ttyUSB0?unit=2".'
_WEB_FIX = 'Write it like "http://192.0.2.8".'
_URL_FIXES = dict.fromkeys(models.WEB_MODELS, _WEB_FIX) | {
    "dsmr": 'Write it like "serial:///dev/ttyUSB0", or "tcp://192.0.2.8:8088" for a bridge.'
}
_TOPIC_FIX = "Give one topic in quotes, with no + or #, that does not begin with valleyfill/, vehicle/ or operator/."
_VALUE_FIX = 'Write it like {} = "site/meter", or {{ topic = "site/meter", key = "a_current" }} for JSON.'


@dataclass(frozen=True, slots=True)
class Published:
    """A meter or a signal that comes over MQTT."""

    topics: MeterTopics | SignalTopic
    broker: Broker | None  # None for the fleet's


Source = PolledMeter | Contact | Published


@dataclass(frozen=True, slots=True)
class SiteSources:
    """Where the site's meters and its dimming signal are read."""

    meters: dict[str, Source] = field(default_factory=dict)  # by circuit
    dimming: Source | None = None
    dimming_kw: float | None = None

    def check_secrets(self, but: "SiteSources") -> None:
        """Raises the InputError that a login would, to any source that `but` does not have."""
        for source in {*self.meters.values(), self.dimming} - {*but.meters.values(), but.dimming}:
            if isinstance(source, PolledMeter) and source.secret:
                source.secret()
            elif isinstance(source, Published) and source.broker:
                source.broker.check_secrets()


def read_site_sources(root: Section, wiring: Wiring, fleet_broker: Broker) -> SiteSources:
    meters: dict[str, Source] = {}
    polled: dict[str, PolledMeter | Contact] = {}  # by what an error calls it
    for section, circuit in zip(root.sections("circuit", config_circuits.KEYS), wiring.circuits.values(), strict=True):
        if "meter" not in section:
            continue
        if len(meters) == MAX_METERS:
            fix = "Meter only the circuits that carry other loads too, or split the site into several fleets."
            raise InputError(section.place("meter"), f"there are over {MAX_METERS} meters", fix)
        meter = section.subsection("meter", ("model", *_METER_KEYS, *config_circuits.KEYS))
        source = meters[circuit.name] = _meter(meter, circuit.lines, fleet_broker)
        if isinstance(source, PolledMeter):
            _check_apart(meter, source, polled)
            polled[f"the meter of {quoted(circuit.name)}"] = source
    if "dimming" not in root:
        return SiteSources(meters)
    section = root.section("dimming", ("topic", *_CONTACT_TABLES, "dim_when", "kw", *BROKER_KEYS))
    dimming = _dimming(section, fleet_broker)
    if isinstance(dimming, Contact):
        _check_apart(section, dimming, polled)
    return SiteSources(meters, dimming, section.number("kw", 0, MAX_CAP_KW) if "kw" in section else None)


def _meter(section: Section, lines: int, fleet_broker: Broker) -> PolledMeter | Published:
    _refuse(section, config_circuits.KEYS, "belongs to the circuit", "Move it above [circuit.meter].")
    model = section.choice("model", _KEYS_OF)
    others = tuple(key for key in _METER_KEYS if key not in _KEYS_OF[model])
    _refuse(section, others, f"is not for the model {model}", f"Its keys are: {', '.join(_KEYS_OF[model])}.")
    if model == "mqtt":
        return Published(_meter_topics(section, lines), _broker(section, fleet_broker))
    address = _url(section, lambda url: models.address_of(model, url), _URL_FIXES.get(model, _MODBUS_FIX))
    if isinstance(address, web.WebAddress) and "ca_file" in section:
        address = replace(address, ca_file=_ca_file(section, address))
    key = next((key for key in ("password_file", "token_file") if key in section), None)
    secret = SecretFile(section.secret_file(key), key, section.place(key)) if key else None
    return PolledMeter(model=model, address=address, lines=lines, invert=section.flag("invert"), secret=secret)


def _dimming(section: Section, fleet_broker: Broker) -> Contact | Published:
    kinds = [key for key in ("topic", *_CONTACT_TABLES) if key in section]
    if len(kinds) != 1:
        cause = f"[dimming] has both {kinds[0]} and {kinds[1]}" if kinds else "[dimming] names no input"
        fix = 'Give either a url with discrete_input = 0 or coil = 0, or a topic like "site/dimming".'
        raise InputError(section.place(kinds[1] if kinds else ""), cause, fix)
    dim_when = section.parsed("dim_when", _bit, "Give 1 or 0: what the input reads while the chargers must dim.", True)
    if "topic" in section:
        topic = SignalTopic(section.parsed("topic", _topic, _TOPIC_FIX), dim_when)
        return Published(topic, _broker(section, fleet_broker))
    _refuse(section, BROKER_KEYS[1:], "is for a topic, not for a contact", "Take it out.")
    number = section.parsed(kinds[0], _bit_address, "Give its Modbus address, a whole number from 0 to 65535.")
    return Contact(_url(section, models.modbus_address, _MODBUS_FIX), _CONTACT_TABLES[kinds[0]], number, dim_when)


def _meter_topics(section: Section, lines: int) -> MeterTopics:
    max_age_s = section.number("max_age_s", *_AGE_RANGE_S, _MAX_AGE_S)

    def value(key: str) -> TopicValue:
        if not section.is_table(key):
            topic = section.parsed(key, _topic, _TOPIC_FIX if key in section else _VALUE_FIX.format(key))
            return TopicValue(topic, "", 1.0, max_age_s)
        table = section.subsection(key, ("topic", "key", "scale", "max_age_s"))
        return TopicValue(
            topic=table.parsed("topic", _topic, _TOPIC_FIX),
            key=table.text("key", "Give the JSON key, in quotes.", ""),
            scale=table.parsed("scale", _scale, "Give a number other than 0, like 1000 for kW or -1.", 1.0),
            max_age_s=table.number("max_age_s", *_AGE_RANGE_S, max_age_s),
        )

    lacking = (*_AMPS_KEYS[lines:], *_WATTS_KEYS[lines:])
    _refuse(
        section, lacking, f"is for a line that the circuit lacks: it has {' and '.join(LINES[:lines])}", "Take it out."
    )
    amps = tuple(map(value, _AMPS_KEYS[:lines]))
    has_line_watts = any(key in section for key in _WATTS_KEYS)
    if not (has_line_watts or "watts" in section):
        fix = "Give l1_watts and so on for each line, or watts for their sum if the currents have signs."
        raise InputError(section.place(), "the meter has no topic for its power", fix)
    line_watts = tuple(map(value, _WATTS_KEYS[:lines])) if has_line_watts else ()
    return MeterTopics(amps, line_watts, value("watts") if "watts" in section else None)


def _broker(section: Section, fleet_broker: Broker) -> Broker | None:
    if "url" not in section:
        _refuse(section, BROKER_KEYS, "has no url beside it", "Take it out to use the fleet's broker, or add url.")
        return None
    own = broker_in(section)
    # A second login under one name would end the first, so the fleet's link serves both.
    return None if own.has_login_of(fleet_broker) else own


def _url(section: Section, parse: Callable[[str], _T], fix: str) -> _T:
    typed = section.text("url", fix)
    if "@" in typed and not typed.startswith(("rtu:///", "serial:///")):
        # The value is left out: it holds a password.
        raise section.error("url", "has a login in it", f"{fix} A password goes in password_file.")
    return section.parsed("url", lambda _: parse(typed), fix)


def _ca_file(section: Section, address: web.WebAddress) -> Path:
    if not address.tls:
        raise section.error("ca_file", "has no effect on a plain connection", "Start the url with https://.")
    path = section.file("ca_file")
    try:
        web.tls_context(path)
    except OSError:
        fix = hidden_by_unit(path) or "Name a PEM file."
        raise section.error("ca_file", "is not a readable certificate", fix) from None
    return path


def _check_apart(section: Section, source: PolledMeter | Contact, others: dict[str, PolledMeter | Contact]) -> None:
    for name, other in others.items():
        if cause := models.clash(source, other):
            fix = "Give each device an address of its own. Those on one Modbus line differ only in ?unit=."
            raise section.error("url", cause.format(name), fix)


def _refuse(section: Section, keys: tuple[str, ...], cause: str, fix: str) -> None:
    for key in keys:
        if key in section:
            raise section.error(key, cause, fix)


def _topic(name: Any) -> str:
    """The link gives the fleet's own topics without their root, so no other may look like one of those."""
    allowed = r"(?!valleyfill/|vehicle/|operator/)[^+#]{1,500}"
    if not (isinstance(name, str) and re.fullmatch(allowed, name.strip()) and name.isprintable()):
        raise ValueError
    return name.strip()


def _scale(value: Any) -> float:
    if not (scale := within(to_number(value), -1e9, 1e9)):
        raise ValueError
    return scale


def _bit(value: Any) -> bool:
    if (bit := value if isinstance(value, bool) else to_number(value)) not in (0, 1):
        raise ValueError
    return bool(bit)


def _bit_address(value: Any) -> int:
    if not (number := within(to_number(value), 0, 0xFFFF)).is_integer():
        raise ValueError
    return int(number)
