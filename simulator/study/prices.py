"""A study's prices: a table, a weekly tariff or the example, slot by slot."""

import math
from dataclasses import dataclass
from datetime import tzinfo
from pathlib import Path
from zoneinfo import ZoneInfo

from simulator import case_files, street
from valleyfill.model.errors import InputError
from valleyfill.model.slots import HOUR_S
from valleyfill.model.tables import Table
from valleyfill.model.tariff import tariff_of
from valleyfill.model.weekly import Weekly
from valleyfill.parsing.columns.price_intervals import usual_step_s
from valleyfill.parsing.prices.price_file import MAX_FILE_BYTES, read_without_hints
from valleyfill.parsing.text import spoken
from valleyfill.parsing.weekly_toml import is_weekly, names_its_zone, read_weekly
from valleyfill.protocol.cluster_matching import local_hour
from valleyfill.runtime.files import read_input

_USUAL_SLOT_S = 900
_LEAST_SLOT_S = 300


@dataclass(frozen=True, slots=True)
class StudyPrices:
    """The prices that a study was given. With neither a table nor a weekly tariff, the example stands in."""

    source: str = ""
    table: Table | None = None
    weekly: bytes = b""  # the file, since its zone may have to come from the log
    zone: tzinfo | None = None  # that they name, or that their first offset stands in for
    notes: tuple[str, ...] = ()

    def slot_s(self, zone: tzinfo) -> int:
        if self.weekly:
            bands = weekly_in(self.weekly, self.source, zone, "price").bands
            edges_s = (second for band in bands for second in (band.from_s, band.until_s))
            return max(_LEAST_SLOT_S, math.gcd(_USUAL_SLOT_S, *edges_s))
        if self.table is None:
            return _USUAL_SLOT_S
        step_s = round(usual_step_s(span.start_s for span in self.table.spans))
        return max(_LEAST_SLOT_S, math.gcd(HOUR_S, step_s, round(self.table.spans[0].start_s)))

    def by_slot(self, zone: tzinfo, slots: range, slot_s: int, notes: list[str]) -> list[float]:
        start_s = slots.start * slot_s
        end_s = slots.stop * slot_s
        table = weekly_in(self.weekly, self.source, zone, "price").table(start_s, end_s) if self.weekly else self.table
        if table is None:
            notes.append("There are no prices, so an example tariff stands in. Give yours with --prices.")
            return [street.price_at(int(local_hour(slot * slot_s, zone))) for slot in slots]
        notes += [f"{self.source}: {note}" for note in self.notes]
        if self.weekly and not isinstance(zone, ZoneInfo):
            notes.append(f"The tariff's hours are read in {zone}, as the log's are. Name their zone with --timezone.")
        tariff = tariff_of(table, zone, slots.start, len(slots), slot_s)
        similar = sum(tariff.estimated) - tariff.averaged
        if not any(table.within(start_s, end_s)):
            periods = (
                f"its prices run {_period(table.spans[0].start_s, table.spans[-1].end_s, zone)}, "
                f"and the study {_period(start_s, end_s, zone)}"
            )
            if tariff.averaged:
                fix = "Give prices for those days, a whole day of others, or a weekly tariff."
                raise InputError(self.source, periods, fix)
            notes.append(f"{self.source}: {periods}. Each day gets the prices of the nearest day of its kind.")
        elif similar:
            notes.append(f"{similar} of {len(slots)} slots have no price, and get that of a similar day.")
        if tariff.averaged:
            notes.append(f"{tariff.averaged} of {len(slots)} slots have no price on any day near by, and get the mean.")
        return list(tariff.prices)


def read(path: Path | None, zone: tzinfo | None) -> StudyPrices:
    if path is None:
        return StudyPrices()
    data = read_input(path, MAX_FILE_BYTES)
    source = str(path)
    if is_weekly(data):
        named = ZoneInfo(read_weekly(data, source, None, "price").timezone) if names_its_zone(data, source) else None
        return StudyPrices(source, weekly=data, zone=named)
    file = read_without_hints(data, source, zone)
    return StudyPrices(source, file.table, zone=case_files.zone_of(path), notes=file.notes)


def weekly_in(data: bytes, source: str, zone: tzinfo | None, key: str) -> Weekly:
    """Read a weekly tariff or cap.

    A bare offset can stand for its zone, except UTC, which logs use wherever they are.
    """
    if zone is not None and not isinstance(zone, ZoneInfo):
        zone = case_files.named(zone) if zone.utcoffset(None) else None
    return read_weekly(data, source, zone, key)


def _period(start_s: float, end_s: float, zone: tzinfo) -> str:
    return f"from {spoken(start_s, zone, year=True)} until {spoken(end_s, zone, year=True)}"
