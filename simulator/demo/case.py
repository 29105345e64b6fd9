"""A case as the demo plays it: sessions, prices and a cap."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import UTC
from pathlib import Path
from zoneinfo import ZoneInfo

import click

from aggregator.operator.caps_and_prices import Configured
from simulator import case_files
from simulator.batteries import Batteries, mean_price, read_batteries
from simulator.wired_site import WiredSite, past_station, read_site
from valleyfill.model.errors import InputError
from valleyfill.model.sessions import ChargingSession
from valleyfill.parsing.caps.cap_file import read_cap
from valleyfill.parsing.logs.sessions import read_log
from valleyfill.parsing.prices.price_file import read_prices
from valleyfill.parsing.text import iso

_REQUIRED = (case_files.FLEET[0], case_files.PRICES, case_files.CAP[0])


@dataclass(frozen=True, slots=True)
class Case:
    """The sessions, prices and cap of a case folder."""

    folder: Path
    zone: ZoneInfo
    sessions: list[ChargingSession]
    tables: Configured
    batteries: Batteries | None = None  # with these, the sessions of one name are the stays of one car
    history: Sequence[ChargingSession] = ()  # read only for cars with batteries, or with circuits
    site: WiredSite | None = None

    @property
    def start_s(self) -> float:
        return min(session.arrive_s for session in self.sessions)

    @property
    def end_s(self) -> float:
        return max(session.depart_s for session in self.sessions)

    def cap_kw(self, start_s: float, end_s: float) -> float:
        return self.tables.cap.lowest(start_s, end_s, self.tables.fallback_kw())


def read_case(folder: Path, level: str | None = None) -> Case:
    """Read a case folder, more strictly than a study does: nothing stands in for a missing file or price.

    With a `level`, its cars have batteries.
    """
    sessions_path, prices_path, cap_path = (_required(folder, name) for name in _REQUIRED)
    notes: list[str] = []
    site = read_site(folder, notes)
    log = read_log(*case_files.read(sessions_path), None, stations=site.known_station if site else None)
    sessions = log.sessions
    for note in log.notes + notes:
        click.echo(f"! {note}", err=True)
    prices = read_prices(*case_files.read(prices_path), None)
    cap = read_cap(*case_files.read(cap_path), None, 0)
    zone = case_files.named(case_files.zone_of(prices_path) or UTC) or ZoneInfo("UTC")
    if gap := next((gap for p in sessions for gap in prices.gaps(p.arrive_s, p.depart_s)), None):
        cause = f"there is no price at {iso(gap[0], zone)}, when a car is plugged in"
        raise InputError(str(prices_path), cause, "Add the missing rows.")
    case = Case(folder, zone, sessions, Configured(prices, cap), site=site)
    if (level or site) and (history := case_files.find(folder, case_files.HISTORY)):
        past = read_log(*case_files.read(history), zone, stations=past_station if site else None)
        case = replace(case, history=past.sessions)
    if level is None:
        return case
    batteries = read_batteries(folder, sessions, level, mean_price(prices, case.start_s, case.end_s))
    return replace(case, batteries=batteries)


def _required(folder: Path, name: str) -> Path:
    if path := case_files.find(folder, name):
        return path
    raise InputError(str(folder), f"it has no {name}", f"A case needs {', '.join(_REQUIRED)}.")
