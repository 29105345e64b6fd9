"""A case to play: plug-ins, prices, a cap and a history, as a folder of CSV files."""

import re
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta, tzinfo
from pathlib import Path
from zoneinfo import ZoneInfo

from aggregator.decisions.inputs import Configured
from valleyfill.model.errors import InputError
from valleyfill.model.plugins import PlugIn
from valleyfill.model.text import decode
from valleyfill.runtime.files import read_input
from valleyfill.tariffs.plain import read_cap, read_prices
from valleyfill.tariffs.plugins import read_plugins
from valleyfill.tariffs.rows import MAX_BYTES


@dataclass(frozen=True, slots=True)
class Case:
    folder: Path
    zone: ZoneInfo
    plugins: list[PlugIn]
    tables: Configured

    @property
    def start_s(self) -> float:
        return min(plugin.arrive_s for plugin in self.plugins)

    @property
    def end_s(self) -> float:
        return max(plugin.depart_s for plugin in self.plugins)

    def cap_kw(self, start_s: float, end_s: float) -> float:
        return self.tables.cap.lowest(start_s, end_s, self.tables.fallback_kw())


def read_case(folder: Path) -> Case:
    def read(name: str) -> tuple[bytes, str]:
        if not (folder / name).is_file():
            raise InputError(str(folder), f"it has no {name}", "A case needs sessions.csv, prices.csv and cap.csv.")
        return read_input(folder / name, MAX_BYTES), str(folder / name)

    plugins = read_plugins(*read("sessions.csv"), None)
    prices = read_prices(*read("prices.csv"), None)
    case = Case(
        folder, _zone(decode(*read("prices.csv"))), plugins, Configured(prices, read_cap(*read("cap.csv"), None, 0))
    )
    if gap := next((gap for p in plugins for gap in prices.gaps(p.arrive_s, p.depart_s)), None):
        cause = (
            f"there is no price at {datetime.fromtimestamp(gap[0], case.zone).isoformat()}, when a car is plugged in"
        )
        raise InputError(str(folder / "prices.csv"), cause, "Add the missing rows.")
    return case


def zone_of_offsets(table: str) -> tzinfo | None:
    """A case has offsets and no zone. The first offset stands in for one."""
    offset = re.search(r":\d\d ?(Z|[+-][01]\d:?[0-5]\d)\b", table)
    return datetime.fromisoformat(f"2000-01-01T00:00{offset[1]}").tzinfo if offset else None


def _zone(prices: str) -> ZoneInfo:
    """A name for the daemons' configs, where the offset is whole hours."""
    hours = ((zone_of_offsets(prices) or UTC).utcoffset(None) or timedelta()) / timedelta(hours=1)
    return ZoneInfo(f"Etc/GMT{-int(hours):+d}" if hours in range(-12, 15) and hours else "UTC")
