"""Logs of plug-ins: a fleet's history, or a case to play."""

from datetime import tzinfo

from valleyfill.model.errors import InputError
from valleyfill.model.plugins import PlugIn
from valleyfill.tariffs.rows import read_rows


def read_plugins(data: bytes, source: str, zone: tzinfo | None) -> list[PlugIn]:
    required = dict.fromkeys(("arrive", "depart", "kwh", "max_kw"), ())
    plugins = []
    for number, row in enumerate(read_rows(data, source, required, dict.fromkeys(("vehicle", "min_kw"), ())), 1):
        arrive_s, depart_s = row.instant_s("arrive", zone), row.instant_s("depart", zone)
        if depart_s <= arrive_s:
            raise InputError(row.place, "the car departs before it arrives", "Correct either time, or remove the row.")
        max_kw = row.number("max_kw", 0.1, 1000)
        min_kw = row.number("min_kw", 0, max_kw) if row.cells.get("min_kw") else 0.0
        vehicle = row.cells.get("vehicle") or f"row-{number}"
        plugins.append(PlugIn(vehicle, arrive_s, depart_s, row.number("kwh", 0, 2000), max_kw, min_kw))
    return plugins
