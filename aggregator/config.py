"""Reads fleet.toml and the tables that it names."""

from dataclasses import dataclass
from datetime import tzinfo
from pathlib import Path

from aggregator.decisions.inputs import Configured
from valleyfill.model.plugins import PlugIn
from valleyfill.model.slots import HOUR_S, MAX_SLOTS, Grid
from valleyfill.model.tables import Table
from valleyfill.runtime.broker import LOGIN_KEYS, Broker, read_broker
from valleyfill.runtime.config import Section, to_number
from valleyfill.runtime.files import read_input
from valleyfill.tariffs.plain import MAX_CAP_KW, read_cap, read_prices
from valleyfill.tariffs.plugins import read_plugins
from valleyfill.tariffs.rows import MAX_BYTES

_FILES = ("cap", "prices", "history")
_KEYS = ("fleet", "timezone", "state_dir", "cap_kw", "slot_minutes", "horizon_hours", "broker", "operator", *_FILES)
_SLOT_MINUTES = (5, 10, 15, 20, 30, 60)


@dataclass(frozen=True, slots=True)
class FleetConfig:
    path: Path
    fleet: str
    zone: tzinfo
    state_dir: Path
    grid: Grid
    broker: Broker
    operator: Broker  # the same broker, with the operator's login
    cap_kw: float | None
    files: dict[str, Path]

    def read_tables(self) -> Configured:
        prices = read_prices(*self._read("prices"), self.zone) if "prices" in self.files else Table()
        cap = read_cap(*self._read("cap"), self.zone, 0.0) if "cap" in self.files else Table()
        return Configured(prices, cap, self.cap_kw)

    def read_history(self) -> list[PlugIn]:
        return read_plugins(*self._read("history"), self.zone) if "history" in self.files else []

    def _read(self, key: str) -> tuple[bytes, str]:
        return read_input(self.files[key], MAX_BYTES), str(self.files[key])


def read_config(path: Path) -> FleetConfig:
    root = Section.load(path, _KEYS)
    if "cap_kw" not in root and "cap" not in root:
        raise root.error("cap_kw", "is missing", 'Give cap_kw = 40, or cap = "cap.csv".')
    slot_s = root.parsed("slot_minutes", _slot_s, f"Give one of {', '.join(map(str, _SLOT_MINUTES))}.", Grid().slot_s)
    horizon_h = root.number("horizon_hours", 24, min(336, MAX_SLOTS * slot_s // HOUR_S), 120)
    broker = read_broker(root)
    return FleetConfig(
        path=path,
        fleet=root.name("fleet"),
        zone=root.zone("timezone"),
        state_dir=root.file("state_dir", "state"),
        grid=Grid(slot_s, round(horizon_h * HOUR_S / slot_s)),
        broker=broker,
        operator=broker.with_login(root.section("operator", LOGIN_KEYS)),
        cap_kw=root.number("cap_kw", 0, MAX_CAP_KW) if "cap_kw" in root else None,
        files={key: root.file(key) for key in _FILES if key in root},
    )


def _slot_s(value: object) -> int:
    if (minutes := to_number(value)) not in _SLOT_MINUTES:
        raise ValueError
    return int(minutes) * 60
