"""The optional sections of agent.toml that are the driver's: [hybrid], [notify], [page] and [home_assistant]."""

import re
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

from agent.config import keys
from valleyfill.model.battery import Fuel
from valleyfill.model.errors import InputError
from valleyfill.parsing.text import decode
from valleyfill.runtime.broker_config import Broker, is_loopback, read_broker
from valleyfill.runtime.config import Section, to_number, within
from valleyfill.runtime.files import read_input

_LITRES = {"l": 1.0, "litre": 1.0, "liter": 1.0, "usgal": 3.785411784, "ukgal": 4.54609}
_KM_PER_MILE = 1.609344
_MIN_TOKEN = 16


@dataclass(frozen=True, slots=True)
class PageConfig:
    host: str
    port: int
    token_file: Path | None

    def token(self) -> str:
        if self.token_file is None:
            return ""
        token = decode(read_input(self.token_file, 4096), str(self.token_file)).strip()
        if len(token) < _MIN_TOKEN:
            fix = f'Give {_MIN_TOKEN} random characters or more, as from "openssl rand -hex 16".'
            raise InputError(str(self.token_file), "the token is too short", fix)
        return token


@dataclass(frozen=True, slots=True)
class HomeAssistant:
    broker: Broker
    prefix: str


@dataclass(frozen=True, slots=True)
class DriverChannels:
    """The configured ways to reach the driver."""

    notify: tuple[str, ...] = field(default=(), repr=False)
    page: PageConfig | None = None
    home_assistant: HomeAssistant | None = None


def read_channels(root: Section) -> DriverChannels:
    return DriverChannels(
        _urls(root.section("notify", ("url",))) if "notify" in root else (),
        _page(root.section("page", keys.PAGE)) if "page" in root else None,
        _home_assistant(root) if "home_assistant" in root else None,
    )


def read_fuel(root: Section) -> Fuel | None:
    if "hybrid" not in root:
        return None
    section = root.section("hybrid", keys.HYBRID)
    return Fuel(
        section.parsed("tank", _tank_l, 'Write it like "40 l", "11 US gal" or "9 UK gal".'),
        section.parsed("consumption", _l_per_km, 'Write it like "6 l/100km", "17 km/l", "40 mpg US" or "48 mpg UK".'),
        section.parsed(
            "fuel_price", _price_per_l, 'Write it like "1.80/l" or "3.50/US gal", in the tariff\'s currency.'
        ),
    )


def _urls(section: Section) -> tuple[str, ...]:
    fix = 'Give an apprise URL such as "ntfy://my-topic", or a list of up to 10.'
    value: Any = section.parsed("url", lambda value: value, fix)
    urls = value if isinstance(value, list) else [value]
    if not 1 <= len(urls) <= 10 or not all(isinstance(url, str) and "://" in url for url in urls):
        raise section.error("url", "is not a URL", fix)  # without the value, which may hold a secret
    return tuple(url.strip() for url in urls)


def _page(section: Section) -> PageConfig:
    def address(value: Any) -> tuple[str, int]:
        url = urlsplit(f"//{value}")
        if not url.hostname or url.port is None or url.path or url.username:
            raise ValueError
        return url.hostname, url.port

    host, port = section.parsed("listen", address, 'Write it like "0.0.0.0:8081".', ("127.0.0.1", 8081))
    if not is_loopback(host) and "token_file" not in section:
        raise section.error("listen", "is beyond loopback, with no token", "Add token_file to [page].")
    return PageConfig(host, port, section.secret_file("token_file") if "token_file" in section else None)


def _home_assistant(root: Section) -> HomeAssistant:
    section = root.section("home_assistant", ("broker", "prefix"))
    fleets = read_broker(root)
    broker = read_broker(section) if "broker" in section else fleets
    same = (str(broker), broker.username, broker.certificate) == (str(fleets), fleets.username, fleets.certificate)
    if same and (broker.username or broker.certificate):
        fix = "Add [home_assistant.broker] with another username: a second login under one name would end the first."
        raise section.error("broker", "has no login of its own", fix)
    prefix = section.text("prefix", 'Give Home Assistant\'s discovery prefix, like "homeassistant".', "homeassistant")
    if not re.fullmatch(r"[\w-]{1,60}(/[\w-]{1,60}){0,4}", prefix):
        raise section.error("prefix", "is not a topic", 'Write it like "homeassistant".')
    return HomeAssistant(broker, prefix)


def _number_and_unit(value: Any) -> tuple[float, str]:
    parts = re.fullmatch(r"([\d.,]+)(\D.*)", "".join(str(value).lower().split()))
    if not parts:
        raise ValueError("which is not a number with a unit")
    if re.fullmatch(r"/?(gal|gallons?|mpg)", parts[2]):
        raise ValueError("which could be in US or in UK gallons")
    return within(to_number(parts[1]), 1e-3, 1e6), parts[2]


def _litres(unit: str) -> float:
    if (litres := _LITRES.get(unit.removesuffix("s").removesuffix("lon"))) is None:
        raise ValueError("which has no unit that is known")
    return litres


def _tank_l(value: Any) -> float:
    number, unit = _number_and_unit(value)
    return within(number * _litres(unit), 1, 2000)


def _l_per_km(value: Any) -> float:
    number, unit = _number_and_unit(value)
    if unit in ("mpgus", "mpguk"):
        return within(_litres(f"{unit[3:]}gal") / number / _KM_PER_MILE, 0.005, 1)
    if unit not in ("l/100km", "km/l"):
        raise ValueError("which has no unit that is known")
    return within(1 / number if unit == "km/l" else number / 100, 0.005, 1)


def _price_per_l(value: Any) -> float:
    number, unit = _number_and_unit(value)
    return number / _litres(unit.removeprefix("/").removeprefix("per"))
