"""The files of a case folder, which the demo and a study both read."""

import re
from datetime import datetime, timedelta, tzinfo
from pathlib import Path
from zoneinfo import ZoneInfo

from valleyfill.parsing.prices.price_file import MAX_FILE_BYTES
from valleyfill.parsing.sheets.rows import MAX_BYTES
from valleyfill.parsing.text import decode
from valleyfill.runtime.files import read_input

# Of several names, the first that is there counts.
FLEET = ("sessions.csv", "fleet.csv")
CAP = ("cap.csv", "cap-100.csv")
PRICES = "prices.csv"
HISTORY = "history.csv"
LOAD = "load.csv"
SOLAR = "solar.csv"
CARS = "cars.csv"
CIRCUITS = "circuits.csv"
STATIONS = "stations.csv"


def find(folder: Path, *names: str) -> Path | None:
    return next((folder / name for name in names if (folder / name).is_file()), None)


def all_in(folder: Path) -> list[Path]:
    return [folder / name for name in (*FLEET, *CAP, PRICES, HISTORY, LOAD, SOLAR, CARS, CIRCUITS, STATIONS)]


def read(path: Path) -> tuple[bytes, str]:
    """The content and the name, as the readers of tables take them."""
    return read_input(path, MAX_BYTES), str(path)


def zone_of(prices: Path) -> tzinfo | None:
    """A case's time zone. Its files have offsets and name no zone, so the first offset of its prices stands in."""
    table = decode(read_input(prices, MAX_FILE_BYTES), str(prices)) if prices.suffix.lower() == ".csv" else ""
    offset = re.search(r":\d\d ?(Z|[+-][01]\d:?[0-5]\d)\b", table)
    return datetime.fromisoformat(f"2000-01-01T00:00{offset[1]}").tzinfo if offset else None


def named(offset: tzinfo) -> ZoneInfo | None:
    """The zone for a UTC offset, so that a config can name it. None unless the offset is whole hours, and not 0."""
    hours = (offset.utcoffset(None) or timedelta()) / timedelta(hours=1)
    return ZoneInfo(f"Etc/GMT{-int(hours):+d}") if hours in range(-12, 15) and hours else None
