"""Reads fleet.toml and the tables that it names."""

import math
import re
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from datetime import tzinfo
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

from aggregator.config_circuits import read_wiring
from aggregator.config_meters import SiteSources, read_site_sources
from aggregator.feeds.config import UNIT_FIX, Feed, price_unit, read_feeds
from aggregator.operator.caps_and_prices import POLICIES, Configured
from aggregator.operator.peak.months import MAX_PEAK_PRICE, USUAL_WINDOW_S, WINDOW_MINUTES
from valleyfill.model.errors import InputError
from valleyfill.model.sessions import ChargingSession
from valleyfill.model.slots import HOUR_S, MAX_POWER_W, MAX_SLOTS, Grid
from valleyfill.model.tables import Table
from valleyfill.parsing.caps.cap_file import MAX_CAP_KW, read_cap_file, read_load, read_solar, room_beside
from valleyfill.parsing.logs.sessions import read_log
from valleyfill.parsing.prices.price_file import MAX_FILE_BYTES, MAX_PRICE, read_without_hints
from valleyfill.parsing.sheets.rows import MAX_BYTES
from valleyfill.parsing.weekly_toml import is_weekly, read_weekly
from valleyfill.protocol.topics import is_name
from valleyfill.runtime.broker_config import CERTIFICATE_KEYS, LOGIN_KEYS, Broker, is_loopback, read_broker
from valleyfill.runtime.config import MAX_FLEET_BYTES, Section, to_number, within
from valleyfill.runtime.files import read_input

SHARE_FIX = 'Write a percentage, like "90%".'
FEES = "fee_per_kwh"  # a number, or the name of a file
_FILES = ("cap", "prices", "history", "solar")
_FIGURES = (
    *("cap_kw", "cap_share", "peak_kw", "hard_limit_kw", "trusted", "fallback_kw"),
    *("price_unit", "fee_per_kwh", "tax", "policy", "missing_price_per_kwh"),
    *("peak_price_per_kw", "peak_minutes"),
    *("export_price", "currency"),
)
_SECTIONS = ("broker", "operator", "dashboard", "circuit", "dimming", "feed")
_KEYS = ("fleet", "timezone", "state_dir", "slot_minutes", "horizon_hours", "keep_days", *_FILES, *_FIGURES, *_SECTIONS)
_SLOT_MINUTES = (5, 10, 15, 20, 30, 60)
_SIGNS = {"€": "EUR", "EURO": "EUR", "£": "GBP"}
_LISTEN_FIX = 'Write it like "127.0.0.1:8470", or "off".'

Note = Callable[[list[str]], None]
"""Takes a reader's remarks, such as on rows that it left out."""


@dataclass(frozen=True, slots=True)
class DashboardConfig:
    """Where the dashboard is served."""

    host: str = "127.0.0.1"
    port: int = 8470
    username: str = "operator"
    password_file: Path | None = None
    tls_files: tuple[Path, Path] | None = None  # certificate and key


@dataclass(frozen=True, slots=True)
class FleetConfig:
    """The content of fleet.toml.

    Two compare equal if a running aggregator can go from one to the other without a restart.
    """

    path: Path
    fleet: str
    zone: tzinfo
    state_dir: Path
    grid: Grid
    broker: Broker
    operator: Broker  # the same broker, with the operator's login
    page: DashboardConfig | None  # None if the dashboard is off
    keep_days: float
    files: dict[str, Path] = field(compare=False)
    figures: Configured = field(compare=False)  # all but the tables
    cap_share: float | None = field(compare=False)
    peak_kw: float | None = field(compare=False)
    fallbacks_w: dict[str, int] = field(compare=False)
    price_unit: str = field(default="", compare=False)
    site_sources: SiteSources = field(default_factory=SiteSources, compare=False)
    feeds: tuple[Feed, ...] = field(default=(), compare=False)

    def read_tables(self, note: Note = lambda _: None) -> Configured:
        tables = self.figures
        if "prices" in self.files:
            data, source = self._read("prices", MAX_FILE_BYTES)
            if is_weekly(data):
                tables = replace(tables, weekly_prices=read_weekly(data, source, self.zone, "price"))
            else:
                tables = replace(tables, prices=self._price_table(data, source, note))
        if FEES in self.files:
            data, source = self._read(FEES)
            tables = replace(tables, weekly_fees=read_weekly(data, source, self.zone, "price"))
        if "solar" in self.files:
            solar = read_solar(*self._read("solar"), self.zone)
            note(solar.notes)
            tables = replace(tables, solar=solar.table)
        if "cap" not in self.files:
            return tables
        data, source = self._read("cap")
        if self.cap_share is not None:
            cap = room_beside(read_load(data, source, self.zone), source, self.cap_share, self.peak_kw)
        elif is_weekly(data):
            return replace(tables, weekly_cap=read_weekly(data, source, self.zone, "kw"))
        else:
            cap = read_cap_file(data, source, self.zone, 0.0)
        note(cap.notes)
        return replace(tables, cap=cap.table)

    def read_history(self, note: Note = lambda _: None) -> list[ChargingSession]:
        if "history" not in self.files:
            return []
        log = read_log(*self._read("history"), self.zone)
        note(log.notes)
        return log.sessions

    def _price_table(self, data: bytes, source: str, note: Note) -> Table:
        try:
            file = read_without_hints(data, source, self.zone, self.price_unit)
        except InputError as error:
            if "--unit" in str(error):
                error.args = (f'{error} In {self.path.name}, the unit is given like price_unit = "EUR/kWh".',)
            raise
        note([f"{source}: {text}" for text in file.notes])
        return file.table

    def _read(self, key: str, max_bytes: int = MAX_BYTES) -> tuple[bytes, str]:
        return read_input(self.files[key], max_bytes), str(self.files[key])


def read_config(path: Path) -> FleetConfig:
    root = Section.load(path, _KEYS, MAX_FLEET_BYTES)
    wiring = read_wiring(root)
    if "cap_kw" not in root and "cap" not in root and not wiring:
        raise root.error("cap_kw", "is missing", 'Give cap_kw = 40, or cap = "cap.csv", or a [[circuit]].')
    for key, needed in (("cap_share", "cap"), ("peak_kw", "cap_share")):
        if key in root and needed not in root:
            raise root.error(key, f"has no {needed} beside it", 'Write cap = "load.csv" and cap_share = "90%".')
    if "solar" in root and "export_price" not in root:
        raise root.error("solar", "has no export_price beside it", "Say what an exported kWh earns, or give 0.")
    slot_s = root.parsed("slot_minutes", _slot_s, f"Give one of {', '.join(map(str, _SLOT_MINUTES))}.", Grid().slot_s)
    horizon_h = root.number("horizon_hours", 24, min(336, MAX_SLOTS * slot_s // HOUR_S), 120)
    if "peak_minutes" in root and "peak_price_per_kw" not in root:
        raise root.error("peak_minutes", "has no peak_price_per_kw beside it", "Add that price, or remove this.")
    window_fix = f"Give one of {', '.join(map(str, WINDOW_MINUTES))}."
    broker = read_broker(root)
    site_sources = read_site_sources(root, wiring, broker)
    trusted = root.parsed("trusted", _names, 'List vehicles, like ["van-07"].', frozenset[str]())
    fallback_fix = 'Give kW by vehicle, like { "van-07" = 4.2 }.'
    fallbacks_w = root.parsed("fallback_kw", _fallbacks_w, fallback_fix, dict[str, int]())
    if both := sorted(trusted & fallbacks_w.keys()):
        raise root.error("fallback_kw", f"names {both[0]}, which is trusted", "Take it out of one of the two.")
    currency = root.parsed("currency", _currency, 'Give its three letters, like "EUR".', "")
    feeds = read_feeds(root, currency)
    fee = root.optional(FEES, _fee, 'Give a number, or the file of a weekly pattern, like "fees.toml".')
    files = [key for key in _FILES if key in root] + ([FEES] if FEES in root and fee is None else [])
    return FleetConfig(
        path=path,
        fleet=root.name("fleet"),
        zone=root.zone("timezone"),
        state_dir=root.file("state_dir", "state"),
        grid=Grid(slot_s, round(horizon_h * HOUR_S / slot_s)),
        broker=broker,
        operator=broker.with_login(root.section("operator", LOGIN_KEYS + CERTIFICATE_KEYS)),
        page=_page(root.section("dashboard", ("listen", "cert_file", "key_file", *LOGIN_KEYS))),
        keep_days=root.number("keep_days", 1, 36_500, 400),
        files={key: root.file(key) for key in files},
        figures=Configured(
            cap_kw=root.number("cap_kw", 0, MAX_CAP_KW) if "cap_kw" in root else None,
            hard_limit_kw=root.number("hard_limit_kw", 0, MAX_CAP_KW, math.inf),
            cap_is_share="cap_share" in root,
            fee_per_kwh=fee or 0.0,
            currency=currency or next((feed.currency for feed in feeds if feed.currency), ""),
            feeds=tuple(feed.use for feed in feeds),
            trusted=trusted,
            policy=root.choice("policy", POLICIES, POLICIES[0]),
            missing_price=root.number("missing_price_per_kwh", 0, MAX_PRICE, 0.0),
            peak_price=root.number("peak_price_per_kw", 0, MAX_PEAK_PRICE, 0.0),
            peak_window_s=root.parsed("peak_minutes", _window_s, window_fix, USUAL_WINDOW_S),
            tax_share=root.parsed("tax", share, SHARE_FIX, 0.0),
            wiring=wiring,
            dims=site_sources.dimming is not None,
            dimming_kw=site_sources.dimming_kw,
            export_price=root.number("export_price", -MAX_PRICE, MAX_PRICE) if "export_price" in root else None,
        ),
        cap_share=root.optional("cap_share", share, SHARE_FIX),
        peak_kw=root.number("peak_kw", 0, MAX_CAP_KW) if "peak_kw" in root else None,
        fallbacks_w=fallbacks_w,
        price_unit=root.parsed("price_unit", price_unit, UNIT_FIX, ""),
        site_sources=site_sources,
        feeds=feeds,
    )


def share(value: Any) -> float:
    """Parse a percentage. The % sign is required, since 1 could mean 1% or all."""
    if not (isinstance(value, str) and value.strip().endswith("%")):
        raise ValueError
    return within(to_number(value.strip().removesuffix("%")), 0, 200) / 100


def _page(section: Section) -> DashboardConfig | None:
    usual = DashboardConfig()
    if section.text("listen", _LISTEN_FIX, "").lower() == "off":
        return None
    host, port = section.parsed("listen", _address, _LISTEN_FIX, (usual.host, usual.port))
    if not is_loopback(host) and "password_file" not in section:
        raise section.error("listen", "is beyond loopback, with no login", "Add password_file to [dashboard].")
    tls = "cert_file" in section or "key_file" in section
    return DashboardConfig(
        host,
        port,
        section.text("username", "Give a name, in quotes.", usual.username),
        section.secret_file("password_file") if "password_file" in section else None,
        (section.file("cert_file"), section.secret_file("key_file")) if tls else None,
    )


def _currency(value: Any) -> str:
    word = str(value).strip().upper()
    if not re.fullmatch("[A-Z]{3}", word := _SIGNS.get(word, word)):
        raise ValueError
    return word


def _fee(value: Any) -> float | None:
    """None for the name of a file."""
    if isinstance(value, str) and value.strip().lower().endswith(".toml"):
        return None
    return within(to_number(value), -MAX_PRICE, MAX_PRICE)


def _names(value: Any) -> frozenset[str]:
    if not isinstance(value, list) or not all(isinstance(name, str) and is_name(name) for name in value):
        raise ValueError
    return frozenset(value)


def _fallbacks_w(value: Any) -> dict[str, int]:
    if not isinstance(value, dict) or not all(map(is_name, value)):
        raise ValueError
    return {name: round(1000 * within(to_number(kw), 0, MAX_POWER_W / 1000)) for name, kw in value.items()}


def _address(value: Any) -> tuple[str, int]:
    url = urlsplit(f"//{value}")
    if not url.hostname or url.port is None or url.path or url.username:
        raise ValueError
    return url.hostname, url.port


def _window_s(value: object) -> int:
    if (minutes := to_number(value)) not in WINDOW_MINUTES:
        raise ValueError
    return int(minutes) * 60


def _slot_s(value: object) -> int:
    if (minutes := to_number(value)) not in _SLOT_MINUTES:
        raise ValueError
    return int(minutes) * 60
